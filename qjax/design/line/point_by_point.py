"""Finds the least or greatest value on a line at which limits hold, for many problems at once.

It needs no gradient and does not assume that a metric is monotone. It climbs a ladder of values to find the region,
narrows that region, and for a whole size scans the neighbouring values for ripples.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax._engine import take
from qjax.design.line.bracket import Bracket, Resolution, Trial
from qjax.design.line.ladder import DENSE, Line
from qjax.design.line.trials import Trials

_PRECISION = 1e-12  # the relative width at which a bracket of real values is narrow enough
_EXHAUSTED_PRECISION = 1e-6  # a bracket this narrow counts as converged when the budget of trials runs out
_MAX_ROUNDS = 300  # a guard against an endless loop: a bracket between two rungs takes about 40
_MAX_COSTLY_HALVINGS = 10  # towards a value that does not meet the limits
_MAX_COSTLY_BISECTIONS = 20  # in a gap between two rungs that both fail
_UNCHANGED = 1e-7  # the change of an excess, about log(value/limit), below which a metric is flat
_FALLEN = 1e-3  # the fall of an excess from which a metric has begun to improve
_UNDEFINED = 1e300  # stands for an infinite excess where excesses are subtracted
_MANY_ROWS = 64  # up to here, a call of compiled code costs more than the points in it
_HOPELESS_WINDOWS = 16  # limits that still fail this many windows up the line are not met in a ripple either

AfterRound = Callable[[np.ndarray, np.ndarray], None]
"""Takes the best value of each row so far, and its violation."""


class Outcome(NamedTuple):
    """What a search found, with one entry for each problem along the first axis."""

    value: np.ndarray
    """The best value that meets the limits or, if none does, the one that comes nearest."""
    violation: np.ndarray
    """The summed excess of the limits that fail at `value`; 0 if all hold."""
    converged: np.ndarray
    history: np.ndarray
    """The value and the violation after each round, with axes (problem, round, 2)."""


def has_levelled_off(now: np.ndarray, before: np.ndarray, worst: np.ndarray) -> np.ndarray:
    """Return, for each row, whether a failing limit has improved and then stopped changing.

    The arguments are excesses with axes (row, limit): at the latest value, at an earlier one, and the greatest seen.
    A metric that has not begun to fall, such as a blocking of 1 in overload, may yet do so, and does not count.
    """
    now, before = np.minimum(now, _UNDEFINED), np.minimum(before, _UNDEFINED)
    flat = abs(now - before) <= _UNCHANGED
    return np.asarray(((now > 0) & flat & (now < worst - _FALLEN)).any(1))


def worst_defined(excess: np.ndarray) -> np.ndarray:
    """Return the greatest finite excess of each limit, from an array with axes (row, value, limit)."""
    return np.asarray(np.where(excess < _UNDEFINED, excess, 0).max(1))


def _may_hold_between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return whether no limit fails at both of two values, given their excesses with the limits last."""
    return np.asarray(((left <= 0) | (right <= 0)).all(-1))


class LineSearch:
    """The search of some problems for their least value (`sign` 1) or their greatest (−1).

    Its methods name a problem by its place in `problems`, and call that a row. `margin` is the share of each limit
    that must stay unused. `after_round` is called after each batch of trials.
    """

    def __init__(
        self,
        trials: Trials,
        problems: np.ndarray,
        line: Line,
        sign: int,
        margin: float,
        after_round: AfterRound | None = None,
    ) -> None:
        self.trials, self.problems, self.line, self.sign, self.margin = trials, problems, line, sign, margin
        self.after_round = after_round
        self.rows = np.arange(len(problems))
        self.value = np.full(len(problems), float(line.low))
        self.violation = np.full(len(problems), np.inf)
        self.converged = np.zeros(len(problems), bool)
        self.history: list[np.ndarray] = []

    def run(self) -> Outcome:
        """Search, and return what was found."""
        low, high = self._climb()
        self._zoom(low, high)
        if self.line.costly:
            self._interpolate(low, high)
        if self.line.whole and self.line.window:
            self._scan_for_ripples()
        return Outcome(self.value, self.violation, self.converged, np.stack(self.history, 1))

    def _try(self, rows: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Try a sorted `grid` with axes (row, value), and keep the best. Return the excess by (row, value, limit)."""
        is_new = np.ones(grid.shape, bool)
        is_new[:, 1:] = grid[:, 1:] != grid[:, :-1]
        problems = np.repeat(self.problems[rows], is_new.sum(1))
        distinct = self.trials.excess(problems, grid[is_new], self.margin)
        excess = distinct[is_new.cumsum() - 1].reshape(*grid.shape, -1)

        values = np.column_stack([self.value[rows], grid])
        violations = np.column_stack([self.violation[rows], np.maximum(excess, 0).sum(2)])
        self.violation[rows] = violations.min(1)
        is_nearest = violations == self.violation[rows, None]
        self.value[rows] = self.sign * np.where(is_nearest, self.sign * values, np.inf).min(1)

        self.history.append(np.column_stack([self.value, self.violation]))
        if self.after_round:
            self.after_round(self.value, self.violation)
        return excess

    def _bracket(self, rows: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the values of the grid just below and just above each row's best value.

        A best value that meets the limits is itself one end, since a better one can lie on one side of it only.
        """
        value, feasible = self.value[rows], self.violation[rows] == 0
        below = np.where(grid < value[:, None], grid, -np.inf).max(1)
        above = np.where(grid > value[:, None], grid, np.inf).min(1)
        low = np.where(np.isinf(below) | (feasible & (self.sign < 0)), value, below)
        high = np.where(np.isinf(above) | (feasible & (self.sign > 0)), value, above)
        return low, high

    def _is_wide(self, low: np.ndarray, high: np.ndarray, precision: float = _PRECISION) -> np.ndarray:
        """Return whether each bracket still holds values worth trying."""
        return high - low > (1 if self.line.whole else precision * abs(high))

    def _climb(self) -> tuple[np.ndarray, np.ndarray]:
        """Try the ladder from the bottom until each row's limits hold, and return a bracket around each best value."""
        rows, tried = self.rows, np.zeros(0)
        worst = np.zeros((len(rows), self.trials.limit_count))  # the greatest excess so far, by (row, limit)
        at_last_rung = np.zeros_like(worst)
        for rungs in self.line.ladder:
            excess = np.minimum(self._try(rows, np.tile(rungs, (len(rows), 1))), _UNDEFINED)
            if len(tried):
                with_last_rung = np.concatenate([at_last_rung[rows, None], excess], 1)
                self._look_between(rows, np.append(tried[-1], rungs), with_last_rung)
            else:
                self._look_between(rows, rungs, excess)
            tried, at_top = np.append(tried, rungs), excess[:, -1]
            worst[rows] = np.maximum(worst[rows], worst_defined(excess))

            found = self.violation[rows] == 0
            if self.sign < 0:  # the greatest value is found once the limits fail again
                found &= (at_top > 0).any(1)
            if rungs[-1] >= self.line.patience:
                found |= has_levelled_off(at_top, at_last_rung[rows], worst[rows])
            if rungs[-1] >= self.line.plateau:
                found |= (at_top == at_last_rung[rows]).all(1) & (at_top > 0).any(1)
            at_last_rung[rows], self.converged[rows] = at_top, found
            rows = rows[~found]
            if not len(rows):
                break
        low, high = self._bracket(self.rows, tried[None])
        # If the limits fail as badly at the last rung as at the best one, there is no dip between rungs to look for.
        last_violation = np.maximum(at_last_rung, 0).sum(1)
        on_plateau = (self.violation > 0) & (last_violation <= self.violation + _UNCHANGED)
        return np.where(on_plateau, high, low), high

    def _look_between(self, rows: np.ndarray, rungs: np.ndarray, excess: np.ndarray) -> None:
        """Bisect a gap between two rungs that fail different limits, since all the limits may hold inside it.

        `excess` has axes (row, rung, limit). Of several such gaps, the one nearest to the answer's side is taken.
        """
        fails = np.asarray((excess > 0).any(2))
        promising = _may_hold_between(excess[:, :-1], excess[:, 1:]) & fails[:, :-1] & fails[:, 1:]
        chosen = np.flatnonzero(promising.any(1))
        if not len(chosen):
            return
        gaps_in_order = np.arange(len(rungs) - 1)[:: self.sign]
        gap = gaps_in_order[promising[chosen, :: self.sign].argmax(1)]
        rows, low, high, at_low = rows[chosen], rungs[gap], rungs[gap + 1], excess[chosen, gap]
        for _ in range(_MAX_COSTLY_BISECTIONS if self.line.costly else _MAX_ROUNDS):
            wide = self._is_wide(low, high)
            if not wide.any():
                return
            rows, low, high, at_low = rows[wide], low[wide], high[wide], at_low[wide]
            middle = self.line.rounded((low + high) / 2)
            at_middle = self._try(rows, middle[:, None])[:, 0]
            in_lower_half = _may_hold_between(at_low, at_middle)
            middle_fails = (at_middle > 0).any(1)
            low = np.where(in_lower_half & middle_fails, low, middle)
            high = np.where(in_lower_half, middle, high)
            at_low = np.where(in_lower_half[:, None], at_low, at_middle)

    def _zoom(self, low: np.ndarray, high: np.ndarray) -> None:
        """Narrow the brackets, in place, by trying evenly spaced values in them.

        On a costly line a row stops as soon as some value meets its limits, and `_interpolate` takes over.
        """
        for _ in range(_MAX_COSTLY_HALVINGS if self.line.costly else _MAX_ROUNDS):
            unfinished = self._is_wide(low, high)
            if self.line.costly:
                unfinished &= self.violation > 0
            rows = np.flatnonzero(unfinished)
            if not len(rows):
                return
            if not self.line.costly and len(rows) <= _MANY_ROWS:
                grid_size = 17  # gains four bits a call
            elif self.violation[rows].any():
                grid_size = 5  # the least that halves a bracket around a minimum
            else:
                grid_size = 3
            grid = self.line.rounded(np.linspace(low[rows], high[rows], grid_size, axis=1))
            self._try(rows, grid[:, 1:-1])
            old_width = high[rows] - low[rows]
            low[rows], high[rows] = self._bracket(rows, grid)
            stalled = rows[high[rows] - low[rows] >= old_width]
            low[stalled] = high[stalled]

    def _interpolate(self, low: np.ndarray, high: np.ndarray) -> None:
        """Narrow each bracket that meets the limits at one end and fails at the other, one trial a round."""
        rows = np.flatnonzero((self.violation == 0) & self._is_wide(low, high))
        if not len(rows):
            return
        ends = np.column_stack([low[rows], high[rows]])[:, :: self.sign]
        at_ends = self.trials.excess(np.repeat(self.problems[rows], 2), ends.ravel(), self.margin)  # remembered
        failing, holding = map(Trial, ends.T, at_ends.reshape(len(rows), 2, -1).swapaxes(0, 1))
        bracket = Bracket(failing, holding, failing)
        resolution = Resolution(_PRECISION, whole=self.line.whole)
        for _ in range(_MAX_ROUNDS):
            low, high = map(np.asarray, bracket.ends)
            guess = np.asarray(bracket.next_value(resolution, self.line.high))
            exhausted = self.trials.cannot_afford(self.problems[rows], guess)
            self.converged[rows[exhausted & self._is_wide(low, high, _EXHAUSTED_PRECISION)]] = False
            unfinished = self._is_wide(low, high) & ~exhausted & (np.maximum(high, -low) > self.line.negligible)
            if not unfinished.any():
                return
            rows, guess, bracket = take((rows, guess, bracket), unfinished)
            at_guess = self._try(rows, guess[:, None])[:, 0]
            bracket = bracket.after(Trial(guess, at_guess), (at_guess <= 0).all(1))

    def _scan_for_ripples(self) -> None:
        """Try each whole value in a window beyond the best one, again and again while that finds a better one.

        A cheap search for the least value first tries each value in a window at the start of the line.
        """
        line = self.line
        offsets = np.arange(line.window + 1)
        out_of_reach = (self.violation > 0) & (self.value > _HOPELESS_WINDOWS * line.window)
        rows = self.rows[~out_of_reach]
        if not len(rows):
            return
        # A row that meets its limits nowhere is scanned up to here, a stage of the ladder beyond its nearest miss.
        end = min(line.high, 4 * max(self.value[rows].max(), DENSE))
        if self.sign > 0 and not line.costly:
            last_useful = np.where(self.violation[rows] == 0, self.value[rows], end)
            values = line.low + offsets
            values = values[(values > DENSE) & (values <= last_useful.max())]  # the ladder has tried those below
            if len(values):
                reached = last_useful >= values[0]
                self._try(rows[reached], np.minimum(values, last_useful[reached, None]))
            rows = rows[self.value[rows] > line.low + line.window]
        while len(rows):
            before = self.value[rows]
            self._try(rows, np.clip(before[:, None] - self.sign * offsets, line.low, end))
            rows = rows[(self.value[rows] != before) & (self.violation[rows] == 0)]
