"""Many jump tables beside `linprog`, many splits beside enumeration, and one budget for many cells beside `milp`."""

import functools
from collections.abc import Iterator

import jax
import numpy as np

import qjax
from experiments.benchmarks.timing import duration, race, timed
from experiments.design import oracles

LIMIT = 0.01
LONE_LIMITS = {8: LIMIT, 50: 1e-6}
"""The most `high_loss` of one problem, by the length of both its buffers."""
SITE = np.array([[8, 0, 8 / 3], [4, 2, 0]])
OPTIONS = np.arange(20, 220, 2)


def _jump_tables(side: int) -> tuple[str, str]:
    """Return the time for a plane of loads, with prices and thresholds, and that of a loop over linear programmes."""
    grid = {"high_rate": np.linspace(0.2, 0.7, side), "low_rate": np.linspace(0.3, 0.9, side)}
    system = {"service_rate": 1, "high_buffer": 8, "low_buffer": 8, "limits": {"high_loss": LIMIT}}
    [(seconds, found)] = race(lambda: qjax.design.jump_probabilities(**system, grid=grid), rounds=3)
    pairs = [(high, low) for high in grid["high_rate"] for low in grid["low_rate"]]
    rival, answers = timed(lambda: [oracles.jump_programme(*pair, 8, 8, LIMIT) for pair in pairs])

    best, prices = np.reshape(np.transpose(answers), (2, side, side))
    np.testing.assert_array_equal(found.feasible, np.isfinite(best))
    np.testing.assert_allclose(found.prices["high_loss"], prices, rtol=1e-5, atol=1e-8)
    gap = np.nanmax(abs(found.objective / best - 1))
    figure = f"{duration(seconds)}; linprog {duration(rival)}, or {rival / seconds:.0f} times as long; gap {gap:.0e}"
    return f"{side**2:,} jump tables with buffers of 8", figure


def _jump_table(buffer: int) -> tuple[str, str]:
    """Return the time for one table, and that of its linear programme."""
    system = {"high_rate": 0.5, "low_rate": 0.45, "service_rate": 1, "high_buffer": buffer, "low_buffer": buffer}
    solve = functools.partial(qjax.design.jump_probabilities, **system, limits={"high_loss": LONE_LIMITS[buffer]})
    cold, _ = timed(solve)
    programme = functools.partial(oracles.best_low_loss, 0.5, 0.45, buffer, buffer, LONE_LIMITS[buffer])
    (seconds, found), (rival, best) = race(solve, programme, rounds=1)
    figure = f"{duration(seconds)}, or {duration(cold)} with compiling; linprog {duration(rival)}"
    return f"one jump table with buffers of {buffer}", f"{figure}; gap {abs(found.objective / best - 1):.0e}"


def _splits(count: int, checked: int = 20) -> tuple[str, str]:
    """Return the time for sites of two primaries and three classes, and that of enumeration for a few of them."""
    rng, costs = np.random.default_rng(0), np.array([1, 1, 1.1])
    loads, budgets = SITE * rng.uniform(0.6, 1.3, (count, 2, 3)), rng.integers(32, 46, count)
    fixed = {"demands": [1, 2, 3], "queues": [10, 10]}

    def solve(rows: np.ndarray) -> qjax.design.SplitDesign:
        given = {"loads": loads[rows], "budget": budgets[rows], "costs": costs}
        return qjax.design.capacity_split(**fixed, **given, model="multirate.overflow_chain")

    def by_enumeration(row: int) -> float:
        """Return the least loss among the splits that leave too little money for one more unit."""
        splits = oracles.affordable(costs, budgets[row], 3)
        splits = splits[splits @ costs > budgets[row] - costs.max()]
        splits = splits[np.argsort(splits[:, 2])]  # so that the points of a block take equally long
        points = {"capacities": splits[:, :2], "secondary_capacity": splits[:, 2]}
        given = fixed | {"loads": loads[row], "max_capacity": 40, "max_secondary_capacity": 40}
        found = qjax.sweep("multirate.overflow_chain", fixed=given, points=points, metrics=["lost_share"])
        return float(found.lost_share.min())

    solve(np.argsort(budgets)[-2:]), by_enumeration(0)  # to compile
    seconds, found = timed(lambda: solve(np.arange(count)))
    rival, best = timed(lambda: list(map(by_enumeration, range(checked))))
    figure = f"{duration(seconds)}; enumeration {duration(rival / checked)} a site"
    return f"{count} splits on the chain", f"{figure}; gap {np.max(found.objective[:checked] / best - 1):.0e}"


def _cells(count: int) -> dict[str, object]:
    """Return the arguments of `allocate` for two-class links, with a budget of 1.3 times their offered units."""
    rng = np.random.default_rng(0)
    loads, costs = rng.uniform([5, 0.5], [60, 8], (count, 2)), rng.uniform(1, 2, count).round(2)
    links = {"model": "multirate.link", "name": "capacity", "fixed": {"loads": loads, "demands": [1, 8]}}
    money = {"budget": round(1.3 * costs @ loads @ [1, 8]), "costs": costs}
    return links | money | {"options": OPTIONS, "minimize": "blocking", "weights": loads}


def _allocation(count: int) -> tuple[str, str]:
    """Return the time to share a budget among so many links."""
    solve = functools.partial(qjax.design.allocate, **_cells(count))
    (cold, _), (seconds, found) = timed(solve), timed(solve)
    figure = f"{duration(seconds)}, or {duration(cold)} with compiling; gap {found.gap / found.objective:.0e}"
    return f"one budget for {count:,} links with {len(OPTIONS)} options", figure


def _allocation_beside_milp(count: int) -> tuple[str, str]:
    """Return the times of `allocate` and of an integer programme, which gets the blocking for free."""
    given = _cells(count)
    [(seconds, found)] = race(lambda: qjax.design.allocate(**given), rounds=1)
    loads = np.asarray(given["weights"])[:, None]
    losses = (loads * np.asarray(qjax.multirate.link(loads=loads, demands=[1, 8], capacity=OPTIONS).blocking)).sum(2)
    prices = np.outer(given["costs"], OPTIONS)
    rival, best = timed(lambda: oracles.best_allocation(prices, losses, found.budget, mip_rel_gap=1e-4))
    figure = f"{duration(seconds)}; milp to its usual gap of 1e-4 {duration(rival)}"
    return f"one budget for {count:,} links", f"{figure}, and is worse by {best / found.objective - 1:.0e}"


def run() -> Iterator[tuple[str, str]]:
    """Yield the time and the quality of each search, warm unless it says otherwise."""
    with jax.enable_x64(True):
        yield _jump_tables(32)
        yield from map(_jump_table, LONE_LIMITS)
        yield _splits(200)
        yield _allocation(5000)
        yield _allocation_beside_milp(200)
