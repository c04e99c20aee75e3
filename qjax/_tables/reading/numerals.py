"""Reads numbers as spreadsheets write them in any locale, and refuses to guess where a mark has two meanings."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

_AMBIGUOUS = re.compile(r"[+-]?[1-9]\d{0,2}(?P<mark>[.,])\d{3}%?")
_SIMPLE = re.compile(r"-?\d+([.,]\d+)?([eE][+-]?\d{1,2})?", re.ASCII)
_OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark: digits, perhaps grouped in threes (or in twos before the last three, as in India).
_FORMS = {
    mark: re.compile(
        rf"(?P<number>[+-]?(\d*|[1-9]\d{{0,2}}(?P<group>[{other} '])(\d{{2,3}}(?P=group))*\d{{3}})"
        rf"(?P<fraction>[{mark}]\d*)?)(e(?P<exponent>[+-]?\d{{1,4}}))?(?P<percent> ?%)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_BETWEEN_CELLS, _LEADING_ZERO = "\x00", "\x01"
_TO_SHAPE = str.maketrans("023456789" + _LEADING_ZERO, "111111111" + "0")


def _tidy(text: str) -> str:
    """Return a cell with ASCII digits, signs and spaces. A power such as 10² is left unreadable."""
    if not text.isascii():
        text = "".join(c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in text)
    return text.replace("−", "-").replace("’", "'").lstrip("'").lower()


def _read_with(text: str, mark: str) -> float | None:
    """Return the number in `text` if `mark` is the decimal mark, or None if it then is no number."""
    found = _FORMS[mark].fullmatch(text)
    if not found or not re.search(r"\d", found["number"]):
        return None
    digits = re.sub(f"[{_OTHER_MARK[mark]} ']", "", found["number"]).replace(",", ".")
    exponent = int(found["exponent"] or 0) - (2 if found["percent"] else 0)
    return float(f"{digits}e{exponent}")


def _shapes(texts: np.ndarray) -> list[str]:
    """Return each text with every digit as 1, but for a leading zero: `12,50` is `11,11`.

    Texts of one shape are read in the same way, and a million cells have only a few shapes.
    """
    joined = _BETWEEN_CELLS + _BETWEEN_CELLS.join(texts) if len(texts) else ""
    if joined.count(_BETWEEN_CELLS) != len(texts) or _LEADING_ZERO in joined:
        return list(texts)
    for start in ("", "-", "+", "−", "'"):
        joined = joined.replace(f"{_BETWEEN_CELLS}{start}0", f"{_BETWEEN_CELLS}{start}{_LEADING_ZERO}")
    return joined.translate(_TO_SHAPE).split(_BETWEEN_CELLS)[1:]


class Numerals:
    """The way that one file writes its numbers, learnt from those of its cells that can be read in only one way."""

    def __init__(self, columns: Iterable[np.ndarray], delimiter: str, decimal: str | None = None) -> None:
        """`columns` hold the text cells of the inputs, and `decimal` is "point" or "comma" if the user has said so."""
        self._stated_mark = {"point": ".", "comma": ",", None: None}[decimal]
        self._seen_marks: set[str] = set()
        for shape in {shape for texts in columns for shape in set(_shapes(texts))}:
            possible = [mark for mark in _FORMS if _read_with(_tidy(shape), mark) is not None]
            if len(possible) == 1:
                self._seen_marks.add(possible[0])
        # Semicolons separate cells where the comma is the decimal mark, so there a point alone settles nothing.
        self._usual_mark = None if delimiter == ";" else "."

    def _possible_marks(self, cell: str, text: str) -> list[str]:
        """Return the decimal marks to try on a cell. One such as `1,500` raises an error unless the file settles it."""
        if self._stated_mark:
            return [self._stated_mark]
        ambiguous = _AMBIGUOUS.fullmatch(text)
        if not ambiguous:
            return list(_FORMS)
        mark = ambiguous["mark"]
        if len(self._seen_marks) == 1:
            return list(self._seen_marks)
        if not self._seen_marks and mark == self._usual_mark:
            return [mark]
        small, large = _read_with(text, mark), _read_with(text, _OTHER_MARK[mark])
        raise ValueError(
            f"{cell!r} is ambiguous: it may be {small:g} or {large:g}. "
            "Name the file's decimal mark with --decimal point or --decimal comma."
        )

    def read(self, cell: str) -> float:
        """Return the number in a cell, or raise a ValueError that says what is wrong with it."""
        text = _tidy(cell)
        if text in ("nan", "inf", "-inf"):
            return float(text)
        for mark in self._possible_marks(cell, text):
            number = _read_with(text, mark)
            if number is not None:
                return number
        condition = f" with {self._stated_mark!r} as decimal mark" if self._stated_mark else ""
        raise ValueError(f"{cell!r:.60} is not a number{condition}")

    def _is_simple(self, shape: str) -> bool:
        """Return whether `float` reads the cells of this shape as `read` does, once their mark is a point."""
        try:
            return bool(_SIMPLE.fullmatch(shape)) and self.read(shape) == float(shape.replace(",", "."))
        except ValueError:
            return False

    def read_simple(self, texts: np.ndarray) -> np.ndarray:
        """Return the numbers of all the cells that are plain digits at once, with NaN for those that need `read`."""
        shapes = _shapes(texts)
        simple_shapes = set(filter(self._is_simple, set(shapes)))
        is_simple = np.fromiter(map(simple_shapes.__contains__, shapes), bool, len(shapes))
        simple = texts[is_simple].tolist()
        if any("," in shape for shape in simple_shapes):
            simple = " ".join(simple).replace(",", ".").split(" ")
        numbers = np.full(len(texts), np.nan)
        numbers[is_simple] = np.fromiter(map(float, simple), float, len(simple))
        return numbers
