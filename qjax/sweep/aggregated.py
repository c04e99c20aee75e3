"""Labels the statistics of an aggregate as a Dataset."""

import json
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax.sweep.aggregation import Aggregation
from qjax.sweep.dataset import attributes, coordinates, entry_names, own_dims, variable_attributes, with_rows
from qjax.sweep.space import POINT
from qjax.sweep.statistics import Statistics
from qjax.sweep.tally import Tally

if TYPE_CHECKING:
    import xarray

_MEANINGS = {
    "min": "least",
    "max": "greatest",
    "mean": "mean",
    "std": "standard deviation of",
    "argmin": "point with the least",
    "argmax": "point with the greatest",
}


def _key_values(job: Aggregation, axis: int, rows: np.ndarray) -> np.ndarray:
    """Return the values of an axis at these rows if they are numbers, and else the rows themselves."""
    name = job.space.dims[axis]
    is_table = name == POINT and POINT not in job.space.columns
    values = np.asarray(job.space.index if is_table else job.space.columns[name])
    return values[rows] if values.ndim == 1 and values.dtype.kind in "iuf" else rows


def _keys_at(job: Aggregation, positions: np.ndarray) -> np.ndarray:
    """Return the value of each reduced key at these positions, along a new last axis. It is NaN if there is none."""
    shape = [job.space.shape[axis] for axis in job.reduced]
    exists = positions < math.prod(shape)
    found = np.empty((*positions.shape, len(shape)))
    for place, rows in enumerate(np.unravel_index(np.where(exists, positions, 0), shape) if shape else ()):
        found[..., place] = np.where(exists, _key_values(job, job.reduced[place], rows), np.nan)
    return found


def _finished(job: Aggregation, statistics: Statistics) -> dict[str, np.ndarray]:
    """Return each statistic under its suffix, with axes (cell..., entry) and for a point then the reduced keys."""
    mean = statistics.mean + np.where(np.isfinite(statistics.mean), statistics.residue, 0)
    numbers = {"min": statistics.least, "max": statistics.greatest, "mean": mean, "std": statistics.std}
    points = {"argmin": _keys_at(job, statistics.at_least), "argmax": _keys_at(job, statistics.at_greatest)}
    return {suffix: np.where(statistics.count > 0, values, np.nan) for suffix, values in numbers.items()} | points


def _variables(job: Aggregation, tally: Tally, over: str) -> Iterator[tuple[str, tuple[str, ...], np.ndarray, Any]]:
    """Yield the name of each variable, its dimensions beyond the kept ones, its values and its attributes."""
    yield "count", (), tally.statistics.count[..., 0], {"description": "points with status 0 that meet the limits"}
    yield "failed", (), tally.failed, {"description": "points whose status is not 0"}
    finished, start = _finished(job, tally.statistics), 0
    for name in (job.labels[name] for name in job.reported):
        shape, described = job.variables[name].shape, variable_attributes(job, name)
        entries = (*[slice(None)] * len(job.cells), slice(start, start + math.prod(shape)))
        start += math.prod(shape)
        for suffix, values in finished.items():
            dims, keys_shape = own_dims(job, name), values.shape[len(entries) :]
            attrs = {"description": f"{_MEANINGS[suffix]} {described.get('description', name)}"}
            shaped = values[entries].reshape(job.cells + shape + keys_shape)
            if keys_shape:
                yield f"{name}_{suffix}", (*dims, over), shaped, attrs
            else:
                yield f"{name}_{suffix}", dims, shaped, described | attrs


def _stated_limits(job: Aggregation) -> Iterator[str]:
    """Yield each limit as text, such as `blocking.voice <= 0.01`."""
    bounds = iter(job.bounds)
    for name, sign in job.limits.sides:
        for entry, bound in zip(entry_names(job, job.labels[name]), bounds, strict=False):
            if bound < np.inf:
                yield f"{entry} {'<=' if sign > 0 else '>='} {sign * bound}"


def to_dataset(job: Aggregation, tally: Tally) -> "xarray.Dataset":
    """Return the statistics over the kept dimensions. A name that a kept key has taken gets a suffix, as in a sweep."""
    import xarray

    kept, reduced = (tuple(job.space.dims[axis] for axis in axes) for axes in (job.kept, job.reduced))
    dims = {*kept, *(dim for name in job.reported for dim in own_dims(job, job.labels[name]))}
    labels = {name: labelled for name, labelled in coordinates(job).items() if set(labelled[0]) <= dims}
    over = "over_index" if "over" in {*labels, *dims} else "over"
    variables = {
        f"{name}_result" if name in labels else name: (kept + own, values, attrs)
        for name, own, values, attrs in _variables(job, tally, over)
    }
    labels[over] = (over,), np.array(reduced, object)
    attrs = attributes(job) | {"over": json.dumps(reduced), "limits": ", ".join(_stated_limits(job))}
    return with_rows(xarray.Dataset(variables, labels, attrs), job)
