"""Draws models beside a simulation: the models as lines, the simulation as points with their intervals."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._declare import Field
from qjax._tables.plots.figures import new_panels, plot_text, set_title

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_LINE_STYLES = ("-", "--", ":", "-.")
_MAX_SERIES = 10
_MAX_TICKS = 12


def _axis_name(key: str, field: Field) -> str:
    """Return the label of a grid key, or the result's own axes for the key "entry"."""
    return ".".join(field.axes) if key == "entry" else key


def _place_rows(panel: Any, table: "pd.DataFrame", along: str, field: Field) -> tuple["pd.DataFrame", bool]:
    """Return the table with a column `x` from its column `along`, and whether lines may join those places."""
    import pandas as pd

    places = pd.to_numeric(table[along], errors="coerce")
    is_one_law = field.distribution and len(field.axes) == 1
    if places.notna().all() and (along != "entry" or is_one_law):
        return table.assign(x=places).sort_values("x"), True
    codes, names = pd.factorize(table[along])
    ticks = np.arange(0, len(names), math.ceil(len(names) / _MAX_TICKS))
    panel.set_xticks(ticks, [plot_text(names[i])[:30] for i in ticks], rotation=0 if along == "entry" else 20)
    return table.assign(x=codes), False


def _draw_result(
    panel: Any, table: "pd.DataFrame", axes: Sequence[str], styles: Mapping[str, str], field: Field
) -> None:
    """Draw the rows of one result, along the longest axis of the grid or else along the result's own entries."""
    varying = [key for key in (*axes, "entry") if table[key].nunique() > 1]
    along = "entry" if field.distribution else max(varying, key=lambda key: table[key].nunique(), default="entry")
    others = [key for key in varying if key != along]
    table, joined = _place_rows(panel, table, along, field)

    groups = list(table.groupby(others or ["result"], sort=False))
    for index, (values, series) in enumerate(groups[:_MAX_SERIES]):
        colour = f"C{index}"
        for model, style in styles.items():
            line = {"color": colour, "linestyle": style, "linewidth": 1.2}
            if joined:
                panel.plot(series.x, series[model], **line)
            else:
                panel.hlines(series[model], series.x - 0.3, series.x + 0.3, **line)
        label = ", ".join(f"{_axis_name(key, field)} = {value}" for key, value in zip(others, values, strict=False))
        measured, rare = series[~series.too_rare], series[series.too_rare]
        bars = {"fmt": "o", "markersize": 3, "capsize": 2, "color": colour, "label": plot_text(label) or None}
        panel.errorbar(measured.x, measured.simulated, measured.half_width, **bars)
        if not field.distribution:
            panel.plot(rare.x, rare.simulated + rare.half_width, "v", color=colour, fillstyle="none")
    if others:
        panel.legend(fontsize=7)
    heights = table[["simulated", *styles]].to_numpy(float)
    positive = heights[heights > 0]
    if field.probability and not field.distribution and positive.size and positive.max() > 50 * positive.min():
        panel.set_yscale("log", nonpositive="mask")
    panel.set_xlabel(plot_text(_axis_name(along, field)))
    panel.grid(alpha=0.3)


def comparison_figure(
    table: "pd.DataFrame", axes: Sequence[str], models: Sequence[str], fields: Mapping[str, Field], too_rare: Any
) -> "Figure":
    """Return a figure with a panel for each result in `fields`, and one legend for the models and the simulation.

    The table has the columns `axes`, result, entry, `models`, simulated and half_width. `too_rare` marks the rows
    where the simulation gives only an upper bound.
    """
    from matplotlib.lines import Line2D

    table = table.assign(too_rare=too_rare)
    styles = dict(zip(models, itertools.cycle(_LINE_STYLES)))
    figure, panels = new_panels(len(fields))
    for panel, (name, field) in zip(panels, fields.items(), strict=True):
        set_title(panel, name, field)
        _draw_result(panel, table[table.result == name], axes, styles, field)
    marks: list[dict[str, Any]] = [{"linestyle": style, "label": name} for name, style in styles.items()]
    marks.append({"linestyle": "", "marker": "o", "label": "simulation, 95% interval"})
    if table.too_rare.any():
        marks.append({"linestyle": "", "marker": "v", "fillstyle": "none", "label": "too rare: upper bound"})
    handles = [Line2D([], [], color="gray", **mark) for mark in marks]
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles), fontsize=8, frameon=False)
    return figure
