"""Decides what each cell of a column becomes in a worksheet, so that nothing is lost and no text is a formula."""

import datetime
import decimal
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qjax._declare import Field
from qjax._tables.cells import Padded, cell_text, is_all_text, is_missing, object_array
from qjax._tables.formats.number_formats import EPOCH, FIRST_TRUE_DAY, GENERAL, parse_format
from qjax._tables.results import Column
from qjax._tables.units import warn

EMPTY, NUMBER, BOOLEAN, TEXT = range(4)
TEXT_FORMAT = "@"
MAX_CHARACTERS = 32_767  # of one cell, in UTF-16

_MAX_DIGITS = 15  # a spreadsheet keeps no more
_MAX_FORMATTED_TEXT = 255  # Excel shows longer text in the text format as ####
_DAY = datetime.timedelta(days=1)
_USUAL_FORMATS = {
    datetime.datetime: "yyyy-mm-dd hh:mm:ss",
    datetime.date: "yyyy-mm-dd",
    datetime.time: "h:mm:ss",
    datetime.timedelta: "[h]:mm:ss",
}

StyleOf = Callable[[str], int]
"""Gives the number of the workbook's style that has a number format."""


class SheetCells(NamedTuple):
    """One column of a worksheet, with an entry for each row in every array."""

    kinds: np.ndarray
    """`EMPTY`, `NUMBER`, `BOOLEAN` or `TEXT`."""
    styles: np.ndarray
    numbers: np.ndarray
    """The value of each number and boolean."""
    texts: np.ndarray | None
    """The value of each text cell and "" for the others, or None if there is no text."""


def _result_styles(values: np.ndarray, field: Field, style_of: StyleOf) -> np.ndarray:
    """Return styles that show probabilities in per cent, counts as they are, and the rest to about four digits."""
    sizes = abs(values)
    scientific = style_of("0.00E+00")
    if field.probability:
        return np.where((sizes > 0) & (sizes < 1e-4), scientific, style_of("0.00%"))
    if np.all(np.isnan(values) | ((values == values.round()) & (sizes < 1e9))):
        return np.full(len(values), style_of(GENERAL))
    is_extreme = (sizes > 0) & ((sizes < 1e-3) | (sizes >= 1e9))
    return np.select([is_extreme, sizes < 1000], [scientific, style_of("0.000")], style_of("#,##0.0"))


def _text_styles(texts: np.ndarray, style_of: StyleOf) -> np.ndarray:
    lengths = np.fromiter(map(len, texts), int, len(texts))
    return np.where(lengths > _MAX_FORMATTED_TEXT, style_of(GENERAL), style_of(TEXT_FORMAT))


def _from_numbers(column: Column, style_of: StyleOf) -> SheetCells:
    """Return a numeric column. An infinity, or a whole number with more digits than a spreadsheet keeps, is text."""
    values = column.cells.astype(float)
    if column.formats is not None:
        styles = np.fromiter(map(style_of, column.formats), int, len(values))
    elif column.field is not None and column.cells.dtype != bool:
        styles = _result_styles(values, column.field, style_of)
    else:
        styles = np.full(len(values), style_of(GENERAL))
    kinds = np.where(np.isnan(values), EMPTY, BOOLEAN if column.cells.dtype == bool else NUMBER)
    as_text = np.isinf(values) if column.cells.dtype.kind == "f" else abs(values) >= 10**_MAX_DIGITS
    if not as_text.any():
        return SheetCells(kinds, styles, values, None)
    texts = np.full(len(values), "", object)
    texts[as_text] = object_array(map(str, column.cells[as_text].tolist()))
    return SheetCells(np.where(as_text, TEXT, kinds), np.where(as_text, style_of(TEXT_FORMAT), styles), values, texts)


def _serial_number(value: Any) -> float | None:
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


def _one_cell(value: Any, shown_as: str) -> tuple[int, float, str, str]:
    """Return the kind, the number, the text and the number format of a cell that holds any Python object."""
    if isinstance(value, str):
        return TEXT if value else EMPTY, 0.0, value, GENERAL
    if isinstance(value, np.generic):
        value = value.item()
    if is_missing(value):
        return EMPTY, 0.0, "", GENERAL
    if isinstance(value, bool):
        return BOOLEAN, float(value), "", GENERAL
    if isinstance(value, int | float | decimal.Decimal) and _keeps_digits(value):
        return NUMBER, float(value), "", "0" * len(value.text) if isinstance(value, Padded) else shown_as
    for kind, usual_format in _USUAL_FORMATS.items():
        if isinstance(value, kind):
            days = _serial_number(value)
            if days is not None:
                shown = parse_format(shown_as)
                return NUMBER, days, "", shown_as if shown.has_date or shown.has_time else usual_format
    return TEXT, 0.0, cell_text(value), GENERAL


def sheet_cells(column: Column, style_of: StyleOf) -> SheetCells:
    """Return the cells of a column of numbers, dates, text or any mixture."""
    cells = column.cells
    if cells.dtype.kind in "iufb":
        return _from_numbers(column, style_of)
    if is_all_text(cells):
        return SheetCells(
            np.where(cells == "", EMPTY, TEXT), _text_styles(cells, style_of), np.zeros(len(cells)), cells
        )
    if cells.dtype.kind in "Mm":
        cells = cells.astype(f"{cells.dtype.kind}8[us]")
    formats = [GENERAL] * len(cells) if column.formats is None else column.formats
    kinds, numbers = np.zeros(len(cells), int), np.zeros(len(cells))
    styles, texts = np.zeros(len(cells), int), np.empty(len(cells), object)
    for row, (value, given_format) in enumerate(zip(cells.tolist(), formats, strict=True)):
        kinds[row], numbers[row], texts[row], shown_as = _one_cell(value, given_format)
        styles[row] = style_of(shown_as)
    return SheetCells(kinds, np.where(kinds == TEXT, _text_styles(texts, style_of), styles), numbers, texts)


def _pieces(text: str) -> list[str]:
    """Return text in pieces that each fit a cell. A character beyond U+FFFF counts twice."""
    step = MAX_CHARACTERS if max(text) <= "\uffff" else MAX_CHARACTERS // 2
    fits = len(text.encode("utf-16-le", "replace")) <= 2 * MAX_CHARACTERS
    return [text] if fits else [text[start : start + step] for start in range(0, len(text), step)]


def with_continuations(header: str, cells: SheetCells) -> list[tuple[str, SheetCells]]:
    """Return the column, followed by further ones for the rest of any text that is too long for one cell."""
    if cells.texts is None or max(map(len, cells.texts), default=0) <= MAX_CHARACTERS // 2:
        return [(header, cells)]
    pieces = [_pieces(text) if text else [""] for text in cells.texts]
    columns = [(header, cells._replace(texts=object_array(parts[0] for parts in pieces)))]
    for i in range(1, max(map(len, pieces))):
        texts = object_array(parts[i] if i < len(parts) else "" for parts in pieces)
        columns.append((f"{header} ({i + 1})", cells._replace(kinds=np.where(texts == "", EMPTY, TEXT), texts=texts)))
    if len(columns) > 1:
        warn(f"a cell holds {MAX_CHARACTERS:,} characters, so longer text in {header!r} goes on in {columns[1][0]!r}")
    return columns
