"""The exponential series cut at n, Σ_{k<n} w^k/k! and w^n/n!, of a sequence under convolution or of its spectrum.

Both come scaled by one arbitrary factor, so only ratios of them mean anything. The derivative of either is the same
series one term shorter, so no derivative passes through a loop and the loops may stop as soon as they are done.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics import tuning
from qjax._numerics.lanes import any_lane, lane_max


class Spectrum(NamedTuple):
    """Complex numbers as two real arrays, which compile to vector instructions where complex arrays do not."""

    real: Array
    imag: Array

    def times(self, other: "Spectrum") -> "Spectrum":
        """The product."""
        return Spectrum(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )


def _differentiable(evaluate: Callable[[Any, Array], Any], multiply: Callable[[Any, Any], Any]) -> Any:
    series = jax.custom_jvp(evaluate)

    @series.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        (w, n), (change, _) = primals, tangents
        below, last = series(w, jnp.maximum(n - 1, 0))
        some = (n > 0).astype(n.dtype)
        value = (
            jax.tree.map(lambda b, t: b + some * t, below, last),
            jax.tree.map(lambda t, up: jnp.where(n > 0, up / jnp.maximum(n, 1), t), last, multiply(last, w)),
        )
        return value, (multiply(below, change), jax.tree.map(lambda t: some * t, multiply(last, change)))

    return series


def convolver(w: Array) -> Callable[[Array], Array]:
    """x -> the first len(w) terms of x * w, with no cancellation: one matrix product on O(len^1.5) memory."""
    length = len(w)
    rows = min(2 * math.isqrt(length), length)
    columns = -(-length // rows)
    lags = np.arange(length + rows - 1, dtype=np.int32) - (rows - 1)
    shifted = jnp.pad(w, rows)[rows + lags + jnp.arange(rows, dtype=np.int32)[:, None]]

    def apply(x: Array) -> Array:
        padded = jnp.pad(x, (length, rows))[::-1]
        ends = [length - 1 - i * rows + 1 for i in range(columns)]
        windows = jnp.stack([padded[end : end + len(lags)] for end in ends])
        return jnp.matmul(windows, shifted.T, precision=lax.Precision.HIGHEST).ravel()[:length]

    return apply


def _by_convolution(w: Array, n: Array) -> tuple[Array, Array]:
    """Recursion (3) of the signals paper on the increments of G, rescaled at each step."""
    convolve = convolver(w)

    def advance(state: Any) -> Any:
        k, below, last = state
        summed, following = below + last, convolve(last) / (k + 1)
        scale = 1 / jnp.maximum(summed.max(), following.max())
        return k + 1, jnp.where(k < n, summed * scale, below), jnp.where(k < n, following * scale, last)

    start = (jnp.zeros(()), jnp.zeros_like(w), (jnp.arange(len(w)) == 0).astype(w.dtype))
    return lax.while_loop(lambda s: any_lane((s[0] < n) & (s[2] > 0)), advance, start)[1:]


sequence_series = _differentiable(_by_convolution, jax.checkpoint(lambda a, b: convolver(a)(b)))
"""(w, n) -> the two series of a non-negative sequence, cut to its length and accurate entry by entry."""


def _power(z: Spectrum, n: Array, bits: int) -> Spectrum:
    whole = n.astype(jnp.int32)
    result = Spectrum(jnp.ones_like(z.real), jnp.zeros_like(z.real))
    for bit in range(bits):
        result = jax.tree.map(functools.partial(jnp.where, (whole >> bit) & 1 == 1), result.times(z), result)
        z = z.times(z)
    return result


def _polynomial(groups: Array, used: Array, z: Spectrum) -> Spectrum:
    """Horner's rule over `used` groups of real coefficients, at two multiply-adds a term (Paterson-Stockmeyer)."""
    powers = [z]
    for k in range(2, groups.shape[1] + 1):
        powers.append(tuning.once(powers[k // 2 - 1].times(powers[k - k // 2 - 1])))

    def advance(i: Array, total: Spectrum) -> Spectrum:
        c = lax.dynamic_index_in_dim(groups, used - 1 - i, keepdims=False)
        real, imag = total.times(powers[-1])
        for k, power in enumerate(powers[:-1], 1):
            real, imag = real + c[k] * power.real, imag + c[k] * power.imag
        return Spectrum(real + c[0], imag)

    return lax.fori_loop(jnp.int32(0), used, advance, jax.tree.map(jnp.zeros_like, z))


def _by_spectrum(w: Spectrum, n: Array, most: int, depth: float) -> tuple[Spectrum, Spectrum]:
    group, count = min(tuning.SERIES_GROUP, math.isqrt(most) + 1), len(w.real)
    radius = jnp.maximum(w.real[0], 1.0)
    k = np.arange(group * (most // group + 1))
    log_factorials = jnp.asarray([math.lgamma(i + 1) for i in k])

    def log_term(i: Array) -> Array:
        return i * jnp.log(radius) - log_factorials[i.astype(jnp.int32)]

    peak = log_term(jnp.clip(n - 1, 0, jnp.floor(radius)))
    coefficients = jnp.exp(jnp.where(k < n, k * jnp.log(radius) - log_factorials - peak, -jnp.inf)).reshape(-1, group)
    used = lane_max(jnp.ceil(jnp.minimum(n, radius + 9 * jnp.sqrt(radius) + 40) / group).astype(jnp.int32))

    # The sum is at most e^Re(w) + (e|w|/degree)^degree. Frequencies past the last where that matters are left at 0.
    degree, square = jnp.maximum(n - 1, 1), (w.real / radius) ** 2 + (w.imag / radius) ** 2
    reach = degree / radius * jnp.exp((peak - depth) / degree - 1)
    matters = (square > reach**2) | ((w.real > peak - depth) & (square < (degree / radius) ** 2)) | (n < 2)
    tile = min(max(tuning.SERIES_TILE, count // 8), count)
    tiles = lane_max(jnp.where(matters, np.arange(count, dtype=np.int32) // tile + 1, 1).max())

    def fill(i: Array, series: Any) -> Any:
        z = jax.tree.map(lambda part: lax.dynamic_slice_in_dim(part, i * tile, tile) * (1 / radius), w)
        last = jax.tree.map(lambda part: part * jnp.exp(log_term(n) - peak), _power(z, n, most.bit_length()))
        found = _polynomial(coefficients, used, z), last
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_slice_in_dim(whole, part, i * tile, 0), series, found
        )

    return lax.fori_loop(jnp.int32(0), tiles, fill, jax.tree.map(jnp.zeros_like, (w, w)))


def spectrum_series(w: Spectrum, n: Array, most: int, depth: float) -> tuple[Spectrum, Spectrum]:
    """The two series at each frequency of a non-negative sequence, for n <= most, to e^−depth of frequency 0."""
    return _differentiable(lambda w, n: _by_spectrum(w, n, most, depth), Spectrum.times)(w, n)
