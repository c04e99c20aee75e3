"""Elementary and special functions that keep their digits, and their derivatives, at the edges."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from qjax._backend.tracing import custom_jvp

LOG_ZERO = -1e30
"""Stands for the logarithm of 0. Unlike −inf, it has finite differences."""

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


def precision() -> Any:
    """Return the `finfo` of the floating type in force: float64 under `jax.enable_x64`, else float32."""
    return np.finfo(np.float64 if jax.config.jax_enable_x64 else np.float32)  # type: ignore[attr-defined]


def negligible() -> float:
    """Return a weight far below round-off, whose square is still a normal number."""
    return float(precision().tiny) ** 0.45


@functools.partial(custom_jvp, nondiff_argnums=(1,))
def off_zero(rate: Array, times: float = 1.0) -> Array:
    """Return `rate` unchanged, except that while it is being differentiated a 0 becomes `times` × `negligible()`.

    The states that only this rate reaches then have a distribution, so that the one-sided derivative at 0 is right.
    """
    return rate


@off_zero.defjvp
def _off_zero_jvp(times: float, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (rate,), (tangent,) = primals, tangents
    return jnp.where(rate == 0, times * negligible(), rate), tangent


def dot(a: Any, b: Any) -> Array:
    """Return the matrix product at full precision, which a GPU gives only when asked."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def polynomial(coefficients: Sequence[Any], x: Array, chains: int = 1) -> Array:
    """Return Σ coefficients[k] x^k by Horner's rule, unrolled so that it fuses into one kernel.

    With several `chains`, the terms are dealt into that many shorter polynomials, which a processor runs side by side.
    """
    if chains > 1:
        starts = range(min(chains, len(coefficients)))
        return polynomial([polynomial(coefficients[start::chains], x**chains) for start in starts], x)
    total = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def ratio(top: Any, bottom: Any, otherwise: Any = 0.0) -> Array:
    """Return top / bottom where bottom > 0, and `otherwise` elsewhere. A tiny bottom keeps its derivatives finite."""
    defined = bottom > 0
    bottom = jnp.where(defined, bottom, 1.0)
    return jnp.where(defined, quotient(*jnp.broadcast_arrays(top * 1.0, bottom)), otherwise)


@custom_jvp
def quotient(top: Array, bottom: Array) -> Array:
    """Return top / bottom, with a derivative that does not square the bottom, as JAX's own does. That underflows."""
    return top / bottom


@quotient.defjvp
def _quotient_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    (top, bottom), (top_tangent, bottom_tangent) = primals, tangents
    value = quotient(top, bottom)
    return value, (top_tangent - value * bottom_tangent) * quotient(jnp.ones_like(value), bottom)


@custom_jvp
def log(x: Array) -> Array:
    """Return log x for x > 0. Unlike `jnp.log`, its second derivative does not overflow through 1/x² for tiny x."""
    return jnp.log(x)


log.defjvps(lambda tangent, _, x: tangent * quotient(jnp.ones_like(x), x))


def power(base: Array, exponent: Array) -> Array:
    """Return base ** exponent for base >= 0 and whole exponents >= 0, with the right two derivatives at base 0."""
    safe_base = jnp.where(base > 0, base, 1.0)
    found = jnp.where(base > 0, jnp.exp(exponent * log(safe_base)), 0.0)
    found = jnp.where(exponent == 2, base**2, found)
    found = jnp.where(exponent == 1, base, found)
    return jnp.where(exponent == 0, 1.0, found)


def deviance(k: Array, mean: Array) -> Array:
    """Return k log(k/mean) + mean − k for positive arguments, without cancellation when they are close."""
    gap = (k - mean) / (k + mean)
    artanh_terms = polynomial([1 / (2 * j + 3) for j in range(12)], gap**2)  # log(k/mean) = 2 artanh(gap)
    by_series = gap * (k - mean + 2 * k * gap**2 * artanh_terms)
    return jnp.where(jnp.abs(gap) < 0.2, by_series, k * (log(k) - log(mean)) + mean - k)


def stirling_series(k: Array) -> Array:
    """Return the error of Stirling's formula, log k! − log(√(2πk) (k/e)^k), by its series. It needs k >= 15."""
    return polynomial([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188], 1 / k**2) / k


def stirling_error(k: Array) -> Array:
    """Return the error of Stirling's formula, log k! − log(√(2πk) (k/e)^k), for any k > 0."""
    is_large = k >= 15
    large = jnp.where(is_large, k, 15.0)
    small = jnp.where(is_large, 1.0, k)
    direct = gammaln(small + 1) - (small + 0.5) * jnp.log(small) + small - _LOG_ROOT_2PI
    return jnp.where(is_large, stirling_series(large), direct)


def log_poisson(k: Array, mean: Array) -> Array:
    """Return log(mean^k e^−mean / k!) for real k > 0 and mean > 0, in the saddle-point form that suits any size."""
    return -deviance(k, mean) - stirling_error(k) - 0.5 * jnp.log(k) - _LOG_ROOT_2PI


def poisson(k: Array, mean: Array) -> Array:
    """Return the Poisson probability of each whole k >= 0, for mean >= 0."""
    general = jnp.exp(log_poisson(jnp.maximum(k, 1.0), jnp.where(mean > 0, mean, 1.0)))
    general = jnp.where(mean > 0, general, 0.0)
    # The first three probabilities are written out, since they carry the first two derivatives at a mean of 0.
    one_or_two = jnp.where(k == 1, mean, mean * (mean / 2))
    written_out = jnp.exp(-mean) * jnp.where(k == 0, 1.0, one_or_two)
    return jnp.where((k == 0) | ((k <= 2) & (mean < 50)), written_out, general)


@custom_jvp
def as_probability(x: Array) -> Array:
    """Return x clipped to [0, 1], to remove round-off. The derivative is not clipped."""
    return jnp.clip(x, 0.0, 1.0)


as_probability.defjvps(lambda tangent, _, __: tangent)


@custom_jvp
def non_negative(x: Array) -> Array:
    """Return x with 0 where round-off has left it negative. The derivative is x's, where `maximum` halves it at 0."""
    return jnp.maximum(x, 0.0)


non_negative.defjvps(lambda tangent, _, __: tangent)


@custom_jvp
def undefined_where(undefined: Array, x: Array) -> Array:
    """Return zeros whose derivative in x is NaN where `undefined`. Add them to a result that has no derivative there.

    If the caller masks that result out, it still adds nothing to a gradient.
    """
    # The select gives the zeros the same lanes as their derivative has; see `lanes.in_step`.
    return jnp.where(undefined, 0.0, jnp.zeros_like(x))


@undefined_where.defjvp
def _undefined_where_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    (undefined, x), (_, tangent) = primals, tangents

    def spoil(_: Any, change: Array) -> Array:
        return jnp.where(undefined & (change != 0), jnp.nan, jnp.zeros_like(change))

    # A product with NaN would spoil a change of 0 too. A linear solve may apply any function, in both modes.
    return undefined_where(undefined, x), lax.custom_linear_solve(lambda y: y, tangent, spoil, symmetric=True)
