"""Every format holds a table without loss, as other libraries read it back."""

import csv
import datetime
import decimal
import errno
import gc
import json
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import qjax
from qjax._declare import Field
from qjax._tables.cells import object_array
from qjax._tables.disk import check_output
from qjax._tables.results import SUFFIXES, Column, ResultTable, write_table

pytestmark = pytest.mark.filterwarnings("ignore:The 'float_precision' argument is deprecated")  # older pandas needs it

READERS = {
    ".csv": lambda path: pd.read_csv(path, float_precision="round_trip"),
    ".tsv": lambda path: pd.read_csv(path, sep="\t", float_precision="round_trip"),
    ".xlsx": pd.read_excel,
    ".parquet": pd.read_parquet,
    ".json": lambda path: pd.DataFrame(json.loads(path.read_text())).fillna(np.nan),
    ".nc": lambda path: xr.load_dataset(path).to_dataframe(),
    ".zarr": lambda path: xr.open_zarr(path).to_dataframe(),
}


def table_of(**columns):
    return ResultTable([Column(name, cells) for name, cells in columns.items()], {"model": "m"})


def sheet_rows(path):
    return list(openpyxl.load_workbook(path).active.values)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_numbers_keep_every_digit_and_text_every_character(tmp_path, suffix):
    random = np.random.default_rng(0)
    reals = np.append(random.normal(size=199) * 10.0 ** random.integers(-30, 15, 199), np.nan)
    texts = object_array("a" + "".join(random.choice(list("b,;\t\"'<&>é日😀 \n"), 6)) + "z" for _ in reals)
    columns = {"real": reals, "text": texts, "whole": np.arange(-100, 100), "flag": reals > 0}
    for _ in range(2):  # the second replaces the first
        write_table(tmp_path / f"o{suffix}", table_of(**columns))
    found = READERS[suffix](tmp_path / f"o{suffix}")
    for name, values in columns.items():
        np.testing.assert_array_equal(found[name], values)
    assert [path.name for path in tmp_path.iterdir()] == [f"o{suffix}"]


def test_a_result_keeps_its_class_axis_or_gets_a_column_for_each_class(tmp_path):
    blocking = Column("blocking", np.array([[0.1, 0.2], [0.3, 0.4]]), Field(axes=("class",)))
    table = ResultTable([blocking], {"capacity": 60}, ("voice", "video"))
    write_table(tmp_path / "o.nc", table)
    write_table(tmp_path / "o.csv", table)
    dataset = xr.load_dataset(tmp_path / "o.nc")
    assert (dataset.blocking.sel({"class": "video"}).values.tolist(), dataset.attrs) == ([0.2, 0.4], {"capacity": "60"})
    assert (tmp_path / "o.csv").read_text() == "blocking.voice,blocking.video\n0.1,0.2\n0.3,0.4\n"


def test_no_csv_cell_is_a_formula_under_any_separator(tmp_path):
    write_table(tmp_path / "o.csv", table_of(label=object_array(["A;=1+1", "B\t=1", " =1", "\u00a0@x", "-5.2"])))
    expected = ["label", '"A;=1+1"', '"B\t=1"', "' =1", "'\u00a0@x", "-5.2"]
    assert (tmp_path / "o.csv").read_text("utf-8").splitlines() == expected


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("long_id", [decimal.Decimal(1234567890123456789), 2**53 + 1, 10**30 + 1])
def test_a_long_id_keeps_its_digits_beside_a_gap(tmp_path, suffix, long_id):
    path = tmp_path / f"o{suffix}"
    write_table(path, table_of(id=object_array([long_id, ""]), row=np.arange(2)))
    if suffix in (".csv", ".tsv", ".json"):
        assert str(long_id) in path.read_text()
    elif suffix == ".xlsx":
        assert sheet_rows(path)[1][0] == str(long_id)
    elif suffix == ".parquet":
        assert int(pd.read_parquet(path, dtype_backend="pyarrow").id[0]) == long_id
    else:
        assert READERS[suffix](path).id[0] == str(long_id)


def test_a_workbook_holds_any_date_or_else_its_text(tmp_path):
    native = [
        datetime.datetime(9999, 12, 31),
        datetime.datetime(1900, 2, 11),
        datetime.datetime(2026, 3, 2, 8, 30, 1, 500_000),
        datetime.time(23, 59, 59),
        datetime.timedelta(hours=25),
    ]
    as_text = [datetime.date(1850, 1, 1), datetime.datetime(2026, 3, 2, 8, tzinfo=datetime.UTC), float("inf")]
    write_table(tmp_path / "o.xlsx", table_of(when=object_array([*native, *as_text])))
    assert [row[0] for row in sheet_rows(tmp_path / "o.xlsx")[1:]] == [*native, *map(str, as_text)]


@pytest.mark.parametrize("text", ["ab" * 40_000, "😀" * 20_000], ids=["ascii", "emoji"])
def test_text_beyond_one_cell_goes_on_in_the_next(tmp_path, text):
    with pytest.warns(qjax.SweepWarning, match=r"goes on in 'note \(2\)'"):
        write_table(tmp_path / "o.xlsx", table_of(note=object_array([text, "short"])))
    _, long, short = sheet_rows(tmp_path / "o.xlsx")
    assert ("".join(long), short[:2]) == (text, ("short", None))
    assert max(len(piece.encode("utf-16-le")) for piece in long) <= 2 * 32_767
    write_table(tmp_path / "o.csv", table_of(note=object_array([text])))
    assert next(csv.DictReader((tmp_path / "o.csv").read_text("utf-8").splitlines()))["note"] == text


def test_text_in_a_workbook_stays_text(tmp_path):
    texts = ["=1+1", "{=SUM(A1)}", "+1", "@x", "https://example.org", "mailto:a@example.org", "007", "1e5", "TRUE"]
    texts += ["#N/A", "<r><t>rich</t></r>", " padded ", "2026-03-02"]
    write_table(tmp_path / "o.xlsx", table_of(**{"=A2": object_array(texts)}))
    cells = openpyxl.load_workbook(tmp_path / "o.xlsx").active["A"]
    assert [(cell.value, cell.data_type, cell.hyperlink) for cell in cells] == [(t, "s", None) for t in ["=A2", *texts]]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_a_lone_surrogate_is_written_as_a_question_mark(tmp_path, suffix):
    write_table(tmp_path / f"o{suffix}", table_of(file=object_array(["caf\udce9", "café"])))
    assert READERS[suffix](tmp_path / f"o{suffix}").file.tolist() == ["caf?", "café"]


# XlsxWriter leaves its scratch files to the garbage collector when it fails.
@pytest.mark.filterwarnings("ignore:unclosed file:ResourceWarning")
def test_a_full_disk_names_the_workbook_and_keeps_the_old_one(tmp_path, monkeypatch):
    def fail(part, data):
        raise OSError(errno.ENOSPC, "No space")

    path = tmp_path / "o.xlsx"
    path.write_text("old")
    monkeypatch.setattr(zipfile._ZipWriteFile, "write", fail)
    with pytest.raises(OSError, match=r"o\.xlsx'"):
        write_table(path, table_of(x=np.ones(2)))
    gc.collect()
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"o.xlsx": "old"}


def test_a_store_of_other_data_is_never_replaced(tmp_path):
    write_table(tmp_path / "o.zarr", table_of(x=np.ones(2)))
    (tmp_path / "o.zarr/notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds other data"):
        write_table(tmp_path / "o.zarr", table_of(x=np.ones(2)))
    assert (tmp_path / "o.zarr/notes.txt").exists()


@pytest.mark.parametrize("name", ["out/../p.csv", "a/b/../../p.csv", "absent/../link.csv", "hard.csv"])
def test_an_input_is_recognised_under_any_name(tmp_path, name):
    (tmp_path / "p.csv").write_text("")
    (tmp_path / "link.csv").symlink_to("p.csv")
    (tmp_path / "hard.csv").hardlink_to(tmp_path / "p.csv")
    with pytest.raises(ValueError, match="is an input"):
        check_output(tmp_path / name, SUFFIXES, [tmp_path / "p.csv"])
