"""What the declaration gives every model: reading arguments, broadcasting, precision and messages."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import qjax
from qjax import dist
from tests.helpers import assert_matches


def loss(**changes):
    return qjax.resource.loss(**{"loads": [2, 1], "servers": 4, "capacity": 6} | changes)


@pytest.mark.parametrize("kind", [list, tuple, np.array, jnp.array, pd.Series, lambda x: pd.Series(x, dtype="Int64")])
def test_any_column_of_numbers_is_accepted(kind):
    assert_matches(qjax.erlang_b(kind([1, 2]), kind([2, 2])), [0.2, 0.4])


def test_an_empty_batch_gives_an_empty_result():
    assert qjax.multirate.link(loads=np.zeros((0, 2)), demands=[1, 2], capacity=5).blocking.shape == (0, 2)


def test_leading_axes_broadcast_inside_laws():
    means, table = np.array([1.5, 2.0, 3.0]), [0, 0.5, 0.5]
    found = loss(demands=[dist.Geometric(means), table], capacity=np.array([[6], [5]]))
    assert found.blocking.shape == (2, 3, 2)
    assert_matches(found.blocking[0, 2], loss(demands=[dist.Geometric(3.0), table]).blocking)


def test_the_ways_to_give_a_law_per_class_agree():
    expected = loss(demands=[dist.Geometric(2.0), dist.Geometric(3.0)]).blocking
    assert_matches(loss(demands=dist.Geometric([2.0, 3.0])).blocking, expected)
    assert_matches(loss(demands=dist.Geometric([2.0, 3.0]).pmf(200)).blocking, expected)


def test_a_call_computes_in_the_callers_precision():
    assert qjax.erlang_b(1, 2).dtype == np.float64
    assert qjax.erlang_b(np.float32(1), 2).dtype == np.float32
    assert qjax.erlang_b(np.float32(1), np.array([2.0])).dtype == np.float64
    with jax.enable_x64(False):
        assert qjax.erlang_b(np.array([1.0]), 2).dtype == np.float32
        with pytest.raises(ValueError, match="load must fit in float32"):
            qjax.erlang_b(1e60, 2)


def test_a_bad_lane_leaves_a_shared_gradient_alone():
    def total(load, servers):
        return jnp.nansum(qjax.erlang_b(load, servers))

    assert_matches(jax.jit(jax.grad(total))(1.0, np.array([1.0, -3.0, np.nan])), 0.25)


def test_a_list_may_hold_tracers():
    slope = jax.grad(lambda a: qjax.multirate.link(loads=[a, 0.0], demands=[1, 2], capacity=1).blocking[0])(1.0)
    assert_matches(slope, 0.25)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: qjax.erlang_b([1, -2], 3), "load must be a finite number >= 0, got -2 at index 1"),
        (lambda: qjax.erlang_b(np.inf, 3), "load must be a finite number >= 0, got inf"),
        (lambda: qjax.erlang_b("7", 3), "load must be a number"),
        (lambda: qjax.erlang_b(None, 3), "load must be a number"),
        (lambda: qjax.erlang_b(1, sevrers=3), "unknown argument 'sevrers'. Did you mean 'servers'"),
        (lambda: qjax.erlang_b(1), "erlang_b needs servers"),
        (lambda: qjax.erlang_b([1, 2], [1, 2, 3]), r"do not broadcast: load \(2,\), servers \(3,\)"),
        (lambda: qjax.erlang_b_load(5, 1), r"blocking must be a finite number in \[0, 1\), got 1"),
        (lambda: qjax.engset(1, 2, 2.5), "sources must be a whole number >= 1, got 2.5"),
        (lambda: jax.jit(lambda t: qjax.multirate.link(loads=[1], demands=t, capacity=3))(1), "demands is static"),
        (lambda: loss(demands=[dist.Exponential(1)] * 2), r"demands.0 must be .*discretize"),
        (lambda: loss(demands=[[1], [1]], method="ftt"), "unknown method 'ftt'. Did you mean 'fft'"),
        (lambda: loss(demands=[[1], [1]], max_capacity=5), r"capacity must be in \[0, max_capacity=5\], got 6"),
    ],
)
def test_mistakes_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_results_print_a_field_a_line():
    lines = repr(qjax.multirate.link(loads=[1], demands=[1], capacity=1)).splitlines()
    assert lines[:3] == ["Link(", "    blocking=[0.5],", "    mean_occupied=0.5,"]


def test_a_batch_too_large_to_hold_at_once_goes_in_blocks():
    load = np.linspace(0.5, 9, 300_001)
    value, slope = jax.value_and_grad(lambda a: qjax.erlang_b(a, np.array([[1], [1]])).sum())(load)
    assert_matches(value, 2 * (load / (1 + load)).sum())
    assert_matches(slope, 2 / (1 + load) ** 2)
    with pytest.raises(ValueError, match=r"results of multirate.link at 300,001 points would need .* Use qjax.sweep"):
        qjax.multirate.link(loads=load[:, None], demands=[1], capacity=10**6)


def test_a_law_can_be_differentiated_whole():
    slopes = jax.grad(lambda law: loss(loads=[2], demands=[law]).blocking[0])(dist.Geometric(mean=2))
    ends = loss(loads=[2], demands=[dist.Geometric(np.array([2 - 1e-6, 2 + 1e-6]))]).blocking[:, 0]
    assert_matches(slopes, {"mean": (ends[1] - ends[0]) / 2e-6, "minimum": 0}, rtol=1e-7)


def test_a_bound_is_accepted_where_none_is_needed():
    assert_matches(jax.jit(lambda n: qjax.erlang_b(1, n, max_servers=9))(2), 0.2)


def test_concrete_values_inside_a_callers_jit_run_the_model_once():
    def scaled(x):
        return x * loss(demands=dist.Geometric([2.0, 3.0]), capacity=40).blocking

    assert str(jax.make_jaxpr(scaled)(1.0)).count("name=_broadcast") == 1
    assert_matches(jax.jit(scaled)(2.0), scaled(2.0))


def test_the_slope_above_a_bound_is_nan_and_spares_the_rest():
    def blocking(load, capacity):
        return qjax.multirate.link(loads=[load], demands=[1], capacity=capacity, max_capacity=4).blocking[:, 0]

    sizes = np.array([2.5, 9.0])
    assert np.isnan(jax.jit(jax.grad(lambda c: blocking(1.0, c).sum()))(sizes)).tolist() == [False, True]
    assert np.isnan(jax.jit(jax.jacfwd(blocking, 1))(1.0, sizes)).tolist() == [[False, False], [False, True]]
    assert np.isfinite(jax.jit(jax.grad(lambda x: jnp.nansum(blocking(x, x * sizes))))(1.0))


@pytest.mark.parametrize(
    "call",
    [
        lambda: qjax.retrial.retrials(**qjax.retrial.retrials.example | {"sources": 10**4, "count": 10**7}),
        lambda: qjax.retrial.retrials(**qjax.retrial.retrials.example | {"sources": 10**7}),
        lambda: qjax.retrial.delays(**qjax.retrial.delays.example | {"sources": 10**7}),
        lambda: qjax.fractional.limited(load=1e5, demand=[0, 0.5, 0.5], capacity=10**6, at=1e5),
        lambda: qjax.sweep(
            "fractional.limited", {"load": [1, 1e5]}, {"demand": [0, 0.5, 0.5], "capacity": 10**6, "at": 5}
        ),
        lambda: loss(loads=[9e3], demands=[[0, 1]], servers=10**4, capacity=10**5, method="direct"),
    ],
)
def test_a_point_that_would_run_for_minutes_is_refused(call):
    with pytest.raises(ValueError, match=r"would take about .* QJAX_WORK_LIMIT=inf"):
        call()


def test_the_limit_on_work_can_be_moved(monkeypatch):
    for limit, message in (("100", "the limit is 100"), ("much", "must be a number")):
        monkeypatch.setenv("QJAX_WORK_LIMIT", limit)
        with pytest.raises(ValueError, match=message):
            qjax.retrial.exact(**qjax.retrial.exact.example)
    monkeypatch.setenv("QJAX_WORK_LIMIT", "inf")
    assert qjax.retrial.exact(**qjax.retrial.exact.example).throughput > 0
