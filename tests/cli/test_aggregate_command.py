"""`qjax sweep` on a scenario with `[aggregate]`."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import qjax

ERLANG = """
model = "erlang_b"
[grid]
load = [2.0, 5, 9]
servers = [5, 10, 15, 20]
[aggregate]
"""
LEAST_SERVERS = ERLANG + 'over = "servers"\nlimits = 2%\n'
BLOCKING = np.asarray(qjax.erlang_b(np.array([2.0, 5, 9]), np.array([10, 10, 15])))
READERS = {
    "csv": pd.read_csv,
    "xlsx": pd.read_excel,
    "parquet": pd.read_parquet,
    "json": lambda path: json.loads(Path(path).read_text()),
    "nc": lambda path: qjax.table(xr.load_dataset(path)),
    "zarr": lambda path: qjax.table(xr.open_zarr(path, chunks=None)),
}


def test_an_empty_table_reduces_everything_and_the_summary_names_the_worst_point(command):
    printed = command("sweep s.toml", ERLANG).out
    assert "12 points (100%) have a result" in printed
    assert f"greatest  {float(qjax.erlang_b(9.0, 5)):.6g}" in printed and "load=9 servers=5\n" in printed


@pytest.mark.parametrize("suffix", READERS)
def test_every_format_has_a_row_for_each_cell(command, suffix):
    printed = command(f"sweep s.toml -o out.{suffix}", LEAST_SERVERS).out
    assert "8 points (66.67%) meet erlang_b <= 0.02" in printed and "load=9 servers=15\n" in printed
    table = READERS[suffix](f"out.{suffix}")
    assert list(table["count"]) == [3, 3, 2] and list(table["erlang_b_argmax.servers"]) == [10, 10, 15]
    np.testing.assert_allclose(table["erlang_b_max"], BLOCKING, rtol=1e-12)


def test_skipped_rows_fail_and_the_others_keep_their_labels(command):
    Path("cells.csv").write_text("site,load\n=north,2\nsouth,n/a\neast,9\n")
    scenario = LEAST_SERVERS.replace("load = [2.0, 5, 9]\n", "")
    printed = command("sweep s.toml --points cells.csv --skip-bad-rows -o out.xlsx", scenario)
    assert "4 of 12 points are in trouble" in printed.err
    table = pd.read_excel("out.xlsx")
    assert list(table.site) == ["=north", "south", "east"] and list(table.failed) == [0, 4, 0]
    np.testing.assert_allclose(table.erlang_b_max, [BLOCKING[0], np.nan, BLOCKING[2]], rtol=1e-12)


@pytest.mark.parametrize("over", ['["servers"]', "[]"])
def test_the_figure_shows_the_feasible_share(command, over):
    command("sweep s.toml --plot out.svg", f"{ERLANG}over = {over}\nlimits = 2%\n")
    assert "feasible" in Path("out.svg").read_text()


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ("limit = 1%", "", "Did you mean 'limits'"),
        ('over = ["server"]', "", "Did you mean 'servers'"),
        ("", "--plot out.png", "this aggregate keeps 0"),
    ],
)
def test_mistakes_are_named_before_any_work(command, table, options, message):
    assert message in command(f"sweep s.toml {options}", ERLANG + table, status=1).err
