"""The exact law of the number of one customer's retrials, beside its limit for many sources."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core.primitives import linear_solve_p

from qjax._declare import Extent, Field, Size, model, result
from qjax._numerics import tuning
from qjax._numerics.lanes import lane_max
from qjax._numerics.partials import by_partials
from qjax._numerics.ranges import Range, is_traced
from qjax._numerics.special import power
from qjax.dist import Continuous
from qjax.models.retrial.limit import CELLS, CONVERGED, UNIQUE, least_root
from qjax.models.retrial.system import EXAMPLE, PARAMETERS, REQUIRES, System
from qjax.models.retrial.tagged import (
    Chain,
    Terms,
    chain_of,
    mean_time,
    time_left,
    until_retry,
    variance_of,
)

Step = Callable[[Any, Any], Any]
"""(index, state) -> the next state."""


@result
class Retrials(NamedTuple):
    """The number ν of times that a customer enters the orbit."""

    pmf: Annotated[Array, Field("chance of exactly `count` retrials", probability=True)]
    mean: Annotated[Array, Field("mean number of retrials")]
    variance: Annotated[Array, Field("variance of the number of retrials")]
    limit_pmf: Annotated[Array, Field("`pmf` by the geometric limit (9)", probability=True)]
    limit_mean: Annotated[Array, Field("mean of the geometric limit")]
    limit_variance: Annotated[Array, Field("variance of the geometric limit")]
    unique: Annotated[Array, UNIQUE]
    converged: Annotated[Array, CONVERGED]


@dataclass(frozen=True)
class _Count(Size):
    """A count whose bound is the length of a loop, or 0 for any length. Similar counts share compiled code."""

    def extent(self, name: str, value: Any, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        if is_traced(value):
            return Extent(None, 0, True)
        top = int(np.max(value, initial=1, where=self.range.holds(value)))
        return Extent(None, top if specialise else max(2 ** (top - 1).bit_length(), 8), True)


def _groups(sources: int, steps: int) -> tuple[int, int]:
    """The number and length of the groups of steps. A reverse pass stores each group's start, and one whole group."""
    groups = 1 if sources * steps <= tuning.STORED_STATES else math.isqrt(steps)
    return groups, -(-steps // groups)


def _repeat(step: Step, start: Any, last: Array, groups: int, length: int) -> Any:
    """Steps 1 to `last`, and perhaps the rest of its group. Without a `length` the loop cannot be reversed."""
    if not length:
        return lax.fori_loop(1, last + 1, step, start)

    def if_needed(run: Step) -> Step:
        return lambda k, state: lax.cond(k <= last, run, lambda _, same: same, k, state)

    def group_of(run: Step) -> Step:
        one = jax.checkpoint(run, prevent_cse=False, policy=lambda made, *_, **__: made is linear_solve_p)
        return lambda first, state: lax.fori_loop(0, length, lambda k, state: one(first + k, state), state)

    if groups == 1:
        return group_of(if_needed(step))(1, start)
    group = jax.checkpoint(if_needed(group_of(step)), prevent_cse=False)
    return lax.fori_loop(0, groups, lambda i, state: group(1 + i * length, state), start)


def _retrial_pmf(system: System, chain: Chain, count: Array, steps: int) -> Array:
    """Each entry into the orbit ends in one retry, so a round of the loop follows the customer to its next retry."""
    success, held, found = jnp.exp(chain.service.log), chain.service.held, chain.found
    solved = until_retry(system, chain)

    def one_more(k: Array, state: tuple[Terms, Array]) -> tuple[Terms, Array]:
        after, chance = state  # the chance of k − 1 more retries, after a retry in each state
        now = solved(Terms(*(system.retry * term for term in after)))
        attempt = held * now.cut
        total = (found.idle * attempt + found.busy * now.idle + found.down * now.down).sum()
        return Terms(attempt, held * now.idle, now.down), jnp.where(k == count, total, chance)

    start = Terms(success, 0 * success, 0 * success), (found.idle * success).sum()
    return _repeat(one_more, start, lane_max(count.astype(jnp.int32)), *_groups(system.sources, steps))[1]


def _retrial_law(system: System, count: Array, steps: int = 0) -> tuple[Array, Array, Array]:
    """The chance of `count` retrials, their mean and their variance. `steps` bounds the count, or is 0."""
    chain = chain_of(system)
    # Pairs of retries: the rate of a retry in each state, times the mean number that follow it.
    left, stay = time_left(system, chain, 0.0), chain.stay
    in_orbit = stay.idle * chain.service.held * left.cut + stay.down * left.down
    pairs = system.retry**2 * ((chain.others + 1) * in_orbit + chain.others * stay.busy * left.idle).sum()
    mean = system.retry * mean_time(chain, 0.0)
    return _retrial_pmf(system, chain, count, steps), mean, variance_of(2 * pairs + mean, mean)


@model(
    "retrial.retrials",
    example=EXAMPLE | {"count": 2},
    footprint=lambda sources, count: sources * (32 + sum(_groups(sources, count)) / 2) + 16 * CELLS,
    requires=REQUIRES,
    count=_Count("the number of retrials whose chance is wanted", Range(0, 10**7, whole=True), shared=True),
    **PARAMETERS,
)
def retrials(
    *,
    sources: int,
    arrival_rate: Array,
    retrial_rate: Array,
    idle_failure_rate: Array,
    busy_failure_rate: Array,
    repair_rate: Array,
    service: Continuous,
    count: Extent,
) -> Retrials:
    """Retrials with collisions and breakdowns: the exact law of a customer's retrials, in O(sources × count).

    Every entry into the orbit counts, a retry at a broken server included. An array of counts costs little more than
    its largest entry.
    """
    system = System.of(
        sources, (arrival_rate, retrial_rate, idle_failure_rate, busy_failure_rate), repair_rate, service
    )
    root = least_root(system)
    steps, wanted = count.bound, lax.stop_gradient(count.value)
    pmf, mean, variance = _retrial_law(system, wanted, steps) if steps else by_partials(_retrial_law, system, wanted)
    return Retrials(
        pmf=pmf,
        mean=mean,
        variance=variance,
        limit_pmf=root.success * power(root.failure, count.value),
        limit_mean=root.retrials,
        limit_variance=root.retrials * (1 + root.retrials),
        unique=root.unique,
        converged=root.converged,
    )
