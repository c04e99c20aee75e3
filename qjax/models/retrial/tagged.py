"""The chain that one tagged customer sees, and its linear equations, solved in O(N) without a subtraction.

With j others in the system, the tagged customer is in the orbit while the server is idle (I), down (D) or starting to
serve another (O), or else starts its own service. What is to come from each state obeys

    (calls + (j + 1) σ/N + γ0 + s) I[j] = calls O[j+1] + j σ/N O[j] + σ/N own[j] C[j] + γ0 D[j] + source
                                  O[j] = success[j] I[j−1] + held[j] C[j] + source
                   (calls + γ2 + s) D[j] = calls D[j+1] + γ2 I[j] + source
                                  C[j] = calls I[j+1] + j σ/N I[j] + γ1 D[j]

where C sums over the ways to cut a service short, and s discounts time. j falls only through I[j−1], so the levels
can be eliminated from the top down.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.averages import reciprocal
from qjax._numerics.tuning import once
from qjax.dist.laplace import Transform, transform
from qjax.models.retrial.stationary import Levels, weights
from qjax.models.retrial.system import System


class Chain(NamedTuple):
    """What a customer meets, by the number j of others in the system."""

    others: Array
    found: Levels
    """The chance of each state on arrival."""
    stay: Levels
    """The mean time in each state, over j + 1."""
    service: Transform
    """The transform at the rate of interruption."""
    slope: Transform
    """Its derivative."""


def chain_of(system: System) -> Chain:
    """Sources are alike, so all of this follows from the stationary law."""
    empty, levels, sums, found = weights(system)
    others = jnp.arange(float(system.sources))
    theta = system.interruptions(others + 1)
    service, slope = jax.jvp(partial(transform, system.service), (theta,), (jnp.ones_like(theta),))
    return Chain(others, found, levels.times(1 / (empty.total + sums.calls)), service, slope)


class Terms(NamedTuple):
    """A term in each of the equations for I, O and D."""

    idle: Any
    other: Any
    down: Any


class Passage(NamedTuple):
    """The coefficients of a level."""

    success: Array
    held: Array
    rivals: Array
    """Retries that cut another's service short and count in O: j, or j − 1 without the tagged customer's own."""
    own: Any
    leaving: Any
    """The share of its retries at an idle server that neither `own` nor `discount` accounts for."""
    discount: Any


class Above(NamedTuple):
    """Level j + 1 in terms of I[j]: each of its values is a multiple of I[j] plus a gain."""

    idle: Array
    down: Array
    rest: Terms
    """For each value, its gain and 1 less its multiple, stacked. The two obey the same recursion."""

    @classmethod
    def nothing(cls, like: Array) -> "Above":
        """What lies above the top level, which no call reaches."""
        zero = jnp.zeros_like(like)
        return cls(zero, zero, Terms(*[jnp.stack([zero, zero])] * 3))


class Line(NamedTuple):
    """A value in terms of another: slope × it + offset."""

    slope: Array
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.slope * x + self.offset


class Level(NamedTuple):
    """I[j] in terms of I[j−1], and D[j] and C[j] in terms of I[j]."""

    idle: Line
    down: Line
    cut: Line


def eliminate(system: System, above: Above, others: Array, passage: Passage, source: Terms) -> tuple[Above, Level]:
    """Take one level out of the equations. The pivot is a sum of the ways to leave, as in state reduction."""
    calls, retries = system.calls(others + 1), others * system.retry
    repair_time = reciprocal(calls + system.repair + passage.discount)
    leaks = Terms(passage.discount + system.retry * passage.leaving, passage.discount * passage.held, passage.discount)
    is_gain = (np.arange(2) == 0).reshape(2, *[1] * above.idle.ndim)
    here = Terms(*(jnp.where(is_gain, gain, leak) for gain, leak in zip(source, leaks, strict=True)))

    down = Line((calls * above.down + system.repair) * repair_time, (calls * above.rest.down + here.down) * repair_time)
    down = once(down)
    cut = Line(
        calls * above.idle + passage.rivals * system.retry + system.busy_failure * down.slope,
        calls * above.rest.idle + system.busy_failure * down.offset,
    )
    cut = once(cut)
    other = Line(passage.held * cut.slope, passage.held * cut.offset + here.other)
    moves = calls * above.rest.other + retries * other.offset + system.retry * passage.own * cut.offset
    moves = once(moves + system.idle_failure * down.offset + here.idle)
    pivot = once(reciprocal(retries * passage.success + moves[1]))
    idle = once(Line(retries * passage.success * pivot, moves * pivot))
    following = Above(idle.slope, down.slope * idle.slope, Terms(idle.offset, other(idle.offset), down(idle.offset)))
    return following, Level(*(Line(line.slope, line.offset[0]) for line in (idle, down, cut)))


class Values(NamedTuple):
    """I, D and C at every level."""

    idle: Array
    down: Array
    cut: Array


def solve(system: System, others: Array, passage: Passage, source: Terms) -> Values:
    """The solution for coefficients and sources that are numbers or run along j."""
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, others.shape), (others, passage, source))
    _, levels = lax.scan(
        lambda above, row: eliminate(system, above, *row), Above.nothing(others[0]), rows, reverse=True
    )
    _, idle = lax.scan(lambda below, line: (line(below),) * 2, others[0], levels.idle)
    down = levels.down(idle)
    return Values(
        idle,
        down,
        system.calls(others + 1) * jnp.append(idle[1:], 0.0)
        + others * system.retry * idle
        + system.busy_failure * down,
    )


def time_left(system: System, chain: Chain, in_service: Any) -> Values:
    """The mean time to come in the orbit, plus `in_service` (0 or 1) times that in service."""
    success, held = jnp.exp(chain.service.log), chain.service.held
    passage = Passage(success, held, chain.others, held, success, 0.0)
    return solve(system, chain.others, passage, Terms(1 + in_service * system.retry * held, held, 1.0))
