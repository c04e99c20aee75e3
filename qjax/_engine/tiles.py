"""Runs a kernel over a region, a tile at a time: fetching, costlier methods, and smaller blocks if memory runs out."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from qjax._backend.devices import devices, explaining_full_device, to_host
from qjax._backend.padding import from_blocks
from qjax._declare import Attempt, keys
from qjax._engine import blocks
from qjax._engine.feed import Feed
from qjax._engine.grid import Grid, Region, even_box, region_shape, regions_within
from qjax._engine.kernel import Arrays, Kernel, kernel_for, traced_for
from qjax._engine.program import NEEDS
from qjax._engine.rows import escalate
from qjax._engine.threads import raise_if_stopped
from qjax._errors import FullDeviceError

Result = TypeVar("Result")

Finish = Callable[[dict[str, Array], Region, tuple[int, ...]], Result]
"""Takes a call's outputs on the device, its tile, and the shape of a full tile. The last may be smaller."""

_SHRINKING = 4  # each smaller block compiles anew, so few steps are better than a tight fit


def over_tiles(
    kernel: Kernel, feed: Feed, region: Region, finish: Finish[Result], box: tuple[int, ...] | None = None
) -> Iterator[tuple[Region, Result]]:
    """Yield each tile of a region, in row-major order, with what `finish` makes of its outputs.

    `box` is the shape of the tiles. By default they are as large as one call allows. If the device runs out of memory,
    the kernel hands over to one with smaller blocks, from then on.
    """
    box = box or even_box(region_shape(region), kernel.rows_per_call(feed, region))
    for tile in regions_within(region, box):
        raise_if_stopped()
        if kernel.smaller is None:
            try:
                with explaining_full_device():
                    finished = finish(kernel.launch(feed, tile), tile, box)
            except FullDeviceError:
                if kernel.block == 1:
                    raise
                kernel.smaller = kernel_for(kernel.traced, max(kernel.block // _SHRINKING, 1), math.inf)
            else:
                yield tile, finished
                continue
        yield from over_tiles(kernel.smaller, feed, tile, finish)


def _fetch(outputs: dict[str, Array], tile: Region, *_: object) -> Attempt[Arrays]:
    """Return a call's outputs on the host, with a row for each point of its tile, and the effort that each needs."""
    count = math.prod(region_shape(tile))
    arrays = {name: from_blocks(array, count) for name, array in to_host(outputs).items()}
    needs = arrays.pop(NEEDS, np.broadcast_to(np.int8(0), count))
    return Attempt(arrays, needs)


def _retry(kernel: Kernel, feed: Feed, tile: Region, effort: int, numbers: np.ndarray) -> Attempt[Arrays]:
    """Return the outputs at some points of a tile by the model's method `effort`, which is compiled only now."""
    harder, points = kernel.program.with_effort(effort), feed.points(tile, numbers)
    harder.model.require_room(harder.setup, keys.greatest(feed.operands, points))
    chosen = Feed(feed.operands, Grid([points], (len(numbers),)))
    retrying = kernel_for(traced_for(harder, chosen), blocks.max_block_for_retry(len(numbers), devices()[0]))
    attempts = [attempt for _, attempt in over_tiles(retrying, chosen, chosen.grid.whole, _fetch)]
    return jax.tree.map(lambda *parts: np.concatenate(parts), *attempts)  # type: ignore[no-any-return]


def results_of(kernel: Kernel, feed: Feed, outputs: dict[str, Array], tile: Region, *_: object) -> Arrays:
    """Return a call's results on the host, with a row for each point of its tile, each by the least effort it needs."""
    again = functools.partial(_retry, kernel, feed, tile)
    return escalate(_fetch(outputs, tile), again, kernel.program.num_efforts).result  # type: ignore[no-any-return]
