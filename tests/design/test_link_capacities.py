"""The cheapest capacities of a network, against every candidate of a small one."""

import itertools

import numpy as np
import pytest

from qjax.design.tasks.link_capacities import link_capacities
from qjax.network import loss

NETWORK = {"loads": [[3, 0.5], [2, 0], [1.5, 0.5], [0, 0]], "demands": [1, 2], "routes": [[0], [1], [0, 1], [1, 2]]}


@pytest.mark.slow
def test_the_cost_is_the_least_of_all_capacities():
    candidates = np.array(list(itertools.product(range(20), range(20), range(4), [0])))
    blocking = np.asarray(loss(**NETWORK, capacities=candidates).blocking)
    route_1_only = np.array([[1], [0.01], [1], [1]])
    for limits, costs in (0.02, [1, 1, 1, 1]), ([0.01, 0.05], [5, 1, 2, 1]), (route_1_only, [1, 1, 1, 1]):
        found = link_capacities(**NETWORK, max_blocking=limits, costs=costs)
        assert found.feasible and (found.metrics.blocking <= limits).all()
        assert found.cost == (candidates[(blocking <= limits).all((1, 2))] @ costs).min()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"max_blocking": 0}, r"max_blocking must be a finite number in \(0, 1\], got 0"),
        ({"max_blocking": [0.1, 0.1, 0.1]}, r"max_blocking must broadcast to \(4, 2\)"),
        ({"costs": [1, 1]}, "costs must be one number or one for each of 3 links"),
        ({"costs": [1, 0, 1]}, "costs must be a finite number > 0"),
        ({"loads": np.ones((2, 4, 2))}, "of one network"),
        ({"loads": -np.ones((4, 2))}, "loads must"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        link_capacities(**NETWORK | {"max_blocking": 0.01} | change)


@pytest.mark.slow
def test_it_shows_its_rounds_and_ctrl_c_leaves_the_best_capacities(capsys, monkeypatch):
    link_capacities(**NETWORK, max_blocking=0.02, progress=True)
    assert "link_capacities" in capsys.readouterr().err

    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("qjax.design.reports.progress.Watch.advance", interrupt)
    with pytest.raises(KeyboardInterrupt) as stopped:
        link_capacities(**NETWORK, max_blocking=0.02)
    assert (loss(**NETWORK, capacities=stopped.value.best["capacities"]).blocking <= 0.02).all()
