"""Finds the table among the rows of a file: its header, and the rows below that are neither empty nor comments."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qjax._tables.cells import cell_text, is_error_value

IsInput = Callable[[str], Any]
"""Tells whether a cell's text is the header of a column that the command wants."""

Likeness = tuple[int, bool, int]
"""How much a row looks like a header: the inputs that it names, whether it has no numbers, and its filled cells."""

HEADER_WITHIN = 200
"""The header is sought among this many of the first rows that hold anything."""


class Sheet(NamedTuple):
    """A table as it was saved. A cell is trimmed text, "" if it is empty, or a value of a format that has types."""

    header: list[str]
    columns: list[np.ndarray]
    row_numbers: np.ndarray
    """The number of each row, as its user sees it."""
    formats: list[np.ndarray] | None = None
    """For a workbook, the number format of every cell, column by column."""
    hidden: Sequence[int] = ()
    """The numbers of the rows that a workbook hides."""
    broken: Mapping[int, str] = {}
    """What is wrong with a row as a whole, by its number."""
    delimiter: str = ""
    guessed_encoding: str | None = None
    typed: bool = True
    """Whether the format tells numbers from text."""


def trimmed(cell: Any) -> Any:
    """Return a cell without the spaces around it and with its accents composed. None becomes ""."""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).strip().strip("\u200b")
    return "" if cell is None else cell


def _likeness(cells: Sequence[Any], is_input: IsInput) -> Likeness:
    words = [cell_text(cell) for cell in cells if cell != ""]
    has_numbers = any(re.fullmatch(r"[\d.,+-]+", word) for word in words)
    return sum(bool(is_input(word)) for word in words), not has_numbers, len(words)


def find_header(rows: Iterable[Sequence[Any]], is_input: IsInput) -> tuple[Likeness, int]:
    """Return the likeness and the position of the row that looks most like a header. The first wins a tie."""
    scores = [_likeness(cells, is_input) for cells in rows]
    best = max(scores, default=(0, False, 0))
    return best, scores.index(best) if scores else 0


def _is_comment(cell: Any) -> bool:
    """Return whether a row's only cell is a comment. An error value and a label such as #12 are not."""
    return isinstance(cell, str) and cell.startswith("#") and not (is_error_value(cell) or cell[1:].isdecimal())


def body_rows(cells: np.ndarray, header: Sequence[Any]) -> np.ndarray:
    """Return which rows of `cells` (row, column) belong to the table: not empty, no comment, no repeat of `header`."""
    filled = cells != ""
    counts = filled.sum(axis=1)
    kept = counts > 0
    if not len(header):
        return kept  # type: ignore[no-any-return]
    if len(header) > 1:
        for row in np.flatnonzero((counts == 1) & filled[:, 0]):
            kept[row] = not _is_comment(cells[row, 0])
    first = next((i for i, name in enumerate(header) if name != ""), 0)
    for row in np.flatnonzero(cells[:, first] == header[first]):
        kept[row] &= cells[row].tolist() != list(header)
    return kept  # type: ignore[no-any-return]
