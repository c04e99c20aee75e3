"""`Problems`: a model and a table of its arguments, which is what every search works on."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import numpy as np

from qjax import _engine
from qjax._backend.devices import on_cpu, require_device_memory
from qjax._declare import keys, named_leaves
from qjax._declare.classes import numbered, split_classes
from qjax._engine import AnyModel, Rows, take
from qjax._errors import OutOfRangeError, SweepWarning, warn_caller
from qjax._limits import LimitsLike
from qjax._tables.points import read_table
from qjax.design.problems.arguments import Arguments, Batched, is_within, read_arguments, sort_columns, table_shape
from qjax.design.problems.given import traffic_keys
from qjax.design.problems.grid import crossed, read_grid
from qjax.design.problems.layout import Layout
from qjax.design.problems.limits import TableLimits, read_limits
from qjax.design.problems.types import GridValues, Headers, ModelLike, PointsLike, PyTree, Values
from qjax.models import resolve

__all__ = ["FEW_ROWS", "Batched", "Problems", "Rows", "read_problems"]

FEW_ROWS = 256
"""For a table of up to this many problems, compiling takes longer than computing."""
_SMALL_BATCH = 128  # holds a stage of the ladder for one problem, so that little padding is computed
_LARGE_BATCH = 2048  # spreads the cost of a call on a CPU
_ACCELERATOR_BATCH = 2**15  # fills a GPU
_GRADIENT_BYTES = 4  # times those of the values, since the reverse pass keeps what the forward pass computed


@dataclasses.dataclass(frozen=True)
class Problems:
    """A table of problems for one model. `read_problems` makes it, and `broadcast_with` gives it its final rows.

    A *row* is the number of a problem that is to be solved. A *trial* holds values for the keys that a search decides.
    """

    model: AnyModel
    arguments: Arguments
    decided: frozenset[str]
    options: dict[str, np.ndarray]
    """The columns of the table of points that the search takes itself, such as `limits.blocking` and `budget`."""
    layout: Layout
    wanted: frozenset[str] = frozenset()
    """The metrics that the search reads."""

    @property
    def values(self) -> dict[str, Any]:
        """The arguments of one problem."""
        return self.arguments.values

    @property
    def batched(self) -> Batched:
        """The arguments that differ between problems, as they were given."""
        return self.arguments.batched

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """The shape of each metric at one point."""
        return self.arguments.shapes

    @property
    def distributions(self) -> set[str]:
        """The names of the metrics that are whole distributions."""
        return {name for name, field in self.model.fields.items() if field.distribution}

    @functools.cached_property
    def columns(self) -> Rows:
        """The arguments that differ between problems, with one entry for each row."""
        return {
            key: jax.tree.map(functools.partial(self.layout.per_row, axes=axes), value)
            for key, (value, axes) in self.batched.items()
        }

    def option_parts(self, option: str) -> dict[str, np.ndarray]:
        """Return the columns of one option, by what follows its name: `blocking` for `limits.blocking`."""
        return {key.partition(".")[2]: column for key, column in self.options.items() if keys.root(key) == option}

    def limits(self, given: LimitsLike | None, noun: str = "limit", searched: str | None = None) -> TableLimits:
        """Read a user's limits, weights or measurements, together with those that the table of points holds.

        `searched` is the argument to decide, if there is just one.
        """
        classes, columns = self.layout.classes, self.option_parts(f"{noun}s")
        if noun == "limit":
            return read_limits(self.model, given, self.shapes, classes, columns, searched)
        return TableLimits(given, self.shapes, noun, classes=classes, columns=columns)

    def broadcast_with(self, others: Batched, wanted: Collection[str]) -> "Problems":
        """Return the table that the arguments make with `others`, such as limits. Bad rows are skipped."""
        layout = dataclasses.replace(self.layout, batch=table_shape({**self.batched, **others}, self.layout))
        whole_table = dataclasses.replace(self, layout=layout, wanted=frozenset(wanted))
        return whole_table.without(_bad_rows(whole_table, others))

    def without(self, reasons: Mapping[int, str]) -> "Problems":
        """Return the table with these rows skipped too. If that leaves none, the first reason is raised."""
        if not reasons:
            return self
        if len(reasons) == self.layout.count:
            raise OutOfRangeError(reasons[0])
        skipped = self.layout.skipped | {int(self.layout.kept[row]): why for row, why in reasons.items()}
        return dataclasses.replace(self, layout=dataclasses.replace(self.layout, skipped=dict(sorted(skipped.items()))))

    def with_values(self, changes: Values) -> "Problems":
        """Return a copy of these problems with other values for some arguments that all problems share."""
        return dataclasses.replace(self, arguments=self.arguments._replace(values=self.values | dict(changes)))

    def warn_of_skipped(self) -> None:
        """Issue a `SweepWarning` if any problems are skipped."""
        layout = self.layout
        if layout.skipped:
            position, why = next(iter(layout.skipped.items()))
            warn_caller(
                f"{len(layout.skipped):,} of {math.prod(layout.batch):,} problems were skipped and are NaN; "
                f"see `skipped`. The first is {layout.name(position)}: {why}",
                SweepWarning,
            )

    def argument(self, key: str) -> np.ndarray:
        """Return the given value at a dotted key, with one entry for each row."""
        root = keys.root(key)
        columns = {name: column for name, column in self.columns.items() if keys.root(name) == root}
        if any(getattr(column, "dtype", None) == np.dtype(object) for column in columns.values()):
            columns = {}
        rows_first = keys.put_rows({root: self.values[root]}, columns, self.layout.count)
        rows_last = jax.tree.map(lambda leaf: np.moveaxis(leaf, 0, -1), rows_first)
        return np.moveaxis(np.asarray(keys.get(rows_last, key)), -1, 0)

    def offered_traffic(self) -> np.ndarray:
        """Return the sum of the arguments that the model declares as traffic, by row. NaN if it declares none."""
        count = self.layout.count
        totals = [self.argument(name).reshape(count, -1).sum(1) for name in traffic_keys(self.model)]
        return np.sum(totals, 0) if totals else np.full(count, np.nan)

    def named(self, result: PyTree) -> dict[str, np.ndarray]:
        """Return the metrics in a result of the model, by name."""
        return {name: value for name, value, _ in named_leaves(result, self.model.result_name)}

    def rows_of(self, rows: np.ndarray, trial: Rows) -> Rows:
        """Return the columns at `rows`, with each key of `trial` in place of that key and of its parts."""
        kept = {key: column for key, column in self.columns.items() if not is_within(key, trial)}
        return take(kept, rows) | trial  # type: ignore[no-any-return]

    def evaluate(
        self, rows: np.ndarray, trial: Rows, one_by_one: bool | None = None, distributions: bool = False
    ) -> dict[str, np.ndarray]:
        """Return the metrics of problem `rows[i]` at entry i of `trial`, for each i. They are NaN out of range.

        With `one_by_one`, which is the default for a costly model, no padding is computed. Whole distributions are
        left out unless they are wanted or `distributions` is true. They are as long as the array bound.
        """
        model = self.model
        one_by_one = model.tuning.costly if one_by_one is None else one_by_one
        names = [name for name in self.shapes if distributions or name not in self.distributions - self.wanted]
        found = _engine.evaluate(
            model,
            self.values,
            self.rows_of(rows, trial),
            list(self.shapes) if model.tuning.costly else names,  # so that a costly model is compiled only once
            rounded=[key for key in trial if not self._is_bounded(key)],
            batch=1 if one_by_one else self._batch(),
            may_broadcast=self.arguments.may_broadcast,
        )
        if not found:  # a plain function has refused every row
            return {name: np.full((len(rows), *self.shapes[name]), np.nan) for name in self.wanted}
        return {name: found[name] for name in names}

    def _is_bounded(self, key: str) -> bool:
        """Return whether a key is a size whose array bound is given, so that the engine need not choose one."""
        size = self.model.sizes.get(keys.root(key))
        return bool(size and size.bounds and size.bounds[0] in self.values)

    def _batch(self) -> int:
        """Return about how many rows the engine should expect in a call. A fixed number keeps its compiled code."""
        if self.layout.count <= FEW_ROWS:
            return _SMALL_BATCH
        return _LARGE_BATCH if on_cpu() else _ACCELERATOR_BATCH

    def _metrics_for_sizes(self) -> list[str]:
        return sorted(self.wanted | ({"converged"} & self.shapes.keys()))

    def has_one_pass(self, name: str) -> bool:
        """Return whether the model gives the wanted metrics at every whole value of the argument `name` in one pass."""
        return _engine.has_one_pass(self.model, self.values, self.columns, name, self._metrics_for_sizes())

    def evaluate_sizes(self, rows: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
        """Return the wanted metrics of these rows at each of `sizes`, with axes (row, size, ...)."""
        assert self.model.all_sizes is not None
        others = {key: column for key, column in self.columns.items() if key != self.model.all_sizes.size}
        padding_would_cost = len(rows) <= 8 and (self.layout.count <= 4 or len(sizes) > _LARGE_BATCH)
        batch = 1 if padding_would_cost else self._batch()
        metrics = self._metrics_for_sizes()
        found = _engine.evaluate_sizes(self.model, self.values, take(others, rows), sizes, metrics, batch=batch)
        return {name: np.broadcast_to(found[name], (len(rows), *found[name].shape[1:])) for name in metrics}

    def results(self, decision: Rows, rows: np.ndarray | None = None, without: Collection[str] = ()) -> PyTree:
        """Return the model's own result for every problem, or for these rows, from a call such as a user would make.

        The fields in `without` are None. For a table of points, as in a sweep, so are the unwanted distributions.
        """
        rows = np.arange(self.layout.count) if rows is None else rows
        if self.layout.points:
            without = {*without, *(self.distributions - self.wanted)}
        columns, may_broadcast = self.rows_of(rows, decision), self.arguments.may_broadcast
        return _engine.call_rows(self.model, self.values, columns, without=without, may_broadcast=may_broadcast)

    def cost(self, trial: Rows) -> tuple[float, float]:
        """Return the bytes held and the operations taken to evaluate the first problem at a trial of one row."""
        return _engine.cost(self.model, self.values, self.rows_of(np.zeros(1, int), trial), trial.keys())

    def differentiable(self, free: Collection[str]) -> tuple[Callable[[PyTree, Rows], dict[str, jax.Array]], PyTree]:
        """Return a JAX function from operands and one row to the wanted metrics, and those operands.

        The row holds one entry of each of `columns`, and the `free` keys, in which the function has gradients.
        """
        function, operands = _engine.traceable(self.model, self.values, self.columns, free, sorted(self.wanted))
        count = self.layout.count
        needed = _GRADIENT_BYTES * count * self.model.footprint(function.setup)
        require_device_memory(
            needed, f"the gradients of {count:,} problems", "Solve fewer at once, or use smaller sizes."
        )
        return function, operands


def _complaints(check: Callable[[np.ndarray], None], rows: np.ndarray) -> dict[int, str]:
    """Return the complaint about each row that fails a check of many rows at once. The rows are halved to find them."""
    try:
        check(rows)
    except OutOfRangeError as error:
        if len(rows) == 1:
            return {int(rows[0]): str(error)}
        first_half, second_half = np.array_split(rows, 2)
        return _complaints(check, first_half) | _complaints(check, second_half)
    return {}


def _bad_rows(problems: Problems, others: Batched) -> dict[int, str]:
    """Return why each bad row cannot be solved. A value out of range is an error, unless it is in a table of points."""
    layout, columns = problems.layout, problems.columns
    reasons: dict[int, str] = {}
    for name, column in (columns | {name: layout.per_row(*given) for name, given in others.items()}).items():
        for leaf in jax.tree.leaves(column):
            if leaf.dtype.kind == "f":
                missing = np.flatnonzero(np.isnan(leaf).reshape(layout.count, -1).any(1))
                reasons |= dict.fromkeys(missing.tolist(), f"{name} must be a number, got nan")
    if layout.points:
        reasons |= layout.points.skipped
    remaining = np.delete(np.arange(layout.count), list(reasons))
    if not (columns and len(remaining)):
        return reasons

    def check(rows: np.ndarray) -> None:
        _engine.check_rows(problems.model, problems.values, take(columns, rows), problems.decided)

    out_of_range = _complaints(check, remaining)
    if out_of_range and not layout.points:
        first = min(out_of_range)
        raise OutOfRangeError(f"{out_of_range[first]} at index {', '.join(map(str, layout.place(first)))}")
    return reasons | out_of_range


def read_problems(
    model: ModelLike,
    fixed: Values | None,
    decided: Collection[str],
    points: PointsLike | None = None,
    columns: Headers | None = None,
    options: Collection[str] = (),
    *,
    scaled: bool = False,
    vectors: Collection[str] | None = None,
    grid: GridValues | None = None,
) -> Problems:
    """Read what a user gave to a search. A column of `points` is an argument, an option, or else a label.

    Args:
        model, fixed, points, columns, vectors, grid: as the user gives them to `smallest`.
        decided: the keys that the search decides. A dict also gives values at which a plain function can be called.
        options: the names of the search's own arguments that may be columns, such as `limits` and `budget`.
        scaled: whether a decided vector keeps the proportions that its columns give. Otherwise they are labels.
    """
    model = _engine.as_model(resolve(model))
    decided = decided if isinstance(decided, Mapping) else dict.fromkeys(decided, 1.0)
    fixed, classes = split_classes(model, fixed or {})
    if points is None and columns:
        raise ValueError("columns names the headers of points, and there are no points")
    table, axes = None, read_grid(grid)
    batch: tuple[int, ...] = ()
    if points is not None:
        names = [*model.__signature__.parameters, *options]
        table = read_table(points, names, columns, classes, function=model, fixed=fixed)
    if axes:
        table, batch = crossed(table, axes, classes)
    argument_columns: Rows = {}
    option_columns: Rows = {}
    if table is not None:
        inputs = [numbered(key, classes) for key in axes]
        argument_columns, option_columns = sort_columns(model, table, decided, options, scaled, inputs)
    arguments = read_arguments(model, fixed, argument_columns, decided, classes, vectors)
    layout = Layout(batch, points=table, classes=classes, bare=(model.result_name, model.bare), grid=axes)
    return Problems(model, arguments, frozenset(decided), option_columns, layout)
