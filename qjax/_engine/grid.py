"""Rows as a Cartesian product of axes, and the boxes into which it is cut."""

import bisect
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax._engine.rows import Rows, count_rows, take

Region = tuple[slice, ...]
"""A box within a grid: a slice along each axis."""

RowNumbers = range | np.ndarray
"""Rows of one axis, in rising order. They are a range where they have no gap."""


def region_shape(region: Region) -> tuple[int, ...]:
    """Return the number of points along each axis of a region."""
    return tuple(part.stop - part.start for part in region)


def even_box(shape: tuple[int, ...], max_points: int, keep_whole: int | None = None) -> tuple[int, ...]:
    """Return the shape of even pieces of at most `max_points`: whole trailing axes, and a part of one more.

    Each such piece is a run of points in row-major order, unless `keep_whole` names an axis to be cut last.
    """
    order = sorted(range(len(shape)), key=lambda axis: (axis != keep_whole, -axis))
    sides = list(shape)
    for axis in order:
        length = shape[axis]
        pieces = math.ceil(length / max(min(length, max_points), 1))
        sides[axis] = math.ceil(length / pieces)
        max_points //= length
    return tuple(sides)


def regions_within(region: Region, box: tuple[int, ...]) -> Iterator[Region]:
    """Yield every piece of the shape `box` in a region, in row-major order. The last along each axis may be shorter."""
    if not region:
        yield ()
        return
    first, side = region[0], box[0]
    for start in range(first.start, first.stop, side):
        for rest in regions_within(region[1:], box[1:]):
            yield slice(start, min(start + side, first.stop)), *rest


def outer_index(rows: Sequence[RowNumbers], origin: Sequence[int] | None = None) -> tuple[Any, ...]:
    """Return the NumPy index of every combination of these rows, in an array whose first rows are `origin`."""
    starts = list(zip(rows, origin or [0] * len(rows), strict=True))
    if sum(not isinstance(own, range) for own in rows) > 1:
        return np.ix_(*(np.asarray(own) - start for own, start in starts))
    return tuple(slice(own.start - i, own.stop - i) if isinstance(own, range) else own - i for own, i in starts)


def rows_at(rows: RowNumbers, places: np.ndarray) -> np.ndarray:
    """Return `rows[places]`, without making an array of a long range."""
    return places + rows.start if isinstance(rows, range) else rows[places]


class Part(NamedTuple):
    """Some rows of one axis of a grid."""

    rows: RowNumbers
    table: Rows
    """The columns of just these rows."""

    def span(self, wanted: slice) -> slice:
        """Return where the axis's rows in the slice `wanted` lie in this part."""
        return slice(bisect.bisect_left(self.rows, wanted.start), bisect.bisect_left(self.rows, wanted.stop))

    def only(self, places: np.ndarray) -> "Part":
        """Return the part that has just the rows at these places of this one. There must be some, in rising order."""
        rows = rows_at(self.rows, places)
        has_gap = rows[-1] - rows[0] >= len(rows)
        return Part(rows if has_gap else range(rows[0], rows[-1] + 1), take(self.table, places))


class Grid:
    """Every combination of one row from each axis. An axis is a table, so a plain table is a grid with one axis.

    `shape` is needed only if a table has no columns and yet stands for several rows.
    """

    def __init__(self, tables: Sequence[Rows], shape: Sequence[int] | None = None) -> None:
        self.tables = tuple(tables)
        self.columns = {key: column for table in tables for key, column in table.items()}
        self.axis_of = {key: axis for axis, table in enumerate(tables) for key in table}
        self.shape = tuple(map(count_rows, tables) if shape is None else shape)
        self.size = math.prod(self.shape)

    @property
    def whole(self) -> Region:
        """The region that holds every point."""
        return tuple(slice(0, length) for length in self.shape)

    def box(self, max_points: int, keep_whole: int | None = None) -> tuple[int, ...]:
        """Return the shape of even chunks of at most `max_points`, as `even_box` cuts them."""
        return even_box(self.shape, max_points, keep_whole)

    def regions(self, box: tuple[int, ...]) -> Iterator[Region]:
        """Yield every chunk of the shape `box`, in row-major order. The last along each axis may be shorter."""
        return regions_within(self.whole, box)

    def spread(self, key: str, column: Any, region: Region) -> Any:
        """Return a column that runs along the axis of `key`, repeated to one row for each point of `region`."""
        axis, shape = self.axis_of[key], region_shape(region)
        later_axes = [1] * (len(shape) - axis - 1)

        def spread_leaf(leaf: np.ndarray) -> np.ndarray:
            own_shape = leaf.shape[1:]
            part = leaf[region[axis]].reshape(shape[axis], *later_axes, *own_shape)
            return np.broadcast_to(part, shape + own_shape).reshape(math.prod(shape), *own_shape)

        return jax.tree.map(spread_leaf, column)
