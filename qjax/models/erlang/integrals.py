"""Erlang's loss function for real servers: its odds and its inverses."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.tracing import custom_jvp
from qjax._numerics.bits import quick_log
from qjax._numerics.quadrature import gamma_rule
from qjax._numerics.roots import implicit_root, search_root
from qjax._numerics.special import deviance, log, polynomial, precision, ratio

_CHAINS = 8  # interleaved chains of the recursion, enough to hide the latency of each multiply-add


class OddsIntegral(NamedTuple):
    """∫ exp(x s − a (e^s − 1)) ds over s > 0, for the load a and x servers. Times x it is the odds (1 − B)/B."""

    log_value: Array
    peak: Array  # the s around which the nodes lie
    u: Array  # (node,): the nodes s, less the peak
    terms: Array  # (node,): their terms, up to a common factor


def odds_integral(load: Array, servers: Array) -> OddsIntegral:
    """Return the integral behind Erlang B, for load > 0 and servers >= 0."""
    a, x = lax.stop_gradient((load, servers))
    c = jnp.maximum(jnp.maximum(a, x), 1.0)  # a e^s at the peak
    peak = jnp.where(c < 2 * a, jnp.log1p((c - a) / a), jnp.log(c) - jnp.log(a))
    moved = (load - a) / a  # 0, with a derivative
    u, terms = gamma_rule(servers, c * (1 + moved), 1.0, peak, jnp.inf + c)
    log_height = deviance(c, a) + (servers - c) * peak - moved * (c - a)
    return OddsIntegral(log_height + log(terms.sum()), peak, u, terms)


def log_odds_of(blocking: Array) -> Array:
    """Return log((1 − B)/B) for 0 < B < 1."""
    return jnp.log1p(-blocking) - log(blocking)


def log_odds(load: Array, servers: Array) -> Array:
    """Return log((1 − B)/B) for load > 0 and servers > 0."""
    return log(servers) + odds_integral(load, servers).log_value


def idle_per_busy(integral: OddsIntegral) -> Array:
    """Return the mean number of idle servers over that of busy ones, which keeps its digits in any overload.

    Integration by parts shows that it is the mean of e^s − 1 under the integrand.
    """
    return ratio((integral.terms * jnp.expm1(integral.peak + integral.u)).sum(), integral.terms.sum())


def log_loss(load: Array, servers: Array) -> Array:
    """Return log B for load > 0 and servers >= 0."""
    log_integral, has_servers = odds_integral(load, servers).log_value, servers > 0
    with_servers = jax.nn.softplus(log(jnp.where(has_servers, servers, 1.0)) + log_integral)
    without_servers = jnp.log1p(servers * jnp.exp(jnp.where(has_servers, 0.0, log_integral)))  # 0, with a derivative
    return -jnp.where(has_servers, with_servers, without_servers)


def near_no_load(general: Array, load: Array, servers: Array, first: Any, second: Any) -> Array:
    """Return the blocking `general` where load > 0, and at load 0 a series that has the right derivatives.

    With one server the blocking begins as `first` × load, and with two as `second` × load².
    """
    series = jnp.where(servers == 2, second * load**2, 0.0)
    series = jnp.where(servers == 1, first * load / (1 + first * load), series)
    series = jnp.where(servers == 0, 1.0, series)
    return jnp.where(load > 0, general, series)


def loss(load: Array, servers: Array) -> Array:
    """Return Erlang B for load >= 0 and servers >= 0."""
    with_load = jnp.exp(log_loss(jnp.where(load > 0, load, 1.0), servers))
    return near_no_load(with_load, load, servers, 1.0, 0.5)


def _inverse_loss_coefficients(servers: int) -> list[float]:
    """Return the coefficients of 1/B = Σ n!/(n−k)! load^−k in powers of n/load. They only fall, to about e^−n."""
    return list(itertools.accumulate(range(servers, 0, -1), lambda c, left: c * left / servers, initial=1.0))


@functools.partial(custom_jvp, nondiff_argnums=(1,))
def whole_loss(load: Array, servers: int) -> Array:
    """Return Erlang B by the recursion 1/B(n) = 1 + (n/load)/B(n−1), unrolled. Where 1/B overflows, B is rightly 0."""
    if servers == 0:
        return jnp.ones_like(load)
    return 1 / polynomial(_inverse_loss_coefficients(servers), servers / load, _CHAINS)


@whole_loss.defjvp
def _whole_loss_jvp(servers: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (load,), (tangent,) = primals, tangents
    if servers == 0:
        return jnp.ones_like(load), jnp.zeros_like(tangent)
    fewer = whole_loss(load, servers - 1)
    share = 1 / (servers + load * fewer)
    value = load * fewer * share
    return value, servers * share * (fewer - value) * tangent


def bracket_servers(a: Array, blocking: Array, admitted: Array, rarity: Array) -> tuple[Array, Array, Array]:
    """Return a guess at the servers that give the blocking B at the load `a`, a lower bound and an upper bound.

    `admitted` is 1 − B, and `rarity` is −log B.
    """
    # Idle servers: the odds in overload, and a Gaussian tail at light load.
    tail = quick_log(jnp.minimum(1 + lax.rsqrt(6 * a) / blocking, precision().max))
    spare = jnp.sqrt(2 * a * tail) + rarity / (3 + quick_log(1 + 1 / a))
    guess = a * admitted + spare * lax.rsqrt(1 + (spare * blocking / admitted) ** 2)
    return guess, a * admitted, a + jnp.sqrt(2 * a * rarity) + rarity + 1


def servers_for(load: Array, odds: Array) -> Array:
    """Return the real number of servers at which log((1 − B)/B) is `odds`, for load > 0."""
    a, target = lax.stop_gradient((load, odds))
    start = bracket_servers(a, jax.nn.sigmoid(-target), jax.nn.sigmoid(target), jax.nn.softplus(target))

    def residual(log_x: Array) -> tuple[Array, Array]:
        """Return the error of the log odds, and its derivative in log x as Halley's method corrects it."""
        x = jnp.exp(log_x)
        integral = odds_integral(a, x)
        total, first, second = ((integral.terms * integral.u**k).sum() for k in range(3))
        mean = integral.peak + first / total
        variance = second / total - (first / total) ** 2
        error = log_x + integral.log_value - target
        derivative = 1 + x * mean
        curvature = x * mean + x**2 * variance
        return error, derivative * jnp.clip(1 - error * curvature / (2 * derivative**2), 0.5, 2.0)

    enough = jnp.cbrt(1e3 * precision().eps / (1 + a))  # Halley's step leaves about a/12 times its cube
    found = search_root(residual, *map(jnp.log, start), rtol=0.0, atol=enough)
    root = jnp.where(found.converged, jnp.exp(found.value), jnp.nan)
    return implicit_root(lambda x: log_odds(load, x) - odds, root)


def load_for(servers: Array, odds: Array) -> Array:
    """Return the load at which log((1 − B)/B) is `odds`, for servers > 0."""
    x, target = lax.stop_gradient((servers, odds))

    def residual(log_a: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda y: target - log_odds(jnp.exp(y), x), (log_a,), (jnp.ones_like(log_a),))

    # The carried load is below x, and B <= load^x / Γ(x + 1).
    high = jnp.log(x) + jax.nn.softplus(-target)
    low = jnp.maximum((jax.lax.lgamma(x + 1) - jax.nn.softplus(target)) / x - 1e-3, jnp.log(precision().tiny) + 1)
    found = search_root(residual, high, low, high + 1e-3, atol=float(precision().eps) ** 0.7)
    root = jnp.where(found.converged, jnp.exp(found.value), jnp.nan)
    return implicit_root(lambda a: log_odds(a, servers) - odds, root)
