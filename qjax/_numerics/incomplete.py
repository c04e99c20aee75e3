"""Both tails of the gamma and binomial laws, each to full relative accuracy, at a cost that no argument changes.

The smaller tail is its first term times an integral of a log-concave function, taken by one Gauss-Legendre rule.
That is plain arithmetic, so it has derivatives of any order in every argument, the gamma shape included.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.special import log, log_poisson, poisson, precision

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(24)
_DEPTH = 33.0  # an integral ends where its integrand has fallen to exp(−_DEPTH)
_SERIES_BELOW, _SERIES_TERMS = 6.0, 28


def _integral(fall: Callable[[Array], Array], slope: Array, curvature: Array, limit: Any) -> Array:
    """∫ exp(−fall(u)) du over [0, limit], for a convex `fall` that leaves 0 with this slope and curvature."""
    near_limit = limit * (1 - 1e-4)

    def newton(_: Array, end: Array) -> Array:
        depth, steepness = jax.jvp(fall, (end,), (jnp.ones_like(end),))
        better = jnp.where(steepness > 0, end + (_DEPTH - depth) / steepness, near_limit)
        return lax.stop_gradient(jnp.minimum(better, near_limit))

    parabola = 2 * _DEPTH / (slope + jnp.hypot(slope, jnp.sqrt(2 * _DEPTH * curvature)))
    end = lax.fori_loop(0, 3, newton, lax.stop_gradient(jnp.minimum(jnp.abs(parabola), near_limit)))
    end = lax.stop_gradient(jnp.where(end < near_limit, end, limit))
    nodes, weights = (jnp.asarray(v / 2, float).reshape(-1, *[1] * end.ndim) for v in (_NODES + 1, _WEIGHTS))
    return end * jnp.sum(weights * jnp.exp(-fall(end * nodes)), 0)


@jax.jit
def gamma_tails(shape: Array, x: Array) -> tuple[Array, Array, Array]:
    """P(X <= x), P(X > x) and the density at x >= 0 of a gamma law of rate 1. An infinite density reads 0."""
    a, x = jnp.broadcast_arrays(jnp.asarray(shape, float), jnp.asarray(x, float))
    inside = x > 0
    y = jnp.where(inside, jnp.minimum(x, float(precision().max) ** 0.5), 1.0)
    log_first = log_poisson(a, y)
    upper = y >= jnp.maximum(a, 1.0)
    summed = ~upper & (y < _SERIES_BELOW)

    small = jnp.where(summed, y, 0.0)
    series = lax.fori_loop(0, _SERIES_TERMS, lambda n, s: 1 + s * small / (a + (_SERIES_TERMS - n)), jnp.ones_like(a))

    # The integration variable is the distance of log X from log x.
    b, z, sign = jnp.where(summed, 1.0, a), jnp.where(summed, 1.0, y), jnp.where(upper | summed, 1.0, -1.0)
    limit = jnp.where(sign > 0, 4.0, 8.0)
    integral = _integral(lambda u: z * jnp.expm1(sign * u) - b * sign * u, jnp.abs(z - b), z, limit)
    tail = jnp.exp(log_first) * jnp.where(summed, series, a * integral)

    zero = jnp.where(inside, 0.0, x)  # keeps two derivatives at x = 0 for the shapes that have them
    below = jnp.where(a == 1, zero, 0.0) + jnp.where(a == 1, -0.5, jnp.where(a == 2, 0.5, 0.0)) * zero**2
    density = jnp.where(a == 1, 1 - zero, jnp.where(a == 2, zero, 0.0))
    return (
        jnp.where(inside, jnp.where(upper, 1 - tail, tail), below),
        jnp.where(inside, jnp.where(upper, tail, 1 - tail), 1 - below),
        jnp.where(inside, a * jnp.exp(log_first - log(y)), density),
    )


def binomial(k: Array, trials: Array, p: Array, q: Array) -> Array:
    """The chance of k successes, where q = 1 − p: that of two Poisson counts, given their sum."""
    counts = jnp.stack(jnp.broadcast_arrays(k, trials - k, trials, p)[:3])
    means = jnp.stack(jnp.broadcast_arrays(trials * p, trials * q, trials, k)[:3])
    hits, misses, both = poisson(jnp.maximum(counts, 0), means)
    return jnp.where((k >= 0) & (k <= trials), hits * misses / both, 0.0)


@jax.jit
def binomial_tails(k: Array, trials: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """The chances of at most k successes and of more, where q = 1 − p."""
    upper = k + 0.5 > trials * p
    least = jnp.where(upper, k + 1, trials - k)  # the smaller tail is "at least this many" hits, or misses
    p, q = jnp.where(upper, p, q), jnp.where(upper, q, p)
    possible = least <= trials
    count, rest = jnp.where(possible, least, 1.0), jnp.where(possible, trials - least, 0.0)
    odds = jnp.where(rest > 0, p, 0.0) / jnp.where(rest > 0, q, 1.0)

    def fall(u: Array) -> Array:
        return -(count - 1) * jnp.log1p(-u) - rest * jnp.log1p(odds * u)

    integral = _integral(fall, count - 1 - rest * odds, count + rest * odds**2, 1.0)
    tail = binomial(least, trials, p, q) * count * integral
    return jnp.where(upper, 1 - tail, tail), jnp.where(upper, tail, 1 - tail)
