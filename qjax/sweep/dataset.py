"""Labels a sweep's arrays: dimensions, coordinates and attributes, the same in memory and on disk."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qjax._version import __version__
from qjax.dist import Law
from qjax.sweep.job import Job
from qjax.sweep.status import Status

if TYPE_CHECKING:
    import xarray


def plain(value: Any) -> Any:
    """A fixed value as JSON data, with a law written as in a scenario file."""
    if isinstance(value, Law):
        return {"kind": type(value).__name__} | plain(value.parameters)
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "iufb":
        return np.asarray(value).tolist()
    return value if value is None or isinstance(value, str | int | float) else repr(value)


def attributes(job: Job) -> dict[str, Any]:
    """The Dataset's `attrs`. All are text, so that every file format can hold them."""
    return {"model": job.name, "fixed": json.dumps(plain(job.fixed)), "version": __version__}


def own_dims(job: Job, name: str) -> tuple[str, ...]:
    """The dimensions that a variable has beyond those of the sweep."""
    axes = job.variables[name].field.axes
    return tuple(f"{axis}_index" if axis in job.space.columns or axis in job.variables else axis for axis in axes)


def variable_attributes(job: Job, name: str) -> dict[str, Any]:
    """A variable's `attrs`. `scale` is "log" for a probability."""
    field = job.variables[name].field
    found: dict[str, Any] = {"description": field.doc} if field.doc else {}
    if field.probability:
        found["scale"] = "log"
    if name == "status":
        found |= {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(s.name.lower() for s in Status)}
    return found


def coordinates(job: Job) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Dimensions and values of each coordinate: the swept columns, and the entries of class and state axes."""
    found: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for axis in job.space.axes:
        for key, column in axis.columns.items():
            if column.dtype == object:
                found[key] = (axis.name,), np.array([_text(value) for value in column], dtype=object)
            elif column.ndim == 1:
                found[key] = (axis.name,), column
            else:
                for index in np.ndindex(column.shape[1:]):
                    found[".".join([key, *map(str, index)])] = (axis.name,), column[(slice(None), *index)]
    for name, variable in job.variables.items():
        for dim, length in zip(own_dims(job, name), variable.shape, strict=True):
            labelled = variable.field.labels and dim == own_dims(job, name)[-1]
            found.setdefault(dim, ((dim,), np.array(variable.field.labels, object) if labelled else np.arange(length)))
    return found


def _text(value: Any) -> str:
    missing = value is None or (isinstance(value, float) and np.isnan(value))
    return "" if missing else str(value)


def to_dataset(job: Job, arrays: Mapping[str, Any]) -> "xarray.Dataset":
    """The labelled result."""
    import xarray

    variables = {
        name: (job.space.dims + own_dims(job, name), arrays[name], variable_attributes(job, name))
        for name in job.variables
    }
    return xarray.Dataset(variables, coordinates(job), attributes(job))
