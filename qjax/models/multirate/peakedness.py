"""The variance-to-mean ratio of the traffic that an Erlang group loses, given its load A and its blocking.

With V the real number of servers that has this blocking and R the lost load, it is Riordan's 1 − R + A/(V + 1 − A + R).
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.compiler import materialize
from qjax._backend.lanes import any_lane, in_one_row
from qjax._numerics.bits import quick_log
from qjax._numerics.roots import implicit_root
from qjax._numerics.special import log, precision, stirling_series
from qjax.models.erlang import integrals

_TERMS = 64  # of the series that inverts Erlang B; they serve loads up to about 35 erlangs


def by_quadrature(load: Array, odds: Array) -> Array:
    """Return the peakedness at any size, from the load and `odds` = log((1 − B)/B).

    The mean number of idle servers, V − A + R, would cancel in overload, so it is found as an integral.
    """
    servers = integrals.servers_for(load, odds)
    integral = integrals.odds_integral(load, servers)
    odds = log(servers) + integral.log_value
    grown = jnp.expm1(integral.u) - jnp.expm1(-integral.peak)  # (e^s − 1) e^−peak
    extra = (integral.terms * grown).sum() / integral.terms.sum()
    idle = servers * extra / (extra + jnp.exp(-integral.peak))
    return 1 + load * (jax.nn.sigmoid(odds) - jax.nn.sigmoid(-odds) * idle) / (1 + idle)


class _Secant(NamedTuple):
    """The state of the secant steps that find the number of servers."""

    x: Array  # the number of servers
    step: Array  # the last change of x
    miss: Array  # the error in −log B before that step
    growth: Array  # the factor by which round-off has grown in that error
    taken: Array  # the number of steps


def _lead(a: Array, x: Array) -> tuple[Array, Array]:
    """Return e^a a^−x x! as an exponent and a factor, by Stirling's series for a greater factorial."""
    shift = 15
    k = x + shift
    rising = math.prod(1 - i * (1 / k) for i in range(1, shift))
    return a - k + x * quick_log(k / a) + stirling_series(k), jnp.sqrt(2 * math.pi * k) / rising


def _tail(a: Array, x: Array) -> Array:
    """Return Σ a^k x!/(x + k)! over k >= 1. Keeping numerator and denominator apart saves a division a term."""
    terms = _TERMS
    scale = 1 / (x + terms / 2)

    def horner(fraction: tuple[Array, Array], offset: Any) -> tuple[tuple[Array, Array], None]:
        bottom = fraction[1] * (1 + offset * scale)
        return (bottom + (a * scale) * fraction[0], bottom), None

    offsets = np.arange(terms, 1, -1) - terms / 2
    (top, bottom), _ = lax.scan(horner, (jnp.ones_like(x), jnp.ones_like(x)), offsets, unroll=True)
    return a * top / (bottom * (x + 1))


@in_one_row
def _small_group(a: Array, blocking: Array) -> tuple[Array, Array]:
    """Return the real number of servers V that has this blocking at the load `a`, and whether it is accurate.

    It solves 1/B = e^A A^−V V! − Σ A^k V!/(V + k)!, which is far faster than quadrature but serves small loads only.
    log B is concave in V, so plain secant steps find V, at a fraction of the cost of a bracketed search.
    """
    eps = float(precision().eps)
    rarity = materialize(-quick_log(blocking))
    guess, low, high = materialize(integrals.bracket_servers(a, blocking, 1 - blocking, rarity))
    # Roughly the derivative of −log B in the servers.
    derivative = quick_log(((guess + 1) / a + blocking) * lax.rsqrt(1 + (1 - blocking) / (guess + 1)))

    def advance(s: _Secant) -> _Secant:
        exponent, factor = materialize(_lead(a, s.x))
        left = materialize(jnp.maximum(factor - materialize(_tail(a, s.x)) * jnp.exp(-exponent), eps))
        miss = materialize(exponent + quick_log(left) - rarity)
        steepness = jnp.where(s.taken == 0, derivative, (miss - s.miss) / s.step)
        x = jnp.where(moving(s), jnp.clip(s.x - miss / steepness, low, high), s.x)
        return _Secant(x, x - s.x, miss, factor / left * (40 + a + x + jnp.abs(exponent)), s.taken + 1)

    def moving(s: _Secant) -> Array:
        return jnp.abs(s.step) > eps**0.5 * s.x

    first = _Secant(guess, guess, guess, guess, jnp.int32(0))
    last = lax.while_loop(lambda s: moving(s).any() & (s.taken < 10), advance, first)
    x, error = last.x, eps * last.growth / derivative
    converged = ~moving(last) & (low < x) & (x < high)
    idle = x - a * (1 - blocking)
    error_is_harmless = error * a < eps**0.64 * (1 + idle) ** 2
    enough_terms = a < eps ** (1 / _TERMS) * (x + _TERMS / math.e)
    return x, converged & error_is_harmless & enough_terms


def min_blocking() -> float:
    """Return the smallest blocking that `overflow_peakedness` tells apart. Below it, use `by_quadrature`."""
    return 1e3 * float(precision().tiny)


def overflow_peakedness(load: Array, blocking: Array) -> Array:
    """Return the peakedness for a load >= 0 and a blocking in [0, 1]. It is 1 if nothing is offered, or all is lost."""
    limits = precision()
    bursty = (load > 0) & (blocking < 1 - 4 * limits.eps)
    load = jnp.where(bursty, load, 1.0)
    blocking = jnp.where(bursty, jnp.maximum(blocking, min_blocking()), 0.5)
    servers, small = _small_group(*lax.stop_gradient((load, blocking)))
    odds = integrals.log_odds_of(blocking)
    servers = implicit_root(lambda x: integrals.log_odds(load, x) - odds, jnp.where(small, servers, load))
    riordan = 1 - load * blocking + load / (servers + 1 - load * (1 - blocking))
    large = lax.cond(any_lane(~small), jax.checkpoint(by_quadrature), lambda a, _: jnp.ones_like(a), load, odds)
    return jnp.where(bursty, jnp.where(small, riordan, large), 1.0)
