"""A link at every whole capacity, from one pass of its recursion.

    min(n, V) q(n) = Σ_i A_i t_i q(n − t_i),    n <= V + Q

Up to n = V the weights q(n) do not depend on V, so the link of capacity V + 1 is the link of capacity V with one more
state. Each step adds that state and divides by the new total, so every number stays a probability or a mean, at any
load. A queue takes Q more steps from each capacity.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.lanes import recursion
from qjax._numerics.special import precision, ratio


class _TopStates(NamedTuple):
    """What the recursion keeps of a link that ends at some state n."""

    window: Array
    """(lag, ...): the probabilities of the states n, n − 1, and so on, as far back as the largest demand."""
    occupied: Array
    """The mean number of units in service."""
    queued: Array
    """The mean number of units in the queue."""


def link_by_capacity(
    loads: Array, demands: tuple[int, ...], max_capacity: int, queue: Any, max_queue: int
) -> tuple[Array, Array, Array]:
    """Return the blocking (capacity, class) and the mean units in service and queued (capacity) of a link.

    `loads` is (class,). The capacities are 0 to `max_capacity`. `queue` is whole, and may be traced up to `max_queue`.
    """
    lags = tuple(min(demand, max_capacity + max_queue + 1) for demand in demands)  # a larger demand never fits either
    solve = functools.partial(_solve, lags=lags, max_capacity=max_capacity, max_queue=max_queue)
    traced_queue = () if isinstance(queue, int) else lax.stop_gradient(queue)
    return recursion(solve)(loads, traced_queue)


def pass_cost(demands: tuple[int, ...], capacity: float, queue: float) -> float:
    """Return about how many single links of this capacity take as long as `link_by_capacity` up to it."""
    width = min(max(demands), capacity + queue + 1)
    step_cost = 3 + width / 3  # a step of the pass rescales a whole window, and a single link's step does not
    steps = 1 + queue / 7  # a step in the queue writes no results, which take most of the time
    return float(step_cost * steps * (capacity + 1) / (capacity + queue + 1))


def _solve(
    loads: Array, queue: Any, *, lags: tuple[int, ...], max_capacity: int, max_queue: int, scan: Callable[..., Any]
) -> tuple[Array, Array, Array]:
    """Return the results of `link_by_capacity` with the lanes last, for `loads` (class, *lanes).

    `queue` is (*lanes), or () if it is `max_queue`.
    """
    lanes = jnp.broadcast_shapes(loads.shape[1:], *(size.shape for size in jax.tree.leaves(queue)))
    # Both sides of the recursion are scaled down where a load times its demand could overflow.
    huge = float(precision().max) ** 0.5
    scale = jnp.where(loads.max(0) > huge, 1 / huge, 1.0)
    rates = [loads[i] * scale * lag for i, lag in enumerate(lags)]
    is_top = lax.broadcasted_iota(jnp.int32, (max(lags), *lanes), 0) == 0

    def add_state(link: _TopStates, served: Array, waiting: Any) -> _TopStates:
        """Return the link with one more state, in which `served` units are in service and `waiting` are queued."""
        inflow = sum(rate * link.window[lag - 1] for rate, lag in zip(rates, lags, strict=True))
        outflow = served * scale
        per_flow = ratio(1.0, inflow + outflow)
        new, kept = inflow * per_flow, outflow * per_flow
        # A pad and a select stay on the CPU's vector units, and take half the time of a concatenation.
        older = jnp.pad(link.window[:-1], [(1, 0)] + [(0, 0)] * len(lanes))
        window = jnp.where(is_top, new, older * kept)
        return _TopStates(window, link.occupied * kept + served * new, link.queued * kept + waiting * new)

    def with_queue(link: _TopStates, capacity: Array) -> _TopStates:
        """Return the link of this `capacity` with the states of its queue added."""

        def add_place(link: _TopStates, place: Array) -> tuple[_TopStates, None]:
            longer = add_state(link, jnp.maximum(capacity, 1), place)
            if isinstance(queue, tuple):
                return longer, None
            return jax.tree.map(functools.partial(jnp.where, place <= queue), longer, link), None

        return scan(add_place, link, jnp.arange(1.0, max_queue + 1))[0] if max_queue else link

    def add_unit(link: _TopStates, capacity: Array) -> tuple[_TopStates, tuple[Array, Array, Array]]:
        """Return the link with one more unit of capacity, and the results at this `capacity`."""
        whole = with_queue(link, capacity)
        blocking = jnp.stack([whole.window[:lag].sum(0) for lag in lags])
        return add_state(link, capacity + 1, 0.0), (blocking, whole.occupied, whole.queued)

    empty = _TopStates(jnp.zeros((max(lags), *lanes)).at[0].set(1.0), jnp.zeros(lanes), jnp.zeros(lanes))
    outer_scan = lax.scan if max_queue else scan  # only the innermost loop may be unrolled
    return outer_scan(add_unit, empty, jnp.arange(max_capacity + 1.0))[1]
