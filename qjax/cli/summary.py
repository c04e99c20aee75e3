"""A short account of a sweep, gathered as its chunks go by."""

import math
import threading

import numpy as np

from qjax._engine.grid import Region, region_shape
from qjax._status import Status
from qjax.cli.output import print_table
from qjax.sweep.dataset import entry_names, shown_columns
from qjax.sweep.job import Arrays, Job

_MAX_ROWS = 20  # a sweep of no more points is shown whole
_MAX_ENTRIES = 8  # a result with more entries than this gets one line for them all
_LINE_WIDTH = 120
_NUMBER_WIDTH = 11


def _extremes(values: np.ndarray) -> tuple[float, float]:
    """Return the least and the greatest of the values that are not NaN."""
    if values.size == 0:
        return math.nan, math.nan
    return float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}s" if count > 1 else f"{count} {noun}"


def print_axes(job: Job) -> None:
    """Print the model and what varies."""
    print(f"{job.name} at {_counted(job.space.size, 'point')}")
    rows = []
    for axis in job.space.axes:
        column = axis.columns.get(axis.name)
        if column is None:
            text = f"{_counted(len(axis), 'row')} of {', '.join(k for k in axis.columns if k in job.inputs)}"
        elif column.ndim == 1 and column.dtype.kind in "iuf" and len(axis) > 1:
            text = f"{len(axis):,} values from {column[0]:.6g} to {column[-1]:.6g}"
        else:
            text = _counted(len(axis), "value")
        rows.append((f"  {axis.name}", text))
    print_table(rows)


class Summary:
    """Watches a sweep, and keeps the extremes of each result, or all the values of a small sweep."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self._by_entry = [name for name, v in job.variables.items() if math.prod(v.shape) <= _MAX_ENTRIES]
        self._all_values = job.allocate(job.space.shape) if job.space.size <= _MAX_ROWS else None
        self._extremes: dict[str, tuple[float, float]] = {}
        self._lock = threading.Lock()

    def __call__(self, region: Region, arrays: Arrays) -> None:
        """Add the results of one chunk, which covers `region` of the grid. Any thread may call it."""
        count = math.prod(region_shape(region))
        in_range = arrays["status"].ravel() != Status.OUT_OF_RANGE
        found: dict[str, tuple[float, float]] = {}
        for name, variable in self.job.variables.items():
            if self._all_values is not None:
                self._all_values[name][region] = arrays[name]
            if name == "status" or variable.dtype.kind == "b":
                continue
            values = arrays[name].reshape(count, -1)
            if variable.dtype.kind != "f":  # integers have no NaN to mark a point that is out of range
                values = values[in_range]
            if name in self._by_entry:
                found |= zip(entry_names(self.job, name), map(_extremes, values.T), strict=True)
            else:
                found[name] = _extremes(values)
        with self._lock:
            for label, (low, high) in found.items():
                earlier_low, earlier_high = self._extremes.get(label, (low, high))
                self._extremes[label] = np.fmin(earlier_low, low), np.fmax(earlier_high, high)

    def _whole_table(self) -> dict[str, np.ndarray]:
        """Return every column of a small sweep, or none if it is large or has a long result."""
        job = self.job
        if self._all_values is None or len(self._by_entry) < len(job.variables):
            return {}
        everything = tuple(slice(0, length) for length in job.space.shape)
        columns = {
            name: job.space.spread(key, values, everything) for name, (key, values) in shown_columns(job).items()
        }
        for name, values in self._all_values.items():
            if name != "status" or values.any():
                columns |= zip(entry_names(job, name), values.reshape(job.space.size, -1).T, strict=True)
        return columns

    def print_results(self) -> None:
        """Print the points of a small sweep if they fit a line each, or else the range of each result."""
        columns = self._whole_table()
        width = sum(max(len(name), _NUMBER_WIDTH) + 2 for name in columns)
        if columns and width <= _LINE_WIDTH:
            print_table(zip(*columns.values(), strict=True), list(columns))
        else:
            print_table([(label, *ends) for label, ends in self._extremes.items()], ("result", "least", "greatest"))
