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

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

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
    empty, levels = weights(system)
    others = jnp.arange(float(system.sources))
    calls = system.calls(others[1:])
    found = Levels(*(jnp.append(first, rest[:-1] * calls) for first, rest in zip(empty, levels, strict=True)))
    scale = 1 / found.total.sum()

    def with_slope(theta: Array) -> tuple[Transform, Transform]:
        return jax.jvp(lambda x: transform(system.service, x), (theta,), (jnp.ones_like(theta),))

    service, slope = lax.map(jax.checkpoint(with_slope), system.interruptions(others + 1))
    return Chain(others, found.times(scale), levels.times(scale), service, slope)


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
    """Level j + 1 in terms of I[j]. Each value is a multiple of I[j] plus its `gain`; `loss` is 1 less the multiple."""

    idle: Array
    down: Array
    gain: Terms
    loss: Terms

    @classmethod
    def nothing(cls, like: Array) -> "Above":
        """What lies above the top level, which no call reaches."""
        zero = jnp.zeros_like(like)
        return cls(zero, zero, Terms(zero, zero, zero), Terms(zero, zero, zero))


class Line(NamedTuple):
    """A value in terms of another: slope × it + offset."""

    slope: Array
    offset: Array


class Level(NamedTuple):
    """I[j] in terms of I[j−1], and D[j] and C[j] in terms of I[j]."""

    idle: Line
    down: Line
    cut: Line


def eliminate(system: System, above: Above, others: Array, passage: Passage, source: Terms) -> tuple[Above, Level]:
    """Take one level out of the equations. The pivot is a sum of the ways to leave, as in state reduction."""
    calls, retries = system.calls(others + 1), others * system.retry
    repair_time = 1 / (calls + system.repair + passage.discount)

    def gather(higher: Terms, here: Terms) -> tuple[Terms, Array]:
        down = (calls * higher.down + here.down) * repair_time
        cut = calls * higher.idle + system.busy_failure * down
        other = passage.held * cut + here.other
        idle = calls * higher.other + retries * other + system.retry * passage.own * cut + system.idle_failure * down
        return Terms(idle + here.idle, other, down), cut

    leaks = Terms(passage.discount + system.retry * passage.leaving, passage.discount * passage.held, passage.discount)
    (gain, cut_gain), (loss, _) = gather(above.gain, source), gather(above.loss, leaks)
    descent = retries * passage.success
    pivot = 1 / (descent + loss.idle)
    down = (calls * above.down + system.repair) * repair_time
    cut = calls * above.idle + passage.rivals * system.retry + system.busy_failure * down

    def settle(terms: Terms) -> Terms:
        idle = terms.idle * pivot
        return Terms(idle, terms.other + passage.held * cut * idle, terms.down + down * idle)

    following = Above(descent * pivot, down * descent * pivot, settle(gain), settle(loss))
    return following, Level(Line(following.idle, following.gain.idle), Line(down, gain.down), Line(cut, cut_gain))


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
    _, idle = lax.scan(lambda below, line: (line.slope * below + line.offset,) * 2, others[0], levels.idle)
    down = levels.down.slope * idle + levels.down.offset
    following = jnp.append(idle[1:], 0.0)
    cut = system.calls(others + 1) * following + others * system.retry * idle + system.busy_failure * down
    return Values(idle, down, cut)


def time_left(system: System, chain: Chain, in_service: Any) -> Values:
    """The mean time to come in the orbit, plus `in_service` (0 or 1) times that in service."""
    success, held = jnp.exp(chain.service.log), chain.service.held
    passage = Passage(success, held, chain.others, held, success, 0.0)
    return solve(system, chain.others, passage, Terms(1 + in_service * system.retry * held, held, 1.0))
