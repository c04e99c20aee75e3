"""`columns=` in Python: units, stacked columns, and the warnings about a table that would give a wrong plan."""

import datetime

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax._tables.points import as_column, read_table
from qjax._tables.times import find_times
from qjax._tables.units import time_unit_named

NAMES = ("calls", "period", "handle_time", "within", "limits", "shrinkage")


def read(points, columns=None, function=qjax.call_centre, names=NAMES):
    return read_table(points, names, columns, function=function)


@pytest.mark.parametrize(("unit", "seconds"), [("ms", 0.015), ("s", 15), ("min", 900), ("h", 54_000)])
def test_a_declared_time_is_read_in_seconds_and_the_column_stays(unit, seconds):
    table = read({"Length": [15]}, {"period": {"header": "Length", "unit": unit}})
    assert (table.columns["period"].tolist(), table.columns["Length"].tolist()) == ([seconds], [15])


def test_a_cell_that_names_its_own_unit_is_not_converted_twice():
    points = {"Goal": [80, "90%", 0.5], "period": [15, datetime.timedelta(minutes=30), "0:04:30"]}
    table = read(points, {"limits.service_level": {"header": "Goal", "unit": "%"}, "period": {"unit": "min"}})
    assert table.columns["limits.service_level"].tolist() == [0.8, 0.9, 0.005]
    assert table.columns["period"].tolist() == [900, 1800, 270]
    assert table.columns[table.headers["period"]][0] == 15


def test_days_in_columns_become_rows_day_by_day():
    week = pd.DataFrame({"Mon": [1, 2], "Tue": [3, 4], "A": [5, 6], "B": [7, 8], "column": "x"}, index=["am", "pm"])
    table = read(week, {"calls": ["Mon", "Tue"], "handle_time": {"header": ["A", "B"], "unit": "min"}})
    assert {name: column.tolist() for name, column in table.columns.items()} == {
        "column_input": ["x"] * 4,
        "column": ["Mon", "Mon", "Tue", "Tue"],
        "calls": [1, 2, 3, 4],
        "handle_time": [300, 360, 420, 480],
    }
    assert (table.stacked, table.index.tolist()) == (True, ["am", "pm", "am", "pm"])


def test_a_list_names_the_entries_of_a_vector():
    table = read({"V": [1.0], "W": [2.0]}, {"loads": ["V", "W"]}, qjax.multirate.link, ["loads"])
    assert (table.headers, table.stacked) == ({"loads.0": "V", "loads.1": "W"}, False)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"period": {"header": "a", "unit": "days"}}, "unknown unit 'days'. Choose from: ms, s, min, h, %"),
        ({"period": {"header": "a", "units": "s"}}, "Did you mean 'unit'"),
        ({"calls": {"header": "a", "unit": "min"}}, "calls is not a length of time"),
        ({"calls": ["a", "b"], "period": ["a"]}, "equally long"),
        ({"calls": ["a", "c"]}, "unknown header 'c'"),
        ({"period": {"header": "words", "unit": "s"}}, "must hold numbers"),
    ],
)
def test_a_wrong_entry_is_named(columns, message):
    with pytest.raises(ValueError, match=message):
        read({"a": [1], "b": [2], "words": ["x"]}, columns)


def test_a_bare_80_says_how_to_declare_per_cent():
    table = read({"Goal": [0.8, 80]}, {"limits.service_level": "Goal"})
    assert list(table.skipped) == [1]
    assert "columns={'limits.service_level': {'header': 'Goal', 'unit': '%'}}" in table.skipped[1]


@pytest.mark.parametrize(
    ("header", "unit"),
    [
        *((header, "min") for header in ("Length (min)", "Length [Minutes]", "length_mins", "LengthMin", "Minutes")),
        *((header, "s") for header in ("Handle (s)", "AHT sec.", "Wait in seconds", "Время, с")),
        *((header, None) for header in ("Calls", "Min wait", "Calls per hour", "Admin", "Half hour", "Items")),
    ],
)
def test_the_unit_that_a_header_names(header, unit):
    assert time_unit_named(header) == unit


def test_unlike_units_and_calls_without_a_handle_time_are_pointed_out():
    with pytest.warns(qjax.SweepWarning, match=r"'Length \(min\)' is in min and 'Handle \(s\)' is in s"):
        read({"Length (min)": [15], "Handle (s)": [300]}, {"period": "Length (min)", "handle_time": "Handle (s)"})
    with pytest.warns(qjax.SweepWarning, match="calls but no handle time in row 2,"):
        read({"calls": [0, 5, 5], "handle_time": [0, 9, 0]})


@pytest.mark.parametrize("ids", [pd.array([2**53 + 1, None], "Int64"), [2**53 + 1, None], [2**53 + 1, 0.5]])
def test_a_long_id_keeps_its_last_digit_beside_a_gap(ids):
    assert int(as_column("id", pd.Series(ids, dtype=getattr(ids, "dtype", object)))[0]) == 2**53 + 1


def test_taking_rows_keeps_their_positions_and_reasons():
    table = read({"Goal": [0.8, 0.9, 80], "Sector": list("abc")}, {"limits.service_level": "Goal"})
    some = table.take(np.array([2, 0]))
    assert (some.index.tolist(), some.label("sector").tolist(), list(some.skipped)) == ([2, 0], ["c", "a"], [0])


@pytest.mark.parametrize(
    ("texts", "step"),
    [("840 850 900", 600), ("850 855 900", 300), ("08.00 08.30 09.00", 1800), ("8.25 8.50 9.00", None)],
)
def test_times_of_day_may_lack_a_colon(texts, step):
    times = find_times({"Time": texts.split()})
    assert (times and times.steps().tolist()) == (step and [step, step])
