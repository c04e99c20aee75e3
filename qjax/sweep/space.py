"""The points of a sweep: named axes, from a table of points and from the keys of a grid."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from qjax._engine.grid import Grid
from qjax._errors import TooLargeError
from qjax._tables.points import Points, as_column

POINT = "point"
MAX_POINTS = 10**13


def count_points(lengths: Iterable[int]) -> int:
    """Return the points in a grid with axes of these lengths. Raise a TooLargeError if there are too many."""
    size = math.prod(lengths)
    if size > MAX_POINTS:
        raise TooLargeError(f"the grid has {size:,} points and the limit is {MAX_POINTS:,}. Use fewer values.")
    return size


@dataclass(frozen=True)
class Axis:
    """One dimension: a grid key, or the rows of a table of points."""

    name: str
    columns: dict[str, np.ndarray]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))


class Space(Grid):
    """The grid of a sweep, with a name for each axis: `point` for the rows of a table, and then the keys of `grid`."""

    def __init__(self, grid: Mapping[str, Any] | None, points: Points | None) -> None:
        self.axes = [] if points is None else [Axis(POINT, points.columns)]
        table = Points({}) if points is None else points
        self.index, self.headers, self.skipped = table.index, table.headers, table.skipped
        for key, values in (grid or {}).items():
            if any(key in (axis.name, *axis.columns) for axis in self.axes):
                raise ValueError(f"{key} is in both grid and points")
            self.axes.append(Axis(key, {key: as_column(key, values)}))
        super().__init__([axis.columns for axis in self.axes])
        self.dims = tuple(axis.name for axis in self.axes)
        count_points(self.shape)
