"""Evaluates every row at each of its options."""

import math
from collections.abc import Mapping

import numpy as np

from qjax._backend.placement import Work, placed
from qjax._engine import in_threads, seconds_per_row, take
from qjax._limits import excess, tightened
from qjax.design.problems import Rows
from qjax.design.problems.goal import Goal
from qjax.design.reports.progress import Watch

TIE = 1e-13
"""A metric may pass its limit by this share, which is round-off."""

_ONE_PASS_POINTS, _POINTS, _COSTLY_POINTS = 2**18, 2**14, 64  # in a chunk, which takes a core well under a second
_MAX_SIZES_PER_OPTION = 64  # where rows have options of their own, a pass that serves more sizes than this is wasted
_POINTS_LIKE_ONE_PASS = 10  # for each row


def as_argument(name: str, values: np.ndarray) -> Rows:
    """Return options as the model's argument: whole numbers as integers."""
    return {name: values.astype(int) if (values % 1 == 0).all() else values}


def _scores(goal: Goal, rows: np.ndarray, metrics: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective and the violation of problem `rows[i]` from entry i of the metrics."""
    weights, count = goal.weights[rows], len(rows)
    objective = (weights * np.where(weights == 0, 0, goal.terms.values(metrics, count))).sum(1)
    if "converged" in metrics:
        objective[~metrics["converged"].reshape(count, -1).all(1)] = np.nan
    beyond = excess(goal.limits.values(metrics, count), tightened(goal.bounds[rows], -TIE), margin=0)
    return objective, np.maximum(beyond, 0).sum(1)


def score_options(goal: Goal, name: str, values: np.ndarray, watch: Watch) -> tuple[np.ndarray, np.ndarray]:
    """Return the objective and the violation at `values`, all with axes (row, option). NaN stands for no value."""
    problems, (count, width) = goal.problems, values.shape
    sizes = np.unique(values[~np.isnan(values)])
    suits_one_pass = (sizes % 1 == 0).all() and len(sizes) <= _MAX_SIZES_PER_OPTION * width
    by_one_pass = suits_one_pass and problems.has_one_pass(name)
    objective, violation = np.full((2, count, width), np.nan)

    def score(chunk: np.ndarray) -> None:
        places, options = np.nonzero(~np.isnan(values[chunk]))
        rows = chunk[places]
        if by_one_pass:
            at_sizes = problems.evaluate_sizes(chunk, sizes.astype(int))
            metrics = take(at_sizes, (places, np.searchsorted(sizes, values[rows, options])))
        else:
            metrics = problems.evaluate(rows, as_argument(name, values[rows, options]))
        objective[rows, options], violation[rows, options] = _scores(goal, rows, metrics)

    def work() -> Work:
        greatest = problems.rows_of(goal.rows[:1], as_argument(name, sizes[-1:]))
        seconds = seconds_per_row(problems.model, problems.values, greatest, sorted(problems.wanted))
        if by_one_pass:
            return Work(count * _POINTS_LIKE_ONE_PASS * seconds, count)
        return Work(count * width * seconds, count * width)

    points = _COSTLY_POINTS if problems.model.tuning.costly else _POINTS
    length = math.ceil(_ONE_PASS_POINTS / len(sizes) if by_one_pass else points / width)
    chunks = np.split(goal.rows, goal.rows[length::length])
    if problems.model.is_declared:
        with placed(work):
            in_threads(score, chunks, lambda chunk, _: watch.advance(len(chunk)))
    else:  # a user's function may not be safe in another thread
        for chunk in chunks:
            score(chunk)
            watch.advance(len(chunk))
    return objective, violation
