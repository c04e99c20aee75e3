"""A direct call of a model: NumPy's broadcasting over a function of one point, in pure JAX.

A call must work under the caller's `jit`, `vmap` and `grad`, so its rows are mapped inside one traced program. If the
values are known, the rows are also grouped by size and escalated in effort, as those of a sweep are.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.padding import from_blocks, to_blocks
from qjax._backend.tracing import is_symbolic, is_traced
from qjax._declare import Attempt, Declaration, Setup
from qjax._engine import groups
from qjax._engine.rows import escalate, in_blocks, join_groups
from qjax._errors import OutOfRangeError

Compiled = Callable[[Setup, dict[str, Any]], Attempt[Any]]
"""Evaluates a model at operands with leading axes, and returns the results and the effort that each point needs."""

_RETRY_BYTES = 2**22  # the most that the points of one block hold, when they are computed again with more effort


def broadcast_map(function: Callable[[Any], Any], tree: Any, leading: Sequence[tuple[int, ...]], max_block: int) -> Any:
    """Return `function` at every point of `tree`, with at most `max_block` points at once.

    `leading` has the batch axes of each leaf, which broadcast. A leaf with none is not mapped, so what depends on such
    leaves alone is computed once. A batch of symbolic size is computed all at once.
    """
    batch = jnp.broadcast_shapes(*leading)
    if not batch:
        return function(tree)
    leaves, structure = jax.tree.flatten(tree)
    count = math.prod(batch)

    def as_rows(leaf: Array, batch_shape: tuple[int, ...]) -> Array:
        own_shape = leaf.shape[len(batch_shape) :]
        return jnp.broadcast_to(leaf, batch + own_shape).reshape(count, *own_shape)

    @jax.vmap
    def at_block(mapped: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [mapped.get(i, leaf) for i, leaf in enumerate(leaves)]))

    rows = {i: as_rows(leaves[i], shape) for i, shape in enumerate(leading) if shape}
    if is_symbolic(count) or count <= max_block:
        results = at_block(rows)
    else:
        even_block = math.ceil(count / math.ceil(count / max_block))
        blocks = lax.map(jax.checkpoint(at_block), {i: to_blocks(column, even_block) for i, column in rows.items()})
        results = jax.tree.map(lambda leaf: from_blocks(leaf, count), blocks)
    return _with_batch_axes(results, batch)


def _with_batch_axes(rows: Any, batch: tuple[int, ...]) -> Any:
    return jax.tree.map(lambda leaf: leaf.reshape(batch + leaf.shape[1:]), rows)


def _pick_points(model: Declaration, operands: dict[str, Any], index: np.ndarray) -> dict[str, Any]:
    """Return the operands of the points at `index` of the flattened batch. A leaf with no batch axes stays as it is."""
    batch = model.batch(operands)
    leaves, structure = jax.tree.flatten(operands)

    def pick(leaf: Any, shape: tuple[int, ...]) -> Any:
        if not shape:
            return leaf
        own_places = np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), batch).flat[index]
        return leaf.reshape(math.prod(shape), *leaf.shape[len(shape) :])[own_places]

    return jax.tree.unflatten(structure, list(map(pick, leaves, model.leading(operands))))  # type: ignore[no-any-return]


def call_at_known_values(model: Declaration, compiled: Compiled, setup: Setup, operands: dict[str, Any]) -> Any:
    """Return the model's result. Small points are computed apart from much larger ones, where that saves much."""
    batch = model.batch(operands)
    count = math.prod(batch)
    sizes = {}
    for name in groups.shaping_keys(model, operands) if count > 1 else ():
        size = operands[name]
        if not is_traced(size) and size.ndim > len(model.sizes[name].axes):
            own_shape = size.shape[size.ndim - len(model.sizes[name].axes) :]
            sizes[name] = np.broadcast_to(size, batch + own_shape).reshape(count, *own_shape)
    classes = groups.classes_by_key(model, setup, operands, sizes, count)
    if not classes:
        return _escalated(model, compiled, setup, operands)

    labels, first_rows = groups.label_rows(list(classes.values()))
    results = []
    for index in groups.members_of(labels, len(first_rows)):
        own_setup = setup
        for name in classes:
            own_setup = own_setup.with_bound(name, math.ceil(sizes[name][index].max()))
        results.append((index, _escalated(model, compiled, own_setup, _pick_points(model, operands, index))))
    # A bound that the caller gave may make distributions longer than any group's.
    shapes = jax.eval_shape(functools.partial(compiled, setup._replace(effort=0)), operands).result
    no_rows = jax.tree.map(lambda leaf: np.zeros((0, *leaf.shape[len(batch) :]), leaf.dtype), shapes)
    joined = join_groups([*results, (np.zeros(0, int), no_rows)])
    return jax.tree.map(jnp.asarray, _with_batch_axes(joined, batch))


def _escalated(model: Declaration, compiled: Compiled, setup: Setup, operands: dict[str, Any]) -> Any:
    """Return the model's result at known values, each point by the least effort that it needs."""
    if model.efforts is None:
        return compiled(setup, operands).result
    first = compiled(setup._replace(effort=0), operands)
    if not np.asarray(first.needs).any():
        return first.result
    batch = model.batch(operands)
    count = math.prod(batch)

    def again(effort: int, index: np.ndarray) -> Attempt[Any]:
        harder = setup._replace(effort=effort)
        model.require_room(harder, operands)
        if not batch:
            return jax.tree.map(lambda leaf: leaf[None], compiled(harder, operands))  # type: ignore[no-any-return]
        block = int(np.clip(_RETRY_BYTES / model.footprint(harder), 1, count))

        def at_points(some: np.ndarray) -> Attempt[Any]:
            return compiled(harder, _pick_points(model, operands, some))

        return in_blocks(at_points, index, len(index), block)  # type: ignore[no-any-return]

    as_rows = jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[len(batch) :]), first)
    results, needs = escalate(as_rows, again, model.efforts.count)
    if needs.max() >= model.efforts.count:
        raise OutOfRangeError(f"{model.name}: {model.efforts.beyond}")
    return _with_batch_axes(results, batch)
