"""Runs a sweep into a file. CSV, Parquet and Zarr take each chunk as it is ready; the other formats need it whole."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from qjax._engine.grid import Region, region_shape
from qjax._errors import TooLargeError
from qjax._status import Status
from qjax._tables.cells import object_array
from qjax._tables.disk import require_disk
from qjax._tables.results import MAX_SHEET_COLUMNS, Column, ResultTable, write_table
from qjax.cli.scenario import Scenario
from qjax.sweep.dataset import attributes, entry_names, shown_columns, with_storable_names
from qjax.sweep.job import Arrays, Job
from qjax.sweep.run import Run, require_room

_TEXT_GROWTH = 2  # a float of 8 bytes takes about 19 as text; erring low refuses only what cannot fit
_WHOLE_TABLE_COPIES = 8  # of the results, that are held while they become a worksheet or JSON


def result_width(job: Job) -> int:
    """Return the number of columns that the results of a sweep take in a flat table."""
    return sum(math.prod(variable.shape) for variable in job.variables.values())


class _ChunkColumns:
    """Turns a chunk of a sweep into a column for each input and each number of a result, each made by `encode`."""

    def __init__(self, job: Job, encode: Callable[[np.ndarray], Any]) -> None:
        if result_width(job) > MAX_SHEET_COLUMNS:
            raise TooLargeError(
                f"the table would have {result_width(job):,} columns and the limit is {MAX_SHEET_COLUMNS:,}. "
                "Write a .nc or a .zarr, or keep fewer metrics."
            )
        self._job, self._encode = job, encode
        self.inputs = shown_columns(job)
        self.headers = [*self.inputs, *(entry for name in job.variables for entry in entry_names(job, name))]

    def __call__(self, region: Region, arrays: Arrays) -> list[Any]:
        """Return the columns in the order of `headers`, with an entry for each point of `region`."""
        shape = region_shape(region)
        count = math.prod(shape)
        columns = []
        for key, values in self.inputs.values():  # each value is encoded once, and then repeated
            axis = self._job.space.axis_of[key]
            positions = np.arange(count) // math.prod(shape[axis + 1 :]) % shape[axis]
            columns.append(self._encode(values[region[axis]]).take(positions))
        for name in self._job.variables:
            columns += map(self._encode, arrays[name].reshape(count, -1).T)
        return columns


def _to_csv(run: Run, path: Path) -> None:
    """Run the sweep and write it to a CSV file, a chunk at a time, with a row for each point."""
    from qjax._tables.formats import csv_writer

    job = run.job
    columns = _ChunkColumns(job, csv_writer.encode)
    require_disk(path, job.space.size * job.point_bytes * _TEXT_GROWTH, job.space.size)
    with csv_writer.stream(path, columns.headers) as append:
        run.chunks(run.box(), lambda *chunk: csv_writer.lines(columns(*chunk), path), append)


def _to_parquet(run: Run, path: Path) -> None:
    """Run the sweep and write it to a Parquet file, a chunk at a time, with a row for each point."""
    from qjax._tables.formats import parquet

    job = run.job
    columns = _ChunkColumns(job, parquet.encode)
    require_disk(path, job.space.size * job.point_bytes, job.space.size)

    def rows(region: Region, arrays: Arrays) -> Any:
        return parquet.rows_of(columns(region, arrays), columns.headers)

    first_point = (slice(0, 1),) * len(job.space.shape)
    schema = rows(first_point, job.allocate(region_shape(first_point))).schema
    with parquet.stream(path, schema, attributes(job), repeating=[*columns.inputs, "status"]) as append:
        run.chunks(run.bulk_box(), rows, append)


def _to_netcdf(run: Run, path: Path) -> None:
    from qjax._tables.formats.datasets import save_netcdf

    job = run.job
    require_room(job, copies=2)
    require_disk(path, job.space.size * job.point_bytes, job.space.size)
    save_netcdf(path, with_storable_names(run.in_memory()))


def _all_results(run: Run) -> dict[str, Column]:
    """Run the sweep, and return each result with a row for every point."""
    job = run.job
    require_room(job, _WHOLE_TABLE_COPIES)
    found = job.allocate(job.space.shape)

    def keep(region: Region, arrays: Arrays) -> None:
        for name, values in arrays.items():
            found[name][region] = values

    run.chunks(run.box(), keep)
    return {
        name: Column(name, found[name].reshape(job.space.size, *variable.shape), variable.field)
        for name, variable in job.variables.items()
    }


def _whole_table(run: Run, given: Scenario, for_people: bool) -> ResultTable:
    """Run the sweep and return its table. `for_people` it has the user's columns as they were and `status` in words."""
    job, results = run.job, _all_results(run)
    everything = tuple(slice(0, length) for length in job.space.shape)
    inputs = [
        Column(name, job.space.spread(key, values, everything))
        for name, (key, values) in shown_columns(job).items()
        if key in given.grid or not for_people
    ]
    if for_people:
        codes = results.pop("status").cells
        words = object_array(status.words for status in Status)[codes - min(Status)]
        results["status"] = Column("status", words)
    if for_people and given.points:
        file = given.points.take(np.arange(job.space.size) // math.prod(job.space.shape[1:]))
        for row, why in file.skipped.items():
            words[row] = f"skipped: {why}"
        taken = [*(column.header for column in inputs), *(e for name in job.variables for e in entry_names(job, name))]
        inputs = [*file.users_columns(taken, as_text=False), *inputs]
    return ResultTable([*inputs, *results.values()], given.about(), job.classes)


def run_to_file(run: Run, path: Path, given: Scenario) -> None:
    """Run the sweep into the format that the name of `path` ends with."""
    suffix = path.suffix.lower()
    if suffix in (".csv", ".tsv"):
        _to_csv(run, path)
    elif suffix == ".parquet":
        _to_parquet(run, path)
    elif suffix == ".nc":
        _to_netcdf(run, path)
    elif suffix == ".zarr":
        from qjax.sweep.store import run_to_store

        run_to_store(run, path)
    else:
        write_table(path, _whole_table(run, given, for_people=suffix == ".xlsx"))
