"""From a log file to a plan."""

import datetime
import json
import re

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax.cli.replay_formulas import predictions
from tests.models.test_replay import in_order, loss_loop, queue_loop

START = datetime.datetime(2024, 12, 31, 23, 59, 57, 250_000)
ARRIVALS, DURATIONS, DEMANDS = [0, 1, 2, 3, 5, 6], [5, 2, 4, 1, 1, 3], [2, 1, 3, 1, 4, 1]
STAMPS = [START + datetime.timedelta(seconds=seconds) for seconds in ARRIVALS]
SWEEP = """model = "replay.queue"
[fixed]
within = 2
[grid]
capacity = [4]
[columns]
arrivals = {arrivals}
durations = {durations}
demands = "GPUs"
"""
TO_PLAN = """model = "replay.{model}"
[fixed]
{fixed}
[design]
task = "smallest"
name = "capacity"
limits = {{ {limit} }}
"""


def write_log(path, **columns):
    """Write the six requests out of order, beside a column that is named like an argument."""
    table = pd.DataFrame({"At": ARRIVALS, "For": DURATIONS, "GPUs": DEMANDS, "capacity": "full"} | columns)
    writers = {".csv": pd.DataFrame.to_csv, ".xlsx": pd.DataFrame.to_excel, ".parquet": pd.DataFrame.to_parquet}
    writers[path.suffix](table.iloc[[4, 0, 5, 2, 1, 3]], path, index=False)


def mean_wait(command, tmp_path, name="log.csv", arrivals='"At"', durations='"For"', options=""):
    printed = command(f"sweep s.toml --points {name} -o o.csv {options}", SWEEP.format(**locals()))
    return pd.read_csv(tmp_path / "o.csv").mean_wait.item(), printed.err


def stamped(form):
    return [stamp.strftime(form) for stamp in STAMPS]


ZONED = [(s + datetime.timedelta(hours=i)).isoformat() + f"+0{i}:00" for i, s in enumerate(STAMPS)]
FORMS = {
    "since 1970": ({"At": 1.7e9 + np.array(ARRIVALS)}, {}),
    "ms": ({"At": 1_700_000_000_000 + 1000 * np.array(ARRIVALS)}, {"arrivals": '{ header = "At", unit = "ms" }'}),
    "iso": ({"At": stamped("%Y-%m-%d %H:%M:%S.%f0")}, {}),
    "zones": ({"At": ZONED}, {}),
    "day first": ({"At": stamped("%d.%m.%Y %H:%M:%S,%f")}, {}),
    "month first": ({"At": stamped("%m/%d/%Y %I:%M:%S %p")}, {}),
    "web server": ({"At": stamped("[%d/%b/%Y:%H:%M:%S -0700]")}, {}),
    "two columns": ({"Day": stamped("%Y-%m-%d"), "At": stamped("%H:%M:%S")}, {"arrivals": '["Day", "At"]'}),
    "workbook": ({"At": STAMPS}, {"name": "log.xlsx"}),
    "parquet": ({"At": STAMPS, "For": pd.to_timedelta(DURATIONS, "s")}, {"name": "log.parquet"}),
    "declared unit": ({"For": 10**6 * np.array(DURATIONS)}, {"durations": '{ header = "For", unit = "us" }'}),
    "units in cells": ({"For": ["5 s", "2000ms", "0:00:04", "1000000 µs", "1s", "0.05 min"]}, {}),
}


@pytest.mark.parametrize(("columns", "scenario"), FORMS.values(), ids=FORMS)
def test_times_are_read_in_every_usual_form(command, tmp_path, columns, scenario):
    write_log(tmp_path / scenario.get("name", "log.csv"), **columns)
    assert mean_wait(command, tmp_path, **scenario) == (pytest.approx(13 / 6), "")


@pytest.mark.parametrize(
    ("columns", "scenario", "warning"),
    [
        ({"For (ms)": DURATIONS}, {"durations": '"For (ms)"'}, 'unit = "ms"'),
        ({"At": 1.7e12 + np.array(ARRIVALS)}, {}, 'arrivals = { header = "At", unit = "ms" }'),
        ({"At": 45657.5 + np.array(ARRIVALS) / 86400}, {}, 'arrivals = { header = "At", unit = "d" }'),
        ({"At": stamped("%H:%M:%S")}, {}, "has no dates"),
        ({"At": ["1/2/2024 23:59:59"] * 3 + ["2/2/2024 0:00:01"] * 3}, {}, "the day may come first or the month"),
    ],
)
def test_a_doubtful_time_is_pointed_out(command, tmp_path, columns, scenario, warning):
    write_log(tmp_path / "log.csv", **columns)
    assert warning in mean_wait(command, tmp_path, **scenario)[1]


@pytest.mark.parametrize(
    ("header", "cells", "bad", "complaint"),
    [
        ("For", DURATIONS, -4, "'-4' must be a finite number >= 0"),
        ("For", DURATIONS, "", "the cell is empty"),
        ("At", ARRIVALS, "", "the cell is empty"),
        ("At", STAMPS, "", "the cell is empty"),
        ("At", STAMPS, "2024-13-01 00:00:00", "is not a date"),
        ("GPUs", DEMANDS, "1.5", "must be a whole number"),
    ],
)
def test_a_bad_request_is_refused_by_its_row_or_left_out(command, tmp_path, header, cells, bad, complaint):
    write_log(tmp_path / "log.csv", **{header: [*cells[:2], bad, *cells[3:]]})
    printed = command("sweep s.toml --points log.csv", SWEEP.format(arrivals='"At"', durations='"For"'), status=1)
    assert f"row 5, column {header!r}" in printed.err and complaint in printed.err
    wait, warned = mean_wait(command, tmp_path, options="--skip-bad-rows")
    assert wait == 0 and "replayed without row 5" in warned


def test_statistics_over_capacities(command, tmp_path):
    write_log(tmp_path / "log.csv")
    scenario = SWEEP.format(arrivals='"At"', durations='"For"').replace("[4]", "[4, 5, 6, 7, 8]")
    command("sweep s.toml --points log.csv -o o.csv", scenario + "[aggregate]\nlimits = { waiting = 0 }")
    assert pd.read_csv(tmp_path / "o.csv")["count"].item() == 2  # the peak is 7


def test_only_the_log_comes_from_the_file(command, tmp_path):
    write_log(tmp_path / "log.csv")
    scenario = SWEEP.format(arrivals='"At"', durations='"For"')
    assert (
        "within belongs in the scenario" in command("sweep s.toml --points log.csv", scenario + 'within = "For"', 1).err
    )
    assert "needs within" in command("sweep s.toml --points log.csv", scenario.replace("within = 2", ""), 1).err


def bursty_log(tmp_path, demands):
    rng = np.random.default_rng(0)
    arrivals = (rng.uniform(0, 600, 20)[:, None] + rng.exponential(2, (20, 10))).ravel().round(2)
    log = {"arrivals": arrivals, "durations": rng.exponential(5, 200).round(2), "demands": rng.choice(demands, 200)}
    pd.DataFrame(log).to_csv(tmp_path / "log.csv", index=False)
    return log


@pytest.mark.slow
def test_a_loss_is_planned_beside_the_formulas(command, tmp_path):
    log = bursty_log(tmp_path, [1])
    scenario = TO_PLAN.format(model="loss", fixed="", limit='blocking = "2%"')
    printed = command("design s.toml --points log.csv -o o.json --plot o.svg", scenario).out
    found, offered = json.loads((tmp_path / "o.json").read_text()), qjax.replay.offered(**log)
    lost = np.array([loss_loop(in_order(log, 1), capacity)[0] for capacity in range(30)])
    erlang = int((qjax.erlang_b(offered.load, np.arange(30)) <= 0.02).argmax())
    assert found["capacity"] == (lost <= 0.02).argmax() > erlang
    assert f"load {offered.load:.2f}, peakedness {offered.peakedness:.2f}" in printed
    assert re.search(rf"Erlang B\) would plan {erlang} .* gives blocking {100 * lost[erlang]:.3g}%", printed)
    assert found["summary"] in printed
    assert f"Poisson (Erlang B): {erlang}" in (tmp_path / "o.svg").read_text()
    command("design s.toml --points log.csv -o o.xlsx")
    assert "200 requests" in pd.read_excel(tmp_path / "o.xlsx", sheet_name=-1).to_string()


@pytest.mark.slow
@pytest.mark.parametrize(("demands", "formula"), [([1], "Erlang C"), ([1, 3], "random arrival times")])
def test_a_queue_is_planned_beside_poisson_arrivals(command, tmp_path, demands, formula):
    log = bursty_log(tmp_path, demands)
    scenario = TO_PLAN.format(model="queue", fixed="within = 1", limit='service_level = "90%"')
    printed = command("design s.toml --points log.csv --plot o.png", scenario).out
    least = next(c for c in range(60) if queue_loop(in_order(log, 1), c, 1)[0] >= 0.9)
    assert f"The replay needs a capacity of {least}:" in printed
    assert 0 < int(re.search(rf"{formula}\) would plan (\d+)", printed)[1]) < least


@pytest.mark.slow
@pytest.mark.parametrize("demands", [[1, 4], range(100, 900)])
def test_the_formulas_agree_with_a_replay_of_poisson_arrivals(demands):
    rng, count = np.random.default_rng(1), 60_000
    units = rng.choice(demands, count)
    log = {"arrivals": rng.uniform(0, count / 10, count), "demands": units}
    log["durations"] = rng.exponential(units / units.mean())  # large requests also hold longer
    offered = qjax.replay.offered(**log)
    capacity = np.array([int(1.2 * offered.load)])
    expected = qjax.replay.loss(**log, capacity=capacity)
    for name, found in predictions(qjax.replay.loss, log, offered, capacity[0])[0].at(capacity).items():
        np.testing.assert_allclose(found, getattr(expected, name), rtol=0.06)
