"""A link as a Markov chain on its occupied units, and on the phase of whatever sends it calls.

The chain does not know which calls hold the units. It takes, for each occupancy, the mean number of each class.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from qjax._numerics.chains import Chain, Level, SameEnvironment
from qjax._numerics.special import LOG_ZERO


def product_form(log_loads: Array, demands: tuple[int, ...], capacity: Any, last: int) -> tuple[Array, Array]:
    """Return the weights P(n) of equation (4), for the occupancies n up to `last`.

    Returns:
        log P(n) by occupancy, and the rate at which calls leave by (occupancy, class). That rate is
        A_i P(n − t_i)/P(n), which makes the chain reversible with P as its law.
    """
    lags, sizes = np.minimum(demands, last + 1), np.array(demands, float)

    def step(carry: tuple[Array, Array], n: Array) -> tuple[Any, Any]:
        latest, log_scale = carry  # log P(n − 1), log P(n − 2), ..., less `log_scale` so that they keep their digits
        terms = log_loads + np.log(sizes) + latest[lags - 1]
        log_total = logsumexp(terms)
        served = jnp.minimum(n, capacity)
        new = jnp.maximum(log_total - jnp.log(served), LOG_ZERO)
        can_leave = (new > LOG_ZERO / 2) & (n >= sizes)
        leaving = jnp.where(can_leave, jnp.exp(terms - log_total) * served / sizes, 0.0)
        latest = jnp.append(new, latest[:-1])
        shift = lax.stop_gradient(jnp.where(latest.max() > LOG_ZERO / 2, latest.max(), 0.0))
        return (latest - shift, log_scale + shift), (log_scale + new, leaving)

    start = jnp.full(lags.max(), LOG_ZERO).at[0].set(0.0), jnp.zeros(())
    _, (logs, leaving) = lax.scan(step, start, jnp.arange(1.0, last + 1))
    return jnp.pad(logs, (1, 0)), jnp.pad(leaving, ((1, 0), (0, 0)))


class Rates(NamedTuple):
    """The rates of a link's chain."""

    phases: Array  # by phase (from, to)
    arrivals: Array  # by (occupancy, phase, class); 0 where the call is not let in
    departures: Array  # by (occupancy, class)


def level_width(demands: tuple[int, ...], last: int) -> int:
    """Return the occupancies in one level: as many as the widest call that fits takes, so that none skips a level."""
    return max((t for t in demands if t <= last), default=1)


def states(demands: tuple[int, ...], last: int) -> int:
    """Return the number of occupancies in the whole levels that reach occupancy `last`."""
    width = level_width(demands, last)
    return (last // width + 1) * width


def _level(demands: tuple[int, ...], width: int, rates: Rates, n: Array) -> Level:
    """Return the rates out of level n, whose states are `width` occupancies with all their phases."""
    arrivals = lax.dynamic_slice_in_dim(rates.arrivals, n * width, width)
    departures = lax.dynamic_slice_in_dim(rates.departures, n * width, width)
    phases, units = len(rates.phases), np.arange(width)

    def calls(rise: int) -> Array:
        """Return the rates to level n + rise at which calls come and go, by (phase, occupancy from, occupancy to)."""
        gain = rise * width + units - units[:, None]
        moves: Any = sum(
            jnp.where(gain == t, arrivals[:, :, i].T[..., None], 0.0)
            + jnp.where(gain == -t, departures[:, i, None], 0.0)
            for i, t in enumerate(demands)
        )
        return moves

    same_phase, same_occupancy = np.eye(phases, dtype=bool)[:, None], np.eye(width, dtype=bool)[:, None, :, None]
    within = jnp.where(same_phase, jnp.moveaxis(calls(0), 0, 1)[..., None], 0.0)  # by (occupancy, phase) from and to
    within += jnp.where(same_occupancy, rates.phases[:, None], 0.0)
    return Level(SameEnvironment(calls(1)), within.reshape(width * phases, -1), SameEnvironment(calls(-1)))


def link_chain(demands: tuple[int, ...], last: int, phases: int) -> Chain:
    """Return the chain up to occupancy `last`. Its parameters are `Rates` for as many occupancies as `states` gives."""
    width = level_width(demands, last)
    return Chain(functools.partial(_level, demands, width), last // width + 1, width * phases, moderate=True)
