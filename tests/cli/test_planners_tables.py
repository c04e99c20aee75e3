"""Planners' tables as they are, end to end: units, days in columns, shrinkage, busy hours, and every format."""

import json
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import qjax
from qjax._tables.results import SUFFIXES
from tests.helpers import ROOT

AGENTS = """
model = "call_centre"
[design]
task = "smallest"
name = "agents"
limits = { service_level = { min = "80%" } }
[fixed]
within = 20
"""
SERVERS = 'model = "erlang_b"\n[design]\ntask = "smallest"\nname = "servers"\n'
QUARTERS = "Calls,Length (min),Handle (s),Goal\n40,15,300,80\n52,15,280,80\n"
TIMES = '[columns]\nhandle_time = "Handle (s)"\nperiod = '


def design(command, points, scenario, options=""):
    """Return the table that `qjax design` writes for a CSV file, and its messages."""
    Path("p.csv").write_text(points)
    said = command(f"design s.toml --points p.csv -o o.csv {options}", scenario).err
    return pd.read_csv("o.csv"), said


def test_declared_units_are_converted_and_the_columns_stay_as_typed(command):
    columns = (
        TIMES + '{ header = "Length (min)", unit = "min" }\nlimits.service_level = { header = "Goal", unit = "%" }'
    )
    found, said = design(command, QUARTERS, AGENTS.replace("80%", "1%") + columns)
    assert (found.agents.tolist(), said) == ([18, 21], "")
    command("design s.toml --points p.csv -o o.xlsx")
    results, about = openpyxl.load_workbook("o.xlsx")
    assert list(results.values)[1][:5] == (40, 15, 300, 80, 18)
    assert dict(about.values)["unit of the column for period"] == "min"


def test_python_takes_the_same_forms():
    week = pd.DataFrame({"Mon": [40], "Tue": [52], "A": [300], "B": [280], "Length": [15], "Goal": [80]})
    columns = {"calls": ["Mon", "Tue"], "handle_time": "A .. B", "period": {"header": "Length", "unit": "min"}}
    goal = {"limits.service_level": {"header": "Goal", "unit": "%"}}
    found = qjax.design.smallest(qjax.call_centre, "agents", fixed={"within": 20}, points=week, columns=columns | goal)
    assert qjax.table(found)[["column", "agents"]].to_numpy().tolist() == [["Mon", 18], ["Tue", 21]]
    swept = qjax.table(qjax.sweep(qjax.call_centre, None, {"within": 20, "agents": 18}, points=week, columns=columns))
    assert (swept.service_level >= 0.8).tolist() == [True, False]


@pytest.mark.parametrize(
    ("points", "other"),
    [
        (QUARTERS, "'Handle (s)' is in s"),
        (QUARTERS.replace("300", "0:05:00").replace("280", "0:04:40"), "'Handle (s)' is read in s"),
    ],
)
def test_times_in_unlike_units_are_pointed_out(command, points, other):
    _, said = design(command, points, AGENTS + TIMES + '"Length (min)"')
    assert all(words in said for words in (other, "'Length (min)' is in min", 'unit = "min"'))


def test_a_bare_80_says_how_to_declare_per_cent(command):
    Path("p.csv").write_text(QUARTERS)
    said = command("design s.toml --points p.csv", AGENTS + TIMES + '"Length (min)"\nlimits.service_level = "Goal"', 1)
    assert '"limits.service_level" = { header = "Goal", unit = "%" }' in said.err


def test_calls_without_a_handle_time_are_noted(command):
    _, said = design(command, "calls,handle_time\n0,0\n40,0\n", AGENTS + "period = 900")
    assert "calls but no handle time in row 3," in said


def test_a_header_that_resembles_nothing_is_not_proposed(command):
    Path("p.csv").write_text("Phone,Floor,AHT\n4155550101,3,200\n4155550102,4,210\n")
    said = command("design s.toml --points p.csv", AGENTS + "period = 900", status=1).err
    assert said.split("[columns]\n")[1].split() == ["calls", "=", '"its', 'header"', "handle_time", "=", '"AHT"']


def test_days_in_columns_give_a_row_for_each_day(command):
    week = "Slot,Mon,Tue,AHT\n08:00,40,0,300\n08:15,52,,280\nTotal,92,0,\n"
    scenario = AGENTS + 'period = 900\n[columns]\ncalls = ["Mon", "Tue"]\nhandle_time = "AHT"'
    found, said = design(command, week, scenario, "--skip-bad-rows")
    assert list(found)[:5] == ["Slot", "AHT", "column", "calls", "agents"]
    assert found.column.tolist() == ["Mon", "Mon", "Tue", "Tue"]
    np.testing.assert_array_equal(found.agents, [18, 21, 0, np.nan])
    assert "row 3, column 'Tue': the cell is empty" in said
    command("sweep s.toml --points p.csv --skip-bad-rows -o o.csv", scenario + "\n[grid]\nagents = [18]")
    assert (pd.read_csv("o.csv").service_level >= 0.8).tolist() == [True, False, True, False]


def test_shrinkage_from_a_column(command):
    scenario = AGENTS + 'period = 3600\n[columns]\nshrinkage = "Away"'
    found, _ = design(command, "calls,handle_time,Away\n210,200,30%\n90,450,0.2\n", scenario)
    assert (found.agents.tolist(), found.scheduled.tolist()) == ([15, 15], [22, 19])


def test_each_group_keeps_its_busy_hour(command):
    hours = "Sector,Hour,load\nA,8,4\nB,8,20\nA,9,10\nB,9,3\n"
    found, _ = design(command, hours, SERVERS + 'limits = 0.01\nworst_by = "Sector"')
    rows = found[["Sector", "Hour", "servers"]].to_numpy().tolist()
    assert sorted(rows) == [["A", 9, 18], ["B", 8, 30]]


def test_each_group_has_a_busy_hour_at_every_point_of_a_grid(command):
    scenario = SERVERS + 'worst_by = "Sector"\n[grid]\nlimits = [0.01, 0.1]'
    found, _ = design(command, "Sector,load\nA,4\nA,10\n", scenario)
    assert found[["load", "limits", "servers"]].to_numpy().tolist() == [[10, 0.01, 18], [10, 0.1, 13]]


def test_a_limit_in_a_workbook_is_the_one_that_its_cell_shows(command):
    book = openpyxl.Workbook()
    book.active.append(["load", "GoS (%)"])
    for value, shown_as in [(1, r"0.0\%"), (0.5, r"0.0\%"), (0.02, "0%"), (1, "General")]:
        book.active.append([20, value])
        book.active.cell(book.active.max_row, 2).number_format = shown_as
    book.save("p.xlsx")
    command("design s.toml --points p.xlsx --column 'limits=GoS (%)' -o o.csv", SERVERS)
    assert pd.read_csv("o.csv").servers.tolist() == [30, 32, 28, 30]


def column_in(path, name):
    if path.endswith(".json"):
        return np.ravel(json.loads(Path(path).read_text())[name])
    if path.endswith((".nc", ".zarr")):
        return xr.load_dataset(path, engine="zarr" if path.endswith(".zarr") else None)[name].values
    if path.endswith("sv"):
        return pd.read_csv(path, sep="\t" if path.endswith(".tsv") else ",")[name]
    return (pd.read_excel if path.endswith(".xlsx") else pd.read_parquet)(path)[name]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_command_writes_every_format(command, suffix):
    Path("p.csv").write_text("Site,load\n007,2\n")
    command(f"eval erlang_b load=2 servers=3 -o e{suffix}")
    command(f"sweep s.toml --points p.csv -o s{suffix}", SERVERS + "limits = 0.25\n[fixed]\nservers = 3")
    command(f"design s.toml --points p.csv -o d{suffix}")
    for name in "es":
        np.testing.assert_allclose(column_in(name + suffix, "erlang_b"), [4 / 19], rtol=1e-14)
    assert list(column_in(f"d{suffix}", "servers")) == [3]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_simulation_is_written_in_every_format(command, suffix):
    command(f"simulate {ROOT}/experiments/scenarios/simulate_priority.toml --events 512 -o o{suffix}")
    assert np.nanmax(np.asarray(column_in(f"o{suffix}", "simulated"), float)) > 0


@pytest.mark.slow
def test_ctrl_c_ends_a_command_that_is_stuck_and_leaves_no_file(tmp_path):
    (tmp_path / "stuck.py").write_text(
        "import time\n"
        "from qjax._tables.disk import whole_file\n"
        "from pathlib import Path\n"
        "def wait():\n"
        "    with whole_file(Path('o.csv')) as partial:\n"
        "        partial.write_text('half')\n"
        "        while True:\n"
        "            try:\n"
        "                print('ready', flush=True)\n"
        "                time.sleep(100)\n"
        "            except KeyboardInterrupt:\n"
        "                pass\n"
    )
    start = "import signal, sys; signal.signal(signal.SIGINT, signal.default_int_handler); "
    start += f"sys.path.insert(0, {str(ROOT)!r}); from qjax.cli import main; main()"
    line = [sys.executable, "-c", start, "eval", "stuck.wait", "--plugin", "stuck.py", "--no-cache"]
    with subprocess.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "ready\n"
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    assert [path.name for path in tmp_path.iterdir()] == ["stuck.py"]


@pytest.mark.parametrize(
    ("points", "more", "warning"),
    [
        (
            "calls,L (min),AHT (sec/call)\n40,15,300\n",
            '[columns]\nperiod = "L (min)"\nhandle_time = "AHT (sec/call)"',
            "is in s",
        ),
        (
            "calls,Minutes per slot,Seconds per call\n40,15,300\n",
            '[columns]\nperiod = "Minutes per slot"\nhandle_time = "Seconds per call"',
            "is in min",
        ),
        (
            "calls,AHT (min)\n40,4\n",
            'period = 1800\n[columns]\nhandle_time = "AHT (min)"',
            "a period of 1800 is usually in s",
        ),
        (
            "calls,AHT\n4,4\n",
            'period = 30\n[columns]\nhandle_time = { header = "AHT", unit = "min" }',
            "a period of 30 is usually in min",
        ),
        ("calls,handle_time\n40,0:04:00\n40,4\n", "period = 1800", "mixes durations with plain numbers"),
        ("calls,handle_time\n40,0:04:00\n40,250\n", "period = 1800", None),
        ("calls,AHT (min)\n40,4\n", 'period = 30\n[columns]\nhandle_time = "AHT (min)"', None),
    ],
)
def test_a_unit_of_time_is_seen_in_any_spelling_and_in_a_usual_period(command, points, more, warning):
    _, said = design(command, points, AGENTS + more)
    assert warning in said if warning else said == ""


def test_a_limit_of_one_is_per_cent_if_its_header_says_so_and_else_is_queried(command):
    found, said = design(command, "load,GoS percent\n20,1\n20,0.5\n", SERVERS + '[columns]\nlimits = "GoS percent"')
    assert (found.servers.tolist(), found["GoS percent"].tolist(), said) == ([30, 32], [1, 0.5], "")
    assert "1 is read as 100%" in design(command, "load,GoS\n20,1\n", SERVERS + '[columns]\nlimits = "GoS"')[1]


def test_rows_without_a_group_are_all_kept_and_pointed_out(command):
    found, said = design(command, "Sector,load\nA,4\n,10\nB,20\n,30\n", SERVERS + 'limits = 0.01\nworst_by = "Sector"')
    assert found.servers.tolist() == [10, 18, 30, 42] and "2 of 4 rows lack a label" in said


def test_a_limit_above_one_in_the_scenario_is_queried(command):
    assert 'If that is per cent, write "2%"' in design(command, "load\n20\n", SERVERS + "limits = 2")[1]
