"""Draws the rows of a user's table as a planner reads them: the worst by name, or the profile of the day."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qjax._declare import Field
from qjax._tables.plots.figures import MAX_PANELS, new_panels, plot_text, set_title, warn_of_left_out
from qjax._tables.times import find_times

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_BARS = 15
_MAX_TICKS = 9
_WITHIN, _BEYOND, _RIVAL = "tab:blue", "tab:red", "tab:orange"


class RowSeries(NamedTuple):
    """One number for each row, drawn in a panel of its own."""

    name: str
    values: np.ndarray
    field: Field
    limit: np.ndarray | None = None
    """Each row's limit, or NaN for a row that has none."""
    more_is_better: bool = False
    rival: np.ndarray | None = None
    """The values under another plan. A profile draws them beside `values`."""

    def beyond_limit(self, values: np.ndarray) -> np.ndarray:
        """Return whether each of `values`, one for each row, breaks that row's limit."""
        limit = np.nan if self.limit is None else self.limit
        return np.less(values, limit) if self.more_is_better else np.greater(values, limit * (1 + 1e-12))  # type: ignore[no-any-return]


class _RowNames(NamedTuple):
    """What the rows are called in a figure."""

    heading: str
    names: list[str]
    are_times: bool = False


def _tell_apart(names: Sequence[str]) -> bool:
    """Return whether nearly all of the names differ."""
    return len(set(names)) >= 0.9 * len(names)


def _side_by_side(columns: Sequence[Sequence[str]]) -> list[str]:
    return [" ".join(parts).strip() for parts in zip(*columns, strict=True)]


def _name_rows(labels: Mapping[str, Sequence[str]], numbers: Sequence[int] | np.ndarray) -> _RowNames:
    """Name the rows by their times, or else by the fewest labels that tell them apart, or else by their numbers."""
    times = find_times(labels)
    columns = {
        header: texts
        for header, texts in labels.items()
        if (len(set(texts)) > 1 or len(texts) == 1) and not (times and header in times.headers)
    }
    # An id such as 007 counts as a word.
    words = [header for header in columns if any(re.search(r"[^-\d.,%]|^0\d", text) for text in columns[header])]
    naming = [header for header in words if _tell_apart(columns[header])]
    # Dates beside the names of sites are days of commissioning, say, and not the order of the rows.
    if times and _tell_apart(times.names) and (times.has_clock or not naming):
        return _RowNames(" ".join(times.headers), times.names, are_times=True)
    if times and times.has_clock and times.regularity() > 0.5 and len(words) == 1:
        names = _side_by_side([columns[words[0]], times.names])
        if _tell_apart(names) and len(set(columns[words[0]])) <= _MAX_TICKS:  # a few days, one after another
            return _RowNames(" ".join([words[0], *times.headers]), names, are_times=True)

    others = [columns[header] for header in columns if header not in words]
    ranked = [*(columns[header] for header in words), *([times.names] if times else []), *others]
    for choice in (*([columns[header]] for header in naming), ranked[:1], ranked[:2], ranked[:3]):
        names = _side_by_side(choice)
        if names and _tell_apart(names):
            return _RowNames("", [name or f"row {number}" for name, number in zip(names, numbers, strict=True)])
    if not ranked:
        return _RowNames("", [f"row {number}" for number in numbers])
    return _RowNames("", [f"{text} (row {number})".strip() for text, number in zip(ranked[0], numbers, strict=True)])


def _show_per_cent(axis: Any, series: RowSeries) -> None:
    """Label an axis in per cent, if the series is a probability."""
    from matplotlib.ticker import FuncFormatter

    if series.field.probability:
        axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:.3g}%"))


def _draw_worst(panel: Any, series: RowSeries, names: Sequence[str]) -> None:
    """Draw a bar for each of the rows that are furthest beyond their limit, or nearest to it."""
    badness = -series.values if series.more_is_better else series.values
    if series.limit is not None:
        with np.errstate(all="ignore"):
            badness = badness / np.where(series.limit > 0, series.limit, 1)
    known = np.flatnonzero(~np.isnan(series.values))
    rows = known[np.argsort(-badness[known], kind="stable")][:_MAX_BARS]
    values, places = series.values[rows], np.arange(len(rows))
    beyond = series.beyond_limit(series.values)

    longest = 1.1 * np.max(abs(values), initial=0, where=np.isfinite(values)) or 1
    bars = panel.barh(places, np.clip(values, -longest, longest), color=np.where(beyond[rows], _BEYOND, _WITHIN))
    texts = [f"{100 * value:.3g}%" if series.field.probability else f"{value:.4g}" for value in values]
    panel.bar_label(bars, texts, padding=6, fontsize=7, bbox={"color": "white", "pad": 0.5})
    panel.set_yticks(places, [plot_text(names[row][:40]) for row in rows], fontsize=8)

    caption = "every row, the worst first"
    if len(rows) < len(known):
        caption = f"the worst {len(rows)} of {len(known):,} rows"
    if series.limit is not None:
        panel.vlines(series.limit[rows], places - 0.5, places + 0.5, color="black", linewidth=1.5)
        caption += f"; {beyond.sum():,} beyond the limit (black)"
    panel.set(xlabel=caption, ylim=(len(rows) - 0.4, -0.6), xmargin=0.18)
    _show_per_cent(panel.xaxis, series)


def _draw_profile(panel: Any, series: RowSeries, rows: _RowNames, plans: Sequence[str]) -> None:
    """Draw the rows in the table's order, each as a step, with a dot where it breaks its limit."""
    edges = np.arange(len(rows.names) + 1)
    width = 1.8 if len(edges) < 400 else 0.6
    lines = [(series.values, _WITHIN, plans[0] if plans else None)]
    if series.rival is not None:
        lines.append((series.rival, _RIVAL, plans[1]))
    for order, (values, colour, label) in enumerate(lines):
        finite = np.where(np.isinf(values), np.nan, values)
        panel.stairs(finite, edges, baseline=None, color=colour, linewidth=width, label=label, zorder=3 - order)
        beyond = series.beyond_limit(values)
        panel.plot(edges[:-1][beyond] + 0.5, finite[beyond], "o", color=_BEYOND, markersize=2.2 * width, zorder=4)
    if series.limit is not None:
        panel.stairs(series.limit, edges, baseline=None, color="black", linestyle="--", label="limit")
    elif np.nanmin(series.values, initial=0) >= 0:
        panel.set_ylim(bottom=0)

    ticks = edges[: -1 : math.ceil(len(rows.names) / _MAX_TICKS)]
    panel.set_xticks(ticks, [plot_text(rows.names[i][:40]) for i in ticks], rotation=30, ha="right", fontsize=8)
    panel.set_xlabel(plot_text(rows.heading))
    panel.grid(alpha=0.3)
    _show_per_cent(panel.yaxis, series)


def rows_figure(
    title: str,
    labels: Mapping[str, Sequence[str]],
    numbers: Sequence[int] | np.ndarray,
    series: Sequence[RowSeries],
    plans: Sequence[str] = (),
) -> "Figure":
    """Return a figure with a panel for each series that is not all zero.

    `labels` has the texts of the table's label columns by header, and `numbers` the rows' numbers in the file.
    `plans` names the two plans behind the series' `values` and `rival`. Such rows are always drawn as a profile.
    """
    shown = [one for one in series if np.any(abs(one.values) > 0)] or list(series[:1])
    warn_of_left_out([one.name for one in shown[MAX_PANELS:]])
    shown = shown[:MAX_PANELS]
    rows = _name_rows(labels, numbers)
    as_profile = rows.are_times or bool(plans)
    figure, panels = new_panels(len(shown), 5.0, 3.5 if as_profile else 4.2)
    figure.suptitle(plot_text(title), fontweight="bold")
    for panel, one in zip(panels, shown, strict=True):
        set_title(panel, one.name, one.field)
        if as_profile:
            _draw_profile(panel, one, rows, plans)
        else:
            _draw_worst(panel, one, rows.names)
    legend = {line.get_label(): line for panel in panels for line in panel.get_legend_handles_labels()[0]}
    if legend:
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=len(legend), fontsize=9, frameon=False)
    return figure
