"""The threshold policy nearest to each of many jump tables."""

import numpy as np

from qjax.design.descent import neighbours
from qjax.design.problems.goal import Goal

_TOLL = 0.01  # a threshold policy departs from the table in a state only to gain this share of the objective
_MAX_STATES = 2**22  # in the tables that are evaluated at once


def as_table(thresholds: np.ndarray, high_buffer: int) -> np.ndarray:
    """Return thresholds with axes (..., l) as tables of zeros and ones with axes (..., h, l)."""
    return (np.arange(high_buffer)[:, None] < thresholds[..., None, :]).astype(float)


class _Rules:
    """Scores threshold policies, and keeps the best of each table. A policy's cost is its objective plus the toll.

    A *place* numbers the tables. `nearest_thresholds` describes the arguments.
    """

    def __init__(
        self, goal: Goal, rows: np.ndarray, jump: np.ndarray, objective: np.ndarray, violation: np.ndarray
    ) -> None:
        self._goal, self._rows, self._objective, self._violation = goal, rows, objective, violation
        self.high_buffer = jump.shape[1]
        changes = np.pad(np.cumsum(1 - 2 * jump, 1), [(0, 0), (1, 0), (0, 0)])
        self.distances = jump.sum(1, keepdims=True) + changes
        """With axes (place, threshold, l): the states in which a column of the table differs from that threshold."""
        self.best = self.distances.argmin(1)
        is_the_table = (as_table(self.best, self.high_buffer) == jump).all((1, 2))
        self.violation = np.where(is_the_table, violation, np.inf)
        self.cost = np.where(is_the_table, objective, np.inf)

    def score(self, places: np.ndarray, thresholds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the violation and the cost of one policy (policy, l) at each of `places`, and keep the best.

        No policy is better than its table, so one whose toll alone rules it out is not evaluated, and scores infinity.
        """
        distance = self.distances[places[:, None], thresholds, np.arange(thresholds.shape[1])].sum(1)
        toll = _TOLL * abs(self._objective[places]) * distance
        is_beaten = self.is_settled[places] & (self._objective[places] + toll >= self.cost[places])
        violations, costs = np.full((2, len(places)), np.inf)
        wanted, piece = np.flatnonzero(~is_beaten), max(_MAX_STATES // (self.high_buffer * thresholds.shape[1]), 1)
        for first in range(0, len(wanted), piece):
            some = wanted[first : first + piece]
            tables = as_table(thresholds[some], self.high_buffer)
            violations[some], objectives = self._goal.score(self._rows[places[some]], {"jump": tables})
            costs[some] = objectives + toll[some]

        winners = _first_of_each(places, violations, costs)
        own = places[winners]
        is_better = _precedes((violations[winners], costs[winners]), (self.violation[own], self.cost[own]))
        own, winners = own[is_better], winners[is_better]
        self.best[own], self.violation[own], self.cost[own] = thresholds[winners], violations[winners], costs[winners]
        return violations, costs

    @property
    def is_settled(self) -> np.ndarray:
        """Whether the best policy at each place is as near to the limits as its table is."""
        return np.asarray(self.violation <= self._violation * (1 + 1e-6))


def _precedes(new: tuple[np.ndarray, np.ndarray], old: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    """Return where a violation and a cost are better than others. The violation counts first."""
    return np.asarray((new[0] < old[0]) | ((new[0] == old[0]) & (new[1] < old[1])))


def _first_of_each(places: np.ndarray, violations: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the index of the best policy at each place that has any."""
    order = np.lexsort((costs, violations, places))
    return np.asarray(order[np.unique(places[order], return_index=True)[1]])


def _walk(rules: _Rules, places: np.ndarray, thresholds: np.ndarray, scores: tuple[np.ndarray, np.ndarray]) -> None:
    """From one policy at each of `places`, move one threshold by one, the best move first, while that gains."""
    moves = neighbours.steps(np.zeros(thresholds.shape[1], int))
    for _ in range(rules.high_buffer + thresholds.shape[1]):  # a longer walk would be far from its table
        if not len(places):
            break
        moved = thresholds[:, None] + moves
        walkers, move = np.nonzero(((moved >= 0) & (moved <= rules.high_buffer)).all(2))
        violations, costs = rules.score(places[walkers], moved[walkers, move])
        winners = _first_of_each(walkers, violations, costs)
        winners = winners[_precedes((violations[winners], costs[winners]), scores)]
        places, thresholds = places[walkers[winners]], moved[walkers[winners], move[winners]]
        scores = violations[winners], costs[winners]


def _walk_from_best(rules: _Rules, places: np.ndarray, starts: np.ndarray) -> None:
    """Walk from the best of each place's `starts`, and from the nearest of those that only a limit keeps from it."""
    violations, costs = rules.score(places, starts)
    tempts = np.flatnonzero((violations > rules.violation[places]) & (costs < rules.cost[places]))
    tempting = tempts[_first_of_each(places[tempts], violations[tempts], costs[tempts])]
    first = np.append(_first_of_each(places, violations, costs), tempting)
    _walk(rules, places[first], starts[first], (violations[first], costs[first]))


def nearest_thresholds(
    goal: Goal, rows: np.ndarray, jump: np.ndarray, objective: np.ndarray, violation: np.ndarray
) -> np.ndarray:
    """Round each column of each table to a threshold, and move thresholds as little as the limits and the cost require.

    Args:
        goal: the problems.
        rows: the rows of `goal` that the tables belong to.
        jump: the best tables, with axes (table, h, l).
        objective, violation: what each of those reaches.

    Returns:
        The thresholds, with axes (table, l).
    """
    rules = _Rules(goal, rows, jump, objective, violation)
    # The starts run from rounding every random jump down to rounding every one up.
    levels = np.arange(rules.high_buffer + 1)[:, None]
    sure, possible = (jump > 0.999).sum(1), (jump > 0.001).sum(1)
    starts = np.clip(levels, sure[:, None], possible[:, None])
    is_new = np.pad(np.diff(starts, axis=1).any(2), [(0, 0), (1, 0)], constant_values=True)
    places, level = np.nonzero(is_new & np.isinf(rules.cost)[:, None])
    _walk_from_best(rules, places, starts[places, level])

    for bound in (np.minimum, np.maximum):  # where a limit is still not met, cap all thresholds, or else raise them
        unmet = np.flatnonzero(~rules.is_settled & (violation == 0))
        starts = bound(rules.distances[unmet].argmin(1)[:, None], levels)
        _walk_from_best(rules, np.repeat(unmet, len(levels)), starts.reshape(-1, jump.shape[2]))
    return rules.best
