"""The best split of a budget between primary links and the secondary link that takes their overflow."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from qjax._declare import Static
from qjax._engine import take
from qjax.design.descent.driver import Candidate, Descent
from qjax.design.descent.variables import Simplex, shrink
from qjax.design.descent.weighted_sum import descend_to
from qjax.design.problems import Rows, read_problems
from qjax.design.problems.goal import Goal
from qjax.design.reports.progress import Watch, watching
from qjax.design.reports.results import History
from qjax.design.tasks.scope import in_float64
from qjax.design.tasks.split.budget import Budget, budgets_of, read_money
from qjax.design.tasks.split.report import (
    DECIDED,
    SplitDesign,
    as_arguments,
    chain_history,
    check_on_chain,
    finish,
    split_design,
)
from qjax.design.tasks.split.search import Measure, SplitOutcome, SplitSearch
from qjax.models import multirate, resolve

__all__ = ["SplitDesign", "capacity_split"]

_BOUNDS = ("max_capacity", "max_secondary_capacity")
_STAND_INS = {"secondary_time_congestion": "secondary_blocking"}  # the paper's formula does not tell them apart
_PATIENCE = 8000  # splits in a row that may bring no gain on the paper's formula
_CHAIN_PATIENCE = 500
_CHAIN_WORK = 3e10  # operations on the chain that a thorough search may take
_FIRST_SHARES = np.array([0, 0.15, 0.35])  # of the spare money in the secondary; the second is typical


def _decide(money: Any, budget: Budget) -> Rows:
    return as_arguments(budget.bought(money))


def _starts(offered: np.ndarray, costs: np.ndarray, count: int) -> np.ndarray:
    """Return encoded shares of the money, with axes (row, start, link).

    They range from most of it in the primaries, by their traffic, to most of it in the secondary.
    """
    needs = (offered + 1) * costs[:, :-1]
    needs = np.append(needs, needs.sum(1, keepdims=True), 1)
    logits = np.repeat(np.log(needs)[:, None], count, 1)
    logits[..., -1] += np.resize([-1.5, 3.0, -5.0, 0.5], count)
    logits[:, 3:] += 2 * np.random.default_rng(0).standard_normal(logits.shape[1:])[3:]
    return shrink(logits - logits.mean(-1, keepdims=True))


def _descend_on_paper(paper: Goal, budgets: Budget, free: np.ndarray, watch: Watch, **options: Any) -> Descent:
    """Return the gradient descent on real capacities under the published formula, `multirate.overflow`.

    `free` (row, start, link) holds the encoded shares of the money to start from. The values of the result are the
    money that each link gets.
    """

    def after_round(best: Candidate) -> None:
        real = budgets.min_units + best.values / budgets.costs
        splits = np.stack([take(budgets, row).rounded(real[row]) for row in paper.rows])
        watch.record(paper.problems.layout.shaped(as_arguments(splits)), not best.violation.any())
        watch.advance(len(free) * free.shape[1])

    money = Simplex(budgets.costs, budgets.spare)
    return descend_to(paper, _decide, DECIDED, budgets, money, free, after_round=after_round, **options)


class _BoundedChain:
    """A goal on the chain whose array bounds cover every split asked for so far. Each new bound compiles."""

    def __init__(self, goal: Goal) -> None:
        self._goal, self._bounds = goal, np.zeros(2, int)

    def covering(self, splits: np.ndarray) -> Goal:
        """Return the goal, with its bounds raised if these splits need it."""
        needed = np.array([splits[..., :-1].max(), splits[..., -1].max()])
        if (needed > self._bounds).any():
            with_room = 2 ** (np.ceil(2 * np.log2(1.25 * needed + 8)) / 2)  # a power of √2, so that few ever occur
            self._bounds = np.maximum(self._bounds, np.maximum(with_room, 32).astype(int))
            self._goal = self._goal.with_values(dict(zip(_BOUNDS, self._bounds.tolist(), strict=True)))
        return self._goal


def _new_search(
    goal_for: Callable[[np.ndarray], Goal], row: int, budget: Budget, max_trials: float, watch: Watch
) -> SplitSearch:
    """Return the search of one row. `goal_for` gives the goal that can evaluate some splits."""
    goal = goal_for(budget.min_units)
    layout = goal.problems.layout
    place = {"problem": layout.place(row)} if layout.batch else {}

    def measure_for(all_splits: np.ndarray) -> Measure:
        covering = goal_for(all_splits)
        return lambda splits: np.column_stack(covering.measure(np.full(len(splits), row), as_arguments(splits)))

    def report(count: int, best: SplitOutcome) -> None:
        label = f"{goal.label} by {goal.problems.model.name}"
        watch.record(place | as_arguments(np.array(best.split)) | {label: best.objective}, best.violation == 0)
        watch.advance(count)

    return SplitSearch(measure_for, goal.bounds[row], budget, max_trials, report)


def _on_paper(goal: Goal, budgets: Budget) -> Goal:
    """Return the goal on the paper's formula, with array bounds that cover every affordable split."""
    largest = budgets.max_units[:, :-1].max() + 1, budgets.max_units[:, -1].max() + 1
    powers_of_two = [2 ** math.ceil(math.log2(max(top, 64))) for top in largest]  # so a new budget seldom compiles
    return goal.on(multirate.overflow, **_STAND_INS).with_values(dict(zip(_BOUNDS, powers_of_two, strict=True)))


def _explore_paper(paper: Goal, row: int, budget: Budget, run: Descent, watch: Watch) -> SplitSearch:
    """Return the search of one row on the paper's formula, explored from the real splits that the descent found."""
    search = _new_search(lambda _: paper, row, budget, np.inf, watch)
    reals = budget.min_units + run.best.values[row] / budget.costs
    search.explore(np.stack([budget.rounded(real) for real in reals]), _PATIENCE)
    return search


def _with_secondaries(budget: Budget, split: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return a split for each share of the spare money in the secondary. Primaries keep their proportions."""
    sizes = budget.min_units[-1] + shares * budget.spare / budget.costs[-1]
    return np.stack([budget.with_secondary(size, split) for size in sizes])


def _split_on_chain(
    goal: Goal, budgets: Budget, plain: np.ndarray, descend_on_paper: Callable[[Goal], Descent], watch: Watch
) -> SplitDesign:
    """Solve each row on the chain: thoroughly from the paper's answer if that is affordable, else by the gradient."""
    links = plain.shape[1]
    starts = np.stack([_with_secondaries(take(budgets, row), plain[row], _FIRST_SHARES) for row in goal.rows])
    _, work = goal.problems.cost(as_arguments(starts[:, 1].max(0, keepdims=True)))
    max_trials = _CHAIN_WORK / work
    chain, solved = _BoundedChain(goal), []

    if max_trials >= 12 * links**2:  # twice the neighbours that one split has while exploring
        paper, patience = _on_paper(goal, budgets), int(min(max_trials, _CHAIN_PATIENCE))
        run, shares = descend_on_paper(paper), np.linspace(0, 1, np.clip(patience // 8, 5, 33))
        chain.covering(budgets.max_units + 1)
        for row in goal.rows:
            budget = take(budgets, row)
            start = _explore_paper(paper, row, budget, run, watch).split
            search = _new_search(chain.covering, row, budget, max_trials, watch)
            search.explore(np.vstack([start, _with_secondaries(budget, start, shares)]), patience)
            solved.append(finish(goal, row, search, patience))
    else:
        chain.covering(starts)
        for row in goal.rows:
            search = _new_search(chain.covering, row, take(budgets, row), max_trials, watch)
            search.follow_gradient(starts[row])
            solved.append(finish(goal, row, search, patience=0))
    return split_design(chain.covering(plain), budgets, solved, plain, chain_history(solved))


@in_float64
def capacity_split(
    *,
    loads: Any = None,
    demands: Any,
    queues: Any = 0,
    budget: Any = None,
    costs: Any = 1,
    limits: Any = None,
    minimize: Any = "lost_share",
    model: Any = "multirate.overflow",
    optimizer: Any = None,
    steps: int = 500,
    starts: int = 8,
    classes: Sequence[str] | None = None,
    points: Any = None,
    columns: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> SplitDesign:
    """Return the whole capacities of primaries and their secondary that lose the least traffic within a budget.

    Every link gets at least the largest demand. The search is local: it ends at a split that it cannot improve by
    adding, removing or moving one unit.

    Args:
        loads, demands, queues: as in `multirate.overflow`.
        budget: the most to spend. It may be batched, as may all but `demands`.
        costs: the price of a unit on each primary, and then on the secondary.
        limits: the most for each metric, such as `{"secondary_blocking": 0.01}`, or `at_least(x)`.
        minimize: a metric, or weights by metric.
        model: `multirate.overflow_chain` is the one to plan with. The default, the paper's formula, only checks its
            answer on the chain, and issues a `DesignWarning` if it is far off.
        optimizer: any optax optimiser, in place of the default.
        steps, starts: evaluations of the gradient in each descent on the paper's formula, and how many descents.
        classes: a name for each class.
        points, columns: a table with the loads, budget and limits of a problem in each row, as for `smallest`.
        progress: show a bar. By default on in a terminal or notebook.
    """
    model = resolve(model)
    if model not in (multirate.overflow, multirate.overflow_chain):
        raise ValueError(f"model must be multirate.overflow or multirate.overflow_chain, got {model!r:.60}")
    network = {"loads": loads, "demands": demands, "queues": queues, "classes": classes}
    network = {key: value for key, value in network.items() if value is not None}
    problems = read_problems(model, network, DECIDED, points, columns, ["limits", "budget", "costs"])
    money = read_money(problems, budget, costs)
    goal = Goal.read(problems, minimize, limits, money)
    goal.problems.warn_of_skipped()
    offered = goal.problems.argument("loads") @ np.array(problems.values["demands"])
    budgets = budgets_of(goal.problems, money, offered)
    plain = np.stack([take(budgets, row).in_proportion(offered[row]) for row in goal.rows])
    free = _starts(offered, budgets.costs, Static("").read("starts", starts))

    with watching("capacity_split", progress) as watch:

        def descend_on_paper(paper: Goal) -> Descent:
            return _descend_on_paper(paper, budgets, free, watch, steps=steps, optimizer=optimizer)

        if model is multirate.overflow_chain:
            return _split_on_chain(goal, budgets, plain, descend_on_paper, watch)
        paper = _on_paper(goal, budgets)
        run, solved = descend_on_paper(paper), []
        for row in paper.rows:
            search = _explore_paper(paper, row, take(budgets, row), run, watch)
            solved.append(finish(paper, row, search, _PATIENCE))
        best_run = run.winners()
        found = split_design(paper, budgets, solved, plain, History(best_run.objective, best_run.violation))
        check_on_chain(goal.on(multirate.overflow_chain, **_STAND_INS), np.stack([one.split for one in solved]), found)
        return found
