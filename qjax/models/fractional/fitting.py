"""S, the number of demands that fit in the capacity together, and how it moves when one of them leaves.

Demands are those that fit alone. With R_k the sum of k of them, F_j the cdf of R_j and C the capacity, all follows from

    A(k, j) = E[(1 − F_1(C − R_k)) F_j(C − R_k); R_k <= C]:
    P(S = s) = A(s, 0),    P(S = s, and S >= s + j after a departure) = A(s, j) − A(s − 1, j + 1).

The sums are convolutions on the lattices of `rounding.py`. Only a window of the likely values of S is kept.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.lanes import any_lane
from qjax._numerics.convolution import convolver
from qjax._numerics.divisors import whole_steps
from qjax._numerics.scaled import sums_after
from qjax._numerics.special import as_probability, dot, non_negative, off_zero, ratio
from qjax.models.fractional.rounding import Lattice, Lattices, moments

_NEGLIGIBLE_FIT = 1e-17  # demands are added until their sum fits with no more than this chance
_UPPER_WEIGHT = 1e-3  # values of S that are left out matter this much less above the window than below it


class Room(NamedTuple):
    """The sizes of the arrays in which the queue is solved, and how much they may leave out."""

    phases: int  # how many values of S the window holds
    counts: int  # the greatest S
    steps: int  # how many steps a lattice has
    left_out: float  # the greatest chance that S may have of lying outside the window


class Fitting(NamedTuple):
    """S, the number of demands that fit together, on a window of its values."""

    values: Array  # (phase): the values of S in the window
    chances: Array  # (phase): the chance of each
    moves: Array  # (phase, phase): the chance that a departure takes S from one value to another
    within: Array | None  # (n, phase): given S, the chance that the first min(n, S) demands sum to at most `at`
    mean_demand: Array
    max_load: Array  # 1/E[1/S] over all values of S, the accepted load from which on the queue is unstable
    left_out: Array  # the weighted chance of the values outside the window
    roughness: Array  # how far apart the laws of S on the two lattices are


def _laws_of_sums(pmf: Array, steps: Array, max_count: int) -> Array:
    """Return P(R_k = y) with axes (k, y), for k up to max_count + 1 and y up to `steps`, and 0 beyond.

    Once the sum hardly ever fits, the further rows are left at 0.
    """
    convolve = convolver(pmf)
    in_capacity = np.arange(len(pmf)) <= steps

    def add_a_demand(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        k, last_row, table = state
        row = jnp.where(in_capacity, convolve(last_row), 0.0)
        return k + 1, row, lax.dynamic_update_index_in_dim(table, row, k + 1, 0)

    def may_still_fit(state: tuple[Array, Array, Array]) -> Array:
        k, last_row, _ = state
        return (k <= max_count) & any_lane(last_row.sum() > _NEGLIGIBLE_FIT)

    of_no_demands = jnp.zeros_like(pmf).at[0].set(1.0)
    table = jnp.zeros((max_count + 2, len(pmf))).at[0].set(of_no_demands)
    *_, table = lax.while_loop(may_still_fit, add_a_demand, (jnp.int32(0), of_no_demands, table))
    return table


def _at_free_steps(x: Array, steps: Array) -> Array:
    """Return x[..., steps − y] for each y of the last axis: x at the steps that are free when y are occupied."""
    free = steps.astype(jnp.int32) - np.arange(x.shape[-1], dtype=np.int32)
    return jnp.where(free >= 0, x[..., jnp.maximum(free, 0)], 0.0)


def _share_up_to(at: Array, lattice: Lattice) -> Array:
    """Return, for each point of the lattice, the share of its mass that lies at or below the amount `at`."""
    points = np.arange(lattice.pmf.shape[-1])
    starts = np.maximum(points - 0.5, 0)
    widths = np.minimum(points + 0.5, 1)
    passed = (at / lattice.step - starts) / widths
    if_smooth = jnp.where(passed < 0, 0.0, jnp.where(passed < 1, passed, 1.0))  # `clip` halves the derivative at 0
    return jnp.where(lattice.smooth, if_smooth, points <= whole_steps(at, lattice.step))


def _exactly_fit(sums: Array, law_of_s: Array, steps: Array) -> Array:
    """Return the chance that exactly j more demands fit when y steps are occupied, with axes (j, y).

    Each difference is taken in the smaller tail, so that a rare number of demands keeps its digits.
    """
    fit = jnp.cumsum(sums, 1)  # P(R_j <= y)
    beyond_capacity = jnp.append(0.0, jnp.cumsum(law_of_s[:-1]))  # P(R_j > C), which is P(S < j)
    do_not_fit = jax.vmap(sums_after)(sums) + beyond_capacity[:, None]
    exactly = jnp.where(fit[1:] < 0.5, fit[:-1] - fit[1:], do_not_fit[1:] - do_not_fit[:-1])
    return _at_free_steps(non_negative(exactly), steps)


def _within(at: Array, lattice: Lattice, sums: Array, exactly_fit: Array, values: Array) -> Array:
    """Return P(R_n <= at, S = s) with axes (n, phase), where an n above s counts as s.

    It is Σ_{y <= at} P(R_n = y) P(exactly s − n more demands fit in C − y). `sums` is from `_laws_of_sums`,
    `exactly_fit` from `_exactly_fit`, and `values` are the s of each phase.
    """
    up_to_at = (sums * _share_up_to(at, lattice)).at[0].set(sums[0])  # no demands take exactly nothing
    table = dot(up_to_at[:-1], exactly_fit.T)  # (n, more demands)
    n = jnp.minimum(np.arange(len(table))[:, None], values)
    return table[n, values - n]


def _moves(last_to_fit: Array, more_fit: Array, exactly_fit: Array) -> Array:
    """Return the joint chances of S before and after a departure, with axes (phase before, phase after).

    This module's A(k, j) is `last_to_fit[k]` · `more_fit[j]`, with k from one below the window. `exactly_fit[j]` in
    place of the second gives A(k, j) − A(k, j + 1). A move out of the window ends at its edge.
    """
    phases = len(last_to_fit) - 1
    gains = np.arange(phases) - np.arange(phases)[:, None]
    one_less = dot(last_to_fit[:-1], more_fit[1])
    exactly = dot(last_to_fit, exactly_fit.T)
    by_gain = jnp.column_stack([one_less, exactly[1:, :-1] - exactly[:-1, 1:]])  # gains of −1, 0, 1, ...
    moves = jnp.where(gains >= -1, jnp.take_along_axis(by_gain, np.maximum(gains + 1, 0), 1), 0.0)
    to_the_edge = jnp.diff((last_to_fit * more_fit[::-1]).sum(1))  # from A(k, j) where k + j is the edge
    return non_negative(moves.at[:, -1].set(to_the_edge).at[0, 0].add(one_less[0]))


def _window(sums: Array, law_of_s: Array, phases: int) -> tuple[Array, Array]:
    """Return the first value of S in the window of `phases` values that leaves out least, and the weight left out."""
    at_most = jnp.cumsum(law_of_s)
    at_least = sums.sum(1)
    left_out = at_most[: -phases - 1] + _UPPER_WEIGHT * at_least[phases + 1 :]
    return left_out.argmin().astype(jnp.int32) + 1, left_out.min()


def fitting(given: Lattices, room: Room, at: Array | None) -> Fitting:
    """Return the law and the moves of S for demands on these lattices.

    If no demand both fits and takes room, S would be infinite. Every demand is then taken to fill the capacity.
    """

    def on_lattice(first: Array, lattice: Lattice) -> tuple[Array, Any]:
        """Return the window's first S, and this lattice's weight left out, law of S, `moves` and `within`.

        `first` is 0 until the first lattice has placed the window.
        """
        points = np.arange(len(lattice.pmf))
        steps = jnp.maximum(lattice.steps, 1)
        pmf = off_zero(ratio(lattice.pmf, lattice.pmf.sum())) * (points <= steps)
        takes_room = lattice.pmf[1:].sum() > 0
        pmf = jnp.where(takes_room, pmf, points == steps)
        sums = _laws_of_sums(pmf, steps, room.counts)
        next_is_too_large = _at_free_steps(sums_after(pmf), steps)
        law_of_s = dot(sums, next_is_too_large)

        best_first, left_out = _window(*lax.stop_gradient((sums, law_of_s)), room.phases)
        first = jnp.where(first > 0, first, best_first)
        values = first + np.arange(room.phases, dtype=np.int32)
        last_to_fit = lax.dynamic_slice_in_dim(sums, first - 1, room.phases + 1) * next_is_too_large
        more_fit = _at_free_steps(jnp.cumsum(sums[: room.phases + 1], 1), steps)
        counts = slice(room.phases + 2 if at is None else None)
        exactly_fit = _exactly_fit(sums[counts], law_of_s[counts], steps)
        moves = _moves(last_to_fit, more_fit, exactly_fit[: room.phases + 1])
        within = None if at is None else _within(at, lattice._replace(steps=steps), sums, exactly_fit, values)
        return first, (left_out, law_of_s, moves, within)

    first, (left_out, laws_of_s, each_moves, each_within) = lax.scan(on_lattice, jnp.int32(0), given.each)
    law_of_s, moves, within = jax.tree.map(given.combine, (laws_of_s, each_moves, each_within))
    in_window = lax.dynamic_slice_in_dim(law_of_s, first, room.phases)
    chances = ratio(in_window, in_window.sum())
    mean_inverse = (law_of_s[1:] / np.arange(1, len(law_of_s))).sum()
    mean_demand, _ = moments(given)
    is_extrapolated = given.share < 0
    return Fitting(
        values=first + jnp.arange(float(room.phases)),
        chances=chances,
        moves=ratio(moves, moves.sum(1, keepdims=True), chances),
        within=None if at is None else as_probability(ratio(within, in_window)),
        mean_demand=mean_demand,
        max_load=ratio(law_of_s.sum(), mean_inverse, 1.0),
        left_out=left_out.max(),
        roughness=jnp.where(is_extrapolated, jnp.abs(laws_of_s[0] - laws_of_s[-1]).sum(), 0.0),
    )
