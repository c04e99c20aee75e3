"""Evaluates problems at values of the one argument that is searched, and compares their metrics with their limits."""

from collections.abc import Callable

import numpy as np

from qjax._engine import Rows
from qjax._limits import excess, tightened
from qjax.design.problems import Problems, RowMetrics
from qjax.design.problems.limits import TableLimits

_SHUTS_OUT = 1e4  # added to the excess where the model's own limit fails, so that any value that keeps it comes nearer


class Trials:
    """The trials of a search over the argument `name`. A trial is a problem's row and a number to try for it.

    These are cheap and unlimited. `CostlyTrials` overrides what concerns a budget, a preview or an array bound.

    Args:
        problems: the table of problems.
        name: the dotted key that is searched.
        whole: whether its values are whole numbers.
        pattern: for each problem, 1 or the vector that the number scales.
        limits: the limits.
        bounds: their signed bounds, with axes (problem, limit).
    """

    one_by_one = False

    def __init__(
        self, problems: Problems, name: str, whole: bool, pattern: np.ndarray, limits: TableLimits, bounds: np.ndarray
    ) -> None:
        self.problems, self.name, self.whole, self.pattern = problems, name, whole, pattern
        self.limits, self.bounds = limits, bounds
        self.limit_count = bounds.shape[1]
        self.on_trials: Callable[[int], None] = lambda count: None
        """Is told how many trials each evaluation made."""

    @property
    def label(self) -> str:
        """The name of the number that is searched."""
        return self.name if self.pattern.ndim == 1 else f"scale of {self.name}"

    def argument(self, problems: np.ndarray, numbers: np.ndarray) -> Rows:
        """Return the searched argument in each trial. For a vector of whole sizes, the number is the largest entry."""
        if self.pattern.ndim == 1:
            return {self.name: numbers.astype(int) if self.whole else numbers}
        pattern = self.pattern[problems]
        along_rows = (-1,) + (1,) * (pattern.ndim - 1)
        scaled = pattern * numbers.reshape(along_rows)
        if self.whole:
            largest_entry = pattern.reshape(len(pattern), -1).max(1).reshape(along_rows)
            scaled = np.ceil(scaled / largest_entry - 1e-9).astype(int)
        return {self.name: scaled}

    def cost(self, number: float, table: Problems | None = None) -> tuple[float, float]:
        """Return the bytes held and the operations taken to try a number for the first problem."""
        return (table or self.problems).cost(self.argument(np.zeros(1, int), np.array([float(number)])))

    def evaluate(self, table: Problems, problems: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Evaluate trials by the model of `table`. Return the limited values, signed, with axes (trial, limit)."""
        metrics = table.evaluate(problems, self.argument(problems, numbers), self.one_by_one)
        self.on_trials(len(problems))
        return self._limited(metrics, (len(problems),))

    def values(self, problems: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return the signed values that the limits bear on, with axes (trial, limit)."""
        return self.evaluate(self.problems, problems, numbers)

    def excess(self, problems: np.ndarray, numbers: np.ndarray, margin: float) -> np.ndarray:
        """Return how far each trial is beyond each limit, with axes (trial, limit). A limit holds at 0 or below."""
        return self._excess(self.values(problems, numbers), self.bounds[problems], margin)

    def holds_at_sizes(self, problems: np.ndarray, sizes: np.ndarray, margin: float) -> np.ndarray:
        """Return whether all limits hold, with axes (problem, size), from one pass of the model over all sizes."""
        metrics = self._metrics_at_sizes(problems, sizes)
        bounds = tightened(self.bounds[problems], margin)
        holds = _converged(metrics, (len(problems), len(sizes)))
        for (values, sign), bound in zip(self.limits.entries(metrics), bounds.T[..., None], strict=True):
            holds &= values <= bound if sign > 0 else values >= -bound
        return holds

    def excess_at_sizes(self, problems: np.ndarray, sizes: np.ndarray, margin: float) -> np.ndarray:
        """Return the excess with axes (problem, size, limit), from one pass of the model over all sizes."""
        values = self._limited(self._metrics_at_sizes(problems, sizes), (len(problems), len(sizes)))
        return self._excess(values, self.bounds[problems, None], margin)

    def cannot_afford(self, problems: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        """Return whether each of these trials would go beyond its problem's budget."""
        return np.zeros(len(problems), bool)

    def misled_by_preview(self, problems: np.ndarray, answers: np.ndarray, sign: int) -> np.ndarray:
        """Return whether the model contradicts its preview at each problem's answer, or at the next trial beyond it."""
        return np.zeros(len(problems), bool)

    def without_preview(self) -> "Trials":
        """Return trials that the model itself decides."""
        return self

    def with_bound_for(self, table: Problems, numbers: np.ndarray) -> Problems:
        """Return `table` with the array bound under which these numbers are tried. By default the engine picks it."""
        return table

    @property
    def bound_keyword(self) -> str | None:
        """The keyword, such as `max_capacity`, by which the search may bound the numbers that it tries, or None."""
        size = self.problems.model.sizes.get(self.name)
        is_greatest_entry = self.whole or self.pattern.ndim == 1
        if size and size.bounds and is_greatest_entry and size.bounds[0] not in self.problems.values:
            return size.bounds[0]
        return None

    def _metrics_at_sizes(self, problems: np.ndarray, sizes: np.ndarray) -> dict[str, np.ndarray]:
        metrics = self.problems.evaluate_sizes(problems, sizes)
        self.on_trials(len(problems) * len(sizes))
        return metrics

    def _excess(self, values: np.ndarray, bounds: np.ndarray, margin: float) -> np.ndarray:
        found = excess(values, bounds, margin)
        return np.where((values > self.limits.shuts_out_above) & (found > 0), found + _SHUTS_OUT, found)

    def _limited(self, metrics: RowMetrics, shape: tuple[int, ...]) -> np.ndarray:
        """Return the signed values that the limits bear on, with axes (*shape, limit). NaN if not converged."""
        values = np.stack([sign * values for values, sign in self.limits.entries(metrics)], -1)
        is_real = np.isreal(values)  # Python gives a complex power of a negative number, where JAX gives NaN
        return np.where(_converged(metrics, shape)[..., None] & is_real, values.real, np.nan)


def _converged(metrics: RowMetrics, shape: tuple[int, ...]) -> np.ndarray:
    """Return whether the model's own iteration converged at each point, if it reports that; and else all true."""
    if "converged" not in metrics:
        return np.ones(shape, bool)
    return np.asarray(np.reshape(metrics["converged"], (*shape, -1)).all(-1))
