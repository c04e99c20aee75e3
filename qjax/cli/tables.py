"""Streams a sweep to CSV or Parquet: a row for each point, and a column for each input and each number of a result."""

import csv
import io
import math
from pathlib import Path

import numpy as np
import pyarrow as pa

from qjax._numerics.machine import TooLargeError
from qjax.cli.output import spreadsheet_text, whole_file
from qjax.sweep.dataset import attributes, entry_names, input_columns
from qjax.sweep.disk import require_disk
from qjax.sweep.job import Arrays, Job
from qjax.sweep.run import Run
from qjax.sweep.space import Region, extent

MOST_COLUMNS = 16_384
_CSV_CELL_BYTES = 16  # on the low side, so that only what cannot fit is refused
_ROW_GROUP_BYTES = 2**25


def _to_arrow(values: np.ndarray) -> pa.Array:
    """A vector as an Arrow array. For numbers this bypasses `pa.array`, which takes the time to import pandas."""
    if values.dtype.kind not in "iufb":
        return pa.array(values, pa.string())
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(data)])


class _Rows:
    """Turns the results of a region into rows."""

    def __init__(self, job: Job, for_spreadsheet: bool) -> None:
        width = sum(math.prod(variable.shape) for variable in job.variables.values())
        if width > MOST_COLUMNS:
            raise TooLargeError(
                f"the table would have {width:,} columns and the limit is {MOST_COLUMNS:,}. "
                "Write a .nc or a .zarr, or keep fewer metrics."
            )
        self.job, self.inputs = job, input_columns(job)
        self.names = [*self.inputs, *(entry for name in job.variables for entry in entry_names(job, name))]
        if for_spreadsheet:
            for name, (key, values) in self.inputs.items():
                if values.dtype == object:
                    self.inputs[name] = key, np.array([spreadsheet_text(text) for text in values], object)

    def __call__(self, region: Region, arrays: Arrays) -> pa.Table:
        count = math.prod(extent(region))
        columns = [self.job.space.spread(key, values, region) for key, values in self.inputs.values()]
        columns += [column for name in self.job.variables for column in arrays[name].reshape(count, -1).T]
        return pa.Table.from_arrays([_to_arrow(column) for column in columns], self.names)


def write_csv(run: Run, path: Path) -> None:
    """Run the sweep into a CSV file, in UTF-8 and with every digit."""
    from pyarrow import csv as arrow_csv

    job, rows = run.job, _Rows(run.job, for_spreadsheet=True)
    require_disk(path, job.space.size * len(rows.names) * _CSV_CELL_BYTES, job.space.size)

    def encode(region: Region, arrays: Arrays) -> pa.Buffer:
        text = pa.BufferOutputStream()
        arrow_csv.write_csv(rows(region, arrays), text, arrow_csv.WriteOptions(include_header=False))
        return text.getvalue()

    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(map(spreadsheet_text, rows.names))
    with whole_file(path) as partial, partial.open("wb") as file:
        file.write(header.getvalue().encode())
        run.chunks(job.space.regions(run.bulk_box() if run.cluster else job.box), encode, file.write)


def write_parquet(run: Run, path: Path) -> None:
    """Run the sweep into a Parquet file, with the Dataset's attributes as its metadata."""
    from pyarrow import parquet

    job, rows = run.job, _Rows(run.job, for_spreadsheet=False)
    require_disk(path, job.space.size * job.point_bytes, job.space.size)
    corner = (slice(0, 1),) * len(job.space.shape)
    schema = rows(corner, job.allocate(extent(corner))).schema.with_metadata(attributes(job))
    waiting: list[pa.Table] = []
    repeating = [*rows.inputs, "status"]
    with whole_file(path) as partial, parquet.ParquetWriter(partial, schema, use_dictionary=repeating) as writer:

        def flush() -> None:
            if waiting:
                writer.write_table(pa.concat_tables(waiting))
                waiting.clear()

        def add(table: pa.Table) -> None:
            waiting.append(table)
            if len(waiting) * table.nbytes >= _ROW_GROUP_BYTES:
                flush()

        run.chunks(job.space.regions(run.bulk_box()), rows, add)
        flush()
