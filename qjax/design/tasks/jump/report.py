"""The result of `jump_probabilities`: the table, the threshold policy nearest to it, and both in words."""

import collections
import dataclasses
import functools
import itertools
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from qjax._declare import Field
from qjax._limits import excess
from qjax._tables.plots import new_panels
from qjax.design.problems.goal import Goal
from qjax.design.reports import plots, summaries
from qjax.design.reports.results import Decision
from qjax.design.reports.summaries import Explained, number
from qjax.design.tasks.jump.solving import Tables
from qjax.design.tasks.jump.thresholds import as_table
from qjax.models.priority import Priority

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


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
    details = ("thresholds", "threshold_gap", "threshold_feasible", "jump")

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

    @property
    def mapped(self) -> tuple[str, np.ndarray]:
        return "threshold with the L-buffer full", self.threshold.thresholds[..., -1]

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the table and the threshold policy of one problem, or how that policy changes over a `grid`.

        A new figure of a grid has a second panel, for the length of the L-buffer from which calls jump.
        """
        if not self.layout.grid:
            return plots.jump_table(self.jump, self.threshold.thresholds, axes)
        if axes is not None:
            return self.plot_over_grid(axes)
        _, (left, right) = new_panels(2, 5.2)
        self.plot_over_grid(left)
        jumps = (self.jump >= 0.5).any(-2)
        least = np.where(jumps.any(-1), jumps.argmax(-1), np.nan)
        return plots.over_grid(self.layout.grid, "shortest L-buffer at which a call jumps", least, self.feasible, right)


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
    departure = abs(jump - as_table(thresholds, len(jump)))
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


def _in_words(
    goal: Goal, tables: Tables, rules: dict[str, np.ndarray], results: tuple[Priority, Priority], steps: int
) -> str:
    """Return the summary. `results` are those with no jumps and with the best tables."""
    layout = goal.problems.layout
    before, after = map(goal.problems.named, results)
    paragraphs = []
    for row, violations in enumerate(summaries.violations_by_row(layout, goal.outcome(results[1])["violations"])):
        lines = _table_in_words(tables.jump[row], tables.thresholds[row], rules["gap"][row], rules["feasible"][row])
        lines += ["From no jumps to the best table:", *summaries.comparison(goal, row, before, after)]
        if violations:
            lines = [summaries.unmet(violations), *lines]
        else:
            lines += _prices_in_words(goal, row, tables.prices[row])
        if not tables.converged[row]:
            advice = f"Try steps = {4 * steps}" + (", or looser limits." if violations else ".")
            lines.append(f"The search had not come to rest, so a better table may exist. {advice}")
        paragraphs.append(lines)
    return summaries.joined(layout, paragraphs)


def _score(goal: Goal, result: Priority) -> tuple[np.ndarray, np.ndarray]:
    """Return the violation and the objective of each row. The violation is 0 only where every limit is met exactly."""
    metrics = goal.problems.named(result)
    values = goal.limits.values(metrics, len(goal.bounds))
    beyond = np.maximum(excess(values, goal.bounds, margin=0), np.finfo(float).eps)
    return np.where(values <= goal.bounds, 0, beyond).sum(1), goal.objective(goal.rows, metrics)


def _chosen(condition: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    """Return the rows of `yes` where the condition holds, and else those of `no`."""
    return np.where(condition, yes.T, no.T).T.copy()


def _varied(goal: Goal) -> dict[str, np.ndarray]:
    """Return the rates and the limits that were given as arrays, by key and row."""
    if goal.problems.layout.points:
        return {}
    columns = goal.problems.columns
    # JAX sorts the keys of a plain dict.
    varied = collections.OrderedDict((key, columns[key]) for key in goal.problems.model.parameters if key in columns)
    for label, sign, bounds in zip(goal.limits.labels, goal.limits.signs, goal.bounds.T, strict=True):
        if bounds.min() < bounds.max():
            varied[f"limits.{label}" if sign > 0 else f"limits.{label}.min"] = sign * bounds
    return varied


def jump_design(goal: Goal, tables: Tables, steps: int) -> JumpDesign:
    """Evaluate the tables and their threshold policies as a user would, and put the result together."""
    problems, layout = goal.problems, goal.problems.layout
    rule = as_table(tables.thresholds, tables.jump.shape[1])
    at_rule, at_table, baseline = (problems.results({"jump": jump}) for jump in (rule, tables.jump, 0 * rule))
    (rule_violation, rule_objective), (violation, objective) = _score(goal, at_rule), _score(goal, at_table)

    # A descent only approaches 0 and 1, so where the optimum has no randomness the rule is the better table.
    rule_is_best = (rule_violation < violation) | ((rule_violation == violation) & (rule_objective <= objective))
    jump, at_best, violation, objective = jax.tree.map(
        functools.partial(_chosen, rule_is_best),
        (rule, at_rule, rule_violation, rule_objective),
        (tables.jump, at_table, violation, objective),
    )
    tables = tables._replace(jump=jump, prices=np.where(violation[:, None] > 0, np.nan, tables.prices))
    gap = (rule_objective - objective) / np.maximum(abs(objective), np.finfo(float).tiny)

    best, rules = goal.outcome(at_best), {"gap": gap, "feasible": rule_violation == 0}
    policy = layout.shaped({"thresholds": tables.thresholds, "gap": gap, "jump": rule})
    return JumpDesign(
        jump=layout.shaped(jump),
        threshold=ThresholdPolicy(**policy, **goal.outcome(at_rule)),
        converged=layout.shaped(tables.converged),
        history=layout.shaped(tables.history),
        headline=(goal.label, best["objective"]),
        varied=layout.shaped(_varied(goal)),
        describe=functools.partial(_in_words, goal, tables, rules, (baseline, at_best), steps),
        baseline=layout.shaped(baseline),
        prices=layout.shaped(goal.prices_by_key(tables.prices)),
        **best,
    )
