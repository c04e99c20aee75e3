"""The fused kernel of `multirate.link`, as the plain JAX function that it is, against the model."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qjax
from tests.helpers import assert_matches

LINKS = {
    "three rounds and a part": {"demands": (1, 2, 7), "capacity": 63, "queue": 0},
    "a queue, and no demand of 1": {"demands": (2, 4, 5), "capacity": 17, "queue": 23},
    "a demand that never fits": {"demands": (1, 3, 30), "capacity": 4, "queue": 1},
}
_RANDOM = np.random.default_rng(0).uniform(-1, 1, (200, 3))
LOADS = np.vstack(
    [
        10 * 10 ** _RANDOM[:100],
        10 ** (6 * _RANDOM[100:]),
        [*itertools.product([0, 1e-9, 1e-3, 5, 1e9], repeat=3)],  # no load, far tails and heavy overload
    ]
)


@functools.cache
def kernel_and_model(name):
    def kernel(loads):
        found = qjax.multirate.link.fused.function(loads=list(loads.T), **LINKS[name], reservation=0)
        return jnp.stack([*found.blocking, found.mean_occupied, found.mean_queued], -1)

    def model(loads):
        return jnp.column_stack(qjax.multirate.link(loads=loads, **LINKS[name])[:3])

    return jax.jit(kernel), jax.jit(model)


@pytest.mark.parametrize("name", LINKS)
def test_values_equal_the_models(name):
    kernel, model = kernel_and_model(name)
    assert_matches(kernel(LOADS), model(LOADS), rtol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("name", LINKS)
def test_gradients_equal_the_models(name):
    kernel, model = kernel_and_model(name)
    values = np.asarray(model(LOADS))
    # Either form has the round-off of its value, divided by the step over which a load changes the result.
    least = np.where(LOADS > 0, LOADS, 1).min(1, keepdims=True)
    for direction, step in zip(np.eye(3), np.where(LOADS > 0, LOADS, np.minimum(least, 1)).T, strict=True):
        found, expected = (jax.jvp(f, (LOADS,), (np.tile(direction, (len(LOADS), 1)),))[1] for f in (kernel, model))
        agrees = np.asarray(
            np.abs(found - expected) <= 1e-8 * np.abs(expected) + 1e-12 * values / step[:, None] + 1e-250
        )
        assert agrees.all(), (direction, LOADS[~agrees.all(1)][0], found[~agrees][0], expected[~agrees][0])


def test_at_any_scale_it_is_right_or_gives_up_and_leaves_its_neighbours_alone():
    kernel, model = kernel_and_model("three rounds and a part")
    loads = 10 ** np.random.default_rng(1).uniform(-60, 40, LOADS.shape)
    loads[3, 1], loads[5, 2] = np.nan, np.inf
    found = np.asarray(kernel(loads))
    gave_up = np.isnan(found).any(1)
    assert 0.2 < gave_up.mean() < 0.8 and gave_up[[3, 5]].all() and np.isnan(found[gave_up]).all()
    assert_matches(found[~gave_up], model(loads)[~gave_up], rtol=1e-9)


def test_float32_keeps_three_digits():
    kernel, model = kernel_and_model("three rounds and a part")
    loads = LOADS[:200].astype(np.float32)
    with jax.enable_x64(False):
        single = kernel(loads)
    assert_matches(single, model(LOADS)[:200], rtol=1e-3, atol=1e-12)
