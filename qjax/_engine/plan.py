"""Sorts the points of a grid into groups that share compiled code, and computes any region of it."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from qjax._backend.devices import devices
from qjax._declare import Declaration, keys
from qjax._engine import blocks, groups
from qjax._engine.grid import Grid, Region, region_shape
from qjax._engine.interface import AnyModel
from qjax._engine.kernel import Arrays, Kernel, kernel_for
from qjax._engine.one_pass import one_pass_program, takes_one_pass
from qjax._engine.program import Program, UnknownMetricError, Variable
from qjax._engine.rows import Rows, lengthened, take
from qjax._errors import OutOfRangeError, TooLargeError
from qjax._numerics.special import precision
from qjax._status import Status

MAX_GROUPS = 10_000


class Group(NamedTuple):
    """The computation for points that have the same static values and sizes of one class."""

    program: Program
    operands: dict[str, Any]
    num_points: int


class Plan:
    """How to evaluate a model on a grid, in the precision in force. It holds no compiled code, so it can be pickled.

    Args:
        model: what to evaluate.
        fixed: the arguments that do not vary.
        grid: the points.
        inputs: those columns of the grid that the model takes, by key.
        metrics: the result fields to keep. None keeps all but whole distributions.
        gradients: the keys to differentiate by.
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
        static: Collection[str] = (),
        rounded: Collection[str] = (),
        batch: int | None = None,
    ) -> None:
        """Split the inputs into static and traced ones, group the points that share code, and find the outputs."""
        self.model, self.fixed, self.grid, self.batch = model, fixed, grid, batch
        self.metrics, self.gradients, self.rounded = metrics, gradients, rounded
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
        kernels = self.kernels()
        self.variables = {name: _longest([k.variables[name] for k in kernels]) for name in kernels[0].variables}

    def _group_by(self, columns: Mapping[str, np.ndarray]) -> None:
        """Make a group for each combination of the values of `columns`. It is None if they are out of range."""
        self._labels: dict[int, np.ndarray] = {}
        members = {}
        for axis in sorted({self.grid.axis_of[key] for key in columns}):
            on_axis = [column for key, column in columns.items() if self.grid.axis_of[key] == axis]
            self._labels[axis], first_rows = groups.label_rows(on_axis)
            members[axis] = groups.members_of(self._labels[axis], len(first_rows))
        self._label_counts = tuple(map(len, members.values()))
        if math.prod(self._label_counts) > MAX_GROUPS:
            raise TooLargeError(
                f"{', '.join(columns)} take {math.prod(self._label_counts):,} distinct values, each compiled by "
                f"itself, and the limit is {MAX_GROUPS:,}. Sweep fewer of them."
            )

        self.groups: list[Group | None] = []
        errors = []
        for labels in np.ndindex(self._label_counts):
            rows_by_axis = {axis: members[axis][label] for axis, label in zip(members, labels, strict=True)}
            try:
                self.groups.append(self._group(rows_by_axis))
            except OutOfRangeError as error:
                self.groups.append(None)
                errors.append(error)
        if len(errors) == len(self.groups):
            raise errors[0]

    def _group(self, rows_by_axis: Mapping[int, np.ndarray]) -> Group:
        """Return the group of the points that have these rows along some axes, and any row along the others."""
        axis_of = self.grid.axis_of
        static = {key: column[rows_by_axis[axis_of[key]][:1]].tolist()[0] for key, column in self.static.items()}
        columns = {
            key: take(column, rows_by_axis.get(axis_of[key], slice(None))) for key, column in self.traced.items()
        }
        setup, operands = self.model.prepare({**self.fixed, **static}, columns, self.gradients, self.rounded)
        lengths = [len(rows_by_axis[axis]) if axis in rows_by_axis else n for axis, n in enumerate(self.grid.shape)]
        program = Program(self.model, setup, self.metrics, self.gradients).with_effort(0)
        return Group(program, operands, math.prod(lengths))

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
            self._kernel(groups_in_range[0], self._sizes_in(self.grid.whole, axis))
        except UnknownMetricError:  # the pass leaves out a field that is wanted
            return None
        return axis

    def _sizes_in(self, region: Region, axis: int | None) -> Rows:
        """Return the sizes along `axis` in a region, as a column under their key. No axis gives no column."""
        if axis is None or self.model.all_sizes is None:
            return {}
        name = self.model.all_sizes.size
        return {name: self.traced[name][region[axis]]}

    def _kernel(self, group: Group, sizes: Rows) -> Kernel:
        """Return the compiled code of a group.

        `sizes` is empty, and each point is then computed alone. Or it holds one column of sizes, all of which each row
        of the other arguments computes in one pass.
        """
        program, num_rows = group.program, group.num_points
        for name in sizes:
            program = one_pass_program(program, self.traced[name])
            num_rows //= len(self.traced[name])
        rows = {key: column for key, column in self.traced.items() if key not in sizes}
        max_block = blocks.max_block_for(self.batch or num_rows, devices()[0])
        return kernel_for(program, group.operands, rows, sizes, max_block)

    def kernels(self) -> list[Kernel]:
        """Return the compiled code of each group that is in range, for the kind of device that is chosen now."""
        sizes = self._sizes_in(self.grid.whole, self.size_axis)
        return [self._kernel(group, sizes) for group in filter(None, self.groups)]

    def allocate(self, shape: tuple[int, ...]) -> Arrays:
        """Return uninitialised arrays for every output at points of this shape."""
        return {name: np.empty(shape + variable.shape, variable.dtype) for name, variable in self.variables.items()}

    def blank(self, outputs: Arrays, index: Any) -> None:
        """Mark the points at `index` of `outputs` as out of range."""
        for name, variable in self.variables.items():
            outputs[name][index] = Status.OUT_OF_RANGE if name == "status" else variable.fill

    def compute(self, region: Region, into: Arrays | None = None) -> Arrays:
        """Return every output in `region`, with its axes first. `into` gives arrays of that shape to fill."""
        shape = region_shape(region)
        outputs = into or self.allocate(shape)
        sizes = self._sizes_in(region, self.size_axis)
        targets = outputs
        crossed_shape: tuple[int, ...] = ()
        if self.size_axis is not None:
            # A row is then a combination of the other axes, and each output has the sizes as its first axis.
            axis, crossed_shape = self.size_axis, (shape[self.size_axis],)
            region = (*region[:axis], slice(0, 1), *region[axis + 1 :])
            targets = {name: np.moveaxis(array, axis, len(shape) - 1) for name, array in outputs.items()}

        count = math.prod(region_shape(region))
        flat = {name: targets[name].reshape(count, *crossed_shape, *v.shape) for name, v in self.variables.items()}
        columns = {key: column for key, column in self.traced.items() if key not in sizes}
        rows = {key: self.grid.spread(key, column, region) for key, column in columns.items()}
        for group, index in self._groups_in(region):
            if group is None:
                self.blank(flat, index)
                continue
            own_rows, own_count = (rows, count) if index is None else (take(rows, index), len(index))
            for part, arrays in self._kernel(group, sizes).run(group.operands, own_rows, own_count, sizes):
                for name, variable in self.variables.items():
                    # A state beyond the end of a distribution has probability 0.
                    fill = 0 if variable.field.distribution else variable.fill
                    values = lengthened(arrays[name], crossed_shape + variable.shape, fill)
                    flat[name][part if index is None else index[part]] = values
        for name, target in targets.items():
            if not np.may_share_memory(flat[name], target):  # the reshape had to copy
                target[...] = flat[name].reshape(target.shape)
        return outputs

    def _groups_in(self, region: Region) -> Iterator[tuple[Group | None, np.ndarray | None]]:
        """Yield each group that has points in `region`, with their places in it. None stands for all places."""
        if len(self.groups) == 1:
            yield self.groups[0], None
            return
        labels = [self.grid.spread_along(axis, column, region) for axis, column in self._labels.items()]
        group_of_point = np.ravel_multi_index(labels, self._label_counts)
        for number in np.unique(group_of_point):
            yield self.groups[number], np.flatnonzero(group_of_point == number)


def _longest(variables: Sequence[Variable]) -> Variable:
    """Return the description of one output over all groups. An axis whose length varies takes its longest."""
    shape = np.max([variable.shape for variable in variables], 0).astype(int)
    return variables[0]._replace(shape=tuple(shape.tolist()))
