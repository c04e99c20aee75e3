"""The result of a sweep or of dimensioning as one flat table."""

import itertools
import json
import math
from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._declare import Field, named_leaves
from qjax._tables.points import label_for
from qjax._tables.results import Column, ResultTable
from qjax.design import Design
from qjax.sweep.space import POINT

if TYPE_CHECKING:
    import pandas
    import xarray

Fields = dict[str, tuple[Any, Field]]
"""Arrays by name, each with its description."""


def described_results(result: Any, bare: tuple[str, Field], names: Collection[str] | None = None) -> Fields:
    """Return the fields of a model's result that have these names; by default, all but whole distributions.

    `bare` names and describes a result that is one array.
    """
    leaves = named_leaves(result, *bare)
    if names:
        return {name: (value, field) for name, value, field in leaves if name in names}
    return {name: (value, field) for name, value, field in leaves if not field.distribution}


def design_metrics(found: Design, names: Collection[str] | None = None) -> Fields:
    """Return the metrics of a design that have these names; by default, all but whole distributions."""
    return described_results(found.metrics, found.layout.bare, names)


def details_last(found: Design, fields: Fields) -> Fields:
    """Return the fields of a design's table with its `details` moved to the end."""
    others = {name: field for name, field in fields.items() if name not in found.details}
    return others | {name: fields[name] for name in found.details}


def _from_design(found: Design) -> "pandas.DataFrame":
    """Return a row for each problem: the user's columns, the grid's keys, the decision, the metrics and the verdict."""
    import pandas

    layout = found.layout
    count = math.prod(layout.batch)
    fields = design_metrics(found)
    if np.shape(found.feasible) == layout.batch:  # not so for a fit, which has one decision for all its rows
        verdict = {"feasible": (found.feasible, Field()), "converged": (found.converged, Field())}
        inputs = {key: (values, Field()) for key, values in found.varied.items()}
        fields = details_last(found, inputs | found.decision | fields | verdict)
    columns = [
        Column(name, np.reshape(value, (count, *np.shape(value)[len(layout.batch) :])), field)
        for name, (value, field) in fields.items()
    ]
    results = {column.header: column.cells for column in ResultTable(columns, {}, layout.classes).flat_columns()}
    if layout.skipped:
        results["reason"] = np.array([layout.skipped.get(row, "") for row in range(count)], object)
    if not layout.points:
        return pandas.DataFrame(results)
    users_columns = {}
    for name, column in layout.points.columns.items():
        if name not in layout.points.headers:  # such a key is there under the user's own header
            header = label_for(name, results) if name in results else name
            users_columns[header] = column if column.ndim == 1 else column.tolist()
    return pandas.DataFrame(users_columns | results, index=layout.points.index)


def _from_sweep(dataset: "xarray.Dataset", dims: Iterable[Hashable]) -> "pandas.DataFrame":
    """Return a row for each combination of `dims`: its inputs and labels, and each number of each result."""
    import pandas

    sizes = {dim: dataset.sizes[dim] for dim in dims}
    index = dataset.indexes.get(POINT) if POINT in sizes else None
    left_out = list(json.loads(dataset.attrs.get("columns", "{}")))  # keys that are there under the user's headers
    if index is not None:
        left_out += [POINT, *index.names]
    columns = {}
    for name in (*dataset.coords, *dataset.data_vars):
        variable = dataset[name].variable
        own_sizes = {dim: dataset.sizes[dim] for dim in variable.dims if dim not in sizes}
        if name in left_out or (own_sizes and name in dataset.coords):
            continue
        spread = variable.set_dims(sizes | own_sizes).transpose(*sizes, *own_sizes)
        rows = spread.values.reshape(math.prod(sizes.values()), math.prod(own_sizes.values()))
        for i, steps in enumerate(itertools.product(*(dataset[dim].values for dim in own_sizes))):
            columns[".".join(map(str, (name, *steps)))] = rows[:, i]
    if index is not None:
        positions = np.indices(tuple(sizes.values()))[list(sizes).index(POINT)]
        index = index[positions.ravel()]
    return pandas.DataFrame(columns, index=index)


def table(result: "xarray.Dataset | Design") -> "pandas.DataFrame":
    """Return a row for each point or problem: its inputs, then a column for each result, such as `blocking.voice`.

    Args:
        result: what `qjax.sweep`, `qjax.aggregate` or a function of `qjax.design` returned. Rows keep the index of
            their `points`.
    """
    if isinstance(result, Design):
        return _from_design(result)
    is_aggregate = "over" in getattr(result, "attrs", ())
    counts = ("failed_result", "failed") if is_aggregate else ("status",)
    for name in counts:
        if name in getattr(result, "data_vars", ()):
            return _from_sweep(result, result[name].dims)
    raise ValueError(f"table takes the whole result of qjax.sweep, qjax.aggregate or qjax.design, got {result!r:.60}")
