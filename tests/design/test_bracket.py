"""The one bracket and the one measure of excess, on NumPy's arrays and on JAX's."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

from qjax._limits import Limits, excess
from qjax.design.line.bracket import Bracket, Resolution, Trial

ROOTS = 10 ** np.random.default_rng(0).uniform(-30, 3, 200)
CURVES = {"smooth": (lambda r: np.log(r), 22), "step": (lambda r: np.where(r > 1, 1.0, -1.0), 60)}


@pytest.mark.parametrize("shape", CURVES)
def test_many_brackets_close_on_the_last_of_two_limits(shape):
    curve, max_trials = CURVES[shape]

    def trial(values):
        return Trial(values, curve(ROOTS[:, None] * [0.9, 1] / np.maximum(values, 1e-200)[:, None]))

    failing, resolution = trial(0 * ROOTS), Resolution(1e-12)
    bracket = Bracket(failing, trial(0 * ROOTS + 1e4), failing)
    for _ in range(max_trials):
        tried = trial(np.where(bracket.is_wide(resolution), bracket.next_value(resolution, 1e4), bracket.holding.value))
        bracket = bracket.after(tried, (tried.excess <= 0).all(1))
    assert not bracket.is_wide(resolution).any()
    np.testing.assert_allclose(bracket.holding.value, ROOTS, rtol=2e-12)


@pytest.mark.parametrize("xp", [np, jnp])
def test_the_excess_keeps_its_digits_near_a_limit(xp):
    pairs = [(0.01 + 1e-14, 0.01), (-0.8, -0.8 - 1e-14), (1e-200, 0.0), (-3.0, 2.0), (0.0, 1e-30)]
    with mpmath.workdps(40):
        scales = [abs(mpmath.mpf(bound)) / 10 or 1 for _, bound in pairs]
        exact = [float(mpmath.asinh(v / s) - mpmath.asinh(b / s)) for (v, b), s in zip(pairs, scales, strict=True)]
    found = excess(*xp.asarray(pairs).T, margin=0)
    np.testing.assert_allclose(found, exact, rtol=1e-15, atol=5e-16)
    np.testing.assert_array_equal(np.sign(found), np.sign(exact))


def test_traced_limits_are_read_as_concrete_ones_are():
    def bounds(most):
        given = {"blocking.video": most, "blocking": [0.5, 0.2], "level": {"min": most}}
        return list(Limits(given, {"blocking": (2,), "level": ()}, classes=["voice", "video"]).flat_bounds())

    most = np.array([0.1, 0.3])
    for found in (bounds(most), jax.jit(bounds)(most)):
        assert [side.tolist() for side in found] == [[[0.5, 0.1], [0.5, 0.2]], [[-0.1], [-0.3]]]
