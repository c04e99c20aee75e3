"""`python -m experiments.exact_chains`: the three chains against the exact Markov chains of the real systems.

An exact chain has a state for everything that the system must remember, so it suits small systems only. Unlike a
simulation it reaches any small probability. Its solution shares no code with qjax. Mean holding times are 1.
"""

import sys
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import qjax

Demands = Mapping[int, float]
"""The chance of each number of units."""
Results = dict[str, float]
BANDS = (1, 1e-5), (1e-5, 1e-8), (1e-8, 1e-12)


def stationary_law(empty: Hashable, moves: Callable[[Any], Iterable[tuple[Hashable, float]]]) -> dict[Any, float]:
    """Return the chance of each state that can be reached from `empty`. `moves(state)` yields (next state, rate)."""
    states, numbers, entries = [empty], {empty: 0}, []
    for state in states:  # the list grows as states are found
        for following, rate in moves(state):
            if following not in numbers:
                numbers[following] = len(states)
                states.append(following)
            entries += [(numbers[following], numbers[state], -rate), (numbers[state], numbers[state], rate)]
    rows, columns, values = zip(*entries, strict=True)
    balance = sparse.csc_array((values, (rows, columns)), shape=(len(states), len(states)))
    # With the empty state's weight fixed, the rest is an M-matrix. Pivots on its diagonal keep rare states accurate.
    factors = splu(balance[1:, 1:], permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    weights = np.append(1.0, factors.solve(-balance[1:, [0]].toarray()[:, 0]))
    return dict(zip(states, weights / weights.sum(), strict=True))


def _with(holdings: tuple[int, ...], size: int) -> tuple[int, ...]:
    """Return the sorted `holdings` with one more of this size."""
    return tuple(sorted((*holdings, size)))


def _removals(holdings: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], int]]:
    """Yield what the others hold when one customer is taken out, and how many customers would leave that."""
    for size in set(holdings):
        place = holdings.index(size)
        yield holdings[:place] + holdings[place + 1 :], holdings.count(size)


def signals(
    load: float, signal_rate: float, demand: Demands, signal_demand: Demands, servers: int, capacity: int, guard: int
) -> Results:
    """Return the exact `blocking` and `termination` of a cell with signals. A state lists what each customer holds."""

    def admits(holdings: tuple[int, ...], size: int) -> bool:
        return len(holdings) < servers and sum(holdings) + size <= capacity - guard

    def moves(holdings: tuple[int, ...]) -> Iterator[tuple[Hashable, float]]:
        for size, chance in demand.items():
            if admits(holdings, size):
                yield _with(holdings, size), load * chance
        for others, count in _removals(holdings):
            yield others, count
            for size, chance in signal_demand.items():
                fits = sum(others) + size <= capacity
                yield _with(others, size) if fits else others, count * signal_rate * chance

    blocking = drop_rate = 0.0
    for holdings, weight in stationary_law((), moves).items():
        blocking += weight * sum(chance for size, chance in demand.items() if not admits(holdings, size))
        for others, count in _removals(holdings):
            too_large = sum(chance for size, chance in signal_demand.items() if sum(others) + size > capacity)
            drop_rate += weight * count * signal_rate * too_large
    return {"blocking": blocking, "termination": drop_rate / (load * (1 - blocking))}


def overflow(loads: Any, demands: Sequence[int], capacities: Sequence[int], secondary_capacity: int) -> Results:
    """Return the exact `lost_share` of primaries without queues. A state lists the calls on each link."""
    limits, secondary = [*capacities, secondary_capacity], len(capacities)

    def arrivals(links: tuple[tuple[int, ...], ...]) -> Iterator[tuple[int | None, int, float]]:
        """Yield the link that takes a call, or None, with the call's size and rate."""
        for (primary, kind), load in np.ndenumerate(loads):
            with_room = [link for link in (primary, secondary) if sum(links[link]) + demands[kind] <= limits[link]]
            yield with_room[0] if with_room else None, demands[kind], load

    def moves(links: tuple[tuple[int, ...], ...]) -> Iterator[tuple[Hashable, float]]:
        for link, size, load in arrivals(links):
            if link is not None:
                yield (*links[:link], _with(links[link], size), *links[link + 1 :]), load
        for link, calls in enumerate(links):
            for others, count in _removals(calls):
                yield (*links[:link], others, *links[link + 1 :]), count

    law = stationary_law(((),) * len(limits), moves)
    lost = sum(law[links] * size * load for links in law for link, size, load in arrivals(links) if link is None)
    return {"lost_share": lost / (np.asarray(loads) * demands).sum()}


def queue(load: float, demand: Demands, capacity: int, max_waiting: int = 100) -> Results:
    """Return the exact `waiting` and `mean_wait` of a first-come queue that is cut at `max_waiting` customers.

    A state is (the holdings in service, the demand of the first in the queue or 0, the number in the queue). The
    demands of those further back need not be drawn until they come first.
    """

    def served(holdings: tuple[int, ...], first: int, waiting: int) -> Iterator[tuple[Hashable, float]]:
        """Yield each state that can follow once all who fit are served in order, with its chance."""
        if waiting == 0 or sum(holdings) + first > capacity:
            yield (holdings, first, waiting), 1.0
            return
        for size, chance in demand.items() if waiting > 1 else [(0, 1.0)]:
            for state, later_chance in served(_with(holdings, first), size, waiting - 1):
                yield state, chance * later_chance

    def moves(state: tuple[tuple[int, ...], int, int]) -> Iterator[tuple[Hashable, float]]:
        holdings, first, waiting = state
        if waiting == 0:
            for size, chance in demand.items():
                yield next(served(holdings, size, 1))[0], load * chance
        elif waiting < max_waiting:
            yield (holdings, first, waiting + 1), load
        for others, count in _removals(holdings):
            for following, chance in served(others, first, waiting):
                yield following, count * chance

    waits = queued = 0.0
    for (holdings, _, waiting), weight in stationary_law(((), 0, 0), moves).items():
        waits += weight * sum(chance for size, chance in demand.items() if waiting or sum(holdings) + size > capacity)
        queued += weight * waiting
    return {"waiting": waits, "mean_wait": queued / load}


def table(demand: Demands, length: int = 10) -> np.ndarray:
    """Return the law as a table by units."""
    return np.bincount(list(demand), list(demand.values()), length)


def _random_demand(rng: np.random.Generator, sizes: Sequence[int]) -> Demands:
    """Return a law on one to three of these sizes."""
    chosen = rng.choice(sizes, rng.integers(1, 4), replace=False).tolist()
    return dict(zip(chosen, rng.dirichlet(np.full(len(chosen), 3)), strict=True))


Pairs = dict[str, list[tuple[float, float]]]
"""Pairs of (model, exact) under the label of each row of the report."""


def _signals_study(rng: np.random.Generator) -> Pairs:
    """Return 400 cells of 20 to 32 units. Half have a guard, and a quarter the same law before and after a signal."""
    cells = []
    for i in range(400):
        demand, capacity = _random_demand(rng, range(3, 10)), int(rng.integers(20, 33))
        signal_demand = demand if i % 4 == 0 else _random_demand(rng, range(3, 10))
        load, signal_rate = capacity * 10 ** rng.uniform(-3.3, -0.6), 10 ** rng.uniform(-0.5, 1)
        guard = int(rng.integers(1, 9)) if rng.random() < 0.5 else 0
        cells.append((load, signal_rate, demand, signal_demand, 11, capacity, guard))
    names = "arrival_rate", "signal_rate", "demand", "signal_demand", "servers", "capacity", "guard"
    columns = {
        name: np.array([table(value) for value in column] if "demand" in name else column)
        for name, column in zip(names, zip(*cells, strict=True), strict=True)
    }
    found = jax.device_get(qjax.resource.signals_chain(**columns, service_rate=1))
    pairs: Pairs = {}
    for i, cell in enumerate(cells):
        exact = signals(*cell)
        kind = f"{'equal' if i % 4 == 0 else 'unlike'} laws, {'a' if cell[-1] else 'no'} guard"
        pairs.setdefault("blocking", []).append((found.blocking[i], exact["blocking"]))
        pairs.setdefault(f"termination, {kind}", []).append((found.termination[i], exact["termination"]))
    return pairs


def _overflow_study(rng: np.random.Generator) -> Pairs:
    """Return 80 networks of two primaries of 3 to 6 units and a secondary of 4 to 9, with two classes."""
    pairs = []
    for demands in (1, 2), (1, 3):
        capacities, secondary = rng.integers(3, 7, (40, 2)), rng.integers(4, 10, 40)
        offered = capacities * 10 ** rng.uniform(-1.9, 0, (40, 1))
        loads = offered[..., None] * rng.dirichlet([2, 2], (40, 2)) / demands
        network = {"demands": demands, "capacities": capacities, "queues": 0, "secondary_capacity": secondary}
        found = np.asarray(qjax.multirate.overflow_chain(loads=loads, **network).lost_share)
        for i in range(40):
            pairs.append((found[i], overflow(loads[i], demands, capacities[i], secondary[i])["lost_share"]))
    return {"lost_share": pairs}


def _queue_study(rng: np.random.Generator) -> Pairs:
    """Return 60 queues of 10 to 20 units with demands of 2 to 7, up to 0.7 of their greatest load."""
    demands, capacities = [_random_demand(rng, range(2, 8)) for _ in range(60)], rng.integers(10, 21, 60)
    system = {"demand": np.array([table(demand) for demand in demands]), "capacity": capacities}
    max_loads = np.asarray(qjax.fractional.queue(load=np.zeros(60), **system).max_load)
    loads = 0.7 * max_loads * 10 ** -(3.5 * rng.random(60) ** 1.5)
    found = jax.device_get(qjax.fractional.queue(load=loads, **system))._asdict()
    exact = [queue(*arguments) for arguments in zip(loads, demands, capacities, strict=True)]
    return {name: [(found[name][i], exact[i][name]) for i in range(60)] for name in ("waiting", "mean_wait")}


STUDIES = {"signals": _signals_study, "overflow": _overflow_study, "queue": _queue_study}


def main(names: list[str]) -> None:
    """Print the range of model / exact and the number of systems, in each band of the exact value."""
    print("| Result |", " | ".join(f"{high:g} to {low:g}" for high, low in BANDS), "|")
    for name in names or STUDIES:
        for label, pairs in sorted(STUDIES[name](np.random.default_rng(0)).items()):
            cells = []
            for high, low in BANDS:
                ratios = [model / exact for model, exact in pairs if low < exact and (exact <= high or high == 1)]
                cells.append(f"{min(ratios):.3g} to {max(ratios):.3g} ({len(ratios)})" if ratios else "none")
            print(f"| {name}: {label} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main(sys.argv[1:])
