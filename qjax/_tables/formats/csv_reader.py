"""Reads CSV and TSV files, whatever stands above the table and however its cells are separated."""

import contextlib
import csv
import io
import itertools
import unicodedata
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from qjax._tables.formats.decoding import read_text
from qjax._tables.sheets import HEADER_WITHIN, IsInput, Likeness, Sheet, body_rows, find_header, trimmed

_DELIMITERS = ";,\t|"  # the first wins a tie: with a lone column, the semicolon leaves decimal commas alone
_HEADER_CHARACTERS = 2**16
_BLOCK_ROWS = 512  # few enough lists at a time that Python's garbage collector stays idle


@contextlib.contextmanager
def _cells_of_any_length() -> Iterator[None]:
    """Lift the `csv` module's limit on the length of a cell, which is global, for the time of the block."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def _blocks(text: str, delimiter: str) -> Iterator[tuple[np.ndarray, list[list[str]]]]:
    """Yield the rows a few hundred at a time: the line on which each begins, and its cells."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    lines_read = 0
    while rows := list(itertools.islice(reader, _BLOCK_ROWS)):
        heights = np.ones(len(rows), int)
        if reader.line_num - lines_read > len(rows):  # some quoted cell has a line break
            heights += ["".join(cells).count("\n") for cells in rows]
        yield lines_read + 1 + np.cumsum(heights) - heights, rows
        lines_read = reader.line_num


def _header(text: str, delimiter: str, is_input: IsInput) -> tuple[Likeness, int, list[str]]:
    """Return the likeness, the line and the cells of the best header, if `delimiter` separates the cells."""
    blocks = _blocks(text[:_HEADER_CHARACTERS], delimiter)
    rows = ((line, list(map(trimmed, cells))) for block in blocks for line, cells in zip(*block, strict=True))
    filled = list(itertools.islice((row for row in rows if any(row[1])), HEADER_WITHIN))
    likeness, position = find_header((cells for _, cells in filled), is_input)
    line, cells = filled[position] if filled else (0, [])
    return likeness, line, cells


def _fitted(cells: list[str], width: int, delimiter: str) -> list[str]:
    """Return a row with `width` cells. Text beyond them is joined to the last, so that nothing is lost."""
    if any(map(trimmed, cells[width:])):
        return [*cells[: width - 1], delimiter.join(map(trimmed, cells[width - 1 :]))]
    return cells[:width] + [""] * (width - len(cells))


def _all_rows(text: str, delimiter: str, width: int) -> tuple[np.ndarray, np.ndarray, dict[int, str]]:
    """Return the line of every row, the cells as (row, column), and a complaint for each line that has too many."""
    trim = trimmed if "\u200b" in text else str.strip
    lines, cells, broken = [], [], {}
    for starts, rows in _blocks(text + "\nend", delimiter):
        if set(map(len, rows)) != {width}:
            for line, row in zip(starts.tolist(), rows, strict=True):
                if any(map(trimmed, row[width:])):
                    broken[line] = (
                        f"row {line} has {len(row)} cells and the header has {width}. "
                        "Put quotes round a value that holds the separator, such as a number with a decimal comma."
                    )
            rows = [_fitted(row, width, delimiter) for row in rows]
        lines.append(starts)
        cells.append(np.fromiter(map(trim, itertools.chain.from_iterable(rows)), object, len(rows) * width))
    last_line = lines[-1][-1]
    if last_line != text.count("\n") + 2:  # the added line is no row of its own, so an open quote has swallowed it
        raise ValueError(f"row {last_line}: a quotation mark is not closed")
    return np.concatenate(lines)[:-1], np.concatenate(cells).reshape(-1, width)[:-1], broken


def read(path: Path, is_input: IsInput, encoding: str | None) -> Sheet:
    """Return the table in a text file. The delimiter is the one that gives the best header."""
    text, guessed = read_text(path, encoding)
    text = unicodedata.normalize("NFC", text)
    with _cells_of_any_length():
        headers = {delimiter: _header(text, delimiter, is_input) for delimiter in _DELIMITERS}
        delimiter = max(headers, key=lambda mark: headers[mark][0])
        _, header_line, header = headers[delimiter]
        if not header:
            return Sheet([], [], np.zeros(0, int))
        lines, cells, broken = _all_rows(text, delimiter, len(header))
    kept = (lines > header_line) & body_rows(cells, header)
    return Sheet(
        header,
        [column[kept] for column in cells.T],
        lines[kept],
        broken=broken,
        delimiter=delimiter if len(header) > 1 else "",
        guessed_encoding=guessed,
        typed=False,
    )
