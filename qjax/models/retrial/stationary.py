"""The exact stationary law for any service time, level by level. A level is all the states with one n."""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import Field, model, result
from qjax._numerics.special import precision
from qjax.dist import Continuous
from qjax.dist.laplace import transform
from qjax.models.retrial.system import DISTRIBUTION, EXAMPLE, PARAMETERS, REQUIRES, SERVER_STATE, System


@result
class Exact(NamedTuple):
    """The stationary behaviour of the retrial queue."""

    distribution: Annotated[Array, DISTRIBUTION]
    mean_customers: Annotated[Array, Field("mean number in the orbit and in service")]
    var_customers: Annotated[Array, Field("variance of that number")]
    server_state: Annotated[Array, SERVER_STATE]
    throughput: Annotated[Array, Field("rate of completed services")]
    mean_response: Annotated[Array, Field("mean time from a call to the end of its service")]
    mean_waiting: Annotated[Array, Field("mean time in the orbit")]
    mean_retrials: Annotated[Array, Field("mean number of entries into the orbit")]


class Levels(NamedTuple):
    """A number for each state of the server, at one level or along n."""

    idle: Array
    busy: Array
    down: Array

    @property
    def total(self) -> Array:
        """The sum over the states of the server."""
        return self.idle + self.busy + self.down

    def times(self, factor: Array) -> "Levels":
        """Each entry multiplied by `factor`."""
        return Levels(*(part * factor for part in self))


def _power_of_two(exponent: Array) -> Array:
    limits = precision()
    biased = jnp.clip(exponent + (limits.maxexp - 1), 0, 2 * limits.maxexp - 2).astype(f"int{limits.bits}")
    return lax.bitcast_convert_type(biased << limits.nmant, limits.dtype)


def _exponent(x: Array) -> Array:
    limits = precision()
    biased = lax.bitcast_convert_type(lax.stop_gradient(x), f"int{limits.bits}") >> limits.nmant
    return jnp.where(x > 0, biased - (limits.maxexp - 1), 0).astype(limits.dtype)


def weights(system: System) -> tuple[Levels, Levels]:
    """The stationary law up to a factor: level 0, and levels 1 to N divided by λ, so that they survive λ = 0.

    n falls only by a completed service, so the flow up from level n − 1 fixes the rate at which services start at
    level n. Each level carries a power of two of its own: the law may sink out of range and rise again.
    """

    def step(carry: tuple[Levels, Array], n: Array) -> tuple[Any, Any]:
        below, exponent = carry
        theta = system.interruptions(n)
        log_success, held = transform(system.service, theta)
        busy = below.total * held
        idle = (below.idle * theta * held + below.busy + below.down) / (n * system.retry)
        failures = system.idle_failure * idle + system.busy_failure * busy
        down = (failures + jnp.exp(log_success) * below.down) / (system.calls(n) + system.repair)
        doublings = jnp.floor(lax.stop_gradient(log_success) / -math.log(2))
        starts = jnp.exp(jnp.clip(-log_success - doublings * math.log(2), -1, 1))
        level = Levels(idle, busy, down).times(starts * jnp.where(n == 1, 1.0, system.calls(n - 1)))
        shift = _exponent(level.total)
        carry = level.times(_power_of_two(-shift)), exponent + doublings + shift
        return carry, carry

    zero = jnp.zeros_like(system.arrival)
    empty = Levels(system.arrival + system.repair, zero, system.idle_failure)
    empty = empty.times(1 / empty.total)
    _, (levels, exponents) = lax.scan(jax.checkpoint(step), (empty, zero), jnp.arange(1.0, system.sources + 1))
    top = jnp.where(levels.total > 0, exponents, 0.0).max(initial=0.0)
    return empty.times(_power_of_two(-top)), levels.times(_power_of_two(jnp.minimum(exponents - top, 64)))


@model("retrial.exact", example=EXAMPLE, footprint=lambda sources: 8 * sources, requires=REQUIRES, **PARAMETERS)
def exact(
    *,
    sources: int,
    arrival_rate: Array,
    retrial_rate: Array,
    idle_failure_rate: Array,
    busy_failure_rate: Array,
    repair_rate: Array,
    service: Continuous,
) -> Exact:
    """Retrials with collisions and breakdowns: the exact stationary law for any service time, in O(sources).

    A call or retry that meets a busy server sends both customers to the orbit, and one that meets a broken server
    joins the orbit. With no arrivals, the delays are those that a lone customer would have.
    """
    system = System.of(
        sources, (arrival_rate, retrial_rate, idle_failure_rate, busy_failure_rate), repair_rate, service
    )
    empty, levels = weights(system)
    n = jnp.arange(1.0, sources + 1)
    scale = 1 / (empty.total + arrival_rate * levels.total.sum())
    share = arrival_rate * scale
    calling = empty.total + (levels.total * system.calls(n)).sum()
    present = (levels.total * n).sum()
    waiting = (levels.total * (n - 1) + levels.idle + levels.down).sum() / calling
    mean = share * present
    return Exact(
        distribution=jnp.append(scale * empty.total, share * levels.total),
        mean_customers=mean,
        var_customers=scale * empty.total * mean**2 + share * (levels.total * (n - mean) ** 2).sum(),
        server_state=jnp.stack([scale * a + share * b.sum() for a, b in zip(empty, levels, strict=True)]),
        throughput=share * calling,
        mean_response=present / calling,
        mean_waiting=waiting,
        mean_retrials=system.retry * waiting,
    )
