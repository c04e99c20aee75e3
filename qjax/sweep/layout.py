"""The Zarr store's metadata: making an empty store, and recognising one. docs/large-sweeps.md gives the format."""

import contextlib
import json
import os
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._tables.disk import flush, hidden_sibling, whole_file
from qjax._tables.labels import folder_names, storable_names
from qjax._version import __version__
from qjax.sweep.dataset import (
    attributes,
    coordinates,
    own_dims,
    variable_attributes,
    with_rows,
)
from qjax.sweep.identity import CODE
from qjax.sweep.job import Job
from qjax.sweep.status import Status, SweepWarning

if TYPE_CHECKING:
    import xarray

FORMAT = 1
WORK = "status/.work"  # inside an array, where no reader looks for members of the group
_COORDINATE_CHUNK = 2**20


class StoreError(ValueError):
    """A store cannot be used for this sweep. It has been left as it was."""


def folders(job: Job, path: Path) -> dict[str, str]:
    """Return the folder of each variable in the store at `path`, with `status` last.

    An old store may have folders that differ in letter case alone, which a new one avoids.
    """
    names = storable_names(job.variables)
    if not set(names.values()) <= set(os.listdir(path)):
        names = folder_names(job.variables)
    return {name: names[name] for name in sorted(job.variables, key=lambda name: name == "status")}


def _encoded(values: np.ndarray) -> tuple[np.ndarray, dict[str, str]]:
    """Return dates and durations as whole numbers, with the attributes by which xarray reads them back."""
    if values.dtype.kind not in "Mm":
        return values, {}
    unit = np.datetime_data(values.dtype)[0]
    words = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}[unit]
    if values.dtype.kind == "M":
        return values.view(np.int64), {"units": f"{words} since 1970-01-01", "calendar": "proleptic_gregorian"}
    return values.view(np.int64), {"units": words, "dtype": str(values.dtype)}


def _write_metadata(path: Path, job: Job, box: tuple[int, ...], identity: dict[str, Any]) -> None:
    """Write a Zarr group with the coordinates, and an array with no chunks yet for each variable."""
    import zarr

    labels = coordinates(job)
    names = folder_names([*job.variables, *labels])
    record = {"qjax_format": FORMAT, "qjax_sweep": json.dumps(identity), "qjax_chunk": json.dumps(box)}
    group = zarr.create_group(path, zarr_format=3, attributes=attributes(job) | record)
    for name, (dims, given) in labels.items():
        values, encoding = _encoded(given)
        group.create_array(
            names[name],
            shape=values.shape,
            dtype=str if values.dtype == object else values.dtype,
            chunks=(min(len(values), _COORDINATE_CHUNK),),
            dimension_names=[names.get(dim, dim) for dim in dims],
            attributes={**encoding},
        )[:] = values
    # xarray splits the names of coordinates at spaces, so a label whose name has one reads back as a variable.
    listed = " ".join(names[name] for name, (dims, _) in labels.items() if dims != (name,) and len(name.split()) == 1)
    for name, variable in job.variables.items():
        group.create_array(
            names[name],
            shape=job.space.shape + variable.shape,
            dtype=variable.dtype,
            chunks=box + tuple(max(length, 1) for length in variable.shape),
            fill_value=np.int8(Status.PENDING) if name == "status" else variable.fill,
            compressors=None,
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=[names.get(dim, dim) for dim in job.space.dims + own_dims(job, name)],
            attributes=variable_attributes(job, name) | ({"coordinates": listed} if listed else {}),
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(path)


def create(path: Path, job: Job, box: tuple[int, ...], identity: dict[str, Any]) -> None:
    """Make a store with every point pending. It appears whole or not at all, and never replaces anything."""
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = hidden_sibling(path)
    try:
        _write_metadata(draft, job, box, identity)
        for file in draft.rglob("*"):
            flush(file)
        with contextlib.suppress(OSError):
            path.rmdir()  # succeeds only on an empty folder
        try:
            draft.rename(path)
        except OSError:
            if not is_taken(path):  # or else another writer was quicker, and its store is checked as any other
                raise
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def is_taken(path: Path) -> bool:
    """Whether there is anything at `path` but an empty folder."""
    return path.exists() and not (path.is_dir() and next(path.iterdir(), None) is None)


def recognise(
    path: Path, job: Job, identity: dict[str, Any], reproduces: Callable[[tuple[int, ...]], bool]
) -> tuple[int, ...]:
    """Return the chunk shape of the store at `path`, or raise a StoreError unless it belongs to this sweep. Only reads.

    A user's function compiles to other code under another version of qjax. A store from such a version belongs to the
    sweep all the same if `reproduces(chunk shape)`: that is, if the function gives the results that are stored.
    """
    advice = "It was left untouched; choose another path, or delete it to start again."
    try:
        record = json.loads((path / "zarr.json").read_bytes())["attributes"]
        store_format = record["qjax_format"]
        if store_format == FORMAT:
            stored, box = dict(json.loads(record["qjax_sweep"])), tuple(json.loads(record["qjax_chunk"]))
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        message = f"{path} exists and is not a qjax store. It was left untouched; choose another path."
        raise StoreError(message) from None
    if store_format != FORMAT:
        raise StoreError(f"{path} has store format {store_format}, and this qjax writes format {FORMAT}. {advice}")
    stored.setdefault("index", identity["index"])  # a store need not record it
    different = [part for part in identity if stored.get(part) != identity[part]]
    if different == [CODE] and __version__ not in _versions(record) and reproduces(box):
        different = []
    if different:
        what = f"it is of {stored.get('model')}" if "model" in different else f"it has other {', '.join(different)}"
        raise StoreError(f"{path} holds a different sweep: {what}. {advice}")
    lost = [name for name in folders(job, path).values() if not (path / name / "zarr.json").is_file()]
    if lost:
        raise StoreError(f"{path} is damaged: it has lost {', '.join(lost)}. {advice}")
    return box


def _versions(record: dict[str, Any]) -> list[str]:
    """Return the versions of qjax that have written to a store, from its attributes."""
    return str(record.get("version", __version__)).split(", ")


def record_version(path: Path, identity: dict[str, Any]) -> None:
    """Add this version of qjax to those that wrote the store, with its identity of the sweep. Warn of others."""
    metadata = json.loads((path / "zarr.json").read_bytes())
    versions = _versions(metadata["attributes"])
    if __version__ not in versions:
        metadata["attributes"] |= {"version": ", ".join([*versions, __version__]), "qjax_sweep": json.dumps(identity)}
        with whole_file(path / "zarr.json") as partial:
            partial.write_text(json.dumps(metadata, indent=2))
    others = [version for version in versions if version != __version__]
    if others:
        warnings.warn(
            f"{path} was begun by qjax {' and '.join(others)} and is resumed by {__version__}, so its points come from "
            "more than one version. Its attribute `version` lists them.",
            SweepWarning,
            stacklevel=4,
        )


def open_store(path: Path, job: Job) -> "xarray.Dataset":
    """Return the store as a Dataset that reads values only when they are asked for."""
    import xarray

    dataset: xarray.Dataset = xarray.open_zarr(path, chunks=None)
    results = folders(job, path).values()
    dataset = dataset.set_coords([name for name in dataset.data_vars if name not in results])
    # Names that had to differ by more than letter case on the disk get their own spelling back.
    names = [*job.variables, *coordinates(job)]
    stored, own = folder_names(names), storable_names(names)
    renamed = {stored[name]: own[name] for name in names if stored[name] in dataset and own[name] not in dataset}
    return with_rows(dataset.rename(renamed), job)
