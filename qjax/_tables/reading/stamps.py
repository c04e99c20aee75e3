"""Reads a log's column of dates with times of day, as seconds from the earliest."""

import re

import numpy as np

from qjax._declare.logs import seconds_from_first
from qjax._tables.cells import cell_text, column_text
from qjax._tables.times import stamp_readings
from qjax._tables.units import warn

_SAMPLE = 50  # cells that show what a column holds
_DATE = re.compile(r"(?i)\d[-/. ](\d\d?|[a-z]{3,9})[-/. ]\d{1,4}(?![\d.]*e)|[a-z]{3}\.? \d\d?,? \d{4}|\d{8}T\d")
_ISO = re.compile(r"\d{4}-?\d\d-?\d\d")


def holds_dates(cells: np.ndarray) -> bool:
    """Return whether one of the first cells of a column has a date in it."""
    return cells.dtype == object and any(_DATE.search(cell_text(cell)) for cell in cells[:_SAMPLE])


def _iso_seconds(texts: np.ndarray) -> np.ndarray:
    """Return the seconds of stamps such as `2024-03-01 09:00:00.25+01:00`, and NaN for any other text."""
    import pandas

    stamps = [text.replace(",", ".") if len(text) >= 10 else "" for text in texts]  # a bare 2024 would be a date
    dates = pandas.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
    return seconds_from_first(dates.tz_localize(None).to_numpy())


def _local_seconds(texts: np.ndarray, caption: str) -> np.ndarray:
    """Return the seconds of stamps such as `1/3/2024 9:00:00 AM`, and NaN for any other text.

    If day and month can be read in either order, the one that makes the log shorter is taken, with a warning.
    """
    # A web server writes [01/Mar/2024:09:00:00 +0100].
    readings = stamp_readings([re.sub(r"(?<=/\d{4}):", " ", text.strip("[]")) for text in texts])
    if not readings:
        return np.full(len(texts), np.nan)
    best, *others = sorted(readings, key=np.nanmax)
    if not all(np.array_equal(best, other, equal_nan=True) for other in others):
        warn(
            f"column {caption!r}: in dates such as {texts[np.nanargmax(best)]!r} the day may come first or the month. "
            f"They are read so that the log is shortest, {np.nanmax(best) / 3600:,.1f} h; to be sure, write 2024-12-31"
        )
    return best


def read_stamps(cells: np.ndarray, caption: str) -> tuple[np.ndarray, dict[int, str]]:
    """Return the seconds from a column's earliest date to each, and what is wrong with each bad cell, by position."""
    texts = column_text(cells)
    is_iso = any(map(_ISO.match, texts[:_SAMPLE]))
    seconds = _iso_seconds(texts) if is_iso else _local_seconds(texts, caption)
    complaints = {
        row: f"{texts[row]!r:.60} is not a date and time like the others" if texts[row] else "the cell is empty"
        for row in np.flatnonzero(np.isnan(seconds)).tolist()
    }
    return seconds, complaints
