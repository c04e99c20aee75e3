"""Writes NetCDF files and Zarr stores, in which a result keeps its own axes. `qjax.sweep` has its resumable store."""

import json
import shutil
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._tables.cells import column_text, is_all_text, object_array
from qjax._tables.disk import flush, hidden_sibling, naming_failures, whole_file
from qjax._tables.labels import as_labels, folder_names, storable_names
from qjax._tables.points import as_column
from qjax._tables.results import ResultTable

if TYPE_CHECKING:
    import xarray

_ROWS = "point"
_MARK = "qjax_table"  # the attribute of a store that was written whole by a command, and may be replaced by one


def _storable(cells: np.ndarray) -> np.ndarray:
    """Return a column as numbers, dates or durations if all its cells are of one such kind, and otherwise as text."""
    if cells.dtype != object or is_all_text(cells):
        return as_labels(cells)
    with_gaps = object_array(None if isinstance(cell, str) and not cell else cell for cell in cells)
    if any(hasattr(cell, "text") or isinstance(cell, list) for cell in cells):
        return column_text(cells)
    values = as_labels(as_column("cells", with_gaps))
    return column_text(cells) if values.dtype == object else values


def _to_dataset(table: ResultTable, safe_names: Callable[[Iterable[str]], dict[str, str]]) -> "xarray.Dataset":
    """Return the table with its rows along `point`, and each further axis of a result under its declared name."""
    import xarray

    names = safe_names(column.header for column in table.columns)
    rows = _ROWS
    while rows in names.values():
        rows += "_index"
    variables: dict[str, Any] = {}
    coordinates: dict[str, list[Any]] = {}
    for column in table.columns:
        name, own_shape = names[column.header], column.cells.shape[1:]
        declared = column.field.axes if column.field and len(column.field.axes) == len(own_shape) else ()
        dims = [rows]
        for i, steps in enumerate(column.steps(table.classes)):
            dim = declared[i] if declared else ""
            is_free = dim and dim not in (*names.values(), *dims) and coordinates.get(dim, list(steps)) == list(steps)
            dims.append(dim if is_free else f"{name}_axis_{i}")
            coordinates[dims[-1]] = list(steps)
        described = {"description": column.field.doc} if column.field and column.field.doc else {}
        variables[name] = dims, _storable(column.cells), described
    labelled = {dim: as_column(dim, steps) for dim, steps in coordinates.items() if steps}
    attributes = table.attributes()
    safe = storable_names(attributes)
    return xarray.Dataset(variables, labelled, {safe[name]: text for name, text in attributes.items()})


def save_netcdf(path: Path, dataset: "xarray.Dataset") -> None:
    """Write a Dataset whose names are `storable_names` to a NetCDF file."""
    image = dataset.to_netcdf(engine="h5netcdf")  # HDF5 crashes if the disk fills under it, so it works in memory
    with whole_file(path) as partial:
        partial.write_bytes(image)


def write_netcdf(path: Path, table: ResultTable) -> None:
    """Write a whole table to a NetCDF file."""
    save_netcdf(path, _to_dataset(table, storable_names))


def require_replaceable(path: Path) -> None:
    """Raise a ValueError unless `path` is free, an empty folder, or a store that `save_zarr` made."""
    target = path.resolve()
    if not target.exists() or (target.is_dir() and not any(target.iterdir())):
        return
    try:
        members = json.loads((target / "zarr.json").read_bytes())["attributes"][_MARK]
        only_ours = {entry.name for entry in target.iterdir()} <= {"zarr.json", *json.loads(members)}
    except (OSError, ValueError, KeyError, TypeError):
        only_ours = False
    if not only_ours:
        raise ValueError(f"{path} exists and holds other data. It was left untouched; choose another path.")


def write_zarr(path: Path, table: ResultTable) -> None:
    """Write a whole table to a Zarr store."""
    save_zarr(path, _to_dataset(table, folder_names))


def save_zarr(path: Path, dataset: "xarray.Dataset") -> None:
    """Write a Dataset whose names are `folder_names`. It takes the place of an earlier store only once it is whole."""
    require_replaceable(path)
    dataset.attrs[_MARK] = json.dumps(list(dataset.variables))
    target = path.resolve()
    target.parent.mkdir(parents=True, exist_ok=True)
    draft, earlier = hidden_sibling(target), hidden_sibling(target, "old")
    try:
        with naming_failures(path), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
            dataset.to_zarr(draft, zarr_format=3, consolidated=True)
            for file in draft.rglob("*"):
                flush(file)
            if target.exists():
                target.rename(earlier)
            draft.rename(target)
    finally:
        if earlier.exists() and not target.exists():
            earlier.rename(target)
        shutil.rmtree(draft, ignore_errors=True)
        shutil.rmtree(earlier, ignore_errors=True)
