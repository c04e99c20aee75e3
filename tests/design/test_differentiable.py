"""`required` and `admissible` against brute force, closed forms and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec

import qjax
from qjax import design, dist
from qjax.design.tasks.required import admissible, required

DEMANDS, HIGH, COUNT = (1, 7), 120, 48


def blocking_by_recursion(loads, top):
    """Kaufman-Roberts in NumPy: the blocking of each class at each capacity from 0 to `top`."""
    weights = np.zeros(top + 1)
    weights[0] = 1
    for n in range(1, top + 1):
        weights[n] = sum(a * t * weights[n - t] for a, t in zip(loads, DEMANDS, strict=True) if t <= n) / n
    return np.array(
        [[weights[max(c - t + 1, 0) : c + 1].sum() / weights[: c + 1].sum() for t in DEMANDS] for c in range(top + 1)]
    )


def capacity(loads, limits):
    return required(
        qjax.multirate.link, "capacity", {"blocking": limits}, {"loads": loads, "demands": DEMANDS}, high=HIGH
    )


@jax.jit
def capacity_and_gradients(loads, limits):
    answer, pull_back = jax.vjp(capacity, loads, limits)
    return answer, *pull_back(jnp.ones_like(answer))


@pytest.fixture(scope="module")
def links():
    """Half have little narrow traffic and a limit on it alone, so that blocking ripples."""
    rng = np.random.default_rng(0)
    loads, limits = rng.uniform([2, 0.3], [25, 4], (COUNT, 2)), 10 ** rng.uniform(-3, -1, (COUNT, 2))
    loads[::2, 0] /= 15
    limits[::2, 1] = 2
    return loads, limits


def test_rounded_up_it_is_the_least_capacity_through_ripples(links):
    meets = np.array([(blocking_by_recursion(a, HIGH) <= limit).all(1) for a, limit in zip(*links, strict=True)])
    assert (np.diff(meets.astype(int), axis=1) < 0).any(1).sum() > 10
    found, _, _ = capacity_and_gradients(*links)
    np.testing.assert_array_equal(np.ceil(found), meets.argmax(1))


@pytest.mark.slow
def test_it_agrees_with_smallest_with_a_queue_or_a_reservation(links):
    loads, limits = links[0][:12], {"blocking": links[1][:12]}
    for more in ({}, {"queue": 4}, {"reservation": [3, 0]}):
        fixed = {"loads": loads, "demands": DEMANDS} | more
        found = required("multirate.link", "capacity", limits, fixed, high=HIGH)
        np.testing.assert_array_equal(
            np.ceil(found), design.smallest("multirate.link", "capacity", limits, fixed).value
        )


def test_a_limit_that_ties_at_a_whole_capacity_gives_that_capacity(links):
    loads = links[0] + [5, 0]
    limits = np.array([[1, blocking_by_recursion(a, 40)[40, 1]] for a in loads])
    np.testing.assert_array_equal(capacity_and_gradients(loads, limits)[0], 40)


def test_gradients_equal_finite_differences_and_come_from_the_limit_that_binds(links):
    _, *gradients = capacity_and_gradients(*links)
    for argument, entry in np.ndindex(2, 2):
        moved = [[array.copy() for array in links] for _ in range(2)]
        step = 1e-6 * links[argument][:, entry]
        moved[0][argument][:, entry] += step
        moved[1][argument][:, entry] -= step
        up, down = (capacity_and_gradients(*arrays)[0] for arrays in moved)
        np.testing.assert_allclose(gradients[argument][:, entry], (up - down) / (2 * step), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal((gradients[1] != 0).sum(1), 1)
    assert (gradients[1] != 0).any(0).all()


def test_no_load_a_limit_out_of_reach_and_nan_stay_in_their_rows(links):
    loads, limits = (array.copy() for array in links)
    loads[0], loads[1], loads[2, 0], limits[3, 0], loads[4, 1] = 0, 500, np.nan, np.nan, -1
    found, plain = capacity_and_gradients(loads, limits), capacity_and_gradients(*links)
    np.testing.assert_array_equal(found[0][:5], [0, np.inf, np.nan, np.nan, np.nan])
    for ours, theirs in zip(found, plain, strict=True):
        np.testing.assert_array_equal(ours[5:], theirs[5:])
    np.testing.assert_array_equal([found[1][:5], found[2][:5]], 0)


@pytest.mark.slow
def test_erlang_b_and_its_derivatives_equal_the_closed_inverses():
    load, limit = np.array([0, 1e-3, 0.7, 10, 300, 9000]), np.array([0.01, 1e-9, 0.5, 0.01, 1e-30, 0.02])

    def with_derivatives(function):
        def each(x):
            value, first = jax.jvp(function, (x,), (jnp.ones_like(x),))
            return first, value

        return jax.jit(lambda x: jax.jvp(each, (x,), (jnp.ones_like(x),), has_aux=True))

    ours = with_derivatives(lambda a: required("erlang_b", "servers", limit, {"load": a}, high=1e6))(load)
    theirs = with_derivatives(lambda a: qjax.erlang_b_servers(a, limit))(load)
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)
    np.testing.assert_allclose(ours[2], theirs[2], rtol=1e-12)

    servers = np.array([1, 1, 2.5, 15, 300, 9000])
    found = admissible("erlang_b", "load", limit, {"servers": servers}, high=1e6)
    np.testing.assert_allclose(found, qjax.erlang_b_load(servers, limit), rtol=1e-11)


def delay(*, service_rate, arrival_rate):
    """The mean time in an M/M/1 queue, and NaN where it is unstable."""
    return jnp.where(service_rate > arrival_rate, 1 / (service_rate - arrival_rate), jnp.nan)


def test_a_plain_function_has_a_hessian_and_gradients_in_what_it_closes_over():
    def rate(x):
        return required(delay, "service_rate", x[0], {"arrival_rate": x[1] ** 2}, high=100)

    np.testing.assert_allclose(jax.jit(jax.hessian(rate))(jnp.array([0.5, 3.0])), [[16, 0], [0, 2]], atol=1e-9)

    def total(factor):
        def slower(service_rate, arrival_rate):
            return jnp.sqrt(arrival_rate * factor) / service_rate

        found = required(slower, "service_rate", 0.5, {"arrival_rate": jnp.array([1, 4, np.nan, -1, 1e9])}, high=9)
        return jnp.where(jnp.isfinite(found), found, 0).sum(), found

    gradient, found = jax.jit(jax.grad(total, has_aux=True))(1.0)
    np.testing.assert_allclose(found, [2, 4, np.nan, np.nan, np.inf], rtol=1e-12)
    assert gradient == pytest.approx(3)


def test_the_ends_of_the_range_and_lower_limits():
    limits = design.at_least(np.array([-7.5, -30, 30, 0]))
    np.testing.assert_allclose(required(lambda x: x, "x", limits, low=-20, high=20), [-7.5, -20, np.inf, 0], atol=1e-14)
    found = admissible(delay, "arrival_rate", np.array([0.5, 0.01, 1e9]), {"service_rate": 5}, high=4.5)
    np.testing.assert_allclose(found, [3, np.nan, 4.5], rtol=1e-12)
    between = {"min": 4, "max": np.array([6, 3])}
    np.testing.assert_allclose(required(lambda x: x**2, "x", between, high=20), [2, np.inf], rtol=1e-12)
    assert required(lambda x: jnp.maximum(3.3 - x, 0), "x", 0, high=50) == pytest.approx(3.3, rel=1e-11)


@pytest.mark.slow
def test_vectors_parts_of_laws_and_whole_arguments_agree_with_the_searches():
    link = {"loads": [4, 1], "demands": [1, 3], "capacity": [30, 40], "classes": ["voice", "video"]}
    cell = {"loads": [6], "servers": 20, "capacity": 40, "demands": [dist.Geometric(mean=np.array([2.0, 3.0]))]}
    cases = [
        ("multirate.link", "loads", {"blocking.video": "1%"}, link),
        ("multirate.link", "loads.voice", {"blocking": 0.01}, link | {"loads.video": [1, 2]}),
        ("resource.loss", "demands.0.mean", {"blocking": 0.01}, cell | {"loads": [[6], [5]]}),
    ]
    for case in cases:
        np.testing.assert_allclose(admissible(*case, high=50), design.largest(*case).scale, rtol=1e-7)
    case = "engset_offered", "sources", 0.01, {"servers": 10, "load": 5}
    assert np.floor(admissible(*case, low=11, high=500)) == design.largest(*case, low=11).value
    case = (
        "call_centre",
        "agents",
        {"service_level": 0.8},
        {"calls": 200, "period": 900, "handle_time": 360, "within": 20},
    )
    assert np.ceil(required(*case, high=500)) == design.smallest(*case).value


@pytest.mark.slow
def test_float32_under_vmap_is_near_float64(links):
    exact = capacity_and_gradients(*links)
    with jax.enable_x64(False), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found, gradient = jax.jit(jax.vmap(jax.value_and_grad(capacity)))(*links)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, exact[0], rtol=1e-4)
    np.testing.assert_allclose(gradient, exact[1], rtol=2e-3, atol=1e-3)


@pytest.mark.slow
def test_on_a_mesh_and_inside_a_sweep(links):
    exact = capacity_and_gradients(*links)
    rows = PartitionSpec("rows")
    with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("rows",), (jax.sharding.AxisType.Explicit,))):
        sharded = jax.device_put(links, rows)
        np.testing.assert_allclose(capacity_and_gradients(*sharded)[1], exact[1], rtol=1e-9)
        by_shard = jax.jit(jax.shard_map(capacity_and_gradients, out_specs=rows))
        np.testing.assert_allclose(by_shard(*sharded)[1], exact[1], rtol=1e-9)

        def total(work):
            return required(lambda n, work: work / n, "n", 0.4, {"work": work}, high=500).sum()

        work = jax.device_put(1.0 + np.arange(jax.device_count()), rows)
        np.testing.assert_allclose(jax.jit(jax.grad(total))(work), 2.5, rtol=1e-9)

    def servers(load):
        return required("erlang_b", "servers", 0.01, {"load": load}, high=100)

    swept = qjax.sweep(servers, {"load": [1.0, 10.0, 50.0]})
    np.testing.assert_allclose(swept["servers"], qjax.erlang_b_servers(np.array([1.0, 10, 50]), 0.01), rtol=1e-11)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"limits": {"blockin": 0.01}}, "Did you mean 'blocking'"),
        ({"limits": {}}, "limits is empty"),
        ({"name": "capacty"}, "Did you mean 'capacity'"),
        ({"name": "demands"}, "demands fixes array shapes"),
        ({"fixed": {"loads": [-1, 1], "demands": DEMANDS}}, "loads must be"),
        ({"high": np.inf}, "high must be a finite number"),
        ({"low": 200}, "no value of capacity lies between"),
        ({"model": lambda capacity, **_: float(capacity)}, "JAX cannot trace"),
    ],
)
def test_mistakes_are_named(change, message):
    fixed = {"loads": [3, 1], "demands": DEMANDS, "capacity": 9}
    given = {"model": "multirate.link", "name": "capacity", "limits": {"blocking": 0.01}, "fixed": fixed, "high": HIGH}
    with pytest.raises((ValueError, TypeError), match=message):
        required(**given | change)


def test_an_entry_with_no_limit_may_have_no_value():
    assert required(lambda x: {"v": jnp.stack([jnp.nan * x, 1 / x])}, "x", {"v.1": 0.5}, high=10) == 2
