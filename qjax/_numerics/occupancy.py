"""The occupancy recursion of a multirate link, safe at any load and size.

    min(n, V) q(n) = Σ_i A_i t_i q(n − t_i),    q(0) = 1,    n <= V + Q

Two things keep it in range. It runs on q(n) θ^n, with θ <= 1 such that no class offers more than V, which bounds the
growth per step whatever the loads. And it is rescaled after as many steps as that bound allows, which for a few hundred
units is never. Links of different sizes in one batch start at different steps, so that all end at the last.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics import tuning
from qjax._numerics.special import precision

Span = Callable[[int, int | None], Array]
"""(start, stop) -> Σ q(V + Q − k) over start <= k < stop; with no stop, over all k from the start."""


class Weights(NamedTuple):
    """The solution up to one common factor."""

    top: tuple[Array, ...]
    """For each class, the sum over the states that block it."""
    rest: tuple[Array, ...]
    """For each class, the sum over the others."""
    queued: Array
    """Σ (n − V) q(n) over n > V."""
    states: Array
    """q(0), ..., q(bound), with zeros beyond V + Q."""


class _Carry(NamedTuple):
    window: Any  # the latest values: a tuple, oldest first, or else a ring buffer
    older: Array  # the sum of those that have left it
    queued: Array


class _State(NamedTuple):
    """What the recursion needs to know of state n."""

    step: Array
    share: Array  # 1/min(n, V)
    start: Array  # 1 at n = 0
    waiting: Array  # max(n − V, 0)


def _safe_steps(growth: float, capacity: int, bound: int) -> int:
    """How many steps cannot overflow, when step n multiplies by at most growth/min(n, capacity)."""
    room, steps = 0.55 * precision().maxexp, 0
    while steps < bound and (room := room - math.log(growth / min(steps + 1, capacity))) > 0:
        steps += 1
    return max(steps, 1)


def link_weights(
    loads: Array, demands: tuple[int, ...], capacity: Any, queue: Any, most_capacity: int, most_queue: int
) -> Weights:
    """Solve the recursion for whole `capacity` and `queue`, which may be traced up to their bounds."""
    bound = most_capacity + most_queue
    lags = [min(t, bound + 1) for t in demands]  # a demand that never fits looks back to before the start
    sizes = jnp.asarray(capacity, float), jnp.asarray(queue, float)
    units = max(most_capacity, 1)

    def solve(width: int, loads: Array, capacity: Array, queue: Array) -> tuple[Weights, Span]:
        span, queued, states = _recur(loads, lags, width, capacity, queue, units, bound, most_queue > 0)
        return Weights(tuple(span(0, t) for t in lags), tuple(span(t, None) for t in lags), queued, states), span

    if most_queue:
        return solve(max(lags), loads, *sizes)[0]

    # With no queue, the derivative of q(n) in A_j is q(n − t_j): a window twice as long holds all that is needed.
    @jax.custom_jvp
    def weights(*args: Array) -> Weights:
        return solve(max(lags), *args)[0]

    @weights.defjvp
    def rule(args: Any, tangents: Any) -> tuple[Weights, Weights]:
        found, span = solve(2 * max(lags), *args)

        def change(shifted: Callable[[int], Array]) -> Array:
            return sum((tangents[0][j] * shifted(t) for j, t in enumerate(lags)), jnp.zeros(()))

        return (
            found,
            Weights(
                tuple(change(lambda lag, t=t: span(lag, lag + t)) for t in lags),  # type: ignore[misc]
                tuple(change(lambda lag, t=t: span(lag + t, None)) for t in lags),  # type: ignore[misc]
                jnp.zeros(()),
                change(lambda lag: jnp.pad(found.states, (lag, 0))[: bound + 1] * (np.arange(bound + 1) <= args[1])),
            ),
        )

    return weights(loads, *sizes)


def _recur(
    loads: Array, lags: list[int], width: int, capacity: Array, queue: Array, units: int, bound: int, queues: bool
) -> tuple[Span, Array, Array]:
    """Sums over the last `width` states, the weight of the queue, and all states."""
    served = jnp.maximum(capacity, 1.0)
    last = jnp.where(capacity > 0, capacity + queue, 0.0)

    offered = [loads[i] * t for i, t in enumerate(lags)]
    log_tilt = jnp.zeros(())
    for rate, t in zip(lax.stop_gradient(offered), lags, strict=True):
        log_tilt = jnp.minimum(log_tilt, jnp.log(served / jnp.maximum(rate, served)) / t)
    tilt = jnp.exp(log_tilt)
    rates = [rate * jnp.exp(t * log_tilt) for rate, t in zip(offered, lags, strict=True)]

    def advance(carry: _Carry, state: _State, behind: list[Array], evicted: Array) -> tuple[_Carry, Array]:
        new = tuning.once(sum(rate * q for rate, q in zip(rates, behind, strict=True)) * state.share + state.start)
        queued = tilt * carry.queued + state.waiting * new if queues else carry.queued
        return _Carry(carry.window, tilt * carry.older + evicted, queued), new

    def unrolled(carry: _Carry, states: _State) -> tuple[_Carry, Array]:
        """One value for each place in the window, so that on a batch each is one kernel and none is moved."""
        values = list(carry.window)
        for k in range(width):
            state = _State(*(column[k] for column in states))
            carry, new = advance(carry, state, [values[-t] for t in lags], values[-width])
            values.append(new)
        return carry._replace(window=tuple(values[width:])), jnp.stack(values[width:])

    def ring(carry: _Carry, states: _State) -> tuple[_Carry, Array]:
        state = _State(*(column[0] for column in states))
        behind = [lax.dynamic_index_in_dim(carry.window, (state.step - t) % width, keepdims=False) for t in (*lags, 0)]
        carry, new = advance(carry, state, behind[:-1], behind[-1])
        window = lax.dynamic_update_index_in_dim(carry.window, new, state.step % width, 0)
        return carry._replace(window=window), new[None]

    safe = _safe_steps(len(lags) * units, units, bound + width) + 1
    stride = width if max(lags) <= tuning.UNROLLED_DEMAND and width < safe else 1
    rounds = -(-(bound + 1) // stride)
    segments = 1 if safe > bound else -(-rounds // ((safe - 1) // stride))
    rounds = -(-rounds // segments)
    steps = segments * rounds * stride

    def segment(carry: _Carry, states: _State) -> tuple[_Carry, Any]:
        carry, values = lax.scan(unrolled if stride == width else ring, carry, states)
        peaks = carry.window if stride == width else [carry.window.max()]
        scale = jnp.ones(())
        for peak in lax.stop_gradient([carry.older, *peaks]):
            scale = jnp.maximum(scale, peak)
        window = tuple(q * (1 / scale) for q in carry.window) if stride == width else carry.window / scale
        return _Carry(window, carry.older / scale, carry.queued / scale), (values.ravel() / scale, jnp.log(scale))

    zero = jnp.zeros(())
    step = jnp.arange(steps, dtype=jnp.int32).reshape(segments, rounds, stride)
    n = step - (steps - 1 - last)
    schedule = _State(step, 1 / jnp.clip(n, 1, served), (n == 0).astype(float), jnp.maximum(n - capacity, 0))
    end, (values, log_scales) = lax.scan(
        segment, _Carry((zero,) * width if stride == width else jnp.zeros(width), zero, zero), schedule
    )

    later_scales = lax.cumsum(jnp.append(log_scales[1:], 0.0), reverse=True)[:, None]
    to_go = np.arange(steps - 1, -1, -1).reshape(values.shape)
    states = jnp.pad((values * jnp.exp(to_go * log_tilt - later_scales)).ravel(), (0, bound))
    states = lax.dynamic_slice_in_dim(states, steps - 1 - last.astype(jnp.int32), bound + 1)
    return _spans(end, log_tilt, steps), end.queued, states


def _spans(end: _Carry, log_tilt: Array, steps: int) -> Span:
    older = end.older * jnp.exp(len(end.window) * log_tilt)
    if isinstance(end.window, tuple):
        tilt, factor, newest_first = jnp.exp(log_tilt), jnp.ones(()), []
        for q in end.window[::-1]:
            newest_first.append(q * factor)
            factor *= tilt
        return lambda start, stop: sum(newest_first[start:stop], older if stop is None else jnp.zeros(()))
    latest = jnp.roll(end.window, -steps)[::-1] * jnp.exp(np.arange(len(end.window)) * log_tilt)
    return lambda start, stop: latest[start:stop].sum() + (older if stop is None else 0.0)
