"""`smallest` and `largest` against plain scans and the inverses of Erlang B."""

import jax
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import design


@pytest.fixture
def compilations():
    """Yield a list that grows whenever JAX prepares a program for compiling, in any thread."""
    events = []

    def listen(event, seconds, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_a_table_of_servers_is_the_inverse_of_erlang_b_and_compiles_once(compilations):
    load, limit = np.array([1e-3, 1, 100, 1e6]), np.array([[0.3], [1e-2], [1e-9]])
    found = design.smallest("erlang_b", "servers", {"erlang_b": limit}, {"load": load})
    np.testing.assert_array_equal(found.value, np.ceil(qjax.erlang_b_servers(load, limit)))
    assert found.feasible.all() and found.converged.all() and (found.metrics <= limit).all()
    compiled_at_first = len(compilations)
    design.smallest("erlang_b", "servers", limit / 2, {"load": load * 3})
    assert len(compilations) == compiled_at_first


def test_a_limit_that_ties_is_met_and_one_just_below_is_not():
    tie = float(qjax.erlang_b(10, 17))
    values = [
        design.smallest(qjax.erlang_b, "servers", limit, {"load": 10}).value for limit in (tie, tie * (1 - 1e-13))
    ]
    assert values == [17, 18]


def test_the_greatest_load_is_precise_and_inside_its_limit_from_any_precision():
    limit = np.array([1e-40, 1e-9, 0.01, 0.9])
    with jax.enable_x64(False):
        found = design.largest("erlang_b", "load", limit, {"servers": 2})
    np.testing.assert_allclose(found.value, qjax.erlang_b_load(2, limit), rtol=1e-8)
    assert (qjax.erlang_b(found.value, 2) <= limit).all()
    assert design.largest("erlang_b", "load", 2, {"servers": 2}).converged is False


def test_the_least_capacity_is_least_although_blocking_ripples():
    rng, fixed = np.random.default_rng(0), {"demands": [1, 8], "queue": 0, "max_capacity": 300}
    loads = np.column_stack([10 ** rng.uniform(-2, 1, 40), rng.uniform(1, 15, 40)])
    limits = np.column_stack([10 ** rng.uniform(-4, -1, 40), rng.choice([1, 0.3, 0.01], 40)])
    met = (qjax.multirate.link(loads=loads, capacity=np.arange(301)[:, None], **fixed).blocking <= limits).all(2)
    assert (met[:-1] & ~met[1:]).any(0).sum() > 10
    found = design.smallest(qjax.multirate.link, "capacity", {"blocking": limits}, fixed | {"loads": loads})
    np.testing.assert_array_equal(found.value, met.argmax(0))


def test_a_vector_is_scaled_and_a_dotted_key_moves_one_entry():
    fixed = {"loads": [10, 1], "demands": [1, 8], "capacity": 60}
    scaled = design.largest("multirate.link", "loads", {"blocking.1": 0.05}, fixed)
    np.testing.assert_allclose(scaled.value, scaled.scale * np.array([10, 1]))
    assert scaled.metrics.blocking[1] == pytest.approx(0.05, rel=1e-8)
    part = design.largest("multirate.link", "loads.0", {"blocking.1": 0.05}, fixed | {"loads.1": scaled.scale})
    assert part.value == pytest.approx(scaled.value[0], rel=1e-8)


def test_a_static_size_and_a_table_over_one():
    blocking = [float(qjax.engset(0.5, 3, sources)) for sources in (6, 7)]
    assert design.largest("engset", "sources", np.mean(blocking), {"intensity": 0.5, "servers": 3}).value == 6
    table = design.smallest("engset", "servers", np.mean(blocking), {"intensity": 0.5, "sources": [6, 7]})
    assert table.value.tolist() == [3, 4]


def test_two_sided_limits_and_an_impossible_request():
    window = design.smallest("erlang_b", "servers", {"min": 0.0099, "max": 0.01}, {"load": 10_000})
    assert window.feasible and window.value == np.ceil(qjax.erlang_b_servers(10_000, 0.01))
    found = design.smallest("erlang_b", "servers", 0.01, {"load": 100}, high=100)
    assert (found.feasible, found.value) == (False, 100)
    assert found.violations == [("erlang_b", 0.01, pytest.approx(0.0757004527), ())]


def test_overload_at_first_is_not_taken_for_a_floor():
    def link(capacity):
        return {"wide": np.where(capacity == 0, np.nan, np.minimum(1, (50_000 / np.maximum(capacity, 1)) ** 9))}

    def floored(capacity):
        return 0.1 + 0.5**capacity

    assert design.smallest(link, "capacity", {"wide": 2.0**-9}).value == 100_000
    found = design.smallest(floored, "capacity", {"floored": 0.01})
    assert (found.feasible, found.converged, found.metrics) == (False, True, pytest.approx(0.1))


def test_functions_that_trace_or_only_take_numbers():
    def group(load, servers):
        return {"blocking": qjax.erlang_b(load, servers)}

    assert design.smallest(group, "servers", {"blocking": 0.01}, {"load": [10, 100]}).value.tolist() == [18, 117]
    assert design.smallest(
        lambda n, w: np.array(w) / float(n) + 1 / n, "n", 0.03, {"w": [1, 2]}, whole=True
    ).value.tolist() == [67, 100]
    assert design.smallest(lambda n, w: max(w) / float(n), "n", 0.03, {"w": [1, 2]}, whole=True).value == 67


def test_a_point_that_a_function_refuses_meets_no_limit_and_slows_nothing():
    calls = []

    def share(n: int):
        calls.append(n)
        if np.any(np.asarray(n) == 0):
            raise ValueError("no servers")
        return 1 / np.asarray(n)

    assert design.smallest(share, "n", 0.003).value == 334
    assert len(calls) < 80


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("erlang_z", "servers", 0.01, {"load": 1}), "unknown model"),
        (("erlang_b", "server", 0.01, {"load": 1}), "Did you mean 'servers'"),
        (("erlang_b", "servers", {"blocking": 0.01}, {"load": 1}), "unknown metric 'blocking'.*erlang_b"),
        (("erlang_b", "servers", 0.01, {"load": [1, -1]}), "load must be"),
        (("erlang_b", "servers", 0.01, {}), "needs load"),
        (("erlang_b", "servers", {}, {"load": 1}), "limits is empty"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        design.smallest(*arguments)


@pytest.mark.parametrize("unit", [1e-15, 1, 1e9])
def test_a_band_between_two_rungs_is_found_in_any_unit_of_time(unit):
    fixed, band = {"servers": 100, "service_rate": unit, "abandon_rate": 0}, {"waiting": {"min": 0.5, "max": 0.6}}
    ends = [solver("erlang_a", "arrival_rate", band, fixed) for solver in (design.smallest, design.largest)]
    assert all(end.feasible for end in ends)
    np.testing.assert_allclose([end.metrics.waiting for end in ends], [0.5, 0.6], rtol=1e-8)
    assert ends[0].value / unit == pytest.approx(94.915, abs=1e-3)


def test_no_traffic_needs_no_servers():
    found = design.smallest("erlang_b", "servers", 0.01, {"load": [0, 1e-9]})
    assert found.value.tolist() == [0, 1] and found.feasible.all()
    link = {"loads": [0, 0], "loads.1": [0, 1e-3], "demands": [1, 8]}
    assert design.smallest("multirate.link", "capacity", {"blocking": 0.01}, link).value.tolist() == [0, 8]


@pytest.mark.slow
def test_the_least_secondary_is_what_the_real_network_needs():
    network = {"loads": [[8, 0, 8 / 3], [4, 2, 0]], "demands": [1, 2, 3], "capacities": [20, 10], "queues": 10}
    assert design.smallest("multirate.overflow_chain", "secondary_capacity", {"lost_share": 1e-4}, network).value == 19


@pytest.mark.slow
def test_a_size_does_not_meet_its_limit_by_shutting_everybody_out():
    system = {"load": 1.5, "demand": qjax.dist.Uniform(4, 6)}
    found = design.smallest("fractional.queue", "capacity", {"waiting": 0.05}, system)
    waiting = qjax.fractional.queue(**system, capacity=np.arange(1, found.value + 1)).waiting
    assert waiting[0] == 0 and waiting[-1] <= 0.05 < waiting[5:-1].min()


@pytest.mark.parametrize("column", [np.linspace(1, 30, 40), pd.Series(np.linspace(1, 30, 39))])
def test_a_function_of_one_point_gets_one_entry_at_a_time(column):
    def blocking(load: float, servers):
        n = np.arange(40)
        weights = jax.numpy.cumprod(jax.numpy.where(n > 0, load / np.maximum(n, 1), 1)) * (n <= servers)
        return (weights * (n == servers)).sum() / weights.sum()

    found = design.smallest(blocking, "servers", 0.05, {"load": column})
    np.testing.assert_array_equal(found.value, np.ceil(qjax.erlang_b_servers(column, 0.05)))
    with pytest.raises(ValueError, match="load has extra axes"):
        qjax.sweep(blocking, {"servers": [5]}, {"load": column})


def test_a_vector_in_the_plural_stays_whole():
    def worst(loads, capacity):
        return qjax.multirate.link(loads=loads, demands=[1, 2], capacity=capacity, max_capacity=64).blocking.max()

    with pytest.warns(design.DesignWarning, match=r"loads is read as one vector.*vectors="):
        found = design.smallest(worst, "capacity", 0.05, {"loads": [3, 1]}, high=64)
    swept = qjax.sweep(worst, {"capacity": range(20)}, {"loads": [3, 1]})
    assert found.value == (swept.worst.values <= 0.05).argmax()
