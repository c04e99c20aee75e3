"""Reads the cells of an OpenDocument spreadsheet, as LibreOffice saves them.

Such a file keeps the text that each cell shows beside its value, so the number format is told from the two.
"""

import datetime
import re
import zipfile
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from qjax._tables.cells import Uncalculated
from qjax._tables.formats.number_formats import GENERAL, as_shown
from qjax._tables.formats.workbooks import Merge, SavedRow
from qjax._tables.formats.xlsx_reader import iso_duration
from qjax._tables.sheets import trimmed

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}" for name in ("office", "style", "table", "text")
)
_DAY = datetime.timedelta(days=1)
_WHITESPACE = {_TEXT + "s": " ", _TEXT + "tab": "\t", _TEXT + "line-break": "\n"}


def _paragraph(element: Element) -> str:
    """Return the text of a paragraph, in which runs of spaces, tabs and line breaks are elements."""
    text = element.text or ""
    for child in element:
        repeats = int(child.get(_TEXT + "c", 1))
        text += _WHITESPACE[child.tag] * repeats if child.tag in _WHITESPACE else _paragraph(child)
        text += child.tail or ""
    return text


def _number(text: str, shown: str) -> tuple[Any, str]:
    """Return a plain number and a format that shows it as the cell does: with leading zeros, a unit, or as it is."""
    number = int(text) if text.lstrip("-").isdecimal() else float(text)
    if re.fullmatch(r"0\d+", shown):
        zeros = "0" * len(shown)
        return as_shown(number, zeros), zeros
    unit = re.search(r"%| ?[^\W\d]+\.?$", shown)
    return number, f'{GENERAL}"{unit[0]}"' if unit else GENERAL


def _time(text: str, shown: str) -> tuple[Any, str]:
    """Return a time of day or a longer duration, and a format that has seconds unless the cell shows hh:mm."""
    length = iso_duration(text) or datetime.timedelta()
    parts = [int(part) for part in re.findall(r"\d+", shown)]
    is_hours_and_minutes = len(parts) == 2 and 60 * parts[0] + parts[1] == length.total_seconds() // 60
    hours = "h" if length.days == 0 else "[h]"
    shown_as = f"{hours}:mm" if is_hours_and_minutes else f"{hours}:mm:ss"
    return as_shown(length / _DAY, shown_as), shown_as


def _value(cell: Element, place: str) -> tuple[Any, str]:
    """Return what a cell holds, "" for nothing, and its number format as an xlsx file would write it."""
    kind = cell.get(_OFFICE + "value-type")
    shown = trimmed("\n".join(map(_paragraph, cell.iterfind(_TEXT + "p"))))
    if kind == "percentage":
        return float(cell.attrib[_OFFICE + "value"]), "0.00%"
    if kind in ("float", "currency") and not re.fullmatch(r"#\D+\d?\D*|Err:\d+", shown.replace("###", "")):
        return _number(cell.attrib[_OFFICE + "value"], shown)
    if kind == "date":
        moment = datetime.datetime.fromisoformat(cell.attrib[_OFFICE + "date-value"])
        return moment, "yyyy-mm-dd" if moment.time() == datetime.time() else "yyyy-mm-dd hh:mm:ss"
    if kind == "time":
        return _time(cell.attrib[_OFFICE + "time-value"], shown)
    if kind == "boolean":
        return cell.get(_OFFICE + "boolean-value") == "true", GENERAL
    formula = cell.get(_TABLE + "formula")
    if formula and kind is None and cell.find(_TEXT + "p") is None:
        return Uncalculated(place, formula.removeprefix("of:")), GENERAL
    return shown or trimmed(cell.get(_OFFICE + "string-value")), GENERAL


class OpenDocument:
    """An open ods file."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        """Parse the file, and find its sheets and which of them are visible."""
        if b"encryption-data" in archive.read("META-INF/manifest.xml"):
            raise ValueError("this workbook has a password. Save it without one.")
        content = ElementTree.fromstring(archive.read("content.xml"))
        hidden_styles = {
            style.get(_STYLE + "name")
            for style in content.iter(_STYLE + "style")
            if any(child.get(_TABLE + "display") == "false" for child in style)
        }
        tables = content.iterfind(f"{_OFFICE}body/{_OFFICE}spreadsheet/{_TABLE}table")
        self._sheets = {table.get(_TABLE + "name", ""): table for table in tables}
        self.visible = {
            title: t.get(_TABLE + "style-name", "") not in hidden_styles for title, t in self._sheets.items()
        }

    def rows(self, title: str, merges: list[Merge]) -> Iterator[SavedRow]:
        """Yield the rows of a sheet that hold anything, and append its merged cells to `merges`."""
        number = 1
        for element in self._sheets[title].iter(_TABLE + "table-row"):
            row = SavedRow(number, element.get(_TABLE + "visibility", "visible") != "visible", [], [], [])
            column = 0
            for cell in element:
                value, shown_as = _value(cell, f"{column + 1} of row {number}")
                width = int(cell.get(_TABLE + "number-columns-repeated", 1))
                if value != "" and cell.tag == _TABLE + "table-cell":
                    row.columns.extend(range(column, column + width))
                    row.values.extend([value] * width)
                    row.formats.extend([shown_as] * width)
                    spanned = int(cell.get(_TABLE + "number-rows-spanned", 1))
                    if spanned > 1:
                        merges.append(Merge(column, number, number + spanned - 1))
                column += width
            height = int(element.get(_TABLE + "number-rows-repeated", 1))
            if row.values:
                yield from (row._replace(number=number + i) for i in range(height))
            number += height
