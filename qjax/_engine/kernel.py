"""Compiled code for a program: blocks of rows that fit the cache, looped over in calls of one fixed shape."""

import functools
import math
import threading
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.compiler import compiler_options
from qjax._backend.devices import devices, require_device_memory
from qjax._backend.executables import remembered, stored_jit
from qjax._backend.padding import from_blocks, to_blocks
from qjax._declare import Attempt, Key, keys
from qjax._engine import blocks
from qjax._engine.program import NEEDS, Program
from qjax._engine.rows import Rows, escalate, take
from qjax._engine.threads import raise_if_stopped
from qjax._numerics.special import precision

Arrays = dict[str, np.ndarray]


class Kernel:
    """Evaluates a program at any number of rows, on any local device, compiling once for each device.

    Args:
        program: what to compute at a point.
        operands: the shapes of the fixed operands.
        row: the shapes of the values in one row.
        crossed: the shapes of columns that are crossed with every row: the sizes of a pass over all sizes, or nothing.
            If there are any, each output has their axis after that of the rows.
        max_block: the most rows to compute at once.
    """

    def __init__(self, program: Program, operands: dict[str, Any], row: Rows, crossed: Rows, max_block: int) -> None:
        """Find the shapes of the outputs, check the memory, and choose the block size. Nothing is compiled yet."""
        self.program = program
        self.crossed_shape = next((column.shape for column in crossed.values()), ())
        point = row | {key: jax.ShapeDtypeStruct((), column.dtype) for key, column in crossed.items()}
        self._trace = functools.cache(lambda: program.trace(operands, point))
        outline = remembered(("outline", program, operands, point), lambda: self._trace()[1])
        self.variables = outline.variables

        output_bytes = sum(math.prod(v.shape) * v.dtype.itemsize for v in self.variables.values())
        input_bytes = sum(math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(row))
        row_bytes = input_bytes + output_bytes * math.prod(self.crossed_shape)
        model = program.model
        if crossed or not model.is_declared:
            self.held = touched = max(4 * outline.widest, row_bytes)
        else:
            # What a gradient stores counts against the memory, but only what its loops touch against the cache.
            touched = model.footprint(program.setup)
            self.held = 2 * max(touched, outline.widest) if program.gradients else touched
        advice = "Use smaller sizes, or fewer metrics and gradients."
        require_device_memory(self.held, "one point of this sweep", advice)

        shared = model.shares_work(point)
        device = devices()[0]
        if device.platform != "cpu":  # a block beyond a stored chunk would be mostly padding
            limit = min(max_block, blocks.MAX_CHUNK_BYTES / row_bytes)
            self.block, self.blocks = blocks.device_block(device, self.held + row_bytes, limit), 1
        else:
            tuning = blocks.ONE_PASS_TUNING if crossed else model.tuning
            fitting = blocks.cpu_block(touched, self.held, tuning, bool(program.gradients), max_block)
            self.block = min(blocks.MAX_CPU_BLOCK, max_block) if shared else fitting
            self.blocks = blocks.cpu_blocks_per_call(self.block, row_bytes)

        # A simulator runs long on little memory, and of a plain function nothing is known.
        is_simulator = any(isinstance(kind, Key) for kind in model.parameters.values())
        is_brief = max_block in blocks.SMALL_BLOCKS and model.is_declared and not (model.tuning.costly or is_simulator)
        options = functools.partial(
            compiler_options,
            self.held * max_block if is_brief else math.inf,
            model.tuning.cpu_options,
            one_core=max_block > 1,
            barriers=outline.has_barriers and not shared,
        )
        self.compiled = stored_jit(self._loop, ("kernel", program, max_block), options=options)
        self._warm_devices: set[Any] = set()
        self._compiling = threading.Lock()

    def _loop(self, operands: dict[str, Any], rows: Rows, crossed: Rows, num_blocks: Array) -> dict[str, Array]:
        """Return the outputs of the first `num_blocks` blocks. Rows and outputs have axes (block number, row, ...)."""
        at_point = self._trace()[0]

        def at_row(row: Rows) -> dict[str, Array]:
            if not crossed:
                return at_point(operands, row)
            # The model's pass over all sizes does not depend on the size, so this `vmap` runs it once.
            return jax.vmap(lambda sizes: at_point(operands, row | sizes))(crossed)

        def next_block(i: Array, outputs: dict[str, Array]) -> dict[str, Array]:
            block = jax.vmap(at_row, axis_size=self.block)(take(rows, i))
            return {name: lax.dynamic_update_index_in_dim(outputs[name], block[name], i, 0) for name in outputs}

        leading = (self.blocks, self.block, *self.crossed_shape)
        empty = {name: jnp.empty(leading + v.shape, v.dtype) for name, v in self.variables.items()}
        if self.program.effort is not None:
            empty[NEEDS] = jnp.empty(leading, jnp.int8)
        return lax.fori_loop(jnp.int32(0), num_blocks, next_block, empty)

    def _call(self, *args: Any) -> dict[str, Array]:
        """Return the outputs of one call of the compiled code, on the default device."""
        device = devices()[0]
        with jax.default_device(device):  # JAX would compile again for a thread that names no device
            if device in self._warm_devices:
                return self.compiled(*args)
            with self._compiling:  # other threads wait for this compilation, instead of repeating it
                raise_if_stopped()
                outputs = self.compiled(*args)
                self._warm_devices.add(device)
            return outputs

    def run(self, operands: dict[str, Any], rows: Rows, count: int, crossed: Rows) -> Iterator[tuple[slice, Arrays]]:
        """Yield the outputs at `count` rows, a slice of rows at a time, each row by the least effort that it needs."""
        num_efforts = self.program.model.efforts.count if self.program.model.efforts else 1
        for part, attempt in self._attempts(operands, rows, count, crossed):
            again = functools.partial(self._retry, operands, take(rows, part))
            yield part, escalate(attempt, again, num_efforts).result

    def _attempts(
        self, operands: dict[str, Any], rows: Rows, count: int, crossed: Rows
    ) -> Iterator[tuple[slice, Attempt[Arrays]]]:
        """Yield the outputs of each call of compiled code, with the effort that each row needs."""
        step = self.block * self._blocks_per_call(operands, rows)
        for start in range(0, count, step):
            raise_if_stopped()
            part = slice(start, min(start + step, count))
            length = part.stop - start
            padded = jax.tree.map(lambda leaf: to_blocks(leaf, self.block, self.blocks), take(rows, part))
            outputs = self._call(operands, padded, crossed, np.int32(math.ceil(length / self.block)))
            arrays = {name: from_blocks(np.asarray(value), length) for name, value in outputs.items()}
            needs = arrays.pop(NEEDS, 0)
            yield part, Attempt(arrays, needs)

    def _blocks_per_call(self, operands: dict[str, Any], rows: Rows) -> int:
        """Return how many blocks a call may take, so that it ends within a few seconds."""
        model = self.program.model
        if not getattr(model, "operations_formula", None):
            return self.blocks
        operations = model.operations(self.program.setup, keys.greatest(operands, rows))
        return int(np.clip(blocks.CALL_OPERATIONS / (1 + operations * self.block), 1, self.blocks))

    def _retry(self, operands: dict[str, Any], rows: Rows, effort: int, index: np.ndarray) -> Attempt[Arrays]:
        """Return the outputs of the rows at `index` by the model's method `effort`, which is compiled only now."""
        chosen, harder = take(rows, index), self.program.with_effort(effort)
        harder.model.require_room(harder.setup, keys.greatest(operands, chosen))
        kernel = kernel_for(harder, operands, chosen, {}, blocks.max_block_for_retry(len(index), devices()[0]))
        attempts = [attempt for _, attempt in kernel._attempts(operands, chosen, len(index), {})]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *attempts)


_building = threading.Lock()


@functools.lru_cache(maxsize=256)
def _cached_kernel(program: Program, structure: Any, shapes: tuple[Any, ...], max_block: int, *_: Any) -> Kernel:
    return Kernel(program, *jax.tree.unflatten(structure, shapes), max_block)  # type: ignore[call-arg]


def kernel_for(program: Program, operands: dict[str, Any], rows: Rows, crossed: Rows, max_block: int) -> Kernel:
    """Return the kernel for arrays of these shapes, with blocks of at most `max_block` rows. It is kept for later."""
    row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), rows)
    leaves, structure = jax.tree.flatten((operands, row, crossed))
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    with _building:
        return _cached_kernel(program, structure, shapes, max_block, precision().dtype, devices()[0].platform)
