"""State reduction on a block of a Markov chain, without a subtraction.

Each pivot is the sum of the rates that leave a state, as in Grassmann, Taksar and Heyman, "Regenerative analysis and
steady state distributions for Markov chains" (1985), so the smallest result keeps its digits. Derivatives pass through
the same steps and keep theirs too, which the usual formula for the derivative of an inverse would not.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.compiler import by_platform
from qjax._numerics import panels
from qjax._numerics.special import dot, precision, ratio

_PANEL = 32  # states that are eliminated one by one; a larger block takes such panels by matrix products
_MAX_DOUBLINGS = 64


class Sojourn(NamedTuple):
    """What happens in a set of states until the chain leaves it."""

    times: Array
    """The mean time spent in a state, by (start, state): the inverse of diag(rates out) − rates."""
    closed: Array
    """1 at one state of each class that cannot be left. That state was given an exit at rate 1."""


def _one_state(_: Array, exits: Array) -> Sojourn:
    """Return the sojourn in a single state, whose rate out is the one entry of `exits`."""
    closed = exits == 0
    return Sojourn(ratio(1.0, jnp.where(closed, 1.0, exits), jnp.nan)[None], closed.astype(exits.dtype))


def _gauss_jordan(rates: Array, exits: Array, width: int, solve_panel: Callable[[Array, Array], Sojourn]) -> Sojourn:
    """Return the sojourn in a set of states, by eliminating panels of `width` states from the last to the first.

    The matrix turns from rates into times as it goes. `solve_panel(rates, exits)` gives the sojourn in one panel.
    """
    size = len(exits)
    states, in_panel = jnp.arange(size, dtype=jnp.int32), jnp.arange(width, dtype=jnp.int32)
    product = jnp.multiply if width == 1 else dot

    def eliminate(carry: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], Array]:
        matrix, exits = carry
        rows = lax.dynamic_slice_in_dim(matrix, start, width, 0)
        columns = lax.dynamic_slice_in_dim(matrix, start, width, 1)
        own_exits = lax.dynamic_slice_in_dim(exits, start, width)
        to_earlier_states = jnp.where(states < start, rows, 0.0).sum(1)
        panel = solve_panel(lax.dynamic_slice_in_dim(rows, start, width, 1), own_exits + to_earlier_states)

        identity = states == start + in_panel[:, None]
        inside = (states >= start) & (states < start + width)
        columns = product(jnp.where(inside[:, None], identity.T, columns), panel.times)
        rows = jnp.where(inside, identity, rows)
        outside_panel = jnp.where(inside, 0.0, jnp.where(inside[:, None], 0.0, matrix))
        exits += (columns * (own_exits + panel.closed)).sum(1)
        return (outside_panel + product(columns, rows), exits), panel.closed

    starts = jnp.arange(0, size, width, dtype=jnp.int32)
    (times, _), closed = lax.scan(eliminate, (rates, exits), starts, reverse=True)
    return Sojourn(times, closed.ravel())


def _by_panels(rates: Array, exits: Array, max_width: int, solve_panel: Callable[[Array, Array], Sojourn]) -> Sojourn:
    """Return the sojourn in a set of states, by equal panels of up to `max_width` states that `solve_panel` solves."""
    size = len(exits)
    if size <= max_width:
        return solve_panel(rates, exits)
    count = -(-size // max_width)
    width = -(-size // count)
    padding = (0, count * width - size)
    found = _gauss_jordan(jnp.pad(rates, padding), jnp.pad(exits, padding, constant_values=1.0), width, solve_panel)
    return Sojourn(found.times[:size, :size], found.closed[:size])


def sojourn(rates: Array, exits: Array) -> Sojourn:
    """Return the mean times in a set of states until the chain leaves it.

    Args:
        rates: between the states, by (from, to). The diagonal is ignored.
        exits: the rate out of the set, from each state.
    """
    return _by_panels(rates, exits, _PANEL, functools.partial(_gauss_jordan, width=1, solve_panel=_one_state))


def tuned_sojourn(rates: Array, exits: Array) -> Sojourn:
    """Return `sojourn(rates, exits)`, in fewer launches on an accelerator. Its derivative would compile slowly."""
    return by_platform(rates, exits, cpu=sojourn, accelerator=lambda *chain: Sojourn(*panels.sojourn(*chain)))


class _Doubling(NamedTuple):
    """A walk over levels, watched only at every 2^rounds-th level. The matrices are by phase (from, to)."""

    rounds: Array
    rise: Array  # the chance that its next step is up
    fall: Array  # the chance that its next step is down
    passage: Array  # the chance of having got one level below the start so far
    higher: Array  # the chance of having risen to the first watched level instead


def first_passage(rise: Array, fall: Array) -> Array:
    """Return the law of the phase in which a walk over unbounded levels first gets one level lower, by (from, to).

    `rise` and `fall` are the chances of its steps, and it must drift down. Each round doubles the length of a step:
    Latouche and Ramaswami, "A logarithmic reduction algorithm for quasi-birth-death processes" (1993). It has no
    reverse mode.
    """

    def double(walk: _Doubling) -> _Doubling:
        rise_twice, fall_twice = dot(walk.rise, walk.rise), dot(walk.fall, walk.fall)
        returns = dot(walk.rise, walk.fall) + dot(walk.fall, walk.rise)
        visits = sojourn(returns, (rise_twice + fall_twice).sum(1)).times
        rise, fall = dot(visits, rise_twice), dot(visits, fall_twice)
        return _Doubling(walk.rounds + 1, rise, fall, walk.passage + dot(walk.higher, fall), dot(walk.higher, rise))

    def unfinished(walk: _Doubling) -> Array:
        return (walk.higher.sum(1).max() > precision().eps) & (walk.rounds < _MAX_DOUBLINGS)

    return lax.while_loop(unfinished, double, _Doubling(jnp.int32(0), rise, fall, fall, rise)).passage
