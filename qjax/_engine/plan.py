"""Sorts the points of a grid into groups that share compiled code, and computes any region of it."""

import functools
import itertools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qjax._backend.devices import devices, on_cpu
from qjax._backend.placement import Work
from qjax._declare import Declaration, keys
from qjax._engine import blocks, groups
from qjax._engine.feed import Feed, Sent
from qjax._engine.fusing import fused_program
from qjax._engine.grid import Grid, Part, Region, outer_index, region_shape
from qjax._engine.interface import AnyModel
from qjax._engine.kernel import Arrays, Kernel, Traced, kernel_for, traced_for
from qjax._engine.one_pass import one_pass_program, takes_one_pass
from qjax._engine.program import Program, UnknownMetricError, Variable
from qjax._engine.rows import Rows, lengthened, take
from qjax._engine.tiles import over_tiles, results_of
from qjax._errors import OutOfRangeError, TooLargeError
from qjax._numerics.special import precision
from qjax._status import Status

MAX_GROUPS = 10_000


class Group(NamedTuple):
    """The computation for points that have the same static values and sizes of one class."""

    program: Program
    operands: dict[str, Any]
    parts: tuple[Part, ...]
    """For each axis of the grid, the group's rows and their traced columns. Its points are all their combinations."""


class _Prepared(dict[Any, tuple[Feed, Traced]]):
    """The feed and the traced program of each group. They are no part of a pickled plan."""

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return _Prepared, ()


class Plan:
    """How to evaluate a model on a grid, in the precision in force. It holds no compiled code, so it can be pickled.

    Args:
        model: what to evaluate.
        fixed: the arguments that do not vary.
        grid: the points.
        inputs: those columns of the grid that the model takes, by key.
        metrics: the result fields to keep. None keeps all but whole distributions.
        gradients: the keys to differentiate by.
        judged: further result fields that limits bear on. They get no gradients.
        static: keys whose values a plain function needs as Python values.
        rounded: the keys that a search changes from call to call. A size among them gets one of a few array bounds.
        batch: the rows by which to choose the blocks. By default, those that there are.
    """

    def __init__(
        self,
        model: AnyModel,
        fixed: Mapping[str, Any],
        grid: Grid,
        inputs: Rows,
        *,
        metrics: tuple[str, ...] | None = None,
        gradients: tuple[str, ...] = (),
        judged: tuple[str, ...] = (),
        static: Collection[str] = (),
        rounded: Collection[str] = (),
        batch: int | None = None,
    ) -> None:
        """Split the inputs into static and traced ones, group the points that share code, and find the outputs."""
        self.model, self.fixed, self.grid, self.batch = model, fixed, grid, batch
        self.metrics, self.gradients, self.judged, self.rounded = metrics, gradients, judged, rounded
        self.chunk_box = grid.shape
        """The largest region that will be computed at once. An accelerator's blocks are no larger."""
        self._sent = Sent()
        dtype = precision().dtype
        self.static = {key: inputs[key] for key in model.static_keys(fixed, inputs, dtype, static)}
        self.traced = {key: model.as_operand(key, inputs[key], dtype) for key in inputs if key not in self.static}
        for key in gradients:
            if key in self.static or model.static_keys(fixed, {key: np.zeros(1)}, dtype, ()):
                raise ValueError(f"{key} is static, so there is no gradient in it")

        self._group_by(self.static)
        self.size_axis = self._find_size_axis()
        """The axis along which the model's pass over all sizes serves every point, or None."""
        classes = self._size_classes()
        if classes:
            self._group_by(self.static | classes)
        outlines = [self._prepare(group)[1].outline for group in filter(None, self.groups)]
        self.variables = {name: _longest([one.variables[name] for one in outlines]) for name in outlines[0].variables}

    def _group_by(self, columns: Mapping[str, np.ndarray]) -> None:
        """Make a group for each combination of the values of `columns`. It is None if they are out of range."""
        wholes, members = [], []
        for axis, length in enumerate(self.grid.shape):
            wholes.append(Part(range(length), self._on_axis(self.traced, axis)))
            on_axis = list(self._on_axis(columns, axis).values())
            labels, first_rows = groups.label_rows(on_axis) if on_axis else (np.zeros(0), ())
            members.append(groups.members_of(labels, len(first_rows)) if len(first_rows) > 1 else [])
        count = math.prod(len(own) or 1 for own in members)
        if count > MAX_GROUPS:
            raise TooLargeError(
                f"{', '.join(columns)} take {count:,} distinct values, each compiled by itself, and the limit is "
                f"{MAX_GROUPS:,}. Sweep fewer of them."
            )
        self.parts = [list(map(whole.only, own)) or [whole] for whole, own in zip(wholes, members, strict=True)]
        """The parts of each axis. `groups` has an entry for every combination of them, in row-major order."""

        self.groups: list[Group | None] = []
        self._prepared = _Prepared()
        errors = []
        for parts in itertools.product(*self.parts):
            try:
                self.groups.append(self._group(parts))
            except OutOfRangeError as error:
                self.groups.append(None)
                errors.append(error)
        if len(errors) == len(self.groups):
            raise errors[0]

    def _on_axis(self, columns: Mapping[str, Any], axis: int) -> Rows:
        return {key: column for key, column in columns.items() if self.grid.axis_of[key] == axis}

    def _group(self, parts: tuple[Part, ...]) -> Group:
        """Return the group of every combination of the rows in these parts."""
        first_rows = {key: parts[self.grid.axis_of[key]].rows[0] for key in self.static}
        static = {key: self.static[key][row : row + 1].tolist()[0] for key, row in first_rows.items()}
        columns = {key: parts[self.grid.axis_of[key]].table[key] for key in self.traced}
        setup, operands = self.model.prepare({**self.fixed, **static}, columns, self.gradients, self.rounded)
        program = Program(self.model, setup, self.metrics, self.gradients, self.judged).with_effort(0)
        return Group(program, operands, parts)

    def _size_classes(self) -> dict[str, np.ndarray]:
        """Return a class for each row of the sizes whose small values should not share code with their large ones."""
        shaping = groups.shaping_keys(self.model, self.traced)
        sizes = {key: self.traced[key] for key in shaping if self.grid.axis_of[key] != self.size_axis}
        if not sizes:
            return {}
        assert isinstance(self.model, Declaration)  # nothing else has sizes
        group = max(filter(None, self.groups), key=lambda group: self.model.footprint(group.program.setup))
        costliest = keys.greatest(group.operands, self.traced)
        classes = groups.classes_by_key(self.model, group.program.setup, costliest, sizes, self.grid.size)
        for key in sizes.keys() & set(self.rounded):
            classes[key] = groups.rounded_up(groups.row_sizes(sizes[key]), self.model.tuning.costly)
        return {key: column for key, column in classes.items() if column.min() < column.max()}

    def _find_size_axis(self) -> int | None:
        """Return the axis that holds the size of the model's `AllSizes` alone, if one pass serves it. Else None."""
        declared = self.model.all_sizes
        if declared is None or declared.size not in self.traced:
            return None
        axis = self.grid.axis_of[declared.size]
        on_axis = [key for key in (*self.traced, *self.static) if self.grid.axis_of[key] == axis]
        groups_in_range = list(filter(None, self.groups))
        if len(on_axis) > 1 or not all(takes_one_pass(g.program, g.operands, self.traced) for g in groups_in_range):
            return None
        try:
            self._feed_and_trace(groups_in_range[0], axis, self.grid.whole[axis])
        except UnknownMetricError:  # the pass leaves out a field that is wanted
            return None
        return axis

    def _feed_and_trace(self, group: Group, size_axis: int | None, sizes: slice | None) -> tuple[Feed, Traced]:
        """Return the input of a group, and its program as traced for that.

        Without a `size_axis` each point is computed alone. With one, a row is a combination of the other axes, and
        computes the slice `sizes` of that axis in one pass.
        """
        key = id(group), size_axis, sizes and (sizes.start, sizes.stop)
        if key not in self._prepared:
            program, parts, crossed = group.program, list(group.parts), {}
            if size_axis is not None:
                all_sizes = parts.pop(size_axis).table
                program, crossed = one_pass_program(program, *all_sizes.values()), take(all_sizes, sizes)
            grid = Grid([part.table for part in parts], [len(part.rows) for part in parts])
            feed = Feed(group.operands, grid, crossed, self._sent)
            self._prepared[key] = feed, traced_for(program, feed)
        return self._prepared[key]

    def _prepare(self, group: Group, region: Region | None = None) -> tuple[Feed, Traced]:
        """Return the input and the traced program with which a group computes a region; by default the whole grid."""
        sizes = None if self.size_axis is None else (region or self.grid.whole)[self.size_axis]
        return self._feed_and_trace(group, self.size_axis, sizes)

    def row_axes(self) -> list[int]:
        """Return the axes whose combinations are the rows of a kernel: all but that of a pass over all sizes."""
        return [axis for axis in range(len(self.grid.shape)) if axis != self.size_axis]

    def kernel(
        self, group: Group, region: Region | None = None, max_bytes: float = blocks.MAX_CHUNK_BYTES
    ) -> tuple[Kernel, Feed]:
        """Return the compiled code of a group for the default device, and its input. `kernel_for` has `max_bytes`."""
        feed, traced = self._prepare(group, region)
        num_rows = feed.grid.size
        if fused := fused_program(traced.program, group.operands, self.batch or num_rows):
            traced = traced_for(fused, feed)
        if not on_cpu():  # a block is computed whole there, so the rest of a larger one would be padding
            num_rows = math.prod(min(len(group.parts[axis].rows), self.chunk_box[axis]) for axis in self.row_axes())
        return kernel_for(traced, blocks.max_block_for(self.batch or num_rows, devices()[0]), max_bytes), feed

    def kernels(self, max_bytes: float = blocks.MAX_CHUNK_BYTES) -> list[Kernel]:
        """Return the compiled code of each group that is in range, for the default device."""
        return [self.kernel(group, None, max_bytes)[0] for group in filter(None, self.groups)]

    def work(self) -> Work:
        """Return the size of the whole computation. Its lanes are those of the group that takes longest."""
        prepared = [self._prepare(group) for group in filter(None, self.groups)]
        each = [
            Work(feed.grid.size * traced.seconds_at(feed), feed.grid.size, traced.held) for feed, traced in prepared
        ]
        return Work(sum(one.core_seconds for one in each), max(each).lanes, max(one.held for one in each))

    def allocate(self, shape: tuple[int, ...]) -> Arrays:
        """Return uninitialised arrays for every output at points of this shape."""
        return {name: np.empty(shape + variable.shape, variable.dtype) for name, variable in self.variables.items()}

    def blank(self, outputs: Arrays, index: Any) -> None:
        """Mark the points at `index` of `outputs` as out of range."""
        for name, variable in self.variables.items():
            outputs[name][index] = Status.OUT_OF_RANGE if name == "status" else variable.fill

    def compute(self, region: Region, into: Arrays | None = None) -> Arrays:
        """Return every output in `region`, with its axes first. `into` gives arrays of that shape to fill."""
        outputs = into or self.allocate(region_shape(region))
        origin = [span.start for span in region]
        for group, parts, own_region in self._groups_in(region):
            found = [(own_region, None)] if group is None else self._tiles(group, region, own_region)
            for tile, arrays in found:
                index = outer_index([part.rows[span] for part, span in zip(parts, tile, strict=True)], origin)
                if arrays is None:
                    self.blank(outputs, index)
                for name, values in (arrays or {}).items():
                    outputs[name][index] = values
        return outputs

    def _groups_in(self, region: Region) -> Iterator[tuple[Group | None, list[Part], Region]]:
        """Yield each group that has points in `region`: it, its parts, and where in those the points lie."""
        present = []
        for parts, wanted in zip(self.parts, region, strict=True):
            spans = enumerate(part.span(wanted) for part in parts)
            present.append([(label, span) for label, span in spans if span.start < span.stop])
        for combination in itertools.product(*present):
            number, own_parts = 0, []
            for parts, (label, _) in zip(self.parts, combination, strict=True):
                number = number * len(parts) + label
                own_parts.append(parts[label])
            yield self.groups[number], own_parts, tuple(span for _, span in combination)

    def _tiles(self, group: Group, region: Region, own_region: Region) -> Iterator[tuple[Region, Arrays | None]]:
        """Yield tiles that cover `own_region`, the group's share of `region`, each with its outputs in its shape."""
        kernel, feed = self.kernel(group, region)
        rows, size_axis = tuple(own_region[axis] for axis in self.row_axes()), self.size_axis
        crossed_shape = kernel.traced.crossed_shape
        for tile, arrays in over_tiles(kernel, feed, rows, functools.partial(results_of, kernel, feed)):
            shaped = {}
            for name, variable in self.variables.items():
                values = lengthened(arrays[name], crossed_shape + variable.shape, variable.beyond_the_end)
                values = values.reshape(region_shape(tile) + values.shape[1:])
                shaped[name] = values if size_axis is None else np.moveaxis(values, len(tile), size_axis)
            yield (tile if size_axis is None else (*tile[:size_axis], region[size_axis], *tile[size_axis:])), shaped


def _longest(variables: Sequence[Variable]) -> Variable:
    """Return the description of one output over all groups. An axis whose length varies takes its longest."""
    shape = np.max([variable.shape for variable in variables], 0).astype(int)
    return variables[0]._replace(shape=tuple(shape.tolist()))
