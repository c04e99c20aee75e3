"""Splits by the published formula, `multirate.overflow`: a descent on real capacities, and then whole splits."""

import math
from typing import Any

import numpy as np
import optax

from qjax._engine import raise_if_stopped, take
from qjax.design.descent.driver import Candidate, Descent
from qjax.design.descent.variables import Simplex, shrink
from qjax.design.descent.weighted_sum import descend_to
from qjax.design.problems import Rows
from qjax.design.problems.goal import Goal
from qjax.design.reports.progress import Watch
from qjax.design.reports.results import History
from qjax.design.tasks.split.budget import Budget
from qjax.design.tasks.split.report import (
    DECIDED,
    SolvedSplit,
    SplitDesign,
    as_arguments,
    check_on_chain,
    finish,
    split_design,
)
from qjax.design.tasks.split.rows import new_search, solve_chunks, with_bounds
from qjax.models import multirate

_STAND_INS = {"secondary_time_congestion": "secondary_blocking"}  # the paper's formula does not tell them apart
_PATIENCE = 8000  # splits in a row that may bring no gain
_MIN_CHUNK, _MAX_CHUNKS = 8, 32  # rows descend together to fill the vector units, and in chunks to move the bar


def _decide(money: Any, budget: Budget) -> Rows:
    return as_arguments(budget.bought(money))


def starting_shares(offered: np.ndarray, costs: np.ndarray, count: int) -> np.ndarray:
    """Return encoded shares of the money, with axes (row, start, link).

    They range from most of it in the primaries, by their traffic, to most of it in the secondary.
    """
    needs = (offered + 1) * costs[:, :-1]
    needs = np.append(needs, needs.sum(1, keepdims=True), 1)
    logits = np.repeat(np.log(needs)[:, None], count, 1)
    logits[..., -1] += np.resize([-1.5, 3.0, -5.0, 0.5], count)
    logits[:, 3:] += 2 * np.random.default_rng(0).standard_normal(logits.shape[1:])[3:]
    return shrink(logits - logits.mean(-1, keepdims=True))


def _descend(paper: Goal, budgets: Budget, free: np.ndarray, watch: Watch | None, **options: Any) -> Descent:
    """Return the gradient descent on real capacities. Its values are the money that each link gets.

    `free` (row, start, link) holds the encoded shares of the money to start from.
    """

    def after_round(best: Candidate) -> None:
        raise_if_stopped()
        if watch:
            real = budgets.min_units + best.values / budgets.costs
            splits = np.stack([take(budgets, row).rounded(real[row]) for row in paper.rows])
            watch.record(paper.problems.layout.shaped(as_arguments(splits)), not best.violation.any())
            watch.advance(len(free) * free.shape[1])

    money = Simplex(budgets.costs, budgets.spare)
    return descend_to(paper, _decide, DECIDED, budgets, money, free, after_round=after_round, **options)


def _equal_chunks(rows: np.ndarray) -> list[np.ndarray]:
    """Return chunks of one length, so that they share a program. The last may overlap the one before it."""
    length = math.ceil(len(rows) / min(math.ceil(len(rows) / _MIN_CHUNK), _MAX_CHUNKS))
    return [rows[: first + length][-length:] for first in range(0, len(rows), length)]


def split_on_paper(
    goal: Goal,
    budgets: Budget,
    plain: np.ndarray,
    free: np.ndarray,
    watch: Watch,
    steps: int,
    optimizer: optax.GradientTransformation | None,
) -> SplitDesign:
    """Solve every row, and check the answers on the chain. `plain` holds their baselines, and `free` their starts."""
    largest = budgets.max_units[:, :-1].max() + 1, budgets.max_units[:, -1].max() + 1
    powers_of_two = [2 ** math.ceil(math.log2(max(top, 64))) for top in largest]  # so a new budget seldom compiles
    paper = with_bounds(goal, *powers_of_two)

    def solve(rows: np.ndarray, own_watch: Watch | None) -> list[SolvedSplit]:
        run = _descend(paper.only(rows), take(budgets, rows), free[rows], own_watch, steps=steps, optimizer=optimizer)
        winners, solved = run.winners(), []
        for place, row in enumerate(rows.tolist()):
            budget = take(budgets, row)
            reals = budget.min_units + run.best.values[place] / budget.costs
            search = new_search(lambda _: paper, row, budget, np.inf, own_watch)
            search.explore(np.stack([budget.rounded(real) for real in reals]), _PATIENCE)
            history = History(winners.objective[place], winners.violation[place])
            solved.append(finish(paper, row, search, _PATIENCE)._replace(history=history))
        return solved

    solved = solve_chunks(paper, solve, _equal_chunks(paper.rows), watch)
    found = split_design(paper, budgets, solved, plain)
    check_on_chain(goal.on(multirate.overflow_chain, **_STAND_INS), np.stack([one.split for one in solved]), found)
    return found
