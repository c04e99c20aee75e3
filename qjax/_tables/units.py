"""The units of a user's columns: converting those that are declared, and pointing out those that look wrong."""

import json
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qjax._declare import Durations, keys
from qjax._engine import AnyModel
from qjax._errors import SweepWarning
from qjax._tables.meanings import declaration_of, is_share, may_be_time, range_of
from qjax._tables.quantities import quantity

UNITS = {"ms": (1, 1000), "s": (1, 1), "min": (60, 1), "h": (3600, 1), "%": (1, 100)}
UNITS |= {"ns": (1, 10**9), "us": (1, 10**6), "d": (86400, 1)}  # those of logs
"""For each unit, a numerator and a denominator that turn its numbers into seconds or into a share."""

_TIME_WORDS = {
    "ns": r"ns|nanos|nanoseconds?",
    "us": r"[uµμ]s|usecs?|micros|microseconds?",
    "ms": r"ms|msecs?|millis|milliseconds?|мс",
    "s": r"s|secs?|seconds?|sek|sekunden|secondes|seg|segundos|с|сек|секунд[ыа]?",
    "min": r"mins?|minutes?|minuten|minutos|minuti|мин|минуты?",
    "h": r"h|hrs?|hours?|std|stunden|heures|horas|ч|час(ы|ов)?",
}
_PER_CENT = re.compile(r"[%％]|(?<![a-z])(per ?cent(age)?|pct|prozent)(?![a-z])", re.IGNORECASE)
_USUAL_PERIODS = {"min": (5, 10, 15, 30), "s": (300, 600, 900, 1800, 3600)}
_SHEET_DAYS = 36526, 51136  # the years 2000 and 2040, as a spreadsheet counts days
_MAX_NAMED_ROWS = 5
MAX_PERIODS = {"handle_time": 2, "within": 5, "patience": 5}
"""For each time of a call centre, the most periods that it is likely to last."""


def warn(message: str) -> None:
    """Tell the user of something in their table that may give a wrong answer."""
    warnings.warn(message, SweepWarning, stacklevel=2)


def declaration(key: str, header: str | list[str], unit: str | None, blank: int | None = None) -> str:
    """Return the line of `[columns]` that declares a column's unit, or what its empty cells mean."""
    name = json.dumps(key) if "." in key else key
    stated = {
        word: value for word, value in (("header", header), ("unit", unit), ("blank", blank)) if value is not None
    }
    entries = [f"{word} = {json.dumps(value, ensure_ascii=False)}" for word, value in stated.items()]
    return f"{name} = {{ {', '.join(entries)} }}"


def require_fitting_unit(function: AnyModel, key: str, unit: str | None) -> None:
    """Raise a ValueError if a unit of time is declared for a key that is no time."""
    if unit not in (None, "%") and not may_be_time(function, key):
        raise ValueError(f"the column of {key} has the unit {unit!r}, but {key} is not a length of time")


def says_per_cent(caption: str) -> bool:
    """Return whether a header says that its column is in per cent, by the sign or by a word."""
    return bool(_PER_CENT.search(caption))


def in_base_units(
    function: AnyModel, key: str, values: np.ndarray, bare: np.ndarray, caption: str, unit: str | None
) -> np.ndarray:
    """Return the numbers of a column in seconds or as shares.

    Args:
        function: the model or plain function that the table is for.
        key: what the column sets.
        values: the numbers as they were read, with NaN for a gap.
        bare: which cells are plain numbers. The others, such as `2%` and `0:04:00`, are converted already.
        caption: the header, and any unit under it. If it says per cent, shares that reach 1 are per cent.
        unit: the declared unit, which overrules the caption.
    """
    if unit is None and is_share(function, key):
        plain = values[bare & ~np.isnan(values)]
        in_per_cent = says_per_cent(caption)
        is_limit = keys.root(key) == "limits" and caption != key  # under the key itself, 1 is meant as no limit
        doubtful = plain[plain > 0] if in_per_cent else plain[(plain == 1) & is_limit]
        if in_per_cent and np.any(plain >= 1):
            unit = "%"
        elif len(doubtful):
            warn(
                f"column {caption!r}: {doubtful[0]:g} is read as {100 * doubtful[0]:g}%; if {doubtful[0]:g}% is meant, "
                f"write that in the cell, or declare {declaration(key, caption, '%')}"
            )
    if unit is None:
        return values
    numerator, denominator = UNITS[unit]
    return np.where(bare, values * numerator / denominator, values)


def undeclared_per_cent(function: AnyModel, key: str, values: np.ndarray, bare: np.ndarray) -> np.ndarray:
    """Return which cells hold a plain number such as 80 where a share is wanted, and would be valid as per cent."""
    allowed = range_of(function, key)
    if allowed is None or not is_share(function, key):
        return np.zeros(values.shape, bool)
    return bare & (values >= 1) & ~allowed.holds(values) & allowed.holds(values / 100)  # type: ignore[no-any-return]


def time_unit_named(caption: str) -> str | None:
    """Return the unit of time in a header such as `Length (min)`, `aht_sec` or `Wait in seconds`, or else None."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", caption).lower()
    for unit, words in _TIME_WORDS.items():
        in_brackets = rf"[(\[]\s*(in |en |в )?({words})\.?(\s*(/|per )\s*[^\W\d]+)?\s*[)\]]"
        first_word = rf"^({words}) (per|pro|par|por) "
        last_word = rf"(^|[\s_,/-])(?<!per )(?<!busy )(?<!half[ -])({words})\.?$"
        if re.search(f"{in_brackets}|{first_word}|{last_word}", spaced):
            return unit
    return None


def _likely_unit(times: np.ndarray) -> str:
    """Return the unit in which a log's numbers would be recent dates: since 1970, or a spreadsheet's days. Else "s"."""
    first, last = np.fmin.reduce(times), np.fmax.reduce(times)
    if _SHEET_DAYS[0] < first < _SHEET_DAYS[1] and last - first < 366 and np.any(times % 1):
        return "d"
    return next((unit for unit in ("ns", "us", "ms") if first / UNITS[unit][1] > 1e8), "s")


class TimeUnits:
    """Collects what each time of a table says about its unit, to warn if they differ. A header converts nothing."""

    def __init__(self, function: AnyModel, fixed_durations: Sequence[str] = (), period: Any = None) -> None:
        """`fixed_durations` are the keys that all rows share and that were written as a duration such as 0:30:00.

        `period` is the value of that argument, if all rows share it. A usual one, such as 1800, shows its unit.
        """
        self._function = function
        self._evidence = {"s": f"{fixed_durations[0]} is a duration, read in s"} if fixed_durations else {}
        self._remedies: list[str] = []
        self._undeclared: dict[str, str] = {}  # the header of each key whose numbers name no unit
        for unit, usual in _USUAL_PERIODS.items():
            if isinstance(period, int | float) and period in usual and "period" not in fixed_durations:
                self._evidence.setdefault(unit, f"a period of {period:g} is usually in {unit}")

    def add(
        self, key: str, header: str, caption: str, unit: str | None, seconds: np.ndarray, plain: np.ndarray
    ) -> None:
        """Record one column. `caption` is its header with any unit under it, and `unit` the declared one.

        `seconds` are the values of its cells that hold a duration, and `plain` of those that hold a plain number.
        """
        plain_numbers = len(plain) > 0
        if not may_be_time(self._function, key) or unit == "%":
            return
        if plain_numbers and not unit:
            self._undeclared[key] = header
        if unit or len(seconds):
            self._evidence.setdefault("s", f"{header!r} is read in s")
        if not unit and np.any(seconds > 0):
            far_shorter = plain[(plain > 0) & (plain < seconds[seconds > 0].min() / 10)]
            if len(far_shorter):
                warn(
                    f"column {caption!r} mixes durations with plain numbers, and {far_shorter[0]:g} is read in s. "
                    f"If it is in minutes, declare {declaration(key, header, 'min')}"
                )
        # In the name of a plain function's argument, as in `mu_h`, a last letter is more often an index than a unit.
        named = time_unit_named(caption) if self._function.is_declared or caption != key else None
        if named and plain_numbers and unit not in (None, named):
            warn(f"column {caption!r} is read in {unit}, as declared, although its header says {named}")
        if plain_numbers and not (named or unit) and isinstance(declaration_of(self._function, key), Durations):
            named = _likely_unit(plain)
        if named and plain_numbers and not unit:
            self._evidence.setdefault(named, f"{caption!r} is in {named}")
            if named != "s":
                self._remedies.append(declaration(key, header, named))

    def warn_if_unlike(self) -> None:
        """Warn if the recorded times are in more than one unit, and say how to declare them."""
        if len(self._evidence) > 1:
            remedy = "Give the other times in seconds"
            if self._remedies:
                remedy = f"Declare a column's unit to have it read in seconds: {'; '.join(self._remedies)}"
            warn(
                f"the times are in different units: {' and '.join(self._evidence.values())}. They must all be in one "
                f"unit, and a header converts nothing. {remedy}"
            )

    def warn_if_out_of_scale(self, values: Mapping[str, Any]) -> None:
        """Warn if a time in `values` lasts so many periods that one of the two must be in another unit.

        Nothing is said if `warn_if_unlike` has named the units already.
        """
        numbers = {key: np.asarray(quantity(values.get(key))) for key in ("period", *MAX_PERIODS)}
        numbers = {key: x for key, x in numbers.items() if x.ndim <= 1 and x.dtype.kind in "iuf"}
        if len(self._evidence) > 1 or "period" not in numbers:
            return
        for key in [key for key in MAX_PERIODS if key in numbers]:
            times, periods = np.broadcast_arrays(np.atleast_1d(numbers[key]), numbers["period"])
            too_long = np.isfinite(times) & (times > MAX_PERIODS[key] * periods) & (periods > 0)
            if not too_long.any() or not (key == "handle_time" or key in self._undeclared):
                continue
            time, period = times[too_long][0], periods[too_long][0]
            remedy = "Give all times in one unit"
            if period < min(_USUAL_PERIODS["s"]) and "period" in self._undeclared:
                line = declaration("period", self._undeclared["period"], "min")
                remedy = f"If the period is in minutes, declare it under [columns]: {line}"
            elif period >= min(_USUAL_PERIODS["s"]) and key in self._undeclared:
                line = declaration(key, self._undeclared[key], "ms")
                remedy = f"If it is in milliseconds, declare it under [columns]: {line}"
            warn(
                f"a {key} of {time:.10g} is {time / period:,.0f} times the period of {period:.10g}, so the two are "
                f"likely in different units, and the results then wrong. {remedy}"
            )


def note_calls_without_time(values: Mapping[str, Any], row_name: Callable[[int], Any]) -> None:
    """Warn of rows that have calls and a handle time of 0, which a report writes where it has no figure."""
    calls, handle_time = values.get("calls", np.ones(1)), values.get("handle_time")
    if not all(isinstance(v, np.ndarray) and v.ndim == 1 and v.dtype.kind in "iuf" for v in (calls, handle_time)):
        return
    rows = np.flatnonzero((calls > 0) & (handle_time == 0))
    if len(rows):
        where = some_rows([row_name(row) for row in rows[:_MAX_NAMED_ROWS]], len(rows))
        warn(f"there are calls but no handle time in {where}, so those calls count as no work")


def some_rows(names: Sequence[Any], count: int) -> str:
    """Return words such as `rows 3, 4 and 12 more` for `count` rows, of which the first have these names."""
    shown = names[:_MAX_NAMED_ROWS]
    text = ("row " if count == 1 else "rows ") + ", ".join(map(str, shown))
    return f"{text} and {count - len(shown):,} more" if count > len(shown) else text
