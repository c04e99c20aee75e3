"""The recursion of a link as a fused kernel, with a vector for each of the latest states.

    min(n, V) q(n) = Σ_i A_i t_i q(n − t_i),    q(0) = 1,    n <= V + Q

Every array here has one entry for each point, and no other axis. `occupancy` has the form that holds at any load.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.special import precision, quotient

_STEPS = {64: 20, 32: 4}  # between two rescalings, by the bits of a float; enough for 10¹² and 10⁷ erlangs


class _LatestStates(NamedTuple):
    """The recursion at one state n, up to a factor."""

    n: Array
    window: list[Array]  # q(n), q(n − 1), and so on
    older: Array  # the sum of the states that have left the window
    queued: Array  # Σ (n − V) q(n) over n > V


def window_length(demands: tuple[int, ...], last: int) -> int:
    """Return how many states the recursion looks back. A demand that never fits looks to before the start."""
    return min(max(demands), last + 1)


def link_in_lanes(loads: list[Array], demands: tuple[int, ...], capacity: int, queue: int) -> tuple[Any, Array, Array]:
    """Return the blocking of each class, and the mean units in service and in the queue. `capacity` is at least 1.

    They are NaN where a load is so great that the states between two rescalings span the floating-point range.
    """
    width = window_length(demands, capacity + queue)
    lags = [min(demand, width) for demand in demands]
    rates = [load * demand for load, demand in zip(loads, demands, strict=True)]

    def advance(latest: _LatestStates, steps: int) -> _LatestStates:
        """Return the recursion after some more steps, scaled to a sum of 1."""
        n, window, older, queued = latest
        for _ in range(steps):
            n += 1
            inflows = [rate * window[lag - 1] for rate, lag in zip(rates, lags, strict=True)]
            new = sum(inflows[1:], inflows[0]) * (1 / (jnp.minimum(n, capacity) if queue else n))
            window, older = [new, *window[:-1]], older + window[-1]
            if queue:
                queued += jnp.maximum(n - capacity, 0) * new
        total = lax.stop_gradient(sum(window, older))
        scale = jnp.where(total < float(precision().tiny) ** -0.8, 1 / total, jnp.nan)
        return _LatestStates(n, *jax.tree.map(lambda value: value * scale, (window, older, queued)))

    zero = 0 * lax.stop_gradient(loads[0])
    steps = _STEPS[precision().bits]
    rounds, first_steps = divmod(capacity + queue, steps)
    latest = advance(_LatestStates(zero, [zero + 1] + [zero] * (width - 1), zero, zero), first_steps)
    _, window, older, queued = lax.fori_loop(0, rounds, lambda _, latest: advance(latest, steps), latest)

    norm = quotient(1.0, sum(window, older))
    blocking = [sum(window[1:lag], window[0]) * norm for lag in lags]
    carried = [rate * (sum(window[lag:], older) * norm) for rate, lag in zip(rates, lags, strict=True)]
    return blocking, sum(carried[1:], carried[0]), queued * norm
