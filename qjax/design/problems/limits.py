"""Limits on a table of problems: their bounds row by row, and the verdict on a result."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qjax._engine import AnyModel
from qjax._limits import Limits, LimitsLike, Numbers, Shapes, namespace
from qjax.design.problems.layout import Layout


class Violation(NamedTuple):
    """A limit that is not met, and the best value that its metric reached."""

    metric: str
    limit: float
    reached: float
    problem: tuple[int, ...] = ()
    """The place of the problem in a table of them."""

    def __str__(self) -> str:
        side = "at least" if self.reached < self.limit else "at most"
        digits = 15 if math.isclose(self.reached, self.limit, rel_tol=1e-5) else 6
        place = f"problem {list(self.problem)}: " if self.problem else ""
        best = f"the best value reached is {self.reached:.{digits}g}"
        return f"{place}{self.metric} must be {side} {self.limit:.{digits}g}, and {best}"


class ImpliedViolation(Violation):
    """The violation of a limit that the model sets for itself, so that no size succeeds by shutting everybody out."""

    def __str__(self) -> str:
        origin = "the model's own limit, so that not everybody is shut out"
        return f"{super().__str__()} (this is {origin}; a limit of yours on {self.metric} replaces it)"


class TableLimits(Limits):
    """Limits whose leading axes run over a table of problems."""

    @property
    def batched(self) -> dict[str, tuple[np.ndarray, int]]:
        """Each side under a name for messages, with the number of its leading axes, for `Problems.broadcast_with`.

        NaN there sets a problem aside, so weights and measurements, which may be missing, are given as zeros.
        """
        batched = {}
        for (name, sign), bounds in zip(self.sides, self.flat_bounds(), strict=True):
            noun = self._noun if sign > 0 else f"lower {self._noun}"
            values = bounds if self._noun == "limit" else np.zeros_like(bounds)
            batched[f"the {noun} of {name}"] = values, bounds.ndim - 1
        return batched

    def bounds(self, layout: Layout) -> np.ndarray:
        """Return the signed bounds, with axes (row, limit)."""
        columns = [layout.per_row(bounds, bounds.ndim - 1) for bounds in self.flat_bounds()]
        return np.concatenate([np.zeros((layout.count, 0)), *columns], 1)

    def judge(
        self,
        metrics: Mapping[str, Numbers],
        layout: Layout,
        bounds: np.ndarray | None = None,
        stated: np.ndarray | None = None,
    ) -> dict[str, Any]:
        """Return the fields `feasible` and `violations` of a result, from rows of metrics.

        The metrics are compared exactly with the signed `bounds`, and a violation quotes the signed bounds `stated`.
        Both are these limits' own by default.
        """
        stated = self.bounds(layout) if stated is None else stated
        values = self.values(metrics, layout.count)
        failed = ~(values <= (stated if bounds is None else bounds))
        violations = []
        for row, i in np.argwhere(failed).tolist():
            kind = ImpliedViolation if self.is_implied[i] else Violation
            limit, reached = float(self.signs[i] * stated[row, i]), float(self.signs[i] * values[row, i])
            violations.append(kind(self.labels[i], limit, reached, layout.place(row)))
        return {"feasible": layout.shaped(~failed.any(1)), "violations": violations}


def read_limits(
    model: AnyModel,
    given: LimitsLike | None,
    shapes: Shapes,
    classes: Sequence[str],
    columns: Mapping[str, np.ndarray] | None = None,
    searched: str | None = None,
) -> TableLimits:
    """Return a user's limits on a model's metrics, concrete or traced. `Limits` describes the other arguments.

    If one argument is `searched`, there must be a limit. A size must not meet it by shutting the traffic out, so for
    a size the model adds its own.
    """
    minimums = [name for name, field in model.fields.items() if field.more_is_better]
    implied = model.implied_limits if searched in model.sizes else None
    limits = TableLimits(given, shapes, "limit", minimums, classes, columns, implied)
    if searched and limits.is_implied.all():
        raise ValueError(f"limits is empty: give the most for at least one of {', '.join(shapes)}")
    return limits


def waived_without_traffic(bounds: Numbers, signs: np.ndarray, is_idle: Numbers) -> Any:
    """Return signed `bounds`, with axes (..., limit), without the upper limits of the problems that are idle.

    No call is lost or delayed where none comes, whatever the formula says of a first one.
    """
    xp = namespace(bounds, is_idle)
    return xp.where(is_idle[..., None] & (signs > 0) & ~xp.isnan(bounds), np.inf, bounds)
