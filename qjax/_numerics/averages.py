"""Averages over [0, 1] that are 0/0 in closed form at x = 0, for real or complex x.

Each family is closed under differentiation, so a derivative of any order is one more member of it. That keeps its
digits, and is a far shorter program than the derivative of a series.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from qjax._numerics.special import polynomial


def reciprocal(x: Array) -> Array:
    """1/x. A complex x must have a square within range: XLA's division guards that too, at many times the code."""
    return jnp.conj(x) * (1 / _square(x)) if jnp.iscomplexobj(x) else 1 / x


def _square(x: Array) -> Array:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def mean_decay(x: Array, k: int) -> Array:
    """∫ t^k exp(−x t) dt. For k = 0 it is (1 − exp(−x))/x."""
    small, end = _square(x) < 0.04, jnp.exp(-x)
    far = jnp.where(small, 1.0, x)
    top = 1 - end
    for i in range(1, k + 1):
        top = i * top / far - end
    series = polynomial([(-1) ** i / (math.factorial(i) * (i + k + 1)) for i in range(11)], x)
    return jnp.where(small, series, top) / far  # XLA copies a series into each of its users, but not a quotient


mean_decay.defjvp(lambda k, x, dx: (mean_decay(x[0], k), -mean_decay(x[0], k + 1) * dx[0]))


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def mean_inverse(x: Array, k: int) -> Array:
    """∫ t^k/(1 + x t)^(k+1) dt. For k = 0 it is log(1 + x)/x."""
    small = _square(x) < 0.0025
    far = jnp.where(small, 1.0, x)
    top = jnp.log(1 + x)
    for i in range(1, k + 1):
        top = top / far - 1 / (i * (1 + x) ** i)
    series = polynomial([(-1) ** i * math.comb(i + k, k) / (i + k + 1) for i in range(12)], x)
    return jnp.where(small, series, top) / far


mean_inverse.defjvp(lambda k, x, dx: (mean_inverse(x[0], k), -(k + 1) * mean_inverse(x[0], k + 1) * dx[0]))
