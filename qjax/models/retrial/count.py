"""The exact distribution of the number of one customer's retrials, beside its limit for many sources."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import numpy as np
from jax import Array

from qjax._backend.compiler import FUSES_LOOPS
from qjax._backend.tracing import is_traced
from qjax._declare import Extent, Field, Size, Tuning, result
from qjax._engine import model
from qjax._numerics.ranges import Range
from qjax._numerics.special import power
from qjax.dist import Continuous
from qjax.models import literature
from qjax.models.retrial.limit import CELLS, CONVERGED, UNIQUE, least_root
from qjax.models.retrial.rounds import groups_of, retrial_pmf
from qjax.models.retrial.system import EXAMPLE, REQUIRES, SIZED_PARAMETERS, Channel, at_sources
from qjax.models.retrial.tagged import TaggedChain, chain_of, mean_time, time_left, variance_of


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
    """A count whose bound sizes what a gradient stores, or is 0 if unknown. Similar counts share compiled code."""

    def extent(self, name: str, value: Any, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        if is_traced(value):
            return Extent(None, 0, True)
        greatest = int(np.max(value, initial=1, where=self.range.holds(value)))
        next_power_of_two = max(2 ** (greatest - 1).bit_length(), 8)
        return Extent(None, greatest if specialise else next_power_of_two, True)


def _moments(system: Channel, chain: TaggedChain) -> tuple[Array, Array]:
    """Return the mean and variance of the number of retrials."""
    # Pairs of retries: the rate of a retry in each state, times the mean number that follow it.
    left, stay = time_left(system, chain, 0.0), chain.stay
    in_orbit = stay.idle * chain.service.held * left.cut + stay.down * left.down
    pairs = system.retry**2 * ((chain.others + 1) * in_orbit + chain.others * stay.busy * left.idle).sum()
    mean = system.retry * mean_time(chain, 0.0)
    return mean, variance_of(2 * pairs + mean, mean)


def _solve(system: Channel, count: Extent) -> Retrials:
    """Return the results of `retrials` for a whole number of sources."""
    root, chain = least_root(system), chain_of(system)
    mean, variance = _moments(system, chain)
    return Retrials(
        pmf=retrial_pmf(system, chain, count.value, count.bound),
        mean=mean,
        variance=variance,
        limit_pmf=root.success * power(root.failure, count.value),
        limit_mean=root.retrials,
        limit_variance=root.retrials * (1 + root.retrials),
        unique=root.unique,
        converged=root.converged,
    )


@model(
    "retrial.retrials",
    source=literature.system_of(literature.RETRIAL),
    example=EXAMPLE | {"count": 2},
    footprint=lambda sources, count: sources * (32 + sum(groups_of(sources, count)) / 2) + 16 * CELLS,
    operations=lambda sources, count: sources * (12_000 + 40 * count),
    tuning=Tuning(block_factor=16, least_block=16 if FUSES_LOOPS else 64),  # in one kernel a step costs little
    requires=REQUIRES,
    count=_Count("the number of retrials whose chance is wanted", Range(0, 10**7, whole=True), shared=True),
    **SIZED_PARAMETERS,
)
def retrials(
    *,
    sources: Extent,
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
    rates = arrival_rate, retrial_rate, idle_failure_rate, busy_failure_rate
    system = Channel.of(sources.bound, rates, repair_rate, service)
    return at_sources(functools.partial(_solve, count=count), system, sources)
