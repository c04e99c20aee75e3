"""The exact laws of one customer's delays, beside their limits for many sources."""

import functools
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.compiler import OLDER_EMITTERS
from qjax._declare import Extent, Field, Number, Tuning, result
from qjax._engine import model
from qjax._numerics.averages import reciprocal
from qjax._numerics.laplace import TERMS, invert_cdf
from qjax.dist import Continuous, Pareto
from qjax.dist.laplace import ROUGH, lower_end, partial_transform, terms_of, transform
from qjax.models import literature
from qjax.models.retrial.limit import CONVERGED, UNIQUE, least_root, mean_service
from qjax.models.retrial.system import EXAMPLE, REQUIRES, SIZED_PARAMETERS, Channel, at_sources
from qjax.models.retrial.tagged import (
    Above,
    Passage,
    TaggedChain,
    Terms,
    below_of,
    chain_of,
    eliminate,
    mean_time,
    time_left,
    variance_of,
)

_STORED_LEVELS = 128  # the levels in one group; a reverse pass holds one group at a time, and computes it again


@result
class Delays(NamedTuple):
    """A customer's waiting time, all of it in the orbit, and response time, from its call to the end of its service."""

    waiting_cdf: Annotated[Array, Field("chance to wait no longer than `at`", probability=True)]
    response_cdf: Annotated[Array, Field("chance of a response time up to `at`", probability=True)]
    mean_waiting: Annotated[Array, Field("mean waiting time")]
    mean_response: Annotated[Array, Field("mean response time")]
    var_waiting: Annotated[Array, Field("variance of the waiting time")]
    var_response: Annotated[Array, Field("variance of the response time")]
    limit_waiting_cdf: Annotated[Array, Field("`waiting_cdf` by the limit (10)", probability=True)]
    limit_mean_waiting: Annotated[Array, Field("mean of the limit (10)")]
    limit_mean_response: Annotated[Array, Field("that mean plus the time in service (11)")]
    limit_var_waiting: Annotated[Array, Field("variance of the limit (10)")]
    unique: Annotated[Array, UNIQUE]
    converged: Annotated[Array, CONVERGED]


def _moments(system: Channel, chain: TaggedChain, in_service: Array) -> tuple[Array, Array]:
    """Return the mean and variance of the waiting time if `in_service` is 0, and of the response time if it is 1.

    Half the square of a delay is the integral, over that delay, of the time still to come.
    """
    left, stay, others = time_left(system, chain, in_service), chain.stay, chain.others
    completed = chain.found.total  # as many leave j others behind as find j
    derivative = chain.service_derivative
    cut_short = -derivative.held * jnp.exp(-chain.service.log) * (1 + left.cut) * (others + in_service)
    run_through = -derivative.log * others * below_of(left.idle)
    server_not_busy = (others + 1) * (stay.idle * left.idle + stay.down * left.down)
    half_square = (server_not_busy + completed * (cut_short + run_through)).sum()
    mean = mean_time(chain, in_service)
    return mean, variance_of(2 * half_square, mean)


_Descent = tuple[Above, Array, Array]
"""What lies above level j, and the weight and total by which those levels contribute weight × I[j] + total."""


def _through_orbit(system: Channel, chain: TaggedChain, s: Array, origin: Array, response: Array) -> Array:
    """Return E exp(−s (delay − origin)) at each complex `s`, less the paths that `_direct` counts.

    The delay is the response time if `response` is true, and otherwise the waiting time.
    """

    def discounted_service(others: Array) -> tuple[Array, Array]:
        """Return the discounted chance that a service succeeds, timed from `origin`, and the time that it is held."""
        theta = system.interruptions(others + 1)
        log, held = transform(system.service, theta + s, origin)
        return jnp.exp(log - theta * origin), held

    def step(carry: _Descent, row: Any) -> tuple[_Descent, None]:
        """Eliminate one more level, going down, and add the customers who arrive at it to the transform."""
        above, weight, total = carry
        others, found, undiscounted, (from_origin, held) = row
        success = from_origin * shift
        # The tagged customer's own service is discounted only if it counts in the delay.
        ending = jnp.where(response, from_origin, jnp.exp(undiscounted.log))
        own = jnp.where(response, held, undiscounted.held)
        leaving = jnp.where(response, success + s * held, ending)
        passage = Passage(success, held, others, own, leaving, discount=s)
        above, level = eliminate(system, above, others, passage, Terms(system.retry * ending, 0.0, 0.0))
        weight += found.busy + found.down * level.down.factor + found.idle * own * level.cut.factor
        total += weight * level.idle.offset + found.down * level.down.offset + found.idle * own * level.cut.offset
        if isinstance(system.service, ROUGH):
            total -= response * found.busy * system.retry * ending * reciprocal(s + _event_rate(system, others))
        else:
            total += response * found.idle * ending
        return (above, weight * level.idle.factor, total), None

    def descend(carry: _Descent, rows: Any) -> tuple[_Descent, None]:
        services = lax.map(discounted_service, rows[0])  # apart, so that a reverse pass does not compute these again
        return lax.scan(jax.checkpoint(step, prevent_cse=False), carry, (*rows, services), reverse=True)

    groups = -(-system.max_sources // _STORED_LEVELS)
    spare = -system.max_sources % groups

    def in_groups(levels: Any, mode: str) -> Any:
        return jax.tree.map(lambda x: jnp.pad(x, (0, spare), mode).reshape(groups, -1), levels)

    # The last group is filled with copies of the top level in which no customer is found.
    rows = in_groups(chain.others, "edge"), in_groups(chain.found, "constant"), in_groups(chain.service, "edge")
    shift, zero = jnp.exp(-s * origin), jnp.zeros_like(s)
    one_group = jax.checkpoint(descend, prevent_cse=False) if groups > 1 else descend
    (_, _, total), _ = lax.scan(one_group, (Above.nothing(zero), zero, zero), rows, reverse=True)
    return total


def _event_rate(system: Channel, others: Array) -> Array:
    """Return the rate of any event while the server is idle and the tagged customer is in the orbit."""
    return system.calls(others + 1) + (others + 1) * system.retry + system.idle_failure


def _direct(system: Channel, chain: TaggedChain, at: Array) -> Array:
    """Return the chance of a response by `at` along the paths that pass on the jumps and corners of the service law.

    They are success at once, and a collision on arrival whose next event is a retry that succeeds. A numerical
    inversion would smooth them, so they are counted without one. For a smooth law this returns 0.
    """
    service = system.service
    if not isinstance(service, ROUGH):
        return jnp.zeros_like(at)

    def given_others(row: Any) -> Array:
        others, found = row
        theta, rate = system.interruptions(others + 1), _event_rate(system, others)
        served = partial_transform(service, theta, at, 0.0)
        retried_too_late = partial_transform(service, theta, at, rate)
        return found.idle * served + found.busy * system.retry / rate * (served - retried_too_late)

    return lax.map(given_others, (chain.others, chain.found)).sum()


def _delay_laws(system: Channel, at: Array) -> tuple[tuple[Array, Array], Array, Array]:
    """Return the distribution functions at `at`, the means and the variances, each as (waiting, response)."""
    chain = chain_of(system)
    # No response is shorter than the shortest service. Counting time from there keeps a narrow law in focus.
    origin = lax.stop_gradient(lower_end(system.service, 12))
    earliest = lax.stop_gradient(lower_end(system.service, 8))

    def delay(response: Array) -> tuple[Array, Array, Array]:
        start = response * origin
        span = jnp.where(response & (at <= earliest), -1.0, at - start)
        cdf = invert_cdf(lambda s: _through_orbit(system, chain, s, start, response), span)
        return cdf, *_moments(system, chain, 1.0 * response)

    cdf, mean, variance = jax.vmap(delay)(jnp.array([False, True]))
    no_wait = (chain.found.idle * jnp.exp(chain.service.log)).sum()
    return (cdf[0] + no_wait, cdf[1] + _direct(system, chain, at)), mean, variance


def _solve(system: Channel, at: Array) -> Delays:
    """Return the results of `delays` for a whole number of sources."""
    service = system.service
    root = least_root(system)
    waiting = root.retrials / system.retry
    cdf, mean, variance = _delay_laws(system, at)
    # Only a service that nothing can cut short passes its infinite variance on.
    unbounded = isinstance(service, Pareto) and (service.shape <= 2) & (system.interruptions(jnp.ones(())) == 0)
    return Delays(
        waiting_cdf=cdf[0],
        response_cdf=cdf[1],
        mean_waiting=mean[0],
        mean_response=mean[1],
        var_waiting=variance[0],
        var_response=jnp.where(unbounded, jnp.inf, variance[1]),
        limit_waiting_cdf=root.success - root.failure * jnp.expm1(-system.retry * root.success * at),
        limit_mean_waiting=waiting,
        limit_mean_response=waiting + mean_service(system, root),
        limit_var_waiting=waiting * (waiting + 2 / system.retry),
        unique=root.unique,
        converged=root.converged,
    )


@model(
    "retrial.delays",
    source=literature.system_of(literature.RETRIAL),
    example=EXAMPLE | {"at": 10.0},
    footprint=lambda sources: 32 * sources + 32 * TERMS * (4 + min(sources, _STORED_LEVELS)),
    operations=lambda sources, values: sources * 120_000 * terms_of(values.get("service")),
    tuning=Tuning(cpu_options=OLDER_EMITTERS),  # the newer ones crawl on complex numbers
    requires=REQUIRES,
    at=Number("the time at which the distribution functions are wanted"),
    **SIZED_PARAMETERS,
)
def delays(
    *,
    sources: Extent,
    arrival_rate: Array,
    retrial_rate: Array,
    idle_failure_rate: Array,
    busy_failure_rate: Array,
    repair_rate: Array,
    service: Continuous,
    at: Array,
) -> Delays:
    """Retrials with collisions and breakdowns: the exact laws of the waiting and response times, in O(sources).

    The means and variances come from recursions. The distribution functions invert the exact Laplace transforms
    numerically, to about 1e-6.
    """
    rates = arrival_rate, retrial_rate, idle_failure_rate, busy_failure_rate
    system = Channel.of(sources.bound, rates, repair_rate, service)
    return at_sources(functools.partial(_solve, at=at), system, sources)
