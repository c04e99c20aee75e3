"""Convolution by a matrix product, which keeps the digits of each entry however small."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._numerics.special import dot


def convolver(w: Array) -> Callable[[Array], Array]:
    """Return a function that gives the first len(w) terms of the convolution of a vector x with the vector w.

    The result is cut into pieces of about 2√len(w) terms. Each piece is a window of x times one matrix of shifted
    copies of w, so the whole is one matrix product on O(len(w)^1.5) memory. Nothing cancels, unlike in an FFT.
    """
    length = len(w)
    piece_length = min(2 * math.isqrt(length), length)
    pieces = math.ceil(length / piece_length)
    lags = np.arange(length + piece_length - 1, dtype=np.int32) - (piece_length - 1)
    places = jnp.arange(piece_length, dtype=np.int32)[:, None]
    shifted = jnp.pad(w, piece_length)[piece_length + lags + places]  # (place in a piece, lag)

    def convolve(x: Array) -> Array:
        backwards = jnp.pad(x, (length, piece_length))[::-1]
        starts = [length - i * piece_length for i in range(pieces)]
        windows = jnp.stack([backwards[start : start + len(lags)] for start in starts])  # (piece, lag)
        return dot(windows, shifted.T).ravel()[:length]

    return convolve
