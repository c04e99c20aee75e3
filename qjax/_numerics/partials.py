"""Derivatives in both modes for functions that hold a `while_loop`, which JAX differentiates only forward."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from qjax._backend.lanes import in_step
from qjax._backend.tracing import custom_jvp

_MAX_PASSES = 8  # forward passes that take about as long as one reverse pass through loops that recompute their steps


class Moving(NamedTuple):
    """The leaves of a function's arguments in which derivatives are wanted."""

    places: tuple[int, ...]
    """The indices of the moving leaves among all the leaves."""

    def take(self, args: Any) -> list[Any]:
        """Return the moving leaves of `args`."""
        leaves = jax.tree.leaves(args)
        return [leaves[i] for i in self.places]

    def put(self, args: Any, inputs: list[Array]) -> Any:
        """Return `args` with its moving leaves replaced by `inputs`."""
        leaves, structure = jax.tree.flatten(args)
        replacements = dict(zip(self.places, inputs, strict=True))
        return jax.tree.unflatten(structure, [replacements.get(i, leaf) for i, leaf in enumerate(leaves)])


Method = Callable[..., tuple[Any, Any]]
"""A way to find partial derivatives. `method(function, moving, *args)` returns `function(*args)` and, on a new last
axis of each result, its derivative in each number of the moving leaves."""


def together(function: Callable[..., Any], moving: Moving, *args: Any, in_turn: bool = False) -> tuple[Any, Any]:
    """Return `function(*args)` and its Jacobian in the `moving` leaves, by one batch of forward passes.

    The Jacobian adds a last axis to each result, with an entry for each number of those leaves. With `in_turn` the
    passes run one after another, which saves memory.
    """
    # Only the directions are flattened: joining the inputs would spread the batch axis of one to all.
    inputs = moving.take(args)
    flat, unravel = ravel_pytree([jnp.zeros(x.shape, x.dtype) for x in inputs])

    def of_inputs(inputs: list[Array]) -> Any:
        return function(*moving.put(args, inputs))

    def along(direction: Array) -> tuple[Any, Any]:
        return jax.jvp(of_inputs, (inputs,), (unravel(direction),))

    directions = jnp.eye(flat.size, dtype=flat.dtype)
    if in_turn:
        repeated_values, partials = jax.lax.map(along, directions)
        value = jax.tree.map(lambda x: x[0], repeated_values)
        return value, jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), partials)
    return jax.vmap(along, out_axes=(None, -1))(directions)


def apart(function: Callable[..., Any], moving: Moving, *args: Any) -> tuple[Any, Any]:
    """Return `function(*args)` and its Jacobian in the `moving` leaves, each tangent only where it has an effect.

    The Jacobian adds a last axis to each result, with an entry for each of those leaves.
    It is for a short function of a few scalars, since each moving input doubles the length of the traced program.
    """
    inputs = moving.take(args)

    def nested(outer: list[Array]) -> tuple[Any, list[Any]]:
        """Return the value, and its derivatives in the inputs that come after the `outer` ones."""
        if len(outer) == len(inputs):
            return function(*moving.put(args, outer)), []
        x = inputs[len(outer)]
        value, derivative, later = jax.jvp(lambda x: nested([*outer, x]), (x,), (jnp.ones_like(x),), has_aux=True)
        return value, [derivative, *later]

    value, partials = nested([])
    return value, jax.tree.map(lambda *columns: jnp.stack(columns, -1), *partials)


def by_partials(
    function: Callable[..., Any],
    *args: Any,
    method: Method = together,
    quick: Callable[..., Any] | None = None,
    reversible: Callable[..., Any] | None = None,
) -> Any:
    """Return `function(*args)`, made differentiable in both modes and to any order through its partial derivatives.

    Arguments and results are pytrees of floats, and `function` must close over nothing traced. Each number that varies
    costs one forward pass, and no memory for the steps of a loop. `quick` may stand in for `function` to give the
    value, and `method` gives the first derivatives; higher ones come from `function`. `reversible` is a form of
    `function` that has a reverse mode, and is differentiated in its place if many numbers vary.
    """
    leaves, structure = jax.tree.flatten(args)

    def evaluate(*leaves: Array) -> Any:
        value = (quick or function)(*jax.tree.unflatten(structure, leaves))
        return in_step(value, leaves)

    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        moving = Moving(tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)))
        if reversible and sum(leaf.size for leaf in moving.take(primals)) > _MAX_PASSES:
            point = jax.tree.unflatten(structure, primals)
            inputs, changes = moving.take(primals), moving.take(tangents)
            value, tangent = jax.jvp(lambda moved: reversible(*moving.put(point, moved)), (inputs,), (changes,))
            return in_step(value, primals), tangent
        # The partials go through `by_partials` in their turn, which gives the derivatives of higher order.
        value, partials = by_partials(
            partial(together, function, moving),
            *jax.tree.unflatten(structure, primals),
            quick=partial(method, function, moving),
        )
        direction, _ = ravel_pytree(moving.take(tangents))
        tangent = jax.tree.map(lambda derivatives: jnp.sum(derivatives * direction, -1), partials)
        return in_step(value, primals), tangent

    differentiable = custom_jvp(evaluate)
    differentiable.defjvp(rule, symbolic_zeros=True)
    return differentiable(*leaves)
