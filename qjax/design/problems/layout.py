"""Where each problem stands in the user's table, and which rows of that table were skipped."""

import dataclasses
import functools
import math

import jax
import numpy as np

from qjax._declare import Field
from qjax._tables.labels import as_text
from qjax._tables.points import Points, take_reasons
from qjax.design.problems.types import PyTree


@dataclasses.dataclass(frozen=True)
class Layout:
    """A table of problems with the shape `batch`.

    A *position* counts all the problems of the flattened table. A search sees only those that are not skipped, as
    *rows* numbered from 0 to `count` − 1.
    """

    batch: tuple[int, ...] = ()
    skipped: dict[int, str] = dataclasses.field(default_factory=dict)
    """Why each skipped problem is not solved, by its position."""
    points: Points | None = None
    classes: tuple[str, ...] = ()
    bare: tuple[str, Field] = ("value", Field())
    """The name and description of a result that is one array."""
    grid: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    """The values of each key of the user's grid, each of which is an axis. `points` has a row for each position."""

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """The position of each row."""
        return np.delete(np.arange(math.prod(self.batch)), list(self.skipped))

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.kept)

    @property
    def grid_size(self) -> int:
        """The number of points in the grid, which is 1 if there is none."""
        return math.prod(map(len, self.grid.values()))

    def place(self, row: int | np.integer) -> tuple[int, ...]:
        """Return the index of a row's problem along each axis of the table."""
        return tuple(map(int, np.unravel_index(self.kept[row], self.batch)))

    def name(self, position: int) -> str:
        """Return the words by which the user knows the problem at a position."""
        place = list(map(int, np.unravel_index(position, self.batch)))
        words = []
        if self.points and self.points.index is not None:
            words.append(f"row {self.points.index[position]}")
        for (key, values), index in zip(self.grid.items(), place[len(place) - len(self.grid) :], strict=True):
            value = values[index]
            words.append(f"{key} = {value:.6g}" if isinstance(value, float) else f"{key} = {as_text(value)}")
        return ", ".join(words) or f"problem {place}"

    def per_row(self, value: np.ndarray, axes: int) -> np.ndarray:
        """Return an array with the rows first, from a value whose first `axes` axes broadcast to the table."""
        own_shape = value.shape[axes:]
        size = math.prod(self.batch)
        is_column = self.grid and axes == 1  # the columns of a grid are flat already
        spread = np.broadcast_to(value, ((size,) if is_column else self.batch) + own_shape)
        flat = spread.reshape(size, *own_shape)
        return flat[self.kept] if self.skipped else flat

    def shaped(self, rows: PyTree) -> PyTree:
        """Return a pytree of rows in the shape of the table. A skipped problem is NaN, or false in a flag."""

        def spread(solved: np.ndarray) -> np.ndarray:
            own_shape = np.shape(solved)[1:]
            if not self.skipped:
                return np.reshape(solved, self.batch + own_shape)
            blank = False if np.asarray(solved).dtype == bool else np.nan
            flat = np.full((math.prod(self.batch), *own_shape), blank)
            flat[self.kept] = solved
            return flat.reshape(self.batch + own_shape)

        return jax.tree.map(spread, rows)

    def only(self, positions: np.ndarray) -> tuple["Layout", np.ndarray]:
        """Return the layout of a table of just the problems at `positions`, and the old number of each of its rows."""
        points = self.points.take(positions) if self.points else None
        skipped = take_reasons(self.skipped, positions)
        layout = dataclasses.replace(self, batch=(len(positions),), skipped=skipped, points=points, grid={})
        return layout, np.searchsorted(self.kept, positions[layout.kept])
