"""Workbooks are read as their user sees them, cell by cell."""

import datetime
import re
import zipfile

import numpy as np
import openpyxl
import pytest
import xlsxwriter

import qjax
from qjax._engine import as_model
from qjax._tables.formats.number_formats import parse_format
from qjax._tables.reading import FileOptions, Wanted, read_file
from qjax._tables.results import ResultTable, write_table
from qjax._tables.sources import ColumnSource

LIMIT = {"limits": ColumnSource("GoS (%)")}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "p.xlsx"


def save(path, rows, hidden=()):
    """Save rows in which a cell is a value, or a value and its number format."""
    book = openpyxl.Workbook()
    for number, row in enumerate(rows, 1):
        for column, cell in enumerate(row, 1):
            value, shown_as = cell if isinstance(cell, tuple) else (cell, None)
            written = book.active.cell(number, column, value)
            written.number_format = shown_as or written.number_format
        book.active.row_dimensions[number].hidden = number in hidden
    book.save(path)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, change(text))


def read(path, columns=None, model=qjax.erlang_b, **options):
    return read_file(path, Wanted(as_model(model), columns or {}, options=["limits"]), FileOptions(**options))


@pytest.mark.parametrize("shown_as", [r"0.0\%", '0.0"%"', '0.0" %";-0.0" %"', r"[Blue]General\%"])
@pytest.mark.parametrize("header", ["GoS (%)", "GoS"])
def test_a_per_cent_sign_that_is_only_text_does_not_scale(path, shown_as, header):
    save(path, [["load", header], [20, (0.5, shown_as)], [20, (0.1, shown_as)]])
    assert read(path, {"limits": ColumnSource(header)}).values["limits"].tolist() == [0.005, 0.001]


@pytest.mark.parametrize("order", [1, -1])
def test_each_cell_has_its_own_format(path, order):
    save(path, [["load", "GoS (%)"], *[[20, (0.02, "0%")], [20, 1], [20, (0.5, "0.0_%")]][::order]])
    assert read(path, LIMIT).values["limits"].tolist() == [0.02, 0.01, 0.005][::order]


def test_a_passed_column_keeps_the_format_of_each_cell(path, tmp_path):
    notes = [42, (datetime.datetime(2026, 3, 2), "dd.mm.yyyy"), (0.5, "0%"), (7, "000"), (3, '0 "days"'), True, "x"]
    save(path, [["load", "Note"], *([1, note] for note in notes)])
    write_table(tmp_path / "o.xlsx", ResultTable(read(path).users_columns([], as_text=False), {}))
    before, after = (openpyxl.load_workbook(name).active["B"][1:-1] for name in (path, tmp_path / "o.xlsx"))
    assert [(c.value, c.number_format) for c in after] == [(c.value, c.number_format) for c in before]


@pytest.mark.parametrize(
    ("text", "has_date", "has_time"),
    [("mm:ss", 0, 1), ("mmm-yy", 1, 0), ("[$-409]h:mm AM/PM", 0, 1), ('0 "days"', 0, 0), ("[Red]0.0E+00", 0, 0)],
)
def test_only_placeholders_make_a_format_a_date(text, has_date, has_time):
    assert (parse_format(text).has_date, parse_format(text).has_time) == (has_date, has_time)


@pytest.mark.parametrize("shown_as", ["[h]:mm:ss", "h:mm:ss", "[mm]:ss"])
def test_a_duration_may_pass_a_day(path, shown_as):
    save(path, [["calls", "period"], [1, (25 / 24, shown_as)], [1, (1 / 360, shown_as)]])
    assert read(path, model=qjax.call_centre).values["period"].tolist() == [90_000, 240]


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NV", "#ЗНАЧ!", "#Name?"])
@pytest.mark.parametrize("first_row", [["a", "error"], ["error", None]])
@pytest.mark.parametrize("suffix", [".xlsx", ".csv"])
def test_a_row_with_an_error_value_never_vanishes(path, error, first_row, suffix):
    rows = [["site", "load"], [error if cell == "error" else cell for cell in first_row], ["b", 2]]
    if suffix == ".csv":
        path.write_text("\n".join(",".join(str(cell or "") for cell in row) for row in rows), "utf-8")
    else:
        save(path, rows)
    with pytest.raises(ValueError, match="row 2, column 'load'"):
        read(path)
    file = read(path, skip_bad_rows=True)
    assert (file.numbers.tolist(), list(file.skipped)) == ([2, 3], [0])


def test_a_formula_without_a_value_matters_only_where_it_is_read(path):
    save(path, [["load", "Twice"], [1, "=A2*2"]])
    assert read(path).points().columns["Twice"].tolist() == ["=A2*2"]


def test_escapes_are_decoded_once(path):
    with xlsxwriter.Workbook(path) as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["Site", "Busy hour\r\nload"])
        sheet.write_row(1, 0, ["a\r\nb _x000D_", 2])
    file = read(path, {"load": ColumnSource("Busy hour load")})
    assert (file.cells["Site"].tolist(), file.values["load"].tolist()) == (["a\nb _x000D_"], [2])


def test_hidden_rows_are_computed_with_a_note(path):
    save(path, [["Title"], ["load"], [1], [2], [3]], hidden=[1, 4])
    with pytest.warns(qjax.SweepWarning, match="hidden rows are computed like the others: row 4$"):
        assert read(path).values["load"].tolist() == [1, 2, 3]


def test_a_strict_workbook_is_read(path):
    def as_strict(xml):
        xml = xml.replace("schemas.openxmlformats.org/spreadsheetml/2006", "purl.oclc.org/ooxml/spreadsheetml")
        xml = xml.replace("schemas.openxmlformats.org/officeDocument/2006", "purl.oclc.org/ooxml/officeDocument")
        xml = xml.replace('t="n"><v>46083</v>', 't="d"><v>2026-03-02</v>')
        return xml.replace('t="n"><v>0.25</v>', 't="d"><v>06:00:00.000</v>')

    save(path, [["calls", "Day", "period"], [5, (46083, "yyyy-mm-dd"), (0.25, "h:mm:ss")]])
    rewrite(path, as_strict)
    with zipfile.ZipFile(path) as archive:
        assert len(re.findall(b't="d"', archive.read("xl/worksheets/sheet1.xml"))) == 2
    file = read(path, model=qjax.call_centre)
    assert (file.cells["Day"][0], file.values["period"][0]) == (datetime.datetime(2026, 3, 2), 21_600)


def test_an_open_document_spreadsheet_is_read(path):
    def cell(text, attributes='o:value-type="string"'):
        return f"<t:table-cell {attributes}><x:p>{text}</x:p></t:table-cell>"

    def number(text, value, kind="float"):
        return cell(text, f'o:value-type="{kind}" o:value="{value}"')

    rows = [
        cell("Site") + cell("load") + cell("GoS<x:s/>(%)") + '<t:table-cell t:number-columns-repeated="16000"/>',
        cell("north", 't:number-rows-spanned="2"') + number("20,5", 20.5) + number("2%", 0.02, "percentage"),
        "<t:covered-table-cell/>" + number("3", 3) + number("0.5%", 0.5),
        number("007", 7) + cell("#DIV/0!", 'o:value-type="float" o:value="0"') + number("1", 1),
    ]
    names = {"o": "office", "t": "table", "x": "text"}
    spaces = " ".join(f'xmlns:{k}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for k, name in names.items())
    table = "".join(f"<t:table-row>{row}</t:table-row>" for row in rows)
    table += '<t:table-row t:number-rows-repeated="1048000"><t:table-cell/></t:table-row>'
    body = f'<o:body><o:spreadsheet><t:table t:name="A">{table}</t:table></o:spreadsheet></o:body>'
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("META-INF/manifest.xml", "")
        archive.writestr("content.xml", f"<o:document-content {spaces}>{body}</o:document-content>")
    file = read(path, LIMIT, skip_bad_rows=True)
    assert file.points().columns["Site"].tolist() == ["north", "north", "007"]
    np.testing.assert_array_equal(
        [file.values["load"], file.values["limits"]], [[20.5, 3, np.nan], [0.02, 0.005, 0.01]]
    )


@pytest.mark.parametrize(("part", "message"), [("xl/workbook.bin", "xlsb.*save it as"), ("p.csv", "Unpack it")])
def test_other_archives_say_how_to_save_them(path, part, message):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(part, "")
    with pytest.raises(ValueError, match=message):
        read(path)
