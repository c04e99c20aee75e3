"""Compiled code for a program: blocks of rows that suit the device, looped over in calls of one fixed shape."""

import functools
import math
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.compiler import compiler_options
from qjax._backend.devices import devices, on_cpu, require_device_memory, turn_to_launch
from qjax._backend.executables import remembered, stored_jit
from qjax._declare import Instants, Key, keys
from qjax._engine import blocks
from qjax._engine.feed import Feed, Tile
from qjax._engine.grid import Region
from qjax._engine.program import NEEDS, Program
from qjax._engine.rows import Rows
from qjax._engine.threads import raise_if_stopped
from qjax._numerics.special import precision

Arrays = dict[str, np.ndarray]

_SECONDS_PER_OPERATION = 1e-10  # the median over the benchmark's models
_SECONDS_PER_DECLARED_OPERATION = 1e-9  # a model counts the steps of its method, not their arithmetic
_SECONDS_PER_BYTE = 5e-10  # of a row's input and output, which is copied into pages that are new


class Traced:
    """A program at inputs of given shapes, and what follows from that on any device. It is traced at most once.

    Args:
        program: what to compute at a point.
        operands: the shapes of the fixed operands.
        row: the shapes of the values in one row.
        crossed: the shapes of columns that are crossed with every row: the sizes of a pass over all sizes, or nothing.
            If there are any, each output has their axis after that of the rows.
    """

    def __init__(self, program: Program, operands: dict[str, Any], row: Rows, crossed: Rows) -> None:
        self.program = program
        self.crossed_shape = next((column.shape for column in crossed.values()), ())
        point = row | {key: jax.ShapeDtypeStruct((), column.dtype) for key, column in crossed.items()}
        self.trace = functools.cache(lambda: program.trace(operands, point))
        self.outline = outline = remembered(("outline", program, operands, point), lambda: self.trace()[1])
        self.shares_work = program.model.shares_work(point)

        output_bytes = sum(math.prod(v.shape) * v.dtype.itemsize for v in outline.variables.values())
        input_bytes = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))
        self.row_bytes = input_bytes + output_bytes * math.prod(self.crossed_shape)
        if crossed or not program.model.is_declared:
            self.held = self.touched = max(4 * outline.widest, self.row_bytes)
        else:
            # What a gradient stores counts against the memory, but only what its loops touch against the cache.
            self.touched = program.model.footprint(program.setup)
            self.held = 2 * max(self.touched, outline.widest) if program.gradients else self.touched

    @property
    def seconds(self) -> float:
        """About how long one core of a CPU takes for a row."""
        return _SECONDS_PER_OPERATION * self.outline.operations + _SECONDS_PER_BYTE * self.row_bytes

    def seconds_at(self, feed: Feed) -> float:
        """Return `seconds` for the rows of a feed. The model may know that its loops end early at their values."""
        program = self.program
        if not getattr(program.model, "operations_formula", None):
            return self.seconds
        declared = program.model.operations(program.setup, keys.greatest(feed.operands, feed.grid.columns))
        passes = 1 + 2 * len(program.gradients)
        return min(self.seconds, passes * declared * _SECONDS_PER_DECLARED_OPERATION or math.inf)


class Blocking(NamedTuple):
    """How a kernel's rows are cut."""

    block: int
    """The rows that are computed at once."""
    blocks: int
    """The most blocks in one call."""
    cpu_max_block: int | None
    """On a CPU, the limit from which they follow, which also says how much work there is. None on an accelerator."""


@functools.lru_cache(maxsize=256)
def _blocking(traced: Traced, max_block: int, max_bytes: float, device: jax.Device, is_host: bool) -> Blocking:
    """Return the blocks for the default `device`. `max_bytes` limits the input and output of one on an accelerator."""
    program = traced.program
    require_device_memory(traced.held, "one point of this sweep", "Use smaller sizes, or fewer metrics and gradients.")
    if not is_host:
        limit = min(max_block, max_bytes / traced.row_bytes)
        return Blocking(blocks.device_block(device, traced.held + traced.row_bytes, limit), 1, None)
    tuning = blocks.ONE_PASS_TUNING if traced.crossed_shape else program.model.tuning
    tuning = blocks.FUSED_TUNING if program.is_fused else tuning
    fitting = blocks.cpu_block(traced.touched, traced.held, tuning, bool(program.gradients), max_block)
    block = min(blocks.MAX_CPU_BLOCK, max_block) if traced.shares_work else fitting
    return Blocking(block, blocks.cpu_blocks_per_call(block, traced.row_bytes), max_block)


class Kernel:
    """Evaluates a program at the points of a tile, on any local device. It compiles once for each kind of device."""

    def __init__(self, traced: Traced, blocking: Blocking) -> None:
        self.traced, self.program, self.variables = traced, traced.program, traced.outline.variables
        self.block, self.blocks, self._cpu_max_block = blocking
        self.capacity = self.block * self.blocks
        """The most rows in one call."""
        self.smaller: Kernel | None = None
        """The kernel with smaller blocks that stands in for this one, once this has run out of memory."""
        description = "kernel", self.program, tuple(blocking)
        self.compiled = stored_jit(self._loop, description, options=self._options, on_every_device=True)
        self._warm: set[Any] = set()
        self._compiling = threading.Lock()

    def _options(self) -> dict[str, Any]:
        """Return XLA's options: on a CPU, a quick start for little work and a fast run for much."""
        model, max_block = self.program.model, self._cpu_max_block
        if max_block is None:
            return {}
        # A simulator or a replay runs long on little memory, and of a plain function nothing is known.
        runs_long = any(isinstance(kind, Key | Instants) for kind in model.parameters.values())
        is_brief = max_block in blocks.SMALL_BLOCKS and model.is_declared and not (model.tuning.costly or runs_long)
        return compiler_options(
            self.traced.held * max_block if is_brief else math.inf,
            model.tuning.cpu_options,
            one_core=max_block > 1,
            barriers=self.traced.outline.has_barriers and not self.traced.shares_work,
        )

    def _loop(self, operands: dict[str, Any], tile: Tile, crossed: Rows) -> dict[str, Array]:
        """Return the outputs at the points of a tile, with axes (block number, row, ...). Spare blocks are skipped."""
        at_point = self.traced.trace()[0]

        def at_row(row: Rows) -> dict[str, Array]:
            if not crossed:
                return at_point(operands, row)
            # The model's pass over all sizes does not depend on the size, so this `vmap` runs it once.
            return jax.vmap(lambda sizes: at_point(operands, row | sizes))(crossed)

        def rows_of(i: Array | int) -> Rows:
            return tile.rows(i * self.block, self.block, self.capacity)

        at_block = jax.vmap(at_row, axis_size=self.block)
        if self._cpu_max_block is None:  # a loop would make the host wait for the accelerator
            return {name: value[None] for name, value in at_block(rows_of(0)).items()}

        # The loop carries a grid's rows, or XLA would fuse their look-up into the model, off the vector units.
        carried_rows = rows_of if len(tile.windows) > 1 else lambda _: None

        def next_block(i: Array, state: tuple[Rows | None, dict[str, Array]]) -> tuple[Rows | None, dict[str, Array]]:
            rows, outputs = state
            block = at_block(rows or rows_of(i))
            outputs = {name: lax.dynamic_update_index_in_dim(outputs[name], block[name], i, 0) for name in outputs}
            return carried_rows(i + 1), outputs

        leading = (self.blocks, self.block, *self.traced.crossed_shape)
        empty = {name: jnp.empty(leading + v.shape, v.dtype) for name, v in self.variables.items()}
        if self.program.effort is not None or self.program.is_fused:
            empty[NEEDS] = jnp.empty(leading, jnp.int8)
        num_blocks = (tile.place[1].prod(dtype=jnp.int32) + self.block - 1) // self.block
        return lax.fori_loop(jnp.int32(0), num_blocks, next_block, (carried_rows(0), empty))[1]  # type: ignore[no-any-return]

    def launch(self, feed: Feed, region: Region) -> dict[str, Array]:
        """Start the points of a tile on the default device. Return their outputs, which stay there."""
        device = devices()[0]
        with jax.default_device(device):  # JAX would compile again for a thread that names no device
            operands, tile, crossed = feed.arguments(region, self.capacity, device)
            signature = (
                device,
                *(tuple((key, len(jax.tree.leaves(c)[0])) for key, c in w.items()) for w in tile.windows),
            )
            if signature in self._warm:
                with turn_to_launch(device):
                    return self.compiled(operands, tile, crossed)  # type: ignore[no-any-return]
            with self._compiling:  # other threads wait for this compilation, instead of repeating it
                raise_if_stopped()
                outputs: dict[str, Array] = self.compiled(operands, tile, crossed)
                self._warm.add(signature)
            return outputs

    def rows_per_call(self, feed: Feed, region: Region) -> int:
        """Return how many rows of a region one call may take, so that it ends within a few seconds."""
        model = self.program.model
        if self.blocks == 1 or not getattr(model, "operations_formula", None):
            return self.capacity
        operations = model.operations(self.program.setup, keys.greatest(feed.operands, feed.columns(region)))
        return self.block * int(np.clip(blocks.CALL_OPERATIONS / (1 + operations * self.block), 1, self.blocks))


_building = threading.Lock()


@functools.lru_cache(maxsize=256)
def _cached_trace(program: Program, structure: Any, shapes: tuple[Any, ...], _dtype: np.dtype) -> Traced:
    return Traced(program, *jax.tree.unflatten(structure, shapes))


@functools.lru_cache(maxsize=256)
def _cached_kernel(traced: Traced, blocking: Blocking) -> Kernel:
    return Kernel(traced, blocking)


def traced_for(program: Program, feed: Feed) -> Traced:
    """Return the program as traced for inputs of the shapes in `feed`. It is kept for later."""
    row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), feed.grid.columns)
    leaves, structure = jax.tree.flatten((feed.operands, row, feed.crossed))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    with _building:
        return _cached_trace(program, structure, shapes, precision().dtype)


def kernel_for(traced: Traced, max_block: int, max_bytes: float = blocks.MAX_CHUNK_BYTES) -> Kernel:
    """Return the kernel for the default device, with blocks of at most `max_block` rows. It is kept for later.

    On an accelerator, the input and output of a block also take at most `max_bytes`.
    """
    blocking = _blocking(traced, max_block, max_bytes, devices()[0], on_cpu())
    with _building:
        return _cached_kernel(traced, blocking)
