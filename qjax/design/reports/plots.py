"""Pictures of designs. Each draws on the given matplotlib axes or a new figure, and returns the figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_LINES = 10


def _panel(axes: Any) -> Any:
    """Return the given axes, or those of a new figure."""
    from matplotlib.figure import Figure

    return Figure(figsize=(5.6, 3.8), layout="constrained").add_subplot() if axes is None else axes


def _scale(values: np.ndarray) -> str:
    """Return "log" for positive values that span more than a factor of 20, and else "linear"."""
    finite = values[np.isfinite(values)]
    spans_decades = finite.size and finite.min() > 0 and finite.max() > 20 * finite.min()
    return "log" if spans_decades else "linear"


def _mark(panel: Any, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Draw red crosses at these points, if there are any."""
    if len(x):
        panel.plot(x, y, "x", color="tab:red", markersize=6, label=label)


def _finish(panel: Any) -> "Figure":
    """Add a grid, and a legend if anything has a label, and return the figure."""
    panel.grid(alpha=0.3)
    if len(panel.get_legend_handles_labels()[0]) > 0:
        panel.legend(fontsize=8)
    return panel.figure


def convergence(objective: np.ndarray, violation: np.ndarray, label: str, axes: Any = None) -> "Figure":
    """Draw the objective after each round, for the first few problems. Both arrays have axes (..., round)."""
    panel = _panel(axes)
    rounds = objective.shape[-1]
    values = objective.reshape(-1, rounds)[:_MAX_LINES]
    broken = violation.reshape(-1, rounds)[:_MAX_LINES] > 1e-4
    panel.plot(values.T, ".-", linewidth=1)
    _mark(panel, np.nonzero(broken)[1], values[broken], "a limit is broken by over 0.01%")
    panel.set(xlabel="round", ylabel=label, yscale=_scale(values), title="Convergence")
    panel.xaxis.get_major_locator().set_params(integer=True)
    return _finish(panel)


def jump_table(jump: np.ndarray, thresholds: np.ndarray, axes: Any = None) -> "Figure":
    """Draw the chance of a jump in each state (h, l), with the border of the threshold policy."""
    if jump.ndim != 2:
        raise ValueError(f"one jump table can be drawn, and this result holds {jump.shape[:-2]}: solve one problem")
    panel = _panel(axes)
    image = panel.imshow(jump, origin="lower", vmin=0, vmax=1, cmap="Blues", aspect="auto")
    panel.figure.colorbar(image, ax=panel, label="chance that an L-call jumps")
    edges = np.arange(len(thresholds) + 1) - 0.5
    panel.stairs(thresholds - 0.5, edges, baseline=None, color="tab:orange", linewidth=2, label="threshold policy")
    panel.set(xlabel="calls in the L-buffer, l", ylabel="calls in the H-buffer, h", title="Jump table")
    for axis in (panel.xaxis, panel.yaxis):
        axis.get_major_locator().set_params(integer=True)
    panel.legend(fontsize=8, loc="upper left")
    return panel.figure


def curves(
    x: np.ndarray, lines: Mapping[str, tuple[np.ndarray, np.ndarray]], xlabel: str, ylabel: str, axes: Any = None
) -> "Figure":
    """Draw answers against what was swept. A line is its values and where they are feasible; the rest get crosses."""
    panel, order = _panel(axes), np.argsort(x)
    for label, (y, feasible) in lines.items():
        shown = np.where(feasible, y, np.nan)[order]
        panel.plot(x[order], shown, "o-", markersize=4, label=label if len(lines) > 1 else None)
    every, met = (np.array(column) for column in zip(*lines.values(), strict=True))
    _mark(panel, np.broadcast_to(x, every.shape)[~met], every[~met], "limits not met")
    panel.set(xlabel=xlabel, ylabel=ylabel, xscale=_scale(x), yscale=_scale(every))
    return _finish(panel)


def split(capacities: np.ndarray, secondary: int, axes: Any = None) -> "Figure":
    """Draw the units of each primary and of the secondary."""
    if capacities.ndim != 1:
        raise ValueError(f"one split can be drawn, and this result holds {capacities.shape[:-1]}: solve one problem")
    panel, count = _panel(axes), len(capacities)
    panel.bar_label(panel.bar(np.arange(count), capacities, label="primaries"), fontsize=7)
    panel.bar_label(panel.bar(count, secondary, label="secondary"), fontsize=7)
    panel.set_xticks(np.arange(count + 1), [*map(str, range(count)), "S"], fontsize=8)
    panel.set(xlabel="link", ylabel="units", title="Capacity split")
    panel.legend(fontsize=8)
    return panel.figure
