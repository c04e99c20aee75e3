"""Forecasts as a call centre's tools export them: empty intervals, other units, and several queues."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.sweep.status import SweepWarning

SCENARIO = """
model = "call_centre"
[fixed]
period = 1800
within = 20
[design]
task = "smallest"
name = "agents"
limits = { service_level = "80%" }
[columns]
"""
CALLS, TIMES = 'calls = "Calls"\n', 'handle_time = "AHT"\n'
DESIGN = "design s.toml --points p.csv -o o.csv"


def remedy(message):
    """The line for [columns] that a message offers."""
    return re.search(r"\[columns\]: (\w+ = \{.*\})", message)[1] + "\n"


def agents():
    return pd.read_csv("o.csv").agents.tolist()


def smallest(points, **columns):
    fixed, limits = {"period": 1800, "within": 20}, {"service_level": 0.8}
    return qjax.design.smallest(qjax.call_centre, "agents", limits, fixed, points=points, columns=columns).value


@pytest.mark.parametrize("rows", ["08:00,30,300000.5", "08:00,30,300000.5\n08:30,30,300000.5\n09:00,30,300000.5"])
def test_a_handle_time_in_milliseconds_is_put_down_to_its_unit(command, rows):
    Path("p.csv").write_text(f"Start,Calls,AHT\n{rows}\n")
    said = command(DESIGN, SCENARIO + CALLS + TIMES).err
    assert said.count("warning") == 1
    assert "different units" in said
    assert not command(DESIGN, SCENARIO + CALLS + remedy(said)).err
    assert set(agents()) == {8}


def test_other_times_out_of_scale_are_named_in_python_too():
    with pytest.warns(SweepWarning, match='different units.*handle_time = { header = "AHT", unit = "ms" }'):
        smallest({"calls": [30], "AHT": [300000.5]}, handle_time="AHT")
    with pytest.warns(SweepWarning, match='different units.*within = { header = "within", unit = "ms" }'):
        smallest({"calls": [30], "handle_time": [300], "within": [20000]})
    with pytest.warns(SweepWarning, match='different units.*period = { header = "period", unit = "min" }'):
        smallest({"calls": [30], "handle_time": [300], "period": [30]})


def test_the_refusal_of_an_empty_interval_names_the_line_that_reads_it(command):
    Path("p.csv").write_text("Start,Calls,AHT\n07:30,,\n08:00,30,300\n08:30,-,-\n09:00,0,\n09:30,,\n")
    said = command(DESIGN, SCENARIO + CALLS + TIMES, status=1).err
    assert not command(DESIGN, SCENARIO + remedy(said) + TIMES).err
    assert agents() == [0, 8, 0, 0, 0]
    assert Path("o.csv").read_text().splitlines()[1].startswith("07:30,,,0")


def test_one_empty_cell_beside_a_figure_is_still_refused(command):
    Path("p.csv").write_text("Start,Calls,AHT\n08:00,30,\n08:30,,300\n09:00,30,300\n")
    said = command(DESIGN, SCENARIO + 'calls = { header = "Calls", blank = 0 }\n' + TIMES, status=1).err
    assert "row 2, column 'AHT'" in said
    assert "row 3, column 'Calls'" in said


def test_empty_intervals_of_days_in_columns(command):
    Path("p.csv").write_text("Start,Mon,Tue,A,B\n08:00,30,,300,\n08:30,,30,,300\n")
    times = 'handle_time = ["A", "B"]\n'
    said = command(DESIGN, SCENARIO + 'calls = ["Mon", "Tue"]\n' + times, status=1).err
    command(DESIGN, SCENARIO + remedy(said) + times)
    assert agents() == [8, 0, 0, 8]


def test_empty_intervals_in_python():
    table = pd.DataFrame({"calls": [30, None, 0], "handle_time": [300, None, None]})
    with pytest.warns(SweepWarning, match="If that means no calls, pass columns=.*'blank': 0"):
        np.testing.assert_array_equal(smallest(table), [8, np.nan, 0])
    np.testing.assert_array_equal(smallest(table, calls={"blank": 0}), [8, 0, 0])


def test_a_scenario_staffs_queues_whose_rows_alternate(command):
    rows = ["08:00,a,90", "08:00,b,40", "08:30,a,90", "08:30,b,40", "09:00,a,20", "09:00,b,40"]
    Path("p.csv").write_text("Start,Queue,Calls,AHT\n" + "".join(f"{row},600\n" for row in rows))
    scenario = SCENARIO.replace('"smallest"\nname = "agents"', '"day_staffing"\nrestart_by = ["Queue"]')
    assert not command(DESIGN, scenario + CALLS + TIMES).err
    assert agents()[::2] == [29, 36, 23]
