"""Writes CSV and TSV files in UTF-8, with every digit. No text can become a formula in a spreadsheet."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from qjax._tables.cells import encodable_column, object_array
from qjax._tables.disk import whole_file
from qjax._tables.results import ResultTable

_FORMULA_START = r"^([\s\pZ\x0b\x1c-\x1f\x85]*[=+\-@＝＋－＠]|[\t\r])"
_PLAIN_NUMBER = r"^[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?$"
_NEEDS_QUOTES = r'[",;\t\r\n]'  # a spreadsheet splits at the separator of its locale, which may not be this file's
_BLOCK_CELLS = 2**20
_TEXT = pa.large_string()  # a block of lines may pass the 2 GiB of Arrow's plain strings


def _joined(parts: Sequence[pa.Array | str], separator: str = "") -> pa.Array:
    """Return the parts joined row by row. A plain string is the same in every row."""
    texts = [pa.scalar(part, _TEXT) if isinstance(part, str) else part for part in [*parts, separator]]
    return pc.binary_join_element_wise(*texts)


def _text_cells(values: np.ndarray) -> pa.Array:
    """Return values as CSV cells of text. What a spreadsheet would run as a formula gets a leading apostrophe."""
    cells = pa.array(encodable_column(values), _TEXT)
    risky = pc.match_substring_regex(cells, _FORMULA_START)
    if pc.any(risky).as_py():
        risky = pc.and_not(risky, pc.match_substring_regex(cells, _PLAIN_NUMBER))
        cells = pc.if_else(risky, _joined(["'", cells]), cells)
    special = pc.match_substring_regex(cells, _NEEDS_QUOTES)
    if pc.any(special).as_py():
        quoted = _joined(['"', pc.replace_substring(cells, '"', '""'), '"'])
        cells = pc.if_else(special, quoted, cells)
    return cells


def _float_cells(values: np.ndarray) -> pa.Array:
    """Return floats as CSV cells. One below 0.001 takes an exponent, since pandas drops digits after leading zeros."""
    cells = pa.array(values).cast(_TEXT)
    sizes = abs(values)
    for zeros in (3, 4, 5):  # Arrow itself gives smaller numbers an exponent
        chosen = (sizes < 10.0**-zeros) & (sizes >= 10.0 ** -(zeros + 1))
        if chosen.any():
            mask = pa.array(chosen)
            pattern = rf"^(-?)0\.0{{{zeros}}}([1-9])(\d+)$"
            moved = pc.replace_substring_regex(cells.filter(mask), pattern, rf"\1\2.\3e-{zeros + 1}")
            cells = pc.replace_with_mask(cells, mask, moved)
    return cells


def encode(values: np.ndarray) -> pa.Array:
    """Return a column as CSV cells."""
    if values.dtype.kind == "f":
        return _float_cells(values)
    if values.dtype.kind in "iub":
        return pa.array(values).cast(_TEXT)
    if values.dtype.kind in "Mm":
        values = object_array(values.astype(f"{values.dtype.kind}8[us]").tolist())
        values[np.equal(values, None)] = ""  # type: ignore[call-overload]
    return _text_cells(values)


def lines(columns: Sequence[pa.Array], path: Path) -> pa.Buffer:
    """Return encoded columns as the bytes of whole lines of the file `path`. Any thread may call this."""
    *cells, last = columns
    delimiter = "\t" if path.suffix.lower() == ".tsv" else ","
    rows = _joined([*cells, _joined([last, "\n"])], delimiter)
    all_rows = pa.LargeListArray.from_arrays([0, len(rows)], rows)
    return pc.binary_join(all_rows, pa.scalar("", _TEXT))[0].as_buffer()


@contextlib.contextmanager
def stream(path: Path, headers: Sequence[str]) -> Iterator[Callable[[pa.Buffer], Any]]:
    """Write the header, and yield a function that appends `lines`. The file appears when the block succeeds."""
    header_cells = _text_cells(object_array(headers))
    with whole_file(path) as partial, partial.open("wb") as file:
        file.write(lines([header_cells[i : i + 1] for i in range(len(headers))], path))
        yield file.write


def _encode_block(values: np.ndarray, missing: str) -> pa.Array:
    """Return a column of a finished table as CSV cells, with `missing` for NaN and with `True` and `False`."""
    if values.dtype == bool:
        return pa.array(["False", "True"], _TEXT).take(values.astype(np.int8))
    cells = encode(values)
    if values.dtype.kind == "f" and np.isnan(values).any():
        cells = pc.if_else(np.isnan(values), pa.scalar(missing, _TEXT), cells)
    return cells


def write(path: Path, table: ResultTable) -> None:
    """Write a whole table, a block of rows at a time."""
    columns = table.flat_columns()
    step = max(_BLOCK_CELLS // len(columns), 1)
    with stream(path, [column.header for column in columns]) as append:
        for start in range(0, table.row_count, step):
            block = [_encode_block(column.cells[start : start + step], table.missing) for column in columns]
            append(lines(block, path))
