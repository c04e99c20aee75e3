"""Replays a log on units with a first-come queue, by the recursion of Kiefer and Wolfowitz for several units a request.

The state is the time until each unit is free, in rising order. A request for k units waits for the k-th, and then
takes the first k. Times count from the latest arrival, so they keep their digits however long the log is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax.models.replay.log import RequestLog


class WaitTotals(NamedTuple):
    """Totals over the requests that are served."""

    waiting: Array
    in_time: Array
    wait: Array


def wait_totals(log: RequestLog, capacity: Array | int, bound: int, within: Array) -> WaitTotals:
    """Return the totals of a log on a whole `capacity`, which is at most `bound`."""
    order = jnp.argsort(lax.stop_gradient(log.arrivals), stable=True)
    arrivals = log.arrivals[order]
    gaps = jnp.diff(arrivals, prepend=arrivals[0])
    demands = jnp.minimum(lax.stop_gradient(log.demands[order]), bound + 1).astype(jnp.int32)
    tie = log.tie
    width = max(bound, 1)

    def step(state: tuple[Array, Array, Array], request: tuple[Array, ...]) -> tuple[tuple[Array, Array, Array], None]:
        """Take one request. `last_start` is when the one before it starts, since none may overtake."""
        free_in, last_start, totals = state
        gap, duration, demand = request
        elapsed = gap / log.growth
        is_served = demand <= capacity
        has_units = jnp.where(demand > 0, free_in[jnp.clip(demand - 1, 0, width - 1)], 0.0)
        last_start = jnp.where(is_served, jnp.maximum(has_units, last_start), last_start) - elapsed
        wait = jnp.where(last_start > tie, last_start, 0.0)

        # Dropping the first k times and merging in k copies of the new one is a clip between the list and its shift.
        free_in = free_in - elapsed
        shifted = lax.dynamic_slice_in_dim(jnp.pad(free_in, (0, width + 1), constant_values=jnp.inf), demand, width)
        end = jnp.where(is_served, wait + duration, -jnp.inf)
        at_least = jnp.where(free_in > end, free_in, end)
        free_in = jnp.where(shifted < at_least, shifted, at_least)
        totals += jnp.where(is_served, jnp.stack([wait > 0, wait <= within + tie, wait]), 0.0)
        return (free_in, wait, totals), None

    idle = jnp.where(jnp.arange(width) < capacity, 0.0, jnp.inf)
    (_, _, totals), _ = lax.scan(step, (idle, jnp.zeros(()), jnp.zeros(3)), (gaps, log.durations[order], demands))
    return WaitTotals(*totals)
