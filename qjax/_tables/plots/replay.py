"""The picture of a log: the units that it holds over time, and its outcome against the capacity."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qjax._declare import Field
from qjax._tables.plots.figures import new_figure, set_title

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SLICES = 1000  # of the log's time, each about a pixel wide
_TIME_UNITS = (("days", 86400), ("h", 3600), ("min", 60))
_BELOW_LIMIT = 100  # a logarithmic axis reaches down to the limit over this


class LimitedResult(NamedTuple):
    """One result that has a limit."""

    name: str
    field: Field
    limits: np.ndarray
    curves: Mapping[str, np.ndarray]
    """The result at each capacity, by the replay first and then by each formula."""


def time_unit(span: float) -> tuple[str, int]:
    """Return a unit that suits so many seconds, and the seconds in it."""
    return next(((unit, seconds) for unit, seconds in _TIME_UNITS if span >= 3 * seconds), ("s", 1))


def _draw_held(panel: "Axes", times: np.ndarray, held: np.ndarray, plans: Mapping[str, int | None]) -> None:
    """Draw the most units held in each slice of time, with a line at each plan's capacity."""
    edges = np.linspace(0, times[-1] or 1, _SLICES + 1)
    most = held[np.searchsorted(times, edges[:-1], side="right") - 1]
    lasts = np.append(np.diff(times) > 0, False)
    np.maximum.at(most, np.searchsorted(edges, times[lasts], side="right").clip(1, _SLICES) - 1, held[lasts])
    unit, seconds = time_unit(times[-1])
    panel.stairs(most, edges / seconds, fill=True, color="0.72")
    for i, plan in enumerate(plans.values()):
        if plan is not None:
            panel.axhline(plan, color=f"C{i}", linestyle="--" if i else "-", linewidth=1.2)
    panel.set(xlabel=f"time from the first request ({unit})", ylabel="units", xlim=(0, edges[-1] / seconds))
    panel.set_title("units held with no limit, and the capacity of each plan", fontsize=9)


def _draw_result(panel: "Axes", capacities: np.ndarray, result: LimitedResult, plans: Mapping[str, int | None]) -> None:
    """Draw one result against the capacity, with its limits, and a dot at each plan."""
    for i, (source, curve) in enumerate(result.curves.items()):
        plan = plans[source]
        label = source if plan is None else f"{source}: {plan:,}"
        marked = np.flatnonzero(capacities == plan).tolist()
        panel.plot(capacities, curve, "--o" if i else "-o", color=f"C{i}", label=label, markevery=marked)
    for limit in result.limits:
        panel.axhline(limit, color="black", linestyle=":", linewidth=1, label="limit")
    if not result.field.more_is_better and result.limits.min() > 0:
        panel.set_yscale("log")
        panel.set_ylim(result.limits.min() / _BELOW_LIMIT, 1.3 if result.field.probability else None)
    panel.set_xlabel("capacity")
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    panel.grid(alpha=0.3)
    set_title(panel, result.name, result.field)


def replay_figure(
    times: np.ndarray,
    held: np.ndarray,
    capacities: np.ndarray,
    results: Sequence[LimitedResult],
    plans: Mapping[str, int | None],
) -> "Figure":
    """Return the figure of a log that holds `held` units from each of `times` on. `plans` has a capacity by curve."""
    figure = new_figure(9, 7)
    places = figure.add_gridspec(2, len(results))
    _draw_held(figure.add_subplot(places[0, :]), times, held, plans)
    for i, result in enumerate(results):
        panel = figure.add_subplot(places[1, i])
        _draw_result(panel, capacities, result, plans)
    figure.legend(*panel.get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9)
    return figure
