"""The best split of a budget between primary links and the secondary link that takes their overflow."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qjax._declare import Static
from qjax._engine import take
from qjax.design.problems import GridValues, read_problems
from qjax.design.problems.goal import Goal
from qjax.design.reports.progress import watching
from qjax.design.tasks.scope import in_float64
from qjax.design.tasks.split.budget import budgets_of, read_money
from qjax.design.tasks.split.on_chain import split_on_chain
from qjax.design.tasks.split.on_paper import split_on_paper, starting_shares
from qjax.design.tasks.split.report import DECIDED, SplitDesign
from qjax.models import multirate, resolve

__all__ = ["SplitDesign", "capacity_split"]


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
    grid: GridValues | None = None,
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
        optimizer: any optax optimiser for the descents on the paper's formula, in place of the default.
        steps, starts: evaluations of the gradient in each descent on the paper's formula, and how many descents.
        classes: a name for each class.
        grid, points, columns: the loads, budgets, costs and limits of many problems, as for `smallest`.
        progress: show a bar. By default on in a terminal or notebook.
    """
    model = resolve(model)
    if model not in (multirate.overflow, multirate.overflow_chain):
        raise ValueError(f"model must be multirate.overflow or multirate.overflow_chain, got {model!r:.60}")
    network = {"loads": loads, "demands": demands, "queues": queues, "classes": classes}
    network = {key: value for key, value in network.items() if value is not None}
    problems = read_problems(model, network, DECIDED, points, columns, ["limits", "budget", "costs"], grid=grid)
    money = read_money(problems, budget, costs)
    goal = Goal.read(problems, minimize, limits, money)
    goal.problems.warn_of_skipped()
    offered = goal.problems.argument("loads") @ np.array(problems.values["demands"])
    budgets = budgets_of(goal.problems, money, offered)
    plain = np.stack([take(budgets, row).in_proportion(offered[row]) for row in goal.rows])
    free = starting_shares(offered, budgets.costs, Static("").read("starts", starts))

    total, unit = (len(plain), "problems") if len(plain) > 1 else (None, "trials")
    with watching("capacity_split", progress, total, unit) as watch:
        if model is multirate.overflow_chain:
            return split_on_chain(goal, budgets, plain, watch)
        return split_on_paper(goal, budgets, plain, free, watch, steps, optimizer)
