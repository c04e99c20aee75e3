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
    """Return the bits of each float as an unsigned integer of the same width."""
    return lax.bitcast_convert_type(x, f"uint{jnp.finfo(x.dtype).bits}")


def power_of_two(exponent: Array) -> Array:
    """Return 2 ** exponent for whole exponents, given as floats. It has no derivative.

    Below the range of normal numbers the result is 0, and above it the greatest power of two.
    """
    limits = jnp.finfo(exponent.dtype)
    bias = limits.maxexp - 1
    clipped = jnp.clip(lax.stop_gradient(exponent), -bias, bias)
    # Adding 2^nmant leaves a whole number in the last bits of the mantissa. A shift moves it into the exponent's field.
    in_last_bits = clipped + (2.0**limits.nmant + bias)
    return lax.bitcast_convert_type(_bits(in_last_bits) << limits.nmant, limits.dtype)


def exponent_of(x: Array) -> Array:
    """Return floor(log2 x) as a float, for a normal x > 0. It has no derivative."""
    limits = jnp.finfo(x.dtype)
    bias = limits.maxexp - 1
    biased_exponent = _bits(lax.stop_gradient(x)) >> limits.nmant
    # Placed in the last bits of the float 2^nmant, an integer is added to that float.
    offset = jnp.asarray(2.0**limits.nmant, limits.dtype)
    return lax.bitcast_convert_type(biased_exponent | _bits(offset), limits.dtype) - (offset + bias)


def log_parts(x: Array, less_one: Array) -> tuple[Array, Array, Array]:
    """Return k, f and q such that x = 2^k (1 + f) and log x = k log 2 + f q, for a normal x > 0.

    `less_one` is x − 1, which the caller may know to more digits than x. It is returned as f where k is 0.
    """
    doublings = exponent_of(x * math.sqrt(0.5)) + 1
    rest = jnp.where(doublings == 0, less_one, x * power_of_two(2 - doublings) / 4 - 1)
    # log(1 + f) = 2 artanh(s) = 2 (s + s³/3 + ...) with s = f/(2 + f).
    inverse = 1 / (2 + rest)
    series = polynomial([2 / (2 * i + 1) for i in range(10)], (rest * inverse) ** 2, chains=2)
    return doublings, rest, inverse * series


@jax.jit
def quick_log(x: Array) -> Array:
    """Return log x for a normal x > 0. Do not differentiate it."""
    doublings, rest, series = log_parts(x, x - 1)
    return doublings * math.log(2) + rest * series
