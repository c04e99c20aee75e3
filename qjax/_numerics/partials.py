"""Reverse-mode derivatives for functions that hold a `while_loop`, which JAX differentiates only forward."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def _together(function: Callable[[list[Array]], Any], inputs: list[Array]) -> tuple[Any, Any]:
    """The value and its partials on a new last axis, all carried through the function as one batch."""
    # Only the directions are flattened: joining the inputs would spread the batch axis of one to all.
    flat, unravel = ravel_pytree([jnp.zeros(x.shape, x.dtype) for x in inputs])
    along = jax.vmap(lambda direction: jax.jvp(function, (inputs,), (unravel(direction),)), out_axes=(None, -1))
    return along(jnp.eye(flat.size, dtype=flat.dtype))


def _apart(function: Callable[[list[Array]], Any], inputs: list[Array]) -> tuple[Any, Any]:
    """The same for scalars, each carried only where it has an effect. The trace doubles with each of them."""

    def nested(outer: list[Array]) -> tuple[Any, list[Any]]:
        if len(outer) == len(inputs):
            return function(outer), []
        x = inputs[len(outer)]
        value, partial, later = jax.jvp(lambda x: nested([*outer, x]), (x,), (jnp.ones_like(x),), has_aux=True)
        return value, [partial, *later]

    value, partials = nested([])
    return value, jax.tree.map(lambda *columns: jnp.stack(columns, -1), *partials)


def by_partials(function: Callable[..., Any], *args: Any, apart: bool = False) -> Any:
    """`function(*args)`, differentiable in both modes and to any order through its forward partial derivatives.

    Arguments and results are pytrees of floats, and `function` closes over nothing traced. A derivative costs one
    forward pass for each number that varies, and no memory for the steps of a loop. `apart` suits a short function of
    a few scalars: its first derivatives run faster and compile slower.
    """
    leaves, structure = jax.tree.flatten(args)

    def flat(*leaves: Array) -> Any:
        return function(*jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]

        def with_partials(*leaves: Array) -> tuple[Any, Any]:
            def moved(inputs: list[Array]) -> Any:
                return flat(*(dict(enumerate(leaves)) | dict(zip(moving, inputs, strict=True))).values())

            return (_apart if apart else _together)(moved, [leaves[i] for i in moving])

        value, partials = by_partials(with_partials, *primals)
        direction, _ = ravel_pytree([tangents[i] for i in moving])
        return value, jax.tree.map(lambda partial: jnp.sum(partial * direction, -1), partials)

    wrapped = jax.custom_jvp(flat)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped(*leaves)
