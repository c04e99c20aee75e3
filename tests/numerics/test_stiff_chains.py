"""Gradients of chains with very fast and very slow rates, against finite differences in 120 digits."""

import jax
import mpmath
import numpy as np
import pytest

from qjax import dist, markov, resource
from tests.helpers import generator_of


def exact_gradient(rates, state):
    """The derivative of one state's probability in each rate. At a rate of 0 it is one-sided."""

    def probability(moved):
        balance = moved - mpmath.diag(moved * mpmath.ones(size, 1))
        balance[:, 0] = 1
        return mpmath.lu_solve(balance.T, mpmath.eye(size)[:, 0])[state]

    size, gradient = len(rates), np.zeros(np.shape(rates))
    with mpmath.workdps(120):
        matrix, step = mpmath.matrix(rates.tolist()), mpmath.mpf(10) ** -70
        value = probability(matrix)
        for i, j in np.argwhere(1 - np.eye(size)).tolist():
            moved = matrix.copy()
            moved[i, j] += step
            gradient[i, j] = (probability(moved) - value) / step
    return float(value), gradient


def five_states(slow):
    rates = [[0, 0.1, 0, 7, 0], [0, 0, 300, 200, 0], [0.3, 0, 0, 100, 0], [0.7, 0, 200, 0, 3 * slow]]
    return np.array([*rates, [0.3 * slow, 0, 0, 0, 0]])


def as_one_level(rates):
    return markov.levels(0 * rates[None], rates[None], 0 * rates[None]).distribution[0]


@pytest.mark.parametrize("law", [lambda rates: markov.stationary(rates).distribution, as_one_level])
@pytest.mark.parametrize(("doubles", "slow"), [(False, 1e-6), pytest.param(True, 1e-14, marks=pytest.mark.slow)])
def test_a_fast_cluster_beside_a_slow_state(law, doubles, slow):
    with jax.enable_x64(doubles):
        found = jax.grad(lambda rates: law(rates)[-1])(five_states(slow))
    assert found[2, 3] == pytest.approx(0.00119345, rel=1e-3)
    np.testing.assert_allclose(found, exact_gradient(five_states(slow), 4)[1], rtol=1e-9 if doubles else 2e-3)


@pytest.mark.slow
def test_random_chains_whose_rates_span_twenty_decades():
    def by_levels(blocks, state):
        return markov.levels(*blocks).distribution.ravel()[state]

    def dense(rates, state):
        return markov.stationary(rates).distribution[state]

    gradients = jax.jit(jax.grad(by_levels)), jax.jit(jax.grad(dense))
    for seed in range(8):
        rng = np.random.default_rng(seed)
        blocks = 10 ** rng.uniform(-16, 4, (3, 3, 2, 2))
        if seed == 0:
            blocks[2, 1] = 0  # the first level is transient
        if seed == 1:
            blocks[0, 1] = 0  # the last level is never reached
        rates, state = generator_of(*blocks) * (1 - np.eye(6)), 2 + seed % 4
        value, expected = exact_gradient(rates, state)
        in_band = generator_of(*np.ones_like(blocks)) > 0
        found = generator_of(*gradients[0](blocks, state)), gradients[1](rates, state)
        for gradient, wanted in zip(found, (expected * in_band, expected), strict=True):
            # A derivative is right to 9 digits, or else stands for a relative change of less than round-off.
            error = np.abs(gradient - wanted)
            step = np.where(rates > 0, rates, rates.sum(1, keepdims=True))
            assert np.all((error <= 1e-9 * np.abs(wanted) + 1e-40) | (error * step <= 1e-13 * value)), seed


@pytest.mark.slow
def test_float32_gradients_of_a_cell_with_a_million_signals_a_call():
    def occupied(mean):
        cell = {"demand": dist.Geometric(2), "servers": 4, "capacity": 24, "service_rate": 1, "signal_rate": 1e6}
        law = jax.numpy.array([0, 2 - mean, mean - 1])
        return resource.signals_chain(arrival_rate=3, signal_demand=law, **cell).mean_occupied

    expected = float(occupied(1.5001) - occupied(1.4999)) / 0.0002
    with jax.enable_x64(False):
        assert jax.grad(occupied)(1.5) == pytest.approx(expected, rel=1e-3)
