"""The chain that one tagged customer sees, and its linear equations, solved in O(N) without a subtraction.

With j others in the system, the tagged customer is in the orbit while the server is idle (I), down (D) or starting to
serve another (O), or else starts its own service. What is to come from each state obeys

    (calls + (j + 1) σ/N + γ0 + s) I[j] = calls O[j+1] + j σ/N O[j] + σ/N own[j] C[j] + γ0 D[j] + source
                                  O[j] = success[j] I[j−1] + held[j] C[j] + source
                   (calls + γ2 + s) D[j] = calls D[j+1] + γ2 I[j] + source
                                  C[j] = calls I[j+1] + j σ/N I[j] + γ1 D[j]

where C sums over the ways to cut a service short, and s discounts time. j falls only through I[j−1], so the levels
can be eliminated from the top down.

Arrays along j have `max_sources` entries. Those beyond j = N − 1 repeat the rates of that top level, from which no call
leads to them, and have no weight.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.compiler import materialize
from qjax._numerics.averages import reciprocal
from qjax._numerics.special import non_negative
from qjax.dist.laplace import Transform, transform
from qjax.models.retrial.stationary import ByServerState, weights
from qjax.models.retrial.system import Channel


class TaggedChain(NamedTuple):
    """What a customer meets, along the number j of others in the system."""

    others: Array
    """j at each level."""
    found: ByServerState
    """The chance of each state on arrival."""
    stay: ByServerState
    """A customer's mean time with j others and the server in each state, divided by j + 1."""
    service: Transform
    """The transform of the service time, at the rate of interruption."""
    service_derivative: Transform
    """The derivative of `service` in that rate."""


def chain_of(system: Channel) -> TaggedChain:
    """Return what a tagged customer meets. Sources are alike, so all of it follows from the stationary distribution."""
    levels, _, found, _, calls = weights(system)
    customers = system.capped(jnp.arange(1.0, system.max_sources + 1))
    theta = system.interruptions(customers)
    service, derivative = jax.jvp(partial(transform, system.service), (theta,), (jnp.ones_like(theta),))
    return TaggedChain(customers - 1, found, levels.times(1 / calls), service, derivative)


class Terms(NamedTuple):
    """A term in each of this module's equations: for an idle server (I), one serving another (O), and one down (D)."""

    idle: Any
    other: Any
    down: Any


class Passage(NamedTuple):
    """The coefficients of one level in this module's equations."""

    success: Array
    """The discounted chance that a service runs to its end."""
    held: Array
    """The discounted mean time for which a service holds the server."""
    rivals: Array
    """Retries that cut another's service short and count in O: j, or j − 1 without the tagged customer's own."""
    own: Any
    leaving: Any
    """The share of the tagged customer's retries at an idle server that neither `own` nor `discount` accounts for."""
    discount: Any
    """s, the rate at which time is discounted."""


class Above(NamedTuple):
    """Level j + 1 in terms of I[j]: each of its values is a multiple of I[j] plus a gain."""

    idle: Array
    """The multiple in I[j+1]."""
    down: Array
    """The multiple in D[j+1]."""
    gain: Terms
    leak: Terms
    """For each value, 1 less its multiple. It obeys the same recursion as the gain."""

    @classmethod
    def nothing(cls, zero: Any) -> "Above":
        """Return what lies above the top level, which no call reaches."""
        return cls(zero, zero, Terms(zero, zero, zero), Terms(zero, zero, zero))


class Affine(NamedTuple):
    """One value in terms of another value x: factor × x + offset."""

    factor: Array
    offset: Array

    def __call__(self, x: Array) -> Array:
        return self.factor * x + self.offset


class EliminatedLevel(NamedTuple):
    """I[j] in terms of I[j−1], and D[j] and C[j] in terms of I[j]."""

    idle: Affine
    down: Affine
    cut: Affine


def eliminate(
    system: Channel, above: Above, others: Array, passage: Passage, source: Terms
) -> tuple[Above, EliminatedLevel]:
    """Take level j = `others` out of the equations. Return it as the next level down sees it, and as solved.

    The pivot is a sum of the ways to leave, as in state reduction.
    """
    calls, retries = system.calls(others + 1), others * system.retry
    repair_time = reciprocal(calls + system.repair + passage.discount)
    down = materialize((calls * above.down + system.repair) * repair_time)
    cut = materialize(calls * above.idle + passage.rivals * system.retry + system.busy_failure * down)

    def offsets(upper: Terms, here: Terms) -> tuple[Terms, Any]:
        """Return what the level above and this level's own terms add to I, O and D, and what they add to C."""
        to_down = materialize((calls * upper.down + here.down) * repair_time)
        to_cut = materialize(calls * upper.idle + system.busy_failure * to_down)
        to_other = passage.held * to_cut + here.other
        moves = calls * upper.other + retries * to_other + system.retry * passage.own * to_cut
        to_idle = materialize(moves + system.idle_failure * to_down + here.idle)
        return Terms(to_idle, to_other, to_down), to_cut

    def substituted(terms: Terms) -> Terms:
        """Return the offsets `terms` of I, O and D, after I[j] has been replaced by its expression in I[j−1]."""
        idle = materialize(terms.idle * pivot)
        return Terms(idle, passage.held * cut * idle + terms.other, down * idle + terms.down)

    leaks = Terms(passage.discount + system.retry * passage.leaving, passage.discount * passage.held, passage.discount)
    gain, cut_gain = offsets(above.gain, source)
    leak, _ = offsets(above.leak, leaks)
    pivot = materialize(reciprocal(retries * passage.success + leak.idle))
    idle = materialize(retries * passage.success * pivot)
    following = Above(idle, down * idle, substituted(gain), substituted(leak))
    return following, EliminatedLevel(Affine(idle, following.gain.idle), Affine(down, gain.down), Affine(cut, cut_gain))


class TaggedValues(NamedTuple):
    """The unknowns of this module's equations, each (level, ...): what is to come for the tagged customer.

    `idle` (I) and `down` (D) count from the orbit with the server in that state. `cut` (C) sums over the ways to cut a
    service short, each weighted by its rate.
    """

    idle: Array
    down: Array
    cut: Array


def above_of(x: Array) -> Array:
    """Return for each level j the value of `x` (level, ...) at j + 1, or 0 at the top."""
    return lax.pad(x, 0.0, [(-1, 1, 0)] + [(0, 0, 0)] * (x.ndim - 1))


def below_of(x: Array) -> Array:
    """Return for each level j the value of `x` (level, ...) at j − 1, or 0 at the bottom."""
    return lax.pad(x, 0.0, [(1, -1, 0)] + [(0, 0, 0)] * (x.ndim - 1))


def cut_of(system: Channel, others: Array, rivals: Array, idle: Array, down: Array) -> Array:
    """Return C (level, ...): what is to come after each way to cut a service short, times its rate, summed.

    `idle` and `down` (level, ...) are what is to come from the orbit with the server in that state. `rivals` is the
    number in the orbit whose retries count.
    """
    return system.calls(others + 1) * above_of(idle) + rivals * system.retry * idle + system.busy_failure * down


def solve(system: Channel, others: Array, passage: Passage, source: Terms) -> TaggedValues:
    """Return the solution (level, ...) of this module's equations for the tagged customer.

    `others` (level, ...) is j at each level. The fields of `passage` and `source` are numbers, or have those axes too.
    """

    def downward(above: Above, row: tuple[Array, Passage, Terms]) -> tuple[Above, EliminatedLevel]:
        return eliminate(system, above, *row)

    def upward(idle_below: Array, in_terms_of_below: Affine) -> tuple[Array, Array]:
        idle = in_terms_of_below(idle_below)
        return idle, idle

    zero = jnp.zeros_like(others[0])
    rows = jax.tree.map(lambda x: jnp.broadcast_to(x, others.shape), (others, passage, source))
    _, levels = lax.scan(downward, Above.nothing(zero), rows, reverse=True)
    _, idle = lax.scan(upward, zero, levels.idle)
    down = levels.down(idle)
    return TaggedValues(idle, down, cut_of(system, others, others, idle, down))


def time_left(system: Channel, chain: TaggedChain, in_service: Any) -> TaggedValues:
    """Return the mean time to come in the orbit, plus `in_service` (0 or 1) times that in service, from each state."""
    success, held = jnp.exp(chain.service.log), chain.service.held
    passage = Passage(success, held, rivals=chain.others, own=held, leaving=success, discount=0.0)
    return solve(system, chain.others, passage, Terms(1 + in_service * system.retry * held, held, 1.0))


def mean_time(chain: TaggedChain, in_service: Any) -> Array:
    """Return a customer's mean time in the orbit, plus `in_service` (0 or 1) times that in service."""
    stay = chain.stay
    mean = (chain.others * stay.total + stay.idle + stay.down + in_service * stay.busy).sum()
    return jnp.where(jnp.isnan(mean), jnp.inf, mean)  # 0 × ∞, where a stay is beyond the floating-point range


def variance_of(square: Array, mean: Array) -> Array:
    """Return the variance from the first two moments, or inf where they are beyond the floating-point range."""
    variance = square - mean**2
    return jnp.where(jnp.isfinite(variance), non_negative(variance), jnp.inf)
