"""A linear system that is factorised once and solved many times."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

from qjax._backend.compiler import by_platform
from qjax._numerics.special import dot


class Factored(NamedTuple):
    """A square matrix and its LU factors. Only the matrix carries a derivative."""

    matrix: Array
    lu: Array
    row_order: Array


def _one_lane_at_a_time_on_cpu(function: Callable[..., Any], *args: Array) -> Any:
    """Return `function(*args)`, which a CPU computes in a loop under `vmap`.

    JAX hands a batch of LAPACK calls to its thread pool and waits for them. Two such batches at once can occupy all
    the threads of a small machine, and then wait for ever.
    """
    return by_platform(*args, cpu=sequential_vmap(function), accelerator=function)


def factored(matrix: Array) -> Factored:
    """Return `matrix` with its LU factors."""
    lu, _, row_order = _one_lane_at_a_time_on_cpu(lambda fixed: lax.linalg.lu(fixed), lax.stop_gradient(matrix))
    return Factored(matrix, lu, row_order)


def _substitute(lu: Array, row_order: Array, right: Array, *, transposed: bool) -> Array:
    """Return x with matrix @ x = right, or with the matrix `transposed`, from its LU factors."""

    def triangular(x: Array, *, lower: bool) -> Array:
        options = {"lower": lower, "unit_diagonal": lower, "transpose_a": transposed}
        return lax.linalg.triangular_solve(lu, x[:, None], left_side=True, **options)[:, 0]

    if not transposed:
        return triangular(triangular(right[row_order], lower=True), lower=False)
    reordered = triangular(triangular(right, lower=False), lower=True)
    return jnp.zeros_like(right).at[row_order].set(reordered, unique_indices=True)


def solve(system: Factored, right: Array) -> Array:
    """Return the vector x with `system.matrix` @ x = right. Its derivative needs no further factorisation."""

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        substitute = functools.partial(_substitute, transposed=transposed)
        return lambda _, x: _one_lane_at_a_time_on_cpu(lambda *args: substitute(*args), system.lu, system.row_order, x)

    return lax.custom_linear_solve(lambda x: dot(system.matrix, x), right, solver(False), solver(True))
