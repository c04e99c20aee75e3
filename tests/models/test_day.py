"""`call_centre_day` and `erlang_b_offered`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm

import qjax
from experiments.day import simulate_day
from qjax import call_centre_day

CALLS = np.array([120.0, 200, 240, 200, 150, 120])
MORNING = {"calls": CALLS, "period": 900, "handle_time": 360, "agents": 80, "within": 20}
FIELDS = ("service_level", "waiting", "abandonment", "occupancy", "left_waiting")


def by_matrices(calls, period, handle_time, agents, within, patience, present, size=90):
    """The fields (field, interval) from matrix exponentials: of the calls present, and of one call's place in line."""
    n, law, rows = np.arange(size), np.eye(size)[present], []
    for offered, handle, staff in zip(calls, handle_time, agents, strict=True):
        queue = np.maximum(n - staff, 0)
        rates = np.eye(size, k=1) * offered / period + np.diag(((n - queue) / handle + queue / patience)[1:], -1)
        both = np.zeros((size + 1, size + 1))
        both[:size, :size], both[size, :size] = (rates - np.diag(rates.sum(1))) * period, law
        exponential = expm(both)
        law, average = law @ exponential[:size, :size], exponential[size, :size]
        moves = np.append(0, staff / handle + n[:-1] / patience)  # place 0 is "answered"
        line = np.diag(moves[1:], -1) - np.diag(moves + (n > 0) / patience)
        place = np.maximum(n + 1 - staff, 0)
        in_time, ever = (average @ expm(line * time)[place, 0] for time in (within, 100 * patience))
        rows.append([in_time, average[staff:].sum(), 1 - ever, average @ (n - queue) / staff, law @ queue])
    return np.transpose(rows)


def test_a_morning_surge():
    found = call_centre_day(**MORNING)
    levels = [0.9999999912, 0.9075130480, 0.2278850150, 0.0665945987, 0.3584982320, 0.8853753638]
    np.testing.assert_allclose(found.service_level, levels, rtol=2e-9)
    np.testing.assert_allclose(
        found.left_waiting[1:], [3.72536985, 41.2687904, 42.2800751, 10.0268728, 0.178672118], 1e-8
    )
    assert found.left_waiting[0] == pytest.approx(9.0156e-7, rel=1e-5)
    assert found.converged


@pytest.mark.parametrize("seed", range(3))
def test_random_days_with_impatience_equal_matrix_exponentials(seed):
    rng = np.random.default_rng(seed)
    day = {"calls": rng.uniform(5, 50, 6), "handle_time": rng.uniform(100, 400, 6), "agents": rng.integers(1, 16, 6)}
    day |= {"period": 900, "within": 40 * seed, "patience": rng.uniform(20, 400), "present": 7 * seed}
    np.testing.assert_allclose(call_centre_day(**day)[:5], by_matrices(**day), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("patience", [np.inf, 100.0])
def test_a_long_constant_day_equals_the_steady_state(patience):
    centre = {"period": 18000, "handle_time": 300, "agents": 14, "within": 20, "patience": patience}
    day, steady = call_centre_day(np.full(6, 600), **centre), qjax.call_centre(600, **centre)
    for name in FIELDS[:4]:
        np.testing.assert_allclose(getattr(day, name)[-1], getattr(steady, name), rtol=1e-9)
    np.testing.assert_allclose(day.left_waiting[-1], steady.mean_wait * 600 / 18000, rtol=1e-9)


@pytest.mark.slow
def test_an_interval_of_any_length_is_followed_until_it_has_settled():
    centre = {"calls": 2e10, "period": 6e11, "handle_time": 300, "agents": 14, "within": 20}
    np.testing.assert_allclose(call_centre_day(**centre).service_level, qjax.call_centre(**centre).service_level, 1e-8)


def test_the_day_agrees_with_a_simulation():
    day = {"calls": CALLS / 8, "period": 900, "handle_time": 360, "agents": 10, "within": 20, "patience": 600}
    model, (mean, error) = call_centre_day(**day), simulate_day(**day, days=1500)
    for name in ("service_level", "waiting", "abandonment", "left_waiting"):
        assert np.all(abs(getattr(model, name) - mean[name]) < 4 * error[name] + 1e-3), name


def test_intervals_without_calls_or_agents():
    day = {"calls": [30, 0, 0, 20, 0, 0], "agents": [0, 0, 0, 0, 5, 5], "handle_time": [300, 0, 300, 300, 0, 300]}
    found = call_centre_day(**MORNING | day)
    np.testing.assert_allclose(found.left_waiting, [30, 30, 30, 50, 0, 0], rtol=1e-12)
    np.testing.assert_allclose(found.service_level, [0, 1, 1, 0, 1, 1], atol=1e-15)
    np.testing.assert_allclose(found.occupancy, [1, 0, 0, 1, 0, 0], atol=1e-15)
    np.testing.assert_array_equal(found.abandonment, 0)


@pytest.mark.slow
def test_overload_all_day_finds_its_bound_and_a_bound_that_is_too_small_is_reported():
    day = MORNING | {"calls": np.full(6, 400.0), "present": 200}
    found = call_centre_day(**day)
    np.testing.assert_allclose(found.left_waiting, 120 + 200 * np.arange(1, 7), rtol=1e-9)
    assert found.converged
    assert not call_centre_day(**day, max_present=1000).converged
    traced = jax.jit(lambda calls: call_centre_day(**day | {"calls": calls}))(np.outer([1, 3], day["calls"]))
    assert traced.converged.tolist() == [True, False]
    np.testing.assert_allclose(traced.left_waiting, [found.left_waiting, np.full(6, np.nan)], rtol=1e-9)
    with pytest.raises(ValueError, match="calls may be present at once"):
        call_centre_day(**day | {"calls": np.full(6, 1e6)})


@pytest.mark.slow
def test_one_interval_and_a_batch_of_constant_plans():
    assert call_centre_day(**MORNING | {"calls": 200}).service_level.shape == (1,)
    found = call_centre_day(**MORNING | {"agents": [[80], [80.5], [81]]}).service_level
    np.testing.assert_allclose(found[0], call_centre_day(**MORNING).service_level, rtol=1e-12)
    assert np.all(np.diff(found, axis=0) > 0)


@pytest.mark.slow
def test_gradients_at_whole_agents_and_at_no_calls_are_one_sided():
    def total(values):
        found = call_centre_day(values[0], 900, 300, values[1], 20, max_present=127)
        return found.left_waiting.sum() + found.service_level[0] + found.service_level[2]

    values, step = np.array([[20.0, 0, 25], [0, 6, 9]]), 1e-7
    differences = [(total(values + step * unit.reshape(2, 3)) - total(values)) / step for unit in np.eye(6)]
    np.testing.assert_allclose(jax.grad(total)(values).ravel(), differences, rtol=1e-4)


@pytest.mark.slow
def test_offered_traffic_is_the_inverse_of_carried_traffic():
    rng = np.random.default_rng(0)
    servers = 10 ** rng.uniform(-1, 6, 200)
    carried = servers / (1 + 10 ** rng.uniform(-5, 5, 200))
    offered = qjax.erlang_b_offered(carried, servers)
    np.testing.assert_allclose(offered * -np.expm1(qjax.log_erlang_b(offered, servers)), carried, rtol=1e-10)
    one_server = np.linspace(0, 0.999, 200)
    np.testing.assert_allclose(qjax.erlang_b_offered(one_server, np.ones(200)), one_server / (1 - one_server), 1e-9)


def test_the_traffic_offered_to_thirteen_channels():
    np.testing.assert_allclose(qjax.erlang_b_offered(10.6, 13), 13.29376, atol=5e-6, rtol=0)


@pytest.mark.parametrize("carried", [13, 13.5])
def test_carried_traffic_at_or_above_the_servers_is_refused(carried):
    with pytest.raises(ValueError, match=f"carried must be below servers, got {carried}"):
        qjax.erlang_b_offered(carried, 13)


@pytest.mark.slow
def test_a_sweep_of_one_number_for_all_intervals():
    found = qjax.sweep(call_centre_day, {"agents": [80, 90]}, {k: v for k, v in MORNING.items() if k != "agents"})
    np.testing.assert_allclose(found.left_waiting[0], call_centre_day(**MORNING).left_waiting, rtol=1e-9)


def test_an_interval_with_no_calls_has_no_gradient_in_the_queue_that_it_takes_over():
    def levels(calls):
        day = {"handle_time": 300, "agents": 5, "period": 900, "within": 20, "max_present": 63}
        return qjax.call_centre_day(calls=jnp.array([calls, 0]), **day).service_level

    value, gradient = jax.jvp(levels, (10.0,), (1.0,))
    assert value[1] == 1 and gradient[1] == 0 and gradient[0] < 0
