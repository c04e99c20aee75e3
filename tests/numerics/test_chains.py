"""The solver for chains of levels, against state reduction on the whole generator."""

import jax
import numpy as np
import pytest

from qjax._numerics import chains, inverses, levels
from qjax._numerics.elimination import first_passage, sojourn
from tests.helpers import generator_of, stationary


def blocks(seed, count, phases, tilt=1.0):
    up, within, down = np.random.default_rng(seed).random((3, count, phases, phases))
    up[-1], down[0] = 0, 0
    return tilt * up, within, down


def chain_of(rates):
    return chains.Chain(lambda given, n: chains.Level(*(block[n] for block in given)), *rates[0].shape[:2])


@pytest.mark.parametrize("size", [1, 7, 70])
def test_sojourn_times_invert_the_generator(size):
    rates, exits = np.random.default_rng(size).random((size, size)), np.random.default_rng(0).random(size)
    expected = np.linalg.inv(np.diag(rates.sum(1) + exits) - rates)
    np.testing.assert_allclose(sojourn(rates, exits).times, expected, rtol=1e-11)


def test_first_passage_solves_its_quadratic():
    rise, fall = np.random.default_rng(0).random((2, 5, 5)) * [[[0.8]], [[1]]]
    rise, fall = np.array([rise, fall]) / (rise + fall).sum(1, keepdims=True)
    passage = np.asarray(first_passage(rise, fall))
    np.testing.assert_allclose(passage, fall + rise @ passage @ passage, rtol=1e-12)
    np.testing.assert_allclose(passage.sum(1), 1, rtol=1e-12)


@pytest.mark.parametrize(("stored", "likely"), [(10**8, None), (0, None), (10**8, 16)])
def test_the_law_and_both_modes_keep_their_digits_in_rare_states(monkeypatch, stored, likely):
    monkeypatch.setattr(levels, "_STORED_NUMBERS", stored)
    rates, change = blocks(0, 11, 3), blocks(1, 11, 3)
    rates[0][:5] *= 1e12
    rates[0][5:] *= 1e-12
    change = tuple(r * c for r, c in zip(rates, change, strict=True))
    chain = chain_of(rates)

    def logs(step):
        moved = tuple(r + step * c for r, c in zip(rates, change, strict=True))
        return jax.numpy.log(chains.stationary(chain, moved, 10, likely).ravel())

    def expected(step):
        return np.log(stationary(generator_of(*(r + step * c for r, c in zip(rates, change, strict=True)))))

    (value, forward), reverse = jax.jit(lambda x: (jax.jvp(logs, (x,), (1.0,)), jax.jacrev(logs)(x)))(0.0)
    assert expected(0).min() < -130
    np.testing.assert_allclose(value, expected(0), atol=1e-11)
    np.testing.assert_allclose(forward, (expected(1e-5) - expected(-1e-5)) / 2e-5, atol=1e-8)
    np.testing.assert_allclose(reverse, forward, atol=1e-11)


def test_an_inverted_chain_solves_its_balance_equations_with_their_derivative():
    rng = np.random.default_rng(0)
    rates, exits, sources = rng.random((131, 131)), 1e-3 * rng.random(131), rng.random(131)
    inverse = np.linalg.inv(np.diag(rates.sum(1) + exits) - rates)

    def solved(out):
        return inverses.solve(lambda x: x * (rates.sum(1) + out) - x @ rates, inverses.inverse(rates, out), sources)

    found, change = jax.jvp(solved, (exits,), (exits,))
    np.testing.assert_allclose(found, sources @ inverse, rtol=1e-9)
    np.testing.assert_allclose(change, -(sources @ inverse * exits) @ inverse, rtol=1e-9)
