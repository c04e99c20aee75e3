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


def _integral(fall: Callable[[Array], Array], derivative: Array, curvature: Array, limit: Any) -> Array:
    """Return ∫ exp(−fall(u)) du over [0, limit], entry by entry.

    `fall` is convex and 0 at u = 0, where it has this first `derivative` and about this `curvature`. The rule covers
    only the part where the integrand matters. A parabola guesses where that ends, and Newton's steps correct it.
    """
    near_limit = limit * (1 - 1e-4)

    def newton(_: Array, end: Array) -> Array:
        depth, steepness = jax.jvp(fall, (end,), (jnp.ones_like(end),))
        better = jnp.where(steepness > 0, end + (_DEPTH - depth) / steepness, near_limit)
        return lax.stop_gradient(jnp.minimum(better, near_limit))

    by_parabola = 2 * _DEPTH / (derivative + jnp.hypot(derivative, jnp.sqrt(2 * _DEPTH * curvature)))
    first_guess = lax.stop_gradient(jnp.minimum(jnp.abs(by_parabola), near_limit))
    end = lax.fori_loop(0, 3, newton, first_guess)
    end = lax.stop_gradient(jnp.where(end < near_limit, end, limit))
    nodes_first = (-1,) + (1,) * end.ndim
    nodes = jnp.asarray((_NODES + 1) / 2, float).reshape(nodes_first)
    weights = jnp.asarray(_WEIGHTS / 2, float).reshape(nodes_first)
    return end * jnp.sum(weights * jnp.exp(-fall(end * nodes)), 0)


def _gamma_at_zero(shape: Array, x: Array) -> tuple[Array, Array]:
    """Return the gamma cdf and density at x = 0, as Taylor series that keep two derivatives in x where they exist."""
    second_order = jnp.where(shape == 1, -0.5, jnp.where(shape == 2, 0.5, 0.0))
    cdf = jnp.where(shape == 1, x, 0.0) + second_order * x**2
    density = jnp.where(shape == 1, 1 - x, jnp.where(shape == 2, x, 0.0))
    return cdf, density


@jax.jit
def gamma_tails(shape: Array, x: Array) -> tuple[Array, Array, Array]:
    """Return P(X <= x), P(X > x) and the density at x >= 0, for a gamma law of rate 1. An infinite density reads 0."""
    shape, x = jnp.broadcast_arrays(jnp.asarray(shape, float), jnp.asarray(x, float))
    positive = x > 0
    safe_x = jnp.where(positive, jnp.minimum(x, float(precision().max) ** 0.5), 1.0)
    log_first_term = log_poisson(shape, safe_x)
    upper_is_smaller = safe_x >= jnp.maximum(shape, 1.0)
    by_series = ~upper_is_smaller & (safe_x < _SERIES_BELOW)

    series_x = jnp.where(by_series, safe_x, 0.0)

    def horner_step(n: Array, total: Array) -> Array:
        return 1 + total * series_x / (shape + (_SERIES_TERMS - n))

    series = lax.fori_loop(0, _SERIES_TERMS, horner_step, jnp.ones_like(shape))

    # The integration variable is the distance of log X from log x. Where the series serves, the inputs are dummies.
    integral_shape = jnp.where(by_series, 1.0, shape)
    integral_x = jnp.where(by_series, 1.0, safe_x)
    direction = jnp.where(upper_is_smaller | by_series, 1.0, -1.0)

    def fall(u: Array) -> Array:
        return integral_x * jnp.expm1(direction * u) - integral_shape * direction * u

    limit = jnp.where(direction > 0, 4.0, 8.0)
    integral = _integral(fall, jnp.abs(integral_x - integral_shape), integral_x, limit)

    smaller_tail = jnp.exp(log_first_term) * jnp.where(by_series, series, shape * integral)
    cdf = jnp.where(upper_is_smaller, 1 - smaller_tail, smaller_tail)
    survival = jnp.where(upper_is_smaller, smaller_tail, 1 - smaller_tail)
    density = shape * jnp.exp(log_first_term - log(safe_x))
    cdf_at_zero, density_at_zero = _gamma_at_zero(shape, jnp.where(positive, 0.0, x))
    return (
        jnp.where(positive, cdf, cdf_at_zero),
        jnp.where(positive, survival, 1 - cdf_at_zero),
        jnp.where(positive, density, density_at_zero),
    )


def binomial(k: Array, trials: Array, p: Array, q: Array) -> Array:
    """Return the chance of k successes in `trials`, where q = 1 − p is given to its own full accuracy.

    It is the chance of two Poisson counts, the successes and the failures, given their sum.
    """
    # The fourth array only takes part in the broadcasting, so that both stacks have one shape.
    counts = jnp.stack(jnp.broadcast_arrays(k, trials - k, trials, p)[:3])
    means = jnp.stack(jnp.broadcast_arrays(trials * p, trials * q, trials, k)[:3])
    of_successes, of_failures, of_sum = poisson(jnp.maximum(counts, 0), means)
    return jnp.where((k >= 0) & (k <= trials), of_successes * of_failures / of_sum, 0.0)


@jax.jit
def binomial_tails(k: Array, trials: Array, p: Array, q: Array) -> tuple[Array, Array]:
    """Return the chances of at most k successes in `trials` and of more than k, where q = 1 − p."""
    upper_is_smaller = k + 0.5 > trials * p
    # Restate the smaller tail as "at least `needed` successes", swapping success and failure if it is the lower one.
    needed = jnp.where(upper_is_smaller, k + 1, trials - k)
    p, q = jnp.where(upper_is_smaller, p, q), jnp.where(upper_is_smaller, q, p)
    possible = needed <= trials
    successes = jnp.where(possible, needed, 1.0)
    failures = jnp.where(possible, trials - needed, 0.0)
    odds = jnp.where(failures > 0, p, 0.0) / jnp.where(failures > 0, q, 1.0)

    def fall(u: Array) -> Array:
        return -(successes - 1) * jnp.log1p(-u) - failures * jnp.log1p(odds * u)

    integral = _integral(fall, successes - 1 - failures * odds, successes + failures * odds**2, 1.0)
    smaller_tail = binomial(needed, trials, p, q) * successes * integral
    at_most = jnp.where(upper_is_smaller, 1 - smaller_tail, smaller_tail)
    return at_most, jnp.where(upper_is_smaller, smaller_tail, 1 - smaller_tail)
