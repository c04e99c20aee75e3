"""Reads and writes Parquet files."""

import contextlib
import datetime
import decimal
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import parquet

from qjax._tables.cells import Padded, encodable_column, object_array
from qjax._tables.disk import whole_file
from qjax._tables.results import ResultTable
from qjax._tables.sheets import Sheet, trimmed

_ROW_GROUP_BYTES = 2**25
_NATIVE_TYPES = (bool, int, float, bytes, list, decimal.Decimal, datetime.date, datetime.time, datetime.timedelta)


def _cells(column: pa.ChunkedArray) -> np.ndarray:
    """Return a column as numbers if it is numeric and has no gap, and otherwise as Python objects."""
    is_numeric = pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
    if is_numeric and not column.null_count:
        return column.to_numpy()  # type: ignore[no-any-return]
    return object_array(map(trimmed, column.to_pylist()))


def read(path: Path) -> Sheet:
    """Return the table in a Parquet file, without its empty rows and without an index that pandas left unnamed."""
    with parquet.ParquetFile(path) as file:
        table = file.read()
    table = table.select([i for i, name in enumerate(table.column_names) if not name.startswith("__index_level_")])
    filled = np.any([np.asarray(column.is_valid()) for column in table.columns], axis=0)
    columns = [_cells(column) for column in table.filter(filled).columns]
    return Sheet(list(map(trimmed, table.column_names)), columns, np.flatnonzero(filled) + 1)


def encode(values: np.ndarray) -> pa.Array:
    """Return a column as an Arrow array: of its own type if all its cells have one, and otherwise as text."""
    if values.dtype != object:
        return pa.array(values)
    kinds = set(map(type, values))
    if kinds != {str}:
        cells = [None if isinstance(cell, str) and not cell else cell for cell in values]
        kinds = set(map(type, cells)) - {type(None)}
        is_uniform = len(kinds) == 1 and issubclass(next(iter(kinds)), _NATIVE_TYPES) and Padded not in kinds
        if is_uniform or kinds == {int, float}:
            with contextlib.suppress(pa.ArrowException, OverflowError):  # a number too long for the type stays text
                return pa.array(cells)
    return pa.array(encodable_column(values), pa.string())


def rows_of(columns: Sequence[pa.Array], headers: Sequence[str]) -> pa.Table:
    """Return encoded columns as rows that a `stream` can append."""
    return pa.Table.from_arrays(list(columns), list(headers))


@contextlib.contextmanager
def stream(
    path: Path, schema: pa.Schema, metadata: Mapping[str, str], repeating: Sequence[str]
) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that appends rows. The file appears when the block succeeds.

    The `repeating` columns have few distinct values, and are stored as dictionaries.
    """
    waiting: list[pa.Table] = []
    schema = schema.with_metadata(metadata)
    with whole_file(path) as partial, parquet.ParquetWriter(partial, schema, use_dictionary=list(repeating)) as writer:

        def write_row_group() -> None:
            if waiting:
                writer.write_table(pa.concat_tables(waiting))
                waiting.clear()

        def append(rows: pa.Table) -> None:
            waiting.append(rows)
            if len(waiting) * rows.nbytes >= _ROW_GROUP_BYTES:
                write_row_group()

        yield append
        write_row_group()


def write(path: Path, table: ResultTable) -> None:
    """Write a whole table, with the account of how it was made as the file's metadata."""
    columns = table.flat_columns()
    rows = rows_of([encode(column.cells) for column in columns], [column.header for column in columns])
    repeating = [column.header for column in columns if column.cells.dtype.kind != "f"]
    with stream(path, rows.schema, table.attributes(), repeating) as append:
        append(rows)
