"""Each simulator's intervals cover values that are known exactly. Cases share a shape, and so a compilation."""

import itertools

import jax
import numpy as np
import pytest
from scipy import stats

import qjax
from qjax import dist, simulate
from qjax.dist.support import support
from qjax.simulate.fairness import balanced_speed
from tests.helpers import reference, stationary

RUN = {"events": 12_000, "replications": 16}
RETRIAL = {
    "sources": 4,
    "arrival_rate": 0.7,
    "retrial_rate": 2.0,
    "idle_failure_rate": 0.1,
    "busy_failure_rate": 0.2,
    "repair_rate": 1.0,
}


def assert_covers(found, expected, index=()):
    """Within twice the half-width, which hundreds of comparisons pass together, of an interval that says something."""
    for name, value in expected.items():
        mean, half_width = (np.asarray(getattr(part, name))[index] for part in found[:2])
        assert np.all(np.abs(mean - value) <= 2 * half_width + 1e-12), (name, mean, half_width, value)
        assert np.all(half_width <= 0.12 * np.abs(value) + 0.01), (name, half_width, value)


def signals(**changes):
    cases = [inputs | changes for inputs, _ in reference("signals, the real system")]
    batch = jax.tree.map(lambda *leaves: np.array(leaves, float), *cases)
    return simulate.signals.quietly(1, **batch, max_servers=5, max_capacity=16, **RUN)


def test_signals_cover_the_exact_chain():
    found = signals()
    for i, (_, expected) in enumerate(reference("signals, the real system")):
        assert_covers(found, expected, i)
    assert found.converged.all() and not found.rare.any() and not found.buffer_full.any()


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({"signal_rate": 0}, {"termination": 0, "signal_blocking": 0}),
        ({"servers": 0}, {"blocking": 1, "termination": 0, "mean_occupied": 0}),
        ({"capacity": 0}, {"blocking": 1, "mean_customers": 0}),
        ({"arrival_rate": 0, "demand": dist.Geometric(1)}, {"blocking": 0, "mean_customers": 0}),
        ({"signal_demand": dist.Geometric(1)}, {"termination": 0}),
        ({"signal_demand": dist.Geometric(30, minimum=20)}, {"signal_blocking": 1}),
    ],
)
def test_what_the_structure_rules_out_is_exact_and_not_rare(changes, expected):
    found = signals(**changes)
    assert not found.rare.any() and np.isfinite(jax.tree.leaves(found[:2])).all()
    for name, value in expected.items():
        assert np.all(getattr(found.mean, name) == value) and np.all(getattr(found.half_width, name) == 0)


def test_priority_covers_the_exact_law_for_any_table():
    table = np.random.default_rng(0).uniform(size=(3, 5))
    system = {"high_rate": [0.5, 1.1, 0, 0.6, 0], "low_rate": [0.4, 0.3, 0.8, 0, 0], "service_rate": 1, "jump": table}
    system |= {"high_buffer": 3, "low_buffer": 4}
    found = simulate.priority(2, **system, **RUN)
    assert_covers(found, qjax.priority.exact(**system)._asdict())


def test_retrial_covers_the_exact_laws_with_gamma_service():
    system, at, count = RETRIAL | {"service": dist.Gamma(0.8, 0.5)}, np.array([0.0, 0.8, 3.0, 20.0]), np.arange(4)
    found = simulate.retrial(3, **system, at=at, count=count, **RUN)
    delays, retrials = qjax.retrial.delays(**system, at=at), qjax.retrial.retrials(**system, count=count)
    assert_covers(found, qjax.retrial.exact(**system)._asdict())
    assert_covers(found, {name: getattr(delays, name) for name in delays._fields if name in found.mean._fields})
    assert_covers(found, {"pmf": retrials.pmf, "variance": retrials.variance})


def test_retrial_covers_the_exact_law_with_deterministic_service():
    system = RETRIAL | {"service": dist.Deterministic(0.8)}
    assert_covers(simulate.retrial(3, **system, **RUN), qjax.retrial.exact(**system)._asdict())


def test_a_lone_reliable_source_never_waits():
    calm = RETRIAL | {"sources": 1, "idle_failure_rate": 0, "busy_failure_rate": 0, "repair_rate": 0}
    found = simulate.retrial.quietly(0, **calm | {"arrival_rate": [0.7, 0]}, service=dist.Deterministic(2), **RUN)
    assert_covers(found, {"mean_response": 2, "mean_waiting": 0, "var_response": 0, "mean_customers": 1.4 / 2.4}, 0)
    assert_covers(found, {"throughput": 0, "server_state": [1, 0, 0]}, 1)
    assert list(found.rare) == [False, True] and np.isnan(found.mean.mean_response[1])
    assert found.mean.pmf is None


def balance(x, demands, capacity):
    """Φ of balanced fairness, from its definition."""
    if min(x) < 0 or not any(x):
        return float(min(x) == 0)
    fewer = [balance(tuple(np.subtract(x, e)), demands, capacity) for e in np.eye(len(x), dtype=int)]
    return np.dot(demands, fewer) / min(np.dot(x, demands), capacity)


def test_speeds_are_those_of_balanced_fairness():
    demands, capacity = (3, 1, 2), 4
    states = [x for x in itertools.product(range(9), repeat=3) if np.dot(x, demands) <= 8]
    cases = [(x, i) for x in states for i in range(3) if x[i]]
    speed = jax.jit(lambda *a: jax.vmap(balanced_speed(demands, np.array([2.0, capacity]), 8), (None, 0, 0))(1, *a))
    fewer = [balance(tuple(x - np.eye(3, dtype=int)[i]), demands, capacity) for x, i in cases]
    expected = [f / balance(x, demands, capacity) / x[i] for f, (x, i) in zip(fewer, cases, strict=True)]
    np.testing.assert_allclose(speed(*map(np.array, zip(*cases, strict=True))), expected, rtol=1e-12)
    assert max(expected) <= 1 + 1e-12


def overflow_chain(loads, demands, capacity, queue, secondary):
    """Call and time congestion of a secondary behind one primary, from the whole Markov chain."""
    pairs = list(itertools.product(range(capacity + queue + secondary), repeat=2))
    states = [
        (x, y)
        for x in pairs
        if np.dot(x, demands) <= capacity + queue
        for y in pairs
        if np.dot(y, demands) <= secondary
    ]
    index, rates = {state: i for i, state in enumerate(states)}, np.zeros((len(states), len(states)))
    shut = np.zeros((2, 2, len(states)), bool)
    for ((x, y), k), (i, e) in itertools.product(index.items(), enumerate(np.eye(2, dtype=int))):
        ups = (tuple(x + e), y), (x, tuple(y + e))
        shut[:, i, k] = [up not in index for up in ups]
        for up in [up for up in ups if up in index][:1]:
            rates[k, index[up]] = loads[i]
        if x[i]:
            rates[k, index[tuple(x - e), y]] = balance(tuple(x - e), demands, capacity) / balance(x, demands, capacity)
        if y[i]:
            rates[k, index[x, tuple(y - e)]] = y[i]
    p = stationary(rates)
    lost = shut.all(0) @ p
    return {
        "secondary_blocking": lost / (shut[0] @ p),
        "secondary_time_congestion": shut[1] @ p,
        "lost_share": lost @ np.multiply(loads, demands) / np.dot(loads, demands),
    }


def test_overflow_covers_the_primaries_the_whole_chain_and_riordan():
    system = {
        "loads": [[[1.0, 2.0], [0.5, 1.5]], [[0, 0], [0.8, 1.6]], [[0, 3.0], [0, 0]], [[0, 0], [0, 0]]],
        "demands": [2, 1],
        "capacities": [[4, 3], [4, 3], [4, 3], [4, 3]],
        "queues": [[3, 2], [3, 2], [0, 0], [3, 2]],
        "secondary_capacity": 3,
    }
    found = simulate.overflow(4, **system, **RUN)
    link = qjax.multirate.link(loads=system["loads"], demands=[2, 1], capacity=[4, 3], queue=system["queues"])
    assert_covers(found, {"primary_blocking": link.blocking, "primary_time_congestion": link.blocking})
    assert_covers(found, {"overflow_mean": link.blocking * np.array(system["loads"])})
    assert_covers(found, overflow_chain([0.8, 1.6], (2, 1), 3, 2, 3), 1)
    # One class on a link with no queue is an Erlang group, for which Riordan's variance is exact.
    mean = 3 * link.blocking[2, 0, 1]
    peakedness = 1 - mean + 3 / (4 + 1 - 3 + mean)
    assert_covers(found, {"overflow_variance": mean * peakedness, "peakedness": peakedness}, (2, 0, 1))


def test_fractional_covers_the_unlimited_law():
    system = {"load": 2.5, "demand": dist.Exponential(2), "at": [0.5, 3.0, 7.0]}
    found, exact = simulate.fractional(5, **system, **RUN), qjax.fractional.unlimited(**system)
    assert_covers(found, {name: getattr(exact, name) for name in ("cdf", "survival", "density", "idle")})
    assert_covers(found, {"waiting": 0, "turned_away": 0, "blocking": 0, "mean_occupied": 5})


def test_fractional_counts_whole_units():
    found, law = simulate.fractional(5, load=2.5, demand=[0.2, 0.8], at=[0, 1.5, 3], **RUN), stats.poisson(2)
    assert_covers(found, {"cdf": law.cdf([0, 1.5, 3]), "density": law.pmf([0, 1.5, 3])})


def test_fractional_queues_as_erlang_c_once_large_demands_are_turned_away():
    demand = dist.Atoms([0.1, 5.0], [0.6, 0.4])
    found = simulate.fractional(6, load=3.0, demand=demand, capacity=0.3, at=0.2, **RUN)
    waits = qjax.erlang_c(1.8, 3)
    expected = {"turned_away": 0.4, "waiting": waits, "blocking": waits * 0.6, "cdf": 1 - waits, "mean_occupied": 0.18}
    assert_covers(found, expected)


def test_fractional_is_first_come_first_served():
    """Against a plain simulation that draws each demand on arrival."""
    rng, held, queue, waited = np.random.default_rng(0), [], [], []
    for u, asked in zip(rng.uniform(size=200_000), rng.choice([1.0, 3.0], 200_000, p=[0.7, 0.3]), strict=True):
        if (x := u * (1.2 + len(held)) - 1.2) < 0:
            waited.append(bool(queue) or sum(held) + asked > 4)
            queue.append(asked)
        else:
            held.pop(int(x))
        while queue and sum(held) + queue[0] <= 4:
            held.append(queue.pop(0))
    found = simulate.fractional(6, load=1.2, demand=dist.Atoms([1.0, 3.0], [0.7, 0.3]), capacity=4, at=0.2, **RUN)
    error = stats.sem(np.reshape(waited[:90_000], (30, -1)).mean(1))
    assert abs(found.mean.waiting - np.mean(waited)) < 3 * error + found.half_width.waiting < 0.03


@pytest.mark.parametrize(
    ("law", "ends"),
    [
        (dist.Geometric(3, minimum=2), (2, np.inf)),
        (dist.Poisson(0), (0, 0)),
        (dist.Binomial(4, 1), (0, 4)),
        (dist.Table([0, 0.5, 0.5, 0]), (1, 2)),
        (dist.discretize(dist.Uniform(1.2, 2.9), 1), (2, 3)),
        (dist.Gamma(1, 2), (0, np.inf)),
    ],
)
def test_support(law, ends):
    assert support(law) == ends
