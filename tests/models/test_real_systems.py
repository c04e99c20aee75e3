"""The three chains that follow the real systems: against simulated values, exact cases and edges."""

import itertools
import json

import jax
import mpmath
import numpy as np
import pytest

import qjax
from qjax import dist, fractional, multirate, resource
from tests.helpers import ROOT, assert_matches, build, stationary

SIMULATED = json.loads((ROOT / "tests/data/real_systems.json").read_text())
ALLOWED = {"blocking": 0.03, "termination": 0.03, "waiting": 0.03, "mean_wait": 0.2}
ALLOWED |= {"lost_share": 0.1, "secondary_blocking": 0.15}


@pytest.mark.parametrize(("name", "i"), [(name, i) for name in SIMULATED for i in range(len(SIMULATED[name]))])
def test_follows_an_independent_simulation(name, i):
    case = SIMULATED[name][i]
    found = qjax.models.find(name)(**{key: build(value) for key, value in case["inputs"].items()})
    wide = case["inputs"].get("demands") == [1, 25]
    for field, (mean, error) in case["simulated"].items():
        allowed = {"lost_share": 0.18, "secondary_blocking": 0.28}[field] if wide else ALLOWED[field]
        assert np.all(abs(getattr(found, field) - np.array(mean)) <= allowed * np.array(mean) + 3 * np.array(error))


NETWORK = {"loads": [[8, 0, 8 / 3], [4, 2, 0]], "demands": [1, 2, 3], "capacities": [20, 10], "queues": [10, 10]}
NETWORK |= {"secondary_capacity": 15, "max_capacity": 21, "max_queue": 11, "max_secondary_capacity": 16}


def test_one_primary_with_one_class_equals_its_whole_chain():
    load, units, places, servers = 7.0, 13, 4, 9  # calls of two units
    states = list(itertools.product(range((units + places) // 2 + 1), range(servers // 2 + 1)))
    rates = np.zeros((len(states),) * 2)
    for (i, (a, b)), (j, (c, d)) in itertools.product(enumerate(states), repeat=2):
        moves = {(1, 0): load, (-1, 0): min(a, units / 2), (0, 1): load * (a == states[-1][0]), (0, -1): b}
        rates[i, j] = moves.get((c - a, d - b), 0)
    law = stationary(rates).reshape(-1, servers // 2 + 1)
    found = multirate.overflow_chain(
        loads=[[load]], demands=[2], capacities=units, queues=places, secondary_capacity=servers
    )
    expected = {"secondary_blocking": [law[-1, -1] / law[-1].sum()], "secondary_time_congestion": [law[:, -1].sum()]}
    assert_matches(found, expected | {"lost_share": law[-1, -1]})


def test_the_variance_of_one_class_is_riordans():
    found = multirate.overflow_chain(loads=[[9], [4]], demands=[1], capacities=[10, 3], queues=0, secondary_capacity=6)
    load, mean = np.array([[9], [4]]), np.asarray(found.overflow_mean)
    assert_matches(found.peakedness, 1 - mean + load / (np.array([[10], [3]]) + 1 - load + mean))


def test_primaries_without_capacity_leave_kaufman_roberts():
    found = multirate.overflow_chain(**NETWORK | {"capacities": [0, 0], "queues": [0, 0]})
    link = multirate.link(loads=np.sum(NETWORK["loads"], 0), demands=[1, 2, 3], capacity=15).blocking
    assert_matches(found, {"secondary_blocking": link, "secondary_time_congestion": link, "peakedness": 1})


@pytest.mark.parametrize("doubles", [True, False])
def test_overflow_at_its_edges(doubles):
    loads = np.array(NETWORK["loads"])
    edges = [0 * loads, loads * [[1], [0]], loads * [0, 1, 1], loads * 1e-3, loads * 1e-9, loads * 1e-30, loads * 1e4]
    with jax.enable_x64(doubles):

        def results(loads):
            return multirate.overflow_chain(**NETWORK | {"loads": loads})

        found, slopes = jax.jit(jax.vmap(lambda x: jax.jvp(results, (x,), (x + (x == 0),))))(np.array(edges))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((found, slopes)))
    assert found.lost_share[0] == 0
    assert found.lost_share[-1] > 0.999
    # However rare its bursts, what a primary overflows is sometimes lost.
    assert np.all(found.secondary_blocking[3] > 0)
    if doubles:
        assert 0 < found.overflow_mean[4].max() < 1e-99
        assert np.all(found.secondary_blocking[4] > 0)
        alone = {"loads": loads[:1], "capacities": [20], "queues": [10]}
        assert_matches(found.secondary_blocking[1, ::2], multirate.overflow_chain(**NETWORK | alone)[4][::2])


def test_overflow_with_gapped_demands_and_one_that_never_fits():
    network = {"loads": [[2, 1, 0.2], [1, 0.5, 0.1]], "demands": [4, 6, 40], "capacities": [15, 11], "queues": [0, 3]}
    found = multirate.overflow_chain(**network, secondary_capacity=13)
    real = qjax.simulate.overflow(0, **network, secondary_capacity=13, events=20_000).mean
    np.testing.assert_allclose(found.secondary_blocking, real.secondary_blocking, rtol=0.08)
    assert found.secondary_blocking[2] == found.secondary_time_congestion[2] == 1


CELL = {"arrival_rate": 8, "service_rate": 2, "signal_rate": 3, "servers": 8, "capacity": 24}
CELL |= {"demand": dist.Table([0.1, 0, 0.5, 0, 0, 0, 0.4] + [0] * 20), "signal_demand": dist.Geometric(5)}


def test_without_signals_and_guard_it_is_the_loss_system():
    rates = np.array([0, 1e-20, 0.01, 8, 1e6])
    found = resource.signals_chain(**CELL | {"signal_rate": 0, "arrival_rate": rates})
    exact = resource.loss(loads=rates[:, None] / 2, demands=[CELL["demand"]], servers=8, capacity=24, method="direct")
    assert_matches(found, exact._asdict() | {"blocking": exact.blocking[:, 0], "termination": 0})


def test_a_guard_trades_blocking_for_drops_as_simulated():
    guards = np.array([0, 6, 24, 30])
    found, real = resource.signals_chain(**CELL, guard=guards), qjax.simulate.signals(1, **CELL, guard=guards[:2])
    for field in ("blocking", "termination", "signal_blocking", "mean_occupied"):
        np.testing.assert_allclose(getattr(found, field)[:2], getattr(real.mean, field), rtol=0.02)
    assert found.blocking[2] > 0.9  # a demand of 0 still enters an empty system
    assert (found.blocking[3], found.termination[3], found.mean_customers[3]) == (1, 0, 0)


def test_one_sided_slopes_at_no_load_and_no_signals():
    def results(rates):
        return np.ones(1) * jax.numpy.stack(resource.signals_chain(**CELL | dict(zip(names, rates, strict=True)))[:5])

    names, along = ("arrival_rate", "signal_rate"), jax.jit(lambda x, dx: jax.jvp(results, (x,), (dx,)))
    for point, step in (([0.0, 3.0], [1e-8, 0]), ([8.0, 0.0], [0, 1e-8])):
        (value, slope), (moved, _) = (along(x, np.array(step)) for x in (np.array(point), np.add(point, step)))
        np.testing.assert_allclose(slope, moved - value, rtol=1e-5, atol=1e-14)


@pytest.mark.parametrize(("demand", "capacity"), [(dist.Deterministic(0.1), 0.7), ([0, 0, 0, 1], 23)])
def test_a_constant_demand_gives_erlang_c(demand, capacity):
    loads = np.array([0, 1e-3, 5, 6.999, 7, 9])
    found = fractional.queue(load=loads, demand=demand, capacity=capacity)
    waiting = np.asarray(qjax.erlang_c(loads, 7))
    wait = np.append(waiting[:4] / (7 - loads[:4]), [np.inf, np.inf])
    assert_matches(found, {"waiting": waiting, "mean_wait": wait, "max_load": 7, "stable": loads < 7})


def test_max_load_is_the_throughput_of_the_saturated_queue():
    """With demands of 1 or 3 on 5 units, a state lists the demands in service and then the one that waits."""
    chances = {1: 0.7, 3: 0.3}

    def refills(line):
        if sum(line) > 5:
            yield line, 1.0
        else:
            yield from ((full, p * q) for size, p in chances.items() for full, q in refills((*line, size)))

    states = [line for line, _ in refills(())]
    rates = np.zeros((len(states),) * 2)
    for i, line in enumerate(states):
        for leaving in range(len(line) - 1):
            for following, chance in refills(line[:leaving] + line[leaving + 1 :]):
                rates[i, states.index(following)] += chance
    law = stationary(rates)
    found = fractional.queue(load=9, demand=[0, 0.35, 0, 0.15, 0, 0, 0.5], capacity=5, at=[3, 4])
    occupied = np.array([sum(line[:-1]) for line in states])
    expected = {"max_load": 2 * law @ [len(line) - 1 for line in states], "mean_occupied": law @ occupied}
    expected |= {"cdf": law @ (occupied[:, None] <= [3, 4]), "turned_away": 0.5}
    assert_matches(found, expected | {"waiting": 1, "mean_wait": np.inf, "stable": False})


@pytest.mark.parametrize("shape", [1, 0.4])
def test_max_load_of_a_continuous_law(shape):
    fit = [mpmath.gammainc(k * shape, 0, 6 * shape, regularized=True) for k in range(1, 90)]
    given = [f / fit[0] ** k for k, f in enumerate(fit, 1)]
    expected = 1 / sum((a - b) / k for k, (a, b) in enumerate(itertools.pairwise(given), 1)) / fit[0]
    assert abs(fractional.queue(load=1, demand=dist.Gamma(5, shape), capacity=30).max_load - float(expected)) < 1e-6


def test_with_room_to_spare_the_occupied_amount_is_that_of_no_limit():
    system = {"load": 0.5, "demand": dist.Uniform(1, 3), "at": np.array([0, 2.5, 5, 9])}
    np.testing.assert_allclose(
        fractional.queue(**system, capacity=24).cdf, fractional.unlimited(**system).cdf, atol=1e-4
    )


@pytest.mark.parametrize("demand", [dist.Uniform(4, 5), [0.5, 0, 0, 0, 0.5]])
def test_a_queue_that_nobody_joins(demand):
    found = fractional.queue(load=2, demand=demand, capacity=[0, 3], at=1)
    assert_matches(found, {"waiting": 0, "mean_wait": 0, "cdf": 1, "stable": True, "mean_occupied": 0}, atol=0)


def test_a_point_gets_the_same_room_in_any_company():
    system = {"load": 4, "demand": dist.Exponential(5)}
    direct = fractional.queue(**system, capacity=[30, 90])
    swept = qjax.sweep(fractional.queue, {"capacity": [30, 90]}, system)
    assert_matches(swept.waiting, direct.waiting, rtol=1e-10)
    assert_matches(direct.waiting[0], fractional.queue(**system, capacity=30).waiting, rtol=1e-12)
    assert np.isnan(jax.jit(lambda c: fractional.queue(**system, capacity=c, max_phases=32).waiting)(90.0))


def test_sizes_beyond_the_limits_are_refused():
    with pytest.raises(ValueError, match="too many demands fit"):
        fractional.queue(load=4, demand=dist.Exponential(5), capacity=1e6)
    with pytest.raises(ValueError, match="QJAX_WORK_LIMIT"):
        resource.signals_chain(**CELL | {"servers": 1000, "capacity": 2000})
    with pytest.raises(ValueError, match="QJAX_WORK_LIMIT"):
        multirate.overflow_chain(
            loads=[[1, 1]] * 9, demands=[1, 199], capacities=500, queues=0, secondary_capacity=5000
        )


@pytest.mark.parametrize("demands", [(1, 3), pytest.param((2, 5), marks=pytest.mark.slow)])
def test_overflow_is_continuous_where_a_real_size_is_near_the_largest_demand(demands):
    sizes = np.arange(0.25, 9, 0.25)[:, None, None] + np.array([0, -1e-9, 1e-9, 0, 0, 0])[:, None]
    narrow = np.array([1.3, 1e-13, 0])[:, None, None] * (1 + np.array([0, 0, 0, 1e-9, 2e-9, 3e-9]))
    loads = np.stack(np.broadcast_arrays(narrow, 0.7), -1)[..., None, :]
    found = multirate.overflow_chain(loads=loads, demands=demands, capacities=sizes, queues=0, secondary_capacity=6)
    lost = np.asarray(found.lost_share)  # by (load, size, small change)
    np.testing.assert_allclose(lost, np.broadcast_to(lost[..., :1], lost.shape), rtol=1e-6)
    np.testing.assert_allclose(lost[1], lost[2], rtol=1e-6)
    assert np.all(np.diff(lost[..., 0]) <= 0.01 * lost[:, 1:, 0])  # more capacity loses no more
