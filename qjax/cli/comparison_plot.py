"""Draws a comparison: the models as lines, the simulation as points with their intervals."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from qjax._declare import Field
from qjax.cli.comparison import RARE, Comparison
from qjax.cli.figures import new_panels, plot_text, titled

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STYLES: tuple[Any, ...] = ("-", "--", ":", "-.")
_MOST_SERIES = 10


def draw(panel: Any, comparison: Comparison, name: str) -> None:
    """One result, along the longest axis of the grid or else along its own entries."""
    table, field = comparison.table.query("result == @name"), comparison.fields[name]
    varying = [key for key in (*comparison.axes, "entry") if table[key].nunique() > 1]
    along = "entry" if field.distribution else max(varying, key=lambda key: table[key].nunique(), default="entry")
    others = [key for key in varying if key != along]
    places = pd.to_numeric(table[along], errors="coerce")
    if joined := bool(places.notna().all()) and (along != "entry" or (field.distribution and len(field.axes) == 1)):
        table = table.assign(x=places).sort_values("x")
    else:
        codes, names = pd.factorize(table[along])
        table, shown = table.assign(x=codes), np.arange(0, len(names), math.ceil(len(names) / 12))
        panel.set_xticks(shown, [plot_text(names[i])[:30] for i in shown], rotation=20 * (along != "entry"))

    for i, (values, series) in enumerate(list(table.groupby(others or ["result"], sort=False))[:_MOST_SERIES]):
        colour = f"C{i}"
        for model, style in zip(comparison.models, _STYLES * 2, strict=False):
            line = {"color": colour, "linestyle": style, "linewidth": 1.2}
            if joined:
                panel.plot(series.x, series[model], **line)
            else:
                panel.hlines(series[model], series.x - 0.3, series.x + 0.3, **line)
        label = ", ".join(f"{_axis_name(key, field)} = {value}" for key, value in zip(others, values, strict=False))
        good, rare = series[series.note != RARE], series[series.note == RARE]
        bars = {"fmt": "o", "markersize": 3, "capsize": 2, "color": colour, "label": plot_text(label) or None}
        panel.errorbar(good.x, good.simulated, good.half_width, **bars)
        if not field.distribution:
            panel.plot(rare.x, rare.simulated + rare.half_width, "v", color=colour, fillstyle="none")
    if others:
        panel.legend(fontsize=7)
    heights = table[["simulated", *comparison.models]].to_numpy(float)
    positive = heights[heights > 0]
    if field.probability and not field.distribution and positive.size and positive.max() > 50 * positive.min():
        panel.set_yscale("log", nonpositive="mask")
    panel.set_xlabel(plot_text(_axis_name(along, field)))
    panel.grid(alpha=0.3)


def _axis_name(key: str, field: Field) -> str:
    return ".".join(field.axes) if key == "entry" else key


def figure(comparison: Comparison) -> "Figure":
    """A panel for each result, and one legend that tells the models from the simulation."""
    from matplotlib.lines import Line2D

    made, panels = new_panels(len(comparison.fields))
    for panel, (name, field) in zip(panels, comparison.fields.items(), strict=True):
        draw(titled(panel, name, field), comparison, name)
    marks = dict(zip(comparison.models, _STYLES * 2, strict=False))
    handles = [Line2D([], [], color="gray", linestyle=style, label=name) for name, style in marks.items()]
    handles.append(Line2D([], [], color="gray", linestyle="", marker="o", label="simulation, 95% interval"))
    if (comparison.table.note == RARE).any():
        bound: dict[str, Any] = {"marker": "v", "fillstyle": "none", "label": "too rare: upper bound"}
        handles.append(Line2D([], [], color="gray", linestyle="", **bound))
    made.legend(handles=handles, loc="outside upper center", ncols=len(handles), fontsize=8, frameon=False)
    return made
