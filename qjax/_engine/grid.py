"""Rows as a Cartesian product of axes, which are crossed only a region at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from qjax._engine.rows import Rows, count_rows

Region = tuple[slice, ...]
"""A box within a grid: a slice along each axis."""


def region_shape(region: Region) -> tuple[int, ...]:
    """Return the number of points along each axis of a region."""
    return tuple(part.stop - part.start for part in region)


class Grid:
    """Every combination of one row from each axis. An axis is a table, so a plain table is a grid with one axis."""

    def __init__(self, tables: Sequence[Rows]) -> None:
        self.columns = {key: column for table in tables for key, column in table.items()}
        self.axis_of = {key: axis for axis, table in enumerate(tables) for key in table}
        self.shape = tuple(count_rows(table) for table in tables)
        self.size = math.prod(self.shape)

    @property
    def whole(self) -> Region:
        """The region that holds every point."""
        return tuple(slice(0, length) for length in self.shape)

    def box(self, max_points: int, keep_whole: int | None = None) -> tuple[int, ...]:
        """Return the shape of even chunks of at most `max_points`: whole trailing axes, and a part of one more.

        Each such chunk is a run of points in row-major order, unless `keep_whole` names an axis to be cut last.
        """
        order = sorted(range(len(self.shape)), key=lambda axis: (axis != keep_whole, -axis))
        sides = list(self.shape)
        for axis in order:
            length = self.shape[axis]
            pieces = math.ceil(length / max(min(length, max_points), 1))
            sides[axis] = math.ceil(length / pieces)
            max_points //= length
        return tuple(sides)

    def counts(self, box: tuple[int, ...]) -> tuple[int, ...]:
        """Return how many chunks of the shape `box` lie along each axis."""
        return tuple(math.ceil(length / side) for length, side in zip(self.shape, box, strict=True))

    def regions(self, box: tuple[int, ...]) -> Iterator[Region]:
        """Yield every chunk of the shape `box`, in row-major order. The last along each axis may be shorter."""
        counts = self.counts(box)
        for number in range(math.prod(counts)):
            place = map(int, np.unravel_index(number, counts))
            sides = zip(place, box, self.shape, strict=True)
            yield tuple(slice(i * side, min((i + 1) * side, length)) for i, side, length in sides)

    def spread(self, key: str, column: Any, region: Region) -> Any:
        """Return a column that runs along the axis of `key`, repeated to one row for each point of `region`."""
        return self.spread_along(self.axis_of[key], column, region)

    def spread_along(self, axis: int, column: Any, region: Region) -> Any:
        """Return a column that runs along `axis`, repeated to one row for each point of `region`."""
        shape = region_shape(region)
        later_axes = [1] * (len(shape) - axis - 1)

        def spread_leaf(leaf: np.ndarray) -> np.ndarray:
            own_shape = leaf.shape[1:]
            part = leaf[region[axis]].reshape(shape[axis], *later_axes, *own_shape)
            return np.broadcast_to(part, shape + own_shape).reshape(math.prod(shape), *own_shape)

        return jax.tree.map(spread_leaf, column)
