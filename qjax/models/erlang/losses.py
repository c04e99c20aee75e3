"""Erlang's loss formula and what follows from it. Each is an integral with one peak, at the same cost for any size."""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import AllSizes, Extent, Field, Number, Size, Tuning
from qjax._engine import model
from qjax._numerics.ranges import PROBABILITY, Range
from qjax._numerics.roots import find_root
from qjax._numerics.special import log, precision, ratio
from qjax.models.erlang import integrals, recursions

_UNROLLED_SERVERS = 256  # code for one whole number up to this unrolls the recursion; the quadrature is faster beyond
_LOAD = Number("offered traffic in erlangs", traffic=True)
SERVERS = Size("number of servers", ignored=("max_servers",))
BLOCKING = Field("chance that a call finds every server busy", probability=True)
QUADRATURE: dict[str, Any] = {"footprint": lambda: 256}
_SOURCE = (
    "A. K. Erlang, Solution of some problems in the theory of probabilities of significance in automatic telephone "
    "exchanges (1917); for real servers, D. Jagerman, Some properties of the Erlang loss function, BSTJ 53 (1974)."
)
GROUP: dict[str, Any] = {
    "source": _SOURCE,
    "load": _LOAD,
    "servers": SERVERS,
    "example": {"load": 10.0, "servers": 12},
    **QUADRATURE,
}


def _unrolls(servers: Any) -> bool:
    """Return whether `servers` is one known whole number, small enough for the unrolled recursion."""
    return isinstance(servers, int) and servers <= min(_UNROLLED_SERVERS, -0.6 * precision().minexp)


def blocking_of(load: Array, servers: Extent) -> Array:
    """Return Erlang B, by the faster method for these servers."""
    if _unrolls(servers.value):
        return integrals.whole_loss(load, servers.value)
    return integrals.loss(load, jnp.asarray(servers.value, float))


def blocking_and_admission(load: Array, servers: Extent) -> tuple[Array, Array]:
    """Return Erlang B and 1 − B, which keeps its digits in any overload."""
    if _unrolls(servers.value):
        if servers.value == 0:
            return jnp.ones_like(load), jnp.zeros_like(load)
        overflow = load * integrals.whole_loss(load, servers.value - 1)  # the traffic offered to the last server
        last_server = jnp.full_like(load, servers.value)
        return recursions.share_of(overflow, last_server), recursions.share_of(last_server, overflow)
    count = jnp.asarray(servers.value, float)
    log_blocking = integrals.log_loss(jnp.where(load > 0, load, 1.0), count)
    blocking = integrals.near_no_load(jnp.exp(log_blocking), load, count, 1.0, 0.5)
    return blocking, jnp.where(load > 0, -jnp.expm1(log_blocking), 1 - blocking)


def _erlang_b_at_all_servers(load: Array, servers: int) -> Array:
    """Return Erlang B for 0 to `servers` servers."""
    return recursions.loss_by_servers(load, servers)


@model("erlang_b", tuning=Tuning(block_factor=8), all_sizes=AllSizes("servers", _erlang_b_at_all_servers), **GROUP)
def erlang_b(load: Array, servers: Extent) -> Annotated[Array, BLOCKING]:
    """Erlang B: the blocking probability of a loss system, for any real number of servers.

    B = load^x e^−load / Γ(x + 1, load) with x = servers.
    """
    return blocking_of(load, servers)


def _log_erlang_b_at_all_servers(load: Array, servers: int) -> Array:
    """Return the logarithm of Erlang B for 0 to `servers` servers."""
    with_load = recursions.log_loss_by_servers(jnp.where(load > 0, load, 1.0), servers)
    without_load = jnp.where(jnp.arange(servers + 1) > 0, -jnp.inf, 0.0)
    return jnp.where(load > 0, with_load, without_load)


@model("log_erlang_b", all_sizes=AllSizes("servers", _log_erlang_b_at_all_servers), **GROUP)
def log_erlang_b(load: Array, servers: Extent) -> Annotated[Array, Field("natural logarithm of Erlang B")]:
    """The logarithm of Erlang B, accurate where B itself underflows. It is −inf at load 0."""
    count = jnp.asarray(servers.value, float)
    with_load = integrals.log_loss(jnp.where(load > 0, load, 1.0), count)
    without_load = jnp.where(count > 0, -jnp.inf, 0.0)
    return jnp.where(load > 0, with_load, without_load)


@model(
    "erlang_b_servers",
    load=_LOAD,
    blocking=Number("the blocking probability to meet", Range(0, 1, "(]")),
    example={"load": 10.0, "blocking": 0.01},
    source=_SOURCE,
    **QUADRATURE,
)
def erlang_b_servers(load: Array, blocking: Array) -> Annotated[Array, Field("real number of servers; round it up")]:
    """The real number of servers at which Erlang B equals `blocking`. It is 0 with no load."""
    needed = (load > 0) & (blocking < 1)
    log_odds = integrals.log_odds_of(jnp.where(needed, blocking, 0.5))
    servers = integrals.servers_for(jnp.where(needed, load, 1.0), log_odds)
    # Round-off must not lift a whole answer to the next one when it is rounded up.
    excess = lax.stop_gradient(servers - jnp.round(servers))
    round_off = jnp.where(abs(excess) < precision().eps ** 0.85 * servers, excess, 0.0)
    return jnp.where(needed, servers - round_off, 0)


@model(
    "erlang_b_load",
    servers=SERVERS,
    blocking=Number("the blocking probability to meet", Range(0, 1, "[)")),
    example={"servers": 15, "blocking": 0.01},
    source=_SOURCE,
    **QUADRATURE,
)
def erlang_b_load(servers: Extent, blocking: Array) -> Annotated[Array, Field("offered traffic in erlangs")]:
    """The load at which Erlang B equals `blocking`. It is 0 with no servers."""
    has_load = (blocking > 0) & (servers.value > 0)
    log_odds = integrals.log_odds_of(jnp.where(has_load, blocking, 0.5))
    load = integrals.load_for(jnp.where(has_load, servers.value, 1.0), log_odds)
    near_zero = jnp.where(servers.value == 1, blocking / (1 - blocking), 0.0)  # has the derivatives at a blocking of 0
    return jnp.where(has_load, load, near_zero)


@model(
    "erlang_b_extended",
    load=Number("erlangs of first attempts", traffic=True),
    servers=SERVERS,
    redial=Number("share of the blocked calls that try again", PROBABILITY),
    example={"load": 12.0, "servers": 15, "redial": 0.6},
    source="J. Jewett, J. Shrago and B. Yomtov, Designing optimal voice networks for businesses, government, and "
    "telephone companies (1980).",
    **QUADRATURE,
)
def erlang_b_extended(load: Array, servers: Extent, redial: Array) -> Annotated[Array, BLOCKING]:
    """Extended Erlang B: the blocking of an attempt, when a share of the blocked calls tries again.

    It is Erlang B at the load A of all attempts, where A = load + redial × A × B(A). Retries are taken as Poisson
    traffic. If every call retries and `load` reaches `servers`, all attempts are blocked.
    """
    n = jnp.asarray(servers.value, float)
    jammed = (n == 0) | ((redial == 1) & (load >= n))
    # Where there is no root to find, a harmless system stands in.
    has_root = (load > 0) & ~jammed
    when_jammed = 1 - (1 - redial) * ratio(n, load - n)  # 1, with the derivative towards fewer redials
    n = jnp.where(jammed, 2.0, n)
    log_first_attempts = log(jnp.where(has_root, load, 1.0))
    again = jnp.where(has_root, redial, 0.0)

    def excess(log_attempts: Array) -> Array:
        accepted = jax.nn.sigmoid(integrals.log_odds(jnp.exp(log_attempts), n))
        return log_attempts + log(1 - again + again * accepted) - log_first_attempts

    low = log_first_attempts - 1e-3
    high = log_first_attempts - jnp.log(jnp.maximum(1 - again, precision().eps)) + 1e-3
    root = find_root(excess, log_first_attempts, low, high, atol=float(precision().eps) ** 0.7)
    near_zero = load + jnp.where(n == 1, redial * load**2, 0.0)  # gives the first two derivatives at load 0
    attempts = jnp.where(load > 0, jnp.exp(root.value), near_zero)
    return jnp.where(jammed, when_jammed, integrals.loss(attempts, n))
