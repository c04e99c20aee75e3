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

from qjax._backend.compiler import by_platform, materialize
from qjax._backend.lanes import any_lane, lane_max
from qjax._backend.tracing import custom_jvp
from qjax._numerics.convolution import convolver

_TABLE = 11, 10  # the rows and columns of the terms that one pass over a spectrum adds; chosen by timing
_KERNELS_PER_TABLE = 3  # on an accelerator; one for a whole table takes XLA 20 s longer to compile
_TILE = 64  # the fewest frequencies that are summed, or skipped, together


class Spectrum(NamedTuple):
    """Complex numbers as two real arrays, which compile to vector instructions where complex arrays do not."""

    real: Array
    imag: Array

    def times(self, other: "Spectrum") -> "Spectrum":
        """Return the product of the two spectra, frequency by frequency."""
        return Spectrum(
            self.real * other.real - self.imag * other.imag, self.real * other.imag + self.imag * other.real
        )


def plain_series(w: Array, n: int) -> tuple[Array, Array]:
    """Return Σ_{k<n} w^k/k! and w^n/n! for a complex spectrum w (frequency,), unscaled.

    `spectrum_series` is tested against this plain form.
    """

    def add(sums: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], None]:
        below, term = sums
        return (below + term, term * w / k), None

    return lax.scan(add, (jnp.zeros_like(w), jnp.ones_like(w)), jnp.arange(1.0, n + 1).astype(w.dtype))[0]


def _differentiable(evaluate: Callable[..., Any], multiply: Callable[[Any, Any], Any]) -> Any:
    """Return `evaluate(w, n, ...)`, which gives Σ_{k<n} w^k/k! and w^n/n!, with its derivative in w.

    `multiply` is the product under which the series are formed: a convolution, or that of spectra.
    """
    series = custom_jvp(evaluate)

    @series.defjvp
    def rule(primals: Any, tangents: Any) -> Any:
        (w, n, *fixed), change = primals, tangents[0]
        below, last = series(w, jnp.maximum(n - 1, 0), *fixed)
        has_terms = (n > 0).astype(n.dtype)
        # The series that are one term shorter give the derivatives, and one more step from them gives the values.
        new_below = jax.tree.map(lambda total, term: total + has_terms * term, below, last)
        times_w = multiply(last, w)
        new_last = jax.tree.map(lambda old, new: jnp.where(n > 0, new / jnp.maximum(n, 1), old), last, times_w)
        change_of_last = jax.tree.map(lambda term: has_terms * term, multiply(last, change))
        return (new_below, new_last), (multiply(below, change), change_of_last)

    return series


def _by_convolution(w: Array, n: Array) -> tuple[Array, Array]:
    """Return Σ_{k<n} w^{*k}/k! and w^{*n}/n!, up to one common factor. w and both results have one axis, the units.

    This is recursion (3) of the paper on signals (`literature.SIGNALS`), rescaled at each step.
    """
    convolve = convolver(w)

    def advance(state: Any) -> Any:
        k, below, last = state
        summed, following = below + last, convolve(last) / (k + 1)
        scale = 1 / jnp.maximum(summed.max(), following.max())
        return k + 1, jnp.where(k < n, summed * scale, below), jnp.where(k < n, following * scale, last)

    def unfinished(state: Any) -> Array:
        k, _, last = state
        return any_lane((k < n) & (last > 0))

    first_term = (jnp.arange(len(w)) == 0).astype(w.dtype)
    _, below, last = lax.while_loop(unfinished, advance, (jnp.zeros(()), jnp.zeros_like(w), first_term))
    return below, last


sequence_series = _differentiable(_by_convolution, jax.checkpoint(lambda a, b: convolver(a)(b)))
"""Takes a non-negative sequence w and n. Returns Σ_{k<n} w^{*k}/k! and w^{*n}/n! up to one common factor, cut to the
length of w and accurate in each entry."""


def _power(z: Spectrum, n: Array, bits: int) -> Spectrum:
    """Return z^n by repeated squaring, for a whole n below 2^bits."""
    whole = n.astype(jnp.int32)
    result = Spectrum(jnp.ones_like(z.real), jnp.zeros_like(z.real))
    for bit in range(bits):
        is_set = (whole >> bit) & 1 == 1
        result = jax.tree.map(functools.partial(jnp.where, is_set), result.times(z), result)
        z = z.times(z)
    return result


def _polynomial(coefficients: Array, used: Array, z: Spectrum) -> Spectrum:
    """Return a polynomial with real coefficients at each frequency of z, at two multiply-adds a term.

    `coefficients` are by (table, row, column), in rising powers, and only the first `used` tables count. Each row is a
    short sum over the same powers of z, and Horner's rule joins the rows (Paterson and Stockmeyer).
    """
    powers = [z]
    for k in range(2, coefficients.shape[2] + 1):
        powers.append(materialize(powers[k // 2 - 1].times(powers[k - k // 2 - 1])))

    def advance(i: Array, total: Spectrum) -> Spectrum:
        c = lax.dynamic_index_in_dim(coefficients, used - 1 - i, keepdims=False)
        real, imag = c[:, :1], jnp.zeros(())
        for k, power in enumerate(powers[:-1], 1):
            real, imag = real + c[:, k, None] * power.real, imag + c[:, k, None] * power.imag
        real, imag = materialize((real, imag))
        for row in reversed(range(len(c))):
            total = total.times(powers[-1])
            total = Spectrum(total.real + real[row], total.imag + imag[row])
        return total

    return lax.fori_loop(jnp.int32(0), used, advance, jax.tree.map(jnp.zeros_like, z))


def _by_horner(coefficients: Array, used: Array, z: Spectrum) -> Spectrum:
    """Return what `_polynomial` does, by Horner's rule alone, with many terms in each kernel.

    That is twice the arithmetic. But no power and no row reaches memory, which is what an accelerator waits for.
    """
    table_size = coefficients[0].size
    stride = math.ceil(table_size / _KERNELS_PER_TABLE)
    by_trip = jnp.pad(coefficients.ravel(), (0, -coefficients.size % stride)).reshape(-1, stride)
    trips = len(by_trip) if len(coefficients) == 1 else -(-used * table_size // stride)

    def add_term(total: Spectrum, coefficient: Array) -> tuple[Spectrum, None]:
        total = total.times(z)
        return Spectrum(total.real + coefficient, total.imag), None

    def add_terms(i: Array, total: Spectrum) -> Spectrum:
        terms = lax.dynamic_index_in_dim(by_trip, trips - 1 - i, keepdims=False)
        return lax.scan(add_term, total, terms, reverse=True, unroll=True)[0]

    return lax.fori_loop(0, trips, add_terms, jax.tree.map(jnp.zeros_like, z))


def _log_terms(mass: Array, n: Array, length: int) -> tuple[Array, Array]:
    """Return log(mass^k/k!) for each k below `length`, and the greatest of them for k < n. A mass counts as >= 1."""
    radius = jnp.maximum(mass, 1.0)
    log_factorials = jnp.asarray([math.lgamma(k + 1) for k in range(length)])
    top = jnp.clip(n - 1, 0, jnp.floor(radius))
    peak = top * jnp.log(radius) - log_factorials[top.astype(jnp.int32)]
    return jnp.log(radius) * np.arange(length) - log_factorials, peak


def _expansion(
    mass: Array, n: Array, max_n: int, polynomial: Callable[[Array, Array, Spectrum], Spectrum] = _polynomial
) -> Callable[[Spectrum], tuple[Spectrum, Spectrum]]:
    """Return a function from the spectrum w of weights of sum `mass` to Σ_{k<n} w^k/k! and w^n/n!, scaled alike."""
    columns = min(_TABLE[1], math.isqrt(max_n + 1) + 1)
    rows = min(_TABLE[0], max_n // columns + 1)
    table_size = rows * columns
    k = np.arange(table_size * (max_n // table_size + 1))
    radius = jnp.maximum(mass, 1.0)
    logs, peak = _log_terms(mass, n, len(k))
    coefficients = jnp.exp(jnp.where(k < n, logs - peak, -jnp.inf)).reshape(-1, rows, columns)
    final = jnp.exp(logs[n.astype(jnp.int32)] - peak)
    terms_that_matter = jnp.minimum(n, radius + 9 * jnp.sqrt(radius) + 40)
    used = jnp.ceil(terms_that_matter / table_size).astype(jnp.int32)

    def series(w: Spectrum) -> tuple[Spectrum, Spectrum]:
        z = jax.tree.map(lambda part: part * (1 / radius), w)
        last = jax.tree.map(lambda part: part * final, _power(z, n, max_n.bit_length()))
        return polynomial(coefficients, lane_max(used), z), last

    return series


def _tiles(w: Spectrum, n: Array, max_n: int, depth: float) -> tuple[int, Array]:
    """Return the length of a tile of frequencies, and how many tiles must be summed.

    Beyond those tiles, the series are below e^−depth of their value at frequency 0.
    """
    count, radius = len(w.real), jnp.maximum(w.real[0], 1.0)
    _, peak = _log_terms(w.real[0], n, max_n + 1)
    # The sum is at most e^Re(w) + (e|w|/degree)^degree.
    degree = jnp.maximum(n - 1, 1)
    square = (w.real / radius) ** 2 + (w.imag / radius) ** 2
    reach = degree / radius * jnp.exp((peak - depth) / degree - 1)
    last_terms_matter = square > reach**2
    exponential_matters = (w.real > peak - depth) & (square < (degree / radius) ** 2)
    matters = last_terms_matter | exponential_matters | (n < 2)
    tile = min(max(_TILE, count // 8), count)
    return tile, lane_max(jnp.where(matters, np.arange(count, dtype=np.int32) // tile + 1, 1).max())


def _cut(arrays: Any, i: Array, tile: int) -> Any:
    """Return tile i of each array. The last one ends with the array, so it may overlap the one before."""
    return jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, i * tile, tile), arrays)


def spectrum_series(w: Spectrum, n: Array, max_n: int, depth: float) -> tuple[Spectrum, Spectrum]:
    """Return Σ_{k<n} w^k/k! and w^n/n! by frequency, up to one common factor, for n <= `max_n`.

    w is the spectrum of a non-negative sequence. Both series are accurate to e^−depth of their value at frequency 0.
    A CPU skips the frequencies that add less. An accelerator sums them all, since choosing would cost it more.
    """

    def at_once(w: Spectrum, n: Array) -> tuple[Spectrum, Spectrum]:
        return _expansion(w.real[0], n, max_n, _by_horner)(w)

    def by_tiles(w: Spectrum, n: Array) -> tuple[Spectrum, Spectrum]:
        series = _expansion(w.real[0], n, max_n)
        tile, tiles = _tiles(w, n, max_n, depth)

        def fill(i: Array, found: Any) -> Any:
            put = functools.partial(lax.dynamic_update_slice_in_dim, start_index=i * tile, axis=0)
            return jax.tree.map(put, found, series(_cut(w, i, tile)))

        return lax.fori_loop(jnp.int32(0), tiles, fill, jax.tree.map(jnp.zeros_like, (w, w)))

    return _differentiable(functools.partial(by_platform, cpu=by_tiles, accelerator=at_once), Spectrum.times)(w, n)


def spectrum_mean(w: Spectrum, weights: Spectrum, n: Array, max_n: int, depth: float) -> Array:
    """Return the mean k under the terms w^k/k! up to n, each summed over the frequencies with `weights`.

    It has no reverse mode.
    """

    def terms(part: Spectrum, weight: Spectrum, polynomial: Any) -> tuple[Array, Array]:
        """Return what each frequency of a `part` of w adds to the sum of k w^k/k!, and to that of w^k/k!."""
        series = _differentiable(lambda w, n, mass: _expansion(mass, n, max_n, polynomial)(w), Spectrum.times)
        below, last = series(part, n, w.real[0])
        return below.times(part).times(weight).real, jax.tree.map(jnp.add, below, last).times(weight).real

    def at_once() -> Array:
        first, total = terms(w, weights, _by_horner)
        return first.sum() / total.sum()

    def by_tiles() -> Array:
        tile, tiles = _tiles(lax.stop_gradient(w), n, max_n, depth)

        def add(i: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            part, weight, places = _cut((w, weights, np.arange(len(w.real), dtype=np.int32)), i, tile)
            is_new = places >= i * tile  # the last tile may overlap the one before
            first, total = (jnp.where(is_new, term, 0).sum() for term in terms(part, weight, _polynomial))
            return sums[0] + first, sums[1] + total

        return jnp.divide(*lax.fori_loop(jnp.int32(0), tiles, add, (jnp.zeros(()), jnp.zeros(()))))

    return by_platform(cpu=by_tiles, accelerator=at_once)
