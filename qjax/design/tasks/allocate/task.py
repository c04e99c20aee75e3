"""`allocate`: reads the rows and their options, chooses among them, and reports."""

import dataclasses
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qjax._backend.machine import require_memory
from qjax._declare import Size, Static, keys
from qjax._declare.classes import numbered, split_classes
from qjax._engine import as_model, take
from qjax._limits import LimitsLike, tightened
from qjax._numerics.ranges import NON_NEGATIVE, as_numbers
from qjax.design.problems import GridValues, read_problems
from qjax.design.problems.goal import Goal
from qjax.design.problems.limits import waived_without_traffic
from qjax.design.reports.progress import watching
from qjax.design.reports.results import History
from qjax.design.tasks.allocate import knapsack
from qjax.design.tasks.allocate.offers import COLUMNS, Offers, read_offers
from qjax.design.tasks.allocate.report import Allocation, BudgetCurve
from qjax.design.tasks.allocate.scoring import TIE, as_argument, score_options
from qjax.design.tasks.scope import in_float64
from qjax.models import resolve

_ROUND_OFF = 1e-13  # ten units at 0.1 fit a budget of 1
_BYTES_PER_OPTION = 160  # of one row, in all the arrays that are held at once


def _read_budget(budget: ArrayLike) -> float:
    """Return the budget as one number, which may be infinite."""
    total = as_numbers("budget", budget).astype(float)
    if total.ndim:
        raise ValueError("budget must be one number for all the rows; the result's curve shows every other budget")
    if total != np.inf:
        NON_NEGATIVE.check("budget", total)
    return float(total)


def _losses(goal: Goal, name: str, offers: Offers, progress: bool | None) -> tuple[Goal, Offers, np.ndarray]:
    """Return the rows that have a value at some option, and their objectives with axes (row, option).

    An option that breaks a limit has an infinite objective. If all of a row's do, the nearest keeps its own.
    """
    count, width = offers.values.shape
    require_memory(_BYTES_PER_OPTION * count * width, f"{count:,} rows of {width:,} options", "Use fewer options.")
    with watching("allocate", progress, count, "problems") as watch:
        objective, violation = score_options(goal, name, offers.values, watch)
    has_value = np.isfinite(objective)
    nearest = violation.min(1, where=has_value, initial=np.inf, keepdims=True)
    losses = np.where(has_value & (violation <= nearest), objective, np.inf)

    is_kept = has_value.any(1)
    reasons = dict.fromkeys(np.flatnonzero(~is_kept).tolist(), f"{goal.label} has no finite value at any option")
    return goal.without(reasons), take(offers, is_kept), losses[is_kept]


def _plan(goal: Goal, name: str, offers: Offers, losses: np.ndarray, budget: float, label: str) -> Allocation:
    """Return the best plan, or refuse a budget that does not cover the cheapest."""
    problems, layout, rows = goal.problems, goal.problems.layout, goal.rows
    prices = np.nan_to_num(offers.prices)
    steps, money = knapsack.hull_steps(prices, losses), budget * (1 + _ROUND_OFF)
    if steps.cost[0] > money:
        which = " that meets the limits" if goal.limits.sides else ""
        raise ValueError(f"the budget is {budget:.12g}, and the cheapest plan{which} costs {steps.cost[0]:.12g}")
    choice = knapsack.choose(prices, losses, steps, money)

    decision, cheapest = (as_argument(name, offers.values[rows, option]) for option in (choice.option, steps.start))
    metrics, spent = problems.results(decision), prices[rows, choice.option]
    objective = losses[rows, choice.option].sum()
    by_row = {"value": decision[name], "spent": spent, "rank": steps.rank, "converged": np.ones(len(rows), bool)}
    by_row |= {"metrics": metrics, "cheapest": cheapest[name], "baseline": problems.results(cheapest)}
    by_steps = steps.loss[np.searchsorted(steps.cost, money, "right") - 1]
    return Allocation(
        **layout.shaped(by_row),
        **goal.limits.judge(problems.named(metrics), layout, tightened(goal.bounds, -10 * TIE)),
        name=name,
        budget=budget,
        cost=spent.sum(),
        objective=objective,
        gap=choice.gap,
        prices={"budget": 0.0 - choice.rate},
        curve=BudgetCurve(steps.cost, steps.loss),
        label=label,
        history=History(np.array([steps.loss[0], by_steps, objective]), np.zeros(3)),
        headline=(name, layout.shaped(decision[name])),
        layout=layout,
    )


@in_float64
def allocate(
    model: Any,
    name: str,
    fixed: Mapping[str, Any] | None = None,
    *,
    budget: float,
    options: Any = None,
    minimize: str | Mapping[str, Any],
    weights: ArrayLike | str = 1,
    costs: ArrayLike = 1,
    installed: ArrayLike | None = None,
    limits: LimitsLike | None = None,
    grid: GridValues | None = None,
    points: Any = None,
    columns: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    vectors: Collection[str] | None = None,
) -> Allocation:
    """Share one budget between independent rows, such as cells, so that the weighted sum of a metric is least.

    Each row takes one of the `options` as its value of the argument `name`. A row that meets its limits at none gets
    the nearest, and is not `feasible`. A budget below the cost of the cheapest plan raises a `ValueError`.

    Args:
        model: a qjax model, its dotted name, or a function of keyword arguments.
        name: the argument to decide, such as `"capacity"`.
        fixed: the other arguments. Their leading axes make the rows.
        budget: the most to spend on all the rows together.
        options: the values that `name` may take: one list, or a list for each row.
        minimize: the metric that is summed over rows and classes, or weights by metric.
        weights: its weight in each class, each row, or both, with the class last. A list as long as the classes is by
            class. The name of an argument stands for its values: `"loads"` turns blocking into lost erlangs.
        costs: the price of a unit of `name`, for all rows or for each.
        installed: what each row has already. It may keep that or take a greater option, and pays only for what it adds.
        limits: the most for each metric in every row, or `at_least(x)`.
        grid, points, columns: the rows, as for `smallest`. Any of `options` to `limits` may be a column.
        progress: show a bar. By default on in a terminal or notebook.
        vectors: for a function, the arrays in `fixed` that it takes whole.
    """
    if not isinstance(name, str):
        raise ValueError(f"name must be the name of one argument, such as 'capacity', got {name!r:.60}")
    total, model = _read_budget(budget), as_model(resolve(model))
    name = numbered(name, split_classes(model, fixed or {})[1])
    own_columns = [key for key in COLUMNS if key not in model.__signature__.parameters]
    problems = read_problems(model, fixed, {name: 1}, points, columns, own_columns, vectors=vectors, grid=grid)
    given = {"options": options, "installed": installed, "costs": costs, "weights": weights}
    goal, offers = read_offers(problems, name, minimize, limits, **given)
    if isinstance(model.parameters.get(keys.root(name)), Size | Static):
        is_idle = goal.problems.offered_traffic() == 0
        goal = dataclasses.replace(goal, bounds=waived_without_traffic(goal.bounds, goal.limits.signs, is_idle))

    goal, offers, losses = _losses(goal, name, offers, progress)
    goal.problems.warn_of_skipped()
    if not isinstance(minimize, str):
        label = "weighted sum"
    elif isinstance(weights, str) and not problems.option_parts("weights"):
        label = f"sum of {weights} × {minimize}"
    else:
        label = f"sum of {minimize}" if np.isin(goal.weights, (0, 1)).all() else f"weighted sum of {minimize}"
    return _plan(goal, name, offers, losses, total, label)
