"""The exact law of the number of one customer's retrials, beside its limit for many sources."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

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
        if np.size(value) > 1 and top > tuning.STORED_COUNTS:
            return Extent(None, 0, True)
        return Extent(None, top if specialise else max(2 ** (top - 1).bit_length(), 8), True)


def _stored_steps(sources: int, count: int) -> int:
    """The steps of a loop that a reverse pass can store, or 0 if each input must take a forward pass."""
    return count if sources * count <= tuning.STORED_STATES else 0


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
    last = lane_max(count.astype(jnp.int32))

    def if_needed(k: Array, state: tuple[Terms, Array]) -> tuple[Terms, Array]:
        return lax.cond(k <= last, one_more, lambda _, same: same, k, state)

    if not steps:
        return lax.fori_loop(1, last + 1, one_more, start)[1]
    return lax.fori_loop(1, steps + 1, jax.checkpoint(if_needed, prevent_cse=False), start)[1]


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
    footprint=lambda sources, count: sources * (32 + _stored_steps(sources, count) / 4) + 16 * CELLS,
    requires=REQUIRES,
    count=_Count("the number of retrials whose chance is wanted", Range(0, 10**7, whole=True)),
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
    steps, wanted = _stored_steps(sources, count.bound), lax.stop_gradient(count.value)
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
