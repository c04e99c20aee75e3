"""Points files, as people save them."""

import datetime

import openpyxl
import pandas as pd
import pytest
import xlsxwriter

import qjax
from qjax._tables.reading import FileOptions, Wanted, read_file
from qjax.sweep.dataset import plain
from qjax.sweep.status import SweepWarning

CLEAN = "site,load,servers\n007,12.5,20\nZürich,1500.25,1600\n"
EXPECTED = {"site": ["007", "Zürich"], "load": [12.5, 1500.25], "servers": [20, 1600]}


@pytest.fixture
def read(tmp_path):
    def reading(data=None, model=qjax.erlang_b, **options):
        if data is not None:
            (tmp_path / "p").write_bytes(data if isinstance(data, bytes) else data.encode())
        columns = read_file(tmp_path / "p", Wanted(model), FileOptions(**options)).points().columns
        return plain({name: column.tolist() for name, column in columns.items()})

    return reading


@pytest.mark.parametrize(
    "data",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32")),
        *(CLEAN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("load,servers", " Load ,SERVERS"),
        CLEAN.replace("ü", "u\u0308").rstrip(),
        CLEAN.replace("\nZ", "\nsite,load,servers\nZ"),
        f"Load\nBusy hour; March, 2024\nservers,100\n\n{CLEAN}# the end\n\x1a",
        "sep=;\nsite;load;servers\n007;12,5;20\nZürich;1.500,25;1.600\n",
        "site;load;servers\n007;1,25E+01;20\nZürich;1\u202f500,25;1 600\n",
        '"site","load","servers"\n"007","12.5","20"\n"Zürich","1,500.25","1,600"\n',
    ],
)
def test_text_files_give_the_clean_result(read, data):
    assert read(data) == EXPECTED


@pytest.mark.parametrize(
    ("encoding", "sites"),
    [
        *(("cp1252", site) for site in ("Zürich", "Jyväskylä", "São João", "Größe", "Pont à Mousson;Orléans;Sète")),
        *(("cp1251", site) for site in ("Москва", "Рівне", "Київ;Львів;Одеса")),
        *(("cp1250", site) for site in ("Łódź", "Kraków;Gdańsk;Wrocław", "Plzeň;České Budějovice", "Győr;Pécs")),
        *(("cp1253", site) for site in ("Αθήνα", "Άρτα;Ηράκλειο")),
        ("iso8859-2", "Kraków;Łódź;Gdańsk;Śląsk"),
        ("cp1254", "İstanbul;Eskişehir;Muğla"),
        ("cp932", "東京;大阪;さいたま"),
    ],
)
def test_a_code_page_is_guessed_from_a_few_labels_among_many_numbers_and_announced(read, encoding, sites):
    labels = ["A"] * 30_000 + sites.split(";")
    data = "".join(["site,load,servers\n", *(f"{label},12.5,20\n" for label in labels)]).encode(encoding)
    with pytest.warns(SweepWarning, match=f"read as {encoding}.*--encoding"):
        assert read(data)["site"] == labels
    assert read(data, encoding=encoding)["site"] == labels


def test_a_byte_order_mark_overrules_the_stated_encoding_and_padding_is_no_text(read):
    assert read(CLEAN.encode("utf-16"), encoding="cp1251") == EXPECTED
    assert read(CLEAN.encode("utf-8-sig"), encoding="cp1251") == EXPECTED
    assert read(CLEAN.encode() + bytes(100)) == EXPECTED


@pytest.mark.parametrize("cell", ["NaN", "nan", "inf", "-inf", "1e999", '"[1, nan]"'])
def test_a_cell_that_is_not_finite_is_refused(read, cell):
    with pytest.raises(ValueError, match=r"row 3, column 'load': .* is not a (finite )?number"):
        read(f"load,servers\n1,2\n{cell},2\n")


def test_infinity_is_read_where_it_has_a_meaning_and_typed_cells_are_checked_too(read, tmp_path):
    assert read("calls,patience\n1,inf\n", qjax.call_centre)["calls"] == [1]
    with pytest.raises(ValueError, match="'inf' is not a finite number"):
        read("demand.mean\ninf\n", qjax.resource.signals)
    pd.DataFrame({"load": [1.0, float("inf"), None], "servers": 2}).to_parquet(tmp_path / "p")
    with pytest.raises(ValueError, match="2 cells cannot be used"):
        read()


@pytest.mark.parametrize(
    ("data", "options", "loads"),
    [
        ("load\n1,5\n2\n", {}, [1.5, 2]),
        ("load\n1.500\n", {}, [1.5]),
        ("load;x\n1,500;a\n2,25;b\n", {}, [1.5, 2.25]),
        ("load;x\n0,500;a\n", {}, [0.5]),
        ("load;x\n1,500;a\n", {"decimal": "comma"}, [1.5]),
        ("load;x\n1,500;a\n", {"decimal": "point"}, [1500]),
        ("load\n1.1%\n−2\n", {}, [0.011, -2]),
    ],
)
def test_the_decimal_mark_is_learnt_or_told(read, data, options, loads):
    assert read(data, **options)["load"] == loads


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ('title\n\nLoad,servers\n2,3\n"1,500",3\n', "row 5, column 'Load': '1,500' is ambiguous.*1.5 or 1500"),
        ("load;servers\n1.500;3\n", "row 2, column 'load'.*ambiguous"),
        ("load;servers\n1,5;3\n2.5;3\n1,500;3\n", "row 4.*ambiguous"),
        ("load,servers\n1,5,3\n", "row 2 has 3 cells"),
        ("load,servers\n1\n", "row 2, column 'servers': the cell is empty"),
        *((f"load;x\n{cell};a\n", "row 2.*not a number") for cell in ("n/a", "1_0", "10²", "1.2.3", "=1+1", "1 5")),
        ('load,site\n1,"open\n2,b\n', "row 2: a quotation mark"),
        ("load,Load\n1,2\n", "two columns set load"),
        ("laod,x\n1,2\n", "Did you mean 'load' for 'laod'"),
        ("load,servers\n", "no rows"),
        ("", "empty"),
        (b"PK\x03\x04 cut short", "cannot read it as xlsx"),
        (b"PAR1 cut short", "cannot read it as Parquet"),
        (b"\xd0\xcf\x11\xe0", "Save it as"),
    ],
)
def test_what_cannot_be_read_for_sure_is_named(read, data, message):
    with pytest.raises(ValueError, match=message):
        read(data)


def test_a_row_of_totals_is_pointed_out(read):
    with pytest.warns(SweepWarning, match="row 4 looks like a row of totals"):
        read(CLEAN + "Total,1512.75,1620\n")


def test_headers_reach_into_laws_and_cells_hold_laws(read):
    data = "Arrival Rate;Demand Mean;signal-demand;Method\n1;2;Poisson(mean=3);FFT\n"
    law = {"kind": "Poisson", "mean": 3}
    expected = {"arrival_rate": [1], "demand.mean": [2], "signal_demand": [law], "method": ["fft"]}
    assert read(data, qjax.resource.signals) == expected


def test_a_workbook_is_read_as_it_is_shown(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the load"])
    sheet = book.create_sheet("Sites")
    for row in (["Plan"], [], [None, "site", "Load ", "servers"], [None, 7, 12.5, "20"], []):
        sheet.append(row)
    sheet.append([None, "Zürich", "1500,25", 1600])
    sheet["B4"].number_format = "000"
    book.save(tmp_path / "p")
    assert read() == EXPECTED

    book.copy_worksheet(sheet)["C4"] = datetime.date(2024, 5, 12)
    book.save(tmp_path / "p")
    with pytest.warns(SweepWarning, match="reading sheet 'Sites' and not 'Sites Copy'"):
        assert read() == EXPECTED
    with pytest.raises(ValueError, match="row 4, column 'Load': 2024-05-12 is a date"):
        read(sheet="Sites Copy")


def test_parquet_keeps_numbers_and_text(read, tmp_path):
    frame = pd.DataFrame(EXPECTED, index=[5, 3]).rename(columns={"load": " LOAD"})
    frame.to_parquet(tmp_path / "p")
    assert read() == EXPECTED
    frame.assign(servers=[1, None]).to_parquet(tmp_path / "p")
    with pytest.raises(ValueError, match="row 2, column 'servers': the cell is empty"):
        read()


def test_a_formula_counts_only_once_it_is_calculated(read, tmp_path):
    def by_xlsxwriter(**value):
        with xlsxwriter.Workbook(tmp_path / "p") as book:
            sheet = book.add_worksheet()
            sheet.write_row(0, 0, ["site", "calls", "load"])
            sheet.merge_range("A2:A3", "north")
            sheet.write_row(1, 1, [40, 1.5])
            sheet.write(2, 1, 60)
            sheet.write_formula("C3", "=B3*180/3600", **value)

    by_xlsxwriter(value=3)
    assert read() == {"site": ["north", "north"], "calls": ["40", "60"], "load": [1.5, 3]}
    by_xlsxwriter()
    with pytest.raises(ValueError, match=r"cell C3 holds the formula =B3\*180"):
        read()
    book = openpyxl.Workbook()
    for row in (["load", "servers"], [1, 2], ["=A2*2", "=B2"]):
        book.active.append(row)
    book.save(tmp_path / "p")
    with pytest.raises(ValueError, match="cell A3 holds the formula"):
        read()
