"""Reads the cells of one column as the values of a key, and says what is wrong with each cell that has none."""

import datetime
import decimal
import math
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qjax._declare import Choice, Durations, Instants
from qjax._engine import AnyModel
from qjax._tables.cells import Uncalculated, cell_text, is_all_text, is_error_value, is_missing, object_array
from qjax._tables.formats.number_formats import GENERAL, parse_format
from qjax._tables.laws import build_value
from qjax._tables.literals import parse_value
from qjax._tables.meanings import declaration_of, may_be_infinite, may_be_time
from qjax._tables.quantities import SHORT_DURATION, quantity, short_duration
from qjax._tables.reading.numerals import Numerals
from qjax._tables.reading.stamps import holds_dates, read_stamps
from qjax._tables.units import UNITS, warn

BARE, PER_CENT, SECONDS, UNREAD = range(4)
"""What a cell says of its own unit: nothing, that it is per cent, that it is a duration, or it holds no number."""

_LIST_OR_LAW = re.compile(r"[\[{]|[A-Za-z.]+\(")
_STATED_FORM = re.compile(r"(?<![\w:])(mm?:ss|hh?:mm)(?![\w:])")
_WITH_UNIT = re.compile(r"(?P<number>.*\d)\s*(?P<unit>[nuµμm]?s|min|h)")
_NOTHING = ("", "-", "–", "—")
_TIMES = datetime.time | datetime.timedelta


class ColumnValues(NamedTuple):
    """What was read in one column, before any unit of the whole column is applied."""

    values: np.ndarray
    """Floats, with NaN for a bad cell, or objects if some cells hold words, lists or laws."""
    forms: np.ndarray
    """`BARE`, `PER_CENT`, `SECONDS` or `UNREAD` for each cell."""
    complaints: dict[int, str]
    """What is wrong with each bad cell, by its position."""

    def head(self, count: int) -> "ColumnValues":
        """Return the values of the first `count` rows."""
        complaints = {row: complaint for row, complaint in self.complaints.items() if row < count}
        return ColumnValues(self.values[:count], self.forms[:count], complaints)

    def empty_cells(self, cells: np.ndarray) -> np.ndarray:
        """Return which of the column's `cells` are empty, or hold the dash that a report prints for nothing."""
        empty = np.zeros(len(self.values), bool)
        for row in self.complaints:
            empty[row] = is_missing(cells[row]) or cell_text(cells[row]) in _NOTHING
        return empty

    def with_zeros(self, rows: np.ndarray) -> "ColumnValues":
        """Return a copy with 0, and no complaint, where the mask `rows` is true."""
        complaints = {row: complaint for row, complaint in self.complaints.items() if not rows[row]}
        return ColumnValues(np.where(rows, 0.0, self.values), self.forms, complaints)


def text_cells(cells: np.ndarray) -> np.ndarray:
    """Return which cells of a column are text."""
    if cells.dtype != object or is_all_text(cells):
        return np.full(len(cells), cells.dtype == object)
    return np.fromiter((isinstance(cell, str) for cell in cells), bool, len(cells))


@dataclass(frozen=True)
class ColumnReader:
    """How the cells of one column are to be read."""

    function: AnyModel
    key: str
    caption: str
    """The header, and any unit under it."""
    numerals: Numerals
    durations: str | None
    """What `4:00` means, "mm:ss" or "hh:mm", if the user has said so."""

    def read(self, cells: np.ndarray, formats: np.ndarray | None) -> ColumnValues:
        """Return the values of a column. `formats` has the number format of each cell of a workbook."""
        if isinstance(declaration_of(self.function, self.key), Choice):
            return ColumnValues(object_array(cell_text(c).lower() for c in cells), np.full(len(cells), UNREAD), {})
        if isinstance(declaration_of(self.function, self.key), Instants) and holds_dates(cells):
            seconds, complaints = read_stamps(cells, self.caption)
            return ColumnValues(seconds, np.full(len(cells), SECONDS), complaints)
        forms = np.full(len(cells), BARE)
        if cells.dtype != object:
            numbers = cells.astype(float)
            doubtful = np.flatnonzero(~np.isfinite(numbers)).tolist()
            outcomes = {row: self._attempt(float(numbers[row]), GENERAL) for row in doubtful}
            complaints = {row: complaint for row, (_, _, complaint) in outcomes.items() if complaint}
            numbers[list(complaints)] = np.nan
            return ColumnValues(numbers, forms, complaints)
        # Plain digits are read all at once, and the other cells one by one, but each distinct text only once.
        numbers = np.full(len(cells), np.nan)
        is_text = text_cells(cells)
        numbers[is_text] = self.numerals.read_simple(cells[is_text])
        known: dict[str, tuple[Any, int, str]] = {}
        complaints, structures = {}, {}
        for row in np.flatnonzero(np.isnan(numbers)).tolist():
            cell = cells[row]
            if not isinstance(cell, str):
                outcome = self._attempt(cell, GENERAL if formats is None else formats[row])
            elif cell in known:
                outcome = known[cell]
            else:
                outcome = known[cell] = self._attempt(cell, GENERAL)
            value, forms[row], complaint = outcome
            if complaint:
                complaints[row] = complaint
            elif isinstance(value, float):
                numbers[row] = value
            else:
                structures[row] = value
        if formats is not None:
            self._warn_of_hours(cells[forms == SECONDS], formats[forms == SECONDS])
        values = numbers.astype(object) if structures else numbers
        for row, structure in structures.items():
            values[row] = structure
        return ColumnValues(values, forms, complaints)

    def _attempt(self, cell: Any, shown_as: str) -> tuple[Any, int, str]:
        """Return a cell's value, its form, and a complaint, which is empty if all is well."""
        try:
            value, form = self._from_text(cell) if isinstance(cell, str) else self._from_typed(cell, shown_as)
            self._require_finite(cell, value)
        except (ValueError, OverflowError) as error:
            return np.nan, UNREAD, str(error)
        return value, form, ""

    def _require_finite(self, cell: Any, value: Any) -> None:
        """Raise a ValueError if a cell's value, or an entry of its list, is NaN or an infinity that the key refuses."""
        if isinstance(value, list):
            for entry in value:
                self._require_finite(cell, entry)
        elif isinstance(value, float) and not math.isfinite(value):
            if math.isnan(value):
                raise ValueError(f"{cell_text(cell)!r:.60} is not a number")
            if not may_be_infinite(self.function, self.key, value):
                raise ValueError(f"{cell_text(cell)!r:.60} is not a finite number")

    def _from_text(self, cell: str) -> tuple[Any, int]:
        """Return the value and the form (such as `PER_CENT`) of a text cell. Raise a ValueError if it has none."""
        if not cell:
            raise ValueError("the cell is empty")
        if is_error_value(cell):
            raise ValueError(f"{cell!r} is not a number: the formula in this cell has failed")
        if _LIST_OR_LAW.match(cell):
            return build_value(self.key, parse_value(cell)), UNREAD
        if ":" in cell:
            return self._seconds(cell), SECONDS
        with_unit = _WITH_UNIT.fullmatch(cell)
        if with_unit and isinstance(declaration_of(self.function, self.key), Durations):
            numerator, denominator = UNITS[re.sub("[µμ]", "u", with_unit["unit"])]
            return self.numerals.read(with_unit["number"]) * numerator / denominator, SECONDS
        return self.numerals.read(cell), PER_CENT if cell.endswith(("%", "％")) else BARE

    def _from_typed(self, cell: Any, shown_as: str) -> tuple[Any, int]:
        """Return the value and the form (such as `PER_CENT`) of a cell that is not text, given its number format."""
        if isinstance(cell, int | float | decimal.Decimal) and not isinstance(cell, bool):
            shown = parse_format(shown_as)
            if shown.only_appends_per_cent:  # the user sees 1%, and the cell holds 1
                return float(cell) / 100, PER_CENT
            return float(cell), PER_CENT if shown.scales_to_per_cent else BARE
        if isinstance(cell, _TIMES):
            typed_as_minutes = parse_format(shown_as).ends_with_minutes and self._short_form == "mm:ss"
            return self._seconds(cell) / (60 if typed_as_minutes else 1), SECONDS
        if isinstance(cell, list):
            return cell, UNREAD
        if isinstance(cell, Uncalculated):
            raise ValueError(cell.complaint)
        raise ValueError(f"{cell_text(cell)} is a {type(cell).__name__}, not a number")

    @property
    def _short_form(self) -> str | None:
        """What `4:00` means, as the user or else the caption says."""
        stated = _STATED_FORM.search(self.caption.lower())
        if self.durations or not stated:
            return self.durations
        return "mm:ss" if stated[1].endswith("ss") else "hh:mm"

    def _seconds(self, cell: Any) -> float:
        """Return the seconds in a time cell, or in text such as `0:04:00` or `4:00`."""
        is_short = isinstance(cell, str) and re.fullmatch(SHORT_DURATION, cell)
        if not is_short and isinstance(quantity(cell), str):
            raise ValueError(f"{cell!r:.60} is not a number, nor a duration such as 0:04:00")
        if not may_be_time(self.function, self.key):
            raise ValueError(f"{cell_text(cell)!r} is a time, and {self.key} is not")
        if is_short:
            return short_duration(cell, self._short_form, "name the form with --durations mm:ss or --durations hh:mm")
        return float(quantity(cell))

    def _warn_of_hours(self, times: np.ndarray, formats: np.ndarray) -> None:
        """Warn once if a typed `4:00` was stored as four hours, as a spreadsheet does whatever its user meant."""
        if self._short_form:
            return
        for cell, shown_as in zip(times, formats, strict=True):
            if isinstance(cell, _TIMES) and parse_format(shown_as).ends_with_minutes and quantity(cell) >= 3600:
                warn(
                    f"column {self.caption!r}: {cell_text(cell)[:-3]} is read as hours and minutes; "
                    "--durations mm:ss reads it as minutes"
                )
                return
