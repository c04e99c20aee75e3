"""Collects what `--plot` shows from a sweep, a scenario and a points file. `_tables/plots` draws it."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._declare import Field, keys
from qjax._declare.classes import CLASS
from qjax._engine.grid import Region
from qjax._limits import names_metrics
from qjax._tables.cells import column_text
from qjax._tables.labels import as_text
from qjax._tables.plots import MAX_PANELS, RowSeries, rows_figure
from qjax._tables.plots.figures import evenly_spaced, warn_of_left_out
from qjax._tables.plots.grid import GridSeries, PlotAxis, grid_figure
from qjax._tables.reading import PointsFile
from qjax.cli.scenario import Scenario
from qjax.design.problems.layout import Layout
from qjax.design.problems.limits import TableLimits
from qjax.sweep.dataset import entry_names
from qjax.sweep.job import Arrays, Job
from qjax.sweep.space import Axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_SAMPLES = {1: 4000, 2: 600}  # along each axis, by the number of axes
_MAX_ENTRIES = {1: 8, 2: 4}  # of one result, such as its classes, by the number of axes

Shapes = Mapping[str, tuple[int, ...]]
Metrics = Mapping[str, tuple[np.ndarray, Field]]


def label_texts(file: PointsFile) -> dict[str, list[str]]:
    """Return the text of each cell in the file's label columns, by header."""
    return {header: column_text(cells).tolist() for header, cells in file.labels.items()}


def _limits(
    given: Scenario, shapes: Shapes, fields: Mapping[str, Field], count: int | None = None
) -> list[tuple[str, np.ndarray, bool]]:
    """Return the limits that `[design]` and the file's columns set on results with these shapes at one point.

    Each is a key such as `blocking.0`, the limit in each of `count` rows (NaN for none), and whether it is a minimum.
    Without `count`, the limits are the scenario's alone, in one row.
    """
    file = given.points if count else None
    only_result = list(given.fields or shapes)
    only_result = only_result if len(only_result) == 1 else []
    stated = given.limits
    if not names_metrics(stated):
        stated = {} if stated is None else dict.fromkeys(only_result, stated)
    stated = {key: limit for key, limit in stated.items() if keys.root(key) in shapes}
    columns = {}
    for key, values in file.values.items() if file else ():
        metric = key.partition(".")[2] or "".join(only_result)
        if keys.root(key) == "limits" and isinstance(values, np.ndarray) and keys.root(metric) in shapes:
            columns[metric] = values
    minimums = [name for name, field in fields.items() if field.more_is_better]
    limits = TableLimits(stated, shapes, least=minimums, classes=given.classes, columns=columns)
    bounds = limits.bounds(Layout((count or 1,))).T
    return [
        (key, np.where(np.isinf(bound), np.nan, sign * bound), sign < 0)
        for key, sign, bound in zip(limits.labels, limits.signs, bounds, strict=True)
        if np.isfinite(bound).any()
    ]


def row_series(given: Scenario, metrics: Metrics) -> list[RowSeries]:
    """Return a series for each number of each metric of a points file, with its limit. Limited ones come first."""
    shapes = {name: values.shape[1:] for name, (values, _) in metrics.items()}
    fields = {name: field for name, (_, field) in metrics.items()}
    count = len(next(iter(metrics.values()))[0])
    limits = {key: (limit, is_minimum) for key, limit, is_minimum in _limits(given, shapes, fields, count)}
    series = []
    for name, (values, field) in metrics.items():
        entries = field.entries(name, shapes[name], given.classes)
        for index, entry in zip(np.ndindex(shapes[name]), entries, strict=True):
            key = ".".join(map(str, (name, *index)))
            limit, more_is_better = limits.get(key, (None, field.more_is_better))
            series.append(RowSeries(entry, values[:, *index].astype(float), field, limit, more_is_better))
    return sorted(series, key=lambda one: one.limit is None)


def file_figure(title: str, file: PointsFile, series: Sequence[RowSeries]) -> "Figure":
    """Return the figure of series over the rows of a points file; see `rows_figure`."""
    return rows_figure(title, label_texts(file), file.numbers, series)


class RowsPlot:
    """Watches a sweep of a points file, and keeps the results that have few enough numbers to be drawn."""

    def __init__(self, job: Job, given: Scenario) -> None:
        self.given = given
        self.metrics = {
            name: (np.full(job.space.shape + variable.shape, np.nan), variable.field)
            for name, variable in job.variables.items()
            if name != "status" and variable.dtype.kind != "b" and math.prod(variable.shape) <= MAX_PANELS
        }

    def __call__(self, region: Region, arrays: Arrays) -> None:
        for name, (values, _) in self.metrics.items():
            values[region] = arrays[name]

    def figure(self) -> "Figure":
        """Return the figure of the rows, once the sweep has ended."""
        assert self.given.points is not None
        return file_figure(self.given.name, self.given.points, row_series(self.given, self.metrics))


def _with_class_name(job: Job, key: str) -> str:
    """Return a key such as `loads.1` as `loads.video`, if the classes have names."""
    root, *steps = key.split(".")
    axes = getattr(job.function.parameters.get(root), "axes", ())
    for place, (axis, step) in enumerate(zip(axes, steps, strict=False)):
        if axis == CLASS and job.classes and step.isdecimal():
            steps[place] = job.classes[int(step)]
    return ".".join([root, *steps])


def plot_axis(job: Job, axis: Axis, samples: np.ndarray) -> tuple[PlotAxis, np.ndarray]:
    """Return how the samples of a sweep's axis are laid out, and the order in which they are drawn.

    One varying number is drawn at its own values. Other samples follow one another, named by a column if one fits.
    """
    columns = {key: column[samples] for key, column in axis.columns.items()}
    varying = [key for key, column in columns.items() if key in job.inputs and len(set(map(as_text, column))) > 1]
    if len(varying) == 1 and columns[varying[0]].ndim == 1 and columns[varying[0]].dtype.kind in "iuf":
        values, order = np.unique(columns[varying[0]].astype(float), return_index=True)
        finite = np.isfinite(values)
        if finite.sum() > 1:
            return PlotAxis(_with_class_name(job, varying[0]), values[finite]), order[finite]
    order = np.arange(len(samples))
    for key, column in columns.items():
        names = [as_text(value) for value in column]
        if len(columns) == 1 or (column.dtype == object and len(set(names)) == len(names)):
            return PlotAxis(key, samples + 1.0, names, continuous=False), order
    return PlotAxis("row of points", samples + 1.0, continuous=False), order


def drawn_axes(job: Job, among: Iterable[int], kind: str | None, whose: str) -> tuple[list[int], list[np.ndarray]]:
    """Return the axes to draw, and an even sample of every axis's rows. `whose` leads their count in a refusal."""
    axes = [axis for axis in among if job.space.shape[axis] > 1]
    names = ", ".join(job.space.dims[axis] for axis in axes) or "none"
    if len(axes) not in _MAX_SAMPLES:
        raise ValueError(f"--plot draws one or two axes, and {whose} {len(axes)} ({names})")
    if kind == "heatmap" and len(axes) == 1:
        raise ValueError(f"a heat map needs two axes, and {whose} 1 ({names})")
    return axes, [evenly_spaced(length, _MAX_SAMPLES[len(axes)]) for length in job.space.shape]


class Plot:
    """Watches a sweep, and keeps an even sample of its grid. Made before the sweep, to refuse what cannot be drawn.

    `given` is the scenario whose limits are drawn, and `kind` is "curves", "heatmap", or None to choose by the grid.
    """

    def __init__(self, job: Job, given: Scenario | None = None, kind: str | None = None) -> None:
        self.job, self.kind = job, kind
        self.axes, self.samples = drawn_axes(job, range(len(job.space.shape)), kind, "this sweep has")
        self.entries = self._choose_entries()
        shape = tuple(map(len, self.samples))
        self.values = {name: np.full((*shape, len(entries)), np.nan) for name, entries in self.entries.items()}
        shapes = {name: job.variables[name].shape for name in self.entries}
        fields = {name: job.variables[name].field for name in self.entries}
        self.limits = _limits(given, shapes, fields) if given else []

    def _choose_entries(self) -> dict[str, np.ndarray]:
        """Return the flat indices of the numbers to draw, by result. Warns of results for which no panel is left."""
        variables = self.job.variables
        real = [name for name, variable in variables.items() if variable.dtype.kind == "f"]
        wanted = real or [name for name in variables if name != "status"]
        chosen, panels = {}, 0
        for name in wanted:
            entries = evenly_spaced(math.prod(variables[name].shape), _MAX_ENTRIES[len(self.axes)])
            panels += len(entries) if len(self.axes) == 2 else 1
            if panels <= MAX_PANELS:
                chosen[name] = entries
        warn_of_left_out([name for name in wanted if name not in chosen])
        return chosen

    def __call__(self, region: Region, arrays: Arrays) -> None:
        spans, inside = [], []  # along each axis: the samples that lie in this chunk, and their places in it
        for samples, part in zip(self.samples, region, strict=True):
            spans.append(slice(*np.searchsorted(samples, (part.start, part.stop))))
            inside.append(samples[spans[-1]] - part.start)
        for name, entries in self.entries.items():
            flat = arrays[name].reshape(*arrays["status"].shape, -1)
            self.values[name][tuple(spans)] = flat[np.ix_(*inside, entries)]

    def figure(self) -> "Figure":
        """Return the figure of the grid, once the sweep has ended."""
        job = self.job
        axes, orders = zip(*(plot_axis(job, job.space.axes[i], self.samples[i]) for i in self.axes), strict=True)
        series = []
        for name, entries in self.entries.items():
            variable, entry_labels = job.variables[name], entry_names(job, name)
            values = self.values[name].reshape(*(len(self.samples[i]) for i in self.axes), -1)[np.ix_(*orders)]
            for place, entry in enumerate(entries):
                key = ".".join(map(str, (name, *np.unravel_index(entry, variable.shape))))
                limits = [float(limit[0]) for limited, limit, _ in self.limits if limited == key]
                series.append(GridSeries(name, entry_labels[entry], values[..., place], variable.field, limits))
        return grid_figure(job.name, axes, series, self.kind)


def sweep_plot(given: Scenario, job: Job, kind: str | None = None) -> tuple[Any, Callable[[], "Figure"]]:
    """Return a watcher for the sweep's chunks, and the function that draws the figure afterwards."""
    if given.points and given.points.labels and not given.grid and kind is None:
        rows = RowsPlot(job, given)
        if rows.metrics:
            return rows, rows.figure
    grid = Plot(job, given, kind)
    return grid, grid.figure
