"""The exact outcome of a log of requests. Nothing is assumed of the traffic, and the answer holds for that log only."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qjax._declare import (
    REQUEST,
    AllSizes,
    Durations,
    Extent,
    Field,
    Instants,
    Number,
    Size,
    Tuning,
    interpolate,
    result,
)
from qjax._engine import model
from qjax._numerics.ranges import POSITIVE, WHOLE
from qjax._numerics.special import precision, ratio
from qjax.models.replay.log import RequestLog
from qjax.models.replay.refusals import refused
from qjax.models.replay.waits import wait_totals

__all__ = ["OfferedTraffic", "ReplayedLoss", "ReplayedQueue", "loss", "offered", "queue"]

_ARRIVALS = Instants("when each request arrives, in any order; dates become seconds")
_DURATIONS = Durations("how long each request holds its units")
_DEMANDS = Number("the units that each request takes", WHOLE, axes=(REQUEST,))
_GROWTH = Number("the factor on the rate of arrivals: it divides the times between them", POSITIVE)
_SOURCE = "No formula: the requests are taken in order of arrival, and ties in the order given."
_EXAMPLE = {
    "arrivals": [0.5, 1.1, 2.3, 3.0, 5.2, 6.05],
    "durations": [5.0, 2.0, 4.0, 1.0, 1.0, 3.0],
    "demands": [2, 1, 3, 1, 4, 1],
}
_STEP_OPERATIONS = 1000  # the time that the loop takes for a request, whatever it computes


@result
class OfferedTraffic(NamedTuple):
    """The units that a log would hold with no limit, from its first arrival to its last ending."""

    load: Annotated[Array, Field("mean number of units held")]
    peakedness: Annotated[Array, Field("variance of the units held over their mean")]
    peak: Annotated[Array, Field("most units held for any length of time")]


@result
class ReplayedLoss(NamedTuple):
    """A log on units with no queue."""

    blocking: Annotated[Array, Field("share of the requests that is refused", probability=True)]
    lost_share: Annotated[Array, Field("share of demand × duration that is refused", probability=True)]


@result
class ReplayedQueue(NamedTuple):
    """A log on units with a first-come queue."""

    service_level: Annotated[
        Array, Field("share of all requests that starts in time", probability=True, more_is_better=True)
    ]
    waiting: Annotated[Array, Field("share of the accepted requests that waits", probability=True)]
    mean_wait: Annotated[Array, Field("mean wait of the accepted requests")]
    turned_away: Annotated[Array, Field("share of the requests whose demand exceeds the capacity", probability=True)]


@dataclass(frozen=True)
class _LossCapacity(Size):
    """A capacity that a search tries value by value, as one with a bound, but whose code serves every value."""

    def extent(self, name: str, value: Array, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        any_exact_count = {self.bounds[0]: 2 ** (precision().nmant + 1)}
        extent = super().extent(name, value, any_exact_count | given, sloped=sloped, specialise=specialise)
        return extent._replace(value=None)


def units_held(log: RequestLog) -> tuple[Array, Array]:
    """Return the time of each event of a log, and the units held from then on if there is no limit."""
    events = log.event_order()
    times = jnp.append(log.starts, log.starts + log.durations)[events]
    return times, jnp.cumsum(jnp.append(log.demands, -log.demands)[events])


@model(
    "replay.offered",
    source=_SOURCE,
    arrivals=_ARRIVALS,
    durations=_DURATIONS,
    demands=_DEMANDS,
    growth=_GROWTH,
    example=_EXAMPLE,
    footprint=lambda lengths: 16 * lengths.get(REQUEST, 1),
    operations=lambda lengths: _STEP_OPERATIONS * lengths.get(REQUEST, 1),
    prefers_float64=True,
)
def offered(*, arrivals: Array, durations: Array, demands: Array = 1, growth: Array = 1) -> OfferedTraffic:  # type: ignore[assignment]
    """The load, the peakedness and the peak of a log, if nothing were refused or delayed.

    Poisson arrivals of one unit each have a peakedness of 1, as has a log with no load. With larger demands it is
    their mean, weighted by demand × duration. More than that shows bursts, for which see `multirate.bursty`.
    """
    log = RequestLog(arrivals, durations, demands, growth)
    times, held = units_held(log)
    held, spans = held[:-1], jnp.diff(times)
    whole_span = (log.starts + durations).max()
    load = ratio(log.work.sum(), whole_span)
    variance = ratio((spans * (held - load) ** 2).sum(), whole_span)
    peak = jnp.where(spans > log.tie, held, 0.0).max()
    return OfferedTraffic(load, ratio(variance, load, 1.0), peak)


def _loss_at(log: RequestLog, capacity: Array | int) -> ReplayedLoss:
    """Return the outcome of a log on a whole capacity."""
    count, work = refused(log, jnp.asarray(capacity, float))
    return ReplayedLoss(count / len(log.arrivals), ratio(work, log.work.sum()))


def _loss_at_all_capacities(*, capacity: int, **log: Array) -> ReplayedLoss:
    """Return the outcome of a log on each capacity from 0 to `capacity`."""
    return jax.vmap(_loss_at, (None, 0))(RequestLog(**log), jnp.arange(capacity + 1))


@model(
    "replay.loss",
    source=_SOURCE,
    arrivals=_ARRIVALS,
    durations=_DURATIONS,
    demands=_DEMANDS,
    growth=_GROWTH,
    capacity=_LossCapacity("the units", bounds=("max_capacity",)),
    example=_EXAMPLE | {"capacity": 4},
    operations=lambda lengths: _STEP_OPERATIONS * lengths.get(REQUEST, 1),
    prefers_float64=True,
    all_sizes=AllSizes("capacity", _loss_at_all_capacities, cost=lambda capacity: capacity / 2),
)
def loss(
    *,
    arrivals: Array,
    durations: Array,
    demands: Array = 1,  # type: ignore[assignment]
    growth: Array = 1,  # type: ignore[assignment]
    capacity: Extent,
) -> ReplayedLoss:
    """A log replayed on units with no queue: a request is refused if its demand exceeds the free units.

    A request that ends at an arrival's instant leaves first. If demands differ, one more unit may refuse more requests.
    The results are counts, which have no useful gradient; `multirate.bursty` has one.
    """
    log = RequestLog(arrivals, durations, demands, growth)
    return interpolate(lambda units: _loss_at(log, units), capacity)  # type: ignore[no-any-return]


@model(
    "replay.queue",
    source=_SOURCE,
    arrivals=_ARRIVALS,
    durations=_DURATIONS,
    demands=_DEMANDS,
    growth=_GROWTH,
    capacity=Size("the units", bounds=("max_capacity",)),
    within=Number("the longest wait with which a request starts in time"),
    example=_EXAMPLE | {"capacity": 4, "within": 2.0},
    footprint=lambda capacity: 2 * capacity + 16,
    operations=lambda capacity, lengths: (_STEP_OPERATIONS / 10 + capacity) * lengths.get(REQUEST, 1),
    implied_limits={"turned_away": 0.5},
    tuning=Tuning(least_block=16),
    prefers_float64=True,
)
def queue(
    *,
    arrivals: Array,
    durations: Array,
    demands: Array = 1,  # type: ignore[assignment]
    growth: Array = 1,  # type: ignore[assignment]
    capacity: Extent,
    within: Array,
) -> ReplayedQueue:
    """A log replayed on units with a queue: first come, first served, with no overtaking.

    A demand above the capacity is turned away, and counts against the service level. The shares are counts, which have
    no useful gradient; `multirate.bursty` has one for a link with no queue.
    """
    log = RequestLog(arrivals, durations, demands, growth)

    def at_whole(units: Array | int) -> ReplayedQueue:
        totals = wait_totals(log, units, capacity.bound, within)
        accepted = (demands <= units).sum(dtype=float)
        return ReplayedQueue(
            service_level=totals.in_time / len(arrivals),
            waiting=ratio(totals.waiting, accepted),
            mean_wait=ratio(totals.wait, accepted),
            turned_away=(len(arrivals) - accepted) / len(arrivals),
        )

    return interpolate(at_whole, capacity)  # type: ignore[no-any-return]
