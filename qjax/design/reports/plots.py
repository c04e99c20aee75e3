"""Pictures of designs. Each draws on the given matplotlib axes or a new figure, and returns the figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, cast

import numpy as np

from qjax._declare import Field
from qjax._tables.labels import as_text
from qjax._tables.plots.figures import plot_text
from qjax._tables.plots.grid import GridSeries, PlotAxis, draw_heat_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAX_LINES = 10  # as many as matplotlib has colours
_BUDGETS_SHOWN = 3  # times what a plan spends beyond the cheapest
_MAX_CROSSES = 1000  # on a larger map they would merge, and a blank says as much


def _panel(axes: "Axes | None") -> "Axes":
    """Return the given axes, or those of a new figure."""
    from matplotlib.figure import Figure

    return Figure(figsize=(5.6, 3.8), layout="constrained").add_subplot() if axes is None else axes


def _figure_of(panel: "Axes") -> "Figure":
    return cast("Figure", panel.figure)


def _scale(values: np.ndarray) -> str:
    """Return "log" for positive values that span more than a factor of 20, and else "linear"."""
    finite = values[np.isfinite(values)]
    spans_decades = finite.size and finite.min() > 0 and finite.max() > 20 * finite.min()
    return "log" if spans_decades else "linear"


def _mark(panel: "Axes", x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Draw red crosses at these points, if there are any."""
    if len(x):
        panel.plot(x, y, "x", color="tab:red", markersize=6, label=label)


def _finish(panel: "Axes") -> "Figure":
    """Add a grid, and a legend if anything has a label, and return the figure."""
    panel.grid(alpha=0.3)
    if len(panel.get_legend_handles_labels()[0]) > 0:
        panel.legend(fontsize=8)
    return _figure_of(panel)


def convergence(objective: np.ndarray, violation: np.ndarray, label: str, axes: "Axes | None" = None) -> "Figure":
    """Draw the objective after each round, for the first few problems. Both arrays have axes (..., round)."""
    panel = _panel(axes)
    rounds = objective.shape[-1]
    values = objective.reshape(-1, rounds)[:_MAX_LINES]
    broken = violation.reshape(-1, rounds)[:_MAX_LINES] > 1e-4
    panel.plot(values.T, ".-", linewidth=1)
    _mark(panel, np.nonzero(broken)[1], values[broken], "a limit is broken by over 0.01%")
    panel.set(xlabel="round", ylabel=label, yscale=_scale(values), title="Convergence")
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    return _finish(panel)


def jump_table(jump: np.ndarray, thresholds: np.ndarray, axes: "Axes | None" = None) -> "Figure":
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
        axis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    panel.legend(fontsize=8, loc="upper left")
    return _figure_of(panel)


def curves(
    x: np.ndarray,
    lines: Mapping[str, tuple[np.ndarray, np.ndarray]],
    xlabel: str,
    ylabel: str,
    axes: "Axes | None" = None,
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


def budget_curve(
    budgets: np.ndarray, objectives: np.ndarray, plan: tuple[float, float], label: str, axes: "Axes | None" = None
) -> "Figure":
    """Draw the least objective against the budget, and a `plan`: its cost and its objective.

    The curve ends where the money beyond the cheapest plan is a few times the plan's, and little is left to gain.
    """
    gained = objectives[0] - objectives
    end = max(_BUDGETS_SHOWN * (plan[0] - budgets[0]) + budgets[0], budgets[np.argmax(gained >= 0.9 * gained[-1])])
    shown = slice(np.searchsorted(budgets, end) + 1)
    panel = _panel(axes)
    panel.plot(budgets[shown], objectives[shown], label="the best for each budget")
    panel.plot(budgets[0], objectives[0], "s", color="tab:gray", label="the cheapest plan")
    panel.plot(*plan, "o", color="tab:orange", label="this plan")
    scale = _scale(np.array([objectives[0], plan[1]])) if objectives[shown].min() > 0 else "linear"
    panel.set(xlabel="budget", ylabel=plot_text(label), yscale=scale, title="What a budget buys")
    return _finish(panel)


def split(capacities: np.ndarray, secondary: int, axes: "Axes | None" = None) -> "Figure":
    """Draw the units of each primary and of the secondary."""
    if capacities.ndim != 1:
        raise ValueError(f"one split can be drawn, and this result holds {capacities.shape[:-1]}: solve one problem")
    panel, count = _panel(axes), len(capacities)
    panel.bar_label(panel.bar(np.arange(count), capacities, label="primaries"), fontsize=7)
    panel.bar_label(panel.bar(count, secondary, label="secondary"), fontsize=7)
    panel.set_xticks(np.arange(count + 1), [*map(str, range(count)), "S"], fontsize=8)
    panel.set(xlabel="link", ylabel="units", title="Capacity split")
    panel.legend(fontsize=8)
    return _figure_of(panel)


def _axis_of(key: str, values: np.ndarray) -> tuple[PlotAxis, np.ndarray]:
    """Return how the values of a grid's key are laid out, and the order in which they are drawn."""
    if values.ndim == 1 and values.dtype.kind in "iuf" and np.isfinite(values).all():
        positions, order = np.unique(values.astype(float), return_index=True)
        if len(positions) > 1:
            return PlotAxis(key, positions), order
    order = np.arange(len(values))
    return PlotAxis(key, order + 1.0, list(map(as_text, values)), continuous=False), order


def over_grid(
    grid: Mapping[str, np.ndarray], label: str, values: np.ndarray, feasible: np.ndarray, axes: "Axes | None" = None
) -> "Figure":
    """Draw `values`, which have an axis for each key of the grid, as a curve or a map. Unmet limits get crosses."""
    if not grid:
        raise ValueError("this picture shows the answers over a grid: pass grid=")
    varied = {key: own for key, own in grid.items() if len(own) > 1} or dict(list(grid.items())[:1])
    if len(varied) > 2:
        raise ValueError(f"a picture shows one or two keys of a grid, and this has {', '.join(varied)}")
    sides, orders = zip(*(_axis_of(key, own) for key, own in varied.items()), strict=True)
    shape = [len(own) for own in varied.values()]
    values, feasible = (np.reshape(array, shape)[np.ix_(*orders)] for array in (values, feasible))
    met, unmet = np.where(feasible, values, np.nan), ~feasible & ~np.isnan(values)  # a skipped problem is neither

    panel = _panel(axes)
    if len(sides) == 1:
        (side,) = sides
        panel.plot(side.positions, met, "o-" if side.continuous else "o", markersize=4)
        _mark(panel, side.positions[unmet], values[unmet], "limits not met")
        side.apply(panel, "x")
        panel.set(ylabel=plot_text(label), yscale=_scale(values))
        return _finish(panel)
    draw_heat_map(panel, sides, GridSeries(label, label, met, Field()))
    panel.set_title(plot_text(f"{label} (white where the limits are not met)" if unmet.any() else label))
    if unmet.size <= _MAX_CROSSES:
        across, up = np.nonzero(unmet)
        _mark(panel, sides[0].positions[across], sides[1].positions[up], "limits not met")
    return _figure_of(panel)
