"""Values and derivatives where a rate is 0 or tiny, a system is saturated, or a neighbouring size has no losses."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import qjax
from qjax import dist, markov, multirate, resource
from qjax.sweep.status import SweepWarning


def assert_one_sided(function, x, step=1e-7, rtol=1e-4):
    """The value under differentiation is the plain one, and the derivative is that towards larger x."""
    plain = jax.jit(function)
    value, derivative = jax.jit(jax.value_and_grad(function))(x)
    np.testing.assert_allclose(value, plain(x), rtol=1e-9, atol=1e-100)
    np.testing.assert_allclose(derivative, (plain(x + step) - plain(x)) / step, rtol=rtol)


@pytest.mark.parametrize("x64", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_required_where_the_stricter_class_has_no_load(x64):
    def capacity(loads):
        fixed = {"loads": loads, "demands": [1, 8]}
        return qjax.design.required(multirate.link, "capacity", {"blocking": [0.001, 0.01]}, fixed, high=256)

    with jax.enable_x64(x64):
        value, gradient = jax.value_and_grad(capacity)(jnp.array([0, 0.25]))
    # The blocking of class 0 falls linearly from Erlang B with 3 servers at 24 units, to 0 at 25.
    blocking, slope = jax.value_and_grad(qjax.erlang_b)(0.25, 3)
    assert value == pytest.approx(25 - 0.001 / float(blocking), 1e-6)
    assert gradient[1] == pytest.approx(float(0.001 * slope / blocking**2), 1e-4)
    assert gradient[1] == pytest.approx(5.424, abs=1e-3)
    assert abs(gradient[0]) < 10


def loss_blocking(loads):
    demands = [dist.Table([0, 1.0]), dist.Table([0, 0, 0, 1.0])]
    return resource.loss(loads=loads, demands=demands, servers=6, capacity=6.5).blocking[0]


def link_blocking(loads):
    return multirate.link(loads=loads, demands=[1, 3], capacity=6.5).blocking[0]


def network_blocking(loads):
    return qjax.network.loss(loads=loads[None], demands=[1, 3], routes=[[0]], capacities=[6.5]).blocking[0, 0]


@pytest.mark.parametrize(
    "blocking", [link_blocking, *(pytest.param(f, marks=pytest.mark.slow) for f in (loss_blocking, network_blocking))]
)
def test_a_blend_towards_a_blocking_of_zero_is_linear_under_differentiation_too(blocking):
    value, gradient = jax.value_and_grad(blocking)(jnp.array([0.0, 1.0]))
    assert (value, gradient[1]) == pytest.approx((0.2 / 2, 0.24 / 2))  # half of Erlang B with two servers
    assert abs(gradient[0]) < 1


def test_a_steep_blend_of_true_probabilities_stays_geometric_in_float32():
    def blocking(loads):
        return multirate.link(loads=loads, demands=[1, 8], capacity=23.5).blocking[0]

    with jax.enable_x64(False):
        loads = jnp.array([0.01, 0.25])
        assert jax.value_and_grad(blocking)(loads)[0] == pytest.approx(float(blocking(loads)), 1e-4)


@pytest.mark.slow
def test_the_chain_beside_a_capacity_at_which_no_signal_drops():
    def termination(share):
        table = jnp.array([0, 1 - share, share])
        rates = {"arrival_rate": 2.0, "service_rate": 1.0, "signal_rate": 1.0}
        return resource.signals_chain(**rates, demand=table, signal_demand=table, servers=2, capacity=3.5).termination

    assert_one_sided(termination, 0.4)


@pytest.mark.slow
def test_a_variance_of_zero_has_its_whole_derivative():
    def variance(rate):
        system = {"sources": 1, "arrival_rate": 1, "retrial_rate": 2, "idle_failure_rate": 0, "repair_rate": 1}
        return qjax.retrial.delays(**system, busy_failure_rate=rate, service=dist.Deterministic(1), at=1).var_waiting

    assert jax.grad(variance)(0.0) == pytest.approx(3.5)


@pytest.mark.slow
def test_the_law_of_a_wait_has_its_density_at_zero():
    system = qjax.retrial.delays.example | {"sources": 2}
    assert_one_sided(lambda at: qjax.retrial.delays(**system | {"at": at}).waiting_cdf, 0.0, step=1e-6)


@pytest.mark.slow
def test_the_queue_has_its_gradient_in_the_chance_of_a_demand_that_hardly_occurs():
    def results(share):
        found = qjax.fractional.queue(load=1.2, demand=dist.Table(jnp.array([0, 1 - share, share])), capacity=4, at=2)
        return jnp.stack([found.waiting, found.cdf])

    both = jax.jit(lambda share: jax.jvp(results, (share,), (1.0,)))
    expected = (both(1e-7)[0] - both(0.0)[0]) / 1e-7
    np.testing.assert_allclose(both(1e-20)[1], expected, rtol=1e-5)
    np.testing.assert_allclose(both(0.0)[1], expected, rtol=0.01)  # where the other sizes of chance 0 have a say


def test_derivatives_at_the_end_of_a_range():
    assert jax.grad(lambda x: dist.Uniform(0, 4).cdf(x))(0.0) == 0.25
    assert jax.grad(lambda low: dist.Uniform(low, 4).survival(0))(0.0) == 0
    assert jax.grad(qjax.erlang_b_load, 1)(1, 0.0) == 1
    assert_one_sided(lambda fewer: qjax.erlang_b_extended(12.0, 2, 1 - fewer), 0.0)


@pytest.mark.parametrize("death", [0.0, 1e-30, 1e-200])
def test_a_birth_death_chain_that_hardly_returns_to_its_lowest_states(death):
    def mean(rate):
        return markov.birth_death([3.0, 3, 2, 1], jnp.array([1.0, rate, 3, 3])).mean

    # The weights of the states are (rate/9, rate/3, 1, 2/3, 2/9).
    assert jax.grad(mean)(death) == pytest.approx((1 / 3 - 44 / 17 * 4 / 9) / (17 / 9))


@pytest.mark.parametrize(("x64", "tiny"), [(True, 1e-160), (True, 1e-290), (False, 1e-20), (False, 1e-30)])
def test_gradients_at_tiny_arguments(x64, tiny):
    with jax.enable_x64(x64):
        for mode in (jax.jacrev, jax.jacfwd):
            assert mode(qjax.engset)(tiny, 1, 2) == pytest.approx(1, 1e-4)
            assert mode(qjax.engset)(tiny, 2, 5) == pytest.approx(0, abs=20 * tiny)
        assert jax.grad(qjax.engset_offered)(tiny, 1, 2) == pytest.approx(0.5, 1e-4)
        # A tiny unit of time leaves the load at 1, where Erlang C with two servers has the slope 5/9.
        slope = jax.grad(lambda rate: qjax.erlang_a(tiny, rate, 0, 2).waiting)(tiny)
        assert slope * tiny == pytest.approx(-5 / 9, 1e-4)


def test_the_delay_of_a_class_with_hardly_any_traffic_has_its_gradient():
    def delay(rate):
        rates = {"high_rate": rate, "low_rate": 0.5, "service_rate": 1.0}
        return qjax.priority.merged(**rates, high_buffer=2, low_buffer=1, jump=0.0).high_delay

    assert jax.grad(delay)(1e-30) == pytest.approx(1)  # the delay is 1 + rate/(1 + rate)


@pytest.mark.parametrize("servers", [0.3, 1, 2.5, 40, 1000])
def test_the_offered_load_keeps_its_digits_near_saturation(servers):
    def carried_by(load):
        load, x = mpmath.mpf(load), mpmath.mpf(servers)
        odds = x / load * mpmath.quad(lambda t: mpmath.exp(-t) * (1 + t / load) ** (x - 1), [0, 1, 10, 100, mpmath.inf])
        return load * odds / (1 + odds)

    carried = servers * (1 - np.array([1e-4, 1e-9, 1e-14]))
    for busy, load in zip(carried.tolist(), qjax.erlang_b_offered(carried, servers).tolist(), strict=True):
        assert float(servers - carried_by(load)) == pytest.approx(servers - busy, rel=1e-11, abs=0)


def test_the_offered_load_of_one_server_and_its_gradient():
    carried = 1 - 1e-9
    value, gradient = jax.value_and_grad(qjax.erlang_b_offered)(carried, 1)
    assert (value, gradient) == pytest.approx((carried / (1 - carried), (1 - carried) ** -2), 1e-11)


@pytest.mark.parametrize("steps", [[[0.8, 0.2], [0.6, 0.4]], [[0, 1], [0.5, 0.5]], [[0.33, 0.66], [0.67, 0.33]]])
def test_a_step_matrix_is_not_silently_taken_for_rates(steps):
    with pytest.warns(SweepWarning, match="step matrix.*matrix_power"):
        found = markov.transient(steps, [1, 0], 1.0)
    rates = np.array(steps) * (1 - np.eye(2))
    np.testing.assert_array_equal(found.distribution, markov.transient(rates, [1, 0], 1.0).distribution)
    markov.transient([[0, 1], [1, 0]], [1, 0], 1.0)  # which may well be rates
