"""Writes a workbook that is fit to send on: the table under a frozen header, and a sheet on how it was made."""

import functools
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

from xlsxwriter import Workbook
from xlsxwriter.exceptions import FileCreateError
from xlsxwriter.format import Format

from qjax._tables.cells import encodable, object_array
from qjax._tables.disk import whole_file
from qjax._tables.formats.number_formats import GENERAL
from qjax._tables.formats.xlsx_cells import TEXT_FORMAT, sheet_cells, with_continuations
from qjax._tables.results import Column, ResultTable, require_sheet

_MIN_WIDTH, _MAX_WIDTH = 9, 50  # in characters
_MAX_ABOUT_WIDTH = 110  # a summary is a whole sentence
_SAMPLE_ROWS = 200  # the rows that set a column's width
_FLOAT_WIDTH = 11  # all that a spreadsheet shows of a float
_HEADING = {"num_format": TEXT_FORMAT, "bold": True, "bg_color": "#DDE5F0"}
_INDENT = {"align": "left", "indent": 1}  # without it, text would touch the number to its left


class _AllDigits(float):
    """A number that is written with the 17 digits that identify a float64. XlsxWriter asks for only 16."""

    def __format__(self, _: str) -> str:
        return float.__format__(self, ".17G")


def _width(column: Column, max_width: int) -> int:
    """Return a width, in characters, that shows a header with its filter button, and the first cells."""
    sample = column.cells[:_SAMPLE_ROWS].tolist()
    lengths = [min(len(str(cell)), _FLOAT_WIDTH) if isinstance(cell, float) else len(str(cell)) for cell in sample]
    needed = max(len(column.header) + 5, max(lengths, default=0) + 3)
    return min(max(needed, _MIN_WIDTH), max_width)


def _add_sheet(book: Workbook, title: str, columns: Sequence[Column], is_table: bool) -> None:
    """Add a sheet with these columns. A table has centred headers with filter buttons."""
    columns = [part for column in columns for part in with_continuations(column)]
    row_count = len(columns[0].cells)
    require_sheet(row_count, len(columns))

    sheet = book.add_worksheet(title)
    sheet.freeze_panes(1, 0)
    sheet.repeat_rows(0)
    sheet.set_landscape()
    sheet.fit_to_pages(width=1, height=0)
    if is_table:
        sheet.autofilter(0, 0, row_count, len(columns) - 1)

    heading = book.add_format(_HEADING | {"align": "center" if is_table else "left"})
    for position, column in enumerate(columns):
        sheet.set_column(position, position, _width(column, _MAX_WIDTH if is_table else _MAX_ABOUT_WIDTH))
        sheet.write_string(0, position, encodable(column.header), heading)

    @functools.cache
    def style(number_format: str) -> Format | None:
        if number_format == GENERAL:
            return None
        return book.add_format({"num_format": number_format} | (_INDENT if number_format == TEXT_FORMAT else {}))

    # Never the generic `write`, which takes some text for a formula or a link.
    for row, cells in enumerate(zip(*map(sheet_cells, columns), strict=True), 1):
        for position, (value, number_format) in enumerate(cells):
            if isinstance(value, float):
                sheet.write_number(row, position, _AllDigits(value), style(number_format))
            elif isinstance(value, bool):
                sheet.write_boolean(row, position, value)
            elif value:
                sheet.write_string(row, position, encodable(value), style(number_format))


def _about_columns(table: ResultTable) -> list[Column]:
    """Return the account of how a table was made, as names and values. A list or a mapping becomes JSON."""
    values = [
        json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict) else value
        for value in table.about.values()
    ]
    return [Column("name", object_array(table.about)), Column("value", object_array(values))]


def write(path: Path, table: ResultTable) -> None:
    """Write the table on the sheet Results, and its `about` on the sheet About."""
    with (
        whole_file(path) as partial,
        # The rows wait in files, not in memory. Those lie beside the workbook, so that a full disk is the one named.
        tempfile.TemporaryDirectory(prefix=partial.name, dir=partial.parent, ignore_cleanup_errors=True) as scratch,
    ):
        book = Workbook(partial, {"constant_memory": True, "tmpdir": scratch, "use_zip64": True})
        _add_sheet(book, "Results", table.flat_columns(), is_table=True)
        _add_sheet(book, "About", _about_columns(table), is_table=False)
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None  # the OSError that it wraps
