"""A model's results at every size from one pass equal its results size by size, in values and derivatives."""

import itertools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest

import qjax
from qjax import multirate, priority, replay
from qjax._declare import named_leaves

LOADS = np.array([0.0, 1e-12, 0.03, 1.0, 7.5, 30.0, 400.0])
TWO_LOADS = np.array([[0.0, 0.0], [0.0, 2.0], [3.0, 0.0], [1e-9, 1e-7], [6.0, 2.5], [300.0, 0.1], [2.0, 90.0]])
TOP = 24

slow = pytest.mark.slow
CASES = [
    pytest.param(qjax.erlang_b, "load", LOADS, {}, id="erlang_b"),
    pytest.param(qjax.log_erlang_b, "load", LOADS, {}, id="log_erlang_b", marks=slow),
    pytest.param(qjax.erlang_c, "load", LOADS, {}, id="erlang_c", marks=slow),
    pytest.param(qjax.engset, "intensity", LOADS, {"sources": 18}, id="engset", marks=slow),
    pytest.param(
        qjax.finite_queue,
        "arrival_rate",
        LOADS,
        {"service_rate": 1.5, "servers": np.array([0, 4, 1, 0, 2.5, 30, 3])},
        id="finite_queue",
        marks=slow,
    ),
    pytest.param(multirate.link, "loads", TWO_LOADS, {"demands": [1, 3]}, id="link"),
    pytest.param(multirate.link, "loads", TWO_LOADS, {"demands": [2, 40]}, id="link-wide", marks=slow),
    pytest.param(multirate.link, "loads", TWO_LOADS, {"demands": [1, 3], "queue": 7}, id="link-queue", marks=slow),
    pytest.param(
        multirate.link,
        "loads",
        TWO_LOADS,
        {"demands": [2, 5], "queue": np.array([1, 0, 9, 2.5, 4, 3, 8.25])},
        id="link-queues",
        marks=slow,
    ),
    pytest.param(
        multirate.bursty, "loads", TWO_LOADS, {"demands": [1, 3], "peakedness": [2, 0.7]}, id="bursty", marks=slow
    ),
    pytest.param(
        replay.loss,
        "growth",
        np.array([0.5, 1.0, 3.0]),
        {"arrivals": [0, 1, 2, 3, 5, 6], "durations": [5, 2, 4, 1, 1, 3], "demands": [2, 1, 3, 1, 4, 1]},
        id="replay",
        marks=slow,
    ),
    pytest.param(
        priority.exact,
        "low_rate",
        LOADS,
        {"high_rate": 0.6, "service_rate": 1.5, "high_buffer": np.array([2, 4, 1, 3, 5, 5, 2]), "jump": 0.3},
        id="priority",
        marks=slow,
    ),
]


def one_pass(model, top, varied, rows, fixed):
    """Return a function of the `varied` argument's rows that gives each field of the model as (row, size, ...)."""
    size = model.all_sizes.size
    values = model.read(model.bind(**{varied: rows, size: top}, **fixed))
    setup = model.setup(values)
    operands = model.operands(values)
    axes = {key: 0 if any(shapes[0]) else None for key, shapes in model.batch_shapes(operands).items()}

    def at_row(row):
        extents = {
            key: extent._replace(value=row[key]) if extent.value is None else extent for key, extent in setup.extents
        }
        return fields(model.all_sizes.function(**dict(setup.static) | row | extents | {size: top}))

    return lambda rows: jax.vmap(at_row, (axes,))(operands | {varied: rows})


def fields(result):
    return {name: value for name, value, field in named_leaves(result, "value") if not field.distribution}


@pytest.mark.parametrize(("model", "varied", "rows", "fixed"), CASES)
def test_one_pass_equals_the_model_at_each_size(model, varied, rows, fixed):
    first = 1 if "queue" in fixed else 0  # a link of no capacity has no queue
    sizes = {model.all_sizes.size: np.arange(first, TOP + 1)}
    beside = {key: value[:, None] if isinstance(value, np.ndarray) else value for key, value in fixed.items()}
    direction = np.broadcast_to(np.linspace(1.0, 0.5, rows[0].size).reshape(rows[0].shape), rows.shape)

    def size_by_size(rows):
        return fields(model(**{varied: rows[:, None]}, **sizes, **beside))

    passed = one_pass(model, TOP, varied, rows, fixed)
    expected, expected_change = jax.jit(lambda x: jax.jvp(size_by_size, (x,), (direction,)))(rows)
    found, (_, change) = jax.jit(lambda x: (passed(x), jax.jvp(passed, (x,), (direction,))))(rows)
    for name, value in expected.items():
        np.testing.assert_allclose(found[name][:, first:], value, rtol=1e-9, atol=1e-130, err_msg=name)
        np.testing.assert_allclose(change[name][:, first:], expected_change[name], rtol=1e-7, atol=1e-11, err_msg=name)


def exact_link(loads, demands, capacity, queue):
    """Return the blocking by class and the mean units in service and queued, in 50 digits."""
    weights = [mpmath.mpf(1)]
    for n in range(1, capacity + queue + 1):
        inflow = sum(mpmath.mpf(a) * t * weights[n - t] for a, t in zip(loads, demands, strict=True) if t <= n)
        weights.append(inflow / mpmath.mpf(min(n, capacity)))
    sums = [sum(weights[-t:]) for t in demands]
    sums.append(sum(q * min(n, capacity) for n, q in enumerate(weights)))
    sums.append(sum(q * max(n - capacity, 0) for n, q in enumerate(weights)))
    return [float(part / sum(weights)) for part in sums]


@pytest.mark.parametrize(
    ("float64", "queue"),
    [(True, 0), (False, 40), pytest.param(True, 40, marks=slow), pytest.param(False, 0, marks=slow)],
)
def test_links_of_all_capacities_keep_their_digits_at_any_load(float64, queue):
    huge, rtol, atol = (1e307, 1e-9, 1e-250) if float64 else (1e38, 1e-3, 1e-12)
    loads = np.array([[1e-3, 1e-5], [40.0, 9.0], [500.0, 60.0], [1e9, 1.0], [1e-3, 1e12], [huge, huge], [0.0, huge]])
    with jax.enable_x64(float64):
        passed = one_pass(multirate.link, 1000, "loads", loads, {"demands": [1, 7], "queue": queue})
        found = jax.device_get(jax.jit(passed)(jnp.asarray(loads)))
    for row, capacity in np.ndindex(len(loads), 6):
        capacity = (1, 6, 7, 60, 333, 1000)[capacity]
        at = {name: value[row, capacity] for name, value in found.items()}
        np.testing.assert_allclose(
            [*at["blocking"], at["mean_occupied"], at["mean_queued"]],
            exact_link(loads[row], (1, 7), capacity, queue),
            rtol=rtol,
            atol=atol,
            err_msg=f"{loads[row]} on {capacity}",
        )


def test_erlang_b_of_all_servers_keeps_its_digits_and_those_of_its_derivative():
    loads = np.array([1e-3, 90.0, 2900.0, 1e12, 1e308])
    passed = one_pass(qjax.erlang_b, 3000, "load", loads, {})
    found, change = jax.jit(lambda x: jax.jvp(passed, (x,), (np.ones(5),)))(loads)
    for row, load in enumerate(map(mpmath.mpf, loads)):
        blocking, idle = [mpmath.mpf(1)], [mpmath.mpf(0)]
        for n in range(1, 3001):
            idle.append((idle[-1] + 1) * n / (n + load * blocking[-1]))
            blocking.append(load * blocking[-1] / (n + load * blocking[-1]))
        derivative = [b * i / load for b, i in zip(blocking, idle, strict=True)]
        np.testing.assert_allclose(found["value"][row], np.array(blocking, float), rtol=1e-9, atol=1e-250)
        np.testing.assert_allclose(change["value"][row], np.array(derivative, float), rtol=1e-9, atol=1e-250)


@slow
@pytest.mark.parametrize("float64", [True, False])
def test_all_low_buffers_keep_their_digits_at_any_load(float64):
    tiny, rtol, atol = (1e-200, 1e-9, 1e-250) if float64 else (1e-25, 1e-3, 1e-12)
    rows = np.array([*itertools.product([0, 1e-5, 0.6, 1.5, 300], [0, tiny, 1e-9, 0.35, 1e6], [0, 0.3, 1])])
    fixed = {"high_rate": rows[:, 0], "service_rate": 1, "high_buffer": 80, "jump": rows[:, 2]}
    sizes = np.array([0, 1, 2, 7, 60])
    beside = fixed | {"high_rate": rows[:, :1], "low_rate": rows[:, 1:2], "jump": rows[:, 2:, None, None]}
    expected = fields(priority.exact(**beside, low_buffer=sizes))
    with jax.enable_x64(float64):
        found = jax.device_get(jax.jit(one_pass(priority.exact, 60, "low_rate", rows[:, 1], fixed))(rows[:, 1]))
    for name, value in expected.items():
        in_range = np.asarray(value) < (1e300 if float64 else 1e30)
        np.testing.assert_allclose(found[name][:, sizes][in_range], value[in_range], rtol, atol, False, name)
        assert (found[name][:, sizes][~in_range] > 1e29).all()


def test_a_reservation_rules_out_the_one_pass():
    applies = multirate.link.all_sizes.applies
    assert applies(reservation=np.zeros(2))
    assert not applies(reservation=np.array([0.0, 2.0]))
