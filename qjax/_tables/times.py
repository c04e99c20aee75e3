"""Finds when each row of a user's table takes place: for plots, for staffing a day, and for notes on steady states.

The time may stand in one column (a time stamp, a time of day, a date), or be spread over a column of days, a column of
times of day or hours, and a column of minutes.
"""

import contextlib
import datetime
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

HOUR = 3600.0
DAY = 24 * HOUR
_SAMPLE = 50  # cells that are tried before a whole column is read

_CLOCK = (
    r"(?P<hour>\d\d?)(?:[:h](?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:[.,]\d+)?))?|h|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
)
_ZONE = r" ?(?:z|utc|gmt|(?P<sign>[-+])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>\d\d))?)"
_UNTIL = r" ?(?:[-–—]|to) ?\d\d?(?:[:h]\d\d){0,2}(?: ?[ap]\.?m\.?)?"
_TIME_OF_DAY = re.compile(rf"(?:0 days )?{_CLOCK}(?:{_UNTIL}|{_ZONE})?", re.IGNORECASE)  # pandas writes "0 days"
# After a date and seconds, "-05:00" is a time zone. Elsewhere it is the end of the interval.
_STAMP = re.compile(rf"(?P<date>.{{6,}}?),?[ T]{_CLOCK}(?:(?<!:\d\d:\d\d)(?<!\.\d{{3}}){_UNTIL}|{_ZONE})?", re.I)
_DATE_FORMATS = (
    *("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y%m%d"),
    *("%d-%b-%Y", "%d-%b-%y", "%b-%d-%Y", "%d-%B-%Y", "%B-%d-%Y"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_HOUR_HEADER = re.compile(r"(?i)(start\W?)?(hour|hr|heure|stunde|hora|ora|uur|godzina|час)([\W_]?(of[\W_]?day|start))?")
_MINUTE_HEADER = re.compile(r"(?i)minute|min|minuto|minuta|минута")
_CLOCK_HEADER = re.compile(r"(?i)(start[\W_]?)?(time|interval|slot|start|hhmm|zeit|uhrzeit|tid|aika)")


class RowTimes(NamedTuple):
    """When each row of a table takes place."""

    headers: tuple[str, ...]
    """The columns that hold the time, the day first."""
    names: list[str]
    """Each row's time as a short label."""
    seconds: np.ndarray
    """Each row's time in seconds from an arbitrary midnight; NaN where it cannot be read."""
    has_clock: bool
    """Whether times of day are given, and not only days."""
    cycle: float | None = None
    """The seconds after which the times repeat: a day for bare times of day, a week for weekdays, None for dates."""

    def steps(self) -> np.ndarray:
        """Return the seconds from each row to the next. Times that repeat step forward over the end of their cycle."""
        steps = np.diff(self.seconds)
        if self.cycle is None:
            return steps
        return np.where(steps < -self.cycle / 2, steps + self.cycle, steps)

    def usual_step(self) -> float:
        """Return the commonest forward step in seconds, the shortest of equally common ones; NaN if there is none."""
        steps = self.steps().round()
        lengths, counts = np.unique(steps[steps > 0], return_counts=True)
        return float(lengths[counts.argmax()]) if len(lengths) else np.nan

    def regularity(self) -> float:
        """Return the share of the rows after the first that follow the row above by the usual step."""
        return float(np.mean(self.steps().round() == self.usual_step())) if len(self.seconds) > 1 else 0.0


def _read_cells(texts: Sequence[str], read: Callable[[str], float]) -> np.ndarray | None:
    """Return `read` of each cell, or None if it gives NaN for half or more of the filled ones in a first sample."""
    sample = [text for text in texts[:_SAMPLE] if text]
    if 2 * np.isfinite([read(text) for text in sample]).sum() <= len(sample):
        return None
    values = {text: read(text) for text in set(texts)}
    return np.array([values[text] for text in texts])


def _seconds_of(clock: re.Match[str] | None) -> float:
    """Return the seconds after midnight of a matched time of day, in UTC if it names a zone; NaN for no match."""
    if clock is None:
        return np.nan
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].lower() == "p" else 0)
    seconds = hour * HOUR + 60 * int(clock["minute"] or 0) + float((clock["second"] or "0").replace(",", "."))
    if clock["sign"]:
        offset = int(clock["zone_hours"]) * HOUR + 60 * int(clock["zone_minutes"] or 0)
        seconds -= offset if clock["sign"] == "+" else -offset
    return seconds


def _midnight_of(text: str, date_format: str) -> float:
    """Return the seconds at which a date in this format begins, or NaN. A weekday before the date is ignored."""
    date = re.sub(r"(?i)^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+", "", text)
    date = re.sub(r"[-./, ]+", "-", date).strip("-")
    if date_format != "%Y%m%d" or re.fullmatch(r"(19|20)\d{6}", date):
        with contextlib.suppress(ValueError):
            return datetime.datetime.strptime(date, date_format).toordinal() * DAY
    return np.nan


def _date_readings(texts: Sequence[str]) -> list[np.ndarray]:
    """Return the midnight of each date, in each form that the dates may have."""
    readings = [_read_cells(texts, lambda text, form=form: _midnight_of(text, form)) for form in _DATE_FORMATS]  # type: ignore[misc]
    return [seconds for seconds in readings if seconds is not None]


def _read_dates(texts: Sequence[str]) -> np.ndarray | None:
    """Return the midnight of each date. Of day first and month first, the order with the shorter steps is taken."""
    possible = _date_readings(texts)
    return min(possible, key=lambda seconds: (np.isnan(seconds).sum(), np.nansum(abs(np.diff(seconds)))), default=None)


def _weekday_of(text: str) -> float:
    """Return the seconds from Monday to the start of an English weekday, which may be abbreviated; else NaN."""
    word = text.lower().rstrip(".")
    return next((i * DAY for i, name in enumerate(_WEEKDAYS) if len(word) > 2 and name.startswith(word)), np.nan)


def _whole_number(text: str, max_value: int) -> float:
    """Return the whole number in `text` if it is at most `max_value`, or else NaN."""
    return float(text) if re.fullmatch(r"[0-9]{1,4}", text) and int(text) <= max_value else np.nan


def _packed_time(text: str) -> float:
    """Return a time of day that is written as 830 or 08.30 as the number 830, or else NaN."""
    return _whole_number(re.sub(r"^(\d\d?)\.(\d\d)$", r"\1\2", text), 2400)


def _ends_in_minutes(packed: np.ndarray) -> bool:
    """Return whether numbers such as 830 can be hours and minutes. 825 and 850 alone are more likely 8¼ and 8½."""
    endings = set((packed[~np.isnan(packed)] % 100).tolist())
    are_hundredths = 50 in endings and endings <= {0, 25, 50}
    return bool(np.nanmax(packed) >= 100 and max(endings) < 60 and not are_hundredths)


def _short(text: str) -> str:
    """Return a time as a label, without seconds that are zero."""
    spaced = re.sub(r"(?<=\d)T(?=\d)", " ", text.removeprefix("0 days "))
    return re.sub(r"(?<![-+\d:])(\d\d?:\d\d):00([.,]0+)?(?![.,\d])", r"\1", spaced)


def _stamps(header: str, texts: Sequence[str]) -> RowTimes | None:
    """Read a column of dates with times of day. A bare date among them is midnight, as workbooks show it."""
    if not any(map(_STAMP.fullmatch, texts[:_SAMPLE])):
        return None
    matches = [_STAMP.fullmatch(text) for text in texts]
    midnights = _read_dates([match["date"] if match else text for match, text in zip(matches, texts, strict=True)])
    if midnights is None:
        return None
    clocks = np.array([_seconds_of(match) if match else 0.0 for match in matches])
    return RowTimes((header,), list(map(_short, texts)), midnights + clocks, has_clock=bool(clocks.any()))


def stamp_readings(texts: Sequence[str]) -> list[np.ndarray]:
    """Return the seconds from the earliest date to each stamp, in each form of date that reads most of the stamps."""
    matches = [_STAMP.fullmatch(text) for text in texts]
    dates = [match["date"] if match else text for match, text in zip(matches, texts, strict=True)]
    clocks = np.array([_seconds_of(match) if match else 0.0 for match in matches])
    readings = _date_readings(dates)
    least_unread = min((np.isnan(days).sum() for days in readings), default=0)
    return [days - np.nanmin(days) + clocks for days in readings if np.isnan(days).sum() == least_unread]


def _days(header: str, texts: Sequence[str]) -> RowTimes | None:
    """Read a column of dates or weekdays. An empty cell has the day above it, as under a merged cell."""
    filled = list(texts)
    for row in range(1, len(filled)):
        filled[row] = filled[row] or filled[row - 1]
    weekdays = _read_cells(filled, _weekday_of)
    if weekdays is not None:
        return RowTimes((header,), filled, weekdays, has_clock=False, cycle=7 * DAY)
    stamps = _stamps(header, filled)
    if stamps is not None:
        return None if stamps.has_clock else stamps._replace(names=[name.split(" 00:00")[0] for name in stamps.names])
    dates = _read_dates(filled)
    return None if dates is None else RowTimes((header,), filled, dates, has_clock=False)


def _clocks(header: str, labels: Mapping[str, Sequence[str]], beside_days: bool) -> RowTimes | None:
    """Read a column of times of day, of hours (with the minutes of another column), or of times such as 8.30."""
    texts, headers = labels[header], [header]
    seconds = _read_cells(texts, lambda text: _seconds_of(_TIME_OF_DAY.fullmatch(text)))
    if seconds is not None:
        return RowTimes((header,), list(map(_short, texts)), seconds, has_clock=True, cycle=DAY)
    numbers = _read_cells(texts, _packed_time)
    if numbers is None:
        return None
    # Under an unknown header, numbers are hours only if they start again and again, as a day's hours do.
    like_hours = beside_days and 8 <= len(set(texts)) <= len(texts) / 2
    if np.nanmax(numbers) <= 24 and (_HOUR_HEADER.fullmatch(header) or like_hours):
        seconds = numbers * HOUR
        for other in filter(_MINUTE_HEADER.fullmatch, labels):
            minutes = _read_cells(labels[other], lambda text: _whole_number(text, 59))
            if minutes is not None:
                seconds, headers = numbers * HOUR + 60 * minutes, [header, other]
    elif _CLOCK_HEADER.fullmatch(header) and _ends_in_minutes(numbers):
        seconds = numbers // 100 * HOUR + numbers % 100 * 60
    else:
        return None
    names = [
        text if np.isnan(time) else f"{time // HOUR:02.0f}:{time % HOUR / 60:02.0f}"
        for text, time in zip(texts, seconds, strict=True)
    ]
    return RowTimes(tuple(headers), names, seconds, has_clock=True, cycle=DAY)


def _joined(days: RowTimes, clocks: RowTimes) -> RowTimes:
    """Return the times that a column of days and a column of times of day give together."""
    names = [f"{day} {clock}".strip() for day, clock in zip(days.names, clocks.names, strict=True)]
    return RowTimes(days.headers + clocks.headers, names, days.seconds + clocks.seconds, True, days.cycle)


def find_times(labels: Mapping[str, Sequence[str]]) -> RowTimes | None:
    """Return the times of a table's rows from the texts of its label columns, or None if no times vary between rows.

    Where several columns could be the time, those with times of day win, and then those that step most regularly.
    """
    days = [found for header, texts in labels.items() if (found := _days(header, texts))]
    days.sort(key=lambda found: found.cycle is not None)  # dates before weekdays
    clocks = [found for header in labels if (found := _clocks(header, labels, bool(days)))]
    candidates = [found for header, texts in labels.items() if (found := _stamps(header, texts))]
    varying_days = [found for found in days if len(set(found.names)) > 1]
    for clock in clocks:
        candidates += [_joined(day, clock) for day in varying_days] or [clock]
    varying = [found for found in [*candidates, *days] if len(set(found.names)) > 1]
    return max(varying, key=lambda found: (found.has_clock, found.regularity()), default=None)
