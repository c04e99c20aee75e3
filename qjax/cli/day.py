"""What the commands add for a day of intervals: the picture of its two plans, and a note on steady states."""

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._declare import Field
from qjax._errors import SweepWarning
from qjax._tables.plots import RowSeries, rows_figure
from qjax._tables.times import find_times
from qjax._tables.units import MAX_PERIODS
from qjax.cli.plots import label_texts, row_series
from qjax.cli.scenario import Scenario
from qjax.models.erlang import call_centre_day

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qjax.design.tasks.day.staffing import DayStaffing

_PLANS = ("planned with the queue carried over", "planned from steady states")
_LONG_CALLS = 0.2  # a handle time above this share of the period is long against it
_OTHER_TASK = 'qjax design with task = "day_staffing" carries the queue from one interval to the next'


def day_figure(given: Scenario, found: "DayStaffing") -> "Figure":
    """Return the profile of a day under both plans: the agents, and what each plan delivers with the queue."""
    names = dict.fromkeys([*found.limited, "service_level", *(given.metrics or ["left_waiting"])])
    fields = {name: call_centre_day.fields[name] for name in names if name != "converged"}
    metrics = {name: (getattr(found.metrics, name), field) for name, field in fields.items()}
    series = [RowSeries("agents", found.agents, Field("agents who take calls"), rival=found.steady_agents)]
    series += [one._replace(rival=getattr(found.steady_metrics, one.name)) for one in row_series(given, metrics)]
    if given.points:
        return rows_figure("The day under two plans", label_texts(given.points), given.points.numbers, series, _PLANS)
    numbers = range(1, len(found.agents) + 1)
    return rows_figure("The day under two plans", {"interval": list(map(str, numbers))}, numbers, series, _PLANS)


def _numbers(value: Any) -> np.ndarray:
    """Return an argument as floats for the rows of a file, or NaN if it is absent or anything else."""
    array = np.asarray(value)
    return array.astype(float) if array.dtype.kind in "iuf" and array.ndim <= 1 else np.array(np.nan)


def _strain(model_name: str, values: dict[str, Any]) -> tuple[np.ndarray, np.ndarray]:
    """Return whether each row of a queueing model is overloaded, and its handle time as a share of its period."""
    load, servers, handle_share = _numbers(values.get("load")), _numbers(values.get("servers")), np.array(np.nan)
    with np.errstate(all="ignore"):
        if model_name == "erlang_a":
            load = _numbers(values.get("arrival_rate")) / _numbers(values.get("service_rate"))
        if model_name == "call_centre":
            handle_share = _numbers(values.get("handle_time")) / _numbers(values.get("period"))
            load, servers = _numbers(values.get("calls")) * handle_share, _numbers(values.get("agents"))
    return (load >= servers) & (load > 0), np.where(load == 0, 0.0, handle_share)


def note_steady_times(given: Scenario, decided: dict[str, Any] | None = None) -> None:
    """Warn if a file's rows are consecutive times that were solved apart, although a queue would pass between them.

    `decided` holds the arguments that a search found, with an entry for each row.
    """
    file = given.points
    if not file or given.name not in ("call_centre", "call_centre_day", "erlang_a", "erlang_c"):
        return
    values = given.fixed | file.inputs | (decided or {})
    if given.name == "call_centre_day":
        if np.ndim(file.inputs.get("calls", 0)) == 1 and len(file.numbers) > 1:
            message = (
                f"each row was solved as a day of one interval, with no calls left from the row above; {_OTHER_TASK}"
            )
            warnings.warn(message, SweepWarning, stacklevel=1)
        return
    count = len(file.numbers)
    values = {name: value for name, value in values.items() if np.shape(_numbers(value)) in ((), (count,))}
    overloaded, handle_share = (np.broadcast_to(part, count) for part in _strain(given.name, values))
    is_long = handle_share > _LONG_CALLS
    if not (overloaded.any() or is_long.any()):
        return
    times = find_times(label_texts(file))
    if times is None or not times.has_clock or times.regularity() < 0.5:
        return

    if np.any(handle_share > MAX_PERIODS["handle_time"]):
        return  # the reader of the file has named the likelier cause, which is a wrong unit
    if overloaded.any():
        first = times.names[overloaded.argmax()]
        cause = f"the interval at {first} is overloaded ({overloaded.sum():,} in all), and leaves a queue to the next"
    else:
        cause = f"calls last up to {np.nanmax(handle_share):.0%} of an interval, and so run on into the next"
    message = f"the rows are consecutive times, and each was solved as a steady state; but {cause}. {_OTHER_TASK}"
    warnings.warn(message, SweepWarning, stacklevel=1)
