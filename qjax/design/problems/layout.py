"""Where each problem stands in the user's table, and which rows of that table were skipped."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np

from qjax._declare import Field
from qjax._tables.points import Points, take_reasons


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

    @functools.cached_property
    def kept(self) -> np.ndarray:
        """The position of each row."""
        return np.delete(np.arange(math.prod(self.batch)), list(self.skipped))

    @property
    def count(self) -> int:
        """The number of rows."""
        return len(self.kept)

    def place(self, row: Any) -> tuple[int, ...]:
        """Return the index of a row's problem along each axis of the table."""
        return tuple(map(int, np.unravel_index(self.kept[row], self.batch)))

    def name(self, position: int) -> str:
        """Return the words by which the user knows the problem at a position."""
        if self.points and self.points.index is not None:
            return f"row {self.points.index[position]}"
        return f"problem {list(map(int, np.unravel_index(position, self.batch)))}"

    def per_row(self, value: np.ndarray, axes: int) -> np.ndarray:
        """Return an array with the rows first, from a value whose first `axes` axes broadcast to the table."""
        own_shape = value.shape[axes:]
        flat = np.broadcast_to(value, self.batch + own_shape).reshape(math.prod(self.batch), *own_shape)
        return flat[self.kept] if self.skipped else flat

    def shaped(self, rows: Any) -> Any:
        """Return a pytree of rows in the shape of the table. A skipped problem is NaN, or false in a flag."""

        def spread(solved: Any) -> np.ndarray:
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
        layout = dataclasses.replace(self, batch=(len(positions),), skipped=skipped, points=points)
        return layout, np.searchsorted(self.kept, positions[layout.kept])
