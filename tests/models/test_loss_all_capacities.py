"""`resource.loss` at every capacity from one pass, against the model point by point."""

import jax
import numpy as np
import pytest

import qjax
from qjax import dist, resource
from qjax._engine.evaluation import has_one_pass
from qjax.models.resource import all_capacities

METRICS = ["blocking", "mean_customers", "mean_occupied"]
DEMANDS = [dist.Geometric(1.5), dist.Table([0.2, 0, 0, 0.5, 0, 0, 0, 0.3])]


def swept(loads, capacities, monkeypatch, dtype="float64", **fixed):
    """The sweep over loads and capacities, which must have gone through the one pass."""
    passes, weights = [], all_capacities._weights
    monkeypatch.setattr(all_capacities, "_weights", lambda *args: passes.append(1) or weights(*args))
    fixed |= {"loads": [1.0, 0.0], "demands": DEMANDS}
    grid = {"loads.0": loads[0], "loads.1": loads[1], "capacity": capacities}
    found = qjax.sweep(resource.loss, grid, fixed, metrics=METRICS, dtype=dtype)
    assert passes
    return found


def point_by_point(loads, capacities, servers):
    loads = np.stack(np.broadcast_arrays(loads[0][:, None], loads[1]), -1)[:, :, None]
    return resource.loss(loads=loads, demands=DEMANDS, servers=servers, capacity=capacities, method="direct")


@pytest.mark.parametrize(
    ("servers", "max_load", "method", "dtype", "rtol", "atol"),
    [
        (17, 90, "direct", "float64", 1e-9, 1e-250),
        pytest.param(0, 90, "direct", "float64", 1e-9, 1e-250, marks=pytest.mark.slow),
        pytest.param(30.5, 90, "direct", "float32", 1e-3, 1e-30, marks=pytest.mark.slow),
        pytest.param(3000, 590, "auto", "float64", 1e-9, 1e-40, marks=pytest.mark.slow),
    ],
)
def test_one_pass_equals_each_point(monkeypatch, servers, max_load, method, dtype, rtol, atol):
    loads, capacities = (np.array([0, 1e-12, 0.3, 9, max_load]), np.array([0, 4.0])), np.arange(71)
    found = swept(loads, capacities, monkeypatch, dtype, servers=servers, method=method)
    expected = point_by_point(loads, capacities, servers)
    for metric in METRICS:
        np.testing.assert_allclose(found[metric], getattr(expected, metric), rtol=rtol, atol=atol, err_msg=metric)


def test_a_load_beyond_its_range_goes_point_by_point():
    with jax.enable_x64(True):
        values = resource.loss.read_point({"loads": [1.0, 2.0], "demands": DEMANDS, "servers": 9, "capacity": 9}, {})
        taken = [
            has_one_pass(resource.loss, values, {"loads.0": np.array([x])}, "capacity", METRICS) for x in (5, 700.0)
        ]
    assert taken == [True, False]
