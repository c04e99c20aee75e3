"""The law of a Markov chain after some time, and its average until then, from sums of positive terms.

Uniformisation lets the chain step at the events of one Poisson process, which is at least as fast as any state is
left. The law after a time is then a Poisson mixture of the laws after 0, 1, 2, ... steps.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.lanes import lane_max, tuned
from qjax._numerics.special import dot, precision

MAX_DOUBLINGS = 128
_EVENTS = 1 / 32  # the mean number of events in the short time from which `evolve_dense` doubles
_TERMS = 9  # of the Poisson mixture over that time; the next has a weight below 1e-21
_EVENT_WEIGHTS = [math.exp(-_EVENTS) * _EVENTS**k / math.factorial(k) for k in range(2 * _TERMS)]

_LOOPS = (32, 32, 64, 64)  # the lengths of the nested loops through which `evolve_birth_death` is differentiated
MAX_EVENTS = 0.99 * math.prod(_LOOPS)
_SPREAD = 9  # a Poisson number lies further than this many deviations from its mean with a chance below 1e-18
_LEAP = 4  # steps that one product with a banded matrix takes


class Evolution(NamedTuple):
    """Where a chain is after some time."""

    end: Array
    """The law at the end."""
    average: Array
    """The share of the time that was spent in each state."""
    complete: Array
    """False if the time was too long to follow, and the chain had not settled in the part that was followed."""


def _settled_for_the_rest(end: Array, average: Array, followed: Array, settled: Array) -> Evolution:
    """Return the evolution of a chain that stays at `end` after the share `followed` of the time."""
    return Evolution(end, followed * average + (1 - followed) * end, (followed == 1) | settled)


def _short_time(step: Array, start: Array) -> tuple[Array, Array]:
    """Return the transition matrix over `_EVENTS` events of the matrix `step`, and the average law from `start`."""
    identity = jnp.eye(len(start))
    at_end = _EVENT_WEIGHTS[: _TERMS + 1]
    on_average = [sum(_EVENT_WEIGHTS[k + 1 :]) / _EVENTS for k in range(_TERMS + 1)]

    def horner(sums: tuple[Array, Array], weights: Array) -> tuple[tuple[Array, Array], None]:
        matrix, average = sums
        return (dot(matrix, step) + weights[0] * identity, dot(average, step) + weights[1] * start), None

    weights = jnp.array([at_end, on_average]).T
    highest = weights[-1, 0] * identity, weights[-1, 1] * start
    return lax.scan(horner, highest, weights[:-1], reverse=True)[0]


def evolve_dense(rates: Array, start: Array, time: Array) -> Evolution:
    """Follow any chain from the law `start` (state) for `time`. `rates` (from, to) has a diagonal of 0.

    The transition matrix of a short time is squared again and again, so the cost grows with the logarithm of the
    time and of the fastest rate. The short time holds a small share of even the longest path between two states,
    and so the rarest state keeps its digits.
    """
    size, exits = len(start), rates.sum(1)
    log_events = jnp.log2(lax.stop_gradient(exits.max())) + jnp.log2(lax.stop_gradient(time))
    needed = jnp.ceil(jnp.maximum(log_events, math.log2(size)) - math.log2(_EVENTS)).astype(jnp.int32)
    doublings = jnp.minimum(needed, MAX_DOUBLINGS)
    # Time and rates share the factor 2^−needed, which alone may lie outside the floating-point range.
    _, time_exponent = jnp.frexp(lax.stop_gradient(time))
    scaled_time = time * jnp.ldexp(1.0, 2 - time_exponent) / 4
    generator = (rates - jnp.diag(exits)) * jnp.ldexp(1 / _EVENTS, time_exponent - needed)
    matrix, average = _short_time(jnp.eye(size) + scaled_time * generator, start)

    def double(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrix, average, _ = state
        squared = dot(matrix, matrix)
        squared /= squared.sum(1, keepdims=True)  # or else the round-off in the row sums would double each time
        settled = jnp.all(abs(squared - matrix) <= precision().eps ** 0.6 * squared + precision().tiny ** 0.9)
        doubled = squared, (average + dot(average, matrix)) / 2, settled
        return jax.tree.map(functools.partial(jnp.where, index < doublings), doubled, state)  # type: ignore[no-any-return]

    first = matrix, average, jnp.array(False)
    matrix, average, settled = _repeat(double, first, lane_max(doublings), (MAX_DOUBLINGS, 1))
    return _settled_for_the_rest(dot(start, matrix), average, jnp.ldexp(1.0, doublings - needed), settled)


def _repeat(step: Callable[[Array, Any], Any], state: Any, count: Array, loops: tuple[int, ...], first: Any = 0) -> Any:
    """Return `state` after `step(index, state)` for each index below `count`, in a way that has a reverse mode.

    Nested loops of the lengths `loops` skip the steps beyond `count`, except that the innermost always runs whole.
    The reverse pass stores one state for each turn of each loop, and computes the rest again.
    """
    length, stride = loops[0], math.prod(loops[1:])

    def turn(state: Any, index: Array) -> tuple[Any, None]:
        if len(loops) == 1:
            return step(index, state), None
        return lax.cond(index < count, lambda: _repeat(step, state, count, loops[1:], index), lambda: state), None

    indices = first + stride * jnp.arange(length, dtype=jnp.int32)
    return lax.scan(turn if len(loops) == 1 else jax.checkpoint(turn), state, indices)[0]


class _Walk(NamedTuple):
    """The chances with which each state (state) is entered in one step of a birth-death chain."""

    from_below: Array
    stay: Array
    from_above: Array

    def step(self, padded: Array) -> Array:
        """Return laws (..., state) one step after the laws `padded`, which have a 0 added at each end."""
        return padded[..., :-2] * self.from_below + padded[..., 1:-1] * self.stay + padded[..., 2:] * self.from_above


def _with_margins(laws: Array, width: int = 1) -> Array:
    """Return laws (..., state) with zeros at each end. In a loop on a CPU this is three times as fast as `jnp.pad`."""
    margin = jnp.zeros((*laws.shape[:-1], width))
    return jnp.concatenate([margin, laws, margin], -1)


def _mixtures(walk: _Walk, start: Array, events: Array, taken: Any, repeat: Callable[..., Any]) -> tuple[Array, Array]:
    """Return two weighted sums (2, state) of a walk's laws from step number `taken` on, where its law is `start`.

    The walk takes a Poisson number of steps with mean `events`. The first sum weighs each law by the chance of just
    that many steps, and the second by the chance of more. The weights have an arbitrary scale, so the sum of the
    first ones is returned too. Both sums are found by Horner's rule, from the greatest number of steps down.
    """
    events = lax.stop_gradient(events)
    max_steps = (events + _SPREAD * jnp.sqrt(events) + 20).astype(jnp.int32)
    count = lane_max((max_steps - taken) // _LOOPS[-1] + 1) * _LOOPS[-1]

    def step(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, (chance, chance_of_more) = state
        steps = taken + count - 1 - index
        next_chance = jnp.where(steps == max_steps, 1e-15, chance * (steps + 1) / events)
        weights = jnp.stack([next_chance, chance_of_more + chance])
        return _with_margins(walk.step(sums) + weights[:, None] * start), weights

    sums, weights = repeat(step, (jnp.zeros((2, len(start) + 2)), jnp.zeros(2)), count)
    return sums[:, 1:-1], weights.sum()


def _plain_laws(walk: _Walk, start: Array, events: Array) -> Array:
    """Return the final and the average law (2, state) of a walk with a Poisson number of steps of mean `events`."""
    sums, _ = _mixtures(walk, start, events, 0, functools.partial(_repeat, loops=_LOOPS))
    return sums / sums.sum(1, keepdims=True)


def _leap(walk: _Walk, start: Array, leaps: Array) -> tuple[Array, Array]:
    """Return a walk's law after `leaps` times `_LEAP` steps, and the sum of its laws before each of those steps."""
    size, width = len(start), 2 * _LEAP + 1

    def widen(_: Array, bands: Array) -> Array:
        padded = jnp.pad(bands, 1)
        return padded[2:, :-2] * walk.from_below + bands * walk.stay + padded[:-2, 2:] * walk.from_above

    # bands[d, n] is the chance that a leap from state n + d − _LEAP ends in state n.
    bands = list(lax.fori_loop(0, _LEAP, widen, jnp.zeros((width, size)).at[_LEAP].set(1.0)))

    def leap(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        law, total = state
        return _with_margins(sum(law[d : d + size] * bands[d] for d in range(width)), _LEAP), total + law  # type: ignore[arg-type]

    first = _with_margins(start, _LEAP)
    law, total = (padded[_LEAP:-_LEAP] for padded in lax.fori_loop(jnp.int32(0), leaps, leap, (first, 0 * first)))
    return law, lax.fori_loop(1, _LEAP, lambda _, partial: total + walk.step(_with_margins(partial)), total)


def _fast_laws(walk: _Walk, start: Array, events: Array) -> Array:
    """Return the laws of `_plain_laws`, leaping over the steps that are all but sure to be taken. No reverse mode."""
    leaps = (jnp.maximum(events - _SPREAD * jnp.sqrt(events), 0) / _LEAP).astype(jnp.int32)
    law, earlier_laws = _leap(walk, start, leaps)

    def repeat(step: Callable[[Array, Any], Any], state: Any, count: Array) -> Any:
        return lax.fori_loop(jnp.int32(0), count, step, state)

    sums, scale = _mixtures(walk, law, events, _LEAP * leaps, repeat)
    sums = sums.at[1].add(scale * earlier_laws)
    return sums / sums.sum(1, keepdims=True)


_laws = tuned(_plain_laws, _fast_laws)


def evolve_birth_death(births: Array, deaths: Array, start: Array) -> Evolution:
    """Follow a birth-death chain from the law `start` for one unit of time. The cost grows with the fastest rate.

    All three arrays have one entry for each state. `births` lead one state up and end with 0; `deaths` lead one state
    down and begin with 0.
    """
    fastest = lax.stop_gradient(jnp.maximum(jnp.max(births + deaths), 8.0))  # below 8 the weights would overflow
    events = jnp.minimum(fastest, MAX_EVENTS)
    up, down = births / fastest, deaths / fastest
    walk = _Walk(jnp.append(0.0, up[:-1]), 1 - up - down, jnp.append(down[1:], 0.0))
    end, average = _laws(walk, start, events)
    flow_up, flow_down = (end * births)[:-1], (end * deaths)[1:]
    settled = abs(flow_up - flow_down).sum() <= 1e-12 * flow_up.sum()
    return _settled_for_the_rest(end, average, jnp.where(fastest > events, events / fastest, 1.0), settled)
