"""A sweep that keeps only statistics, checked and cut into tasks. A *cell* is one combination of the kept axes."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qjax._backend.machine import require_memory
from qjax._declare import keys
from qjax._declare.classes import numbered
from qjax._engine import blocks
from qjax._engine.feed import Feed
from qjax._engine.grid import Grid, Part, Region, RowNumbers, even_box, regions_within
from qjax._engine.kernel import Kernel
from qjax._engine.plan import Group
from qjax._limits import Limits, names_metrics
from qjax._messages import unknown
from qjax.sweep.job import Job, as_names
from qjax.sweep.space import POINT
from qjax.sweep.statistics import PaddedOutput, Reduction, Statistics

_BYTES_PER_STATISTIC = 40
"""Eight in the tally, and the rest in the copies that merging and labelling make."""


class Share(NamedTuple):
    """The points that one group of the plan computes: every combination of the rows in `parts`, one for each axis."""

    group: Group | None
    """None if the points are known to be out of range."""
    parts: tuple[Part, ...]


class Portion(NamedTuple):
    """One task: a region of the rows of one share, along `Aggregation.row_axes`."""

    share: int
    region: Region
    box: tuple[int, ...]
    """The shape of a full region. Its tiles follow from that, so that all tasks share compiled code."""


def _is_gradient(name: str) -> bool:
    """Return whether an output is named as a gradient is, such as `d_blocking_d_load`."""
    return name.startswith("d_") and "_d_" in name


def _limited_fields(limits: Any) -> tuple[str, ...]:
    """Return the result fields that limits name. A gradient is no field."""
    named = [keys.root(str(key)) for key in limits.keys()] if names_metrics(limits) else []  # noqa: SIM118
    return tuple(dict.fromkeys(name for name in named if not _is_gradient(name)))


class Aggregation(Job):
    """A job whose results are reduced over the dimensions `over`, at the points that meet `limits`.

    Its other arguments are those of `Job`.
    """

    max_block_bytes = blocks.MAX_REDUCED_BYTES

    def __init__(self, *args: Any, over: Sequence[str] | str | None = None, limits: Any = None, **options: Any) -> None:
        options["judged"] = _limited_fields(limits)
        super().__init__(*args, **options)
        self.reduced = self._read_over(over)
        self.kept = [axis for axis in range(len(self.space.shape)) if axis not in self.reduced]
        self.row_axes = [axis for axis in (*self.kept, *self.reduced) if axis != self.plan.size_axis]
        """The axes of a kernel's rows. The kept ones come first, so that the points of a cell lie together."""
        self.cells = tuple(self.space.shape[axis] for axis in self.kept)

        fields = {name: variable.field for name, variable in self.plan.variables.items() if name != "status"}
        chosen = self.programs[0].chosen(fields)
        self.reported = [name for name in fields if name in chosen or name not in self.plan.judged]
        self.num_entries = sum(math.prod(self.plan.variables[name].shape) for name in self.reported)
        self.limits = self._read_limits(limits)
        self.bounds = np.concatenate([np.zeros(0), *self.limits.flat_bounds()])
        self.shares = list(self._shares())
        num_statistics = math.prod(self.cells) * self.num_entries * (len(Statistics._fields) + 2 * len(self.reduced))
        require_memory(
            _BYTES_PER_STATISTIC * num_statistics,
            f"the statistics of {math.prod(self.cells):,} cells",
            "Name more dimensions in `over`, or keep fewer metrics.",
        )

    def _read_over(self, over: Sequence[str] | str | None) -> list[int]:
        """Return the axes to reduce, in the grid's order."""
        dims = self.space.dims
        if not (over is None or isinstance(over, str) or (np.iterable(over) and all(isinstance(n, str) for n in over))):
            raise ValueError(f"over must be a name or a list of names among: {', '.join(dims)}; got {over!r:.60}")
        wanted = dims if over is None else [numbered(name, self.classes) for name in as_names(over)]
        for name in wanted:
            if name not in dims and name in self.space.columns:
                raise ValueError(f"over: {name} is a column of the points, whose rows are the dimension {POINT!r}")
            if name not in dims:
                raise ValueError("over: " + unknown("dimension", name, dims))
        return [axis for axis, name in enumerate(dims) if name in wanted]

    def _read_limits(self, given: Any) -> Limits:
        """Return the limits, which are the same at every point. A plain one is for the only metric."""
        variables = self.plan.variables
        names = [name for name in variables if name != "status"]
        if given is not None and not names_metrics(given):
            names = [name for name in names if not _is_gradient(name)]
        minimums = [name for name in names if variables[name].field.more_is_better]
        limits = Limits(given, {name: variables[name].shape for name in names}, least=minimums, classes=self.classes)
        has_column = any(keys.root(key) == "limits" for key in self.space.columns)
        if has_column or any(bounds.ndim > 1 for bounds in limits.flat_bounds()):
            raise ValueError("the limits of an aggregate are the same at every point: give one number for each entry")
        return limits

    def _shares(self) -> Iterator[Share]:
        """Yield shares that cover the grid. The skipped rows of a table of points are set apart."""
        for group, parts in zip(self.plan.groups, itertools.product(*self.plan.parts), strict=True):
            if not self.space.skipped:
                yield Share(group, parts)
                continue
            is_skipped = np.isin(parts[0].rows, list(self.space.skipped))
            for own_group, is_own in ((group, ~is_skipped), (None, is_skipped)):
                if is_own.any():
                    yield Share(own_group, (parts[0].only(np.flatnonzero(is_own)), *parts[1:]))

    def spans(self, share: Share, region: Region) -> list[slice]:
        """Return a slice of the share's rows along each axis of the grid, for a region along `row_axes`."""
        given = dict(zip(self.row_axes, region, strict=True))
        return [given.get(axis, slice(0, len(part.rows))) for axis, part in enumerate(share.parts)]

    def rows(self, share: Share, region: Region) -> list[RowNumbers]:
        """Return the grid's rows along each of its axes, for a region of a share."""
        return [part.rows[span] for part, span in zip(share.parts, self.spans(share, region), strict=True)]

    def tasks(self, max_points: int) -> Iterator[Portion]:
        """Yield tasks that cover every share in range. A pass over all sizes is never cut."""
        size_axis = self.plan.size_axis
        max_rows = max_points // (1 if size_axis is None else self.space.shape[size_axis])
        for number, (group, parts) in enumerate(self.shares):
            shape = tuple(len(parts[axis].rows) for axis in self.row_axes)
            box = even_box(shape, max(max_rows, 1))
            if group is not None:
                regions = regions_within(tuple(slice(0, length) for length in shape), box)
                yield from (Portion(number, region, box) for region in regions)

    def kernel(self, share: Share) -> tuple[Kernel, Feed]:
        """Return the compiled code of a share in range, for the default device, and its input along `row_axes`."""
        assert share.group is not None
        kernel, feed = self.plan.kernel(share.group, max_bytes=self.max_block_bytes)
        parts = [share.parts[axis] for axis in self.row_axes]
        grid = Grid([part.table for part in parts], [len(part.rows) for part in parts])
        return kernel, dataclasses.replace(feed, grid=grid)

    def reduction(self, box: tuple[int, ...]) -> Reduction:
        """Return how a tile of rows with the shape `box` is reduced."""
        size_axis = self.plan.size_axis
        order = [*self.kept, *self.reduced]
        sizes = None if size_axis is None else (order.index(size_axis), self.space.shape[size_axis])
        limited = tuple(self._padded(name) for name, _ in self.limits.sides)
        reported = tuple(map(self._padded, self.reported))
        return Reduction(box, sizes, len(self.kept), reported, limited, self.limits.sides)

    def _padded(self, name: str) -> PaddedOutput:
        variable = self.plan.variables[name]
        fill = float(variable.beyond_the_end)
        return PaddedOutput(name, variable.shape, None if math.isnan(fill) else fill)
