"""The variance-to-mean ratio of the traffic that an Erlang group loses, given its load A and its blocking.

With V the real number of servers that has this blocking and R the lost load, it is Riordan's 1 − R + A/(V + 1 − A + R).
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics import erlang, tuning
from qjax._numerics.lanes import any_lane
from qjax._numerics.roots import implicit_root, search_root
from qjax._numerics.special import log, precision


def by_quadrature(load: Array, odds: Array) -> Array:
    """At any size. V − A + R, the mean number of idle servers, cancels in overload, so it is integrated instead."""
    servers = erlang.servers_for(load, odds)
    integral = erlang.odds_integral(load, servers)
    odds = log(servers) + integral.log_value
    grown = jnp.expm1(integral.u) - jnp.expm1(-integral.peak)  # (e^s − 1) e^−peak
    extra = (integral.terms * grown).sum() / integral.terms.sum()
    idle = servers * extra / (extra + jnp.exp(-integral.peak))
    return 1 + load * (jax.nn.sigmoid(odds) - jax.nn.sigmoid(-odds) * idle) / (1 + idle)


def _small_group(a: Array, blocking: Array, odds: Array) -> tuple[Array, Array]:
    """V by 1/B = e^A A^−V V! − Σ A^k V!/(V + k)!, at a third of the quadrature's cost, and whether that is accurate."""
    terms, eps = tuning.ERLANG_SERIES_TERMS, float(precision().eps)
    log_a, log_blocking = jnp.log(a), jnp.log(blocking)

    def residual(x: Array) -> tuple[Array, Array]:
        """log(blocking/B), and the first term over 1/B, by which round-off grows."""
        scale = 1 / (x + terms / 2)

        def horner(fraction: Any, offset: Any) -> tuple[Any, None]:
            top, bottom = fraction  # kept apart, to save a division a term
            return ((a * scale) * (bottom + top), bottom * (1 + offset * scale)), None

        offsets = np.arange(terms, 0, -1) - terms / 2
        rest = jnp.divide(*lax.scan(horner, (0 * x, 1 + 0 * x), offsets, unroll=terms // 4)[0])
        first = a - x * log_a + lax.lgamma(x + 1)
        left = jnp.maximum(1 - rest * jnp.exp(-first), eps)
        return first + jnp.log(left) + log_blocking, 1 / left

    guess, low, high = map(jnp.exp, erlang.bracket_servers(a, odds))
    slope = jnp.log((guess + 1) / a + blocking) - 0.5 * jnp.log1p((1 - blocking) / (guess + 1))  # of −log B, roughly
    x = search_root(lambda x: residual(x)[0], guess, low, high, slope=slope, rtol=eps**0.5, cap=10).value
    miss, cancelled = residual(x)
    error = (jnp.abs(miss) + eps * cancelled * (40 + a + x * jnp.abs(log_a))) / slope
    accurate = error * a < eps**0.64 * (1 + x - a * (1 - blocking)) ** 2
    return x, accurate & (a < eps ** (1 / terms) * (x + terms / math.e))


def overflow_peakedness(load: Array, blocking: Array) -> Array:
    """For load >= 0 and blocking in [0, 1]. It is 1 where nothing is offered, or all is lost."""
    limits = precision()
    bursty = (load > 0) & (blocking < 1 - 4 * limits.eps)
    load, blocking = jnp.where(bursty, load, 1.0), jnp.where(bursty, jnp.maximum(blocking, 1e3 * limits.tiny), 0.5)
    odds = erlang.log_odds_of(blocking)

    servers, small = _small_group(*lax.stop_gradient((load, blocking, odds)))
    servers = implicit_root(lambda x: erlang.log_odds(load, x) - odds, jnp.where(small, servers, load))
    riordan = 1 - load * blocking + load / (servers + 1 - load * (1 - blocking))
    large = lax.cond(any_lane(~small), jax.checkpoint(by_quadrature), lambda a, _: jnp.ones_like(a), load, odds)
    return jnp.where(bursty, jnp.where(small, riordan, large), 1.0)
