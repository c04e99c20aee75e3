"""Splits by the chain of the real system, `multirate.overflow_chain`, whose evaluations are costly."""

import dataclasses

import numpy as np

from qjax._engine import take
from qjax.design.problems.goal import Goal
from qjax.design.reports.progress import Watch
from qjax.design.tasks.split.budget import Budget
from qjax.design.tasks.split.report import SolvedSplit, SplitDesign, as_arguments, finish, split_design
from qjax.design.tasks.split.rows import new_search, solve_chunks, with_bounds

_CHAIN_WORK = 3e10  # operations on the chain that a thorough search may take
_FIRST_SHARES = np.array([0, 0.15, 0.35])  # of the spare money in the secondary; the second is typical
_MAX_SHARES = 32  # from which a thorough search starts; they fill a block of a small network
_PATIENCE = 500  # splits in a row that may bring no gain
_MANY_ROWS = 16  # from here on, searching takes longer than compiling, so each row gets the least patience


def _bounds_for(needed: np.ndarray) -> np.ndarray:
    """Return array bounds that cover these sizes. They are powers of √2, so that few ever occur."""
    return np.maximum(np.ceil(2 ** (np.ceil(2 * np.log2(needed)) / 2)), 32).astype(int)


def _greatest(splits: np.ndarray) -> np.ndarray:
    """Return the most units of any primary, and of any secondary."""
    return np.array([splits[..., :-1].max(), splits[..., -1].max()])


class _BoundedChain:
    """A goal on the chain whose array bounds cover every split asked for so far. Each new bound compiles."""

    def __init__(self, goal: Goal) -> None:
        self._goal, self._bounds = goal, np.zeros(2, int)

    def covering(self, splits: np.ndarray) -> Goal:
        """Return the goal, with its bounds raised if these splits need it, and then with room to grow."""
        if (_greatest(splits) > self._bounds).any():
            self._bounds = np.maximum(self._bounds, _bounds_for(1.25 * _greatest(splits) + 8))
            self._goal = with_bounds(self._goal, *self._bounds.tolist())
        return self._goal


def _with_secondaries(budget: Budget, split: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return a split for each share of the spare money in the secondary. Primaries keep their proportions."""
    sizes = budget.min_units[-1] + shares * budget.spare / budget.costs[-1]
    return np.stack([budget.with_secondary(size, split) for size in sizes])


def _thoroughly(goal: Goal, budgets: Budget, plain: np.ndarray, max_trials: float, watch: Watch) -> SplitDesign:
    """Explore each row's splits best first, from every share of the secondary. Each core takes its own rows."""
    goal = with_bounds(goal, *_bounds_for(_greatest(budgets.max_units + 1)).tolist())
    goal = dataclasses.replace(goal, in_blocks=True)
    least_patience = _least_patience(plain.shape[1])
    is_thrifty = len(plain) >= _MANY_ROWS
    patience = least_patience if is_thrifty else max(int(min(max_trials, _PATIENCE)), least_patience)
    shares = np.linspace(0, 1, int(np.clip(max_trials / 8, 5, _MAX_SHARES)))

    def solve(rows: np.ndarray, own_watch: Watch | None) -> list[SolvedSplit]:
        (row,) = rows
        budget = take(budgets, row)
        search = new_search(lambda _: goal, row, budget, max_trials, own_watch)
        search.is_thrifty = is_thrifty
        search.explore(_with_secondaries(budget, plain[row], shares), patience)
        return [finish(goal, row, search, patience)]

    return split_design(goal, budgets, solve_chunks(goal, solve, list(goal.rows[:, None]), watch), plain)


def _by_gradient(
    goal: Goal, budgets: Budget, plain: np.ndarray, starts: np.ndarray, max_trials: float, watch: Watch
) -> SplitDesign:
    """Follow the gradient of one row after another, from `starts` with axes (row, start, link)."""
    chain = _BoundedChain(goal)
    chain.covering(starts)

    def solve(rows: np.ndarray, own_watch: Watch | None) -> list[SolvedSplit]:
        (row,) = rows
        search = new_search(chain.covering, row, take(budgets, row), max_trials, own_watch)
        search.follow_gradient(starts[row])
        return [finish(goal, row, search, patience=0)]

    solved = solve_chunks(goal, solve, list(goal.rows[:, None]), watch, together=False)
    return split_design(chain.covering(plain), budgets, solved, plain)


def _least_patience(links: int) -> int:
    """Return twice the neighbours that one split has while exploring."""
    return 12 * links**2


def split_on_chain(goal: Goal, budgets: Budget, plain: np.ndarray, watch: Watch) -> SplitDesign:
    """Solve every row: thoroughly if that is affordable, and else by the gradient. `plain` holds their baselines."""
    starts = np.stack([_with_secondaries(take(budgets, row), plain[row], _FIRST_SHARES) for row in goal.rows])
    _, work = goal.problems.cost(as_arguments(starts[:, 1].max(0, keepdims=True)))
    max_trials = _CHAIN_WORK / work
    if max_trials >= _least_patience(plain.shape[1]):
        return _thoroughly(goal, budgets, plain, max_trials, watch)
    return _by_gradient(goal, budgets, plain, starts, max_trials, watch)
