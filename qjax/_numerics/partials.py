"""Reverse-mode derivatives for functions that hold a `while_loop`, which JAX differentiates only forward."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def by_partials(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, differentiable in both modes and to any order through its forward partial derivatives.

    Arguments and results are pytrees of floats, and `function` closes over nothing traced. A derivative costs one
    forward pass for each number that varies, and no memory for the steps of a loop.
    """
    leaves, structure = jax.tree.flatten(args)

    def flat(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_partials(*leaves: Array) -> tuple[Any, Any]:
            start, unravel = ravel_pytree([leaves[i] for i in moving])

            def moved(vector: Array) -> tuple[Any, Any]:
                changed = dict(zip(moving, unravel(vector), strict=True))
                value = flat(*(changed.get(i, leaf) for i, leaf in enumerate(leaves)))
                return value, value

            return jax.jacfwd(moved, has_aux=True)(start)

        partials, value = by_partials(with_partials, *primals)
        direction, _ = ravel_pytree([tangents[i] for i in moving])
        return value, jax.tree.map(lambda partial: jnp.sum(partial * direction, -1), partials)

    wrapped = jax.custom_jvp(flat)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*leaves)
