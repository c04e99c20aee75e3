"""`aggregate` against the same reduction of `sweep`, done cell by cell in NumPy."""

import warnings
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax import Array

import qjax
from qjax import SweepWarning
from qjax._backend import devices
from qjax._declare import Attempt, Efforts, Number, registry
from qjax._engine import model
from qjax.sweep.statistics import Statistics
from qjax.sweep.tally import Tally

LINK = {"loads": [8.0, 2.0], "demands": [1, 4], "capacity": 30, "classes": ["voice", "video"]}


def assert_reduces(found, swept, over, is_within=True):
    """Compare every statistic of every variable of `swept` that `found` has, at the points that are `is_within`."""
    over = [dim for dim in swept.status.dims if dim in over]
    kept = [dim for dim in swept.status.dims if dim not in over]
    cells, lengths = [swept.sizes[dim] for dim in kept], [swept.sizes[dim] for dim in over]

    def by_cell(array):
        values = array.transpose(*kept, *over, ...).values
        return values.reshape(int(np.prod(cells)), int(np.prod(lengths)), -1)

    counts = by_cell((swept.status == 0) & is_within).all(-1)
    assert found["count"].dims == tuple(kept) and list(found.over.values) == over
    np.testing.assert_array_equal(found["count"].values.ravel(), counts.sum(1))
    np.testing.assert_array_equal(found.failed.values.ravel(), by_cell(swept.status != 0).sum((1, 2)))
    keys = [swept[dim].values if swept[dim].dtype.kind in "iuf" else np.arange(swept.sizes[dim]) for dim in over]
    points = np.stack(np.meshgrid(*keys, indexing="ij"), -1).reshape(-1, len(over)) if over else np.zeros((1, 0))
    names = [name for name in swept.data_vars if f"{name}_min" in found]
    assert names
    for name in names:
        for cell, (values, counted) in enumerate(zip(by_cell(swept[name]).astype(float), counts, strict=True)):
            for suffix in ("min", "max", "mean", "std", "argmin", "argmax"):
                given = found[f"{name}_{suffix}"].values[np.unravel_index(cell, cells)].ravel()
                if not counted.any():
                    assert np.isnan(given).all()
                    continue
                expected = getattr(np, suffix)(values[counted].astype(np.longdouble), 0)
                if suffix.startswith("arg"):
                    expected = points[counted][expected].ravel()
                tolerance = 1e-13 * np.abs(values[counted]).max() * (suffix in ("mean", "std"))
                np.testing.assert_allclose(given, expected, 1e-12, tolerance, err_msg=f"{name}_{suffix}")


def both(model, grid, fixed=None, *, over=None, limits=None, chunk_size=None, **options):
    """Return the aggregate and the sweep, which must warn alike."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SweepWarning)
        swept = qjax.sweep(model, grid, fixed, **options)
        found = qjax.aggregate(model, grid, fixed, over=over, limits=limits, chunk_size=chunk_size, **options)
    messages = [str(warning.message).replace("`failed`", "`status`") for warning in caught]
    assert messages[: len(messages) // 2] == messages[len(messages) // 2 :]
    return found, swept


def stepped(x, y, z):
    """Whole values, so that ties abound, and NaN where x + y is negative."""
    return {"level": jnp.floor(jnp.sqrt(x + y)) * (z % 2), "pair": jnp.stack([x * z, -y])}


STEPPED = {"x": np.arange(-3.0, 4), "y": [5.0, 1, 2, 2.5, 0], "z": np.arange(6.0)}


@pytest.mark.parametrize(
    ("over", "chunk_size"),
    [(["x", "y", "z"], None), (["x", "y", "z"], 13), (["z", "x"], 16), ("y", 22), ([], None), (["x", "y"], 1)],
)
def test_ties_bad_points_and_limits_whatever_the_chunks(over, chunk_size):
    limits = {"pair.0": {"min": -6, "max": 10}, "pair.1": -0.5}
    found, swept = both(stepped, STEPPED, over=over, limits=limits, chunk_size=chunk_size)
    first, second = swept.pair[..., 0].drop_vars("pair_axis0"), swept.pair[..., 1].drop_vars("pair_axis0")
    assert_reduces(found, swept, over, (first >= -6) & (first <= 10) & (second <= -0.5))


@pytest.mark.parametrize("host", ["cpu", "none"])
@pytest.mark.parametrize("over", [["x", "y"], ["y"]])
def test_long_axes_on_a_cpu_and_by_an_accelerators_route(monkeypatch, host, over):
    monkeypatch.setattr(devices, "HOST", host)
    rng = np.random.default_rng(0)
    found, swept = both(stepped, {"x": [3.0, -20, 7], "y": rng.uniform(0, 99, 70_001)}, {"z": 3.0}, over=over)
    assert_reduces(found, swept, over)


@pytest.mark.parametrize(
    ("keys", "over"),
    [
        (["capacity", "loads.voice"], ["capacity", "loads.voice"]),
        (["capacity", "loads.voice"], []),
        (["loads.voice", "capacity"], ["loads.voice"]),
        (["loads.voice", "capacity"], ["capacity"]),
    ],
)
def test_one_pass_over_sizes_with_gradients(keys, over):
    axes = {"capacity": np.arange(1, 31), "loads.voice": np.linspace(-2, 20, 11)}
    options = {"metrics": "blocking", "gradients": "loads.video", "chunk_size": 120}
    limits = {"blocking.video": 0.6, "d_blocking_d_loads.video.voice": {"min": 0.001}}
    found, swept = both("multirate.link", {key: axes[key] for key in keys}, LINK, over=over, limits=limits, **options)
    slopes = swept["d_blocking_d_loads.1"].sel({"class": "voice"}, drop=True)
    is_within = (swept.blocking.sel({"class": "video"}, drop=True) <= 0.6) & (slopes >= 0.001)
    assert_reduces(found, swept, [key.replace("voice", "0") for key in over], is_within)
    assert list(found["class"].values) == ["voice", "video"]


def test_a_limit_may_name_a_result_that_is_no_metric():
    grid, fixed = {"calls": [50.0, 100, 200], "agents": [10.0, 14, 25]}, qjax.call_centre.example
    found = qjax.aggregate("call_centre", grid, fixed, metrics="occupancy", limits={"service_level": 0.8})
    swept = qjax.sweep("call_centre", grid, fixed)
    assert 0 < found["count"] < 9 and "service_level_min" not in found
    assert_reduces(found, swept, list(grid), swept.service_level >= 0.8)  # more of it is better


def test_static_values_and_keys_that_are_no_numbers():
    def power(x, n, word):
        return (x[0] if word == "first" else x[1]) ** jnp.arange(n)

    grid = {"word": ["first", "second"], "x": [[1.0, 3], [2, 3], [0.5, 1]], "n": [2, 2]}
    found, swept = both(power, grid, over=["x", "word"], static=["n", "word"])
    np.testing.assert_array_equal(found.power_argmax[0, 1], [1, 0])  # the positions of "second" and of [1, 3]
    np.testing.assert_allclose(found.power_mean, swept.power.mean(["x", "word"]))


@pytest.mark.slow
def test_sizes_in_several_classes_beside_bad_ones():
    grid = {"high_buffer": [2, -1, 40, 2, 3], "jump": [0.1, 2, 0.5]}
    found, swept = both("priority.exact", grid, qjax.priority.exact.example, over="high_buffer", metrics="low_loss")
    assert_reduces(found, swept, ["high_buffer"])


def test_points_that_need_a_costlier_method(monkeypatch):
    monkeypatch.setattr(registry, "declared", dict(registry.declared))

    @model("test.rough", x=Number("a rate"), y=Number("another"), efforts=Efforts(2))
    def rough(*, x, y, effort) -> Attempt[Array]:
        return Attempt(x * y if effort else jnp.minimum(x, 2) * y, jnp.where(x > 2, 1, 0))

    grid = {"x": np.array([1.0, 5, 2, 7]), "y": np.array([1.0, 2, 3])}
    found = qjax.aggregate(rough, grid, over="x", chunk_size=8)
    np.testing.assert_allclose(found.rough_mean, 3.75 * grid["y"])
    assert (found.rough_argmax == 7).all()


def test_a_table_of_points_keeps_its_index_and_flattens():
    cells = pd.DataFrame({"load": [5.0, 9, 2], "site": ["a", "b", "c"]}, index=[10, 20, 30])
    by_row = qjax.table(qjax.aggregate("erlang_b", {"servers": [5, 10, 20]}, points=cells, over="servers", limits=0.02))
    assert list(by_row.index) == [10, 20, 30] and list(by_row.site) == ["a", "b", "c"]
    assert list(by_row["erlang_b_argmax.servers"]) == [10, 20, 10]
    worst = qjax.aggregate("erlang_b", {"servers": [5, 10, 20]}, points=cells)
    assert worst.erlang_b_argmax.to_series().to_dict() == {"point": 20, "servers": 5}
    assert qjax.table(worst)["count"].tolist() == [9]


def test_keys_that_are_named_as_its_own_variables():
    found = qjax.aggregate(
        lambda count, over, x: count * x + over, {"count": [1, 2], "over": [0], "x": [1, 2]}, over="x"
    )
    assert found.count_result.values.tolist() == [[2], [2]] and list(found.over_index.values) == ["x"]
    assert len(qjax.table(found)) == 2


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1e-3), (0, 1e-200)])
def test_the_spread_keeps_its_digits(offset, scale):
    x = offset + scale * np.random.default_rng(1).normal(size=3000)
    found = qjax.aggregate(lambda x: {"y": x}, {"x": x}, chunk_size=700)
    exact = [Fraction(value) for value in x]
    mean = sum(exact) / len(x)
    variance = sum((value - mean) ** 2 for value in exact) / len(x) / Fraction(scale) ** 2
    np.testing.assert_allclose(found.y_std, scale * float(variance) ** 0.5, rtol=1e-13)
    np.testing.assert_allclose(found.y_mean, float(mean), rtol=1e-13)


def test_float32_models_get_statistics_in_float64():
    found = qjax.aggregate(lambda x, y: {"z": x + 0 * y}, {"x": [0.1, 0.7], "y": np.ones(10**5)}, dtype="float32")
    np.testing.assert_allclose(found.z_mean, np.float32([0.1, 0.7]).astype(float).mean(), rtol=1e-13)


def test_infinite_results_count_and_a_point_may_stand_alone():
    found = qjax.aggregate(lambda x: {"y": 1 / x}, {"x": [2.0, 0, 1]}, chunk_size=2)
    assert (found.y_min, found.y_max, found.y_mean, found.y_argmax.item()) == (0.5, np.inf, np.inf, 0)
    alone = qjax.aggregate("erlang_b", None, {"load": 1, "servers": 1})
    assert (alone["count"], alone.erlang_b_mean, alone.erlang_b_std) == (1, 0.5, 0)


def test_counts_and_positions_beyond_32_bits_are_exact():
    def tally(count, value, position):
        fields = (np.array([entry]) for entry in (count, value, value, position, position, value, 0.0, 0.0))
        return Tally(Statistics(*fields), np.array(count))

    total = Tally.of_nothing((), 1)
    for number in range(5):
        total.add([], tally(2**31 - 1, -float(number), 2**40 + number))
    assert total.statistics.count == total.failed == 5 * (2**31 - 1) and total.statistics.at_least == 2**40 + 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"over": "laod"}, "unknown dimension 'laod'.*load"),
        ({"over": 3}, "over must be a name or a list"),
        ({"limits": {"blockng": 0.1}}, "unknown metric 'blockng'"),
        ({"limits": [[0.1], [0.2]]}, "same at every point"),
        ({"limits": np.nan}, "be a number"),
        ({"points": {"servers": [1, 2]}, "over": "servers"}, "dimension 'point'"),
        ({"over": [], "grid": {"load": np.ones(10**6), "servers": np.ones(10**6)}}, "more dimensions in `over`"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        qjax.aggregate("erlang_b", **{"grid": {"load": [1.0, 2]}, "fixed": {"servers": 2}} | options)
