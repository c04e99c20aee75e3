"""Writes a workbook that is fit to send on: the table under a frozen header, and a sheet on how it was made.

openpyxl makes the workbook with its styles and empty sheets. Arrow then formats the rows a block at a time, and they
are inserted into the sheets' XML, since a library that takes one cell at a time is tens of times slower.
"""

import functools
import io
import json
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.compute as pc
from openpyxl.cell import Cell
from openpyxl.styles import Alignment, Font, PatternFill
from openpyxl.utils import get_column_letter

from qjax._tables.cells import object_array
from qjax._tables.disk import whole_file
from qjax._tables.formats import arrow
from qjax._tables.formats.xlsx_cells import (
    BOOLEAN,
    EMPTY,
    NUMBER,
    TEXT,
    TEXT_FORMAT,
    SheetCells,
    sheet_cells,
    with_continuations,
)
from qjax._tables.results import Column, ResultTable, require_sheet

_MIN_WIDTH, _MAX_WIDTH = 9, 50  # in characters
_MAX_ABOUT_WIDTH = 110
_SAMPLE_ROWS = 200  # the rows that set a column's width
_BLOCK_CELLS = 2**18
_BYTES_PER_CELL = 100  # more than the XML around any cell takes
_OPENINGS = {
    EMPTY: '"/>',
    NUMBER: '" s="{}"><v>',
    BOOLEAN: '" s="{}" t="b"><v>',
    TEXT: '" s="{}" t="inlineStr"><is><t xml:space="preserve">',
}
_CLOSINGS = {EMPTY: "", NUMBER: "</v></c>", BOOLEAN: "</v></c>", TEXT: "</t></is></c>"}
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "\r": "&#13;"}
# What XML cannot hold is written as _x0001_, and so is the first character of text that looks like such an escape.
_UNSAFE = re.compile(r"[&<>\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


class _Worksheet(NamedTuple):
    """The cells of one sheet, column by column."""

    headers: list[SheetCells]
    columns: list[SheetCells]

    @property
    def max_bytes(self) -> int:
        """An upper bound on the size of the sheet's XML."""
        characters = sum(sum(map(len, cells.texts)) for cells in self.columns if cells.texts is not None)
        return _BYTES_PER_CELL * len(self.columns) * len(self.columns[0].kinds) + 7 * characters


def _escaped(texts: np.ndarray) -> arrow.Text:
    """Return strings as the content of XML elements."""

    def escape(found: re.Match[str]) -> str:
        return _ENTITIES.get(found[0]) or f"_x{ord(found[0]):04X}_"

    if _UNSAFE.search("\n".join(texts)):
        return arrow.text_array([_UNSAFE.sub(escape, text) for text in texts])
    return arrow.text_array(texts)


def _cell_parts(cells: SheetCells, rows: slice) -> list[arrow.Text]:
    """Return the XML of some cells of a column, from after each cell's name, as opening, content and closing."""
    kinds = cells.kinds[rows]
    distinct, which = np.unique(cells.styles[rows] * len(_OPENINGS) + kinds, return_inverse=True)
    styles_and_kinds = [divmod(code, len(_OPENINGS)) for code in distinct.tolist()]
    openings = arrow.text_array([_OPENINGS[kind].format(style) for style, kind in styles_and_kinds])
    closings = arrow.text_array([_CLOSINGS[kind] for _, kind in styles_and_kinds])
    content = arrow.constant("") if cells.texts is None else _escaped(cells.texts[rows])
    has_number = (kinds == NUMBER) | (kinds == BOOLEAN)
    if has_number.any():
        content = pc.if_else(arrow.number_array(has_number), arrow.number_text(cells.numbers[rows]), content)
    indices = arrow.number_array(which)
    return [openings.take(indices), content, closings.take(indices)]


def _rows_xml(columns: Sequence[SheetCells], first_number: int) -> Iterator[pa.Buffer]:
    """Yield the XML of all the rows of these columns, a block at a time. The first is row `first_number`."""
    count = len(columns[0].kinds)
    step = max(_BLOCK_CELLS // len(columns), 1)
    for start in range(0, count, step):
        rows = slice(start, min(start + step, count))
        numbers = arrow.number_text(first_number + np.arange(rows.start, rows.stop))
        parts = ['<row r="', numbers, '">']
        for i, cells in enumerate(columns, 1):
            parts += [f'<c r="{get_column_letter(i)}', numbers, *_cell_parts(cells, rows)]
        yield arrow.as_bytes(arrow.joined([*parts, "</row>"]))


def _width(header: str, cells: np.ndarray, max_width: int) -> int:
    """Return a width, in characters, that shows a header with its filter button, and the first cells."""
    sample = cells[:_SAMPLE_ROWS].tolist()
    lengths = [min(len(str(cell)), 11) if isinstance(cell, float) else len(str(cell)) for cell in sample]
    needed = max(len(header) + 5, max(lengths, default=0) + 3)
    return min(max(needed, _MIN_WIDTH), max_width)


def _add_sheet(book: openpyxl.Workbook, title: str, columns: Sequence[Column], is_table: bool) -> _Worksheet:
    """Add a sheet that has its layout and styles but no rows, and return the cells that belong in it."""
    sheet = book.create_sheet(title)

    @functools.cache
    def style_of(number_format: str) -> int:
        example = Cell(sheet)
        example.number_format = number_format
        if number_format == TEXT_FORMAT:  # without an indent, text would touch the number to its left
            example.alignment = Alignment(horizontal="left", indent=1)
        return int(example.style_id)

    heading = Cell(sheet)
    heading.number_format = TEXT_FORMAT
    heading.font = Font("Calibri", 11, bold=True)
    heading.fill = PatternFill("solid", "DDE5F0")
    heading.alignment = Alignment(horizontal="center" if is_table else None)

    found = _Worksheet([], [])
    for column in columns:
        for header, cells in with_continuations(column.header, sheet_cells(column, style_of)):
            found.columns.append(cells)
            require_sheet(len(column.cells), len(found.columns))
            styles = np.array([heading.style_id])
            found.headers.append(SheetCells(np.array([TEXT]), styles, np.zeros(1), object_array([header])))
            width = _width(header, column.cells, _MAX_WIDTH if is_table else _MAX_ABOUT_WIDTH)
            sheet.column_dimensions[get_column_letter(len(found.columns))].width = width
    sheet.freeze_panes = "A2"
    sheet.print_title_rows = "1:1"
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    if is_table:
        sheet.auto_filter.ref = _area(found)
    return found


def _area(sheet: _Worksheet) -> str:
    """Return the range of all the cells of a sheet, such as `A1:F101`."""
    return f"A1:{get_column_letter(len(sheet.columns))}{len(sheet.columns[0].kinds) + 1}"


def _write_sheet(archive: zipfile.ZipFile, name: str, empty_xml: str, sheet: _Worksheet) -> None:
    """Write one sheet into the archive: the XML that openpyxl made for it, with the rows inserted."""
    before, after = re.split(r"<sheetData\s*/>|<sheetData>\s*</sheetData>", empty_xml)
    before = re.sub(r'<dimension ref="[^"]*"', f'<dimension ref="{_area(sheet)}"', before)
    # Some versions of Excel refuse zip64, so only a sheet that may need it has it.
    with archive.open(name, "w", force_zip64=sheet.max_bytes > zipfile.ZIP64_LIMIT) as part:
        part.write(f"{before}<sheetData>".encode())
        part.writelines(_rows_xml(sheet.headers, 1))
        part.writelines(_rows_xml(sheet.columns, 2))
        part.write(f"</sheetData>{after}".encode())


def _about_value(value: Any) -> Any:
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value


def write(path: Path, table: ResultTable) -> None:
    """Write the table on the sheet Results, and its `about` on the sheet About."""
    columns = table.flat_columns()
    require_sheet(table.row_count, len(columns))
    names = Column("name", object_array(table.about))
    values = Column("value", object_array(map(_about_value, table.about.values())))
    book = openpyxl.Workbook()
    book.remove(book.active)
    sheets = {
        "xl/worksheets/sheet1.xml": _add_sheet(book, "Results", columns, is_table=True),
        "xl/worksheets/sheet2.xml": _add_sheet(book, "About", [names, values], is_table=False),
    }
    without_rows = io.BytesIO()
    with whole_file(path) as partial:
        book.save(without_rows)
        with (
            zipfile.ZipFile(without_rows) as source,
            partial.open("wb") as file,
            zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for name in source.namelist():
                if name in sheets:
                    _write_sheet(archive, name, source.read(name).decode(), sheets[name])
                else:
                    archive.writestr(name, source.read(name))
