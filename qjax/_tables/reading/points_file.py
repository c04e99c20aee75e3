"""A points file once it is read: the user's columns as they were saved, and the values that they give to a command."""

import dataclasses
import datetime
import functools
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from qjax._declare import Field, keys
from qjax._tables.cells import column_text, is_all_text, object_array
from qjax._tables.formats.number_formats import GENERAL
from qjax._tables.meanings import declaration_of
from qjax._tables.points import Points, as_column, joined_columns, label_for, take_reasons
from qjax._tables.reading.headers import Wanted
from qjax._tables.reading.values import PER_CENT, SECONDS, UNREAD
from qjax._tables.results import Column
from qjax._tables.sources import STACKED_HEADER, listed

# A label that a spreadsheet shows just as it was typed, unlike 007, 1.10 or a long id.
_FAITHFUL_NUMBER = re.compile(r"|0|-?(0(?=\.)|[1-9]\d{0,9})(\.\d{0,4}[1-9])?", re.ASCII)
_MAX_SECONDS = 1e10  # a longer duration stays text
_BY_HEADER = ("cells", "formats", "shown", "forms")


@dataclasses.dataclass(frozen=True)
class PointsFile:
    """The rows of a file that are points. A row's position counts from 0, and its number is the one its user sees."""

    wanted: Wanted
    numbers: np.ndarray
    cells: dict[str, np.ndarray]
    """Every column as it was saved, by header."""
    formats: dict[str, np.ndarray]
    """For a workbook, the number format of every cell, by header."""
    headers: dict[str, str]
    """The header of each key that the file holds, be it an input of this command or not."""
    values: dict[str, np.ndarray]
    """What was read for each of those keys, in the model's units. A bad cell is NaN."""
    shown: dict[str, np.ndarray]
    """For each numeric column that sets a key, by header, its numbers as an output shows them."""
    forms: dict[str, np.ndarray]
    """For the same columns, whether each of those numbers is plain, per cent or a duration."""
    skipped: dict[int, str]
    """Why each bad row is bad, by its position."""
    typed: bool
    """Whether the format tells numbers from text."""
    stacked: bool = False
    """Whether several columns were stacked, so that each row of the file gives a point for each of them."""

    def __len__(self) -> int:
        return len(self.numbers)

    def row_name(self, position: int) -> str:
        """Return words by which the user finds a point in the file."""
        column = f", column {self.cells[STACKED_HEADER][position]!r}" if self.stacked else ""
        return f"row {self.numbers[position]}{column}"

    @functools.cached_property
    def inputs(self) -> dict[str, np.ndarray]:
        """The values that the command takes. Where NaN cannot stand for a bad cell, a good row's value does."""
        good_row = next(row for row in range(len(self)) if row not in self.skipped)
        rows = np.arange(len(self))
        rows[list(self.skipped)] = good_row
        found = {}
        for key, values in self.values.items():
            if self.wanted.takes(key):
                takes_nan = values.dtype != object and declaration_of(self.wanted.function, key) is not None
                found[key] = _whole_if_so(as_column(key, values if takes_nan else values[rows]))
        return found

    @property
    def labels(self) -> dict[str, np.ndarray]:
        """The columns that set no key, by header."""
        return {header: cells for header, cells in self.cells.items() if header not in self.headers.values()}

    def _has_unit(self, key: str) -> bool:
        return key in self.wanted.columns and any(source.unit for source in listed(self.wanted.columns[key]))

    def _as_label(self, header: str, key: str | None) -> np.ndarray:
        """Return a column for a sweep's output: as numbers if it holds only plain ones of an input, else as text."""
        cells = self.cells[header]
        if key is None or self.inputs[key].ndim > 1:
            return column_text(cells)
        if cells.dtype == object and re.search("[:%]", "".join(column_text(cells))):
            return column_text(cells)
        return _whole_if_so(self.shown[header]) if self._has_unit(key) else self.inputs[key]

    def points(self, more: Mapping[str, np.ndarray] | None = None) -> Points:
        """Return the table as `sweep` and `design` take it, with the columns in `more` as further inputs.

        A header that spells its key gives way to the key. Any other column is a label.
        """
        inputs = {**self.inputs, **(more or {})}
        key_of = {self.headers[key]: key for key in reversed(self.inputs)}
        columns, label_names = {}, {}
        for header in self.cells:
            key = key_of.get(header)
            if key and (key not in self.wanted.columns or (key == header and not self._has_unit(key))):
                columns[key] = inputs[key]
                continue
            reserved = keys.root(header) in (*self.wanted.arguments, *self.wanted.options)
            label_names[header] = label_for(header, self.cells) if reserved else header
            columns[label_names[header]] = self._as_label(header, key)
        own_headers = {key: self.headers[key] for key in self.inputs if key not in columns}
        mapped = {key: label_names[header] for key, header in own_headers.items() if header in label_names}
        if self.skipped:
            reasons = np.full(len(self), "", object)
            reasons[list(self.skipped)] = list(self.skipped.values())
            columns["reason_skipped" if "reason" in columns else "reason"] = reasons
        return Points(columns | inputs, headers=mapped, skipped=self.skipped, stacked=self.stacked)

    def take(self, rows: np.ndarray) -> "PointsFile":
        """Return a copy with only the rows at these positions, which may repeat."""
        parts: dict[str, Any] = {
            part: {name: column[rows] for name, column in getattr(self, part).items()}
            for part in (*_BY_HEADER, "values")
        }
        return dataclasses.replace(self, numbers=self.numbers[rows], skipped=take_reasons(self.skipped, rows), **parts)

    def _typed_column(self, header: str) -> Column:
        """Return a column of a text file with its numbers, percentages and durations as a spreadsheet holds them."""
        cells = self.cells[header]
        if header not in self.shown:
            if self.typed or not all(map(_FAITHFUL_NUMBER.fullmatch, cells)):
                return Column(header, cells)
            return Column(header, _whole_if_so(np.where(cells == "", "nan", cells).astype(float)))
        numbers, forms = self.shown[header], self.forms[header]
        is_text = ((forms == UNREAD) | np.isnan(numbers)) & (cells != "")
        is_time = (forms == SECONDS) & (numbers < _MAX_SECONDS)
        if not (is_text.any() or is_time.any()):
            if np.all((forms == PER_CENT) | np.isnan(numbers)):
                return Column(header, numbers, Field(probability=True))
            formats = np.where(forms == PER_CENT, "0.00%", GENERAL) if np.any(forms == PER_CENT) else None
            return Column(header, _whole_if_so(numbers), formats=formats)
        mixed = np.where(is_text | (cells == ""), cells, numbers)
        mixed[is_time] = object_array(datetime.timedelta(seconds=seconds) for seconds in numbers[is_time].tolist())
        return Column(header, mixed, formats=np.where(forms == PER_CENT, "0.00%", GENERAL))

    def users_columns(self, taken: Collection[str], as_text: bool) -> list[Column]:
        """Return the user's columns for an output: `as_text`, or with their types and formats.

        A column whose header is `taken` by a result gets another.
        """
        columns = []
        for header, cells in self.cells.items():
            if as_text:
                column = Column(header, column_text(cells))
            elif is_all_text(cells):
                column = self._typed_column(header)
            else:
                column = Column(header, cells, formats=self.formats.get(header))
            name = label_for(header, [*taken, *self.cells]) if header in taken else header
            columns.append(column._replace(header=name))
        return columns


def _whole_if_so(values: np.ndarray) -> np.ndarray:
    """Return a column of whole numbers as integers, however they were written, and any other column unchanged."""
    is_whole = values.dtype.kind == "f" and np.all((values == values.round()) & (abs(values) < 2**53))
    return values.astype(int) if is_whole else values


def stack(layers: Sequence[PointsFile], titles: Sequence[str], dropped: Collection[str]) -> PointsFile:
    """Return one file from several that have the same rows but read some keys from different columns.

    Args:
        layers: a file for each of the stacked columns.
        titles: the header that names each layer.
        dropped: the headers that give way to the column of titles and to one column for each stacked key.
    """
    first = layers[0]
    stacked_keys = [key for key, entry in first.wanted.columns.items() if isinstance(entry, list)]
    new_headers = {}
    for key in stacked_keys:
        units = {source.unit for source in listed(first.wanted.columns[key])}
        new_headers[key] = key if units == {None} else f"{key} ({', '.join(sorted(filter(None, units)))})"
    reserved = [STACKED_HEADER, *new_headers.values()]
    kept = [header for header in first.cells if header not in dropped]
    renamed = {header: label_for(header, first.cells) if header in reserved else header for header in kept}

    # For each column of the result, the header that it has in each layer.
    origins = {renamed[header]: [header] * len(layers) for header in kept}
    origins |= {new_headers[key]: [layer.headers[key] for layer in layers] for key in stacked_keys}
    parts: dict[str, Any] = {part: {} for part in _BY_HEADER}
    for part in _BY_HEADER:
        for name, headers in origins.items():
            columns = [getattr(layer, part).get(header) for layer, header in zip(layers, headers, strict=True)]
            if all(column is not None for column in columns):
                parts[part][name] = joined_columns(columns)
    title_of_row = np.repeat(object_array(titles), len(first))
    parts["cells"] = {name: parts["cells"][name] for name in renamed.values()} | {
        STACKED_HEADER: title_of_row,
        **{name: parts["cells"][name] for name in new_headers.values()},
    }
    return dataclasses.replace(
        first,
        numbers=np.tile(first.numbers, len(layers)),
        headers={key: new_headers.get(key) or renamed[header] for key, header in first.headers.items()},
        values={key: joined_columns([layer.values[key] for layer in layers]) for key in first.values},
        skipped={i * len(first) + row: why for i, layer in enumerate(layers) for row, why in layer.skipped.items()},
        stacked=True,
        **parts,
    )
