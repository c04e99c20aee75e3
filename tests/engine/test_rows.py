"""The engine gives what direct calls give, however it groups, pads and looks up the rows."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import qjax
from qjax import _engine as engine
from qjax._engine import groups
from qjax.sweep.job import Job

LINK = {"loads": [3.0, 1.0], "demands": [1, 3], "capacity": 9}
LOADS = np.array([0.0, 0.5, 4.0, 30.0, 900.0])


def kaufman_roberts(loads, demands, capacity):
    weights = [np.longdouble(1)]
    for n in range(1, capacity + 1):
        weights.append(sum(a * t * weights[n - t] for a, t in zip(loads, demands, strict=True) if t <= n) / n)
    return [float(sum(weights[-t:]) / sum(weights)) for t in demands]


@pytest.mark.parametrize("order", [("loads.0", "capacity"), ("capacity", "loads.0")])
@pytest.mark.parametrize("chunk_size", [None, 7])
def test_a_grid_over_sizes_takes_one_pass_wherever_its_axis_is(order, chunk_size):
    axes = {"loads.0": LOADS, "capacity": [12, 0, 2, 40, 3, 12, 7]}
    grid = {key: axes[key] for key in order}
    assert Job("multirate.link", grid, LINK).plan.size_axis == order.index("capacity")
    found = qjax.sweep("multirate.link", grid, LINK, chunk_size=chunk_size).blocking.transpose("loads.0", ...)
    expected = [[kaufman_roberts([load, 1], [1, 3], size) for size in axes["capacity"]] for load in LOADS]
    assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("capacities", "options"),
    [
        ([1, 2, 3, 4.5], {}),
        ([1, 2, 3, -4], {}),
        ([1, 2, 3, 4], {"metrics": "occupancy"}),
        ([1, 2, 3, 4], {"gradients": "capacity"}),
        ([1, 2, 3, 4], {"fixed": LINK | {"reservation": [1, 0]}}),
    ],
    ids=["real", "out of range", "a distribution", "a gradient in the size", "a reservation"],
)
def test_what_one_pass_cannot_give_is_computed_point_by_point(capacities, options):
    assert Job("multirate.link", {"capacity": capacities}, **{"fixed": LINK} | options).plan.size_axis is None


def test_one_pass_has_the_statuses_and_gradients_of_single_points():
    grid = {"queue": [0, 2], "capacity": [0, 1, 5, 9, 11], "loads.0": [-1.0, 2.0]}
    rows = qjax.table(
        qjax.sweep(lambda queue, capacity, x: x, dict(zip(["queue", "capacity", "x"], grid.values(), strict=True)))
    )
    points = {"queue": rows.queue, "capacity": rows.capacity, "loads.0": rows.x}
    options = {"fixed": LINK | {"max_capacity": 9}, "gradients": "loads.1", "metrics": ["blocking", "mean_queued"]}
    with pytest.warns(qjax.SweepWarning, match="13 of 20"):
        crossed = qjax.sweep("multirate.link", grid, **options)
    with pytest.warns(qjax.SweepWarning, match="13 of 20"):
        single = qjax.sweep("multirate.link", points=points, **options)
    for name in single.data_vars:
        assert_allclose(crossed[name].values.reshape(single[name].shape), single[name], rtol=1e-11, err_msg=name)


def test_only_a_large_saving_gives_small_rows_code_of_their_own():
    sizes = np.array([10, 5000, 60, 40, *[30] * 500])
    assert len(set(groups.size_classes(sizes, False, lambda bound: bound))) == 1
    classes = groups.size_classes(sizes, False, lambda bound: 1000 * bound)
    assert (classes == classes[1]).sum() == 1
    assert len(set(classes)) == 2


def test_a_large_row_is_computed_apart_in_a_sweep_and_in_a_call(monkeypatch):
    monkeypatch.setattr(groups, "_SURE_SAVING", 0)
    monkeypatch.setattr(groups, "_MIN_SAVING", 0)
    points = {"capacity": [10, 300, 9], "loads.0": [2.0, 250.0, 4.0]}
    expected = [kaufman_roberts([load, 1], [1, 3], size) for size, load in zip(*points.values(), strict=True)]
    job = Job("multirate.link", fixed=LINK, points=points)
    assert sorted(dict(program.setup.extents)["capacity"].bound for program in job.programs) == [10, 300]

    swept = qjax.sweep("multirate.link", fixed=LINK, points=points, metrics=["blocking", "occupancy"])
    loads = np.column_stack([points["loads.0"], np.ones(3)])
    called = qjax.multirate.link(loads=loads, demands=[1, 3], capacity=points["capacity"], max_capacity=310)
    assert_allclose(swept.blocking, expected, rtol=1e-12)
    assert_allclose(called.blocking, expected, rtol=1e-12)
    assert (swept.occupancy.shape, called.occupancy.shape) == ((3, 301), (3, 311))
    assert_allclose(called.occupancy[:, :301], swept.occupancy, rtol=1e-12)
    assert_allclose(called.occupancy.sum(1), 1)


def test_rows_are_labelled_in_the_order_of_their_first_appearance():
    words = np.array(["b", "a", "b", "b", "a"], object)
    labels, first_rows = groups.label_rows([words, np.array([[7, 1], [7, 1], [2, 1], [7, 1], [7, 1]])])
    assert (labels.tolist(), first_rows.tolist()) == ([0, 1, 2, 0, 1], [0, 1, 2])


def test_the_rows_of_a_search_equal_direct_calls():
    model = qjax.multirate.link
    values = model.read_point(LINK, {})
    rows = {"capacity": np.array([4, 70, -1, 12]), "demands": np.array([[1, 3], [1, 3], [1, 3], [2, 5]])}
    found = engine.evaluate(model, values, rows, ["blocking"], rounded=["capacity"], batch=64)
    assert found["status"].tolist() == [0, 0, 1, 0]
    valid = engine.take(rows, np.array([0, 1, 3]))
    expected = [kaufman_roberts([3, 1], demands, size) for size, demands in zip(*valid.values(), strict=True)]
    assert_allclose(found["blocking"][[0, 1, 3]], expected, rtol=1e-12)
    called = engine.call_rows(model, values, valid, without=["occupancy"])
    assert called.occupancy is None
    assert_allclose(called.blocking, expected, rtol=1e-12)

    assert engine.has_one_pass(model, values, {"loads.0": LOADS}, "capacity", ["blocking"])
    every = engine.evaluate_sizes(model, values, {"loads.0": LOADS}, np.arange(65), ["blocking"])
    assert_allclose(every["blocking"][2, 17], kaufman_roberts([4, 1], [1, 3], 17), rtol=1e-12)


@pytest.mark.parametrize("root", [jnp.sqrt, np.sqrt, math.sqrt])
@pytest.mark.parametrize("batch", [1, 64])
def test_a_plain_function_is_mapped_broadcast_or_looped_and_may_refuse_a_row(root, batch):
    model = engine.as_model(lambda x, scale: {"root": scale * root(x)})
    found = engine.evaluate(model, {"scale": 2}, {"x": np.array([4.0, -1.0, 9.0])}, batch=batch)
    assert_allclose(found["root"], [4, np.nan, 6])


def test_an_annotation_decides_whether_an_array_is_a_vector():
    def as_vector(x, weight: Sequence[float]):
        return (x * jnp.asarray(weight) * jnp.arange(2)).sum()

    def as_number(x, weights: "float | None"):
        return (x * jnp.asarray(weights) * jnp.arange(2)).sum()

    assert qjax.sweep(as_vector, {"x": [2.0]}, {"weight": [3, 4]}).as_vector.item() == 8
    with pytest.raises(ValueError, match="weights has extra axes"):
        qjax.sweep(as_number, {"x": [2.0]}, {"weights": [3, 4]})
