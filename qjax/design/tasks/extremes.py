"""`smallest` and `largest`: the least size or the greatest load at which a model meets its limits."""

import dataclasses
from collections.abc import Collection
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qjax._backend.placement import placed
from qjax._declare import Field, Size, Static, keys
from qjax._engine import take
from qjax._limits import LimitsLike, excess
from qjax._numerics.ranges import NON_NEGATIVE
from qjax.design.line.chunks import Solved, passing_bounds, solve_all
from qjax.design.line.planning import out_of_reach, plan_search, work_of_search
from qjax.design.line.point_by_point import Outcome
from qjax.design.line.trials import Trials
from qjax.design.problems import ByProblem, GridValues, Headers, ModelLike, PointsLike, Problems, Values, read_problems
from qjax.design.problems.given import read_searched, require_number
from qjax.design.problems.guesses import is_whole
from qjax.design.problems.limits import waived_without_traffic
from qjax.design.problems.shrinkage import read_shrinkage, scheduled, without_bad_shrinkage
from qjax.design.reports.progress import watching
from qjax.design.reports.results import Design, History
from qjax.design.reports.worst_rows import read_groups, worst_of_groups
from qjax.design.tasks.scope import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(kw_only=True, repr=False)
class Extreme(Design):
    """The result of `smallest` and `largest`."""

    name: str
    value: ByProblem
    """What to pass as the argument `name`. If no value meets the limits, the one that comes nearest."""
    scheduled: ByProblem = None
    """With `shrinkage`, how many to schedule so that `value` are at work."""
    scale: ByProblem = dataclasses.field(repr=False)
    """The number that was searched: `value` itself, or the factor on a vector such as `loads`."""
    axes: tuple[str, ...] = dataclasses.field(repr=False, default=())
    """The names of the axes of a vector."""
    rows: np.ndarray | None = dataclasses.field(repr=False, default=None)
    """With `worst_by`, the position in the given table of each row that was kept."""

    @property
    def decision(self) -> dict[str, tuple[ByProblem, Field]]:
        decision = {self.name: (self.value, Field(axes=self.axes))}
        if np.ndim(self.value) > np.ndim(self.scale):
            decision["scale"] = self.scale, Field()
        if self.scheduled is not None:
            decision["scheduled"] = self.scheduled, Field(axes=self.axes)
        return decision

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the answer over the keys of `grid`: a curve for one key, and a map for two."""
        return self.plot_over_grid(axes)


class _Request(NamedTuple):
    """The arguments of `smallest` or `largest`, and `sign`: 1 for the least value and −1 for the greatest."""

    sign: int
    model: ModelLike
    name: str
    limits: LimitsLike | None
    fixed: Values | None
    low: float | None
    high: float | None
    whole: bool | None
    points: PointsLike | None
    columns: Headers | None
    progress: bool | None
    worst_by: ArrayLike | None
    vectors: Collection[str] | None
    costly: bool | None
    grid: GridValues | None
    shrinkage: ArrayLike | None = None


def _read_pattern(problems: Problems, name: str) -> np.ndarray:
    """Return what the searched number multiplies in each problem: 1, or the given value of a vector."""
    require_number(problems.model.parameters, problems.values, name)
    if np.ndim(keys.get(problems.values, name)) == 0:
        return np.ones(problems.layout.count)
    pattern = problems.argument(name).astype(float)
    NON_NEGATIVE.check(name, pattern)
    return pattern


def _without_empty_patterns(problems: Problems, name: str) -> Problems:
    """Return the problems less those whose vector is all 0, and so has no proportions to keep."""
    pattern = _read_pattern(problems, name)
    empty = np.flatnonzero(~pattern.reshape(len(pattern), -1).any(1))
    reason = f"{name} is scaled from its given value, which must have an entry above 0"
    return problems.without(dict.fromkeys(empty.tolist(), reason))


def _read_table(request: _Request) -> tuple[Trials, np.ndarray | None]:
    """Return the trials of the request's table of problems, and each problem's shrinkage if any is given."""
    model, name = read_searched(request.model, request.name, request.fixed)
    whole = is_whole(model, name, request.sign) if request.whole is None else bool(request.whole)
    start = max(request.low or 0, 1)
    takes_shrinkage = request.sign > 0 and "shrinkage" not in model.__signature__.parameters
    problems = read_problems(
        model,
        request.fixed,
        {name: int(start) if whole else float(start)},
        request.points,
        request.columns,
        ["limits", "shrinkage"] if takes_shrinkage else ["limits"],
        scaled=True,
        vectors=request.vectors,
        grid=request.grid,
    )
    limits = problems.limits(request.limits, searched=name)

    batched, shares = dict(limits.batched), problems.options.get("shrinkage", request.shrinkage)
    if shares is not None:
        shares = read_shrinkage(shares)
        batched["shrinkage"] = shares, shares.ndim
    problems = problems.broadcast_with(batched, [metric for metric, _ in limits.sides])
    if shares is not None:
        problems = without_bad_shrinkage(problems, shares)
    problems = _without_empty_patterns(problems, name)

    bounds = limits.bounds(problems.layout)
    if request.sign > 0 and isinstance(model.parameters.get(keys.root(name)), Size | Static):
        bounds = waived_without_traffic(bounds, limits.signs, problems.offered_traffic() == 0)
    trials = Trials(problems, name, whole, _read_pattern(problems, name), limits, bounds)
    return trials, None if shares is None else problems.layout.per_row(shares, shares.ndim)


def _solve(trials: Trials, request: _Request) -> Solved:
    """Search every problem, and return the values found with the model's results at them.

    The progress bar counts the problems of a table, or the trials of a single problem.
    """
    count = trials.problems.layout.count
    answers = np.full(count, np.nan)
    total, unit = (count, "problems") if count > 1 else (None, "trials")
    with watching(trials.problems.model.name, request.progress, total, unit) as watch:

        def record_best(values: np.ndarray, violations: np.ndarray) -> None:
            if count == 1 and np.isfinite(violations[0]):
                best = int(values[0]) if trials.whole else values[0]
                watch.record({trials.label: best}, feasible=violations[0] == 0)

        def record_chunk(problems: np.ndarray, outcome: Outcome) -> None:
            if count > 1:
                answers[problems] = np.where(outcome.violation == 0, outcome.value, np.nan)
                watch.advance(len(problems))
                watch.record({trials.label: trials.problems.layout.shaped(answers)})

        if count == 1:
            trials.on_trials = watch.advance
        line, trials = plan_search(trials, request.low, request.high, request.costly, request.sign, record_best)
        hopeless = out_of_reach(trials, line) if request.sign > 0 else np.zeros(count, bool)
        with placed(lambda: work_of_search(trials, line)):
            return solve_all(trials, line, request.sign, hopeless, record_chunk, record_best)


def _extreme(request: _Request) -> Extreme:
    """Return the result of `smallest` or `largest`."""
    trials, shares = _read_table(request)
    problems, limits, layout = trials.problems, trials.limits, trials.problems.layout
    groups = None if request.worst_by is None else read_groups(request.worst_by, layout)
    problems.warn_of_skipped()
    outcome, results = _solve(trials, request)

    value = trials.argument(np.arange(layout.count), outcome.value)[trials.name]
    fields = {
        "value": value,
        "scale": outcome.value.astype(int if trials.whole else float),
        "scheduled": None if shares is None else scheduled(value.T, shares).T,
        "metrics": results,
        "converged": outcome.converged,
        "history": History(outcome.history[..., 0], outcome.history[..., 1]),
    }
    stated, passing, kept_rows = limits.bounds(layout), passing_bounds(trials), None
    if groups is not None:
        worst_excess = excess(limits.values(problems.named(results), layout.count), passing, margin=0).max(1)
        demand = request.sign * outcome.value / (1 if shares is None else 1 - shares)
        positions = worst_of_groups(groups, layout, demand, worst_excess)
        kept_rows = np.unravel_index(positions, layout.batch)[0]
        layout, kept = layout.only(positions)
        fields, stated, passing = take((fields, stated, passing), kept)

    verdict = limits.judge(problems.named(fields["metrics"]), layout, passing, stated)
    fields = layout.shaped(fields)
    axes = getattr(problems.model.parameters.get(keys.root(trials.name)), "axes", ())
    headline = trials.label, fields["scale"]
    return Extreme(name=trials.name, axes=axes, rows=kept_rows, headline=headline, layout=layout, **fields, **verdict)


@in_float64
def smallest(
    model: ModelLike,
    name: str,
    limits: LimitsLike | None = None,
    fixed: Values | None = None,
    *,
    low: float | None = None,
    high: float | None = None,
    whole: bool | None = None,
    grid: GridValues | None = None,
    points: PointsLike | None = None,
    columns: Headers | None = None,
    progress: bool | None = None,
    shrinkage: ArrayLike | None = None,
    worst_by: ArrayLike | None = None,
    vectors: Collection[str] | None = None,
    costly: bool | None = None,
) -> Extreme:
    """Find the least value of one argument at which a model meets every limit, even where blocking is not monotone.

    Args:
        model: a qjax model, its dotted name, or a function of keyword arguments.
        name: the argument to decide, or a part of one such as `"demand.mean"`. A vector keeps its proportions.
        limits: the most for each metric, or `at_least(x)`. A plain number will do for a model with one result.
        fixed: the other arguments. Leading axes of these and of the limits make a table of problems.
        low, high: the range to search. For a function, `low` is 0 by default. With `high`, a costly model or function
            is evaluated at most 60 times.
        whole: whether the value is a whole number. By default a model's sizes are, and so is a function's `int`.
        grid: the values of each key, as in `sweep`, with a problem for every combination. A key may be a limit, such
            as `limits.blocking`. Results have an axis for each key, after that of `points`.
        points: a DataFrame, a dict of columns or a list of dicts, one problem a row. Its columns are dotted keys, as
            in `sweep`, and limits such as `limits.blocking`. A row with NaN or a value out of range is `skipped`.
        columns: the header in `points` of each key that has one of your own, as in `{"loads.0": "Voice (Erl)"}`.
        progress: show a bar. By default on in a terminal or notebook.
        shrinkage: the share of scheduled time that is lost to breaks and absence, such as 0.3 or `"30%"`. It may be
            a column of `points`. The result's `scheduled` is the value over 1 − shrinkage, rounded up.
        worst_by: a header of `points`, a list of them, or a label for each row. Of the rows with one label, only the
            most demanding is kept: the group's busy hour.
        vectors: for a function, the arrays in `fixed` that it takes whole. Every other array is a table of problems.
        costly: True makes few trials, and False makes many to find every ripple. By default their cost decides.
    """
    shared = model, name, limits, fixed, low, high, whole, points, columns, progress, worst_by, vectors, costly
    return _extreme(_Request(1, *shared, grid, shrinkage))


@in_float64
def largest(
    model: ModelLike,
    name: str,
    limits: LimitsLike | None = None,
    fixed: Values | None = None,
    *,
    low: float | None = None,
    high: float | None = None,
    whole: bool | None = None,
    grid: GridValues | None = None,
    points: PointsLike | None = None,
    columns: Headers | None = None,
    progress: bool | None = None,
    worst_by: ArrayLike | None = None,
    vectors: Collection[str] | None = None,
    costly: bool | None = None,
) -> Extreme:
    """Find the greatest value of one argument at which a model meets every limit. `smallest` describes the arguments.

    A vector such as `loads` is scaled from its value in `fixed`. If the limits hold as far as the search goes,
    `converged` is false. With `worst_by`, each group keeps the row whose greatest value is least.
    """
    shared = model, name, limits, fixed, low, high, whole, points, columns, progress, worst_by, vectors, costly
    return _extreme(_Request(-1, *shared, grid))
