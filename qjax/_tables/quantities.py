"""Percentages and durations, as people type them where a number is wanted."""

import datetime
import decimal
import re
from typing import Any

import numpy as np

from qjax._tables.cells import is_missing

PERCENT = r"(?P<share>[+-]?(?:\d+\.?\d*|\.\d+))(?:[eE](?P<power>[+-]?\d{1,3}))?\s*%"
DURATION = r"(?P<hours>\d+):(?P<minutes>[0-5]\d):(?P<seconds>[0-5]\d(?:[.,]\d+)?)"
SHORT_DURATION = r"(\d+):([0-5]\d(?:[.,]\d+)?)"
_PERCENT_OR_DURATION = re.compile(f"{PERCENT}|{DURATION}")


def quantity(value: Any) -> Any:
    """Return `1%` as 0.01, a duration such as `0:04:00` as its seconds, and any other value unchanged."""
    if isinstance(value, str):
        found = _PERCENT_OR_DURATION.fullmatch(value.strip())
        if not found:
            return value
        if found["share"]:
            # Shifting the exponent gives the float nearest to 1.1%, which dividing by 100 does not.
            exponent = int(found["power"] or 0) - 2
            return float(f"{found['share']}e{exponent}")
        seconds = float(found["seconds"].replace(",", "."))
        return 3600 * int(found["hours"]) + 60 * int(found["minutes"]) + seconds
    if isinstance(value, datetime.time):
        return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    return value


def short_duration(text: str, form: str | None = None, remedy: str = "") -> float:
    """Return the seconds in a duration of two parts, such as `4:00`, whose `form` is "mm:ss" or "hh:mm".

    Without a form it raises a ValueError, which offers `remedy` as a further way out.
    """
    first, _, second = text.replace(",", ".").partition(":")
    if form is None:
        as_minutes = f"{int(first) // 60}:{int(first) % 60:02}:{second}"
        message = f"{text!r} is ambiguous: it may be minutes or hours. Write {as_minutes} or {text}:00"
        raise ValueError(f"{message}, or {remedy}" if remedy else message)
    count = 60 * int(first) + float(second)
    return 60 * count if form == "hh:mm" else count


def quantities(column: np.ndarray) -> np.ndarray:
    """Return a column of objects as floats, if each is a number, a `quantity` or missing, and otherwise unchanged."""
    if column.dtype != object:
        return column
    values = [np.nan if is_missing(value) else quantity(value) for value in column]
    if all(isinstance(value, int | float | np.number | decimal.Decimal) for value in values):
        return np.array(values, float)
    return column
