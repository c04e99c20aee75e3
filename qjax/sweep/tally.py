"""What an aggregate knows of some cells so far."""

import collections
import dataclasses
from collections.abc import Sequence

import numpy as np

from qjax._engine.grid import RowNumbers, outer_index
from qjax.sweep.statistics import Statistics


@dataclasses.dataclass
class Tally:
    """The statistics of the points that count, and the points that failed."""

    statistics: Statistics
    failed: np.ndarray
    """For each cell, the points whose status is not 0."""
    codes: collections.Counter[int] = dataclasses.field(default_factory=collections.Counter)
    """How many of them have each status, over all cells."""
    first: tuple[int, ...] | None = None
    """The index in the grid of the first of them."""

    @classmethod
    def of_nothing(cls, cells: tuple[int, ...], entries: int) -> "Tally":
        """Return the tally of no points, in cells of this shape."""
        return cls(Statistics.of_nothing(cells, entries), np.zeros(cells, np.int64))

    def add(self, cells: Sequence[RowNumbers], other: "Tally", origin: Sequence[int] | None = None) -> None:
        """Merge in a tally of other points, whose cells are every combination of these rows of the kept axes.

        `origin` has the rows of this tally's first cell, if they are not 0.
        """
        index = outer_index(cells, origin)
        merged = Statistics(*(field[index] for field in self.statistics)).merged(other.statistics)
        for field, values in zip(self.statistics, merged, strict=True):
            field[index] = values
        self.failed[index] += other.failed
        self.codes.update(other.codes)
        self.first = min((first for first in (self.first, other.first) if first is not None), default=None)
