"""The balance equations of a leaking Markov chain, inverted once and solved many times."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.compiler import by_platform
from qjax._numerics.elimination import sojourn
from qjax._numerics.special import dot

_MIN_HALF = 64  # states; a smaller chain gains nothing from being halved


def _by_library(rates: Array, exits: Array) -> Array:
    """Return the inverse of diag(rates out) − rates, by LU factors."""
    return jnp.linalg.inv(jnp.diag(rates.sum(1) + exits) - rates)


def _times_by_halves(rates: Array, exits: Array) -> Array:
    """Return `sojourn(rates, exits).times`, from a sojourn in each half of the states. That takes a third less time."""
    half = len(exits) // 2
    if half < _MIN_HALF:
        return sojourn(rates, exits).times
    to_second, to_first = rates[:half, half:], rates[half:, :half]
    in_first = sojourn(rates[:half, :half], exits[:half] + to_second.sum(1)).times
    crossing = dot(in_first, to_second)  # the chance of entering the second half, by (start, state entered)
    visits = dot(to_first, in_first)  # the time in the first half that a unit of time in the second leads to
    in_second = sojourn(rates[half:, half:] + dot(visits, to_second), exits[half:] + dot(visits, exits[:half])).times
    across = dot(crossing, in_second)
    return jnp.block([[in_first + dot(across, visits), across], [dot(in_second, visits), in_second]])


def inverse(rates: Array, exits: Array) -> Array:
    """Return the inverse of diag(rates out) − rates, with no derivative. `exits` leave the chain.

    An accelerator inverts by its library, in few launches. A CPU must not: LAPACK's threads spin beside XLA's and halve
    their speed, and two batches of LAPACK calls at once can deadlock XLA's pool.
    """
    return by_platform(*lax.stop_gradient((rates, exits)), cpu=_times_by_halves, accelerator=_by_library)


def solve(times_matrix: Callable[[Array], Array], inverse: Array, sources: Array) -> Array:
    """Return the vector x with `times_matrix(x)` = sources, where that is x @ M and `inverse` is the inverse of M.

    The derivative comes from `times_matrix`, and needs no further inversion.
    """
    return lax.custom_linear_solve(
        times_matrix,
        sources,
        solve=lambda _, right: dot(right, inverse),
        transpose_solve=lambda _, right: dot(inverse, right),
    )
