"""Reads the cells of an xlsx workbook, transitional or strict, as its user sees them.

The XML is read directly, in one pass. python-calamine gives no number formats, without which 1 and 1% cannot be told
apart. openpyxl does not open strict files, and needs a second, slow reading for formulas, merged cells and hidden rows.
"""

import datetime
import functools
import posixpath
import re
import urllib.parse
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from qjax._tables.cells import Uncalculated
from qjax._tables.formats.number_formats import EPOCH, GENERAL, as_shown, changes_type
from qjax._tables.formats.workbooks import Merge, SavedRow
from qjax._tables.sheets import trimmed

_TRUE = ("1", "true")
_ESCAPE = re.compile("_x([0-9A-Fa-f]{4})_")
_DAY = datetime.timedelta(days=1)
_ISO_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
# Formats that East Asian versions of Excel know by number alone.
_EAST_ASIAN = dict.fromkeys([*range(27, 37), *range(50, 59)], "yyyy-mm-dd") | {32: "h:mm", 33: "h:mm:ss"}


def iso_duration(text: str) -> datetime.timedelta | None:
    """Return a duration that is written as `PT25H30M`, or None if the text is not one."""
    found = _ISO_DURATION.fullmatch(text)
    if not found:
        return None
    days, hours, minutes, seconds = (float(part or 0) for part in found.groups()[1:])
    length = datetime.timedelta(days=days, hours=hours, minutes=minutes, seconds=seconds)
    return -length if found[1] else length


def _decoded(text: str) -> str:
    """Return text with each escape, such as `_x000D_` for a carriage return, as its character."""
    if "_x" not in text:
        return text
    text = _ESCAPE.sub(lambda found: chr(int(found[1], 16)), text)
    text = text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")  # two escapes may be one character
    return text.replace("\r\n", "\n").replace("\r", "\n")


@functools.cache
def _column_of(letters: str) -> int:
    """Return the position, from 0, of a column such as `AB`."""
    number = 0
    for letter in letters.upper():
        number = 26 * number + ord(letter) - ord("A") + 1
    return number - 1


def _merge(area: str) -> Merge:
    """Return the first column and the rows of an area such as `A2:B5`."""
    corners = re.findall(r"([A-Za-z]+)\$?(\d+)", area)
    return Merge(_column_of(corners[0][0]), int(corners[0][1]), int(corners[-1][1]))


class ExcelWorkbook:
    """An open xlsx file."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        """Read what all sheets share: their titles, the date system, the strings and the number formats."""
        self._archive = archive
        self._part_names = {name.lower().replace("\\", "/"): name for name in archive.namelist()}
        main_part = next(part for kind, part in self._related("").values() if kind == "officeDocument")
        book = self._parse(main_part)
        if not book.tag.endswith("workbook"):
            raise ValueError("this is an Office document, but no workbook")
        self._namespace = book.tag.removesuffix("workbook")  # strict files differ in little else
        settings = {name: value for child in book for name, value in child.items()}
        self._epoch = datetime.datetime(1904, 1, 1) if settings.get("date1904") in _TRUE else EPOCH
        self._counts_leap_day_1900 = settings.get("dateCompatibility", "1") in _TRUE
        # A program that cannot calculate writes 0 for each formula, and asks the spreadsheet to calculate on opening.
        self._zero_is_no_value = settings.get("fullCalcOnLoad") in _TRUE

        related = self._related(main_part)
        self.visible, self._sheet_parts = {}, {}
        for sheet in book.iterfind("{*}sheets/{*}sheet"):
            kind, part = related[next(value for name, value in sheet.items() if name.endswith("}id"))]
            if kind == "worksheet":
                title = _decoded(sheet.attrib["name"])
                self.visible[title] = sheet.get("state", "visible") == "visible"
                self._sheet_parts[title] = part
        parts = {kind: part for kind, part in related.values() if part.lower() in self._part_names}
        shared = self._parse(parts["sharedStrings"]) if "sharedStrings" in parts else ()
        self._strings = [self._text(item) for item in shared if item.tag.endswith("si")]
        self._formats = self._read_formats(parts["styles"]) if "styles" in parts else {}

    def _parse(self, part: str) -> Element:
        return ElementTree.fromstring(self._archive.read(self._part_names.get(part.lower(), part)))

    def _related(self, part: str) -> dict[str, tuple[str, str]]:
        """Return the kind and the name of each part of the archive that `part` refers to, by the reference's id."""
        folder, name = posixpath.split(part)
        found = {}
        for link in self._parse(posixpath.join(folder, "_rels", f"{name}.rels")):
            target = posixpath.normpath(posixpath.join(folder, urllib.parse.unquote(link.attrib["Target"])))
            found[link.attrib["Id"]] = link.attrib["Type"].rpartition("/")[2], target.lstrip("/")
        return found

    def _read_formats(self, part: str) -> dict[str, str]:
        """Return the number format of each cell style, by the style's number as a cell writes it."""
        from openpyxl.styles.numbers import BUILTIN_FORMATS

        styles = self._parse(part)
        known = _EAST_ASIAN | BUILTIN_FORMATS
        for own in styles.iterfind("{*}numFmts/{*}numFmt"):
            known[int(own.attrib["numFmtId"])] = own.get("formatCode") or GENERAL
        cell_styles = styles.iterfind("{*}cellXfs/{*}xf")
        return {str(i): known.get(int(style.get("numFmtId", 0)), GENERAL) for i, style in enumerate(cell_styles)}

    def _text(self, item: Element) -> str:
        """Return a string with all its runs of formatting joined, but without any guide to its pronunciation."""
        text_tag, run_tag = self._namespace + "t", self._namespace + "r"
        pieces = []
        for child in item:
            if child.tag == text_tag:
                pieces.append(child.text or "")
            elif child.tag == run_tag:
                pieces.append(child.findtext(text_tag, ""))
        return trimmed(_decoded("".join(pieces)))  # type: ignore[no-any-return]

    def _iso_time(self, text: str, shown_as: str) -> Any:
        """Return a date, a time or a duration that is written as text, as strict files have them."""
        length = iso_duration(text)
        if length is not None:
            return length
        if "-" not in text[:5]:
            return datetime.time.fromisoformat(text.lstrip("T").rstrip("Z"))
        moment = datetime.datetime.fromisoformat(text).replace(tzinfo=None)
        if moment.year > 1900 or not changes_type(shown_as):
            return moment
        # A date in the first days stands for a length of time, such as 25 hours.
        is_early = self._counts_leap_day_1900 and EPOCH + _DAY <= moment < datetime.datetime(1900, 3, 1)
        return as_shown((moment - EPOCH) / _DAY - is_early, shown_as)

    def _value(self, cell: Element, shown_as: str) -> Any:
        """Return what a cell holds: text, a number, a boolean, a time, an `Uncalculated`, or "" for nothing."""
        kind = cell.get("t", "n")
        if kind == "inlineStr":
            item = cell.find(self._namespace + "is")
            return "" if item is None else self._text(item)
        text = cell.findtext(self._namespace + "v")
        if kind == "n" and (not text or (self._zero_is_no_value and float(text) == 0)):
            formula = cell.findtext(self._namespace + "f")
            if formula is not None:
                return Uncalculated(cell.get("r", "?"), f"={formula}")
        if not text:
            return ""
        if kind == "n":
            number = int(text) if text.lstrip("-").isdecimal() else float(text)
            return as_shown(number, shown_as, self._epoch) if changes_type(shown_as) else number
        if kind == "s":
            return self._strings[int(text)]
        if kind == "b":
            return text in _TRUE
        return self._iso_time(text, shown_as) if kind == "d" else trimmed(_decoded(text))

    def _row(self, element: Element, number: int) -> SavedRow:
        """Return the cells of a row that hold anything. A cell without a name follows the one before it."""
        is_hidden = element.get("hidden") in _TRUE or element.get("ht") == "0"
        row = SavedRow(number, is_hidden, [], [], [])
        column = -1
        for cell in element:
            place = cell.get("r")
            column = _column_of(place.rstrip("0123456789")) if place else column + 1
            if len(cell):
                shown_as = self._formats.get(cell.get("s", "0"), GENERAL)
                value = self._value(cell, shown_as)
                if value != "":
                    row.columns.append(column)
                    row.values.append(value)
                    row.formats.append(shown_as)
        return row

    def rows(self, title: str, merges: list[Merge]) -> Iterator[SavedRow]:
        """Yield the rows of a sheet that hold anything, and append its merged cells to `merges`."""
        row_tag, merge_tag = self._namespace + "row", self._namespace + "mergeCell"
        part, number = self._sheet_parts[title], 0
        with self._archive.open(self._part_names.get(part.lower(), part)) as file:
            for _, element in ElementTree.iterparse(file):
                if element.tag == row_tag:
                    number = int(float(element.get("r", number + 1)))
                    row = self._row(element, number)
                    element.clear()
                    if row.values:
                        yield row
                elif element.tag == merge_tag:
                    merges.append(_merge(element.attrib["ref"]))
