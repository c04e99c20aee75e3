"""`signals_chain(method="fast")` against elimination, which solves the same chain to round-off."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from qjax import dist, resource
from qjax._backend import jaxprs
from qjax.models.resource import by_aggregation

FIELDS = "blocking", "signal_blocking", "termination", "mean_customers", "mean_occupied"


def random_table(rng, mean, length):
    """A geometric, Poisson, constant or gapped demand. Its last entry is the mass that never fits."""
    units = np.arange(length)
    gapped = np.zeros(length)
    gapped[rng.integers(1, 2 * mean + 2, 3)] = rng.random(3)
    tables = stats.geom.pmf(units, 1 / mean), stats.poisson.pmf(units, mean), 1.0 * (units == round(mean)), gapped
    table = tables[rng.integers(4)]
    return table / table.sum()


def random_cells(seed, count, max_capacity, max_servers):
    """Cells from very light load to overload, half of them with a guard, as one batch of arguments."""
    rng = np.random.default_rng(seed)
    means = np.exp(rng.uniform(np.log(1.5), np.log(9), (2, count)))
    capacity = rng.integers(max_capacity // 2, max_capacity + 1, count)
    room = capacity / means.mean(0)
    return {
        "arrival_rate": room * np.exp(rng.uniform(-3, 1.5, count)),
        "service_rate": 1.0,
        "signal_rate": np.exp(rng.uniform(-3, 3, count)),
        "demand": np.array([random_table(rng, mean, max_capacity + 2) for mean in means[0]]),
        "signal_demand": np.array([random_table(rng, mean, max_capacity + 2) for mean in means[1]]),
        "servers": np.clip(room * rng.uniform(0.7, 2, count), 2, max_servers).astype(int),
        "capacity": capacity,
        "guard": rng.integers(0, capacity // 4) * rng.integers(0, 2, count),
        "max_servers": max_servers,
        "max_capacity": max_capacity,
    }


def errors(found, expected):
    """The greatest relative error of each cell. A result of exactly 0 must be matched exactly."""
    found, expected = (np.array([getattr(result, field) for field in FIELDS], float) for result in (found, expected))
    return (np.abs(found - expected) / (expected + 1e-300)).max(0)


@pytest.mark.slow
def test_random_cells_and_edges_are_within_one_percent_mostly_and_five_always():
    cells = random_cells(0, 40, max_capacity=40, max_servers=16)
    cells["arrival_rate"][:4] = 0, 1e-20, 1e-6, 1e9
    cells["signal_rate"][4:7] = 0, 1e-12, 1e5
    cells["guard"][4], cells["guard"][7:9] = 5, cells["capacity"][7:9] + np.array([0, 3])
    cells["servers"][9:11], cells["capacity"][11:13] = (0, 1), (0, 1)
    cells["demand"][13, :-1], cells["demand"][13, -1] = 0.7 * cells["demand"][13, :-1], 0.3
    cells["demand"][13] /= cells["demand"][13].sum()
    cells["demand"][14], cells["signal_demand"][15] = np.eye(42)[[0, -1]]
    fast = jax.jit(lambda rates: resource.signals_chain(**cells | {"arrival_rate": rates}, method="fast"))
    found, expected = fast(cells["arrival_rate"]), resource.signals_chain(**cells)  # traced, so never by elimination
    assert np.quantile(errors(found, expected), 0.9) < 0.01
    assert errors(found, expected).max() < 0.05
    np.testing.assert_allclose(found.occupancy, expected.occupancy, atol=0.005)


def test_a_small_cell_with_a_guard_is_within_a_percent():
    cell = resource.signals_chain.example
    assert errors(resource.signals_chain(**cell, method="fast"), resource.signals_chain(**cell)) < 0.01


@pytest.mark.slow
def test_large_cells_with_a_guard_are_within_a_percent_in_both_precisions():
    cells = random_cells(1, 6, max_capacity=160, max_servers=60)
    expected = resource.signals_chain(**cells)
    assert errors(resource.signals_chain(**cells, method="fast"), expected).max() < 0.01
    with jax.enable_x64(False):
        single = resource.signals_chain(**cells, method="fast")
    assert single.termination.dtype == np.float32
    for field in FIELDS:
        np.testing.assert_allclose(getattr(single, field), getattr(expected, field), rtol=0.01, atol=1e-37)


def results_at(x, method):
    """The results at (arrival rate, signal rate, two means, servers, capacity, guard), as one vector."""
    found = resource.signals_chain(
        arrival_rate=x[0],
        service_rate=1.0,
        signal_rate=x[1],
        demand=dist.Geometric(x[2]),
        signal_demand=jnp.array([0, 0, 1 - x[3], 0, 0, 0, 0, x[3]]),
        servers=x[4],
        capacity=x[5],
        guard=x[6],
        max_servers=10,
        max_capacity=30,
        method=method,
    )
    return jnp.stack([getattr(found, field) for field in FIELDS])


@pytest.mark.slow
def test_gradients_equal_finite_differences_and_follow_elimination():
    fast = jax.jit(lambda x: results_at(x, "fast"))
    gradient, exact = (jax.jit(jax.jacrev(functools.partial(results_at, method=m))) for m in ("fast", "elimination"))
    for x in np.array([[5, 2, 3, 0.4, 8.5, 26.3, 2.6], [0.3, 9, 2, 0.2, 7.2, 29.5, 9.5]]):
        differences = np.array([fast(x + step) - fast(x - step) for step in np.diag(1e-6 * x)]).T / 2e-6
        elasticities = gradient(x) * x / fast(x)[:, None]
        np.testing.assert_allclose(elasticities, differences / fast(x)[:, None], rtol=1e-5, atol=1e-7)
        expected = exact(x) * x / fast(x)[:, None]
        np.testing.assert_allclose(elasticities[:, :4], expected[:, :4], rtol=0.03, atol=0.02)
        # A derivative in a size is the difference of two logarithms, each good to 1%.
        np.testing.assert_allclose((elasticities / x)[:, 4:], (expected / x)[:, 4:], atol=0.02)
    for x in np.array([[0, 2, 3, 0.4, 8, 26, 2], [5, 0, 3, 0.4, 8, 26, 2]]):  # one-sided
        expected = np.asarray(exact(x))
        assert np.all(abs(gradient(x) - expected) <= 0.05 * abs(expected).max(1, keepdims=True) + 1e-100)
    # In a size of probability 0, the derivative is that of the fast value, and up to 30% from that of elimination.
    x, step = np.array([5, 2, 3, 0, 8, 26, 2.0]), 1e-10 * np.eye(7)[3]
    np.testing.assert_allclose(gradient(x)[:, 3], (fast(x + step) - fast(x)) / 1e-10, rtol=1e-3)
    np.testing.assert_allclose(gradient(x)[:, 3], exact(x)[:, 3], rtol=0.3)


@pytest.mark.slow
def test_a_gradient_in_a_few_numbers_stores_no_step_and_equals_finite_differences():
    def termination(x):
        rates = {"arrival_rate": x[0], "service_rate": 1.0, "signal_rate": x[1]}
        laws = {"demand": dist.Geometric(x[2]), "signal_demand": dist.Geometric(3.0)}
        return resource.signals_chain(**rates, **laws, servers=6, capacity=18, guard=x[3], method="fast").termination

    both = jax.jit(jax.vmap(jax.value_and_grad(termination))).trace(np.ones((9, 4)))
    assert jaxprs.longest(both.jaxpr.jaxpr) < 9 * 48 * 7 * 19  # a law for each cycle
    compiled = both.lower().compile()
    for x, rtol in (([4, 2, 3, 1.5], 1e-5), ([0, 2, 3, 1.5], 1e-2)):  # the second is one-sided
        above, below = x + 1e-6 * np.eye(4), np.maximum(x - 1e-6 * np.eye(4), 0)
        values, gradients = compiled(np.vstack([x, above, below]))
        differences = (values[1:5] - values[5:]) / np.diag(above - below)
        np.testing.assert_allclose(gradients[0], differences, rtol=rtol, atol=1e-9)


@pytest.mark.slow
def test_a_point_that_does_not_converge_is_eliminated_or_nan(monkeypatch):
    monkeypatch.setattr(by_aggregation, "_TOLERANCES", (1e-300, 1e-300))
    cell = {"service_rate": 1, "signal_rate": 2, "servers": 3, "capacity": 7, "guard": 1}  # sizes of no other test
    cell |= {"demand": dist.Geometric(2), "signal_demand": dist.Geometric(3)}
    exact = float(resource.signals_chain(**cell, arrival_rate=2.0).termination)
    assert resource.signals_chain(**cell, arrival_rate=2.0, method="fast").termination == pytest.approx(exact, 1e-13)
    assert np.isnan(jax.jit(lambda x: resource.signals_chain(**cell, arrival_rate=x, method="fast").termination)(2.0))


@pytest.mark.slow
def test_tiny_cells_in_heavy_overload():
    cells = {
        "arrival_rate": [100, 160.79, 477.412, 465.56],
        "service_rate": 1,
        "signal_rate": [0.001, 5.636, 0.0049, 71.12],
        "demand": [
            [0.13, 0, 0, 0.87, 0, 0, 0, 0, 0],
            [0.099, 0.02, 0, 0.881, 0, 0, 0, 0, 0],
            [0.9348, 0.0652, 0, 0, 0, 0, 0, 0, 0],
            [0.103, 0.137, 0.171, 0, 0.522, 0, 0, 0.057, 0.01],
        ],
        "signal_demand": [[0.1, 0, 0.14, 0.76, 0], [0, 0.56, 0.44, 0, 0], [0, 0.0023, 0.6358, 0, 0.3619], np.eye(5)[1]],
        "servers": [12, 4, 9, 6],
        "capacity": [2, 1, 6, 9],
        "guard": [1, 0, 3, 0],
    }
    found = resource.signals_chain(**cells, method="fast")
    assert found.mean_occupied[0] == pytest.approx(0.002768, 0.01)
    assert errors(found, resource.signals_chain(**cells)).max() < 0.01
