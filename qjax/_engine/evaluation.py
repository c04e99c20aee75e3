"""Evaluates a model at a table of rows, as a search does again and again.

Each function here takes the `values` of one point, and `rows`: a column for each key that varies. They compute in the
precision in force.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from qjax._declare import Field, keys
from qjax._declare.results import map_fields
from qjax._engine import groups, uncompiled
from qjax._engine.grid import Grid
from qjax._engine.interface import AnyModel
from qjax._engine.kernel import Arrays
from qjax._engine.model import Model
from qjax._engine.plain import Constants, PlainFunction
from qjax._engine.plan import Plan
from qjax._engine.program import Program
from qjax._engine.rows import Rows, count_rows, join_groups, take
from qjax._numerics.special import precision


def evaluate(
    model: AnyModel,
    values: Mapping[str, Any],
    rows: Rows,
    metrics: Sequence[str] | None = None,
    *,
    rounded: Collection[str] = (),
    batch: int | None = None,
    may_broadcast: bool = True,
) -> Arrays:
    """Return the metrics at each row, with axes (row, ...). They are NaN where a row is out of range.

    Args:
        model: what to evaluate. A declared model also gives `status`. A plain function gives all of its results, or
            none at all if it refuses every row.
        values: the arguments of one point.
        rows: the keys that vary.
        metrics: the result fields to keep. By default all but whole distributions.
        rounded: the keys that change from call to call. Sizes among them get one of a few array bounds, so that the
            calls share compiled code. Distributions are then as long as the bound.
        batch: about how many rows a call has. Calls with the same `batch` share compiled code, and with 1 no padding
            is computed. By default, the rows that this call has.
        may_broadcast: whether a plain function that `vmap` cannot take may be tried on whole columns.
    """
    if isinstance(model, PlainFunction):
        return uncompiled.evaluate(model, values, rows, batch or count_rows(rows), may_broadcast)
    grid = Grid([rows])
    plan = Plan(model, values, grid, rows, metrics=_sorted(metrics), rounded=rounded, batch=batch)
    return plan.compute(grid.whole)


def seconds_per_row(model: AnyModel, values: Mapping[str, Any], row: Rows, metrics: Sequence[str]) -> float:
    """Return about how long one core takes for these metrics at a table of one `row`; 0 for a plain function."""
    if isinstance(model, PlainFunction):
        return 0.0
    return Plan(model, values, Grid([row]), row, metrics=_sorted(metrics)).work().core_seconds


def _plan_with_sizes(
    model: AnyModel, values: Mapping[str, Any], rows: Rows, sizes: np.ndarray, metrics: Any, **options: Any
) -> Plan:
    assert model.all_sizes is not None
    grid = Grid([rows, {model.all_sizes.size: sizes}])
    return Plan(model, values, grid, grid.columns, metrics=_sorted(metrics), **options)


def has_one_pass(model: AnyModel, values: Mapping[str, Any], rows: Rows, name: str, metrics: Sequence[str]) -> bool:
    """Whether `evaluate_sizes` gets these metrics at every whole value of the argument `name` from one pass."""
    if model.all_sizes is None or model.all_sizes.size != name:
        return False
    others = {key: column for key, column in rows.items() if key != name}
    return _plan_with_sizes(model, values, others, np.arange(65.0), metrics).size_axis is not None


def evaluate_sizes(
    model: AnyModel,
    values: Mapping[str, Any],
    rows: Rows,
    sizes: np.ndarray,
    metrics: Sequence[str] | None = None,
    *,
    rounded: Collection[str] = (),
    batch: int | None = None,
) -> Arrays:
    """Return the metrics and `status` of each row at each of `sizes`, with axes (row, size, ...).

    The size is the one that the model's `AllSizes` names. Where that pass does not apply, the points are evaluated one
    by one. Code is compiled for each number of sizes and each greatest size. `evaluate` describes the other arguments.
    """
    plan = _plan_with_sizes(model, values, rows, np.asarray(sizes), metrics, rounded=rounded, batch=batch)
    return plan.compute(plan.grid.whole)


def _sorted(metrics: Sequence[str] | None) -> tuple[str, ...] | None:
    return tuple(sorted(metrics)) if metrics else None


def _by_static_values(model: Model, values: Mapping[str, Any], rows: Rows) -> Iterator[tuple[np.ndarray, Any, Rows]]:
    """Yield the rows that have the same static values: their numbers, their arguments, and their other columns."""
    count = count_rows(rows)
    static = model.static_keys(values, rows, precision().dtype, ())
    members = [np.arange(count)]
    if static:
        labels, first_rows = groups.label_rows([rows[key] for key in static])
        members = groups.members_of(labels, len(first_rows))
    others = {key: column for key, column in rows.items() if key not in static}
    for index in members:
        own_values = model.read(keys.put(values, {key: rows[key][index[0]] for key in static}))
        own_rows = jax.tree.map(lambda leaf: leaf.astype(float, copy=False), take(others, index))
        yield index, own_values, own_rows


def _batched_arguments(values: dict[str, Any], rows: Rows, count: int) -> dict[str, Any]:
    """Return the arguments of one direct call for all the rows. A single row is passed without an axis of rows."""
    if count == 1:
        return keys.put(values, take(rows, 0))
    varying = {keys.root(key): values[keys.root(key)] for key in rows}
    return values | keys.put_rows(varying, rows, count)


def check_rows(model: AnyModel, values: Mapping[str, Any], rows: Rows, undecided: Collection[str] = ()) -> None:
    """Raise an OutOfRangeError if a row is out of range. Rules that read an `undecided` key are left out.

    A plain function declares no ranges, so all of its rows pass.
    """
    if isinstance(model, Model):
        for index, own_values, own_rows in _by_static_values(model, values, rows):
            model.check(_batched_arguments(own_values, own_rows, len(index)), set(map(keys.root, undecided)))


def call_rows(
    model: AnyModel,
    values: Mapping[str, Any],
    rows: Rows,
    *,
    without: Collection[str] = (),
    may_broadcast: bool = True,
) -> Any:
    """Return the whole result at each row, from direct calls such as a user would make. Leaves have the rows first.

    The fields of a declared model that are named in `without` are None. `evaluate` describes `may_broadcast`.
    """
    if isinstance(model, PlainFunction):
        batch = 1 if count_rows(rows) == 1 else uncompiled.MAX_BLOCK
        return uncompiled.call_rows(model, values, rows, batch, may_broadcast)
    assert isinstance(model, Model)

    def kept(value: Any, field: Field) -> Any:
        is_left_out = any(model.fields[name] is field for name in without)
        return None if is_left_out else np.asarray(value)

    results = []
    for index, own_values, own_rows in _by_static_values(model, values, rows):
        result = map_fields(kept, model(**_batched_arguments(own_values, own_rows, len(index))), model.bare)
        if len(index) == 1 or not own_rows:  # the call had no axis of rows
            result = take(take(result, np.newaxis), np.zeros(len(index), int))
        results.append((index, result))
    return join_groups(results)


def cost(model: AnyModel, values: Mapping[str, Any], row: Rows, rounded: Collection[str] = ()) -> tuple[float, float]:
    """Return the bytes that a table of one `row` holds while it is evaluated, and the operations that it takes.

    Both are 0 for a plain function, of which nothing is known. Nothing is compiled or refused.
    """
    if not isinstance(model, Model):
        return 0.0, 0.0
    _, own_values, own_row = next(_by_static_values(model, values, row))
    setup = model.setup_for_rows(own_values, own_row, rounded=rounded)
    return model.footprint(setup), model.operations(setup, keys.greatest(own_values, own_row))


def traceable(
    model: AnyModel,
    values: Mapping[str, Any],
    rows: Rows,
    free: Collection[str] = (),
    metrics: Sequence[str] | None = None,
) -> tuple[Program, dict[str, Any]]:
    """Return a pure JAX function for a caller that compiles or differentiates it, and the operands to pass to it.

    `function(operands, row)` gives the metrics at one point, where `row` holds one value for each key of `rows` and of
    `free`. Array bounds cover `values` and `rows`, and allow gradients in the `free` keys. The function is hashable, so
    it may be a static argument of `jax.jit`.
    """
    if not isinstance(model, Model):
        return Program(model.without_compiled_code(), Constants(values), _sorted(metrics)), {}
    placeholders = {key: np.zeros(1) for key in free}
    for key in model.static_keys(values, placeholders | rows, precision().dtype, ()):
        raise ValueError(f"{key} fixes array shapes, so here it must have one given value")
    setup = model.setup_for_rows(values, rows, free)
    model.require_room(setup, keys.greatest(values, rows))
    return Program(model, setup, _sorted(metrics)), model.operands(values)
