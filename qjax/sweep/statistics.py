"""Statistics of a block of results, found on its device, and how those of two blocks combine on the host.

A *cell* is one combination of the axes that are kept. An *entry* is one number of one result, such as `blocking.0`.
A *position* numbers the points of a cell in row-major order.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.compiler import compiler_options
from qjax._backend.devices import on_cpu
from qjax._backend.executables import stored_jit
from qjax._backend.padding import from_blocks
from qjax._engine.program import NEEDS
from qjax._limits import Sides
from qjax._status import Status

NOWHERE = np.iinfo(np.int32).max
"""Stands for the position, within a tile, of a point that does not exist."""
FAILURES = (Status.OUT_OF_RANGE, Status.NOT_CONVERGED, Status.NOT_A_NUMBER)

_FOLD = 256  # a CPU vectorises a reduction only across independent sums, so a long one is folded into this many


class Statistics(NamedTuple):
    """What is known of the points that count. Arrays have axes (cell..., entry), but `count` has (cell..., 1)."""

    count: Any
    least: Any
    greatest: Any
    at_least: Any
    """The first position of `least`."""
    at_greatest: Any
    mean: Any
    residue: Any
    """What the true mean exceeds `mean` by. Without it, rounding in a large mean would pass for spread."""
    std: Any

    @classmethod
    def of_nothing(cls, cells: tuple[int, ...], entries: int) -> "Statistics":
        """Return the statistics of cells in which no point counts."""
        shape, last = (*cells, entries), np.iinfo(np.int64).max
        filled = [np.full(shape, value) for value in (np.inf, -np.inf, last, last, 0.0, 0.0, 0.0)]
        return cls(np.zeros((*cells, 1), np.int64), *filled)

    @np.errstate(invalid="ignore")  # an infinite value makes the spread NaN, as in NumPy
    def merged(self, other: "Statistics") -> "Statistics":
        """Return the statistics of the points of both, by Chan's rule for the spread."""
        count = self.count + other.count
        own_share, other_share = self.count / np.maximum(count, 1), other.count / np.maximum(count, 1)
        mean = own_share * self.mean + other_share * other.mean
        own_offset, other_offset = (self.mean - mean) + self.residue, (other.mean - mean) + other.residue
        within = np.hypot(np.sqrt(own_share) * self.std, np.sqrt(other_share) * other.std)
        between = np.sqrt(own_share * other_share) * (own_offset - other_offset)

        def first_at(extreme: np.ndarray, own: tuple[Any, Any], others: tuple[Any, Any]) -> np.ndarray:
            last = np.iinfo(np.int64).max
            return np.minimum(*(np.where(value == extreme, place, last) for value, place in (own, others)))

        least, greatest = np.minimum(self.least, other.least), np.maximum(self.greatest, other.greatest)
        return Statistics(
            count,
            least,
            greatest,
            first_at(least, (self.least, self.at_least), (other.least, other.at_least)),
            first_at(greatest, (self.greatest, self.at_greatest), (other.greatest, other.at_greatest)),
            mean,
            own_share * own_offset + other_share * other_offset,
            np.hypot(within, between),
        )


class PaddedOutput(NamedTuple):
    """An output as the whole sweep has it. One group's may be shorter."""

    name: str
    shape: tuple[int, ...]
    fill: float | None
    """The value of the entries that a group lacks. None stands for NaN, which would be unequal to itself."""


@dataclasses.dataclass(frozen=True)
class Reduction:
    """How the outputs of one call are reduced. Equal ones share compiled code."""

    rows: tuple[int, ...]
    """The shape of a full tile of rows, with the kept axes first."""
    sizes: tuple[int, int] | None
    """For a pass over all sizes: the place of their axis among those of the rows, and its length."""
    num_kept: int
    """How many axes are kept, that of the sizes included."""
    reported: tuple[PaddedOutput, ...]
    limited: tuple[PaddedOutput, ...]
    """The result that each of `sides` bears on."""
    sides: Sides

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of a full tile of points."""
        if self.sizes is None:
            return self.rows
        place, length = self.sizes
        return (*self.rows[:place], length, *self.rows[place:])

    def by_cell(self, rows: Array) -> Array:
        """Return an array with axes (row, size if any, entry) with the axes (entry, cell, position)."""
        points = rows.reshape(*self.rows, *rows.shape[1:])
        if self.sizes is not None:
            points = jnp.moveaxis(points, len(self.rows), self.sizes[0])
        num_cells, num_positions = math.prod(self.shape[: self.num_kept]), math.prod(self.shape[self.num_kept :])
        return jnp.moveaxis(points, -1, 0).reshape(rows.shape[-1], num_cells, num_positions)

    def entries(self, outputs: dict[str, Array], wanted: tuple[PaddedOutput, ...]) -> list[Array]:
        """Return an array with axes (entry, cell, position) for each wanted output of a call."""
        found = []
        for name, shape, fill in wanted:
            rows = from_blocks(outputs[name], math.prod(self.rows)).astype(float)
            leading = rows.ndim - len(shape)
            missing = [(0, full - own) for full, own in zip(shape, rows.shape[leading:], strict=True)]
            rows = jnp.pad(rows, [(0, 0)] * leading + missing, constant_values=np.nan if fill is None else fill)
            found.append(self.by_cell(rows.reshape(*rows.shape[:leading], math.prod(shape))))
        return found

    def flags(self, flags: Array, count: Array, padding: int) -> Array:
        """Return a call's flags with axes (1, cell, position). Rows beyond the first `count` hold `padding`."""
        rows = from_blocks(flags, math.prod(self.rows))[..., None]
        is_real = (jnp.arange(len(rows), dtype=jnp.int32) < count).reshape(-1, *[1] * (rows.ndim - 1))
        return self.by_cell(jnp.where(is_real, rows, padding))


def _over_positions(reduce: Callable[..., Array], values: Array) -> Array:
    """Return `reduce`, such as `jnp.min`, over the last axis of an array with axes (entry, cell, position)."""
    entries, cells, positions = values.shape
    whole = positions - positions % _FOLD
    if whole < 2 * _FOLD or not on_cpu():
        return reduce(values, -1, keepdims=True)
    folded = reduce(values[..., :whole].reshape(entries, cells, whole // _FOLD, _FOLD), -2)
    return reduce(jnp.concatenate([folded, values[..., whole:]], -1), -1, keepdims=True)


def _first(is_it: Array) -> Array:
    """Return the first position at which a flag is true, or `NOWHERE`."""
    positions = jnp.arange(is_it.shape[-1], dtype=jnp.int32)
    return _over_positions(jnp.min, jnp.where(is_it, positions, NOWHERE))


def _count(is_it: Array) -> Array:
    return _over_positions(functools.partial(jnp.sum, dtype=jnp.int32), is_it.astype(jnp.int32))


def _statistics(values: Array, counts: Array, count: Array) -> tuple[Array, ...]:
    """Return the fields of `Statistics` after `count`, for one result. Two passes keep the digits of the spread."""
    share = 1 / jnp.maximum(count, 1).astype(float)
    least = _over_positions(jnp.min, jnp.where(counts, values, jnp.inf))
    greatest = _over_positions(jnp.max, jnp.where(counts, values, -jnp.inf))
    mean = _over_positions(jnp.sum, jnp.where(counts, values, 0)) * share

    # In units of the range, or the squares of probabilities below 1e-154 would underflow.
    unit = jnp.where(greatest - least > 1e-300, greatest - least, 1)
    offsets = jnp.where(counts, (values - mean) * (1 / unit), 0)
    residue = _over_positions(jnp.sum, offsets) * share
    variance = _over_positions(jnp.sum, offsets * offsets) * share - residue * residue
    std = jnp.where(least == greatest, 0 * least, unit * jnp.sqrt(jnp.maximum(variance, 0)))
    at_least, at_greatest = _first(counts & (values == least)), _first(counts & (values == greatest))
    return least, greatest, at_least, at_greatest, mean, unit * residue, std


def _options() -> dict[str, Any]:
    return compiler_options(math.inf, one_core=True)


@functools.partial(stored_jit, description="statistics", static_argnums=[0], options=_options, on_every_device=True)
def reduce_tile(reduction: Reduction, outputs: dict[str, Array], count: Array, bounds: Array) -> tuple[Array, Array]:
    """Return the statistics of a call's first `count` rows, packed so that they travel as one array, and two counts.

    The array has axes (field of `Statistics`, entry, cell). The counts are of the points whose status is not 0, and of
    those that need a costlier method. `bounds` are the signed bounds of the limits.
    """
    status = reduction.flags(outputs["status"], count, Status.PENDING)
    counts, each_bound = status == Status.OK, iter(bounds)
    for (_, sign), values in zip(reduction.sides, reduction.entries(outputs, reduction.limited), strict=True):
        for entry in values:  # a chain of comparisons fuses, where a reduction over them would not
            bound = next(each_bound)
            counts &= (sign * entry <= bound) | (bound == jnp.inf)

    counted = _count(counts)
    each = [_statistics(values, counts, counted) for values in reduction.entries(outputs, reduction.reported)]
    fields = [jnp.concatenate(parts).astype(float) for parts in zip(*each, strict=True)]
    packed = jnp.stack([jnp.broadcast_to(counted.astype(float), fields[0].shape), *fields])[..., 0]
    unfinished = _count(reduction.flags(outputs[NEEDS], count, 0) > 0).sum() if NEEDS in outputs else 0
    return packed, jnp.stack([_count(status > Status.OK).sum(), unfinished])


@functools.partial(stored_jit, description="failures", static_argnums=[0], options=_options, on_every_device=True)
def count_failures(reduction: Reduction, status: Array, count: Array) -> Array:
    """Return an array with axes (4, cell): how many points have each of `FAILURES`, and the position of the first."""
    status = reduction.flags(status, count, Status.PENDING)
    return jnp.concatenate([*(_count(status == code) for code in FAILURES), _first(status > Status.OK)])[..., 0]
