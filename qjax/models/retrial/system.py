"""The arguments that the retrial models share, and the rates that follow from them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from qjax._declare import Extent, Field, LawOf, Number, Requirement, Size, Static, interpolate, towards_traffic
from qjax._numerics.ranges import POSITIVE, Range
from qjax.dist import Continuous, Exponential

Result = TypeVar("Result")

PARAMETERS: dict[str, Any] = {
    "sources": Static("N, number of sources"),
    "arrival_rate": Number("λ: each idle source calls at rate λ/N", traffic=True),
    "retrial_rate": Number("σ: each customer in the orbit retries at rate σ/N", POSITIVE),
    "idle_failure_rate": Number("γ0, failure rate of an idle server"),
    "busy_failure_rate": Number("γ1, failure rate of a busy server"),
    "repair_rate": Number("γ2, repair rate"),
    "service": LawOf("law of the service time", "time"),
}
"""The arguments with a static number of sources, as the simulator takes them."""
SIZED_PARAMETERS: dict[str, Any] = PARAMETERS | {
    "sources": Size(PARAMETERS["sources"].doc, Range(1), bounds=("max_sources",))
}
"""The arguments as the models take them, with a number of sources that may be batched, traced or real."""
REQUIRES = [
    Requirement(
        "repair_rate",
        "be > 0 if the server can fail",
        lambda repair_rate, idle_failure_rate, busy_failure_rate: (
            (repair_rate > 0) | ((idle_failure_rate == 0) & (busy_failure_rate == 0))
        ),
    )
]
EXAMPLE: dict[str, Any] = {
    "sources": 5,
    "arrival_rate": 1.0,
    "retrial_rate": 5.0,
    "idle_failure_rate": 0.1,
    "busy_failure_rate": 0.2,
    "repair_rate": 1.0,
    "service": Exponential(mean=1.0),
}
SERVER_STATE = Field(
    "chance of each state of the server", ("server",), probability=True, labels=("idle", "busy", "down")
)
DISTRIBUTION = Field("chance of each number in the system", ("customers",), probability=True, distribution=True)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Channel:
    """One system with a whole number of sources. n counts the customers in the orbit and in service."""

    max_sources: int = field(metadata={"static": True})
    """The number of levels that arrays hold. Those above `sources` are never reached."""
    arrival: Array
    retrial: Array
    idle_failure: Array
    busy_failure: Array
    repair: Array
    service: Continuous
    traced_sources: Any = ()
    """N if it may be less than `max_sources`, and otherwise ()."""

    @classmethod
    def of(cls, sources: int, rates: tuple[Array, Array, Array, Array], repair: Array, service: Continuous) -> Self:
        """Return the system with the `rates` λ, σ, γ0 and γ1.

        A repair rate of 0 is replaced by 1. Only a server that never fails may have it, so this changes no result.
        """
        return cls(sources, *rates, jnp.where(repair > 0, repair, 1.0), service)

    @property
    def is_padded(self) -> bool:
        """Whether arrays may hold more levels than the system has."""
        return not isinstance(self.traced_sources, tuple)

    @property
    def sources(self) -> Any:
        """N, as a Python int unless the system `is_padded`."""
        return self.traced_sources if self.is_padded else self.max_sources

    @property
    def retry(self) -> Array:
        """The rate at which one customer retries."""
        return self.retrial / self.sources

    def capped(self, n: Array) -> Array:
        """Return the numbers of customers `n`, with N for any above it. A padding level then has the top's rates."""
        return jnp.minimum(n, self.sources) if self.is_padded else n

    def calls(self, n: Array) -> Array:
        """Return the rate of fresh calls with n <= N customers in the system."""
        return self.arrival * ((self.sources - n) / self.sources)

    def interruptions(self, n: Array) -> Array:
        """Return θ, the rate at which a call, a retry or a failure cuts a service short, with n <= N customers."""
        return self.calls(n) + (n - 1) * self.retry + self.busy_failure


def at_sources(solve: Callable[[Channel], Result], system: Channel, sources: Extent) -> Result:
    """Return `solve` for `system` with this many `sources`, interpolated between whole numbers.

    `system` has `sources.bound` as its `max_sources`.
    """
    if isinstance(sources.value, int):
        return solve(system)
    arrival = towards_traffic(system.arrival, sources)

    def at_whole(count: Array) -> Result:
        count = jnp.maximum(count, 1.0)  # under a bound of 1 the lower neighbour is 0, with no weight
        return solve(replace(system, arrival=arrival, traced_sources=count))

    return interpolate(at_whole, sources, in_turn=True, kept_off_zero=[system.arrival])
