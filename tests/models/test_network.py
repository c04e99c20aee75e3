"""Loss networks against a plain NumPy fixed point, Kelly's implied costs, single links and their edges."""

import json
import pickle

import jax
import numpy as np
import pytest

import qjax
from qjax.network import Routes, loss

SERIES = {
    "loads": np.array([[6, 1], [4, 0.5], [3, 1]]),
    "demands": (1, 4),
    "routes": ((0,), (1,), (0, 1)),
    "capacities": np.array([28, 22]),
}
# Links 0 to 5 form a ring, links 6 and 7 carry one route alone, and link 8 is on none.
ROUTES = [[(first + hop) % 6 for hop in range(length)] for first in range(6) for length in (1, 3, 5)] + [[6, 0, 7]]
RING = {"demands": (1, 4), "routes": ROUTES, "max_capacity": 40}


def plain_blocking(loads, demands, capacity):
    """Kaufman and Roberts's recursion in extended precision: the blocking and its complement."""
    weights = np.zeros(capacity + 1, np.longdouble)
    weights[0] = 1
    for n in range(1, capacity + 1):
        weights[n] = sum(a * t * weights[n - t] for a, t in zip(loads, demands, strict=True) if t <= n) / n
    cuts = [max(capacity + 1 - t, 0) for t in demands]
    return np.array([[weights[cut:].sum(), weights[:cut].sum()] for cut in cuts]).T / weights.sum()


def assert_is_fixed_point(found, loads, capacities):
    """One substitution by the definition, with no logarithm or division, gives the link blockings back."""
    accepted = 1 - np.asarray(found.link_blocking)
    assert found.converged
    for link, capacity in enumerate(capacities):
        offered = np.zeros(2)
        for load, route in zip(loads, ROUTES, strict=True):
            if link in route:
                offered += load * accepted[[other for other in route if other != link]].prod(0)
        expected = plain_blocking(offered, (1, 4), capacity)[0].astype(float)
        np.testing.assert_allclose(found.link_blocking[link], expected, rtol=1e-8, atol=1e-100)
    np.testing.assert_allclose(found.blocking, [1 - accepted[route].prod(0) for route in ROUTES], atol=1e-14)


def test_the_known_values():
    found = loss(**SERIES)
    np.testing.assert_allclose(found.blocking[2], [0.0297464031, 0.1636978491], rtol=1e-8)
    np.testing.assert_allclose(found.lost_share, 0.0597443004, rtol=1e-8)


@pytest.mark.slow
def test_one_link_is_the_multirate_link_at_any_load_and_real_capacity():
    loads = np.array([1e-9, 0.1, 1, 100, 1e8])[:, None, None] * [10.0, 2.0]
    capacities = np.array([0, 2.5, 3, 3.25, 20, 29.5])
    link = qjax.multirate.link(loads=loads, demands=[1, 4], capacity=capacities).blocking
    split = loads[:, :, None] * [[0.25], [0.75]]
    found = loss(loads=split, demands=[1, 4], routes=[[0], [0]], capacities=capacities[:, None])
    assert found.converged.all()
    np.testing.assert_allclose(found.link_blocking[..., 0, :], link, rtol=1e-10)
    np.testing.assert_allclose(found.blocking[..., 1, :], link, rtol=1e-10)


@pytest.mark.parametrize("overload", [0, 0.01, 1, 1.5, 3, 100, 1e4])
def test_converges_at_any_load_with_idle_routes_and_closed_links(overload):
    rng = np.random.default_rng(round(100 * overload))
    for trial in range(8):
        loads = overload * rng.lognormal(size=(len(ROUTES), 2)) * [1, 0.2] * (rng.random((len(ROUTES), 2)) > 0.2)
        capacities = rng.integers(0 if trial % 2 else 20, 41, 9) if trial else np.full(9, 40)
        capacities[2] *= trial != 3
        found = loss(**RING, loads=loads, capacities=capacities)
        assert_is_fixed_point(found, loads, capacities)
        assert (found.link_blocking[8] == (capacities[8] < np.array([1, 4]))).all()
        if trial == 3:
            assert (found.blocking[np.array([2 in route for route in ROUTES])] == 1).all()


@pytest.mark.slow
def test_says_when_it_has_not_converged(monkeypatch):
    monkeypatch.setattr("qjax.models.network.reduced_load._MAX_STEPS", 2)
    found = loss(loads=[[50.0], [60.0]], demands=[1], routes=[[1, 0], [0]], capacities=[3, 4])
    assert not found.converged


@pytest.mark.slow
def test_the_gradient_in_a_routes_load_is_kellys_implied_cost():
    crosses = np.array([[link in route for route in ROUTES] for link in range(8)], float)
    capacities, network = np.array([20, 22, 24, 20, 22, 24, 3, 3]), {"demands": [1], "routes": ROUTES}

    def carried(loads):
        found = loss(**network, loads=loads[:, None], capacities=capacities)
        return loads @ (1 - found.blocking[:, 0]), found

    gradient_of = jax.jit(jax.grad(carried, has_aux=True))
    for overload in (1, 100):
        loads = overload * np.random.default_rng(0).lognormal(size=len(ROUTES))
        loads[4] = 0
        gradient, found = gradient_of(loads)
        passes, link_passes = 1 - np.asarray(found.blocking[:, 0]), 1 - np.asarray(found.link_blocking[:, 0])
        thinned = crosses * loads * passes / link_passes[:, None]
        one_less = [plain_blocking([a], [1], c - 1)[0, 0] for a, c in zip(thinned.sum(1), capacities, strict=True)]
        weighted = thinned * (np.array(one_less, float) - (1 - link_passes))[:, None]
        # cost[l] = Σ_r weighted[l, r] (1 − the costs of the other links of r)
        coupling = weighted @ crosses.T * (1 - np.eye(8))
        costs = np.linalg.solve(np.eye(8) + coupling, weighted.sum(1))
        np.testing.assert_allclose(gradient, passes * (1 - costs @ crosses), rtol=1e-7, atol=1e-12)


@pytest.mark.slow
def test_one_sided_gradients_at_a_closed_link_an_idle_route_and_an_unused_link():
    def lost(loads, capacities):
        return loss(**RING, loads=loads, capacities=capacities).lost_share

    loads, capacities = np.ones((len(ROUTES), 2)) * [1, 0.2], np.array([20, 0, 20, 3, 18, 20, 4, 6, 5.0])
    loads[6] = 0
    both = jax.jit(jax.value_and_grad(lost, (0, 1)))
    value, (by_load, by_capacity) = both(loads, capacities)
    for route, call_class in (6, 0), (6, 1), (3, 0):
        more = loads.copy()
        more[route, call_class] += 1e-7
        np.testing.assert_allclose(by_load[route, call_class], (both(more, capacities)[0] - value) / 1e-7, rtol=1e-4)
    differences = [(both(loads, capacities + step)[0] - value) / 1e-7 for step in 1e-7 * np.eye(9)]
    np.testing.assert_allclose(by_capacity, differences, rtol=1e-4, atol=1e-8)


@pytest.mark.slow
def test_float32_converges_in_a_hundredfold_overload():
    loads = np.array([1, 100])[:, None, None] * np.ones((len(ROUTES), 2)) * [1, 0.2]
    exact = [loss(**RING, loads=each, capacities=np.full(9, 30)) for each in loads]
    with jax.enable_x64(False):
        rough = loss(**RING, loads=loads, capacities=np.full(9, 30))
    assert rough.converged.all()
    np.testing.assert_allclose(rough.blocking, [each.blocking for each in exact], rtol=1e-3)
    np.testing.assert_allclose(rough.link_blocking, [each.link_blocking for each in exact], rtol=1e-3, atol=1e-12)


@pytest.mark.parametrize(
    ("routes", "message"),
    [
        ([[0], [1], [0, 2]], "route 2 names link 2, but capacities has only the links 0 to 1"),
        ([[0], [1, 0, 1], [0, 1]], "route 1 names link 1 twice"),
        ([[0], [-1], [0, 1]], "from 0, got -1 in route 1"),
        ([[0], [1], [0, 0.5]], "from 0, got 0.5 in route 2"),
        ([[0], [], [0, 1]], "route 1 must list one link number or more"),
        ([[0], [1], [("a", "b")]], "route 2 must list"),
        ([0, 1, 1], "route 0 must list"),
        ("0, 1", "routes must be a list of link numbers for each route"),
        ([[0], [1]], "loads has 3 entries along the route axis, but routes has 2"),
    ],
)
def test_a_bad_route_is_refused_by_its_number(routes, message):
    with pytest.raises(ValueError, match=message):
        loss(**SERIES | {"routes": routes})


def test_routes_are_static_and_equal_by_content():
    with pytest.raises(ValueError, match="routes is static"):
        jax.jit(lambda routes: loss(**SERIES | {"routes": routes}))(SERIES["routes"])
    routes = Routes([np.array([0]), range(1, 2), (0.0, 1)])
    assert len({routes, Routes(SERIES["routes"]), pickle.loads(pickle.dumps(routes))}) == 1
    assert routes != Routes([[0, 1], [0], [1]])
    assert json.dumps(routes) == "[[0], [1], [0, 1]]"
    assert loss.read(loss.bind(**SERIES | {"capacities": 9}))["capacities"].tolist() == [9, 9]


@pytest.mark.slow
def test_routes_can_be_swept_and_a_store_resumes_only_the_same_routes(tmp_path):
    other = [[0], [1], [1]]
    swept = qjax.sweep(loss, {"routes": [SERIES["routes"], other]}, {k: v for k, v in SERIES.items() if k != "routes"})
    np.testing.assert_allclose(swept.lost_share[0], 0.0597443004, rtol=1e-8)
    assert (swept.blocking[1, 1] == swept.blocking[1, 2]).all()

    grid, store = {"loads.2.0": [3.0, 4.0]}, tmp_path / "network.zarr"
    first = qjax.sweep(loss, grid, SERIES, store=store).lost_share.values
    again = qjax.sweep(loss, grid, SERIES | {"routes": Routes(SERIES["routes"])}, store=store)
    np.testing.assert_array_equal(again.lost_share, first)
    with pytest.raises(ValueError, match="fixed values"):
        qjax.sweep(loss, grid, SERIES | {"routes": other}, store=store)


@pytest.mark.slow
def test_one_capacity_can_be_dimensioned():
    found = qjax.design.smallest(loss, "capacities.1", {"blocking.1.1": 0.01}, SERIES, high=60)
    blocking = loss(**SERIES | {"capacities": [[28, found.value - 1], [28, found.value]]}).blocking[:, 1, 1]
    assert blocking[0] > 0.01 >= blocking[1]
