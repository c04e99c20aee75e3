"""The result of `allocate`: the plan, the order of its upgrades, and the objective against the budget."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qjax._declare import Field
from qjax.design.problems import PyTree
from qjax.design.problems.layout import Layout
from qjax.design.reports import plots
from qjax.design.reports.results import Design
from qjax.design.reports.summaries import number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_NAMED = 5  # rows in a summary


class BudgetCurve(NamedTuple):
    """Budgets, from that of the cheapest plan up, and the least objective at each. No plan lies below their line."""

    budget: np.ndarray
    objective: np.ndarray


@dataclasses.dataclass(kw_only=True, repr=False)
class Allocation(Design):
    """The result of `allocate`. `cost`, `objective` and `gap` are of the whole plan."""

    name: str
    value: np.ndarray
    """What each row gets as its argument `name`."""
    spent: np.ndarray
    """What each row's value costs."""
    rank: np.ndarray
    """Each row's place, from 0, in the order in which rows first gain from a growing budget."""
    budget: float
    cost: float
    objective: float
    gap: float
    """The most by which the objective of another plan can be lower. It is 0 if this plan is proved optimal."""
    prices: dict[str, float]
    """Under `"budget"`, the change of the best objective per further unit of money."""
    cheapest: np.ndarray = dataclasses.field(repr=False)
    """Each row's value in the cheapest plan that meets the limits."""
    baseline: PyTree = dataclasses.field(repr=False)
    """The model's result under the cheapest plan."""
    curve: BudgetCurve = dataclasses.field(repr=False)
    label: str = dataclasses.field(repr=False)
    """What `objective` is called."""

    @property
    def decision(self) -> dict[str, tuple[np.ndarray, Field]]:
        return {self.name: (self.value, Field()), "spent": (self.spent, Field()), "rank": (self.rank, Field())}

    @property
    def summary(self) -> str:
        """The plan in sentences."""
        return _in_words(self)

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the least objective against the budget, with this plan and the cheapest marked."""
        return plots.budget_curve(*self.curve, (self.cost, self.objective), self.label, axes)

    def plot_convergence(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the objective of the cheapest plan, of the steps that the budget buys, and of the mended plan."""
        return plots.convergence(*self.history, self.label, axes)

    def __repr__(self) -> str:
        return f"{self.summary}\n\n{super().__repr__()}"


def _row_name(layout: Layout, row: int) -> str:
    """Return the words by which the user knows a row: its index, or else its first label that is text."""
    position = int(layout.kept[row])
    if layout.points and layout.points.index is None:
        for column in layout.points.columns.values():
            if isinstance(column[position], str) and column[position]:
                return str(column[position])
    return layout.name(position) if layout.batch else "the only row"


def _in_words(found: Allocation) -> str:
    """Return the summary of a plan."""
    layout = found.layout
    value, cheapest, rank = (np.ravel(array)[layout.kept] for array in (found.value, found.cheapest, found.rank))
    raised = np.flatnonzero(value != cheapest)
    lines = [
        f"Spend {found.cost:,.10g} of the budget of {found.budget:,.10g}.",
        f"{len(raised):,} of {layout.count:,} rows get more than in the cheapest plan, which costs "
        f"{found.curve.budget[0]:,.10g}.",
        f"The {found.label} goes from {found.curve.objective[0]:.6g} to {found.objective:.6g}.",
        f"No plan can be better by more than {found.gap:.2g}." if found.gap else "No plan within the budget is better.",
    ]
    if found.prices["budget"]:
        lines.append(f"Each further unit of budget would lower it by about {number(-found.prices['budget'])}.")
    else:
        lines.append("A larger budget would buy nothing more among these options.")
    if len(raised):
        lines.append(f"The first to gain, and their {found.name}:")
    for row in raised[np.argsort(rank[raised])][:_MAX_NAMED].tolist():
        lines.append(f"  {_row_name(layout, row)}: {cheapest[row]:.10g} -> {value[row]:.10g}")
    unmet = layout.count - np.sum(found.feasible)
    if unmet:
        lines.append(f"In {unmet:,} of the rows no option meets the limits. They get the one that comes nearest.")
    return "\n".join(lines)
