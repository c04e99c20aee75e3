"""`grid=` on the searches that solve one problem at a time, and on a trade-off."""

import numpy as np
import pytest

import qjax
from qjax import design


def test_a_trade_off_has_a_curve_for_each_point():
    limits, loads = [0.001, 0.01, 0.1], [5.0, 20]
    curves = design.trade_off(design.smallest, "erlang_b", limits, "erlang_b", "servers", None, grid={"load": loads})
    expected = np.ceil(qjax.erlang_b_servers(np.array(loads)[:, None], np.array(limits)))
    np.testing.assert_array_equal(curves.objective, expected)
    assert [text.get_text() for text in curves.plot().axes[0].get_legend().texts] == ["load = 5", "load = 20"]
    assert "load = 20\n" in repr(curves)


@pytest.mark.slow
def test_minimize_passes_each_point_as_keywords_and_limits():
    def distance(x, *, target):
        return (x - target) ** 2, {"size": x}

    grid = {"target": [1.0, 3], "limits.size": [2.0, 5]}
    found = design.minimize(distance, design.Bounded(0.5, 0, 9), grid=grid, starts=1)
    np.testing.assert_allclose(found.variables, [[1, 1], [2, 3]], atol=1e-3)
    assert list(qjax.table(found))[:4] == ["target", "limits.size", "variables", "objective"]
    assert found.plot().axes[0].get_xlabel() == "target"


@pytest.mark.slow
def test_a_network_of_one_link_needs_what_erlang_says():
    link = {"loads": [[5.0]], "demands": [1], "routes": [[0]]}
    found = design.link_capacities(**link, grid={"loads.0.0": [5.0, 7], "max_blocking": [0.01, 0.1]})
    expected = np.ceil(qjax.erlang_b_servers(np.array([[5.0], [7]]), np.array([0.01, 0.1])))
    np.testing.assert_array_equal(found.capacities[..., 0], expected)
    assert qjax.table(found)["max_blocking"].tolist() == [0.01, 0.1] * 2 and found.feasible.all()
    assert found.plot().axes[0].get_ylabel() == "max_blocking"
    with pytest.raises(ValueError, match="unknown grid key 'load'"):
        design.link_capacities(**link, max_blocking=0.1, grid={"load": [1.0]})
