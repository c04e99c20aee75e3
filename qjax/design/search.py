"""The first value along a line at which limits hold, for a table of problems at once. No slope or order is assumed.

A ladder of values finds the region, a zoom narrows it, and for whole sizes a scan looks for earlier ripples.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

_DENSE = 64  # every whole size up to this is a rung
_PRECISION = 1e-12
_MOST_ZOOMS = 300
_MOST_ROWS = 2**20  # of one scan
_UNCHANGED, _FALLEN = 1e-7, 1e-3


class Line(NamedTuple):
    """The values that may be tried."""

    low: float
    high: float
    whole: bool
    static: bool
    """Each value compiles, so few are tried."""
    window: int
    """How many whole values the scan covers at the start and before the answer; 0 if results cannot ripple."""
    patience: float
    """From this value on, a failing metric that has stopped changing ends the search."""
    fits: Callable[[float], bool]


def _stages(line: Line) -> Iterator[np.ndarray]:
    """Rungs in rising order, in groups that share their array bounds."""
    top = 4.0 if line.static else _DENSE
    first = np.arange(top + 1) if line.whole else np.append(0, 2 ** np.arange(-20, 6.1, 0.5))
    rungs, done = np.array([0, top]) if line.static else first, -np.inf
    while done < line.high and line.fits(min(top, line.high)):
        if top >= line.low:
            rungs = np.unique(np.clip(np.round(rungs) if line.whole else rungs, line.low, line.high))
            yield rungs[rungs > done]
            done = rungs[-1]
        rungs, top = top * (np.array([4.0]) if line.static else 4 ** np.linspace(0.125, 1, 8)), 4 * top


class Search:
    """Finds the least value (`sign` 1) or the greatest (−1). `excess(lanes, values)` is positive where a limit fails.

    Where no value meets the limits, `value` is the one that comes nearest.
    """

    def __init__(
        self, excess: Callable[[np.ndarray, np.ndarray], np.ndarray], count: int, line: Line, sign: int
    ) -> None:
        self.excess, self.line, self.sign = excess, line, sign
        self.lanes = np.arange(count)
        self.value, self.violation = np.full(count, float(line.low)), np.full(count, np.inf)
        self.converged = np.zeros(count, bool)
        self.history: list[tuple[np.ndarray, np.ndarray]] = []
        self._zoom(*self._climb())
        if line.whole and line.window:
            for lanes in np.array_split(self.lanes, -(-count * line.window // _MOST_ROWS))[:count]:
                self._scan(lanes)

    def _try(self, lanes: np.ndarray, grid: np.ndarray) -> np.ndarray:
        """Evaluate a row of values for each lane, keep the best, and return the excess of every limit."""
        pairs, back = np.unique(np.repeat(lanes, grid.shape[1]) + 1j * grid.ravel(), return_inverse=True)
        beyond = self.excess(pairs.real.astype(int), pairs.imag)[back].reshape(*grid.shape, -1)
        values = np.column_stack([self.value[lanes], grid])
        violations = np.column_stack([self.violation[lanes], np.maximum(beyond, 0).sum(2)])
        best = np.arange(len(lanes)), np.lexsort((self.sign * values, violations))[:, 0]
        self.value[lanes], self.violation[lanes] = values[best], violations[best]
        self.history.append((self.value.copy(), self.violation.copy()))
        return beyond

    def _bracket(self, lanes: np.ndarray, grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of the grid on both sides of the best; only the side towards the answer if it is feasible."""
        value, feasible = self.value[lanes], self.violation[lanes] == 0
        below = np.where(grid < value[:, None], grid, -np.inf).max(1)
        above = np.where(grid > value[:, None], grid, np.inf).min(1)
        return (
            np.where(np.isinf(below) | (feasible & (self.sign < 0)), value, below),
            np.where(np.isinf(above) | (feasible & (self.sign > 0)), value, above),
        )

    def _climb(self) -> tuple[np.ndarray, np.ndarray]:
        lanes, tried, last = self.lanes, np.zeros(0), np.zeros(len(self.lanes))
        for stage, rungs in enumerate(_stages(self.line)):
            beyond = np.minimum(self._try(lanes, np.tile(rungs, (len(lanes), 1))), 1e300)
            if stage == 0:
                worst, previous = np.zeros((2, *beyond[:, 0].shape))
            top, tried = beyond[:, -1], np.append(tried, rungs)
            worst[lanes] = np.maximum(worst[lanes], np.where(beyond < 1e300, beyond, 0).max(1))
            # A metric that has not begun to fall, such as a blocking of 1 in overload, may yet do so.
            stuck = (top > 0) & (abs(top - previous[lanes]) <= _UNCHANGED) & (top < worst[lanes] - _FALLEN)
            previous[lanes], last[lanes] = top, np.maximum(top, 0).sum(1)
            found = (self.violation[lanes] == 0) & ((self.sign > 0) | (last[lanes] > 0))
            self.converged[lanes] = found | (stuck.any(1) & (rungs[-1] >= self.line.patience))
            if not len(lanes := lanes[~self.converged[lanes]]):
                break
        if not len(tried):
            raise ValueError(f"the search cannot start: a size of {self.line.low:g} is already too large to evaluate")
        low, high = self._bracket(self.lanes, tried[None])
        level = (self.violation > 0) & (last <= self.violation + _UNCHANGED)  # nothing lies between rungs on a plateau
        return np.where(level, high, low), high

    def _zoom(self, low: np.ndarray, high: np.ndarray) -> None:
        for _ in range(_MOST_ZOOMS):
            lanes = np.flatnonzero(high - low > (1 if self.line.whole else _PRECISION * abs(high)))
            if not len(lanes):
                return
            halve = (self.line.static or len(lanes) > _DENSE) and not self.violation[lanes].any()
            grid = np.linspace(low[lanes], high[lanes], 3 if halve else 5 if self.line.static else 17, axis=1)
            grid = np.round(grid) if self.line.whole else grid
            self._try(lanes, grid[:, 1:-1])
            before = high[lanes] - low[lanes]
            low[lanes], high[lanes] = self._bracket(lanes, grid)
            stalled = lanes[high[lanes] - low[lanes] >= before]
            low[stalled] = high[stalled]

    def _scan(self, lanes: np.ndarray) -> None:
        line = self.line
        offsets, end = np.arange(line.window + 1), min(line.high, 4 * max(self.value.max(), _DENSE))
        if self.sign > 0:
            reach = np.where(self.violation == 0, self.value, end)[lanes]
            self._try(lanes, np.minimum(line.low + offsets, reach[:, None]))
        while len(lanes):
            before = self.value[lanes]
            self._try(lanes, np.clip(before[:, None] - self.sign * offsets, line.low, end))
            lanes = lanes[(self.value[lanes] != before) & (self.violation[lanes] == 0)]
