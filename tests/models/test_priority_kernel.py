"""The fused kernel of `priority.exact`, as the plain JAX function that it is, against the model and the whole chain."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qjax
from tests.helpers import assert_matches
from tests.models.test_priority import chain, metrics_of

KERNEL = qjax.priority.exact.fused
NAMES = "high_rate", "low_rate", "service_rate", "jump"
COUNT = 256


def filled(points):
    """Points (point, 4) as the columns of one shape, so that the tests share compiled code."""
    return np.resize(np.asarray(points, float), (COUNT, 4)).T


def random_points(decades, seed=0):
    rng = np.random.default_rng(seed)
    rates = 10 ** rng.uniform(-decades, decades, (COUNT, 3))
    return np.column_stack([rates, rng.uniform(-0.2, 1.2, COUNT).clip(0, 1)])


POINTS = {
    "random": random_points(1),
    "over eight decades": random_points(4),
    "zero rates and sure jumps": [*itertools.product([0, 0.6, 3], [0, 0.35, 3], [1.3], [0, 0.3, 1])],
    "heavy overload": [*itertools.product([0, 50, 1e5], [0, 1e-9, 2, 1e5], [1], [0, 0.3, 1])],
    "far tails": [*itertools.product([0, 1e-6, 1e-2], [1e-8, 1e-5, 1e-3], [1], [0, 0.3, 1 - 1e-9, 1])],
}


@functools.cache
def compiled(function, high_buffer, low_buffer):
    def results(columns):
        found = function(**dict(zip(NAMES, columns, strict=True)), high_buffer=high_buffer, low_buffer=low_buffer)
        return jnp.stack(found[1:], -1)

    return jax.jit(results), jax.jit(lambda columns, change: jax.jvp(results, (columns,), (change,))[1])


def both(high_buffer=12, low_buffer=25):
    return [compiled(function, high_buffer, low_buffer) for function in (KERNEL.function, qjax.priority.exact)]


@pytest.mark.parametrize("kind", POINTS)
def test_values_equal_the_models(kind):
    (kernel, _), (model, _) = both()
    expected = model(filled(POINTS[kind]))
    assert_matches(kernel(filled(POINTS[kind])), expected, rtol=1e-12)
    assert kind != "far tails" or expected[expected > 0].min() < 1e-200


@pytest.mark.slow
@pytest.mark.parametrize("kind", POINTS)
def test_gradients_equal_the_models(kind):
    (_, kernel), (model, model_slope) = both()
    columns = filled(POINTS[kind])
    # Either form has the round-off of its value, divided by the step over which an argument changes the result.
    high, low, service, jump = columns
    from_zero = np.where(high + low > 0, np.minimum(high + low, 1), 1)
    in_jump = np.where(jump < 1, 1 - jump, 1) / (1 + low / service)
    steps = np.where(high > 0, high, from_zero), np.where(low > 0, low, from_zero), service, in_jump
    for name, direction, step in zip(NAMES, np.eye(4), steps, strict=True):
        change = np.repeat(direction[:, None], COUNT, 1)
        found, expected = kernel(columns, change), model_slope(columns, change)
        allowed = 1e-7 * np.abs(expected) + 1e-12 * model(columns) / step[:, None] + 1e-250
        agrees = np.asarray(np.abs(found - expected) <= allowed)
        assert agrees.all(), (name, columns.T[~agrees.all(1)][0], found[~agrees][0], expected[~agrees][0])


@pytest.mark.slow
def test_the_papers_buffers_equal_the_model():
    (kernel, _), (model, _) = both(50, 50)
    overload = [*itertools.product([50, 1e5], [0, 1e-9, 2, 1e5], [1], [0, 0.3, 1])]
    columns = filled([*overload, *POINTS["zero rates and sure jumps"], *POINTS["random"]])
    assert_matches(kernel(columns), model(columns), rtol=1e-12)


@pytest.mark.parametrize("buffers", [(1, 1), (2, 2), (3, 6)])
def test_small_buffers_equal_the_whole_chain(buffers):
    points = [*random_points(2)[:10], *POINTS["zero rates and sure jumps"]]
    columns = filled(points)
    columns[2] = 1
    found = compiled(KERNEL.function, *buffers)[0](columns)
    for row, (high, low, _, jump) in zip(np.asarray(found), points, strict=False):
        expected = metrics_of(chain(high, low, 1, *buffers, jump), high, low, jump)
        assert_matches(dict(zip(KERNEL.fields, row, strict=True)), expected, rtol=1e-12)


def test_at_any_scale_it_is_right_or_gives_up():
    (kernel, _), (model, _) = both()
    columns = filled(random_points(60) * (np.random.default_rng(1).random((COUNT, 4)) > [0.1, 0.1, 0, 0]))
    found = np.asarray(kernel(columns))
    gave_up = np.isnan(found).any(1)
    assert 0.2 < gave_up.mean() < 0.8 and np.isnan(found[gave_up]).all()
    assert_matches(found[~gave_up], model(columns)[~gave_up], rtol=1e-12)


def test_a_bad_point_leaves_its_neighbours_alone():
    kernel, _ = compiled(KERNEL.function, 12, 25)
    columns = filled(POINTS["random"])
    spoiled = columns.copy()
    spoiled[0, 3], spoiled[1, 5], spoiled[2, 7] = np.nan, np.inf, 0
    found, is_bad = np.asarray(kernel(spoiled)), np.isin(np.arange(COUNT), [3, 5, 7])
    assert np.isnan(found[is_bad]).all()
    np.testing.assert_array_equal(found[~is_bad], kernel(columns)[~is_bad])
