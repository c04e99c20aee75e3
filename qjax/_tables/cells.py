"""What one cell of a user's table may hold beside plain text and numbers, and how it reads as text."""

import datetime
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

_HOUR = datetime.timedelta(hours=1)
# #N/A in several languages, errors such as #DIV/0!, #NAME? and #ЗНАЧ!, and LibreOffice's Err:502.
_ERROR_VALUE = re.compile(r"#(N/?[ABD]|NV|N\.A\.?|I/T|Н/Д|ERROR|GETTING_DATA|[^\s#!?]+[!?])|Err:\d{3}", re.IGNORECASE)


class Padded(float):
    """A number that a worksheet shows with leading zeros, as in `007`."""

    text: str


@dataclass(frozen=True)
class Uncalculated:
    """A formula that no spreadsheet has worked out. The program that wrote it left no value, or a 0."""

    cell: str
    formula: str

    def __str__(self) -> str:
        return self.formula

    @property
    def complaint(self) -> str:
        """A message that names the cell and says how to get its value."""
        return (
            f"cell {self.cell} holds the formula {self.formula:.60}, which was never calculated. "
            "Open the workbook in a spreadsheet, recalculate and save it"
        )


def is_error_value(cell: Any) -> bool:
    """Return whether a cell holds what a spreadsheet shows for a failed formula, such as `#N/A`."""
    return isinstance(cell, str) and bool(_ERROR_VALUE.fullmatch(cell))


def is_missing(value: Any) -> bool:
    """Return whether a Python value stands for a gap: None, NaN, NaT or `pandas.NA`."""
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, float | np.floating | np.datetime64 | np.timedelta64) and bool(value != value)


def cell_text(cell: Any) -> str:
    """Return a cell as its user would type it: a date without midnight, `25:00:00`, a whole number without `.0`."""
    if isinstance(cell, str):
        return cell
    if isinstance(cell, Padded):
        return cell.text
    if isinstance(cell, float):
        return str(cell).removesuffix(".0")
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time() and cell.tzinfo is None:
        return str(cell.date())
    if isinstance(cell, datetime.timedelta) and cell.days > 0:
        minutes_and_seconds = str(cell % _HOUR).partition(":")[2]
        return f"{cell // _HOUR}:{minutes_and_seconds}"
    return str(cell)


def encodable(text: str) -> str:
    """Return text with `?` for each lone surrogate, which UTF-8 cannot hold. An undecodable file name has them."""
    return text.encode(errors="replace").decode()


def object_array(values: Iterable[Any]) -> np.ndarray:
    """Return a vector with one Python object for each value. Unlike `np.array`, it never unpacks a list."""
    return np.fromiter(values, object)


def is_all_text(cells: np.ndarray) -> bool:
    """Return whether every cell of a column is a string."""
    return cells.dtype == object and set(map(type, cells)) <= {str}


def column_text(cells: np.ndarray) -> np.ndarray:
    """Return the `cell_text` of every cell of a column."""
    return cells if is_all_text(cells) else object_array(map(cell_text, cells))


def encodable_column(cells: np.ndarray) -> np.ndarray:
    """Return every cell of a column as text that UTF-8 can hold."""
    texts = column_text(cells)
    return texts if "".join(texts).isascii() else object_array(map(encodable, texts))
