"""Calls that wait for a server and may give up: Erlang C, Erlang A, and the service level of a call centre."""

import math
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import AllSizes, Extent, Field, Number, Size, Tuning, result
from qjax._engine import model
from qjax._numerics.averages import mean_decay
from qjax._numerics.quadrature import gamma_rule
from qjax._numerics.ranges import POSITIVE, Range
from qjax._numerics.special import deviance, log, ratio
from qjax.models.erlang.losses import GROUP, QUADRATURE, SERVERS, blocking_and_admission, blocking_of
from qjax.models.erlang.recursions import loss_by_servers, share_of

_PALM = (
    "C. Palm, Research on telephone traffic carried by full availability groups, Tele 1 (1957); O. Garnett, "
    "A. Mandelbaum and M. Reiman, Designing a call center with impatient customers, M&SOM 4 (2002)."
)
_WAITING = Field("chance that a call has to wait", probability=True)
_ABANDONMENT = Field("chance that a call gives up", probability=True)
_MEAN_WAIT = Field("mean time in the queue of all calls, those that give up included")


def _waiting_from_blocking(load: Array, servers: Any, blocking: Array) -> Array:
    """Return Erlang C, given Erlang B at the same load and servers."""
    stable = load < servers
    idle_share = jnp.where(stable, servers - load, 1.0) / jnp.where(stable, servers, 1.0)
    return jnp.where(stable, blocking / (blocking + (1 - blocking) * idle_share), 1.0)


def _erlang_c_at_all_servers(load: Array, servers: int) -> Array:
    """Return Erlang C for 0 to `servers` servers."""
    return _waiting_from_blocking(load, jnp.arange(servers + 1.0), loss_by_servers(load, servers))


@model("erlang_c", tuning=Tuning(block_factor=8), all_sizes=AllSizes("servers", _erlang_c_at_all_servers), **GROUP)
def erlang_c(load: Array, servers: Extent) -> Annotated[Array, _WAITING]:
    """Erlang C: the chance of waiting in an M/M/n queue, for any real number of servers. 1 from load = servers up.

    C = B/(B + (1 − B)(1 − load/servers)), with B by Erlang B. `call_centre` gives the service level.
    """
    return _waiting_from_blocking(load, servers.value, blocking_of(load, servers))


def _offered_wait(arrivals: Array, service: Array, impatience: Array, limit: Any = math.inf) -> tuple[Array, Array]:
    """Return log ∫ f(t) dt over [0, limit], and under f the mean time queued of a call that would be served after t.

    f(t) = exp(−service t + arrivals (1 − e^(−impatience t))/impatience) is the density of that t, up to a factor. The
    limit carries no derivative.
    """
    # The nodes are placed around the summit of f, where arrivals × e^(−impatience t) has fallen to `summit_rate`.
    lam, mu, theta, limit = lax.stop_gradient((arrivals, service, impatience, limit))
    peaks_late = lam > jnp.maximum(mu, theta)  # otherwise the summit is taken to be at t = 0
    summit_rate = jnp.where(peaks_late, jnp.maximum(mu, theta), 1.0)
    lam, theta = jnp.where(peaks_late, lam, 1.0), jnp.where(peaks_late, theta, 1.0)
    summit = jnp.log1p((lam - summit_rate) / summit_rate) / theta
    peak, reaches_summit = jnp.minimum(summit, limit), summit <= limit
    log_height = peak * (arrivals * mean_decay(impatience * peak, 0) - service)
    rate_at_peak = arrivals * jnp.exp(-impatience * peak)

    # At the summit those two lose digits. Their values then come from closed forms, and they give only the derivatives.
    summit_height = deviance(summit_rate, lam) / theta + (summit_rate - mu) * peak
    log_height = jnp.where(reaches_summit, summit_height + (log_height - lax.stop_gradient(log_height)), log_height)
    rate_at_peak += lax.stop_gradient(jnp.where(peaks_late & reaches_summit, summit_rate - rate_at_peak, 0.0))

    before_peak, terms = gamma_rule(service, rate_at_peak, impatience, limit - peak, peak)
    wait = peak - before_peak
    time_queued = wait * mean_decay(impatience * wait, 0)
    return log(terms.sum()) + log_height, (terms * time_queued).sum() / terms.sum()


class _ImpatientQueue(NamedTuple):
    """An M/M/n+M queue, with the mean service as the unit of time."""

    served: Array  # whether some calls that wait are ever answered
    waiting: Array
    prompt: Array  # 1 − waiting
    abandonment: Array
    wait: Array  # of all calls, if `served`
    occupancy: Array
    log_integral: Array  # of the density f of `_offered_wait`


def _queue(load: Array, impatience: Array, servers: Extent) -> _ImpatientQueue:
    """Return the queue whose callers give up at `impatience` times the service rate."""
    served = (servers.value > 0) & ((impatience > 0) | (load < servers.value))
    n = jnp.where(served, servers.value, load + 1)
    blocking, admitted = blocking_and_admission(load, servers)
    log_integral, wait_if_queued = _offered_wait(load, n, impatience)
    nobody_queued = jnp.exp(-log(n) - log_integral)  # given that all servers are busy
    some_idle = admitted * nobody_queued  # the weight of the states with an idle server, if the others weigh `blocking`
    waiting = jnp.where(served, share_of(blocking, some_idle), 1.0)
    prompt = jnp.where(served, share_of(some_idle, blocking), 0.0)
    wait = waiting * wait_if_queued
    abandonment = jnp.where(served, wait * impatience, impatience > 0)

    # Where most calls give up, 1 − abandonment has lost its digits. The servers' work is then counted as it starts: on
    # a call that is answered at once, or at the end of a service while a call is queued.
    by_arrivals = load * (1 - abandonment)
    by_starts = load * prompt + n * waiting * (1 - nobody_queued)
    occupancy = jnp.where(served, ratio(jnp.where(abandonment < 0.5, by_arrivals, by_starts), n), 1.0)
    return _ImpatientQueue(served, waiting, prompt, abandonment, wait, occupancy, log_integral)


def _answered_within(queue: _ImpatientQueue, load: Array, impatience: Array, servers: Any, limit: Array) -> Array:
    """Return the chance that a call that has to wait is answered within `limit` mean services."""
    rate = jnp.where(queue.served, servers, load + 1) + impatience  # a caller must also outlast the wait
    fixed_limit = lax.stop_gradient(limit)
    log_part, _ = _offered_wait(load, rate, impatience, jnp.where(fixed_limit > 0, fixed_limit, 1.0))
    chance = jnp.where(fixed_limit > 0, jnp.exp(log_part - queue.log_integral), 0.0)
    # The midpoint rule from `fixed_limit` to `limit` adds 0, and gives the first two derivatives in the limit.
    middle = (limit + fixed_limit) / 2
    density = jnp.exp(middle * (load * mean_decay(impatience * middle, 0) - rate) - queue.log_integral)
    return jnp.where(queue.served, chance + (limit - fixed_limit) * density, 0.0)


@result
class ErlangA(NamedTuple):
    """A queue with impatient callers."""

    waiting: Annotated[Array, _WAITING]
    abandonment: Annotated[Array, _ABANDONMENT]
    mean_wait: Annotated[Array, _MEAN_WAIT]


@model(
    "erlang_a",
    arrival_rate=Number("λ, arrival rate", traffic=True),
    service_rate=Number("μ, service rate of one server", POSITIVE),
    abandon_rate=Number("θ, rate at which a waiting call gives up"),
    servers=SERVERS,
    example={"arrival_rate": 10.0, "service_rate": 1.0, "abandon_rate": 0.5, "servers": 12},
    source=_PALM,
    **QUADRATURE,
)
def erlang_a(arrival_rate: Array, service_rate: Array, abandon_rate: Array, servers: Extent) -> ErlangA:
    """Erlang A: an M/M/n queue whose callers give up after an exponential time, for any real number of servers.

    With abandon_rate 0 it is Erlang C, and in overload `mean_wait` is then infinite.
    """
    found = _queue(ratio(arrival_rate, service_rate), ratio(abandon_rate, service_rate), servers)
    wait = jnp.where(found.served, ratio(found.wait, service_rate), ratio(1.0, abandon_rate, jnp.inf))
    return ErlangA(found.waiting, found.abandonment, wait)


@result
class CallCentre(NamedTuple):
    """A call centre over one period."""

    service_level: Annotated[
        Array, Field("share of all calls that is answered in time", probability=True, more_is_better=True)
    ]
    waiting: Annotated[Array, _WAITING]
    abandonment: Annotated[Array, _ABANDONMENT]
    mean_wait: Annotated[Array, _MEAN_WAIT]
    occupancy: Annotated[Array, Field("share of their time that the agents spend on calls", probability=True)]


@model(
    "call_centre",
    calls=Number("calls offered in the period", traffic=True),
    period=Number("length of the period", POSITIVE),
    handle_time=Number("mean time that an agent spends on a call"),
    agents=Size("number of agents", ignored=("max_agents",)),
    within=Number("the wait within which a call counts as answered in time"),
    patience=Number("mean time after which a waiting caller gives up", Range(0, math.inf, "(]", infinite=True)),
    example={"calls": 150.0, "period": 1800.0, "handle_time": 240.0, "agents": 22, "within": 15.0, "patience": 120.0},
    source=_PALM,
    footprint=lambda: 512,
)
def call_centre(
    calls: Array,
    period: Array,
    handle_time: Array,
    agents: Extent,
    within: Array,
    patience: Array = math.inf,  # type: ignore[assignment]
) -> CallCentre:
    """The service level of a call centre: Erlang C or, with a finite patience, Erlang A. All times are in one unit.

    A caller who gives up counts against the service level, however soon. With no calls it is 1, even with no agents.
    In dimensioning, a plain limit on `service_level` is its least value.
    """
    load = ratio(calls * handle_time, period)
    impatience = ratio(handle_time, patience)
    queue = _queue(load, impatience, agents)
    limit = ratio(within, handle_time, within)
    in_time = _answered_within(queue, load, impatience, agents.value, limit)
    wait_if_unserved = jnp.where(impatience > 0, patience, jnp.inf)
    results = CallCentre(
        service_level=queue.prompt + queue.waiting * in_time,
        waiting=queue.waiting,
        abandonment=queue.abandonment,
        mean_wait=jnp.where(queue.served, queue.wait * handle_time, wait_if_unserved),
        occupancy=queue.occupancy,
    )
    is_closed = (load == 0) & (agents.value == 0)
    when_closed = (1, 0, 0, 0, 0)
    return CallCentre(
        *(jnp.where(is_closed, closed, value) for closed, value in zip(when_closed, results, strict=True))
    )
