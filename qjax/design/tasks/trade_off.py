"""`trade_off`: how the best answer changes with one limit."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qjax._limits import Swept
from qjax._numerics.ranges import as_numbers
from qjax.design.problems.layout import Layout
from qjax.design.reports import plots
from qjax.design.reports.results import Design
from qjax.design.tasks.scope import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(repr=False)
class TradeOff:
    """The best `objective` at each of the `values` of a limit, which are its last axis after those of any grid."""

    name: str
    values: np.ndarray
    label: str
    """What `objective` is."""
    objective: np.ndarray
    feasible: np.ndarray
    designs: Design
    """The solver's own result, with a row for each value."""

    def _curves(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Return the objective and the verdict along each curve, under the point of the grid that it is for."""
        layout, count = self.designs.layout, len(self.values)
        if self.objective.ndim == 1:
            return {"best": (self.objective, self.feasible)}
        curves = zip(self.objective.reshape(-1, count), self.feasible.reshape(-1, count), strict=True)
        others = Layout(layout.batch[:-1], grid=dict(list(layout.grid.items())[:-1]))
        return {others.name(position): curve for position, curve in enumerate(curves)}

    def __repr__(self) -> str:
        if self.objective.ndim == 1:
            return self._as_text(self.objective, self.feasible)
        return "\n\n".join(f"{point}\n{self._as_text(*curve)}" for point, curve in self._curves().items())

    def _as_text(self, objectives: np.ndarray, verdicts: np.ndarray) -> str:
        rows = zip(self.values, objectives, verdicts, strict=True)
        width = max(len(self.name), 12) + 2
        lines = [f"{self.name:<{width}}{self.label}"]
        for limit, objective, feasible in rows:
            remark = "" if feasible else "  (limits not met)"
            lines.append(f"{limit:<{width}.6g}{objective:.6g}{remark}")
        return "\n".join(lines)

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the curve, with that of the threshold policies if there are any, or one for each point of a grid."""
        lines = self._curves()
        policy = getattr(self.designs, "threshold", None)
        if policy is not None and self.objective.ndim == 1:
            lines["threshold policy"] = (policy.objective, policy.feasible)
        xlabel = self.name if self.name == "budget" else f"limit on {self.name}"
        return plots.curves(self.values, lines, xlabel, self.label, axes)


@in_float64
def trade_off(solver: Callable[..., Design], metric: str, values: ArrayLike, /, *args: Any, **kwargs: Any) -> TradeOff:
    """Solve one problem for each value of the upper limit on `metric`, or of `"budget"`, all in one batch.

    `solver` is `jump_probabilities`, `capacity_split`, `smallest` or `largest`. It gets the other arguments, which
    may hold further `limits`, `progress`, and a `grid` with a curve for each of its points.
    """
    values = as_numbers("values", values).astype(float)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"values must be a list of limits on {metric}, got shape {values.shape}")
    given = inspect.signature(solver).bind_partial(*args, **kwargs).arguments
    grid = given.get("grid") or {}
    if grid:
        given["grid"] = {**grid, (metric if metric == "budget" else f"limits.{metric}"): values}
    elif metric == "budget":
        given["budget"] = values
    else:
        given["limits"] = {**(given.get("limits") or {}), metric: Swept(values)}
    designs = solver(**given)
    if np.shape(designs.feasible)[len(grid) :] != values.shape:
        raise ValueError("a trade-off sweeps one limit, so the other arguments must describe one problem")
    label, objective = designs.headline
    return TradeOff(metric, values, label, objective, designs.feasible, designs)
