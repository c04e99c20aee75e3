"""Decides what each cell of a column becomes in a worksheet, so that nothing is lost and no text is a formula."""

import datetime
import decimal
import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from qjax._declare import Field
from qjax._tables.cells import Padded, cell_text, column_text, is_missing
from qjax._tables.formats.number_formats import EPOCH, FIRST_TRUE_DAY, GENERAL, parse_format
from qjax._tables.results import Column
from qjax._tables.units import warn

TEXT_FORMAT = "@"
MAX_CHARACTERS = 32_767  # of one cell, in UTF-16

_MAX_DIGITS = 15  # a spreadsheet keeps no more
_MAX_FORMATTED_TEXT = 255  # Excel shows longer text in the text format as ####
_SCIENTIFIC = "0.00E+00"
_DAY = datetime.timedelta(days=1)
_USUAL_FORMATS = {
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.date: "yyyy-mm-dd",
    datetime.time: "h:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}

Cell = tuple[float | bool | str, str]
"""A value as a worksheet holds it, and its number format. An empty cell holds ""."""


def _result_formats(values: np.ndarray, field: Field) -> Iterable[str]:
    """Return formats that show probabilities in per cent, counts as they are, and the rest to about four digits."""
    sizes = abs(values)
    if field.probability:
        is_tiny = (sizes > 0) & (sizes < 1e-4)  # it would show as 0.00%
        return (_SCIENTIFIC if tiny else "0.00%" for tiny in is_tiny)
    if np.all(np.isnan(values) | ((values == values.round()) & (sizes < 1e9))):
        return itertools.repeat(GENERAL, len(values))
    is_extreme = (sizes > 0) & ((sizes < 1e-3) | (sizes >= 1e9))
    choices = np.select([is_extreme, sizes < 1000], [0, 1], 2)
    return np.array([_SCIENTIFIC, "0.000", "#,##0.0"], object)[choices]


def _serial_number(value: datetime.date | datetime.time | datetime.timedelta) -> float | None:
    """Return a date or time in a worksheet's days, or None if it has a zone, is too early or is finer than 1 ms."""
    if isinstance(value, datetime.timedelta):
        return value / _DAY if value >= datetime.timedelta() and value.microseconds % 1000 == 0 else None
    if getattr(value, "tzinfo", None) or getattr(value, "microsecond", 0) % 1000 or getattr(value, "nanosecond", 0):
        return None
    if isinstance(value, datetime.time):
        return (datetime.datetime.combine(EPOCH, value) - EPOCH) / _DAY
    if value.year < 1900:
        return None
    clock = value.time() if isinstance(value, datetime.datetime) else datetime.time()
    days = (datetime.datetime.combine(value, clock) - EPOCH) / _DAY
    return days - 1 if days < FIRST_TRUE_DAY else days


def _keeps_digits(value: float | decimal.Decimal) -> bool:
    """Return whether a spreadsheet holds this number as it is. An identifier of 19 digits would end in zeros."""
    if isinstance(value, float):
        return math.isfinite(value)
    if not abs(value) < 10**_MAX_DIGITS:
        return False
    return isinstance(value, int) or decimal.Decimal(f"{float(value):.{_MAX_DIGITS}g}") == value


def _text_cell(text: str) -> Cell:
    """Return text in the format that keeps it text when someone edits the cell, if it is short enough for that."""
    return text, TEXT_FORMAT if len(text) <= _MAX_FORMATTED_TEXT else GENERAL


def _cell(value: object, shown_as: str) -> Cell:
    """Return the cell for any Python object. What a spreadsheet would change becomes text."""
    if isinstance(value, np.float64) and math.isfinite(value):  # most cells, which skip the tests below
        return value, shown_as
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str):
        return _text_cell(value)
    if isinstance(value, bool):
        return value, GENERAL
    if isinstance(value, int | float | decimal.Decimal) and _keeps_digits(value):
        return float(value), "0" * len(value.text) if isinstance(value, Padded) else shown_as
    if is_missing(value):
        return "", GENERAL
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        days = _serial_number(value)
        if days is not None:
            shown = parse_format(shown_as)
            usual_format = next(usual for kind, usual in _USUAL_FORMATS.items() if isinstance(value, kind))
            return days, shown_as if shown.has_date or shown.has_time else usual_format
    return _text_cell(cell_text(value))


def sheet_cells(column: Column) -> Iterator[Cell]:
    """Yield the cells of a column of numbers, dates, text or any mixture."""
    values = column.cells
    if values.dtype.kind in "Mm":  # NumPy gives finer times as whole numbers
        values = values.astype(f"{values.dtype.kind}8[us]")
    formats: Iterable[str] = itertools.repeat(GENERAL)
    if column.formats is not None:
        formats = column.formats
    elif column.field is not None and values.dtype.kind in "iuf":
        formats = _result_formats(values.astype(float), column.field)
    return map(_cell, values, formats)


def _pieces(text: str) -> list[str]:
    """Return text in pieces that each fit a cell. A character beyond U+FFFF counts twice."""
    step = MAX_CHARACTERS if max(text) <= "\uffff" else MAX_CHARACTERS // 2
    fits = len(text.encode("utf-16-le", "replace")) <= 2 * MAX_CHARACTERS
    return [text] if fits else [text[start : start + step] for start in range(0, len(text), step)]


def with_continuations(column: Column) -> list[Column]:
    """Return the column, followed by further ones for the rest of any text that is too long for one cell."""
    if column.cells.dtype.kind not in "OU":
        return [column]
    texts = column_text(column.cells)
    pieces = {row: _pieces(text) for row, text in enumerate(texts) if len(text) > MAX_CHARACTERS // 2}
    count = max(map(len, pieces.values()), default=1)
    if count == 1:
        return [column]
    cells = np.full((count, len(texts)), "", object)
    cells[0] = column.cells
    for row, parts in pieces.items():
        cells[: len(parts), row] = parts
    further = [Column(f"{column.header} ({i + 1})", cells[i]) for i in range(1, count)]
    header, next_header = column.header, further[0].header
    warn(f"a cell holds {MAX_CHARACTERS:,} characters, so longer text in {header!r} goes on in {next_header!r}")
    return [column._replace(cells=cells[0]), *further]
