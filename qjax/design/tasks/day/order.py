"""Checks that the rows of a table are consecutive intervals, and finds the rows at which the queue starts empty."""

import numpy as np

from qjax._errors import SweepWarning, warn_caller
from qjax._tables.cells import cell_text, is_missing
from qjax._tables.points import Points
from qjax._tables.sources import STACKED_HEADER
from qjax._tables.times import DAY, HOUR, RowTimes, find_times

_CLOSED = 2 * HOUR  # after a gap this long the queue starts empty
_ROUND_OFF = 1.0  # seconds by which a time may miss its place
_MAX_NAMED = 3


def _texts(column: np.ndarray) -> list[str]:
    return ["" if is_missing(cell) else cell_text(cell).strip() for cell in column]


def _changes(column: np.ndarray) -> np.ndarray:
    """Return whether each row's label differs from the last one above it. An empty cell continues that label."""
    changes, current = np.zeros(len(column), bool), ""
    for row, text in enumerate(_texts(column)):
        changes[row] = text not in ("", current)
        current = text or current
    return changes


def _times_of(points: Points, keys: list[str]) -> RowTimes | None:
    """Return the times in a table's index or in the columns that set none of the arguments and options `keys`."""
    levels = range(getattr(points.index, "nlevels", 0))
    labels = {
        str(points.index.names[i] or f"index {i}"): np.asarray(points.index.get_level_values(i), object) for i in levels
    }
    for header, column in points.columns.items():
        is_input = header.partition(".")[0] in keys or header in points.headers.values()
        if column.ndim == 1 and not is_input and not (points.stacked and header == STACKED_HEADER):
            labels[header] = column
    return find_times({header: _texts(column) for header, column in labels.items()})


def _duration(seconds: float) -> str:
    return f"{seconds / HOUR:.4g} h" if seconds >= 2 * HOUR else f"{seconds / 60:.4g} min"


def _listed(places: list[str]) -> str:
    """Return the first few places, and how many more there are."""
    more = f"; and {len(places) - _MAX_NAMED:,} more" if len(places) > _MAX_NAMED else ""
    return "; ".join(places[:_MAX_NAMED]) + more


def _check_times(times: RowTimes, periods: np.ndarray, restarts: np.ndarray) -> np.ndarray:
    """Refuse times out of order, warn of gaps, and return whether each row follows a gap long enough to close.

    No time is compared with the one above it in a row that `restarts`.
    """
    where = "the times in " + " and ".join(map(repr, times.headers))
    steps = np.where(restarts[1:], np.nan, times.steps())
    # The periods are in the user's own unit of time: that which fits most steps, of seconds, minutes and hours.
    unit = max((1.0, 60.0, HOUR), key=lambda unit: np.sum(abs(steps - unit * periods[:-1]) <= _ROUND_OFF))
    lengths = unit * periods[:-1]
    # Rows may be named by the ends of their intervals. A step is then as long as the later row.
    gaps = np.where(abs(steps - unit * periods[1:]) <= _ROUND_OFF, 0.0, steps - lengths)

    def pairs(selected: np.ndarray) -> list[str]:
        return [f"{times.names[row]} is followed by {times.names[row + 1]}" for row in np.flatnonzero(selected)]

    at_night = times.seconds[1:] % DAY <= 3 * HOUR
    clocks_go_back = (abs(gaps + HOUR) <= _ROUND_OFF) & at_night & (times.cycle is None)
    out_of_order = (steps <= 0) & ~clocks_go_back
    if out_of_order.any():
        raise ValueError(
            f"{where} are out of order: {_listed(pairs(out_of_order))}. Each row must be the interval after the one "
            "above it: sort the rows, or name with restart_by the column that tells days or queues apart"
        )
    overlaps = (gaps < -_ROUND_OFF) & ~clocks_go_back
    if overlaps.any():
        row = overlaps.argmax()
        raise ValueError(
            f"{where} do not fit the period: {pairs(overlaps)[0]}, which is {_duration(steps[row])} later, but the "
            f"period is {periods[row]:g}, or {_duration(lengths[row])}"
        )

    unread = [repr(times.names[row]) for row in np.flatnonzero(np.isnan(times.seconds))]
    if unread:
        warn_caller(
            f"some of {where} cannot be read, and their rows are taken in order: {_listed(unread)}", SweepWarning
        )
    closed = gaps >= _CLOSED
    for selected, what, consequence in (
        (clocks_go_back, "repeat an hour", "This is taken for the end of summer time"),
        (closed, f"have a gap of {_duration(_CLOSED)} or more", "The queue starts empty after it"),
        ((gaps > _ROUND_OFF) & ~closed, "have a gap", "The queue is carried across it unchanged; add the missing rows"),
    ):
        if selected.any():
            warn_caller(f"{where} {what}: {_listed(pairs(selected))}. {consequence}", SweepWarning)
    return np.append(False, closed)


def find_restarts(points: Points, restart_by: str | None, periods: np.ndarray, keys: list[str]) -> np.ndarray:
    """Return whether the queue starts anew in each row of a table. Gaps and disorder in its times are named.

    `periods` has the length of each row, or NaN. `keys` are the names of the arguments and options that columns set.
    """
    restarts = np.arange(len(points)) == 0
    if points.stacked:
        restarts |= _changes(points.columns[STACKED_HEADER])
    if restart_by is not None:
        try:
            changes = _changes(points.label(restart_by))
        except ValueError as error:
            raise ValueError(f"restart_by: {error}") from None
        if len(points) > 2 and changes.all():
            message = (
                f"restart_by: {restart_by!r} changes in every row, so no queue is carried over. Sort the rows by it"
            )
            warn_caller(message, SweepWarning)
        restarts |= changes
    times = _times_of(points, keys)
    if times is not None and times.has_clock:
        restarts |= _check_times(times, periods, restarts)
    return restarts
