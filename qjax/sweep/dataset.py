"""Labels a sweep's arrays: dimensions, coordinates and attributes, the same in memory and on disk."""

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qjax._declare import log_arguments
from qjax._status import Status
from qjax._tables.labels import as_labels, as_times, storable_names
from qjax._version import __version__
from qjax.dist import Law
from qjax.sweep.job import Job
from qjax.sweep.space import POINT

if TYPE_CHECKING:
    import xarray

_MAX_LISTED_REQUESTS = 100


def plain(value: Any) -> Any:
    """Return a fixed value as JSON data, with a law written as in a scenario file."""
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
    if getattr(getattr(value, "dtype", None), "kind", "") in ("M", "m") and np.ndim(value):  # a `repr` would be cut
        return np.asarray(value, f"{value.dtype.kind}8[ns]").astype(str).tolist()
    return value if value is None or isinstance(value, str | int | float) else repr(value)


def plain_fixed(function: object, fixed: Mapping[str, object]) -> dict[str, object]:
    """Return the fixed values of a model or function as JSON data. Of a long log, only the length is given."""
    log_keys = log_arguments(getattr(function, "parameters", {}))
    lengths = {key: np.size(value) for key, value in fixed.items() if key in log_keys}  # type: ignore[arg-type]
    long_logs = {key: f"{length:,} requests" for key, length in lengths.items() if length > _MAX_LISTED_REQUESTS}
    return plain({**fixed, **long_logs})  # type: ignore[no-any-return]


def attributes(job: Job) -> dict[str, Any]:
    """Return the Dataset's `attrs`. All are text, so that every file format can hold them."""
    fixed = job.fixed | ({"classes": job.classes} if job.classes else {})
    found = {"model": job.name, "fixed": json.dumps(plain_fixed(job.function, fixed)), "version": __version__}
    return found | ({"columns": json.dumps(dict(job.space.headers))} if job.space.headers else {})


def own_dims(job: Job, name: str) -> tuple[str, ...]:
    """Return the dimensions that a variable has beyond those of the sweep."""
    axes = job.variables[name].field.axes
    return tuple(f"{axis}_index" if axis in job.space.columns or axis in job.variables else axis for axis in axes)


def variable_attributes(job: Job, name: str) -> dict[str, Any]:
    """Return a variable's `attrs`. `scale` is "log" for a probability."""
    field = job.variables[name].field
    found: dict[str, Any] = {"description": field.doc} if field.doc else {}
    if field.probability:
        found["scale"] = "log"
    if name == "status":
        found |= {"flag_values": list(map(int, Status)), "flag_meanings": " ".join(s.name.lower() for s in Status)}
    return found


def entry_names(job: Job, name: str) -> list[str]:
    """Return a name for each number of a variable at one point, such as `blocking.0` or `server_state.idle`."""
    variable = job.variables[name]
    return variable.field.entries(name, variable.shape, job.classes)


def index_labels(job: Job) -> dict[str, np.ndarray]:
    """Return the index of a table of points: as `point` if it has one level, and each level under its own name."""
    index = job.space.index
    if index is None:
        return {}
    found, taken = {}, {*job.variables, *job.space.dims}
    for i, level in enumerate(index.names):
        values = as_labels(index.get_level_values(i).to_numpy())
        if index.nlevels == 1:
            found[POINT] = values
        if index.nlevels > 1 or level not in (None, POINT, *job.space.columns):
            name = f"level_{i}" if level is None else str(level)
            while name in taken or (name in job.space.columns and name not in job.inputs):
                name += "_input"
            found[name] = values
            taken.add(name)
    return found


def with_rows(dataset: "xarray.Dataset", job: Job) -> "xarray.Dataset":
    """Return the Dataset with the table's index, and its dates with a time zone or a distant year, in their own types.

    A file can hold those only as text.
    """
    import xarray

    for name, (key, labels) in input_columns(job).items():
        column = job.space.columns[key]
        if labels.dtype != object or labels is column or name not in dataset.coords:
            continue
        original = column if any(getattr(value, "tzinfo", None) for value in column) else as_times(column)
        if original is not None:
            dataset = dataset.assign_coords({name: (dataset[name].dims, original)})
    index = job.space.index
    if index is None or POINT not in dataset.dims:
        return dataset
    if index.nlevels == 1:
        return dataset.assign_coords({POINT: index.rename(POINT)})
    levels = xarray.Coordinates.from_pandas_multiindex(index.set_names(list(index_labels(job))), POINT)
    return dataset.drop_vars(list(levels), errors="ignore").assign_coords(levels)


def input_columns(job: Job) -> dict[str, tuple[str, np.ndarray]]:
    """Return the swept columns as vectors of numbers, dates or text: by name, the key of each and its values."""
    results = {*job.variables, *(entry for name in job.variables for entry in _few_entries(job, name))}
    found = {}
    for key, column in job.space.columns.items():
        name = key
        while name in results or (name != key and name in job.space.columns):
            name += "_input"
        if column.dtype == object:
            found[name] = key, as_labels(column)
        else:
            for index in np.ndindex(column.shape[1:]):
                found[".".join([name, *map(str, index)])] = key, column[(slice(None), *index)]
    return found


def shown_columns(job: Job) -> dict[str, tuple[str, np.ndarray]]:
    """Return the `input_columns` that a flat table shows: not a key that is there under the user's own header."""
    return {name: column for name, column in input_columns(job).items() if column[0] not in job.space.headers}


def _few_entries(job: Job, name: str) -> list[str]:
    """Return the `entry_names` of a variable if a swept column could have one of them, and else none."""
    return entry_names(job, name) if any(key.startswith(f"{name}.") for key in job.space.columns) else []


def coordinates(job: Job) -> dict[str, tuple[tuple[str, ...], np.ndarray]]:
    """Return the dimensions and values of each coordinate: swept columns, and the entries of class and state axes."""
    found: dict[str, tuple[tuple[str, ...], np.ndarray]] = {
        name: ((job.space.dims[job.space.axis_of[key]],), values) for name, (key, values) in input_columns(job).items()
    }
    found |= {name: ((POINT,), values) for name, values in index_labels(job).items()}
    for name, variable in job.variables.items():
        for dim, labels in zip(own_dims(job, name), variable.field.steps(variable.shape, job.classes), strict=True):
            values = np.arange(len(labels)) if isinstance(labels, range) else np.array(labels, object)
            found.setdefault(dim, ((dim,), values))
    return found


def with_storable_names(dataset: "xarray.Dataset") -> "xarray.Dataset":
    """Return the Dataset with `storable_names`. A label with a space in its name becomes a variable, as in a store."""
    spaced = [name for name in map(str, dataset.coords) if name not in dataset.dims and len(name.split()) > 1]
    names = storable_names(map(str, dataset.variables))
    return dataset.reset_coords(spaced).rename({old: new for old, new in names.items() if old != new})


def to_dataset(job: Job, arrays: Mapping[str, Any]) -> "xarray.Dataset":
    """Return the arrays of a whole sweep as a Dataset, with its coordinates and attributes."""
    import xarray

    variables = {
        name: (job.space.dims + own_dims(job, name), arrays[name], variable_attributes(job, name))
        for name in job.variables
    }
    return with_rows(xarray.Dataset(variables, coordinates(job), attributes(job)), job)
