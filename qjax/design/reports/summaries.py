"""Results that explain themselves: a baseline to compare with, the prices of the limits, and sentences on both."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qjax.design.problems import ByProblem, PyTree, RowMetrics
from qjax.design.problems.goal import Goal
from qjax.design.problems.layout import Layout
from qjax.design.problems.limits import Violation
from qjax.design.reports.results import Design

_MAX_LISTED = 8  # a metric with more entries is left out of a comparison, unless it is limited


@dataclasses.dataclass(kw_only=True, repr=False)
class Explained(Design):
    """A design with what a reader needs to judge it."""

    describe: Callable[[], str] = dataclasses.field(repr=False)
    """Writes the `summary`. For a large table that takes as long as the search, so it waits until someone asks."""
    baseline: PyTree = dataclasses.field(repr=False)
    """The model's result at the plain decision that the answer is compared with."""
    prices: dict[str, ByProblem]
    """By the key of each limit, the change of the best objective per unit by which that limit rises. It is 0 for a
    limit that does not bind, and NaN where the limits are not met."""

    @functools.cached_property
    def summary(self) -> str:
        """The answer in sentences. For a table of problems, a paragraph for each."""
        return self.describe()

    def __repr__(self) -> str:
        fields = super().__repr__()
        return fields if self.layout.batch else f"{self.summary}\n\n{fields}"


def number(value: float) -> str:
    """Return a number with three digits, or with all its whole digits if it has more."""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.3g}"


def listed(values: Sequence[Any]) -> str:
    """Return values as in "3, 4 and 5"."""
    *others, last = map(str, values)
    return f"{', '.join(others)} and {last}" if others else last


def comparison(goal: Goal, row: int, before: RowMetrics, after: RowMetrics) -> list[str]:
    """Return a line for each metric of one row, with its value at the baseline and at the answer."""
    wanted = {name for name, _ in goal.terms.sides + goal.limits.sides}
    lines = []
    for name, field in goal.problems.model.fields.items():
        if field.distribution or name not in after:
            continue
        old, new = np.asarray(before[name][row]), np.asarray(after[name][row])
        if name not in wanted and (new.ndim > 1 or new.size > _MAX_LISTED):
            continue
        labels = field.entries(name, new.shape, goal.problems.layout.classes)
        entries = list(zip(labels, old.ravel(), new.ravel(), strict=True))
        if len(entries) > _MAX_LISTED:
            entries = [(f"greatest {name}", old.max(), new.max())]
        for label, *values in entries:
            as_percent = field.probability and not any(0 < value < 1e-5 for value in values)
            texts = [f"{100 * value:.3g}%" if as_percent else number(value) for value in values]
            lines.append((label, *texts))
    width = max(len(label) for label, _, _ in lines)
    return [f"  {label:<{width}}  {old:>9} -> {new}" for label, old, new in lines]


def limit_name(goal: Goal, row: int, limit: int) -> str:
    """Return words for one limit of one row, as in "the limit of 0.01 on high_loss"."""
    metric = goal.limits.labels[limit].partition(".")[0]
    shape, field = goal.problems.shapes[metric], goal.problems.model.fields[metric]
    names = dict(
        zip(field.entries(metric, shape), field.entries(metric, shape, goal.problems.layout.classes), strict=True)
    )
    sign = goal.limits.signs[limit]
    kind = "limit" if sign > 0 else "lower limit"
    return f"the {kind} of {sign * goal.bounds[row, limit]:.6g} on {names[goal.limits.labels[limit]]}"


def unmet(violations: Sequence[Violation]) -> str:
    """Return a sentence on the limits that one problem does not meet."""
    reasons = "; ".join(str(violation._replace(problem=())) for violation in violations[:3])
    return f"The limits are not met, and this comes nearest: {reasons}."


def violations_by_row(layout: Layout, violations: Sequence[Violation]) -> list[list[Violation]]:
    """Return the violations of each row."""
    by_place: dict[tuple[int, ...], list[Violation]] = {layout.place(row): [] for row in range(layout.count)}
    for violation in violations:
        by_place[violation.problem].append(violation)
    return list(by_place.values())


def joined(layout: Layout, paragraphs: Sequence[Sequence[str]]) -> str:
    """Return the summary of a result from the lines of each row."""
    if not layout.batch:
        return "\n".join(paragraphs[0])
    named = zip(layout.kept, paragraphs, strict=True)
    return "\n\n".join("\n".join([f"For {layout.name(place)}:", *lines]) for place, lines in named)
