"""Replays a log on units with no queue. The events are sorted once, and each is one step for many capacities."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.lanes import tuned, with_lanes
from qjax._backend.tracing import is_symbolic
from qjax.models.replay.log import RequestLog

_MAX_FLAGS = 2**28  # the most pairs of a request and a capacity that one pass holds, at a byte each
_MAX_WIDTH = 512  # capacities in one pass, from which the overhead of a step no longer matters
_MAX_REQUESTS = 2**20  # of several logs that are replayed side by side


class _Served(NamedTuple):
    """The state between two events. Every array has the capacities last."""

    free: Array
    """The free units."""
    flags: Array
    """(request, ...): whether each request so far was served."""
    next_flag: Array
    """The flag of the next event's request, which an ending needs."""
    lost: Array
    """(2, ...): the number of requests refused, and their work."""


def _one_pass(log: RequestLog, capacities: Array) -> Array:
    """Return the number of requests refused and their work, with axes (2, *capacities.shape)."""
    count = len(log.arrivals)
    events = log.event_order()
    requests, is_arrival = events % count, events < count
    demands = lax.stop_gradient(log.demands)[requests]
    changes = jnp.where(is_arrival, -demands, demands)
    work = log.work[requests]

    def step(state: _Served, event: tuple[Array, ...]) -> tuple[_Served, None]:
        request, next_request, arrives, change, own_work = event
        is_served = jnp.where(arrives, state.free + change >= 0, state.next_flag)
        flags = lax.dynamic_update_index_in_dim(state.flags, is_served, request, 0)
        # The next flag is read after the write, or XLA would copy all the flags at every step.
        next_flag = lax.dynamic_index_in_dim(flags, next_request, 0, keepdims=False)
        cost = jnp.stack([1, own_work]).reshape(2, *[1] * capacities.ndim)
        lost = state.lost + jnp.where(arrives & ~is_served, cost, 0.0)
        return _Served(state.free + change * is_served, flags, next_flag, lost), None

    flags = jnp.zeros((count, *capacities.shape), bool)
    idle = _Served(lax.stop_gradient(capacities), flags, flags[0], jnp.zeros((2, *capacities.shape)))
    return lax.scan(step, idle, (requests, jnp.roll(requests, -1), is_arrival, changes, work))[0].lost


def _in_passes(log: RequestLog, pairs: Array) -> Array:
    """Return what one log loses, with axes (pair, 2), at each of the `pairs` of a growth and a capacity.

    A pass takes distinct pairs that have the same growth, and so the same order of events.
    """
    count = len(pairs)
    if count == 1:
        return _one_pass(log._replace(growth=pairs[0, 0]), pairs[0, 1])[None]
    width = min(count, _MAX_WIDTH, max(_MAX_FLAGS // len(log.arrivals), 1))
    distinct, places = jnp.unique(pairs, return_inverse=True, axis=0, size=count + width, fill_value=-1)

    def next_pass(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, lost = state
        growths, capacities = lax.dynamic_slice_in_dim(distinct, done, width).T
        found = _one_pass(log._replace(growth=growths[0]), capacities)
        # The results of pairs with another growth are wrong, and the next pass writes over them.
        same_growth = jnp.maximum((growths == growths[0]).sum(dtype=jnp.int32), 1)
        return done + same_growth, lax.dynamic_update_slice_in_dim(lost, found.T, done, 0)

    start = jnp.int32(0), jnp.zeros((count + width, 2))
    _, lost = lax.while_loop(lambda state: state[0] <= places.max(), next_pass, start)
    return lost[places.ravel()]


def _for_lanes(size: int, batched: tuple[RequestLog, bool], log: RequestLog, pairs: Array) -> Array:
    """Return `_in_passes` for each of `size` lanes, in bounded memory. `batched` says which arrays have the lanes."""
    if not any(batched[0]):
        return _merging_lanes(log, pairs.reshape(-1, 2)).reshape(pairs.shape)

    def in_lane(lane: Array) -> Array:
        return _in_passes(*jax.tree.map(lambda x, has_lanes: x[lane] if has_lanes else x, (log, pairs), batched))

    requests = log.arrivals.shape[-1] * pairs.shape[-2]
    side_by_side = 1 if is_symbolic(size * requests) else _MAX_REQUESTS // requests
    return lax.map(in_lane, jnp.arange(size), batch_size=min(side_by_side, size) if side_by_side > 1 else None)  # type: ignore[no-any-return]


_merging_lanes = with_lanes(_in_passes, _for_lanes)


def _sharing_passes(log: RequestLog, capacity: Array) -> Array:
    """Return `_one_pass` for one capacity. Under `vmap`, the lanes that have the same log share their passes."""
    return _merging_lanes(log._replace(growth=jnp.ones(())), jnp.stack([log.growth, capacity])[None])[0]  # type: ignore[no-any-return]


refused = tuned(_one_pass, _sharing_passes)
"""Takes a log and a capacity, and returns the number of requests refused and their work."""
