"""What xlsx and ods files share: choosing a sheet, and making a table of its rows."""

import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np

from qjax._messages import unknown
from qjax._tables.cells import cell_text, object_array
from qjax._tables.formats.number_formats import GENERAL
from qjax._tables.sheets import HEADER_WITHIN, IsInput, Sheet, body_rows, find_header
from qjax._tables.units import warn


class SavedRow(NamedTuple):
    """The cells of one row that hold anything."""

    number: int
    is_hidden: bool
    columns: list[int]
    """The position of each cell, from 0."""
    values: list[Any]
    formats: list[str]


class Merge(NamedTuple):
    """A cell that is merged downwards: its column from 0, and the numbers of its first and last rows."""

    column: int
    first_row: int
    last_row: int


class Workbook(Protocol):
    """The reader of one format of workbook."""

    visible: dict[str, bool]
    """Whether each sheet is visible, by its title."""

    def rows(self, title: str, merges: list[Merge]) -> Iterator[SavedRow]:
        """Yield the rows of a sheet that hold anything, and append its merged cells to `merges`."""


def _as_arrays(rows: Iterable[SavedRow]) -> tuple[np.ndarray, list[int], np.ndarray, np.ndarray, np.ndarray]:
    """Return the row numbers, those that are hidden, the used columns, and the cells and formats as (row, column)."""
    numbers, hidden, widths = [], [], []
    columns: list[int] = []
    values: list[Any] = []
    formats: list[str] = []
    for row in rows:
        numbers.append(row.number)
        if row.is_hidden:
            hidden.append(row.number)
        widths.append(len(row.columns))
        columns += row.columns
        values += row.values
        formats += row.formats
    used, positions = np.unique(np.array(columns, int), return_inverse=True)
    places = np.repeat(np.arange(len(numbers)), widths), positions
    cell_grid = np.full((len(numbers), len(used)), "", object)
    cell_grid[places] = object_array(values)
    format_grid = np.empty(cell_grid.shape, object)
    format_grid.fill(GENERAL)
    format_grid[places] = object_array(formats)
    return np.array(numbers, int), hidden, used, cell_grid, format_grid


def _table(book: Workbook, title: str, header_position: int) -> Sheet:
    """Return the table below the header. A cell that is merged over several rows is repeated in each."""
    merges: list[Merge] = []
    numbers, hidden, used, cells, formats = _as_arrays(book.rows(title, merges))
    if not len(numbers):
        return Sheet([], [], numbers)
    positions = {column: position for position, column in enumerate(used.tolist())}
    for merge in merges:
        first, end = np.searchsorted(numbers, [merge.first_row, merge.last_row + 1])
        starts_in_body = header_position < first < end and numbers[first] == merge.first_row
        if starts_in_body and merge.column in positions:
            for grid in (cells, formats):
                grid[first:end, positions[merge.column]] = grid[first, positions[merge.column]]
    header = cells[header_position].tolist()
    kept = body_rows(cells, header)
    kept[: header_position + 1] = False
    # A column without a header is named by its place in the worksheet.
    names = [cell_text(cell) for cell in header]
    for position, column in enumerate(used):
        if not names[position] and np.any(cells[kept, position] != ""):
            names[position] = f"column_{column + 1}"
    return Sheet(names, list(cells[kept].T), numbers[kept], list(formats[kept].T), hidden)


def best_sheet(book: Workbook, path: Path, is_input: IsInput, chosen: str | None) -> Sheet:
    """Return the table of the `chosen` sheet, or else of the visible one whose header names the most inputs."""
    if chosen is not None and chosen not in book.visible:
        raise ValueError(unknown("sheet", chosen, book.visible))
    titles = [chosen] if chosen else [title for title, visible in book.visible.items() if visible]
    if not titles:
        raise ValueError("the workbook has no visible worksheet")
    inputs_named, positions = {}, {}
    for title in titles:
        first_rows = itertools.islice(book.rows(title, []), HEADER_WITHIN)
        likeness, positions[title] = find_header((row.values for row in first_rows), is_input)
        inputs_named[title] = likeness[0]
    best = max(titles, key=inputs_named.__getitem__)
    others = [title for title in titles if inputs_named[title] and title != best]
    if others:
        warn(f"{path}: reading sheet {best!r} and not {', '.join(map(repr, others))}; --sheet chooses another")
    return _table(book, best, positions[best])
