"""The averages behind the Laplace transforms, and the powers and exponents that are read off a float's bits."""

import jax
import mpmath as mp
import numpy as np
import pytest

from qjax._numerics.averages import mean_decay, mean_inverse
from qjax._numerics.bits import exponent_of, power_of_two


def decay(x, k):
    return mp.hyp1f1(k + 1, k + 2, -x) / (k + 1)


def inverse(x, k):
    return mp.hyp2f1(k + 1, k + 1, k + 2, -x) / (k + 1)


@pytest.mark.parametrize("kind", [np.float64, np.float32])
@pytest.mark.parametrize(("average", "exact"), [(mean_decay, decay), (mean_inverse, inverse)])
def test_averages_and_their_slopes_keep_their_digits(average, exact, kind):
    limits, rng = np.finfo(kind), np.random.default_rng(0)
    seams = np.outer([np.log(2) / 2, 2**0.5 - 1, 2**1.5 - 1, 0.05, 0.2, 64], 1 + limits.eps * np.arange(-2, 3))
    x = np.concatenate([[0, 1e-30, 1e15, -1e-9, -0.5], seams.ravel(), 10 ** rng.uniform(-4, 3, 100)]).astype(kind)
    with jax.enable_x64(kind == np.float64):
        values, slopes = jax.vmap(jax.value_and_grad(lambda x: average(x, 0)))(x)
    with mp.workdps(40):
        expected = np.array([[float(exact(mp.mpf(float(one)), k)) for one in x] for k in (0, 1)])
    assert values.dtype == kind
    np.testing.assert_allclose(values, expected[0], rtol=4 * limits.eps)
    np.testing.assert_allclose(slopes, -expected[1], rtol=200 * limits.eps)


def test_averages_at_the_ends_of_the_range():
    x = np.array([1e300, 4e307, np.nan])
    np.testing.assert_allclose(mean_decay(np.append(x, np.inf), 0), [*1 / x, 0], rtol=1e-15)
    np.testing.assert_allclose(
        mean_inverse(np.append(x, 1.7e308), 0), np.log(y := np.append(x, 1.7e308)) / y, rtol=1e-15
    )


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_every_power_of_two_and_its_exponent(kind):
    limits = np.finfo(kind)
    exponents = np.arange(limits.minexp, limits.maxexp)
    powers = np.ldexp(kind(1), exponents)
    np.testing.assert_array_equal(jax.jit(power_of_two)(exponents.astype(kind)), powers)
    for mantissa in (kind(1), 2 - limits.eps):
        np.testing.assert_array_equal(jax.jit(exponent_of)(mantissa * powers), exponents)
    beyond = np.array([limits.minexp - 1, -np.inf, np.inf], kind)
    np.testing.assert_array_equal(jax.jit(power_of_two)(beyond), [0, 0, powers[-1]])
