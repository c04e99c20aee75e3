"""Customers who each hold a random, possibly fractional, amount of one resource.

Ravaliminoarimalalason, Rakotomalala and Randimbindrainibe, "Distribution of occupied resources on a fractional resource
sharing in a queueing system" (2024). R is the amount occupied, R_k the sum of k demands and F_k its cdf.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._declare import Extent, Field, LawOf, Number, Size, interpolate, model, result
from qjax._numerics.ranges import Range, is_traced
from qjax._numerics.special import precision
from qjax.dist import Discrete, Exponential, Law
from qjax.models.fractional import lattice, methods
from qjax.models.fractional.quantile import quantile

_CONVERGED = Field("whether the probabilities are within their stated tolerance")


@result
class Unlimited(NamedTuple):
    """The law of the occupied resources when every customer is served at once."""

    cdf: Annotated[Array, Field("chance that at most `at` is occupied", probability=True)]
    survival: Annotated[Array, Field("chance that more than `at` is occupied", probability=True)]
    density: Annotated[Array, Field("slope of the cdf at `at`; for a discrete demand, the chance of exactly `at`")]
    idle: Annotated[Array, Field("chance that no customer is present", probability=True)]
    converged: Annotated[Array, _CONVERGED]


@result
class Limited(NamedTuple):
    """The law of the occupied resources under a capacity."""

    cdf: Annotated[Array, Field("chance that the fictive occupation is at most `at`", probability=True)]
    real_cdf: Annotated[Array, Field("the same, given that it is within the capacity", probability=True)]
    blocking: Annotated[Array, Field("chance that the fictive occupation exceeds the capacity", probability=True)]
    converged: Annotated[Array, _CONVERGED]


@dataclass(frozen=True)
class _Demand(LawOf):
    """A demand law, which sets the method and so the memory that a point needs."""

    def lengths(self, value: Any) -> dict[str, int]:
        return {"working set": methods.working_set(value)}


@dataclass(frozen=True)
class _Capacity(Size):
    """A capacity that needs no bound, and compiles nothing anew, until it outgrows the longest table of units."""

    def extent(self, name: str, value: Any, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        unbounded: Any = math.inf
        if is_traced(value) and not given:
            return Extent(None, unbounded, value.dtype.kind in "iu")
        extent = super().extent(name, value, given, sloped=sloped, specialise=specialise)._replace(value=None)
        long = lattice.LENGTHS[-1] <= extent.bound < 2**24
        return extent if given else extent._replace(bound=2 ** extent.bound.bit_length() if long else unbounded)


_SHARED: dict[str, Any] = {
    "load": Number("ρ, arrival rate times mean holding time"),
    "demand": _Demand("the amount that one customer holds", "amount"),
    "footprint": lambda lengths: lengths["working set"],
}
_EXAMPLE: dict[str, Any] = {"load": 0.8, "demand": Exponential(5.0)}
_AT = Number("the amount at which the law is evaluated")


def _checked(error: Array, *values: Array) -> tuple[Array, ...]:
    """The values, NaN if nothing is known of them, and whether they are within tolerance."""
    tolerance = max(3e-7, 2000 * float(precision().eps))
    return *(jnp.where(jnp.isfinite(error), value, np.nan) for value in values), error <= tolerance


@model("fractional.unlimited", example=_EXAMPLE | {"at": 12.0}, at=_AT, **_SHARED)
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
    capacity=_Capacity("C, the amount that the server has", bounds=("max_capacity",)),
    at=_AT,
    **_SHARED,
)
def limited(*, load: Array, demand: Law, capacity: Extent, at: Array) -> Limited:
    """Fractional resources under a capacity: the paper's mixture of M/M/s queues (Theorems 2 and 6 to 9).

    Exactly s demands fit with chance P_s = F_s(C) − F_{s+1}(C), and the system is then taken to be an M/M/s queue,
    saturated if s <= load. This is a heuristic, and `blocking` is not the chance of waiting.
    """

    def within(amount: Any) -> Limited:
        most = int(capacity.bound) if math.isfinite(capacity.bound) else 0
        cdf, blocking, error = methods.limited(load, demand, at, amount, most)
        return Limited(*_checked(error, cdf, jnp.where(at < amount, cdf / (1 - blocking), 1.0), blocking))

    return interpolate(within, capacity) if isinstance(demand, Discrete) else within(capacity.value)


@model(
    "fractional.required_capacity",
    example=_EXAMPLE | {"risk": 0.05},
    risk=Number("the accepted chance that more than the capacity is wanted", Range(0, 1, "(]")),
    **_SHARED,
)
def required_capacity(
    *, load: Array, demand: Law, risk: Array
) -> Annotated[Array, Field("the least capacity that is exceeded with at most the chance `risk`")]:
    """Fractional resources: the least capacity at which `unlimited` has a survival of at most `risk`.

    It is 0 if the system is empty often enough, and a whole number for a discrete demand.
    """
    return quantile(load, demand, risk)
