"""The search among the whole splits of one problem.

A cheap model is explored split by split. A costly one is followed down its gradient: the change that one unit more or
less makes in each link. Those changes nearly add up, so they also predict which moves are worth an evaluation. Blocking
ripples, so the two sides of a whole size differ, and `jax.grad` would give only the upper one.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax._engine import in_threads, raise_if_stopped
from qjax._limits import excess
from qjax.design.descent.neighbours import explore
from qjax.design.tasks.split.budget import Budget

_MAX_NEIGHBOURS = 2000  # of one split, while exploring
_MIN_ROUND, _MAX_ROUND = 16, 256  # splits that are evaluated together while exploring
_RADII = (1, 2, 4, 12)  # how far each link may move in the steps that one gradient proposes
_PREDICTED_PATIENCE = 2000  # predicted splits in a row without gain; a prediction calls no model, so it is cheap
_NEARLY_AS_GOOD = 0.02  # a share of the objective that is well within the error of a forecast

Measure = Callable[[np.ndarray], np.ndarray]
"""From splits (split, link) to the objective and then the signed value of each limit, (split, 1 + limit)."""


class SplitOutcome(NamedTuple):
    """One split, and what it leads to. Outcomes sort from best to worst."""

    violation: float
    objective: float
    split: tuple[int, ...]


class SplitSearch:
    """Evaluates each split once, and keeps the best that the budget allows.

    A split is the whole units of each link, the secondary last.

    Args:
        measure_for: takes splits (split, link), and returns a `Measure` for any of them, which any thread may call.
        bounds: the most that each limit's signed value may be. A lower limit has its metric and its bound negated.
        budget: what may be bought.
        max_trials: about how many evaluations a thorough search can afford.
        report: is called after each batch of evaluations, with their number and the best outcome so far.
    """

    def __init__(
        self,
        measure_for: Callable[[np.ndarray], Measure],
        bounds: np.ndarray,
        budget: Budget,
        max_trials: float,
        report: Callable[[int, SplitOutcome], None],
    ) -> None:
        self._measure_for, self._bounds, self._report = measure_for, bounds, report
        self.budget, self.max_trials = budget, max_trials
        self.is_thrifty = False
        """Whether `explore` saves trials: it then takes short rounds, and tries no split that leaves money unspent."""
        self._known: dict[tuple[int, ...], np.ndarray] = {}
        self.best = SplitOutcome(np.inf, np.inf, tuple(budget.min_units.tolist()))
        self.history: list[SplitOutcome] = []
        """The best outcome after each round of evaluations."""

    @property
    def split(self) -> np.ndarray:
        """The best split so far."""
        return np.array(self.best.split)

    def values(self, splits: np.ndarray) -> np.ndarray:
        """Return the objective and then the signed value of each limit, with axes (split, 1 + limit)."""
        wanted = list(map(tuple, splits.tolist()))
        new = np.array([split for split in dict.fromkeys(wanted) if split not in self._known])
        if len(new):
            chunk = int(np.clip(self.max_trials / 64, 1, 2048))  # under a second, so that the cores end together
            measure = self._measure_for(new)
            if len(new) <= chunk:
                self._remember(new, measure(new))
            else:
                raise_if_stopped()
                in_threads(measure, np.split(new, range(chunk, len(new), chunk)), self._remember)
            self.history.append(self.best)
        return np.array([self._known[split] for split in wanted]).reshape(len(wanted), 1 + len(self._bounds))

    def _remember(self, splits: np.ndarray, values: np.ndarray) -> None:
        """Keep the `values` of newly evaluated splits, and the best outcome among them if it is the best so far."""
        self._known.update(zip(map(tuple, splits.tolist()), values, strict=True))
        # The least split stands even if it overspends, since there is no other answer then.
        allowed = self.budget.allows(splits) | (splits == self.budget.min_units).all(1)
        for outcome in self._outcomes(splits[allowed], values[allowed])[:1]:
            if outcome[:2] < self.best[:2]:
                self.best = outcome
        self._report(len(splits), self.best)

    def _excess(self, values: np.ndarray) -> np.ndarray:
        return excess(values[:, 1:], self._bounds, margin=0)  # type: ignore[no-any-return]

    def _scores(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        objectives = np.where(np.isnan(values[:, 0]), np.inf, values[:, 0])
        return np.maximum(self._excess(values), 0).sum(1), objectives

    def _outcomes(self, splits: np.ndarray, values: np.ndarray, count: int = 1) -> list[SplitOutcome]:
        """Return the `count` best of these splits, the best first."""
        violations, objectives = self._scores(values)
        order = np.lexsort((objectives, violations))[:count]
        return [SplitOutcome(violations[i], objectives[i], tuple(splits[i].tolist())) for i in order]

    def explore(self, starts: np.ndarray, patience: int, budget: Budget | None = None) -> None:
        """Search best first from these splits. Moves are as long as a call is wide, since blocking ripples."""
        budget = budget or self.budget
        widest, links = int(budget.min_units[0]), len(budget.costs)
        per_length = 2 * links**2
        longest = np.clip(min(_MAX_NEIGHBOURS, max(patience // 4, 2 * per_length)) // per_length, 1, 2 * widest)
        lengths = np.unique(np.append(np.arange(1, longest + 1), widest))
        trades = functools.partial(budget.trades, lengths=lengths, balanced_only=self.is_thrifty)
        batch = max(patience // 2, _MIN_ROUND) if self.is_thrifty else _MAX_ROUND
        explore(starts, trades, lambda splits: self._scores(self.values(splits)), patience, batch)

    def follow_gradient(self, starts: np.ndarray) -> None:
        """Search from the best of these splits with few evaluations: the secondary's share, and then every link."""
        self.values(starts)
        self._resize_secondary(self.split)
        self._descend(reach=1)
        reach = int(min(self.max_trials / (4 * starts.shape[1]), self.budget.min_units[0]))
        if reach > 1:  # look over the ripples, as far as that is affordable
            self._descend(reach)

    def _resize_secondary(self, like: np.ndarray) -> None:
        """Move money between the secondary and all the primaries together, in steps that shrink."""
        step = max(self.split[-1] // 3, 2 * self.budget.min_units[-1])
        while step > 1:
            before = self.best
            sizes = before.split[-1] + step, before.split[-1] - step
            self.values(np.stack([self.budget.with_secondary(size, like) for size in sizes]))
            if self.best is before:
                step //= 2

    def _on_log_scale(self, values: np.ndarray, centre: np.ndarray) -> np.ndarray:
        """Return about log(objective / that at the centre), and each limit's excess: effects that nearly add up."""
        objective = excess(values[:, :1], self._known[tuple(centre.tolist())][:1], margin=0)
        return np.clip(np.column_stack([objective, self._excess(values)]), -1e3, 1e3)

    def _predictor(self, centre: np.ndarray, reach: int) -> Callable[[np.ndarray], np.ndarray]:
        """Evaluate each link alone at up to `reach` units from the centre, and return a function that adds the effects.

        That function predicts `_on_log_scale` for splits. Beyond `reach` it continues each effect along a parabola.
        """
        links, offsets = np.arange(len(centre)), np.arange(-reach, reach + 1)
        moved = centre + offsets[:, None, None] * np.eye(len(centre), dtype=int)
        moved = np.clip(moved, self.budget.min_units, self.budget.max_units + 1).reshape(-1, len(centre))
        seen = self._on_log_scale(self.values(moved), centre).reshape(len(offsets), len(centre), -1)
        at_centre = seen[reach, 0]
        effects = seen - at_centre  # (offset, link, 1 + limit)
        curvature = np.maximum(effects[0] + effects[-1], 0) / reach**2

        def predict(splits: np.ndarray) -> np.ndarray:
            change = splits - centre
            within = np.clip(change, -reach, reach)
            distance, beyond = abs(change)[..., None], abs(change - within)[..., None]
            continued = effects[within + reach, links] * (1 + beyond / reach) + curvature * distance * beyond / 2
            return at_centre + continued.sum(1)  # type: ignore[no-any-return]

        return predict

    def _propose(self, centre: np.ndarray, predict: Callable[[np.ndarray], np.ndarray], budget: Budget) -> np.ndarray:
        """Return the split that is predicted to be best, among those near the centre that `budget` allows."""

        def score(splits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            predicted = predict(splits)
            return np.maximum(predicted[:, 1:], 0).sum(1), predicted[:, 0]

        return explore(centre[None], lambda split: budget.trades(split, np.array([1])), score, _PREDICTED_PATIENCE)

    def _carry_on(self, earlier: np.ndarray) -> None:
        """Continue the way from an earlier split to the best one, in strides that double for as long as they gain."""
        stride, before = self.split - earlier, None
        while self.best is not before:
            before = self.best
            target = np.clip(self.split + stride, self.budget.min_units, self.budget.max_units)
            self.values(self.budget.with_secondary(target[-1], like=target)[None])
            stride = 2 * stride

    def _descend(self, reach: int) -> None:
        """Take the steps that the gradient at the best split proposes, for as long as they gain."""
        previous = self.split
        while True:
            centre = self.split
            predict = self._predictor(centre, reach)
            radii = _RADII if reach == 1 else (reach,)
            self.values(np.stack([self._propose(centre, predict, self.budget.near(centre, r)) for r in radii]))
            if np.array_equal(self.split, centre):
                return
            self._carry_on(previous)  # steps zigzag along a valley, and two together point down it
            previous = centre

    def _try_until_better(self, centre: np.ndarray, neighbours: np.ndarray) -> None:
        """Evaluate the neighbours of the best split, the most promising first, until one is better or none is left."""
        predicted = self._predictor(centre, 1)(neighbours)
        order = np.lexsort((predicted[:, 0], np.maximum(predicted[:, 1:], 0).sum(1)))
        for first in range(0, len(order), len(centre)):
            self.values(neighbours[order[first : first + len(centre)]])
            if not np.array_equal(self.split, centre):
                return

    def settle(self) -> None:
        """Move on until every allowed split one unit away has been evaluated, and none is better."""
        while True:
            centre = self.split
            neighbours = self.budget.one_unit_away(centre)
            if len(neighbours) <= self.max_trials:
                self.values(neighbours)
            else:
                self._try_until_better(centre, neighbours)
            if np.array_equal(self.split, centre):
                return

    def with_more_money(self, patience: int) -> SplitOutcome:
        """Return the best outcome near the answer if the budget bought one more of the cheapest unit.

        With a `patience` of 0, only the splits that the gradient proposes are evaluated.
        """
        budget, centre = self.budget.enlarged(), self.split
        if patience:
            self.explore(centre[None], patience, budget)
        else:
            predict = self._predictor(centre, 1)
            self.values(np.stack([self._propose(centre, predict, budget.near(centre, r)) for r in _RADII[:2]]))
        return next(iter(self._outcomes(*self._evaluated(budget))), self.best)

    def _evaluated(self, budget: Budget) -> tuple[np.ndarray, np.ndarray]:
        """Return the splits evaluated so far that a budget allows, and their `values`."""
        splits, values = np.array(list(self._known)), np.array(list(self._known.values()))
        allowed = budget.allows(splits)
        return splits[allowed], values[allowed]

    def nearly_as_good(self, count: int) -> list[SplitOutcome]:
        """Return up to `count` other splits that meet the limits, with an objective within 2% of the best."""
        others = self._outcomes(*self._evaluated(self.budget), count + 1)
        close = self.best.objective + _NEARLY_AS_GOOD * abs(self.best.objective)
        return [o for o in others if o.split != self.best.split and o.violation == 0 and o.objective <= close][:count]

    def with_a_looser_limit(self, limit: int) -> tuple[float, float, float] | None:
        """Return what the evaluated split that breaks only this limit, and gains most per unit of its metric, offers.

        That is the change of the objective per unit of the limit's signed value, that value, and the objective. None if
        no such split is better than the answer.
        """
        _, values = self._evaluated(self.budget)
        broken = self._excess(values) > 0
        offers = values[broken[:, limit] & (broken.sum(1) == 1) & (values[:, 0] < self.best.objective)]
        if not len(offers):
            return None
        gain = (offers[:, 0] - self.best.objective) / (offers[:, 1 + limit] - self._known[self.best.split][1 + limit])
        steepest = gain.argmin()
        return gain[steepest], offers[steepest, 1 + limit], offers[steepest, 0]
