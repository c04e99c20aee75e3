"""The rules that hold for every model. A new model joins through its declared `example`."""

import doctest
import functools
import multiprocessing
import os
import pickle
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

import qjax
from qjax._declare import log_arguments, named_leaves
from qjax.models import catalogue

# The quick tier calls every model in both precisions, and makes the costly checks on one cheap model of each kind.
CHEAP = ("erlang_b", "fractional.unlimited", "multirate.link", "priority.exact", "retrial.exact")
every_model = pytest.mark.parametrize("model", catalogue().values(), ids=catalogue())
costly = pytest.mark.parametrize(
    "model",
    [pytest.param(m, id=name, marks=() if name in CHEAP else pytest.mark.slow) for name, m in catalogue().items()],
)
WHOLE_PARAMETERS = ("minimum", "trials", "count", "sources")


def floats(result):
    return jnp.concatenate([jnp.ravel(v) for v in jax.tree.leaves(result) if v.dtype.kind == "f"])


def as_function(model):
    """The example as a function of one vector that holds every real input, sizes included."""
    values = model.read(model.bind(**model.example))
    bounds = {}
    for name, size in model.sizes.items():
        values[name] = values[name] + (0 if size.range.whole else 0.375)
        if size.bounds:
            bounds[size.bounds[0]] = int(np.max(values[name])) + 2
    counts = [name for name in log_arguments(model.parameters) if model.parameters[name].range.whole]
    static = {name: values.pop(name) for name, kind in model.parameters.items() if kind.static or name in counts}
    paths, structure = jax.tree.flatten_with_path(values)
    real = [not any(word in jax.tree_util.keystr(path) for word in WHOLE_PARAMETERS) for path, _ in paths]
    start, unravel = ravel_pytree([np.asarray(leaf, float) for (_, leaf), r in zip(paths, real, strict=True) if r])

    def function(x):
        moving = iter(unravel(x))
        leaves = [next(moving) if r else leaf for (_, leaf), r in zip(paths, real, strict=True)]
        return floats(model(**structure.unflatten(leaves), **static, **bounds))

    return function, np.asarray(start)


@costly
def test_derivatives_in_both_modes_equal_finite_differences(model):
    function, x = as_function(model)
    # A common divisor is smooth only while all the rates move together.
    steps = 1e-5 * (np.tile(x, (len(x), 1)) if model.name == "multirate.allocation_units" else np.diag(x))
    # One compiled program gives values and forward derivatives, in lanes that also prove `vmap`.
    lanes = jax.jit(jax.vmap(lambda point, direction: jax.jvp(function, (point,), (direction,))))
    values, changes = lanes(np.concatenate([x + 0 * steps, x + steps, x - steps]), np.tile(steps, (3, 1)))
    value, above, below = np.split(np.asarray(values), 3)
    forward = np.asarray(changes[: len(x)])
    assert np.isfinite(value).all()
    assert np.all(np.abs(forward - (above - below) / 2) <= 1e-5 * np.abs(forward) + 1e-12 * np.abs(value) + 1e-14)

    weights = np.random.default_rng(0).normal(size=value.shape[1]) / (np.abs(value[0]) + 1e-3)
    reverse = jax.jit(jax.grad(lambda point: function(point) @ weights))
    np.testing.assert_allclose(steps @ reverse(x), forward @ weights, rtol=1e-7, atol=1e-14)
    assert "callback" not in jax.export.export(reverse, platforms=["cuda"])(x).mlir_module()

    # A bad lane is NaN, and leaves the others alone.
    points = np.tile(x, (3 * len(x), 1))
    points[1], points[2] = -x, np.nan
    spoiled = np.asarray(lanes(points, np.tile(steps, (3, 1)))[0])
    assert np.isnan(spoiled[1:3]).all()
    np.testing.assert_allclose(np.delete(spoiled, [1, 2], 0), np.tile(value[0], (len(points) - 2, 1)), rtol=1e-12)


def first_rate(model):
    """The first real argument that is not a size, and its value in the example."""
    values = model.read(model.bind(**model.example))
    name = next(key for key in model.parameters if key not in model.sizes and isinstance(values[key], np.ndarray))
    return name, values[name].astype(float)


def scaled(model, scales):
    """The example with that argument times each of `scales`, as a batch."""
    name, value = first_rate(model)
    batch = scales.reshape(-1, *[1] * value.ndim) * value.astype(scales.dtype)[None]
    return model(**model.example | {name: batch})


@costly
def test_second_derivatives_of_a_batch_are_diagonal_and_equal_finite_differences(model):
    def total(scales):
        return jnp.sqrt(1 + floats(scaled(model, scales)) ** 2).sum()

    x, both = (
        np.array([1.0, 0.9, 0.7]),
        jax.jit(jax.jacfwd(lambda scales: (jax.grad(total)(scales),) * 2, has_aux=True)),
    )
    differences = (both(x + 1e-5)[1] - both(x - 1e-5)[1]) / 2e-5
    np.testing.assert_allclose(both(x)[0], np.diag(differences), rtol=1e-5, atol=1e-8)


@pytest.fixture(scope="module")
def optimising():
    """A process with XLA's own settings, which the suite turns down in this one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, XLA_FLAGS="", JAX_PLATFORMS="cpu"):
            pool.submit(int).result()
        yield pool


@costly
def test_an_optimised_sweep_equals_plain_calls(model, optimising):
    name, value = first_rate(model)
    place = tuple(min(axis, length - 1) for axis, length in enumerate(value.shape))  # off any diagonal
    key, entries = ".".join(map(str, (name, *place))), value[place] * np.linspace(0.7, 1, 300)
    sweep = optimising.submit(qjax.sweep, model, {key: entries}, model.example, metrics=list(model.fields) or None)
    plain = {}
    for row in (0, 151, 299):
        value[place] = entries[row]
        plain[row] = model(**model.example | {name: value.copy()})
    for row, result in plain.items():
        for field, expected, _ in named_leaves(result, model.name.rpartition(".")[2]):
            if expected.dtype.kind == "f":
                np.testing.assert_allclose(sweep.result()[field][row], expected, rtol=1e-8, atol=1e-13, err_msg=field)


@every_model
def test_the_example_is_documented_and_float32_broadcasts_and_keeps_three_digits(model):
    name, value = first_rate(model)
    exact = model(**model.example)
    assert_documented(model)  # here, since the example in its help runs the program that has just been compiled
    with jax.enable_x64(False):
        rough = model(**model.example | {name: np.stack([value, 0.5 * value])[:, None]})
    for (field, low, _), (_, high, _) in zip(named_leaves(rough, "value"), named_leaves(exact, "value"), strict=True):
        assert low.shape == (2, 1, *high.shape), field
        if high.dtype.kind == "f":
            assert low.dtype == np.float32
            np.testing.assert_allclose(low[0, 0], high, rtol=1e-3, atol=1e-15, err_msg=field)
        elif high.dtype.kind == "b":
            np.testing.assert_array_equal(low[0, 0], high, err_msg=field)


@costly
def test_is_exported_for_cuda_from_bfloat16_on_a_mesh_under_strict_promotion(model):
    mesh = jax.make_mesh((1,), ("batch",), (jax.sharding.AxisType.Explicit,))
    call, spec = functools.partial(scaled, model), jax.P("batch")
    scales = jax.ShapeDtypeStruct((2,), jnp.bfloat16, sharding=jax.NamedSharding(mesh, spec))
    with (
        jax.enable_x64(False),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.set_mesh(mesh),
    ):
        explicit = jax.eval_shape(call, scales)
        by_shard = jax.jit(jax.shard_map(call, in_specs=spec, out_specs=spec))
        exported = jax.export.deserialize(jax.export.export(by_shard, platforms=["cuda"])(scales).serialize())
    assert "callback" not in exported.mlir_module()
    assert exported.out_tree == jax.tree.structure(explicit)
    for field, shard in zip(jax.tree.leaves(explicit), exported.out_avals, strict=True):
        assert (field.shape, field.dtype, field.sharding.spec[0]) == (shard.shape, shard.dtype, "batch")
        assert field.dtype.kind in "bi" or field.dtype == np.float32


@every_model
@pytest.mark.parametrize("bad", [-1.0, np.nan])
def test_bad_input_names_the_argument(model, bad):
    values = model.read(model.bind(**model.example))
    for name, value in values.items():
        allowed = getattr(model.parameters.get(name), "range", None)
        if allowed is not None and allowed.holds(np.float64(bad)):  # a level in dB may be negative
            continue
        if value is not None and not isinstance(value, str):
            spoiled = jax.tree.map(lambda leaf: np.full(np.shape(leaf), bad), value)
            with pytest.raises(ValueError, match=f"{name}.* must .*got {bad:g}"):
                model(**model.example | {name: spoiled})


def assert_documented(model):
    assert model.summary
    assert model.source.split()[-1] in model.__doc__
    example = doctest.DocTestParser().get_doctest(model.__doc__, {}, model.name, None, 0)
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted and not outcome.failed
    assert all(field.doc for field in model.fields.values())


@every_model
def test_pickles_by_name(model):
    assert pickle.loads(pickle.dumps(model)) is model
