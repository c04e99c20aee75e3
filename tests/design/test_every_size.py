"""Searches that take every size from one pass, against the model at each size in turn."""

import numpy as np
import pytest

import qjax
from qjax import design
from qjax.design.problems import Problems

DEMANDS = {"demands": [1, 8]}


@pytest.fixture(scope="module")
def cells():
    """Return 300 links from light load on, their limits, and their blocking with axes (capacity, link, class)."""
    rng = np.random.default_rng(1)
    loads = np.column_stack([10 ** rng.uniform(-2, 1.5, 300), rng.uniform(0.1, 6, 300)])
    limits = np.column_stack([10 ** rng.uniform(-4, -1, 300), rng.choice([1, 0.3, 0.01], 300)])
    weights = np.zeros((8 + 201, 300))  # the recursion of Kaufman and Roberts, after 8 states of no weight
    weights[8] = 1
    for n in range(1, 201):
        weights[8 + n] = (loads[:, 0] * weights[7 + n] + 8 * loads[:, 1] * weights[n]) / n
    top = np.stack([weights[8:], sum(weights[8 - k : 209 - k] for k in range(8))], -1)
    return loads, limits, np.minimum(top / weights[8:].cumsum(0)[..., None], 1)


@pytest.mark.slow
def test_a_large_table_gets_the_least_capacities_and_the_results_of_a_direct_call(cells, monkeypatch):
    loads, limits, blocking = cells
    rows_evaluated, evaluate = [], Problems.evaluate
    monkeypatch.setattr(Problems, "evaluate", lambda *a, **k: rows_evaluated.append(len(a[1])) or evaluate(*a, **k))
    found = design.smallest("multirate.link", "capacity", {"blocking": limits}, DEMANDS | {"loads": loads})
    np.testing.assert_array_equal(found.value, (blocking <= limits).all(2).argmax(0))
    assert found.feasible.all() and found.converged.all()
    assert sum(rows_evaluated) <= 2 * len(loads)  # for the results alone
    direct = qjax.multirate.link(loads=loads, capacity=found.value, **DEMANDS)
    for ours, theirs in zip(found.metrics, direct, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-200, strict=True)


def test_a_range_gives_the_least_in_it_or_the_nearest(cells):
    loads, limits, blocking = (array[..., :20, :] for array in cells)
    found = design.smallest(
        "multirate.link", "capacity", {"blocking": limits}, DEMANDS | {"loads": loads}, low=9, high=60
    )
    beyond = np.maximum(np.arcsinh(10 * blocking[9:61] / limits) - np.arcsinh(10), 0).sum(2)
    np.testing.assert_array_equal(found.value, 9 + beyond.argmin(0))
    np.testing.assert_array_equal(found.feasible, beyond.min(0) == 0)
    assert 0 < found.feasible.sum() < 20


@pytest.mark.slow
def test_the_greatest_size_and_a_limit_that_no_size_meets():
    loads, floor = np.array([3.0, 200, 5000]), design.at_least(0.01)
    found = design.largest("erlang_b", "servers", floor, {"load": loads})
    np.testing.assert_array_equal(found.value, np.floor(qjax.erlang_b_servers(loads, 0.01)))
    busy = design.smallest("multirate.link", "capacity", {"mean_occupied": {"min": 50}}, DEMANDS | {"loads": [2, 1]})
    assert (busy.feasible, busy.converged, busy.metrics.mean_occupied) == (False, True, pytest.approx(10))


def test_a_row_of_absurd_traffic_is_reported_before_the_search_and_fails_alone(cells):
    loads, limits, blocking = (array[..., :20, :] for array in cells)
    rows = {"loads": np.vstack([loads[:19], [1e9, 1]]), "limits.blocking": limits}
    with pytest.warns(design.DesignWarning, match=r"problem \[19\] offers 1e\+09 erlangs"):
        found = design.smallest("multirate.link", "capacity", None, DEMANDS, points=rows)
    np.testing.assert_array_equal(found.value[:19], (blocking <= limits).all(2).argmax(0)[:19])
    assert found.feasible.tolist() == [True] * 19 + [False] and not found.converged[19]
