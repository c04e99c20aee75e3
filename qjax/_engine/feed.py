"""Feeds a kernel: the axes of a grid go to the device once, and each call makes its own points from them.

One call computes a *tile*, a box within the grid. It gets a *window* of each axis, and the tile's place in those
windows. A window has a fixed length, so that grids of any size share compiled code.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.devices import is_cpu
from qjax._engine.grid import Grid, Region, region_shape
from qjax._engine.rows import Rows, take

_SHORT_WINDOW = 2**17
"""The window of any axis up to this length, where a call has more rows than that. No call on a CPU has."""

_EXACT_IN_FLOAT32 = 2**19
"""Up to this n, (n + ½)/d lies further from a whole number than a few roundings in float32 can move it."""

_MAX_KEPT_BYTES = 2**28
"""The most input of one plan that stays on a device. Beyond it, windows are sent again for each call."""


class Tile(NamedTuple):
    """The points of one call, as its compiled code takes them."""

    windows: tuple[Rows, ...]
    """For each axis, a stretch of its table that covers the tile."""
    place: Any
    """Integers with axes (2, axis): the tile's first row in each window, and its number of rows there."""

    def rows(self, first: Array | int, count: int, capacity: int) -> Rows:
        """Return `count` points from number `first` on, in row-major order, under tracing. The last one repeats.

        `capacity` is the most points that the tile can have.
        """
        origin, shape = self.place
        numbers, last = jnp.arange(count, dtype=jnp.int32) + first, shape.prod(dtype=jnp.int32) - 1

        def stretch(column: Array) -> Array:
            is_inside = (numbers <= last).reshape(count, *[1] * (column.ndim - 1))
            return jnp.where(is_inside, lax.dynamic_slice_in_dim(column, first, count), column[last])

        if len(self.windows) == 1:  # a table's window begins with its tile, and a slice is faster than a look-up
            return jax.tree.map(stretch, self.windows[0])  # type: ignore[no-any-return]
        rows: Rows = {}
        rest = jnp.minimum(numbers, last)
        for axis in reversed(range(len(self.windows))):
            outer = _quotient(rest, shape[axis], capacity) if axis else jnp.zeros_like(rest)
            index = origin[axis] + rest - outer * shape[axis]
            rows |= jax.tree.map(functools.partial(_look_up, index=index), self.windows[axis])
            rest = outer
        return rows


def _quotient(numbers: Array, divisor: Array, bound: int) -> Array:
    """Return `numbers // divisor` for numbers from 0 up to `bound`. A CPU has vector units for floats only."""
    if bound > _EXACT_IN_FLOAT32:
        return lax.div(numbers, divisor)
    return ((numbers.astype(jnp.float32) + 0.5) * (1 / divisor.astype(jnp.float32))).astype(jnp.int32)


def _look_up(column: Array, index: Array) -> Array:
    return column.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Sent:
    """The inputs that one plan has sent to its devices and will need again. Any thread may use it."""

    def __init__(self) -> None:
        self._arrays: dict[Hashable, Any] = {}
        self._bytes: dict[jax.Device, int] = {}

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Sent, ()  # another process sends its own

    def once(self, key: Hashable, make: Callable[[], Any], device: jax.Device) -> Any:
        """Return the arrays `make()` on the device, which are sent only at the first use of `key` if there is room."""
        if (key, device) in self._arrays:
            return self._arrays[key, device]
        arrays = jax.device_put(make())
        total = self._bytes.get(device, 0) + sum(leaf.nbytes for leaf in jax.tree.leaves(arrays))
        if total <= _MAX_KEPT_BYTES:
            self._arrays[key, device], self._bytes[device] = arrays, total
        return arrays


def _window(table: Rows, start: int, length: int) -> Rows:
    """Return `length` rows of a table from `start` on. Zeros follow its end, and are never read."""

    def cut(column: np.ndarray) -> np.ndarray:
        if start + length <= len(column):
            return column[start : start + length]
        padded = np.zeros((length, *column.shape[1:]), column.dtype)
        padded[: len(column) - start] = column[start:]
        return padded

    return jax.tree.map(cut, table)  # type: ignore[no-any-return]


@dataclasses.dataclass(frozen=True)
class Feed:
    """All the input of a kernel."""

    operands: dict[str, Any]
    """The arguments that do not vary."""
    grid: Grid
    """The rows, whose columns are in the types that compiled code takes."""
    crossed: Rows = dataclasses.field(default_factory=dict)
    """The sizes of a pass over all sizes, which are crossed with every row, or nothing."""
    sent: Sent = dataclasses.field(default_factory=Sent)

    def columns(self, region: Region) -> Rows:
        """Return the part of each column that lies in a region. They are not crossed."""
        pairs = zip(self.grid.tables, region, strict=True)
        return {key: column for table, span in pairs for key, column in take(table, span).items()}

    def points(self, region: Region, numbers: np.ndarray) -> Rows:
        """Return a table of the points with these numbers in a region, which count in row-major order."""
        places: Sequence[np.ndarray] = np.unravel_index(numbers, region_shape(region)) if region else ()
        tables = [take(t, span.start + place) for t, span, place in zip(self.grid.tables, region, places, strict=True)]
        return {key: column for table in tables for key, column in table.items()}

    def arguments(self, region: Region, capacity: int, device: jax.Device) -> tuple[dict[str, Any], Tile, Rows]:
        """Return the operands, the tile and the crossed sizes for a call that computes `region` on the default device.

        `capacity` is the most rows that such a call takes.
        """
        shape = region_shape(region)
        has_other_tiles = math.prod(shape) < self.grid.size

        def send(key: Hashable, make: Callable[[], Any], is_used_again: bool) -> Any:
            if is_used_again:
                return self.sent.once(key, make, device)
            return make() if is_cpu(device) else jax.device_put(make())  # now, and not in the turn to launch

        windows, origin = [], []
        for table, span, length, own in zip(self.grid.tables, region, self.grid.shape, shape, strict=True):
            window = min(capacity, _SHORT_WINDOW) if length <= _SHORT_WINDOW and len(shape) > 1 else capacity
            is_whole = length <= window and len(shape) > 1
            start = 0 if is_whole else span.start
            is_cut_elsewhere = math.prod(shape) // own < self.grid.size // length
            cut = functools.partial(_window, table, start, window)
            windows.append(send((id(table), start, window), cut, has_other_tiles if is_whole else is_cut_elsewhere))
            origin.append(span.start - start)
        operands = send(id(self.operands), lambda: self.operands, has_other_tiles)
        crossed = send(id(self.crossed), lambda: self.crossed, has_other_tiles)
        return operands, Tile(tuple(windows), np.array([origin, shape], np.int32)), crossed
