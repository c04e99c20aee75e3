"""The table that a command writes, and the one function that writes it in any format."""

import dataclasses
import importlib
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qjax._declare import Field
from qjax._errors import TooLargeError

_WRITERS = {
    ".csv": ("csv_writer", "write"),
    ".tsv": ("csv_writer", "write"),
    ".xlsx": ("xlsx_writer", "write"),
    ".parquet": ("parquet", "write"),
    ".json": ("json_writer", "write"),
    ".nc": ("datasets", "write_netcdf"),
    ".zarr": ("datasets", "write_zarr"),
}
SUFFIXES = tuple(_WRITERS)
"""The endings of the files that every command writes."""

TEXT_SUFFIXES = (".csv", ".tsv", ".json")
"""The formats in which the cells of a user's file are written as they were typed."""

MAX_SHEET_ROWS = 1_048_575  # below the header
MAX_SHEET_COLUMNS = 16_384


class Column(NamedTuple):
    """The cells under one header, with the rows along the first axis. A result may have further axes."""

    header: str
    cells: np.ndarray
    field: Field | None = None
    """The description of a result, from which a workbook chooses how to show its numbers."""
    formats: np.ndarray | None = None
    """For a user's column, the number format of each cell."""

    def steps(self, classes: Sequence[str]) -> list[Sequence[Any]]:
        """Return the names or numbers along each axis after the first."""
        return (self.field or Field()).steps(self.cells.shape[1:], classes)


@dataclasses.dataclass(frozen=True)
class ResultTable:
    """Columns of one length, and how they were made."""

    columns: Sequence[Column]
    about: Mapping[str, Any]
    """Plain data, such as the model and the fixed values: a workbook's second sheet, or a file's metadata."""
    classes: Sequence[str] = ()
    document: Mapping[str, Any] | None = None
    """What a JSON file holds, if that is more than a list for each column."""
    missing: str = ""
    """What a CSV file has for NaN."""

    @property
    def row_count(self) -> int:
        """The number of rows."""
        return len(self.columns[0].cells)

    def flat_columns(self) -> list[Column]:
        """Return a column for each number of each result, under a header such as `blocking.voice`."""
        flat = []
        for column in self.columns:
            own_shape = column.cells.shape[1:]
            headers = (column.field or Field()).entries(column.header, own_shape, self.classes)
            entries = column.cells.reshape(len(column.cells), math.prod(own_shape)).T
            flat += [column._replace(header=h, cells=cells) for h, cells in zip(headers, entries, strict=True)]
        return flat

    def attributes(self) -> dict[str, str]:
        """Return `about` with every value as text."""
        return {
            name: value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
            for name, value in self.about.items()
        }


def require_sheet(rows: int, columns: int = 0) -> None:
    """Raise a TooLargeError if one worksheet cannot hold a table of this size."""
    for count, limit, what in ((rows, MAX_SHEET_ROWS, "rows"), (columns, MAX_SHEET_COLUMNS, "columns")):
        if count > limit:
            raise TooLargeError(
                f"the table would have {count:,} {what}, and a worksheet holds {limit:,}. Write a .csv or a .parquet."
            )


def write_table(path: Path, table: ResultTable) -> None:
    """Write a table in the format that the name of `path` ends with. The file appears whole or not at all."""
    module, function = _WRITERS[path.suffix.lower()]
    getattr(importlib.import_module(f"qjax._tables.formats.{module}"), function)(path, table)
