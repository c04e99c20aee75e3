"""`design.day_staffing`: its plans against `call_centre_day` and a simulation, and its tables."""

import numpy as np
import pandas as pd
import pytest

from experiments.day import simulate_day
from qjax import SweepWarning, call_centre_day, design
from qjax._tables.points import Points
from qjax.design.tasks.day.order import find_runs

CALLS = np.array([15.0, 25, 30, 25, 19, 15])
CENTRE = {"period": 900, "handle_time": 360, "within": 20}
LEVEL = {"service_level": 0.8}


def meets(found, limits):
    signs = {name: -1 if name == "service_level" else 1 for name in limits}
    return np.all([signs[name] * getattr(found, name) <= signs[name] * np.asarray(x) for name, x in limits.items()], 0)


@pytest.mark.parametrize(
    "limits",
    [
        LEVEL,
        {"service_level": [0.5, 0.9, 0.99, 0.2, 0.7, 0.8], "occupancy": 0.85},
        {"abandonment": 0.02, "waiting": 0.3},
        {"left_waiting": 0.5},
    ],
)
def test_random_days_meet_their_limits_with_no_agent_to_spare(limits):
    rng = np.random.default_rng(len(str(limits)))
    day = {"calls": rng.uniform(2, 60, 6) * [1, 1, 1, 0, 1, 1], "handle_time": rng.uniform(100, 900, 6)}
    day = CENTRE | day | {"patience": rng.uniform(100, 1000), "present": 3}
    plan = design.day_staffing(**day, limits=limits)
    found = call_centre_day(**day, agents=plan.agents)
    np.testing.assert_allclose(plan.metrics[:5], found[:5], rtol=1e-8, atol=1e-11)
    np.testing.assert_allclose(
        plan.steady_metrics[:5], call_centre_day(**day, agents=plan.steady_agents)[:5], 1e-8, 1e-11
    )
    assert plan.feasible.all() and meets(found, limits).all()
    for interval in np.flatnonzero(plan.agents):
        fewer = plan.agents - (np.arange(6) == interval)
        assert not meets(call_centre_day(**day, agents=fewer), limits)[interval]


def test_the_plan_holds_in_a_simulation_where_the_steady_plan_fails():
    calls = [120, 200, 240, 200, 150, 120]
    plan = design.day_staffing(calls, **CENTRE, limits=LEVEL)
    kept, steady = (simulate_day(calls, **CENTRE, agents=a, days=400)[0] for a in (plan.agents, plan.steady_agents))
    assert kept["service_level"].min() > 0.77
    assert steady["service_level"].min() < 0.42
    assert round(plan.steady_metrics.service_level.min(), 2) == 0.34
    assert "misses a limit" in plan.summary


def test_a_long_constant_day_needs_the_steady_agents_and_shrinkage_adds_to_them():
    plan = design.day_staffing(np.full(6, 210), 3600, 200, 20, limits=LEVEL, shrinkage="30%")
    assert (plan.agents[-1], plan.steady_agents[-1], plan.scheduled[-1]) == (15, 15, 22)


def test_one_interval_no_calls_and_a_limit_out_of_reach():
    assert design.day_staffing(25, **CENTRE, limits=LEVEL).agents.shape == (1,)
    assert not design.day_staffing(0 * CALLS, **CENTRE, limits=LEVEL).agents.any()
    plan = design.day_staffing(CALLS, **CENTRE, limits={"service_level": [0.8, 1, 0.8, 0.8, 0.8, 0.8]})
    assert plan.feasible.tolist() == [True, False, True, True, True, True]
    assert "service_level must be at least 1" in plan.message


def test_days_start_anew_along_leading_axes_at_restarts_and_in_stacked_columns():
    one = design.day_staffing(CALLS, **CENTRE, limits=LEVEL).agents.tolist()
    assert design.day_staffing([CALLS, CALLS], **CENTRE, limits=LEVEL).agents.tolist() == [one, one]
    slots = ["08:00", "08:15", "08:30", "08:45", "09:00", "09:15"]
    long = pd.DataFrame({"Day": ["a"] * 6 + ["b"] * 6, "Slot": slots * 2, "calls": np.tile(CALLS, 2)})
    assert design.day_staffing(**CENTRE, limits=LEVEL, points=long, restart_by="Day").agents.tolist() == one * 2
    wide = pd.DataFrame({"Slot": slots, "Mon": CALLS, "Tue": CALLS, "Length": 15, "Goal": 80})
    columns = {"calls": ["Mon", "Tue"], "period": {"header": "Length", "unit": "min"}}
    columns["limits.service_level"] = {"header": "Goal", "unit": "%"}
    assert design.day_staffing(handle_time=360, within=20, points=wide, columns=columns).agents.tolist() == one * 2


def test_the_queue_passes_a_bad_row():
    with pytest.warns(SweepWarning, match="1 of 7 problems were skipped"):
        plan = design.day_staffing(**CENTRE, limits=LEVEL, points={"calls": np.insert(CALLS, 2, np.nan)})
    expected = design.day_staffing(CALLS, **CENTRE, limits=LEVEL).agents
    np.testing.assert_array_equal(plan.agents, np.insert(expected * 1.0, 2, np.nan))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"limits": {"service_level": 80}}, 'write "80%"'),
        ({"limits": None}, "limits must give the least service_level"),
        ({"limits": {"mean_wait": 20}}, "unknown metric 'mean_wait'"),
        ({"calls": -CALLS}, "calls must be"),
        ({"calls": CALLS * 1e9}, "calls may be present at once"),
        ({"shrinkage": 30}, "shrinkage must be"),
        ({"restart_by": "Date"}, "there are no points"),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        design.day_staffing(**{"calls": CALLS, "limits": LEVEL, **CENTRE} | changes)


def restarts(times, period=1800.0):
    points = Points({"Start": np.array(times, object)})
    firsts = [run[0] for run in find_runs(points, [], np.full(len(times), period), [])]
    return [row in firsts for row in range(len(times))]


def test_gaps_and_disorder_in_the_times_are_named():
    assert restarts(["23:00", "23:30", "00:00"], period=30.0) == [True, False, False]
    with pytest.warns(SweepWarning, match="have a gap: 08:30 is followed by 09:30"):
        assert restarts(["08:00", "08:30", "09:30"]) == [True, False, False]
    with pytest.warns(SweepWarning, match="The queue starts empty"):
        assert restarts(["2025-03-03 17:00", "2025-03-03 17:30", "2025-03-04 08:00"]) == [True, False, True]
    with pytest.warns(SweepWarning, match="summer time"):
        restarts([f"2025-10-26 {clock}" for clock in ("02:00", "02:30", "02:00", "02:30")])
    with pytest.warns(SweepWarning, match="cannot be read.*'8.30'"):
        restarts(["08:00", "8.30", "09:00"])
    with pytest.raises(ValueError, match="out of order: 09:00 is followed by 08:30"):
        restarts(["08:00", "09:00", "08:30"])
    with pytest.raises(ValueError, match="15 min later, but the period is 1800"):
        restarts(["08:00", "08:15", "08:30"])


@pytest.mark.parametrize("has_times", [True, False])
def test_queues_whose_rows_alternate_are_each_carried_through_their_own(has_times):
    table = pd.DataFrame({"Queue": ["sales", "help"] * 3, "calls": [90, 40, 90, 40, 20, 40]})
    if has_times:
        table["Start"] = np.repeat(["08:00", "08:30", "09:00"], 2)
    centre = {"period": 1800, "handle_time": 600, "within": 20, "limits": {"service_level": 0.8}}
    plan = design.day_staffing(**centre, points=table, restart_by="Queue")
    assert plan.agents[::2].tolist() == [29, 36, 23]
    assert plan.agents[1::2].tolist() == design.day_staffing([40, 40, 40], **centre).agents.tolist()


def runs(*headers, **columns):
    points = Points({name: np.array(cells.split(","), object) for name, cells in columns.items()})
    return [run.tolist() for run in find_runs(points, headers, np.full(len(points), 3600.0), [])]


def test_a_label_that_returns_goes_on_unless_its_times_say_otherwise():
    assert runs("Q", Q="a,b,b,a,,c,b") == [[0, 3, 4], [1, 2, 6], [5]]
    assert runs("Q", Q="a,a,b,b,a,a", At="8:00,9:00,8:00,9:00,10:00,11:00") == [[0, 1, 4, 5], [2, 3]]
    assert runs("Q", Q="a,a,b,b,a,a", At="8:00,9:00,8:00,9:00,8:00,9:00") == [[0, 1], [4, 5], [2, 3]]
    assert runs("Day", Day="Mon,Mon,Tue,Tue,Mon,Mon") == [[0, 1], [4, 5], [2, 3]]
    assert runs("Q", "D", Q="a,b,a,b,a,b", D="1,1,1,1,2,2") == [[0, 2], [1, 3], [4], [5]]
    with pytest.raises(ValueError, match="out of order: 9:00 is followed by 8:00"):
        runs("Q", Q="a,b,a,b", At="9:00,9:00,8:00,8:00")
    with pytest.warns(SweepWarning, match="no two rows have the same 'Q'"):
        runs("Q", Q="a,b,c")
