"""The limit of many sources: equations (1) to (11).

Equation (2) says that calls arrive as fast as attempts succeed, λ(1 − κ1) = a R0 B*(a + γ1). Its unknown here is
v = −log(1 − q), from which κ1, 1 − κ1, q and 1 − q all follow without a subtraction, also at λ = 0.
"""

from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import erfc

from qjax._declare import Extent, Field, interpolate, result
from qjax._engine import model
from qjax._numerics.averages import mean_decay, mean_inverse
from qjax._numerics.roots import find_root, without_derivatives
from qjax._numerics.special import polynomial, precision, ratio
from qjax.dist import Continuous
from qjax.dist.laplace import transform
from qjax.models import literature
from qjax.models.retrial.system import DISTRIBUTION, EXAMPLE, REQUIRES, SERVER_STATE, SIZED_PARAMETERS, Channel

CELLS = 48
"""The search for several roots splits its range into this many cells."""
UNIQUE = Field("whether equation (2) has one root only; if not, the limit is that of the least root")
CONVERGED = Field("whether the root of equation (2) was found to full accuracy")


@result
class Asymptotic(NamedTuple):
    """The retrial queue as the number of sources grows."""

    kappa1: Annotated[Array, Field("κ1, mean number in the system over N", probability=True)]
    kappa2: Annotated[Array, Field("κ2, variance of the number in the system over N")]
    server_state: Annotated[Array, SERVER_STATE]
    retry_probability: Annotated[Array, Field("q, chance that an attempt fails", probability=True)]
    distribution: Annotated[Array, DISTRIBUTION]
    mean_waiting: Annotated[Array, Field("mean time in the orbit")]
    mean_service: Annotated[Array, Field("mean time in service, interrupted services included")]
    unique: Annotated[Array, UNIQUE]
    converged: Annotated[Array, CONVERGED]


class Root(NamedTuple):
    """The least root of equation (2)."""

    v: Array
    unique: Array
    converged: Array

    @property
    def success(self) -> Array:
        """1 − q, the chance that an attempt ends in a completed service."""
        return jnp.exp(-self.v)

    @property
    def failure(self) -> Array:
        """q of equation (8)."""
        return self.v * mean_decay(self.v, 0)

    @property
    def retrials(self) -> Array:
        """q/(1 − q), the mean number of retrials."""
        return self.failure * jnp.exp(self.v)


class _Server(NamedTuple):
    """The server under Poisson attempts of rate a."""

    v: Array  # −log of the chance that an attempt succeeds
    busy: Array  # R1/R0 of equation (4)
    down: Array  # R2/R0
    service: Array  # equation (11)


def _server(system: Channel, a: Array) -> _Server:
    """Return how the server fares under Poisson attempts of rate `a`."""
    theta = a + system.busy_failure
    log_success, held = transform(system.service, theta)
    cut = theta * held  # 1 − B*: while it is small, only it has the digits that a small q needs
    log_success = jnp.where(cut < 0.01, -polynomial([0, *(1 / k for k in range(1, 9))], cut), log_success)
    busy = a * held
    down = (system.idle_failure + system.busy_failure * busy) / system.repair
    minus_log_idle = (busy + down) * mean_inverse(busy + down, 0)  # log(1 + busy + down)
    return _Server(minus_log_idle - log_success, busy, down, service=held * jnp.exp(-log_success))


def _attempts(system: Channel, v: Array) -> Array:
    """Return the rate of attempts a of equation (3), where κ1 : 1 − κ1 = λ q : σ (1 − q)."""
    return system.retrial * ratio(system.arrival, system.retrial * jnp.exp(-v) + system.arrival * v * mean_decay(v, 0))


def _residual(system: Channel, v: Array) -> Array:
    """Return how far `v` is from the value that its own rate of attempts leads to. It is 0 at a root of (2).

    v is −log of the chance that an attempt succeeds.
    """
    return v - _server(system, _attempts(system, v)).v


class _TurningSearch(NamedTuple):
    """The search for a turning point of the residual. Each array has an entry for each cell."""

    following: Array  # where to evaluate next
    latest: Array  # where it was last evaluated
    residual: Array  # at `latest`
    derivative: Array  # at `latest`
    residual_at_ends: Array  # at the lower end of the cell


def _survey(system: Channel, low: Array, high: Array) -> tuple[Array, Array]:
    """Return rising points from `low` to `high`, and the residual there.

    The points are the ends of each cell, and any turning point within it.
    """
    ends = jnp.linspace(low, high, CELLS + 1)
    upper_ends = jnp.append(ends[1:], high)

    def narrow(i: Array, search: _TurningSearch) -> _TurningSearch:
        # The first round evaluates the ends. The others are secant steps on the derivative, within each cell.
        x = search.following
        residual, derivative = jax.jvp(partial(_residual, system), (x,), (jnp.ones_like(x),))
        other_derivative = jnp.where(i == 0, jnp.append(derivative[1:], derivative[-1]), search.derivative)
        turns = (derivative != other_derivative) & ((i > 0) | (derivative * other_derivative < 0))
        share = jnp.where(turns, derivative / (derivative - other_derivative), 0.0)
        following = jnp.clip(x + share * (search.latest - x), ends, upper_ends)
        return _TurningSearch(following, x, residual, derivative, jnp.where(i == 0, residual, search.residual_at_ends))

    search = lax.fori_loop(0, 5, narrow, _TurningSearch(ends, upper_ends, ends, ends, ends))
    points = jnp.stack([ends, search.latest], 1).ravel()
    return points, jnp.stack([search.residual_at_ends, search.residual], 1).ravel()


def _isolate(system: Channel) -> tuple[Array, Array, Array]:
    """Return a low and a high v that enclose the least root of `_residual`, and whether there is no other root.

    v is −log of the chance that an attempt succeeds. Below, a is the rate of attempts, λ and σ are the arrival and
    retrial rates, γ1 is the failure rate of a busy server, and B* is the Laplace transform of the service time S.
    """
    # a lies between λ and σ, a (1 − B*)/(a + γ1) <= 1, and −log B*(θ) <= θ E[S].
    fastest = jnp.maximum(system.arrival, system.retrial) + system.busy_failure
    high = 1 + (system.idle_failure + system.busy_failure) / system.repair + fastest * system.service.mean
    low = jnp.zeros_like(high)
    # Beyond this a is so close to σ that the residual only rises.
    settled = jnp.clip(jnp.log(system.retrial / system.arrival) + jnp.log(high) + 3, 1, high)

    def look(window: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        """Search a window of v. Return a narrower window, a bracket, and whether the residual falls below 0 again."""
        v, residual = _survey(system, *window)
        noise = 16 * precision().eps * v
        index = jnp.arange(len(v))
        first_positive = jnp.where(residual > noise, index, len(v)).min()
        falls_again = ((index > first_positive) & (residual < -noise)).any()
        below = jnp.where((index < first_positive) & (residual < -noise), v, low).max()
        above = jnp.where(index == first_positive, v, high).min()
        cell = (window[1] - window[0]) / CELLS
        narrower = jnp.maximum(below - cell, low), jnp.minimum(above, window[1]) + cell
        return narrower, (below, above, falls_again)

    # A second look, around the first crossing, parts three roots that share a cell.
    _, (below, above, several) = lax.scan(look, (low, settled), length=2)
    return below[1], above.min(), ~several.any()


def least_root(system: Channel) -> Root:
    """Return the root of the balance of calls, equation (2), in which a system that starts empty settles: the least."""
    low, high, unique = without_derivatives(_isolate, system)
    found = find_root(partial(_residual, system), low, low, high, first_derivative=1.0)
    return Root(found.value, unique, found.converged)


def mean_service(system: Channel, root: Root) -> Array:
    """Return the mean time in service, interrupted services included: equation (11)."""
    return _server(system, _attempts(system, root.v)).service


def _gaussian(sources: Any, max_sources: int, kappa1: Array, kappa2: Array) -> Array:
    """Return the normal mass of [n − ½, n + ½] for n = 0 to `max_sources`, renormalised over 0 to `sources`."""
    n, mean, variance = jnp.arange(max_sources + 1), sources * kappa1, sources * kappa2
    scale = lax.rsqrt(2 * jnp.maximum(variance, 1e-6))  # a narrower law has no mass outside its own cell
    distance = jnp.abs(n - mean)
    mass = jnp.where(n <= sources, erfc((distance - 0.5) * scale) - erfc((distance + 0.5) * scale), 0.0)
    return mass / mass.sum()


@model(
    "retrial.asymptotic",
    source=literature.RETRIAL,
    example=EXAMPLE,
    footprint=lambda sources: 2 * sources + 16 * CELLS,
    requires=REQUIRES,
    **SIZED_PARAMETERS,
)
def asymptotic(
    *,
    sources: Extent,
    arrival_rate: Array,
    retrial_rate: Array,
    idle_failure_rate: Array,
    busy_failure_rate: Array,
    repair_rate: Array,
    service: Continuous,
) -> Asymptotic:
    """Retrials with collisions and breakdowns: the paper's Gaussian and geometric limits for many sources.

    The number in the system is about normal, with mean N κ1 and variance N κ2. Where equation (2) has several roots
    no single Gaussian is right: `unique` is false, the results are those of the least root, and `retrial.exact` is
    the model to use.
    """
    rates = arrival_rate, retrial_rate, idle_failure_rate, busy_failure_rate
    system = Channel.of(sources.bound, rates, repair_rate, service)
    root = least_root(system)
    a = _attempts(system, root.v)
    server, derivative = jax.jvp(partial(_server, system), (a,), (jnp.ones_like(a),))
    state = jnp.stack([1.0, server.busy, server.down]) / (1 + server.busy + server.down)
    kappa1, flow = a * root.failure / retrial_rate, a * root.success
    # Equation (6) with R1* = −a R0 B*′, divided by γ2 (a + γ1) above and below. The paper's part in braces is the
    # derivative of `flow`.
    _, busy, down = state
    noise = root.failure + root.success * (busy + (a * down + busy_failure_rate * busy) / system.repair)
    feedback = (retrial_rate - arrival_rate) * a * derivative.v
    pull = arrival_rate * root.failure + root.success * (retrial_rate - feedback)
    kappa2 = ratio(flow * noise, pull)
    return Asymptotic(
        kappa1=kappa1,
        kappa2=kappa2,
        server_state=state,
        retry_probability=root.failure,
        distribution=interpolate(
            lambda whole: _gaussian(whole, sources.bound, kappa1, kappa2), sources, field=DISTRIBUTION
        ),
        mean_waiting=root.retrials * sources.value / retrial_rate,
        mean_service=server.service,
        unique=root.unique,
        converged=root.converged,
    )
