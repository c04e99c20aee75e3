"""The best table of jump probabilities, and the threshold policy nearest to it."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._declare import Field, Static
from qjax._numerics.ranges import WHOLE
from qjax.design.descent import neighbours
from qjax.design.descent.driver import ROUNDS, Candidate
from qjax.design.descent.variables import Bounded
from qjax.design.descent.weighted_sum import descend_to
from qjax.design.problems import Rows, read_problems
from qjax.design.problems.goal import Goal
from qjax.design.reports import plots, summaries
from qjax.design.reports.progress import watching
from qjax.design.reports.results import Decision, History
from qjax.design.reports.summaries import Explained, number
from qjax.design.tasks.scope import in_float64
from qjax.models import priority

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PATIENCE = 1000
_TOLL = 0.01  # a threshold policy departs from the table in a state only to gain this share of the objective


@dataclasses.dataclass(kw_only=True, repr=False)
class ThresholdPolicy(Decision):
    """A rule with no randomness: with l calls in the L-buffer, an L-call jumps if h < thresholds[l]."""

    thresholds: np.ndarray
    objective: Any
    gap: Any
    """What the rule costs: how far its objective is above that of the best table, as a share of it."""
    jump: np.ndarray = dataclasses.field(repr=False)
    """The rule as a table of zeros and ones."""


@dataclasses.dataclass(kw_only=True, repr=False)
class JumpDesign(Explained):
    """The result of `jump_probabilities`. Its `baseline` is the system with no jumps."""

    jump: np.ndarray
    objective: Any
    threshold: ThresholdPolicy

    @property
    def decision(self) -> dict[str, tuple[Any, Field]]:
        values = {
            "jump": self.jump,
            "objective": self.objective,
            "thresholds": self.threshold.thresholds,
            "threshold_gap": self.threshold.gap,
            "threshold_feasible": self.threshold.feasible,
        }
        return {name: (value, Field()) for name, value in values.items()}

    def plot(self, axes: Any = None) -> "Figure":
        """Draw the table and the threshold policy."""
        return plots.jump_table(self.jump, self.threshold.thresholds, axes)


def _table(thresholds: np.ndarray, high_buffer: int) -> np.ndarray:
    """Return thresholds with axes (..., l) as tables of zeros and ones with axes (..., h, l)."""
    return (np.arange(high_buffer)[:, None] < thresholds[..., None, :]).astype(float)


def _decide(jump: Any, _: None) -> Rows:
    return {"jump": jump}


def _thresholds(goal: Goal, row: int, jump: np.ndarray, objective: float) -> np.ndarray:
    """Round each column of a table to a threshold, and move thresholds as little as the limits and the cost require."""
    high_buffer, columns = jump.shape
    distance_by_threshold = np.vstack([np.zeros(columns), np.cumsum(1 - 2 * jump, 0)])
    nearest = distance_by_threshold.argmin(0)
    level = np.arange(high_buffer + 1)[:, None]
    starts = np.vstack([np.minimum(nearest, level), np.maximum(nearest, level)])

    def score(candidates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        tables = _table(candidates, high_buffer)
        violations, objectives = goal.score(np.full(len(candidates), row), {"jump": tables})
        states_changed = abs(tables - jump).sum((1, 2))
        return violations, objectives + _TOLL * abs(objective) * states_changed

    def around(thresholds: np.ndarray) -> np.ndarray:
        return np.clip(neighbours.steps(thresholds), 0, high_buffer)

    return neighbours.explore(starts, around, score, _PATIENCE)


def _rule_in_words(thresholds: np.ndarray, high_buffer: int) -> list[str]:
    """Return a line for each run of lengths of the L-buffer that share a threshold."""
    lines = []
    for threshold, run in itertools.groupby(range(len(thresholds)), key=lambda length: thresholds[length]):
        first, *rest = run
        if rest:
            when = f"with {first} to {rest[-1]} calls in the L-buffer"
        elif first == len(thresholds) - 1:
            when = "with the L-buffer full"
        else:
            when = f"with {first} in the L-buffer"
        if threshold == 0:
            lines.append(f"  {when}, never")
        elif threshold == high_buffer:
            lines.append(f"  {when}, whenever the H-buffer has room")
        else:
            lines.append(f"  {when}, if the H-buffer holds fewer than {threshold}")
    return lines


def _table_in_words(jump: np.ndarray, thresholds: np.ndarray, gap: float, rule_is_feasible: bool) -> list[str]:
    """Return sentences on the threshold policy of one problem, and on where the best table departs from it."""
    lines = ["An L-call jumps to the H-buffer:", *_rule_in_words(thresholds, len(jump))]
    departure = abs(jump - _table(thresholds, len(jump)))
    departs = np.argwhere(departure > 0.005)
    if not len(departs):
        return lines
    if len(departs) <= 3:
        chances = [f"{jump[h, low]:.2f} at h = {h}, l = {low}" for h, low in departs]
        lines.append(f"The best table differs only in jumping with a chance of {'; '.join(chances)}.")
    else:
        lines.append(f"The best table, `jump`, differs from this rule in {len(departs)} states.")
    if rule_is_feasible:
        lines.append(f"The rule alone meets the limits, with an objective that is {100 * gap:.2g}% worse.")
    else:
        lines.append("The rule alone does not meet the limits.")
    return lines


def _prices_in_words(goal: Goal, row: int, prices: np.ndarray) -> list[str]:
    """Return a sentence for each limit of one problem on what loosening it would buy."""
    lines = []
    for limit in np.flatnonzero(prices).tolist():
        step = abs(goal.bounds[row, limit]) / 100 or 0.01
        name, gain = summaries.limit_name(goal, row, limit), number(abs(prices[limit]) * step)
        lines.append(f"Loosening {name} by {number(step)} would lower {goal.label} by about {gain}.")
    if not lines and np.isfinite(goal.bounds[row]).any():
        return ["No limit binds, so a looser one would buy nothing."]
    return lines


@in_float64
def jump_probabilities(
    *,
    high_rate: Any = None,
    low_rate: Any = None,
    service_rate: Any = None,
    high_buffer: int,
    low_buffer: int,
    minimize: Any = "low_loss",
    limits: Any = None,
    optimizer: Any = None,
    steps: int = 5000,
    points: Any = None,
    columns: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> JumpDesign:
    """Return the table `jump[h, l]` that minimises a metric of `priority.exact` under limits on others.

    Args:
        high_rate, low_rate, service_rate, high_buffer, low_buffer: as in `priority.exact`. Rates may be batched.
        minimize: a metric, or weights by metric such as `{"low_loss": 1, "high_loss": 10}`. A negative one maximises.
        limits: the most for each metric, or `at_least(x)`; by default `{"high_loss": 0.01}`. Arrays make a table.
        optimizer: any optax optimiser, in place of the default.
        steps: evaluations of the gradient.
        points, columns: a table with the rates and limits of a problem in each row, as for `smallest`.
        progress: show a bar. By default on in a terminal or notebook.
    """
    rates = {"high_rate": high_rate, "low_rate": low_rate, "service_rate": service_rate}
    high_buffer = Static("").read("high_buffer", high_buffer)
    low_buffer = Static("", WHOLE).read("low_buffer", low_buffer)
    fixed = {key: rate for key, rate in rates.items() if rate is not None}
    fixed |= {"high_buffer": high_buffer, "low_buffer": low_buffer}
    problems = read_problems(priority.exact, fixed, ["jump"], points, columns, ["limits"])
    if limits is None and not problems.options:
        limits = {"high_loss": 0.01}
    goal = Goal.read(problems, minimize, limits, {})
    problems, layout = goal.problems, goal.problems.layout
    problems.warn_of_skipped()
    table = Bounded(np.full((layout.count, high_buffer, low_buffer + 1), 0.5), 0, 1)

    with watching("jump_probabilities", progress, ROUNDS + layout.count, "rounds") as watch:

        def after_round(best: Candidate) -> None:
            so_far = {"jump": best.values.round(3), goal.label: best.objective}
            watch.record(layout.shaped(so_far), not best.violation.any())
            watch.advance()

        options = {"steps": steps, "optimizer": optimizer, "after_round": after_round}
        run = descend_to(goal, _decide, ["jump"], None, table, table.encode()[:, None], **options).winners()
        thresholds = np.zeros((layout.count, low_buffer + 1), int)
        for row in goal.rows:
            thresholds[row] = _thresholds(goal, row, run.best.values[row], run.best.objective[row])
            watch.advance()

    rule = _table(thresholds, high_buffer)
    at_rule = problems.results({"jump": rule})
    policy = goal.outcome(at_rule)
    rule_is_feasible = policy["feasible"].ravel()[layout.kept]
    rule_objective = goal.objective(goal.rows, problems.named(at_rule))
    # A descent only approaches 0 and 1, so where the optimum has no randomness the rule is the better table.
    violation = np.maximum(goal.score(goal.rows, {"jump": rule})[0], np.finfo(float).eps)
    violation[rule_is_feasible] = 0
    as_good = (violation == run.best.violation) & (rule_objective <= run.best.objective)
    rule_is_best = (violation < run.best.violation) | as_good
    jump = np.where(rule_is_best[:, None, None], rule, run.best.values)

    at_best, baseline = problems.results({"jump": jump}), problems.results({"jump": np.zeros_like(jump)})
    best, before, after = goal.outcome(at_best), problems.named(baseline), problems.named(at_best)
    objective = goal.objective(goal.rows, after)
    gap = (rule_objective - objective) / np.maximum(abs(objective), np.finfo(float).tiny)
    prices = goal.prices_at(run.multipliers, after)

    paragraphs = []
    for row, violations in enumerate(summaries.violations_by_row(layout, best["violations"])):
        lines = _table_in_words(jump[row], thresholds[row], gap[row], rule_is_feasible[row])
        lines += ["From no jumps to the best table:", *summaries.comparison(goal, row, before, after)]
        if violations:
            prices[row] = np.nan
            lines = [summaries.unmet(violations), *lines]
        else:
            lines += _prices_in_words(goal, row, prices[row])
        if not run.converged[row]:
            advice = f"Try steps = {4 * steps}" + (", or looser limits." if violations else ".")
            lines.append(f"The search had not come to rest, so a better table may exist. {advice}")
        paragraphs.append(lines)

    found = {"thresholds": thresholds, "gap": gap, "jump": rule}
    return JumpDesign(
        jump=layout.shaped(jump),
        threshold=ThresholdPolicy(**layout.shaped(found), **policy),
        converged=layout.shaped(run.converged),
        history=layout.shaped(History(run.objective, run.violation)),
        headline=(goal.label, best["objective"]),
        summary=summaries.joined(layout, paragraphs),
        baseline=layout.shaped(baseline),
        prices=layout.shaped(goal.prices_by_key(prices)),
        **best,
    )
