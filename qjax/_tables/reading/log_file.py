"""Turns the rows of a file into one log of requests."""

import re
from pathlib import Path

import numpy as np

from qjax._declare import Instants, keys
from qjax._tables.cells import cell_text
from qjax._tables.meanings import declaration_of
from qjax._tables.quantities import DURATION
from qjax._tables.reading.points_file import PointsFile
from qjax._tables.times import DAY
from qjax._tables.units import some_rows, warn


def _warn_of_midnight(file: PointsFile, key: str, path: Path) -> None:
    """Warn if a column has times of day with no date, and goes back by over half a day from one row to the next."""
    header = file.headers[key]
    steps_back = np.flatnonzero(np.diff(file.values[key]) < -DAY / 2)
    if len(steps_back) and re.fullmatch(DURATION, cell_text(file.cells[header][steps_back[0]])):
        warn(
            f"{path}: column {header!r} has no dates, so all its times are on one day, although it goes back at "
            f'{file.row_name(steps_back[0] + 1)}. For several days, name two columns: {key} = ["Date", "{header}"]'
        )


def log_in(file: PointsFile, path: Path) -> dict[str, np.ndarray]:
    """Return each argument that the file sets, with an entry for each row that is not skipped.

    The columns of a list, such as a date and a time of day, are added up.
    """
    if file.skipped:
        rows = some_rows(file.numbers[list(file.skipped)].tolist(), len(file.skipped))
        warn(f"{path}: the log is replayed without {rows}. The first is {next(iter(file.skipped.values()))}")
    log: dict[str, np.ndarray] = {}
    for key in filter(file.wanted.takes, file.values):
        if file.values[key].dtype == object:
            raise ValueError(f"{path}: column {file.headers[key]!r} must hold one number in each row")
        name = keys.root(key)
        if key == name and isinstance(declaration_of(file.wanted.function, key), Instants):
            _warn_of_midnight(file, key, path)
        log[name] = log.get(name, 0) + np.delete(file.values[key], list(file.skipped))
    return log
