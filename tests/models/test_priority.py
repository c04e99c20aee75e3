"""The jump-priority models against the whole Markov chain."""

import itertools

import jax
import jax.extend
import numpy as np
import pytest

import qjax
from tests.helpers import assert_matches, reference, stationary


def chain(high_rate, low_rate, service_rate, high_buffer, low_buffer, jump):
    jump = np.broadcast_to(jump, (high_buffer, low_buffer + 1))
    rates = np.zeros((high_buffer + 1, low_buffer + 1) * 2)
    for h, k in itertools.product(range(high_buffer + 1), range(low_buffer + 1)):
        alpha = jump[h, k] if h < high_buffer else 0
        if h < high_buffer:
            rates[h, k, h + 1, k] = high_rate + low_rate * alpha
        if k < low_buffer:
            rates[h, k, h, k + 1] = low_rate * (1 - alpha)
        if h or k:
            rates[(h, k, h - 1, k) if h else (h, k, h, k - 1)] = service_rate
    size = (high_buffer + 1) * (low_buffer + 1)
    return stationary(rates.reshape(size, size)).reshape(rates.shape[:2])


@pytest.mark.parametrize("name", ["exact", "merged"])
def test_reference(name):
    for inputs, expected in reference(f"priority.{name}"):
        assert_matches(getattr(qjax.priority, name)(**inputs), expected)


@pytest.mark.parametrize(("high_buffer", "low_buffer"), [(4, 5), (1, 1), (3, 0)])
def test_exact_equals_the_chain(high_buffer, low_buffer):
    rng = np.random.default_rng(1)
    for _ in range(25):
        rates = 10 ** rng.uniform(-6, 6, 3) * (rng.random(3) > [0.15, 0.15, 0])
        inputs = dict(zip(["high_rate", "low_rate", "service_rate"], rates, strict=True))
        jump = rng.uniform(-0.5, 1.5, (high_buffer, low_buffer + 1)).clip(0, 1)
        inputs |= {"high_buffer": high_buffer, "low_buffer": low_buffer, "jump": jump}
        found = qjax.priority.exact(**inputs)
        assert_matches(found.distribution, chain(**inputs))
        served = inputs["service_rate"] * found.distribution.ravel()[1:].sum()
        assert_matches(found.high_throughput + found.low_throughput, served)


@pytest.mark.parametrize("model", [qjax.priority.exact, qjax.priority.merged])
def test_edges_have_the_one_sided_derivatives(model):
    def metrics(x):
        found = model(high_rate=x[0], low_rate=x[1], service_rate=1, high_buffer=4, low_buffer=30, jump=x[2])
        return jax.numpy.stack(found[1:])

    slopes, values = jax.jit(jax.jacrev(metrics)), jax.jit(metrics)
    for point in itertools.product([0.0, 0.6], [0.0, 0.3], [0.0, 1.0]):
        x = np.array(point)
        assert np.isfinite(slopes(x)).all()
        steps = np.diag([1e-8, 1e-8, 1e-8 * (1 - 2 * x[2])])
        differences = np.stack([(values(x + step) - values(x)) / step.sum() for step in steps], -1)
        np.testing.assert_allclose(slopes(x)[:6], differences[:6], rtol=1e-4, atol=1e-5)


def test_huge_buffers_in_overload():
    def metrics(high_rate, low_rate):
        found = qjax.priority.exact(
            high_rate=high_rate, low_rate=low_rate, service_rate=1, high_buffer=1000, low_buffer=1000, jump=0.3
        )
        return found.high_loss, found

    # The H-buffer alone is an M/M/1/K queue with load λ1 + α λ2, all but never empty.
    for low_rate in (1.0, 0.0):
        (loss, found), slope = jax.jit(jax.value_and_grad(metrics, has_aux=True))(10.0, low_rate)
        load = 10 + 0.3 * low_rate
        assert_matches(np.array([loss, slope, found.mean_low]), [1 - 1 / load, load**-2, 1000 * low_rate])


def test_a_row_may_sink_below_the_float_range_and_rise_again():
    jump = np.repeat([0.0, 1.0], [200, 300])[:, None]
    found = qjax.priority.exact(
        high_rate=0.01, low_rate=99.99, service_rate=1, high_buffer=500, low_buffer=0, jump=jump
    )
    assert_matches(found.high_loss, 0.99)


def test_wrong_table_shape_is_named():
    with pytest.raises(ValueError, match=r"jump must .*\(4, 6\), got shape \(4, 5\)"):
        qjax.priority.exact(**qjax.priority.exact.example | {"jump": np.zeros((4, 5))})


def test_a_reverse_pass_carries_no_table_from_row_to_row():
    def loss(jump):
        return qjax.priority.exact(**qjax.priority.exact.example | {"jump": jump}).low_loss

    def carried(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "scan":
                body = equation.params["jaxpr"]
                # A carry has the same shape inside the loop as outside; a stacked output gains an axis.
                pairs = zip(equation.outvars, body.out_avals, strict=True)
                yield from (inner.size for outer, inner in pairs if outer.aval.shape == inner.shape)
        for inner in jax.extend.core.subjaxprs(jaxpr):
            yield from carried(inner)

    assert max(carried(jax.make_jaxpr(jax.grad(loss))(0.3).jaxpr)) == 4  # the states of one row below high_buffer


@pytest.mark.parametrize("model", [qjax.priority.exact, qjax.priority.merged])
def test_a_delay_is_not_mistaken_for_none_where_a_flow_underflows(model):
    system = {"service_rate": 1, "high_buffer": 100, "low_buffer": 2}
    system |= {"high_rate": [2.5, 0.2, 2], "low_rate": [0.1, 0.1, 1e-30], "jump": [0, 1, 0]}
    exact = model(**system)
    with jax.enable_x64(False):
        rough = model(**system)
    assert 1e39 < exact.low_delay[0] < np.inf == rough.low_delay[0]
    assert exact.mean_low[1] < 1e-45 and rough.mean_low[1] == 0
    assert_matches(rough.low_delay[1:], exact.low_delay[1:], rtol=1e-3)
    assert_matches(rough.mean_low[2], exact.mean_low[2], rtol=1e-3)


def test_the_least_service_rate_for_a_delay():
    system = {"high_rate": 800, "low_rate": 100, "high_buffer": 128, "low_buffer": 2, "jump": 0}
    assert qjax.design.smallest("priority.exact", "service_rate", {"low_delay": 1}, system).value == pytest.approx(
        796.2, abs=0.05
    )


@pytest.mark.parametrize("model", [qjax.priority.exact, qjax.priority.merged])
@pytest.mark.parametrize("jump", [0.3, np.full((100, 3), 0.3)])
def test_slopes_of_the_high_buffer_at_a_tiny_low_rate(model, jump):
    def high(low_rate):
        found = model(high_rate=2, low_rate=low_rate, service_rate=1, high_buffer=100, low_buffer=2, jump=jump)
        return jax.numpy.stack([found.high_loss, found.mean_high])

    assert_matches(jax.jit(jax.vmap(jax.jacrev(high)))(np.array([0, 1e-40, 1e-20])), [[0.075, 0.3]] * 3, rtol=1e-7)


HIGH, LOW = np.array([1, 4, 2, 6, 3, 6]), np.array([0, 5, 1, 2, 7, 7])


def metrics_of(law, high_rate, low_rate, jump):
    """The losses and means that follow from a distribution (h, l), with a service rate of 1."""
    staying = np.vstack([law[:-1] * (1 - jump), law[-1]])
    found = {"high_loss": law[-1].sum(), "low_loss": staying[:, -1].sum()}
    found |= {"mean_high": law.sum(1) @ np.arange(len(law)), "mean_low": law.sum(0) @ np.arange(law.shape[1])}
    found["low_throughput"] = low_rate * staying[:, :-1].sum()
    return found | {"low_delay": found["mean_low"] / found["low_throughput"] if found["low_throughput"] else 1.0}


def test_a_batch_of_buffers_equals_the_chain_of_each():
    rng = np.random.default_rng(2)
    for jump in (0.0, 1.0, *rng.random(10)):
        high_rate, low_rate = 10 ** rng.uniform(-6, 6, 2) * (rng.random(2) > 0.15)
        rates = {"high_rate": high_rate, "low_rate": low_rate, "service_rate": 1.0, "jump": jump}
        found = jax.device_get(qjax.priority.exact(**rates, high_buffer=HIGH, low_buffer=LOW))
        for i, (high, low) in enumerate(zip(HIGH, LOW, strict=True)):
            law = chain(**rates, high_buffer=high, low_buffer=low)
            expected = metrics_of(law, high_rate, low_rate, jump)
            expected["distribution"] = np.pad(law, [(0, 6 - high), (0, 7 - low)])
            assert_matches({name: value[i] for name, value in found._asdict().items()}, expected)


@pytest.mark.slow
@pytest.mark.parametrize("model", [qjax.priority.exact, qjax.priority.merged])
def test_a_far_bound_changes_no_value_and_no_gradient(model):
    def metrics(x, **bounds):
        sizes = {"high_buffer": 3, "low_buffer": 4, **bounds}
        return jax.numpy.stack(model(high_rate=x[0], low_rate=x[1], service_rate=1, jump=x[2], **sizes)[1:])

    def with_gradient(**bounds):
        one = jax.jacrev(lambda x: (metrics(x, **bounds),) * 2, has_aux=True)
        return jax.jit(jax.vmap(one))(np.array([*itertools.product([0, 0.6, 1e4], [0, 1e-40, 0.3, 1e3], [0, 0.4, 1])]))

    (gradient, value), expected = with_gradient(max_high_buffer=90, max_low_buffer=30), with_gradient()
    assert_matches(value, expected[1])
    sound = np.isfinite(expected[0]) & (abs(expected[0]) < 1e6)  # a delay's derivative at no flow is round-off
    assert sound[:, :6].mean() > 0.9
    assert_matches(gradient[:, :6][sound[:, :6]], expected[0][:, :6][sound[:, :6]], rtol=1e-7, atol=1e-9)


@pytest.mark.slow
def test_real_buffers_lie_between_the_whole_ones():
    rates = {"high_rate": 0.6, "low_rate": 0.35, "service_rate": 1, "jump": 0.3}
    corners = [
        [metrics_of(chain(**rates, high_buffer=h, low_buffer=k), 0.6, 0.35, 0.3) for k in (0, 1)] for h in (2, 3)
    ]
    shares = np.outer([0.75, 0.25], [0.5, 0.5])
    found = qjax.priority.exact(**rates, high_buffer=2.25, low_buffer=0.5)
    assert_matches(found.low_loss, np.prod([[c["low_loss"] for c in row] for row in corners] ** shares))
    assert_matches(found.mean_low, np.sum([[c["mean_low"] for c in row] for row in corners] * shares))


def test_a_table_holds_for_its_own_buffers_only():
    fixed = {"high_rate": 0.6, "low_rate": 0.35, "service_rate": 1, "low_buffer": 1, "jump": np.eye(2)}
    with pytest.warns(qjax.SweepWarning):
        found = qjax.sweep("priority.exact", {"high_buffer": [1, 2, 3]}, fixed, metrics="high_loss").high_loss.values
    assert np.isnan(found[[0, 2]]).all()
    assert_matches(found[1], chain(**fixed, high_buffer=2)[-1].sum())
    with pytest.raises(ValueError, match=r"jump must .*\(3, 2\), got shape \(2, 2\)"):
        jax.grad(lambda jump: qjax.priority.exact(**fixed | {"jump": jump}, high_buffer=3).low_loss)(np.eye(2))
    with pytest.raises(ValueError, match=r"with a table as jump.* no gradient"):
        jax.grad(lambda size: qjax.priority.exact(**fixed, high_buffer=size).low_loss)(2.0)
    with pytest.raises(ValueError, match=r"high_buffer is traced.*max_high_buffer="):
        jax.jit(lambda size: qjax.priority.exact(**fixed | {"jump": 0.3}, high_buffer=size))(2)
    with pytest.raises(ValueError, match="max_high_buffer must be at least 1, got 0"):
        qjax.priority.exact(**fixed | {"jump": 0.3}, high_buffer=1, max_high_buffer=0)
