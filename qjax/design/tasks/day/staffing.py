"""`day_staffing`: the least agents in each interval of a day, with the queue carried from one interval to the next."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from qjax._declare import Field
from qjax._engine import in_threads, raise_if_stopped
from qjax._errors import OutOfRangeError
from qjax._limits import LimitsLike
from qjax._numerics.ranges import Range, as_numbers
from qjax.design.problems import ByProblem, GridValues, Headers, PointsLike, Problems, read_problems
from qjax.design.problems.limits import TableLimits
from qjax.design.problems.shrinkage import read_shrinkage, scheduled, without_bad_shrinkage
from qjax.design.reports import plots
from qjax.design.reports.progress import watching
from qjax.design.reports.results import Design, History
from qjax.design.tasks.day.order import find_runs
from qjax.design.tasks.day.search import METRICS, SIGNS, staff_intervals
from qjax.design.tasks.extremes import smallest
from qjax.design.tasks.scope import in_float64
from qjax.models.erlang import CallCentreDay, call_centre
from qjax.models.erlang.day import MAX_PRESENT
from qjax.models.erlang.interval import Interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ARGUMENTS = ("calls", "period", "handle_time", "within", "patience")
_OPTIONS = ("limits", "shrinkage")
# No number of agents makes a metric perfect. The search stops at these signed values, and the limit is then not met.
_BEST = np.array([-(1 - 1e-12), 1e-12, 1e-12, 1e-6, 1e-12])
_MANY_INTERVALS = 2000  # from here on, arrays that fit more closely repay compiling more of them


@dataclasses.dataclass(kw_only=True, repr=False)
class DayStaffing(Design):
    """The result of `day_staffing`. Every array has an entry for each interval."""

    agents: np.ndarray
    scheduled: ByProblem = None
    """With `shrinkage`, how many to schedule so that `agents` take calls."""
    steady_agents: np.ndarray
    """The agents that each interval would need if it lasted for ever, as `smallest` finds them for `call_centre`."""
    steady_metrics: CallCentreDay = dataclasses.field(repr=False)
    """What `steady_agents` deliver when the queue is carried over."""
    steady_feasible: np.ndarray = dataclasses.field(repr=False)
    """Whether `steady_metrics` meet every limit."""
    limited: tuple[str, ...] = dataclasses.field(repr=False)
    """The names of the metrics that have a limit."""

    @property
    def decision(self) -> dict[str, tuple[ByProblem, Field]]:
        decision = {"agents": (self.agents, Field("agents who take calls"))}
        if self.scheduled is not None:
            decision["scheduled"] = self.scheduled, Field("agents to schedule, with shrinkage")
        decision["steady_agents"] = self.steady_agents, Field("agents if each interval were a steady state")
        for name in self.limited:
            field = dataclasses.replace(call_centre.fields.get(name, Field()), doc=f"{name} with the steady plan")
            decision[f"steady_{name}"] = getattr(self.steady_metrics, name), field
        return decision

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the agent-intervals of the whole plan over the keys of `grid`: a curve for one, and a map for two."""
        by_point = -1, self.layout.grid_size
        total, met = self.agents.reshape(by_point).sum(0), self.feasible.reshape(by_point).all(0)
        return plots.over_grid(self.layout.grid, "agent-intervals", total, met, axes)

    @property
    def summary(self) -> str:
        """The plan beside the steady one, in words."""
        count = self.layout.count
        missed, steady_missed = (count - np.sum(met) for met in (self.feasible, self.steady_feasible))
        verdict = f"misses a limit in {missed:,}" if missed else "meets the limits in all"
        steady_verdict = f"misses a limit in {steady_missed:,}" if steady_missed else "meets the limits too"
        worst = np.nanmin(self.steady_metrics.service_level)
        return (
            f"The plan takes {np.nansum(self.agents):,.0f} agent-intervals, with a peak of "
            f"{np.nanmax(self.agents):,.0f} agents, and {verdict} of the {count:,} intervals.\n"
            f"The plan from steady states takes {np.nansum(self.steady_agents):,.0f}. With the queue carried over it "
            f"{steady_verdict}, and its worst service level is {worst:.1%}."
        )


def _read_intervals(
    given: Mapping[str, ArrayLike | None],
    limits: LimitsLike | None,
    shrinkage: ArrayLike | None,
    grid: GridValues | None,
    points: PointsLike | None,
    columns: Headers | None,
) -> tuple[Problems, TableLimits, np.ndarray | None]:
    """Return the intervals as a table of problems of `call_centre`, their limits, and each one's shrinkage if any."""
    fixed = {name: value for name, value in given.items() if value is not None}
    if points is None and "calls" in fixed:
        fixed["calls"] = np.atleast_1d(as_numbers("calls", fixed["calls"]))
    if points is None and grid:  # a grid is crossed with a table, so the arrays over the intervals become one
        by_interval = [name for name, value in fixed.items() if np.ndim(value) == 1 and name not in grid]
        if by_interval:
            arrays = np.broadcast_arrays(*(as_numbers(name, fixed.pop(name)) for name in by_interval))
            points = dict(zip(by_interval, arrays, strict=True))
    problems = read_problems(call_centre, fixed, {"agents": 1}, points, columns, _OPTIONS, grid=grid)
    shapes = dict.fromkeys(METRICS, ())
    limited = TableLimits(limits, shapes, least=["service_level"], columns=problems.option_parts("limits"))
    if not any(sign == SIGNS[METRICS.index(name)] for name, sign in limited.sides):
        raise ValueError(f"limits must give the least service_level, or the most of one of: {', '.join(METRICS[1:])}")

    others = dict(limited.batched)
    shares = problems.options.get("shrinkage", shrinkage)
    if shares is not None:
        shares = read_shrinkage(shares)
        others["shrinkage"] = shares, shares.ndim
    problems = problems.broadcast_with(others, ())
    if shares is not None:
        problems = without_bad_shrinkage(problems, shares)
        shares = problems.layout.per_row(shares, shares.ndim)
    return problems, limited, shares


def _search_bounds(limits: TableLimits, problems: Problems) -> np.ndarray:
    """Return the signed limits (interval, metric) that more agents help to meet, and inf where there is none."""
    bounds = np.full((problems.layout.count, len(METRICS)), np.inf)
    for (name, sign), own in zip(limits.sides, limits.bounds(problems.layout).T, strict=True):
        metric = METRICS.index(name)
        stated = sign * own[np.isfinite(own)]
        if name != "left_waiting" and np.any(stated > 1):
            raise OutOfRangeError(
                f'the limit on {name} must be at most 1, got {stated.max():g}; write "{stated.max():g}%"'
            )
        if sign == SIGNS[metric]:
            bounds[:, metric] = np.maximum(own, _BEST[metric])
    return bounds


def _steady_agents(arguments: dict[str, np.ndarray], bounds: np.ndarray) -> np.ndarray:
    """Return the least agents that meet the signed `bounds` (interval, metric) if each interval is a steady state."""
    limits = dict(zip(METRICS, (SIGNS * bounds).T, strict=True))
    with np.errstate(divide="ignore"):  # Little's law turns the mean queue into a mean wait
        limits["mean_wait"] = limits.pop("left_waiting") * arguments["period"] / arguments["calls"]
    stated = {name: limit for name, limit in limits.items() if np.isfinite(limit).any()}
    if not stated:
        return np.zeros(len(bounds), int)
    return np.asarray(smallest(call_centre, "agents", stated, arguments, progress=False).value, int)


def _runs(problems: Problems, periods: np.ndarray, restart_by: str | Sequence[str] | None) -> list[np.ndarray]:
    """Return the rows of each run of consecutive intervals, within which the queue is carried over."""
    layout = problems.layout
    count = math.prod(layout.batch)
    if layout.points:
        headers = [] if restart_by is None else [str(header) for header in np.atleast_1d(restart_by)]
        grid_size = layout.grid_size  # every point of a grid has the same runs, in positions of its own
        table = layout.points.take(np.arange(0, count, grid_size)) if layout.grid else layout.points
        lengths = np.fmax.reduce(layout.shaped(periods).reshape(-1, grid_size), 1)
        runs = find_runs(table, headers, lengths, [*Interval._fields, *_OPTIONS])
        runs = [run * grid_size + point for point in range(grid_size) for run in runs]
    elif restart_by is not None:
        raise ValueError("restart_by names a column of points, and there are no points")
    else:
        runs = list(np.arange(count).reshape(-1, layout.batch[-1]))
    row_at = np.full(count, -1)  # a skipped position has no row
    row_at[layout.kept] = np.arange(layout.count)
    rows_of_runs = [row_at[run][row_at[run] >= 0] for run in runs]
    return [rows for rows in rows_of_runs if len(rows)]


def _first_law(present: float) -> np.ndarray:
    """Return the law of the calls present on the one or two whole numbers nearest to `present`."""
    number = as_numbers("present", present)
    if number.ndim:
        raise OutOfRangeError(f"present must be one number, got shape {number.shape}")
    Range(0, MAX_PRESENT).check("present", number)
    return np.maximum(1 - abs(np.arange(int(number) + 2) - number), 0.0)  # type: ignore[no-any-return]


@in_float64
def day_staffing(
    calls: ArrayLike | None = None,
    period: ArrayLike | None = None,
    handle_time: ArrayLike | None = None,
    within: ArrayLike | None = None,
    patience: ArrayLike | None = None,
    limits: LimitsLike | None = None,
    *,
    present: float = 0,
    shrinkage: ArrayLike | None = None,
    grid: GridValues | None = None,
    points: PointsLike | None = None,
    columns: Headers | None = None,
    restart_by: str | Sequence[str] | None = None,
    progress: bool | None = None,
) -> DayStaffing:
    """The agents with which `call_centre_day` meets the limits in every interval, with no agent to spare.

    Each interval in turn gets the least agents that meet its limits, given the queue that the earlier ones leave.

    Args:
        calls, period, handle_time, within, patience: as in `call_centre`. They broadcast together with the limits.
            The last axis is the interval, and leading axes hold separate days.
        limits: the least `service_level`, or the most `waiting`, `abandonment`, `occupancy` or `left_waiting`.
        present: the calls in service or waiting when the day begins. In a table, that is before its first row.
        shrinkage: the share of scheduled time in which an agent takes no calls. The result then has `scheduled`.
        grid: as in `smallest`, with a whole plan at each of its points. The interval is then the first axis.
        points, columns: a table whose rows are consecutive intervals, as in `smallest`. If it has times, disorder in
            them is an error, and a gap is warned of. The queue passes a `skipped` row unchanged.
        restart_by: a column of `points`, or several, that tells queues or days apart. Each starts empty, as each
            stacked column does, and is carried through its own rows wherever they stand.
        progress: show a bar. By default on in a terminal or notebook.
    """
    given = dict(zip(_ARGUMENTS, (calls, period, handle_time, within, patience), strict=True))
    problems, limited, shares = _read_intervals(given, limits, shrinkage, grid, points, columns)
    layout, first_law = problems.layout, _first_law(present)
    arguments = {name: problems.argument(name).astype(float) for name in _ARGUMENTS}
    bounds = _search_bounds(limited, problems)
    runs = _runs(problems, arguments["period"], restart_by)
    _, first_rows = np.unique(layout.kept % layout.grid_size, return_index=True)  # one for each point of a grid
    problems.warn_of_skipped()

    steady_agents = _steady_agents(arguments, bounds)
    size_step = 2.0 if layout.count < _MANY_INTERVALS else math.sqrt(2)
    agents = np.zeros(layout.count, int)
    metrics, steady_metrics = np.zeros((2, len(METRICS), layout.count))

    with watching("day_staffing", progress, layout.count, "intervals") as watch:

        def staff(rows: np.ndarray) -> None:
            start = np.ones(1) if layout.points and rows[0] not in first_rows else first_law
            steady = [
                Interval(agents=int(steady_agents[row]), **{name: arguments[name][row] for name in _ARGUMENTS})
                for row in rows
            ]
            both_plans = staff_intervals(start, steady, bounds[rows], size_step)
            for row, (staffed, other) in zip(rows, both_plans, strict=True):
                agents[row], metrics[:, row], steady_metrics[:, row] = staffed.agents, staffed.metrics, other.metrics
                watch.advance()
                raise_if_stopped()

        in_threads(staff, runs, lambda *_: None)

    converged = np.ones(layout.count, bool)
    found = CallCentreDay._make([*metrics, converged])
    steady_found = CallCentreDay._make([*steady_metrics, converged])
    return DayStaffing(
        agents=layout.shaped(agents),
        scheduled=None if shares is None else layout.shaped(scheduled(agents, shares)),
        metrics=layout.shaped(found),
        steady_agents=layout.shaped(steady_agents),
        steady_metrics=layout.shaped(steady_found),
        steady_feasible=limited.judge(steady_found._asdict(), layout)["feasible"],
        limited=tuple(dict.fromkeys(name for name, _ in limited.sides)),
        converged=layout.shaped(converged),
        history=layout.shaped(History(agents[:, None], np.zeros((layout.count, 1)))),
        headline=("agents", layout.shaped(agents)),
        layout=layout,
        **limited.judge(found._asdict(), layout),
    )
