"""Laws at the edges of their ranges: extreme shapes, and tables that round-off has left with a negative entry."""

import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest

import qjax
from qjax import dist
from qjax.dist.laplace import transform
from qjax.dist.support import support

SHAPES = np.array([0.002, 0.01, 0.03, 0.2, 50])


def weibull_hazard(mean, shape, x):
    return (x * mp.gamma(1 + 1 / shape) / mean) ** shape


@pytest.mark.parametrize(("float64", "rtol"), [(True, 1e-9), (False, 2e-3)])
def test_a_weibull_tail_and_its_gradient_are_right_at_any_shape(float64, rtol):
    def tail(point):
        return dist.Weibull(point[0], point[1]).survival(point[2])

    points = [(2.0, shape, 1.9) for shape in SHAPES]
    with jax.enable_x64(float64):
        found = np.column_stack(jax.jit(jax.vmap(jax.value_and_grad(tail)))(np.array(points)))
    for point, row in zip(points, found, strict=True):
        orders = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)]
        expected = [float(mp.diff(lambda *p: mp.exp(-weibull_hazard(*p)), point, order)) for order in orders]
        np.testing.assert_allclose(row, expected, rtol=rtol, atol=1e-300 if float64 else 1e-30)


@pytest.mark.parametrize("float64", [True, False])
def test_draws_and_the_transform_of_a_weibull_law_have_finite_gradients(float64):
    def outcomes(shape):
        law = dist.Weibull(2.0, shape)
        found = transform(law, jnp.array([0.0, 0.3, 40.0]))
        return jnp.concatenate([found.held, found.log, law.sample(jax.random.key(0), (3,))])

    with jax.enable_x64(float64):
        values, gradients = jax.jit(jax.vmap(lambda shape: (outcomes(shape), jax.jacrev(outcomes)(shape))))(SHAPES[1:])
    assert np.isfinite(values).all() and np.isfinite(gradients).all()
    np.testing.assert_allclose(values[:, 0], 2, rtol=1e-3)  # the mean


@pytest.mark.slow
def test_models_have_gradients_in_a_tiny_weibull_shape():
    def outcomes(shape):
        law = dist.Weibull(2.0, shape)
        units = qjax.resource.loss(loads=[3], demands=[dist.discretize(law, 1)], servers=9, capacity=4)
        return jnp.stack([units.blocking[0], qjax.fractional.unlimited(load=3, demand=law, at=4).survival])

    both = jax.jit(lambda shape: jax.jvp(outcomes, (shape,), (1.0,)))
    for shape in (0.01, 0.1):
        step = 1e-6 * shape
        differences = (both(shape + step)[0] - both(shape - step)[0]) / (2 * step)
        np.testing.assert_allclose(both(shape)[1], differences, rtol=1e-4, atol=1e-4 * (shape < 0.1), equal_nan=False)


@pytest.mark.parametrize(("dtype", "entry"), [(np.float64, -2e-17), (np.float64, -4e-16), (np.float32, -1.2e-7)])
def test_a_table_entry_below_zero_by_round_off_counts_as_zero(dtype, entry):
    def blocking(table):
        return qjax.resource.loss(loads=[2], demands=[table], servers=3, capacity=4).blocking[0]

    clean, rough = np.array([0, 0.5, 0.5, 0], dtype), np.array([0, 0.5, 0.5, entry], dtype)
    traced = jax.jit(jax.value_and_grad(blocking))
    jax.tree.map(np.testing.assert_array_equal, traced(rough), traced(clean))
    assert np.isfinite(traced(rough)[1]).all() and traced(rough)[1][3] > 0
    assert blocking(rough) == blocking(dist.Table(rough)) == blocking(clean)
    assert np.isnan(traced(np.array([0, 0.5, 0.501, -0.001], dtype))[0])


def test_round_off_is_cleared_from_weights_and_a_real_negative_is_refused():
    survival = jax.jit(lambda weights: dist.Atoms([1.0, 2.0], weights).survival(1.5))
    assert survival(np.array([1, -2e-17])) == 0
    assert dist.Table([1, -2e-17]).tail(1) == 0
    with pytest.raises(ValueError, match="got -1e-09 at index 1"):
        dist.Table([1, -1e-9])


def test_the_support_of_a_discretized_law_holds_its_draws():
    law = dist.discretize(dist.Deterministic(2.1), 0.3)
    assert support(law) == (7, 7) and law.sample(jax.random.key(0)) == 7
