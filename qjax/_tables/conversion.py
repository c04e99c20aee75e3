"""Converts the columns of a table in Python to the units that a model takes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qjax._engine import as_model
from qjax._tables import units
from qjax._tables.blanks import read_blanks
from qjax._tables.meanings import is_share
from qjax._tables.quantities import quantities
from qjax._tables.sources import ColumnSource


class Converter:
    """Converts the columns that set keys to seconds and shares, and collects what looks wrong in them."""

    def __init__(self, function: Callable[..., Any] | None, period: Any = None) -> None:
        """`period` is the value of that argument, if all rows share it."""
        self.function = as_model(function or (lambda **_: None))
        self.times = units.TimeUnits(self.function, period=period)
        self.skipped: dict[int, str] = {}

    def values(self, key: str, source: ColumnSource, column: np.ndarray, rows_at: Sequence[int]) -> np.ndarray:
        """Return the values of a key in one column, converted if it has a unit or holds shares.

        `rows_at` are the positions in the finished table at which the column's rows begin: several if it is repeated.
        """
        units.require_fitting_unit(self.function, key, source.unit)
        bare = np.ones(column.shape, bool)
        if column.dtype == object:
            bare = np.array([_is_plain_number(cell) for cell in column])
        numbers = quantities(column)
        if numbers.dtype.kind in "iuf":
            seconds = numbers[~bare & ~np.isnan(numbers)]
            self.times.add(key, source.header, source.header, source.unit, seconds, numbers[bare])
        if source.unit is None and not is_share(self.function, key):
            return column
        if numbers.dtype.kind not in "iuf":
            if source.unit is None:
                return column
            raise ValueError(f"column {source.header!r} has the unit {source.unit!r}, so it must hold numbers")
        numbers = units.in_base_units(self.function, key, numbers, bare, source.header, source.unit)
        if source.unit is None and numbers.ndim == 1:
            self._skip_per_cent(key, source.header, numbers, bare, rows_at)
        return numbers

    def with_blanks_read(
        self, sources: Mapping[str, ColumnSource], values: Mapping[str, np.ndarray], start: int
    ) -> dict[str, np.ndarray]:
        """Return the values of one layer of a table, which begins at row `start`, with 0 in each gap that means 0."""
        concerned = [key for key in values if key in ("calls", "handle_time") or sources[key].blank == 0]
        numbers = {key: quantities(values[key]) for key in concerned}
        numbers = {key: column for key, column in numbers.items() if column.ndim == 1 and column.dtype.kind in "iuf"}
        blanks = read_blanks(sources, numbers, {key: np.isnan(column) for key, column in numbers.items()})
        for row in blanks.undeclared.tolist():
            remedy = {"calls": {"header": sources["calls"].header, "blank": 0}}
            self.skipped[start + row] = (
                f"calls must be a number, got nan. If that means no calls, pass columns={remedy}"
            )
        filled = {key: np.where(rows, 0, numbers[key]) for key, rows in blanks.zeros.items() if rows.any()}
        return {**values, **filled}

    def _skip_per_cent(
        self, key: str, header: str, values: np.ndarray, bare: np.ndarray, rows_at: Sequence[int]
    ) -> None:
        """Record a reason to skip each row that has a plain number such as 80 where a share is wanted."""
        remedy = f"columns={ {key: {'header': header, 'unit': '%'}} }"
        for row in np.flatnonzero(units.undeclared_per_cent(self.function, key, values, bare)).tolist():
            reason = f"{key} must be a share below 1, got {values[row]:g}. If that is per cent, pass {remedy}"
            self.skipped |= {start + row: reason for start in rows_at}


def _is_plain_number(cell: Any) -> bool:
    """Return whether a cell is a number that names no unit, unlike `"80%"` and a duration."""
    return hasattr(cell, "__float__") and not isinstance(cell, np.timedelta64 | str)
