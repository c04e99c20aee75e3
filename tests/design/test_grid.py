"""`grid=`: the answers against a closed form, and the labels of the table and the picture."""

import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import design
from qjax._errors import SweepWarning

LOADS, LIMITS = [3.0, 10.0, 30.0], [0.1, 0.01]
GRID = {"load": LOADS, "limits.erlang_b": LIMITS}


def least_servers(load, limit):
    blocking, servers = 1.0, 0
    while blocking > limit:
        servers += 1
        blocking = load * blocking / (servers + load * blocking)
    return servers


def speed(rate: float, work: float, wait: float):
    return work / rate + wait


def test_results_have_the_axes_of_the_grid_and_the_table_opens_with_its_keys():
    found = design.smallest("erlang_b", "servers", grid=GRID)
    expected = [[least_servers(load, limit) for limit in LIMITS] for load in LOADS]
    assert found.value.tolist() == expected and found.metrics.shape == found.feasible.shape == (3, 2)
    table = qjax.table(found)
    assert list(table)[:3] == ["load", "limits.erlang_b", "servers"]
    assert table.set_index(list(GRID))["servers"][30, 0.1] == expected[2][0]


def test_points_are_crossed_with_the_grid_and_each_of_its_points_has_a_busy_hour():
    hours = pd.DataFrame({"site": ["a", "b", "a"], "load": LOADS}, index=[7, 8, 9])
    found = design.smallest("erlang_b", "servers", points=hours, grid={"limits": LIMITS})
    assert found.value.tolist() == [[least_servers(load, limit) for limit in LIMITS] for load in LOADS]
    assert qjax.table(found).index.tolist() == [7, 7, 8, 8, 9, 9]
    busy = design.smallest("erlang_b", "servers", points=hours, grid={"limits": LIMITS}, worst_by="site")
    assert busy.rows.tolist() == [2, 2, 1, 1]
    assert qjax.table(busy)["servers"].tolist() == [least_servers(a, limit) for a in (30, 10) for limit in LIMITS]


def test_a_value_out_of_range_is_skipped_and_named():
    with pytest.warns(SweepWarning, match="The first is load = -1, limits = 0.1"):
        found = design.smallest("erlang_b", "servers", grid={"load": [3.0, -1.0], "limits": LIMITS})
    assert np.isnan(found.value[1]).all() and found.value[0, 1] == least_servers(3, 0.01)


def test_two_keys_give_a_map_and_one_a_curve():
    work, wait = np.array([3.0, 1.0, 2.0]), np.array([0.0, 0.5, 2.0])
    found = design.smallest(speed, "rate", 1, grid={"work": work, "wait": wait}, high=100)
    np.testing.assert_allclose(found.value[:, :2], work[:, None] / (1 - wait[:2]), rtol=1e-8)
    assert [violation.problem for violation in found.violations] == [(0, 2), (1, 2), (2, 2)]
    panel = found.plot().axes[0]
    assert (panel.get_xlabel(), panel.get_ylabel(), panel.get_title().split()[0]) == ("work", "wait", "rate")
    np.testing.assert_allclose(panel.collections[0].get_array().filled(0), [[1, 2, 3], [2, 4, 6], [0, 0, 0]], rtol=1e-8)

    curve = design.smallest(speed, "rate", 1, grid={"work": work, "wait": [0.5]}, high=100).plot().axes[0]
    assert (curve.get_xlabel(), curve.get_ylabel()) == ("work", "rate")
    np.testing.assert_allclose(curve.lines[0].get_xydata(), [[1, 2], [2, 4], [3, 6]], rtol=1e-8)


def test_a_fit_takes_measurements_over_a_grid():
    rates, waits = np.array([1.0, 2.0, 4.0]), np.array([0.1, 0.2])
    found = design.fit(speed, 3 / rates[:, None] + waits, ["work"], grid={"rate": rates, "wait": waits})
    assert found.parameters["work"] == pytest.approx(3)
    assert qjax.table(found)["wait"].tolist() == [0.1, 0.2] * 3


@pytest.mark.slow
def test_a_day_is_staffed_at_each_point_of_a_grid():
    day = {"calls": [90, 90, 20], "period": 1800, "within": 20, "present": 40}
    times, levels = [300, 600], [0.5, 0.8, 0.95]
    found = design.day_staffing(**day, grid={"handle_time": times, "limits.service_level": levels})
    for i, j in np.ndindex(2, 3):
        alone = design.day_staffing(**day, handle_time=times[i], limits={"service_level": levels[j]})
        np.testing.assert_array_equal(found.agents[:, i, j], alone.agents)
    np.testing.assert_array_equal(found.plot().axes[0].collections[0].get_array(), found.agents.sum(0).T)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"grid": {"laod": LOADS}}, "Did you mean 'load'"),
        ({"grid": {"load": LOADS, "servers": [1, 2]}}, "servers is what the search finds"),
        ({"grid": {"load": 3}}, "must list the values"),
        ({"grid": [1, 2]}, "grid must be a dict"),
        ({"grid": {"load": LOADS}, "points": {"load": LOADS}}, "in both grid and points"),
        ({"grid": {"limits": LIMITS}, "fixed": {"load": LOADS}}, "load has extra axes"),
        ({"grid": {"load": range(10**4), "limits": range(10**4)}}, "Use fewer values"),
    ],
)
def test_mistakes_are_named(more, message):
    with pytest.raises(ValueError, match=message):
        design.smallest("erlang_b", "servers", 0.01, **more)
