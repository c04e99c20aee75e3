"""Models as a server or a cluster runs them: exported for any batch size, or on arrays that span hosts."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qjax
from qjax.models import catalogue


def exported(function):
    (batch,) = jax.export.symbolic_shape("batch")
    program = jax.export.export(jax.jit(function))(jax.ShapeDtypeStruct((batch,), jnp.float32))
    return jax.export.deserialize(program.serialize()).call


def assert_serves(function, batches=(1, 3)):
    with jax.enable_x64(False):
        served = exported(function)
        for count in batches:
            scales = jnp.linspace(1, 0.5, count)
            for found, expected in zip(*map(jax.tree.leaves, (served(scales), function(scales))), strict=True):
                np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-12)


def scaled(name):
    """The model's example as a function of factors on its first argument."""
    model = catalogue()[name]
    key, value = next(iter(model.example.items()))
    return lambda scales: model(**model.example | {key: jnp.multiply.outer(scales, jnp.array(value))})


def required(scales):
    fixed = {"loads": scales[:, None] * jnp.array([4.0, 1.0]), "demands": [1, 3]}
    return qjax.design.required(qjax.multirate.link, "capacity", {"blocking": 0.01}, fixed, high=32)


@pytest.mark.parametrize("name", ["erlang_b", "multirate.link"])
def test_one_export_serves_every_batch_size(name):
    assert_serves(scaled(name))


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        pytest.param(scaled("priority.exact"), id="priority.exact"),
        pytest.param(scaled("resource.loss"), id="in float64 inside"),
        pytest.param(required, id="required"),
        pytest.param(jax.grad(lambda scales: required(scales).sum()), id="gradient of required"),
        pytest.param(
            lambda x: qjax.design.admissible(qjax.erlang_b, "load", x / 9, {"servers": 5}, high=9), id="limit"
        ),
        pytest.param(
            lambda x: qjax.design.required(lambda a, n: qjax.erlang_b(a, n), "n", 0.01, {"a": x}, high=9), id="plain"
        ),
        pytest.param(lambda x: qjax.erlang_b(x[:, None], 9 * x), id="two axes, with sizes"),
        pytest.param(
            lambda x: qjax.resource.loss(
                loads=[1.0], demands=qjax.dist.Geometric(1 + x[:, None]), servers=3, capacity=5
            ),
            id="law",
        ),
        pytest.param(jax.vmap(lambda x: scaled("multirate.link")(x)), id="vmap"),
    ],
)
def test_costlier_exports_serve_too(function):
    assert_serves(function, batches=[3])


def test_an_array_that_spans_hosts_is_refused_with_the_remedy():
    loads = jnp.ones(4)
    elsewhere = mock.patch.multiple(type(loads), is_fully_addressable=False, is_fully_replicated=False)
    with elsewhere, pytest.raises(ValueError, match=r"load spans several hosts.*jax\.jit"):
        qjax.erlang_b(loads, 3)
