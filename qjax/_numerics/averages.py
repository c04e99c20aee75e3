"""Averages over [0, 1] that are 0/0 in closed form at x = 0, for real or complex x.

Each family is closed under differentiation, so a derivative of any order is one more member of it. That keeps its
digits, and is a far shorter program than the derivative of a series.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from qjax._backend.tracing import custom_jvp
from qjax._numerics.bits import log_parts, power_of_two
from qjax._numerics.special import polynomial

_CHAINS = 2  # interleaved chains of a series of a dozen terms, which hide the latency of each multiply-add


def reciprocal(x: Array) -> Array:
    """Return 1/x. For a complex x, |x|² must neither overflow nor underflow.

    XLA's own complex division guards against that too, with many times the code.
    """
    return jnp.conj(x) * (1 / _squared_size(x)) if jnp.iscomplexobj(x) else 1 / x


def _squared_size(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


def _series_or_quotient(near_zero: Array, series: Array, numerator: Array, x: Array) -> Array:
    """Return `series` where x is `near_zero`, and numerator/x elsewhere.

    The division comes last because XLA stores a quotient, where it would copy a series into each kernel that uses it.
    """
    return jnp.where(near_zero, series, numerator) / jnp.where(near_zero, 1.0, x)


def _decay_series(x: Array, k: int, terms: int) -> Array:
    """Return the first `terms` of the Taylor series of `mean_decay`."""
    coefficients = [(-1) ** i / (math.factorial(i) * (i + k + 1)) for i in range(terms)]
    return polynomial(coefficients, x, _CHAINS)


@partial(custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def mean_decay(x: Array, k: int) -> Array:
    """Return ∫ t^k exp(−x t) dt over [0, 1]. For k = 0 it is (1 − exp(−x))/x."""
    if k == 0 and not jnp.iscomplexobj(x):  # one series serves for small x, and for the exponential of any other
        capped = jnp.minimum(x, 64.0)
        halvings = jnp.floor(capped / math.log(2) + 0.5)
        rest = capped - halvings * math.log(2)
        series = _decay_series(rest, 0, 13)
        exponential = power_of_two(-halvings) * (1 - rest * series)  # exp(−x)
        return _series_or_quotient(halvings == 0, series, 1 - exponential, x)
    small = _squared_size(x) < 0.04
    exponential = jnp.exp(-x)
    numerator = 1 - exponential
    for i in range(1, k + 1):  # integration by parts raises the power of t by one
        numerator = i * numerator / jnp.where(small, 1.0, x) - exponential
    return _series_or_quotient(small, _decay_series(x, k, 11), numerator, x)


@mean_decay.defjvp
def _mean_decay_jvp(k: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    return mean_decay(x, k), -mean_decay(x, k + 1) * tangent


@partial(custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def mean_inverse(x: Array, k: int) -> Array:
    """Return ∫ t^k/(1 + x t)^(k+1) dt over [0, 1]. For k = 0 it is log(1 + x)/x."""
    if k == 0 and not jnp.iscomplexobj(x):
        doublings, rest, series = log_parts(1 + x, x)
        return _series_or_quotient(doublings == 0, series, doublings * math.log(2) + rest * series, x)
    small = _squared_size(x) < 0.0025
    numerator = jnp.log(1 + x) if jnp.iscomplexobj(x) else x * mean_inverse(x, 0)
    for i in range(1, k + 1):  # integration by parts raises the power of t by one
        numerator = numerator / jnp.where(small, 1.0, x) - 1 / (i * (1 + x) ** i)
    coefficients = [(-1) ** i * math.comb(i + k, k) / (i + k + 1) for i in range(12)]
    return _series_or_quotient(small, polynomial(coefficients, x, _CHAINS), numerator, x)


@mean_inverse.defjvp
def _mean_inverse_jvp(k: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (tangent,) = primals, tangents
    return mean_inverse(x, k), -(k + 1) * mean_inverse(x, k + 1) * tangent
