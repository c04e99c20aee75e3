"""What the searches on the paper's formula and on the chain share: one row's search, and the progress of all."""

from collections.abc import Callable, Sequence

import numpy as np

from qjax._declare import keys
from qjax._engine import in_threads
from qjax.design.problems.goal import Goal
from qjax.design.reports.progress import Watch
from qjax.design.tasks.split.budget import Budget
from qjax.design.tasks.split.report import SolvedSplit, as_arguments
from qjax.design.tasks.split.search import Measure, SplitOutcome, SplitSearch


def with_bounds(goal: Goal, primary: int, secondary: int) -> Goal:
    """Return the goal with these array bounds, and with one for all its queues, so that its rows share a program."""
    bounds = {"max_capacity": primary, "max_secondary_capacity": secondary}
    if "queues" in map(keys.root, goal.problems.columns):
        bounds["max_queue"] = int(np.ceil(goal.problems.argument("queues").max()))
    return goal.with_values(bounds)


def new_search(
    goal_for: Callable[[np.ndarray], Goal], row: int, budget: Budget, max_trials: float, watch: Watch | None
) -> SplitSearch:
    """Return the search of one row, which tells `watch` of its best split so far.

    `goal_for` gives the goal that can evaluate some splits. Only the bar of a lone problem counts trials.
    """
    goal = goal_for(budget.min_units)
    layout = goal.problems.layout
    place = {"problem": layout.place(row)} if layout.batch else {}

    def measure_for(all_splits: np.ndarray) -> Measure:
        covering = goal_for(all_splits)
        return lambda splits: np.column_stack(covering.measure(np.full(len(splits), row), as_arguments(splits)))

    def report(count: int, best: SplitOutcome) -> None:
        if watch:
            label = f"{goal.label} by {goal.problems.model.name}"
            watch.record(place | as_arguments(np.array(best.split)) | {label: best.objective}, best.violation == 0)
            watch.advance(count if layout.count == 1 else 0)

    return SplitSearch(measure_for, goal.bounds[row], budget, max_trials, report)


def solve_chunks(
    goal: Goal,
    solve: Callable[[np.ndarray, Watch | None], list[SolvedSplit]],
    chunks: Sequence[np.ndarray],
    watch: Watch,
    together: bool = True,
) -> list[SolvedSplit]:
    """Return the answer of every row, and count the rows on the bar as their chunks end.

    Args:
        goal: the problems.
        solve: takes some rows, and the watch if it may use it from its thread, and returns their answers.
        chunks: the rows of each call. They may overlap.
        watch: is told of the answers so far.
        together: whether to give each core its own chunk. Otherwise one chunk after another may use them all.
    """
    layout = goal.problems.layout
    if layout.count == 1:
        return solve(goal.rows, watch)
    solved: dict[int, SolvedSplit] = {}
    splits = np.full((layout.count, len(goal.problems.values["loads"]) + 1), np.nan)

    def collect(rows: np.ndarray, answers: list[SolvedSplit]) -> None:
        before = len(solved)
        solved.update(zip(rows.tolist(), answers, strict=True))
        splits[rows] = [answer.split for answer in answers]
        feasible = all(answer.outcome.violation == 0 for answer in answers) and (watch.feasible or not before)
        watch.record(layout.shaped(as_arguments(splits)), feasible)
        watch.advance(len(solved) - before)

    if together:
        in_threads(lambda rows: solve(rows, None), chunks, collect)
    else:
        for rows in chunks:
            collect(rows, solve(rows, watch))
    return [solved[row] for row in range(layout.count)]
