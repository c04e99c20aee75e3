"""Customers who each hold an amount of one resource, and wait their turn when it runs short."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.tracing import is_traced
from qjax._declare import Extent, Field, LawOf, Number, OptionalNumber, Size, result
from qjax._numerics.special import precision
from qjax.dist import Atoms, Deterministic, Discrete, Exponential, Law
from qjax.dist.support import support
from qjax.simulate.declare import BLOCK_NUMBERS, EVENTS, REPLICATIONS, simulator
from qjax.simulate.driver import BLOCK, Binned, Measured, Process, Roster, as_index, holding_time, run
from qjax.simulate.estimates import Ratio, Simulation, share, summarise

_UNLIMITED = 1e38  # stands for an infinite capacity, in float32 too
_UNKNOWN = -1.0  # the demand at the head of the queue, before it is drawn
_WINDOW = 0.02  # a density is measured over this share of the mean demand
_TRACED_PLACES = 4096  # for customers in service if the load is traced: ample up to 2,000 erlangs


@result
class Fractional(NamedTuple):
    """The fields of `fractional.unlimited` and `fractional.limited`, and what the customers meet."""

    cdf: Annotated[Array | None, Field("share of time with at most `at` occupied", probability=True)]
    real_cdf: Annotated[Array | None, Field("equal to cdf, since the simulated occupation is real", probability=True)]
    survival: Annotated[Array | None, Field("share of time with more than `at` occupied", probability=True)]
    density: Annotated[Array | None, Field("derivative of the cdf near `at`; if discrete, the chance of `at`")]
    idle: Annotated[Array, Field("share of time with no customer", probability=True)]
    blocking: Annotated[Array, Field("share of time in which a queue exists", probability=True)]
    waiting: Annotated[Array, Field("share of the accepted customers that wait", probability=True)]
    turned_away: Annotated[Array, Field("share of arrivals that ask for more than the capacity", probability=True)]
    mean_occupied: Annotated[Array, Field("mean amount occupied")]


@dataclass(frozen=True)
class _Load(Size):
    """A load, whose bound is the number of places for customers in service."""

    def extent(self, name: str, value: Any, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        if is_traced(value) and not given:
            return Extent(None, _TRACED_PLACES, True)
        bound = super().extent(name, value, given, sloped=sloped, specialise=False).bound
        if given:
            return Extent(None, bound, True)
        ample = 2 ** (2 * bound + 64).bit_length()  # a power of two, so that similar loads share compiled code
        return Extent(None, max(ample, 1024), True)


@dataclass(frozen=True)
class _Amount(Number):
    """An amount that may be infinite. None also means infinite."""

    def read(self, name: str, value: Any) -> Any:
        amount = super().read(name, math.inf if value is None else value)
        return amount if is_traced(amount) else np.minimum(amount, np.float64(_UNLIMITED))

    def guard(self, value: Any) -> tuple[Any, Array]:
        return super().guard(jnp.minimum(value, _UNLIMITED))

    def accepts(self) -> str:
        return "a number >= 0, or infinity"


class _QueueState(NamedTuple):
    serving: Array
    occupied: Array
    queued: Array
    head: Array  # the demand of the first in the queue, or `_UNKNOWN`
    roster: Roster  # the amount that each customer in service holds


def _covering(amount: Array) -> Array:
    """Return the amount with room for the round-off of a running sum, so that three demands of 0.1 fit in 0.3."""
    return amount * (1 + float(precision().eps) ** 0.6)


class _QueueDraws(NamedTuple):
    """The random numbers of one event."""

    uniform: Array  # chooses between an arrival and each departure
    demand: Array  # of an arrival, or of the head of the queue


class _QueueEvent(NamedTuple):
    """The state in which an event happened, and what it was."""

    serving: Array
    occupied: Array
    queued: Array
    instant: Array  # whether it was a look at the head of the queue, which takes no time
    arrives: Array
    waits: Array  # whether an arrival joined the queue


def _step(load: Extent, limit: Array, state: _QueueState, draws: _QueueDraws) -> tuple[_QueueState, _QueueEvent]:
    """Return the state after an arrival, a departure or a look at the queue's head, and the event's record.

    A waiting customer's demand matters only at the head of the queue, and is drawn there: the queue is a count. A look
    draws that demand, again if it exceeds the capacity `limit`, and admits the head if it fits.
    """
    serving, occupied, queued, head, roster = state
    # The customer who is next in turn is the head of the queue, or else whoever arrives now.
    next_demand = jnp.where(head == _UNKNOWN, draws.demand, head)
    next_fits = (occupied + next_demand <= limit) & (serving < load.bound)
    instant = (queued > 0) & ((head == _UNKNOWN) | next_fits)

    # Arrivals come at the rate `load`, and each customer in service leaves at the rate 1. These lie end to end.
    along_rates = draws.uniform * (load.value + serving)
    arrives = ~instant & ((along_rates < load.value) | (serving == 0))
    leaves = ~instant & ~arrives
    leaver = jnp.minimum(jnp.floor(along_rates - load.value), serving - 1)
    accepted = arrives & (draws.demand <= limit) & (load.value > 0)
    enters = next_fits & (instant | (accepted & (queued == 0)))

    # The last in the roster takes the leaver's place. Otherwise the next demand goes to the first free place.
    rows, (released, last_held) = roster.read(leaver, serving - 1)
    roster = Roster(rows, as_index(jnp.where(leaves, leaver, serving)), jnp.where(leaves, last_held, next_demand))
    after_departure = jnp.where(serving > 1, occupied - released, 0.0)  # the last to leave clears any round-off
    next_occupied = jnp.where(leaves, after_departure, occupied + jnp.where(enters, next_demand, 0.0))
    next_queued = queued + accepted - enters
    next_head = jnp.where(enters | (next_queued == 0) | (next_demand > limit), _UNKNOWN, next_demand)
    event = _QueueEvent(serving, occupied, queued, instant, arrives, waits=accepted & ~enters)
    return _QueueState(serving + enters - leaves, next_occupied, next_queued, next_head, roster), event


def _tally(
    load: Extent, demand: Law, limit: Array, at: Array | None, draws: _QueueDraws, events: _QueueEvent
) -> dict[str, Array | Binned]:
    """Return what each event of a block adds to each total, with the event as the first axis."""
    serving, occupied, queued, instant, arrives, waits = events
    time = jnp.where(instant, 0.0, holding_time(load.value + serving))
    added: dict[str, Array | Binned] = {
        "level": (serving + queued)[:, None],
        "time": time,
        "idle": time * (serving == 0),
        "queue": time * (queued > 0),
        "queued": time * queued,
        "occupied": time * occupied,
        "arrived": arrives,
        "turned_away": arrives & (draws.demand > limit),
        "waited": waits,
        "full": serving == load.bound,
    }
    if at is not None:
        low, high = _window(demand, at)
        within = occupied <= _covering(at)
        added |= {"within": time * within, "beyond": time * ~within}
        added["near"] = time * ((occupied > low) & (occupied <= high)) / (high - low)
    return added


def _process(load: Extent, demand: Law, capacity: Array, at: Array | None) -> Process:
    """Return the process of the first-come queue, which also measures the law of the occupied amount `at` a value."""
    limit = _covering(capacity)

    def start(_: Array) -> _QueueState:
        zero = jnp.zeros(())
        return _QueueState(zero, zero, zero, zero + _UNKNOWN, Roster.of(load.bound))

    def draw(key: Array) -> _QueueDraws:
        choice, amount = jax.random.split(key)
        return _QueueDraws(jax.random.uniform(choice, (BLOCK,)), demand.sample(amount, (BLOCK,)))

    return Process(start, draw, partial(_step, load, limit), partial(_tally, load, demand, limit, at))


def _window(demand: Law, at: Array) -> tuple[Array, Array]:
    """Return the ends of the interval (low, high] over which the density at `at` is measured."""
    if isinstance(demand, Discrete):
        return jnp.where(at % 1 > 0, jnp.floor(at), at - 1), at
    reach = _WINDOW / 2 * jnp.where(demand.mean > 0, demand.mean, 1.0)
    return jnp.maximum(at - reach, 0.0), at + reach


def measure(
    key: Array, load: Extent, demand: Law, capacity: Array, at: Array | None, events: Array, replications: int
) -> tuple[Measured, dict[str, Ratio]]:
    """Run the queue. Return the run, and the ratio behind each field that `fractional` or `queue` reports."""
    found = run(_process(load, demand, capacity, at), key, events, replications)
    total, time = found.totals, found.totals["time"]
    # What the structure decides, so that never seeing it is no sign of a short run.
    min_demand, max_demand = support(demand)
    limit = _covering(capacity)
    has_atoms = isinstance(demand, Discrete | Deterministic | Atoms)
    refused = min_demand > limit if has_atoms else min_demand >= capacity
    empty = (load.value == 0) | refused
    unused = empty | (max_demand == 0)
    unlimited = capacity >= _UNLIMITED
    accepted = total["arrived"] - total["turned_away"]
    laws = {}
    if at is not None:
        decided = unused | (at >= capacity)
        cdf = Ratio(total["within"], time, decided)
        low, high = _window(demand, at)
        below_any_demand = (high < min_demand) & (low >= 0)
        between_units = isinstance(demand, Discrete) & (at % 1 > 0)
        never_near = unused | (low >= limit) | below_any_demand | between_units
        laws = {"cdf": cdf, "real_cdf": cdf, "survival": cdf._replace(top=total["beyond"])}
        laws["density"] = Ratio(total["near"], time, never_near, unit=1 / (high - low))
    return found, laws | {
        "idle": Ratio(total["idle"], time, empty),
        "blocking": Ratio(total["queue"], time, unused | unlimited),
        "waiting": share(total["waited"], accepted, unused | unlimited),
        "mean_wait": Ratio(total["queued"], accepted, unused | unlimited),
        "turned_away": share(total["turned_away"], total["arrived"], refused | unlimited | (max_demand <= limit)),
        "mean_occupied": Ratio(total["occupied"], time, unused, unit=capacity),
    }


DECLARATION: dict[str, Any] = {
    "example": {"load": 0.8, "demand": Exponential(5.0), "capacity": 30.0, "at": 12.0},
    "footprint": lambda load, replications: replications * (2 * load + BLOCK_NUMBERS),
    "load": _Load("ρ, arrival rate times mean holding time", bounds=("max_customers",)),
    "demand": LawOf("the amount that one customer holds", "amount"),
    "capacity": _Amount("C, the amount that the server has"),
    "at": OptionalNumber("the amount at which the law is evaluated"),
}


@simulator("fractional", **DECLARATION)
def fractional(
    key: Array,
    *,
    load: Extent,
    demand: Law,
    capacity: Array = math.inf,  # type: ignore[assignment]
    at: Array | None = None,
    events: Array = EVENTS,
    replications: int = REPLICATIONS,
) -> Simulation:
    """Simulate fractional resources: first come, first served, with exponential holding times and a queue.

    A demand above the capacity is turned away. An array `at` shares one run. The queue has no limit; the customers in
    service have `max_customers` places, by default far more than the load needs, and 4,096 if the load is traced.
    """
    found, ratios = measure(key, load, demand, capacity, at, events, replications)
    del ratios["mean_wait"]
    return summarise(Fractional, found, jnp.any(found.totals["full"] > 0), **ratios)
