"""Splits the arguments that a user gave into those of one problem, and those that differ between problems."""

import functools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax._backend.executables import remembered
from qjax._declare import Number, Setup, Static, keys, named_leaves
from qjax._declare.classes import CLASS, require_named
from qjax._engine import AnyModel, Model, PlainFunction, take
from qjax._messages import unknown
from qjax._numerics.ranges import as_numbers
from qjax._tables.points import Points
from qjax._tables.quantities import quantities
from qjax.design.problems.given import read_given, typical_place
from qjax.design.problems.guesses import result_shapes, table_arguments
from qjax.design.problems.layout import Layout
from qjax.design.problems.types import PyTree, Values

Batched = Mapping[str, tuple[PyTree, int]]
"""Values by name, each with the number of its leading axes that run over the problems."""


class Arguments(NamedTuple):
    """The given arguments of a table of problems."""

    values: dict[str, Any]
    """Every argument of one problem. A key that is decided, or that differs between problems, holds a stand-in."""
    batched: Batched
    """The keys that differ between problems."""
    shapes: dict[str, tuple[int, ...]]
    """The shape of each metric at one point."""
    may_broadcast: bool = True
    """Whether a plain function that `vmap` cannot take may be given whole columns."""


def table_shape(batched: Batched, layout: Layout) -> tuple[int, ...]:
    """Return the shape of the table of problems, to which the leading axes of all these values broadcast."""
    points = layout.points
    shapes = {key: jax.tree.leaves(value)[0].shape[:axes] for key, (value, axes) in batched.items()}
    if points and layout.grid:
        for key, shape in shapes.items():
            if shape not in ((), (len(points),), layout.batch):
                raise ValueError(f"{key} has extra axes {shape}: with a grid, list its values in grid or points")
        return layout.batch
    listed = ", ".join(f"{key} {shape}" for key, shape in shapes.items() if shape)
    try:
        batch = np.broadcast_shapes(*shapes.values())
    except ValueError:
        raise ValueError(f"the leading axes of these values do not broadcast: {listed}") from None
    if not math.prod(batch):
        raise ValueError(f"the table of problems is empty: {listed}")
    if points and batch != (len(points),):
        raise ValueError(f"with points, a problem is a row, so other values must not have extra axes: {listed}")
    return batch


def is_within(key: str, others: Collection[str]) -> bool:
    """Return whether a dotted key is one of `others`, or a part of one."""
    return any(f"{key}.".startswith(f"{other}.") for other in others)


def sort_columns(
    model: AnyModel,
    points: Points,
    decided: Collection[str],
    options: Collection[str],
    scaled: bool,
    inputs: Collection[str] = (),
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the columns of `points` that the model takes, and those that the search takes. The rest are labels.

    The column of a `decided` key is a label too, unless the key is a vector that is `scaled` from its given value.
    The `inputs`, which are the keys of a grid, must not be labels.
    """
    accepted = model.__signature__.parameters
    argument_columns, option_columns = {}, {}
    for key, column in points.columns.items():
        root = keys.root(key)
        declared_axes = getattr(model.parameters.get(key), "axes", ())
        is_in_vector = key not in decided or column.ndim > 1 or bool(declared_axes)
        is_found_by_search = is_within(key, decided) and not (scaled and is_in_vector)
        is_argument = model.accepts(root) if key in inputs else root in accepted
        if root in options:
            option_columns[key] = quantities(column)
        elif is_argument and not is_found_by_search:
            argument_columns[key] = quantities(column) if model.is_declared else column
        elif key in inputs and is_argument:
            raise ValueError(f"grid: {key} is what the search finds, so it cannot be given")
        elif key in inputs:
            raise ValueError("grid: " + unknown("key", root, [*accepted, *options]))
    if not argument_columns and not option_columns:
        raise ValueError(
            f"no column of points is an argument ({', '.join(accepted)}); found {list(points.columns)!r:.200}. "
            'Name your headers as in columns={"argument": "header"}.'
        )
    return argument_columns, option_columns


def _one_problem(key: str, value: PyTree, own_axes: list[int], batched: dict[str, tuple[PyTree, int]]) -> PyTree:
    """Return `value` for one problem. If it has leading axes, it is also added to `batched`.

    `own_axes` says for each leaf of `value` how many of its last axes belong to one problem.
    """
    leaves, structure = jax.tree.flatten(value)
    leading = [max(leaf.ndim - own, 0) for leaf, own in zip(leaves, own_axes, strict=True)]
    batch = np.broadcast_shapes(*(leaf.shape[:axes] for leaf, axes in zip(leaves, leading, strict=True)))
    if not batch:
        return value
    if 0 in batch:
        raise ValueError(f"{key} has no values")
    leaves = [np.broadcast_to(leaf, batch + leaf.shape[axes:]) for leaf, axes in zip(leaves, leading, strict=True)]
    column = jax.tree.unflatten(structure, leaves)
    batched[key] = column, len(batch)
    return take(column, typical_place(leaves, batch))


def _standard_column(model: AnyModel, values: Values, key: str, column: np.ndarray) -> PyTree:
    """Return a column of points with each row in the form of the value that it replaces."""
    kind, replaced = model.parameters[keys.root(key)], keys.get(values, key)
    if column.dtype == object and isinstance(kind, Number):
        text = next((cell for cell in column if not isinstance(cell, int | float)), None)
        raise ValueError(f"{key} must hold numbers, or arrays of one shape, but it holds {text!r:.60}")
    if column.dtype == object or kind.static:
        return column
    if not isinstance(replaced, np.ndarray | np.generic):
        return kind.read(key, column.astype(float))
    rows_last = np.broadcast_to(column.astype(float).T, (*replaced.shape[::-1], len(column)))
    return rows_last.T


def metric_shapes(model: Model, values: Values) -> dict[str, tuple[int, ...]]:
    """Return the shape of each metric of a declared model at one point, without computing it."""
    setup, operands = model.setup(values)._replace(effort=0), model.operands(values)

    def trace() -> dict[str, tuple[int, ...]]:
        result = _result_at_point.eval_shape(model, setup, operands)
        return {name: leaf.shape for name, leaf, _ in named_leaves(result, model.result_name)}

    return remembered(("metric shapes", model, setup, jax.tree.map(np.zeros_like, operands)), trace)


@functools.partial(jax.jit, static_argnums=(0, 1))  # so that JAX remembers the trace
def _result_at_point(model: Model, setup: Setup, operands: dict[str, Any]) -> PyTree:
    return model.point(setup, operands).result


def _of_declared_model(
    model: Model, fixed: Values, columns: Mapping[str, np.ndarray], decided: Collection[str], classes: Sequence[str]
) -> Arguments:
    """Read and check the arguments of a declared model, whose kinds say which axes belong to one problem."""
    batched: dict[str, tuple[PyTree, int]] = {}
    fixed = dict(fixed)
    for key, kind in model.parameters.items():  # a model reads one value of a static argument, so these go first
        if isinstance(kind, Static) and fixed.get(key) is not None and key not in columns:
            fixed[key] = _one_problem(key, as_numbers(key, fixed[key]), [1 if kind.axis else 0], batched)
    given = read_given(model, fixed, columns, decided)
    values = dict(given.values)
    for key, kind in model.parameters.items():
        if not kind.static:
            value = jax.tree.map(lambda leaf: leaf.astype(float), values[key])
            values[key] = _one_problem(key, value, kind.leaf_axes(value), batched)

    for key, part in given.parts.items():
        part = _one_problem(key, part, [given.own_axes(key)], batched)
        values = model.read(keys.put(values, {key: part}))
        if keys.root(key) in (*batched, *columns):  # the part must also replace that of each problem's own value
            batched.setdefault(key, (part, 0))
    for key, column in columns.items():
        batched[key] = _standard_column(model, values, key, column), 1

    from_columns = set(map(keys.root, batched))
    model.check(values, from_columns | set(map(keys.root, decided)), skipped=from_columns)
    require_named(classes, dict(model.setup(values).lengths).get(CLASS, len(classes)))
    return Arguments(values, batched, metric_shapes(model, values))


def _of_plain_function(
    model: PlainFunction,
    fixed: Values,
    columns: Mapping[str, np.ndarray],
    decided: Values,
    vectors: Collection[str] | None,
) -> Arguments:
    """Read the arguments of a plain function. A column's stand-in is its greatest value."""
    given = {key: value for key, value in decided.items() if "." not in key} | dict(fixed)
    for key, column in columns.items():
        given[key] = column[-1] if column.dtype == object else np.nanmax(column, 0).tolist()
    for name in set(map(keys.root, columns)) - given.keys():
        given[name] = keys.assembled(name, (*given, *decided))
    values = keys.put({}, given)

    varying = set(map(keys.root, (*decided, *columns)))
    others = {key: value for key, value in fixed.items() if key not in varying}
    tables, may_broadcast = table_arguments(model, values, others, vectors, has_points=bool(columns))
    values = keys.put(values, {key: np.nanmax(array) for key, array in tables.items()})
    batched = {key: (array, array.ndim) for key, array in tables.items()}
    batched |= {key: (column, 1) for key, column in columns.items()}
    return Arguments(values, batched, result_shapes(model, values, {}), may_broadcast)


def read_arguments(
    model: AnyModel,
    fixed: Values,
    columns: Mapping[str, np.ndarray],
    decided: Values,
    classes: Sequence[str],
    vectors: Collection[str] | None,
) -> Arguments:
    """Return the arguments of a table of problems.

    Args:
        model: the model or the wrapped function.
        fixed: values by dotted key. Extra leading axes run over the problems.
        columns: the columns of the table of points that are arguments.
        decided: the keys that the search decides, each with a value at which a plain function can be called.
        classes: the user's names for the classes of traffic.
        vectors: the user's `vectors=`, which names the arrays that a plain function takes whole.
    """
    if isinstance(model, Model):
        return _of_declared_model(model, fixed, columns, decided, classes)
    assert isinstance(model, PlainFunction)
    return _of_plain_function(model, fixed, columns, decided, vectors)
