"""Customers who each hold a random, possibly fractional, amount of one resource.

Ravaliminoarimalalason, Rakotomalala and Randimbindrainibe, "Distribution of occupied resources on a fractional resource
sharing in a queueing system" (2024), doi:10.1504/IJOR.2024.136003.

R is the amount occupied, R_k the sum of k demands and F_k its cdf.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.compiler import OLDER_EMITTERS
from qjax._backend.tracing import is_traced
from qjax._declare import (
    Attempt,
    Extent,
    Field,
    LawOf,
    Number,
    OptionalNumber,
    Size,
    Static,
    Tuning,
    interpolate,
    result,
)
from qjax._engine import model
from qjax._numerics import chains
from qjax._numerics.ranges import Range
from qjax._numerics.special import precision
from qjax.dist import Discrete, Exponential, Law
from qjax.models import literature
from qjax.models.fractional import first_come, lattice, methods, work
from qjax.models.fractional.first_come import Queue
from qjax.models.fractional.quantile import quantile

_UNBOUNDED: Any = math.inf
_CONVERGED = Field("whether the probabilities are within their stated tolerance")


@result
class Unlimited(NamedTuple):
    """The law of the occupied resources when every customer is served at once."""

    cdf: Annotated[Array, Field("chance that at most `at` is occupied", probability=True)]
    survival: Annotated[Array, Field("chance that more than `at` is occupied", probability=True)]
    density: Annotated[Array, Field("derivative of the cdf at `at`; for a discrete demand, the chance of exactly `at`")]
    idle: Annotated[Array, Field("chance that no customer is present", probability=True)]
    converged: Annotated[Array, _CONVERGED]


@result
class Limited(NamedTuple):
    """The law of the occupied resources under a capacity."""

    cdf: Annotated[Array, Field("chance that the fictive occupation is at most `at`", probability=True)]
    real_cdf: Annotated[Array, Field("chance of at most `at`, given that it is within the capacity", probability=True)]
    blocking: Annotated[Array, Field("chance that the fictive occupation exceeds the capacity", probability=True)]
    converged: Annotated[Array, _CONVERGED]


@dataclass(frozen=True)
class _Demand(LawOf):
    """A demand law, which sets the method and so the memory that a point needs."""

    def lengths(self, value: Any) -> dict[str, int]:
        return {"working set": methods.working_set(value)}


@dataclass(frozen=True)
class _LimitedCapacity(Size):
    """The capacity of `limited`. It needs no bound, and compiles nothing anew, below the longest table of units."""

    def extent(self, name: str, value: Any, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        if is_traced(value) and not given:
            return Extent(None, _UNBOUNDED, value.dtype.kind in "iu")
        extent = super().extent(name, value, given, sloped=sloped, specialise=specialise)._replace(value=None)
        if given:
            return extent
        needs_longer_table = lattice.LENGTHS[-1] <= extent.bound < 2**24
        return extent._replace(bound=2 ** extent.bound.bit_length() if needs_longer_table else _UNBOUNDED)


_SHARED: dict[str, Any] = {
    "load": Number("ρ, arrival rate times mean holding time", traffic=True),
    "demand": _Demand("the amount that one customer holds", "amount"),
    "source": literature.FRACTIONAL,
    "footprint": lambda lengths: lengths["working set"],
}
_EXAMPLE: dict[str, Any] = {"load": 0.8, "demand": Exponential(5.0)}
_AT = Number("the amount at which the law is evaluated")


def _checked(error: Array, *values: Array) -> tuple[Array, ...]:
    """Return the values, as NaN if their `error` is not finite, and lastly whether that error is within tolerance."""
    tolerance = max(3e-7, 2000 * float(precision().eps))
    return *(jnp.where(jnp.isfinite(error), value, np.nan) for value in values), error <= tolerance


@model("fractional.unlimited", example=_EXAMPLE | {"at": 12.0}, at=_AT, operations=work.of_unlimited, **_SHARED)
def unlimited(*, load: Array, demand: Law, at: Array) -> Unlimited:
    """Fractional resources without a limit: the law of the amount occupied (Theorems 1 and 3 to 5).

    cdf = Σ_{k>=0} exp(−load) load^k/k! F_k(at). The paper starts at k = 1, which leaves out the empty system.
    """
    found = methods.occupation(load, demand, at)
    cdf, survival, density, converged = _checked(found.error, found.cdf, found.survival, found.density)
    return Unlimited(cdf, survival, density, jnp.exp(-load), converged)


@model(
    "fractional.limited",
    example=_EXAMPLE | {"capacity": 30.0, "at": 12.0},
    capacity=_LimitedCapacity("C, the amount that the server has", bounds=("max_capacity",)),
    at=_AT,
    operations=work.of_limited,
    **_SHARED,
)
def limited(*, load: Array, demand: Law, capacity: Extent, at: Array) -> Limited:
    """Fractional resources under a capacity, by the paper's heuristic. Plan with `fractional.queue`.

    Theorems 2 and 6 to 9: exactly s demands fit with chance P_s = F_s(C) − F_{s+1}(C), and the system is then taken to
    be an M/M/s queue, saturated if s <= load. `blocking` is about a quarter of the real chance of waiting.
    """
    max_capacity = int(capacity.bound) if math.isfinite(capacity.bound) else 0

    def at_capacity(amount: Any) -> Limited:
        cdf, blocking, error = methods.limited(load, demand, at, amount, max_capacity)
        real_cdf = jnp.where(at < amount, cdf / (1 - blocking), 1.0)
        return Limited(*_checked(error, cdf, real_cdf, blocking))

    return interpolate(at_capacity, capacity) if isinstance(demand, Discrete) else at_capacity(capacity.value)


@model(
    "fractional.required_capacity",
    example=_EXAMPLE | {"risk": 0.05},
    risk=Number("the accepted chance that more than the capacity is wanted", Range(0, 1, "(]")),
    operations=work.of_quantile,
    **_SHARED,
)
def required_capacity(
    *, load: Array, demand: Law, risk: Array
) -> Annotated[Array, Field("the least capacity that is exceeded with at most the chance `risk`")]:
    """Fractional resources: the least capacity at which `unlimited` has a survival of at most `risk`.

    It is 0 if the system is empty often enough, and a whole number for a discrete demand.
    """
    return quantile(load, demand, risk)


@dataclass(frozen=True)
class _QueueCapacity(Size):
    """The capacity of `queue`. Its bound, if it is known and moderate, is the length of a discrete law's lattice."""

    def extent(self, name: str, value: Any, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        if is_traced(value) and not given:
            return Extent(None, _UNBOUNDED, False)
        extent = super().extent(name, value, given, sloped=sloped, specialise=False)
        if given:
            return Extent(None, extent.bound, extent.whole)
        bound = max(2 ** (extent.bound - 1).bit_length(), 32)  # a power of two, so that near capacities share code
        return Extent(None, bound if bound <= 2**15 else _UNBOUNDED, extent.whole)


@dataclass(frozen=True)
class _QueueDemand(LawOf):
    """A demand law, which sets the length of the lattice if it is discrete."""

    def lengths(self, value: Any) -> dict[str, int]:
        return {"discrete": int(isinstance(value, Discrete))}


def _queue_footprint(effort: int, max_phases: int | None, capacity: int, lengths: Any) -> float:
    """Return about how many numbers one point of `queue` holds.

    It is halved because the declaration doubles it for a real capacity, which this model does not evaluate twice.
    """
    room = first_come.ROOMS[effort if max_phases is None else _effort_for(max_phases)]
    steps = capacity if lengths["discrete"] and capacity < _UNBOUNDED else room.steps
    return (chains.numbers_held(room.counts, room.phases) + 4 * room.counts * steps) / 2


def _queue_operations(effort: int, max_phases: int | None) -> float:
    """Return about how many operations one point of `queue` takes.

    It is halved because the declaration doubles it for a real capacity, which this model does not evaluate twice.
    """
    room = first_come.ROOMS[effort if max_phases is None else _effort_for(max_phases)]
    return chains.operations(room.counts, room.phases) / 2


def _effort_for(phases: int) -> int:
    """Return the least effort whose room has at least this many phases."""
    return next(effort for effort, room in enumerate(first_come.ROOMS) if room.phases >= phases)


@model(
    "fractional.queue",
    source=literature.system_of(literature.FRACTIONAL),
    example=_EXAMPLE | {"load": 2.5, "capacity": 30.0, "at": 12.0},
    load=_SHARED["load"],
    demand=_QueueDemand("the amount that one customer holds", "amount"),
    capacity=_QueueCapacity("C, the amount that the server has", bounds=("max_capacity",), ripples=False),
    at=OptionalNumber("the amount at which `cdf` is evaluated"),
    max_phases=Static(
        "the values that the number of demands that fit may span; by default as many as it needs",
        Range(1, first_come.ROOMS[-1].phases, whole=True),
        optional=True,
    ),
    footprint=_queue_footprint,
    operations=_queue_operations,
    efforts=first_come.EFFORTS,
    tuning=Tuning(costly=True, cpu_options=OLDER_EMITTERS),
    implied_limits={"turned_away": 0.5},
)
def queue(
    *, load: Array, demand: Law, capacity: Extent, at: Array | None = None, max_phases: int | None = None, effort: int
) -> Attempt[Queue]:
    """Fractional resources with a first-come queue, by a chain that follows the real system. The one to plan with.

    Holding times are exponential, and a demand above the capacity is turned away. The number S of demands that fit
    together moves as a Markov chain at departures. The queue is stable while load × P(demand fits) < 1/E[1/S]; beyond
    that `waiting` is 1 and `mean_wait` is infinite.
    """
    effort = effort if max_phases is None else _effort_for(max_phases)
    units = capacity.bound if capacity.bound < _UNBOUNDED else 0
    found = first_come.attempt(effort, load, demand, capacity.value, at, units, capacity.whole)
    if max_phases is None:
        return found
    # The caller chose the room, so a point that needs a larger one is beyond every effort.
    return Attempt(found.result, jnp.where(found.needs > 0, first_come.EFFORTS.count, 0))
