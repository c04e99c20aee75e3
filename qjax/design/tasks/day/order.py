"""Sorts the rows of a table into runs of consecutive intervals, and checks their times."""

from collections.abc import Sequence

import numpy as np

from qjax._errors import SweepWarning, warn_caller
from qjax._tables.cells import cell_text, is_missing
from qjax._tables.points import Points
from qjax._tables.sources import STACKED_HEADER
from qjax._tables.times import DAY, HOUR, RowTimes, find_times

_CLOSED = 2 * HOUR  # after a gap this long the queue starts empty
_ROUND_OFF = 1.0  # seconds by which a time may miss its place
_MAX_NAMED = 3  # places in one message, which shows the pattern and still fits a few lines


def _texts(column: np.ndarray) -> list[str]:
    return ["" if is_missing(cell) else cell_text(cell).strip() for cell in column]


def _labels(column: np.ndarray) -> list[str]:
    """Return each row's label as text. An empty cell continues the label above it."""
    labels = _texts(column)
    for row in range(1, len(labels)):
        labels[row] = labels[row] or labels[row - 1]
    return labels


def _queue_numbers(points: Points, restart_by: Sequence[str]) -> np.ndarray:
    """Return a number for each row that is equal for the rows of one queue, and rises with each new queue."""
    try:
        columns = [points.label(header) for header in restart_by]
    except ValueError as error:
        raise ValueError(f"restart_by: {error}") from None
    if points.stacked:
        columns.append(points.columns[STACKED_HEADER])
    if not columns:
        return np.zeros(len(points), int)
    numbers: dict[tuple[str, ...], int] = {}
    queues = [numbers.setdefault(label, len(numbers)) for label in zip(*map(_labels, columns), strict=True)]
    if restart_by and len(numbers) == len(points) > 2:
        headers = " and ".join(map(repr, restart_by))
        warn_caller(f"restart_by: no two rows have the same {headers}, so no queue is carried over", SweepWarning)
    return np.array(queues)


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


def _later_blocks(rows: np.ndarray, times: RowTimes) -> np.ndarray:
    """Return whether each row begins a block whose label was used before at another time, as by last week's Monday.

    `rows` are the positions in the table, sorted by queue, and `times` are in that order.
    """
    begins_block = np.append(True, np.diff(rows) != 1)
    block = np.cumsum(begins_block)
    is_long = np.bincount(block)[block] > 1
    steps = times.steps()
    follows_on = (steps > 0) & (steps < times.usual_step() + _CLOSED) & times.has_clock
    return begins_block & is_long & np.append(False, is_long[:-1] & ~follows_on)


def find_runs(points: Points, restart_by: Sequence[str], periods: np.ndarray, keys: list[str]) -> list[np.ndarray]:
    """Return the positions of the rows in each run of consecutive intervals. Gaps and disorder in the times are named.

    Args:
        points: the table. The rows of several queues may alternate in it.
        restart_by: the headers of the columns that tell queues or days apart.
        periods: the length of each row, or NaN.
        keys: the names of the arguments and options that columns set.
    """
    queues = _queue_numbers(points, restart_by)
    rows = np.argsort(queues, kind="stable")
    restarts = np.diff(queues[rows], prepend=-1) != 0
    times = _times_of(points, keys)
    if times is not None:
        times = times._replace(names=[times.names[row] for row in rows], seconds=times.seconds[rows])
        restarts |= _later_blocks(rows, times)
        if times.has_clock:
            restarts |= _check_times(times, periods[rows], restarts)
    return np.split(rows, np.flatnonzero(restarts)[1:])
