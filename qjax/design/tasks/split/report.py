"""The result of `capacity_split`: the answer, its baseline, what more money would buy, and the check on the chain."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qjax._declare import Field
from qjax._engine import take
from qjax._errors import DesignWarning, TooLargeError, warn_caller
from qjax.design.problems import Rows
from qjax.design.problems.goal import Goal
from qjax.design.problems.limits import Violation
from qjax.design.reports import plots, summaries
from qjax.design.reports.results import History
from qjax.design.reports.summaries import Explained, number
from qjax.design.tasks.split.budget import Budget
from qjax.design.tasks.split.search import SplitOutcome, SplitSearch

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DECIDED = ("capacities", "secondary_capacity")
_FAR_OFF = 0.25  # the share by which the paper's loss may differ from the chain's without a warning
_MAX_SPELT_OUT = 6  # links; the capacities of more do not fit a line of the summary


@dataclasses.dataclass(kw_only=True, repr=False)
class SplitDesign(Explained):
    """The result of `capacity_split`.

    Its `baseline` gives the primaries units in proportion to their traffic, and the secondary its least size. Its
    `prices` also hold that of the `"budget"`.
    """

    capacities: np.ndarray
    secondary_capacity: Any
    cost: Any
    objective: Any

    @property
    def decision(self) -> dict[str, tuple[Any, Field]]:
        return {name: (getattr(self, name), Field()) for name in (*DECIDED, "cost", "objective")}

    @property
    def mapped(self) -> tuple[str, np.ndarray]:
        return "secondary_capacity", self.secondary_capacity

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the units of each link of one problem, or those of the secondary over a `grid`."""
        if self.layout.grid:
            return self.plot_over_grid(axes)
        return plots.split(self.capacities, self.secondary_capacity, axes)


def as_arguments(splits: Any) -> Rows:
    """Return splits with axes (..., link) as the model's two arguments."""
    return {"capacities": splits[..., :-1], "secondary_capacity": splits[..., -1]}


class SolvedSplit(NamedTuple):
    """What the search of one row found. `advice` holds the last lines of its summary."""

    outcome: SplitOutcome
    history: History
    limit_prices: np.ndarray
    budget_price: float
    advice: list[str]

    @property
    def split(self) -> np.ndarray:
        """The units of each link."""
        return np.array(self.outcome.split)


def _split_in_words(split: Sequence[int]) -> str:
    primaries = "primaries" if len(split) > 2 else "primary"
    return f"{summaries.listed(split[:-1])} units to the {primaries} and {split[-1]} to the secondary"


def _alternative_in_words(other: SplitOutcome, best: SplitOutcome) -> str:
    """Return another split and how much worse it is. A long one is given by how it differs from the best."""
    worse = f"{100 * (other.objective - best.objective) / (abs(best.objective) or 1):.2g}% worse"
    if len(other.split) <= _MAX_SPELT_OUT:
        return f"{_split_in_words(other.split)}: {worse}"
    names = [*(f"capacities.{link}" for link in range(len(best.split) - 1)), "secondary_capacity"]
    changed = [f"{name} = {new}" for name, new, old in zip(names, other.split, best.split, strict=True) if new != old]
    return f"the same but for {summaries.listed(changed)}: {worse}"


def finish(goal: Goal, row: int, search: SplitSearch, patience: int) -> SolvedSplit:
    """Make sure that no neighbour is better, and find what more money or a looser limit would buy."""
    best = None
    while best is not search.best:  # the search with more money may come across a better split within the budget
        search.settle()
        best = search.best
        richer = search.with_more_money(patience // 8)
    extra = search.budget.costs.min()
    history = History(*np.array([(outcome.objective, outcome.violation) for outcome in search.history]).T)
    if best.violation > 0 or not search.budget.allows(search.split):
        enough = []
        if richer.violation == 0 < best.violation:
            enough.append(f"A budget larger by {number(extra)} would meet the limits.")
        return SolvedSplit(best, history, np.full(len(goal.bounds[row]), np.nan), np.nan, enough)

    advice = [f"A budget larger by {number(extra)} would buy no better split."]
    if richer.objective < best.objective:
        change = f"from {best.objective:.4g} to {richer.objective:.4g}"
        advice = [f"A budget larger by {number(extra)} would lower {goal.label} {change}."]
    prices = np.zeros(len(goal.bounds[row]))
    for limit, sign in enumerate(goal.limits.signs):
        offer = search.with_a_looser_limit(limit)
        if offer:
            gain, value, objective = offer
            prices[limit] = sign * gain
            name = summaries.limit_name(goal, row, limit)
            advice.append(f"Loosening {name} to {sign * value:.4g} would lower {goal.label} to {objective:.4g}.")
    others = search.nearly_as_good(3)
    if others:
        advice.append("Nearly as good:")
        advice += [f"  {_alternative_in_words(other, best)}" for other in others]
    return SolvedSplit(best, history, prices, (richer.objective - best.objective) / extra, advice)


def check_on_chain(chain: Goal, splits: np.ndarray, found: SplitDesign) -> None:
    """Warn where the real system would not bear out an answer of the paper's model."""
    layout = chain.problems.layout
    try:
        real = chain.outcome(_results(chain, splits))
    except TooLargeError as error:
        warn_caller(f"this split rests on Hayward's approximation, unchecked: {error}", DesignWarning)
        return
    faults = [str(violation) for violation in real["violations"] if np.asarray(found.feasible)[violation.problem]]
    by_paper, by_chain = np.ravel(found.metrics.lost_share), real["metrics"].lost_share.ravel()
    for row in np.flatnonzero(abs(by_paper - by_chain) > _FAR_OFF * by_chain).tolist():
        place = f"{layout.name(row)}: " if layout.batch else ""
        faults.append(f"{place}lost_share is {by_chain[row]:.3g}, not {by_paper[row]:.3g}")
    if faults:
        more = f" (and {len(faults) - 3} more)" if len(faults) > 3 else ""
        message = f"multirate.overflow is far off at this split. By multirate.overflow_chain: {'; '.join(faults[:3])}"
        advice = 'Pass model="multirate.overflow_chain" to plan with the chain.'
        warn_caller(f"{message}{more}. {advice}", DesignWarning)


def _results(goal: Goal, splits: np.ndarray) -> Any:
    """Return the model's own result at a split for each row, by the compiled code that the search used."""
    metrics, model = goal.evaluate(goal.rows, as_arguments(splits)), goal.problems.model
    return model.returns(**{name: metrics[name] for name in model.fields})  # type: ignore[attr-defined]


def _histories(solved: Sequence[SolvedSplit]) -> History:
    """Return the histories of all rows as one, with axes (row, round)."""
    rounds = max(len(one.history.objective) for one in solved)
    return History(*np.stack([one.history.lengthened(rounds) for one in solved], 1))


def split_design(goal: Goal, budgets: Budget, solved: Sequence[SolvedSplit], plain: np.ndarray) -> SplitDesign:
    """Put the result together. `plain` holds the split of each row's baseline."""
    layout, splits = goal.problems.layout, np.stack([one.split for one in solved])
    at_best, baseline = _results(goal, splits), _results(goal, plain)
    fields, cost = goal.outcome(at_best), (splits * budgets.costs).sum(1)
    overspent = np.array([not take(budgets, row).allows(splits[row]) for row in goal.rows])
    for row in np.flatnonzero(overspent).tolist():
        violation = Violation("budget", float(budgets.total[row]), float(cost[row]), layout.place(row))
        fields["violations"].insert(0, violation)
    fields["feasible"] &= ~layout.shaped(overspent)

    paragraphs = []
    for row, violations in enumerate(summaries.violations_by_row(layout, fields["violations"])):
        lines = [summaries.unmet(violations)] if violations else []
        lines.append(
            f"Give {_split_in_words(splits[row])}, for {cost[row]:.6g} of the budget of {budgets.total[row]:.6g}."
        )
        lines.append(f"A split in proportion to traffic gives {_split_in_words(plain[row])}.")
        lines.append(f"From that to the best split, by {goal.problems.model.name}:")
        lines += summaries.comparison(goal, row, goal.problems.named(baseline), goal.problems.named(at_best))
        if not np.isfinite(solved[row].outcome.objective):
            lines.append(f"The search found no split at which {goal.label} has a value. Try another budget.")
        paragraphs.append(lines + solved[row].advice)

    prices = goal.prices_by_key(np.stack([one.limit_prices for one in solved]))
    prices["budget"] = np.array([one.budget_price for one in solved])
    return SplitDesign(
        **layout.shaped(
            as_arguments(splits) | {"cost": cost, "history": _histories(solved), "baseline": baseline, "prices": prices}
        ),
        converged=np.isfinite(fields["objective"]),
        headline=(goal.label, fields["objective"]),
        describe=functools.partial(summaries.joined, layout, paragraphs),
        **fields,
    )
