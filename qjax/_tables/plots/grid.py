"""Draws results over a grid of one or two axes: as curves, or as heat maps with labelled contours."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qjax._declare import Field
from qjax._tables.plots.figures import evenly_spaced, new_panels, plot_text, set_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEW_VALUES = 6
"""An axis with no more values than this gets a curve for each, unless a heat map is asked for."""
_MAX_CURVES = 10
_MAX_TICKS = 12
_MAX_CONTOURS = 8
_MAX_DECADES = 16  # a log scale shows no more than this below its greatest value


class PlotAxis(NamedTuple):
    """How one axis of a grid is laid out."""

    label: str
    positions: np.ndarray
    """Where its values are drawn, in rising order."""
    names: list[str] | None = None
    """The labels of the positions, if those are not the values themselves."""
    continuous: bool = True
    """Whether there are values between the positions, so that lines may join them."""

    @property
    def is_log(self) -> bool:
        """Whether the values grow by equal factors, or nearly so, as 1, 2, 5, 10 do."""
        x = self.positions
        if self.names or len(x) < 3 or x[0] <= 0 or x[-1] < 10 * x[0]:
            return False
        steps, factors = np.diff(x), np.diff(np.log(x))
        return bool(factors.std() / factors.mean() < 0.5 * steps.std() / steps.mean())

    def edges(self) -> np.ndarray:
        """Return the borders of the cells of a heat map."""
        x = np.log(self.positions) if self.is_log else self.positions
        padded = np.r_[2 * x[0] - x[1], x, 2 * x[-1] - x[-2]]
        middles = (padded[1:] + padded[:-1]) / 2
        return np.exp(middles) if self.is_log else middles

    def name_of(self, index: int) -> str:
        """Return the label of one position."""
        return textwrap.shorten(self.names[index], 200)[:40] if self.names else f"{self.positions[index]:.6g}"

    def apply(self, panel: Any, side: str) -> None:
        """Give the "x" or "y" side of a panel this axis's label, scale and ticks."""
        panel.set(**{f"{side}label": plot_text(self.label), f"{side}scale": "log" if self.is_log else "linear"})
        axis = getattr(panel, f"{side}axis")
        if self.names:
            shown = evenly_spaced(len(self.names), _MAX_TICKS)
            names = [plot_text(self.name_of(i)) for i in shown]
            crowded = side == "x" and sum(map(len, names)) > 36
            style = {"rotation": 30, "ha": "right"} if crowded else {}
            axis.set_ticks(self.positions[shown], names, **style)
        elif not self.is_log and np.all(self.positions == self.positions.round()):
            axis.get_major_locator().set_params(integer=True)


class GridSeries(NamedTuple):
    """One number of a result, such as `blocking.voice`, at every point of the grid."""

    result: str
    name: str
    values: np.ndarray
    """Has one axis for each axis of the grid."""
    field: Field
    limits: Sequence[float] = ()


def _log_range(values: np.ndarray, field: Field) -> tuple[float, float] | None:
    """Return the ends of a log scale for probabilities, or None if the scale is linear."""
    positive = values[values > 0]
    if not field.probability or field.more_is_better or positive.size == 0:
        return None
    return float(max(positive.min(), positive.max() * 10.0**-_MAX_DECADES)), float(positive.max())


def _probability_text(value: float) -> str:
    """Return a probability as planners write it: 1%, 0.01%, and below that 1e-5."""
    return f"{100 * value:.6g}%" if value > 9.9e-5 else f"{value:.6g}".replace("e-0", "e-")


def _limit_text(limit: float, field: Field) -> str:
    return f"limit {_probability_text(limit)}" if field.probability else f"limit {limit:.6g}"


def _draw_curves(
    panel: Any, axis: PlotAxis, curves: dict[str, np.ndarray], series: Sequence[GridSeries], legend_title: str = ""
) -> None:
    """Draw each curve along `axis` under its name, and the limits of the `series` that the curves come from."""
    values, field = np.stack(list(curves.values()), 1), series[0].field
    marker = "" if axis.continuous else "."
    if len(values) <= 30:
        marker = "o"
    lines = panel.plot(axis.positions, values, marker=marker, markersize=4, linestyle="-" if axis.continuous else "")
    axis.apply(panel, "x")
    legend = dict(zip(curves, lines, strict=True)) if len(curves) > 1 else {}
    for index, one in enumerate(series):
        colour = lines[index].get_color() if len({tuple(other.limits) for other in series}) > 1 else "black"
        for limit in one.limits:
            legend[_limit_text(limit, field)] = panel.axhline(limit, color=colour, linestyle="--", linewidth=1)
    ends = _log_range(values, field)
    if ends:
        panel.set_yscale("log", nonpositive="mask")
        if values[values > 0].min() < ends[0]:
            panel.set_ylim(ends[0], 5 * ends[1])
    panel.grid(alpha=0.3)
    if legend:
        names = list(map(plot_text, legend))
        panel.legend(legend.values(), names, fontsize=8, title=plot_text(legend_title), title_fontsize=8)


def _decades(low: float, high: float) -> np.ndarray:
    """Return the powers of ten between two values. Of many, the highest three stay and the rest are thinned out."""
    exponents = np.arange(math.ceil(math.log10(high)) - 1, math.floor(math.log10(low)), -1.0)
    stride = max(math.ceil((len(exponents) - 3) / (_MAX_CONTOURS - 3)), 1)
    return np.sort(10.0 ** np.r_[exponents[:3], exponents[2 + stride :: stride]])


def _draw_contours(panel: Any, axes: Sequence[PlotAxis], series: GridSeries, ends: tuple[float, float] | None) -> None:
    """Draw labelled contours at the limits, and at the decades of a log scale with these `ends`."""

    def height(value: Any) -> Any:
        """Between the points of a log scale, the logarithm is what is interpolated."""
        return np.log(np.maximum(value, ends[0] / 10)) if ends else value

    heights = np.ma.masked_invalid(height(series.values).T)
    decades = _decades(*ends) if ends else np.zeros(0)
    if series.field.probability and not ends:
        decades = np.array([0.1, 0.5, 0.9, 0.99])
    plain = {
        value: _probability_text(value) for value in decades if not np.isclose(value, series.limits, 1e-6, 0).any()
    }
    limits = {limit: _limit_text(limit, series.field) for limit in sorted(series.limits)}
    x, y = (axis.positions for axis in axes)
    # Neighbouring lines may run close together, so their labels stand at different shares of the way along them.
    for levels, colour, ink, width, along in (
        (plain, "white", "black", 0.7, 0.65),
        (limits, "red", "darkred", 1.8, 0.3),
    ):
        texts = {height(value): text for value, text in levels.items() if heights.min() < height(value) < heights.max()}
        if not texts:
            continue
        contours = panel.contour(x, y, heights, list(texts), colors=colour, linewidths=width, linestyles="-")
        for index, (text, pieces) in enumerate(zip(texts.values(), contours.allsegs, strict=True)):
            longest = max(pieces, key=len, default=np.zeros((0, 2)))
            if len(longest):
                box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": "none", "alpha": 0.85}
                left_to_right = longest[np.argsort(longest[:, 0])]
                place = left_to_right[int((along + 0.15 * (index % 2)) * len(longest))]
                panel.text(*place, text, color=ink, fontsize=7, ha="center", va="center", bbox=box, clip_on=True)


def draw_heat_map(panel: Any, axes: Sequence[PlotAxis], series: GridSeries) -> None:
    """Draw a series over two axes, a probability on a log scale."""
    from matplotlib.colors import LogNorm

    values, norm, clipped = series.values, None, False
    ends = _log_range(values, series.field)
    if ends and ends[0] < ends[1]:
        norm, clipped = LogNorm(*ends), bool(np.any(values < ends[0]))
        values = np.maximum(values, ends[0])  # so that only a point with no result is blank
    mesh = panel.pcolormesh(axes[0].edges(), axes[1].edges(), values.T, norm=norm, rasterized=True)
    panel.figure.colorbar(mesh, ax=panel, extend="min" if clipped else "neither")
    axes[0].apply(panel, "x")
    axes[1].apply(panel, "y")
    if axes[0].continuous and axes[1].continuous and np.isfinite(values).any():
        _draw_contours(panel, axes, series, ends)


def _draw_family(panel: Any, axes: Sequence[PlotAxis], series: GridSeries) -> None:
    """Draw a series over two axes as a curve for each value of the shorter axis, or for an even sample of them."""
    (across, between), values = axes, series.values

    def suits_x(axis: PlotAxis) -> tuple[bool, bool, int]:
        """Rank an axis for the x side: many values first, then numbers before names."""
        return len(axis.positions) > FEW_VALUES, axis.continuous, len(axis.positions)

    if suits_x(between) > suits_x(across):
        across, between, values = between, across, values.T
    curves = {}
    for i in evenly_spaced(len(between.positions), _MAX_CURVES):
        name = between.name_of(i)
        curves[f"{name} ({i + 1})" if name in curves else name] = values[:, i]
    _draw_curves(panel, across, curves, [series], between.label)


def grid_figure(
    title: str, axes: Sequence[PlotAxis], series: Sequence[GridSeries], kind: str | None = None
) -> "Figure":
    """Return a figure with a panel for each result along one axis, or for each series over two.

    `kind` is "curves" or "heatmap". By default two axes give curves if one of them has few values.
    Results that are all zero get no panel.
    """
    nonzero = {one.result for one in series if np.any(abs(one.values) > 0)}
    shown = [one for one in series if one.result in nonzero] or series
    groups: dict[str, list[GridSeries]] = {}
    for one in shown:
        groups.setdefault(one.result if len(axes) == 1 else one.name, []).append(one)
    if kind is None:
        kind = "curves" if min(len(axis.positions) for axis in axes) <= FEW_VALUES else "heatmap"

    figure, panels = new_panels(len(groups))
    figure.suptitle(plot_text(title), fontweight="bold")
    for panel, (name, group) in zip(panels, groups.items(), strict=True):
        set_title(panel, name, group[0].field)
        if len(axes) == 1:
            _draw_curves(panel, axes[0], {one.name: one.values for one in group}, group)
        elif kind == "curves":
            _draw_family(panel, axes, group[0])
        else:
            draw_heat_map(panel, axes, group[0])
    return figure
