"""`trade_off`: how the best answer changes with one limit."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from qjax._limits import Swept
from qjax._numerics.ranges import as_numbers
from qjax.design.reports import plots
from qjax.design.reports.results import Design
from qjax.design.tasks.scope import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclasses.dataclass(repr=False)
class TradeOff:
    """The best `objective` at each of the `values` of a limit."""

    name: str
    values: np.ndarray
    label: str
    """What `objective` is."""
    objective: np.ndarray
    feasible: np.ndarray
    designs: Design
    """The solver's own result, with a row for each value."""

    def __repr__(self) -> str:
        rows = zip(self.values, self.objective, self.feasible, strict=True)
        width = max(len(self.name), 12) + 2
        lines = [f"{self.name:<{width}}{self.label}"]
        for limit, objective, feasible in rows:
            remark = "" if feasible else "  (limits not met)"
            lines.append(f"{limit:<{width}.6g}{objective:.6g}{remark}")
        return "\n".join(lines)

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the curve, with that of the threshold policies if there are any."""
        lines = {"best": (self.objective, self.feasible)}
        policy = getattr(self.designs, "threshold", None)
        if policy is not None:
            lines["threshold policy"] = (policy.objective, policy.feasible)
        xlabel = self.name if self.name == "budget" else f"limit on {self.name}"
        return plots.curves(self.values, lines, xlabel, self.label, axes)


@in_float64
def trade_off(solver: Callable[..., Design], metric: str, values: ArrayLike, /, *args: Any, **kwargs: Any) -> TradeOff:
    """Solve one problem for each value of the upper limit on `metric`, or of `"budget"`, all in one batch.

    `solver` is `jump_probabilities`, `capacity_split`, `smallest` or `largest`. It gets the other arguments, which
    may hold further `limits`, and `progress`.
    """
    values = as_numbers("values", values).astype(float)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"values must be a list of limits on {metric}, got shape {values.shape}")
    given = inspect.signature(solver).bind_partial(*args, **kwargs).arguments
    if metric == "budget":
        given["budget"] = values
    else:
        given["limits"] = {**(given.get("limits") or {}), metric: Swept(values)}
    designs = solver(**given)
    if np.shape(designs.feasible) != values.shape:
        raise ValueError("a trade-off sweeps one limit, so the other arguments must describe one problem")
    label, objective = designs.headline
    return TradeOff(metric, values, label, objective, designs.feasible, designs)
