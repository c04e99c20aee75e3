"""What a workbook's number format, such as `0.0%` or `[h]:mm`, says about the number in its cell."""

import datetime
import functools
import re
from typing import Any, NamedTuple

from qjax._tables.cells import Padded

GENERAL = "General"
EPOCH = datetime.datetime(1899, 12, 30)
"""Day 0 of a workbook's dates, as they count from March 1900 on."""

FIRST_TRUE_DAY = 61
"""Excel counts a 29 February 1900, so its earlier dates are one day off the count from `EPOCH`."""

# Quoted text, an escaped character, a character used as padding or fill, a [bracket], or any other character.
_TOKEN = re.compile(r'"(?P<quoted>[^"]*)"|\\(?P<escaped>.)|[_*].|\[(?P<bracket>[^\]]*)\]|(?P<code>.)', re.DOTALL)
_MAX_DURATION_DAYS = 366  # a larger number that is shown as a time of day is a date


class NumberFormat(NamedTuple):
    """The meaning of the part of a format that shows positive numbers."""

    codes: str
    """The format's placeholders in lower case, without any literal text."""
    literal: str
    """The text that the format shows beside the number, such as a unit."""
    is_elapsed: bool
    """Whether the format shows a length of time that may pass a day, as `[h]:mm` does."""

    @property
    def scales_to_per_cent(self) -> bool:
        """Whether it shows 0.02 as 2%."""
        return "%" in self.codes

    @property
    def only_appends_per_cent(self) -> bool:
        r"""Whether it shows 2 as 2%, as `0\%` and `0"%"` do."""
        shows_sign = "%" in self.literal or "％" in self.literal + self.codes
        return shows_sign and not self.scales_to_per_cent

    @property
    def has_time(self) -> bool:
        """Whether it shows hours, minutes or seconds."""
        return self.is_elapsed or bool(re.search("[hs]", self.codes))

    @property
    def has_date(self) -> bool:
        """Whether it shows a day, a month or a year. An `m` is minutes if there are hours or seconds too."""
        return bool(re.search("[dy]", self.codes)) or ("m" in self.codes and not self.has_time)

    @property
    def ends_with_minutes(self) -> bool:
        """Whether it shows hours and minutes but no seconds, as a spreadsheet does for a typed `4:00`."""
        return bool(re.search(r"h:m+(?![m:])", self.codes))


@functools.lru_cache(maxsize=1024)
def parse_format(text: str) -> NumberFormat:
    """Return the meaning of a format's text."""
    codes, literal, is_elapsed = "", "", False
    for token in _TOKEN.finditer(text):
        if token["code"] == ";":
            break
        bracket = (token["bracket"] or "").lower()
        if re.fullmatch("h+|m+|s+", bracket):
            codes += bracket
            is_elapsed = True
        elif bracket.startswith("$"):  # a currency sign and a locale, as in [$%-409]
            literal += bracket[1:].partition("-")[0]
        codes += token["code"] or ""
        literal += token["quoted"] or token["escaped"] or ""
        if ":" in (token["quoted"], token["escaped"]):
            codes += ":"
    return NumberFormat(codes.lower().replace("general", ""), literal, is_elapsed)


@functools.lru_cache(maxsize=1024)
def changes_type(text: str) -> bool:
    """Return whether a format shows a number as something else: a date, a time, or a code with leading zeros."""
    shown = parse_format(text)
    return shown.has_date or shown.has_time or bool(re.fullmatch("00+", text))


def as_shown(number: float, text: str, epoch: datetime.datetime = EPOCH) -> Any:
    """Return a cell's number as the date, time, duration or padded code that a format which `changes_type` shows."""
    shown = parse_format(text)
    if not (shown.has_date or shown.has_time):
        if number % 1 or abs(number) >= 2**53:
            return number
        padded = Padded(number)
        padded.text = str(int(number)).zfill(len(text))
        return padded
    try:
        length = datetime.timedelta(milliseconds=round(number * 86_400_000))
        if not shown.is_elapsed and length.days == 0 and (shown.has_time or epoch == EPOCH):
            return (datetime.datetime.min + length).time()
        if shown.is_elapsed or (not shown.has_date and length.days < _MAX_DURATION_DAYS):
            return length
        is_early = epoch == EPOCH and 0 < number < FIRST_TRUE_DAY - 1
        return epoch + length + datetime.timedelta(days=is_early)
    except (OverflowError, ValueError):  # no date has this number, and the spreadsheet shows ####
        return number
