"""Searches of costly models and functions: how many trials they make, and that they find the right value."""

import itertools
import time
from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

import qjax
from qjax import declare, design
from qjax._declare import registry

LUMPY_CELL = {"arrival_rate": 1.06, "service_rate": 1, "signal_rate": 1, "servers": 8, "capacity": 25}
LUMPY_CELL |= {"demand": np.bincount([3, 6], [0.4, 0.6]), "signal_demand": np.bincount([8], [1.0])}
EVALUATIONS = []


@declare.model(
    "tests.previewed",
    load=declare.Number("erlangs"),
    error=declare.Number("the factor by which the fast method is off"),
    method=declare.Choice("the method", ("exact", "fast")),
    tuning=declare.Tuning(costly=True, preview={"method": "fast"}),
)
def previewed(*, load, error, method="exact") -> Annotated[jax.Array, declare.Field(probability=True)]:
    """Erlang B on two servers, which counts its evaluations."""
    jax.debug.callback(lambda _: EVALUATIONS.append(method), load)
    return load**2 / (2 + 2 * load + load**2) * (error if method == "fast" else 1)


del registry.declared[previewed.name]  # or the tests of every model would take it for one of qjax's


def counted(function):
    """Return `function` of one Python number, and the list of the numbers at which it is evaluated."""
    tried = []

    def wrapped(x):
        tried.append(float(x))
        return function(float(x))

    return wrapped, tried


@pytest.mark.parametrize("error", [1.03, 0.97, 0.4, 2.5])
def test_a_preview_finds_the_place_and_the_model_itself_decides(error):
    EVALUATIONS.clear()
    found = design.largest(previewed, "load", 0.2, {"error": error}, high=50)
    jax.effects_barrier()
    assert found.value == pytest.approx(1, rel=1e-8) and found.metrics == pytest.approx(0.2, rel=1e-8)
    assert found.feasible and found.converged
    assert len(EVALUATIONS) <= 60
    if abs(error - 1) < 0.05:
        assert EVALUATIONS.count("exact") <= 10 < EVALUATIONS.count("fast")


@pytest.mark.parametrize("span", [(0.1, 10), (0, 1e9), (2.9, 3.1)])
@pytest.mark.parametrize("shape", ["smooth", "steep", "steps"])
def test_a_costly_function_takes_few_trials_in_a_range(span, shape):
    function = {"smooth": lambda x: (x / 3) ** 2, "steep": lambda x: min(x / 3, 1.5) ** 60, "steps": lambda x: x // 1.5}
    wrapped, tried = counted(function[shape])
    limit = 1.5 if shape == "steps" else 1
    found = design.largest(wrapped, "x", limit, low=span[0], high=span[1], whole=False, costly=True)
    assert found.feasible and found.converged and found.value == pytest.approx(3, rel=1e-8)
    assert len(tried) <= (60 if shape == "steps" else 30)


def test_costly_searches_agree_with_a_scan_on_random_curves():
    rng = np.random.default_rng(0)
    for _ in range(25):
        power, scale, high = rng.uniform(0.3, 8), 10 ** rng.uniform(0, 5), int(10 ** rng.uniform(1, 9))
        wrapped, tried = counted(lambda n, power=power, scale=scale: (scale / (n + 1)) ** power)
        found = design.smallest(wrapped, "x", 1, high=high, whole=True, costly=True)
        assert (found.value, found.feasible) == (min(np.ceil(scale - 1), high), scale - 1 <= high)
        assert len(tried) <= 60


def test_a_costly_band_and_an_impossible_request_keep_the_budget():
    wrapped, tried = counted(lambda x: x**2)
    band = design.smallest(wrapped, "x", {"min": 9, "max": 9.1}, high=100, whole=False, costly=True)
    assert band.value == pytest.approx(3, rel=1e-8) and len(tried) <= 60
    wrapped, tried = counted(lambda x: 2 + (x - 3) ** 2)
    nearest = design.largest(wrapped, "x", 1, high=100, whole=False, costly=True)
    assert not nearest.feasible and nearest.value == pytest.approx(3, abs=0.05) and len(tried) <= 60


def test_a_slow_function_is_found_to_be_costly():
    wrapped, tried = counted(lambda x: time.sleep(0.005) or np.tanh(x))
    found = design.largest(wrapped, "x", 0.5, high=10, whole=False)
    assert found.value == pytest.approx(np.arctanh(0.5), rel=1e-8) and len(tried) <= 30


@pytest.mark.parametrize("whole", [True, False])
def test_the_values_tried_do_not_depend_on_the_clock(whole, monkeypatch):
    def search():
        dip, tried = counted(lambda x: 0.0 if x == 41 else 300 / (x + 1))
        return design.smallest(dip, "x", 1, high=1000, whole=whole).value, tried

    on_an_idle_machine = search()
    for clock in ("perf_counter", "monotonic", "process_time"):
        monkeypatch.setattr(time, clock, itertools.count(0.0, 10.0).__next__)
    assert search() == on_an_idle_machine
    assert on_an_idle_machine[0] == (41 if whole else pytest.approx(299))


def test_python_code_gets_the_full_search_unless_it_shows_one_plain_crossing():
    for beyond in (0.5, 2):
        hump, _ = counted(lambda x, beyond=beyond: 0.5 if 40 <= x <= 50 else 2 + x if x < 900 else beyond)
        assert design.smallest(hump, "x", 1, high=2000, whole=False).value == pytest.approx(40)


def test_a_jax_function_is_costly_by_its_operations():
    points = []

    def heavy(x: float):
        jax.debug.callback(points.append, x)
        return jnp.tanh(x + jnp.zeros(2_000_000)).mean()

    assert design.largest(heavy, "x", 0.5, high=10).value == pytest.approx(np.arctanh(0.5), rel=1e-8)
    jax.effects_barrier()
    assert len(points) <= 30


def test_a_function_that_is_slow_only_while_it_is_traced_keeps_its_scan():
    def dip(capacity):
        time.sleep(0.1)
        return jnp.where((capacity == 41) | (capacity >= 60), 0.0, 1.0)

    assert design.smallest(dip, "capacity", 0.5, high=64).value == 41


@pytest.mark.slow
def test_a_function_around_a_chain_takes_few_evaluations():
    evaluations = []

    def blocking(radius: float):
        jax.debug.callback(evaluations.append, radius)
        return qjax.resource.signals_chain(**LUMPY_CELL | {"arrival_rate": radius**2}).blocking

    found = design.largest(blocking, "radius", 0.1, low=0.1, high=10)
    jax.effects_barrier()
    assert len(evaluations) <= 25
    assert found.value == pytest.approx(brentq(lambda r: blocking(r) - 0.1, 0.1, 10), rel=1e-8)


@pytest.mark.slow
def test_a_function_that_compiles_for_each_value_takes_about_ten_trials():
    tried = set()

    def blocking(places: int):
        tried.add(int(places))
        return qjax.finite_queue(arrival_rate=0.9, service_rate=1, servers=1, places=places).blocking

    n = np.arange(1, 101)
    expected = n[(0.1 * 0.9**n / (1 - 0.9 ** (n + 1)) <= 0.002).argmax()]
    assert design.smallest(blocking, "places", 0.002, low=1, high=100).value == expected
    assert len(tried) <= 12


def test_the_least_guard_is_least_although_termination_is_not_monotone():
    every = qjax.resource.signals_chain(**LUMPY_CELL, guard=np.arange(23)).termination
    assert every[11] < 2.1e-5 < every[12]
    limits = np.append(np.geomspace(1e-5, 2e-2, 12), 2.1e-5)
    found = design.smallest("resource.signals_chain", "guard", {"termination": limits}, LUMPY_CELL)
    np.testing.assert_array_equal(found.value, (every <= limits[:, None]).argmax(1))
    assert found.value[-1] == 11 and found.metrics.occupancy.shape == (13, 26)


def test_a_guard_that_cannot_help_blames_the_limit_that_the_user_set():
    cell = LUMPY_CELL | {"signal_demand": np.bincount([8, 26], [0.99, 0.01])}  # 26 units never fit
    found = design.smallest("resource.signals_chain", "guard", {"termination": 1e-4}, cell)
    assert [violation.metric for violation in found.violations] == ["termination"]
    assert "blocking" not in found.message and found.metrics.blocking < 0.999
    shut_out = design.smallest("resource.signals_chain", "guard", {"termination": 1e-4}, cell, low=24)
    assert "the model's own limit" in shut_out.message


@pytest.mark.slow
def test_the_least_capacity_of_a_chain_is_confirmed_by_elimination():
    cell = {"arrival_rate": 12, "service_rate": 1, "signal_rate": 5, "servers": 100}
    cell |= {"demand": qjax.dist.Geometric(mean=4), "signal_demand": qjax.dist.Geometric(mean=10 / 3)}
    found = design.smallest("resource.signals_chain", "capacity", {"blocking": 0.01}, cell)
    exact = qjax.resource.signals_chain(**cell, capacity=found.value - np.arange(2))
    assert exact.blocking[0] <= 0.01 < exact.blocking[1]
    np.testing.assert_allclose(found.metrics.occupancy, exact.occupancy[0], rtol=1e-9, atol=1e-300)
