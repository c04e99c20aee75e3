"""The occupancy recursion of a multirate link, safe at any load and size.

    min(n, V) q(n) = Σ_i A_i t_i q(n − t_i),    q(0) = 1,    n <= V + Q

Two things keep it in range. It runs on q(n) θ^n, with θ <= 1 such that no class offers more than V, which bounds the
growth per step whatever the loads. And it is rescaled after as many steps as that bound allows, which for a few hundred
units is never. Links of different sizes in one batch start at different steps, so that all end at the last.

Up to V, the derivative of q(n) in A_j is q(n − t_j), which a window twice as long holds. Only the last Q steps are
differentiated.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.compiler import materialize
from qjax._backend.tracing import custom_jvp
from qjax._numerics.special import precision

_UNROLLED_DEMAND = 20  # up to this largest demand the window is kept in separate arrays, and beyond in a ring buffer


class Weights(NamedTuple):
    """The solution up to one common factor."""

    top: tuple[Array, ...]
    """For each class, the sum over the states that block it."""
    rest: tuple[Array, ...]
    """For each class, the sum over the states that admit it."""
    queued: Array
    """Σ (n − V) q(n) over n > V."""
    states: Array
    """q(0), ..., q(bound), with zeros beyond V + Q."""


class _TiltedLink(NamedTuple):
    """What the recursion needs besides the loads. None of it is differentiated."""

    log_tilt: Array  # log θ
    capacity: Array
    last: Array  # the state at which the recursion ends


class _Recent(NamedTuple):
    """What one step of the recursion hands to the next. All of it is tilted."""

    window: Any  # the latest values, oldest first: a tuple, or an array that the loop uses as a ring buffer
    older: Array  # the sum of the values that have left the window
    queued: Array  # Σ (n − V) q(n) so far


class _PartialSolution(NamedTuple):
    """The recursion after some of its steps."""

    recent: _Recent
    states: Array  # every value so far, without the tilt and in the scale of the latest


class _StepTerms(NamedTuple):
    """What the recursion needs to know of the state n that a step computes."""

    step: Array  # the number of the step
    share: Array  # 1/min(n, V), or 0 before the start, where a cotangent would grow until it overflowed
    start: Array  # 1 at n = 0
    waiting: Array  # max(n − V, 0)


class _LoopShape(NamedTuple):
    """The steps of the recursion, as nested loops. Values are rescaled after each segment."""

    segments: int
    rounds: int  # in one segment
    stride: int  # the steps in one round: a whole window if that is unrolled, and otherwise 1


def _safe_steps(growth: float, capacity: int, bound: int) -> int:
    """Return how many steps, up to `bound`, cannot overflow if step n multiplies by at most growth/min(n, capacity)."""
    log_room = 0.55 * precision().maxexp
    for steps in range(bound):
        log_room -= math.log(growth / min(steps + 1, capacity))
        if log_room <= 0:
            return max(steps, 1)
    return max(bound, 1)


def _loop_shape(count: int, width: int, lags: list[int], units: int, bound: int) -> _LoopShape:
    """Return loops of at least `count` steps for a window of `width`, on a link of up to `units` and `bound` states."""
    safe = _safe_steps(len(lags) * units, units, bound + width) + 1
    stride = width if max(lags) <= _UNROLLED_DEMAND and width < safe else 1
    rounds = math.ceil(count / stride)
    segments = 1 if safe > bound else math.ceil(rounds / ((safe - 1) // stride))
    return _LoopShape(segments, math.ceil(rounds / segments), stride)


def _before_start(width: int) -> _PartialSolution:
    """Return the recursion before its first step, with a window of `width` zeros."""
    return _PartialSolution(_Recent(jnp.zeros(width), jnp.zeros(()), jnp.zeros(())), jnp.zeros(0))


def link_weights(
    loads: Array, demands: tuple[int, ...], capacity: Any, queue: Any, max_capacity: int, max_queue: int
) -> Weights:
    """Return the weights for `loads` (class,). `capacity` and `queue` are whole, and may be traced within bounds."""
    bound = max_capacity + max_queue
    lags = [min(t, bound + 1) for t in demands]  # a demand that never fits looks back to before the start
    width, has_queue = max(lags), max_queue > 0
    loop_shape = functools.partial(_loop_shape, lags=lags, units=max(max_capacity, 1), bound=bound)
    weights = functools.partial(_weights, lags=lags, bound=bound)

    @custom_jvp
    def solve(loads: Array, link: _TiltedLink) -> Weights:
        solved = _recur(loads, _before_start(width), link, lags, loop_shape(bound + 1, width), has_queue)
        return weights(solved, link)

    @solve.defjvp
    def rule(args: tuple[Array, _TiltedLink], tangents: tuple[Array, Any]) -> tuple[Weights, Weights]:
        """Return the weights, and their derivative along a change of the loads."""
        (loads, link), (change, _) = args, tangents
        # The head runs up to where the queue may start, with a window long enough to hold its own derivatives.
        tail_shape = loop_shape(max_queue, width) if has_queue else _LoopShape(0, 0, 0)
        tail_steps = math.prod(tail_shape)
        head_link = link._replace(last=link.last - tail_steps)
        head_shape = loop_shape(max(bound + 1 - tail_steps, 1), 2 * width)
        head = _recur(loads, _before_start(2 * width), head_link, lags, head_shape, has_queue=False)

        def along_change(by_class: list[Any]) -> Any:
            """Return the derivative along `change`, given the partial derivative in the load of each class."""
            return jax.tree.map(lambda *partials: sum(change[j] * q for j, q in enumerate(partials)), *by_class)

        def through_tail(loads: Array, start: _PartialSolution) -> Weights:
            return weights(_recur(loads, start, link, lags, tail_shape, has_queue=True), link)

        if not has_queue:
            return weights(head, link), along_change([weights(head, link, lag=t) for t in lags])
        start = _rewound(head, 0, link.log_tilt)
        start_change = along_change([_rewound(head, t, link.log_tilt) for t in lags])
        return jax.jvp(through_tail, (loads, start), (change, start_change))

    capacity, queue = lax.stop_gradient((jnp.asarray(capacity, float), jnp.asarray(queue, float)))
    served, log_tilt = jnp.maximum(capacity, 1.0), jnp.zeros(())
    for i, t in enumerate(lags):
        offered = jnp.maximum(lax.stop_gradient(loads[i]) * t, served)
        log_tilt = jnp.minimum(log_tilt, jnp.log(served / offered) / t)
    return solve(loads, _TiltedLink(log_tilt, capacity, last=jnp.where(capacity > 0, capacity + queue, 0.0)))


def _weights(solved: _PartialSolution, link: _TiltedLink, *, lags: list[int], bound: int, lag: int = 0) -> Weights:
    """Return the `Weights` of a finished recursion, or with a `lag` those that q(n − lag) has in the place of q(n)."""
    latest, older = _untilted(solved.recent.window, solved.recent.older, link.log_tilt)
    states = jnp.pad(_delayed(solved.states, lag)[-bound - 1 :], (0, bound))
    return Weights(
        top=tuple(_sum(latest[lag : lag + t], jnp.zeros(())) for t in lags),
        rest=tuple(_sum(latest[lag + t :], older) for t in lags),
        queued=solved.recent.queued,
        states=lax.dynamic_slice_in_dim(states, bound - link.last.astype(jnp.int32), bound + 1),
    )


def _rewound(solved: _PartialSolution, lag: int, log_tilt: Array) -> _PartialSolution:
    """Return the partial solution that has q(n − lag) in the place of q(n), with a window half as long."""
    window, older, queued = solved.recent
    first_kept = len(window) // 2 - lag
    dropped, older = _untilted(window[:first_kept], older, log_tilt)
    recent = _Recent(window[first_kept : len(window) - lag], _sum(dropped, older), queued)
    tilt = jnp.exp(lag * log_tilt)
    return _PartialSolution(jax.tree.map(lambda q: q * tilt, recent), _delayed(solved.states, lag))


def _delayed(states: Array, lag: int) -> Array:
    """Return `states` moved `lag` places later, with zeros in front."""
    return jnp.pad(states, (lag, 0))[: states.size]


def _untilted(window: Any, older: Array, log_tilt: Array) -> tuple[Any, Array]:
    """Return the window, newest first, and the sum before it, both in the scale of the newest value."""
    older *= jnp.exp(len(window) * log_tilt)
    if not isinstance(window, tuple):
        return window[::-1] * jnp.exp(np.arange(len(window)) * log_tilt), older
    tilt, factor, latest = jnp.exp(log_tilt), jnp.ones(()), []
    for q in window[::-1]:
        latest.append(q * factor)
        factor *= tilt
    return tuple(latest), older


def _sum(values: Any, start: Array) -> Array:
    """Return `start` plus the `values`, which are a tuple or an array."""
    return sum(values, start) if isinstance(values, tuple) else values.sum() + start


def _recur(
    loads: Array, start: _PartialSolution, link: _TiltedLink, lags: list[int], shape: _LoopShape, has_queue: bool
) -> _PartialSolution:
    """Return the solution after the steps of `shape` from `start`. The last step is at state `link.last`."""
    width, steps, tilt = len(start.recent.window), math.prod(shape), jnp.exp(link.log_tilt)
    is_unrolled = shape.stride == width
    rates = [loads[i] * t * jnp.exp(t * link.log_tilt) for i, t in enumerate(lags)]

    def advance(recent: _Recent, terms: _StepTerms, behind: list[Array], evicted: Array) -> tuple[_Recent, Array]:
        """Return the updated sums and q(n), given q(n − t) for each class and the value that leaves the window."""
        inflow = sum(rate * q for rate, q in zip(rates, behind, strict=True))
        new = materialize(inflow * terms.share + terms.start)
        queued = tilt * recent.queued + terms.waiting * new if has_queue else recent.queued
        return _Recent(recent.window, tilt * recent.older + evicted, queued), new

    def unrolled_round(recent: _Recent, round_terms: _StepTerms) -> tuple[_Recent, Array]:
        """Compute one value for each place in the window, so that on a batch each is one kernel and none is moved."""
        values = list(recent.window)
        for k in range(width):
            terms = _StepTerms(*(column[k] for column in round_terms))
            recent, new = advance(recent, terms, [values[-t] for t in lags], values[-width])
            values.append(new)
        return recent._replace(window=tuple(values[width:])), jnp.stack(values[width:])

    def ring_round(recent: _Recent, round_terms: _StepTerms) -> tuple[_Recent, Array]:
        """Compute one value, and write it over the oldest in the ring buffer."""
        terms = _StepTerms(*(column[0] for column in round_terms))
        places = [(terms.step - t) % width for t in (*lags, 0)]
        *behind, oldest = (lax.dynamic_index_in_dim(recent.window, place, keepdims=False) for place in places)
        recent, new = advance(recent, terms, behind, oldest)
        window = lax.dynamic_update_index_in_dim(recent.window, new, places[-1], 0)
        return recent._replace(window=window), new[None]

    def segment(recent: _Recent, segment_terms: _StepTerms) -> tuple[_Recent, Any]:
        """Run the rounds of one segment, and scale the values down so that none exceeds 1."""
        recent, values = lax.scan(unrolled_round if is_unrolled else ring_round, recent, segment_terms)
        peaks = recent.window if is_unrolled else [recent.window.max()]
        scale = jnp.ones(())
        for peak in lax.stop_gradient([recent.older, *peaks]):
            scale = jnp.maximum(scale, peak)
        window = tuple(q * (1 / scale) for q in recent.window) if is_unrolled else recent.window / scale
        return _Recent(window, recent.older / scale, recent.queued / scale), (values.ravel() / scale, jnp.log(scale))

    step = jnp.arange(steps, dtype=jnp.int32).reshape(shape)
    n = step - (steps - 1 - link.last)
    share = (n > 0) / jnp.maximum(jnp.minimum(n, link.capacity), 1)
    all_terms = _StepTerms(step, share, start=(n == 0).astype(float), waiting=jnp.maximum(n - link.capacity, 0))
    window = tuple(start.recent.window) if is_unrolled else jnp.asarray(start.recent.window)
    end, (values, log_scales) = lax.scan(segment, start.recent._replace(window=window), all_terms)

    # Bring every value to the scale of the last, and take the tilt off.
    later_scales = lax.cumsum(jnp.append(log_scales[1:], 0.0), reverse=True)[:, None]
    steps_to_go = np.arange(steps - 1, -1, -1).reshape(values.shape)
    states = values * jnp.exp(steps_to_go * link.log_tilt - later_scales)
    earlier_states = start.states * jnp.exp(steps * link.log_tilt - log_scales.sum())
    window = end.window if is_unrolled else jnp.roll(end.window, -steps)
    return _PartialSolution(end._replace(window=window), jnp.concatenate([earlier_states, states.ravel()]))
