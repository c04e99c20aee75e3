"""Powers of two and logarithms from the bits of a float.

XLA calls the C library for each logarithm, and most processors convert 64-bit integers one at a time. Either keeps a
whole kernel from running on vectors, so these use neither.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.special import polynomial


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, f"uint{jnp.finfo(x.dtype).bits}")


def power_of_two(exponent: Array) -> Array:
    """2 ** exponent for a whole exponent: 0 below the normal range, and the greatest power above it. No derivative."""
    limits = jnp.finfo(exponent.dtype)
    bias = limits.maxexp - 1
    in_last_bits = jnp.clip(lax.stop_gradient(exponent), -bias, bias) + (2.0**limits.nmant + bias)
    return lax.bitcast_convert_type(_bits(in_last_bits) << limits.nmant, limits.dtype)


def exponent_of(x: Array) -> Array:
    """floor(log2 x) for a normal x > 0. No derivative."""
    limits = jnp.finfo(x.dtype)
    whole = jnp.asarray(2.0**limits.nmant, limits.dtype)
    in_last_bits = (_bits(lax.stop_gradient(x)) >> limits.nmant) | _bits(whole)
    return lax.bitcast_convert_type(in_last_bits, limits.dtype) - (whole + (limits.maxexp - 1))


def log_parts(x: Array, less_one: Array) -> tuple[Array, Array, Array]:
    """k, f and q such that log x = k log 2 + f q, for a normal x > 0. Where k is 0, f is `less_one`, which is x − 1."""
    doublings = exponent_of(x * math.sqrt(0.5)) + 1
    rest = jnp.where(doublings == 0, less_one, x * power_of_two(2 - doublings) / 4 - 1)
    inverse = 1 / (2 + rest)
    return doublings, rest, inverse * polynomial([2 / (2 * i + 1) for i in range(10)], (rest * inverse) ** 2, 2)


@jax.jit
def quick_log(x: Array) -> Array:
    """log x for a normal x > 0. No derivative."""
    doublings, rest, series = log_parts(x, x - 1)
    return doublings * math.log(2) + rest * series
