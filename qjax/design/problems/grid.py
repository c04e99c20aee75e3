"""`grid=`: a problem for every combination of some keys' values, as the rows of one table of points."""

import dataclasses
import math
from collections.abc import Mapping, Sequence

import numpy as np

from qjax._declare.classes import numbered
from qjax._errors import TooLargeError
from qjax._tables.points import Points, as_column
from qjax.design.problems.types import GridValues

_MAX_PROBLEMS = 10**7  # a search holds all its rows and their results at once, at about a kilobyte each


def read_grid(grid: GridValues | None) -> dict[str, np.ndarray]:
    """Return the values of each key of a user's grid as an array."""
    if grid is None:
        return {}
    if not isinstance(grid, Mapping):
        raise ValueError(f'grid must be a dict such as {{"load": [10, 20, 30]}}, got {grid!r:.60}')
    return {str(key): as_column(key, values) for key, values in grid.items()}


def combinations(grid: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a column for each key, with a row for each point of the grid. The last key changes fastest."""
    shape = tuple(map(len, grid.values()))
    places = np.indices(shape).reshape(len(shape), math.prod(shape))
    return {key: values[place] for (key, values), place in zip(grid.items(), places, strict=True)}


def crossed(
    points: Points | None, grid: Mapping[str, np.ndarray], classes: Sequence[str]
) -> tuple[Points, tuple[int, ...]]:
    """Return a row for each pair of a row of `points` and a point of the grid, and the shape that those rows fill.

    The axes are those of a sweep: the rows of `points` if there are any, and then the keys of the grid.
    """
    shape = tuple(map(len, grid.values()))
    count = math.prod(shape) * (len(points) if points else 1)
    if count > _MAX_PROBLEMS:
        raise TooLargeError(f"the grid makes {count:,} problems and the limit is {_MAX_PROBLEMS:,}. Use fewer values.")
    columns = {numbered(key, classes): column for key, column in combinations(grid).items()}
    if not points:
        return Points(columns), shape
    for key in columns.keys() & points.columns.keys():
        raise ValueError(f"{key} is in both grid and points")
    own_rows, grid_rows = np.indices((len(points), math.prod(shape))).reshape(2, -1)
    repeated = points.take(own_rows)
    both = repeated.columns | {key: column[grid_rows] for key, column in columns.items()}
    return dataclasses.replace(repeated, columns=both), (len(points), *shape)
