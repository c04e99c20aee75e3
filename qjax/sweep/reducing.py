"""Runs an aggregate: each tile is reduced where it was computed, and the host merges the tallies in order."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from qjax._backend.padding import to_blocks
from qjax._engine.feed import Feed
from qjax._engine.grid import Region, RowNumbers, even_box, region_shape, rows_at
from qjax._engine.kernel import Kernel
from qjax._engine.program import NEEDS
from qjax._engine.tiles import over_tiles, results_of
from qjax._status import Status
from qjax.sweep.aggregation import Aggregation, Portion, Share
from qjax.sweep.run import Run
from qjax.sweep.statistics import FAILURES, NOWHERE, Reduction, Statistics, count_failures, reduce_tile
from qjax.sweep.tally import Tally

_TASK_CALLS = 16
"""Calls of compiled code in one task, so that handing it to a thread or a worker costs little beside them."""


class _Placed:
    """Where a tile lies in the grid. `rows` has its rows along each axis, perhaps fewer than a full tile's."""

    def __init__(self, job: Aggregation, reduction: Reduction, rows: Sequence[RowNumbers]) -> None:
        self._job, self._rows = job, rows
        self._full_cells, self._full_cell = reduction.shape[: len(job.kept)], reduction.shape[len(job.kept) :]

    def by_cell(self, values: np.ndarray) -> np.ndarray:
        """Return an array with axes (field, cell, ...) with the kept axes apart, cut to the tile's own cells."""
        own_cells = [slice(len(self._rows[axis])) for axis in self._job.kept]
        return values.reshape(len(values), *self._full_cells, *values.shape[2:])[:, *own_cells]

    def in_grid(self, positions: np.ndarray) -> np.ndarray:
        """Return positions within a cell of the tile as positions within that of the grid. None is the last integer."""
        exists = positions != NOWHERE
        rest, renumbered, stride = np.where(exists, positions, 0).astype(np.int64), np.int64(0), 1
        for axis, side in zip(self._job.reduced[::-1], self._full_cell[::-1], strict=True):
            rest, places = np.divmod(rest, side)
            renumbered = renumbered + stride * rows_at(self._rows[axis], places)
            stride *= self._job.space.shape[axis]
        return np.where(exists, renumbered, np.iinfo(np.int64).max)

    def earliest(self, positions: np.ndarray) -> tuple[int, ...]:
        """Return the index in the grid of the first of some points, given as at most one position in each cell."""
        job, exists = self._job, positions != NOWHERE
        if not job.space.shape:
            return ()
        within = np.unravel_index(positions[exists], self._full_cell) if job.reduced else ()
        places = dict(zip([*job.kept, *job.reduced], [*np.argwhere(exists).T, *within], strict=True))
        indices = [rows_at(self._rows[axis], places[axis]) for axis in sorted(places)]
        first = np.ravel_multi_index(indices, job.space.shape).argmin()
        return tuple(int(rows[first]) for rows in indices)


def _reduce(
    job: Aggregation,
    share: Share,
    kernel: Kernel,
    feed: Feed,
    outputs: dict[str, Any],
    tile: Region,
    box: tuple[int, ...],
) -> Tally:
    """Return the tally of a tile's cells, from the outputs of its call. `box` is the shape of a full tile."""
    reduction, count = job.reduction(box), np.int32(math.prod(region_shape(tile)))
    with jax.enable_x64(True):  # statistics are in float64, whatever the job's precision
        packed, (num_failed, num_unfinished) = jax.device_get(reduce_tile(reduction, outputs, count, job.bounds))
    if num_unfinished:  # some points need a costlier method, so the tile passes through the host
        finished = results_of(kernel, feed, outputs, tile) | {NEEDS: np.zeros(count, np.int8)}
        num_blocks, block = outputs["status"].shape[:2]
        in_blocks = {name: to_blocks(rows, block, num_blocks) for name, rows in finished.items()}
        return _reduce(job, share, kernel, feed, in_blocks, tile, box)

    placed = _Placed(job, reduction, job.rows(share, tile))
    found = Statistics(*placed.by_cell(packed.swapaxes(1, 2)))
    statistics = found._replace(
        count=found.count[..., :1].astype(np.int64),
        at_least=placed.in_grid(found.at_least),
        at_greatest=placed.in_grid(found.at_greatest),
    )
    tally = Tally(statistics, np.zeros(statistics.count.shape[:-1], np.int64))
    if num_failed:
        with jax.enable_x64(True):
            failures = placed.by_cell(np.asarray(count_failures(reduction, outputs["status"], count)))
        tally.failed += failures[:-1].sum(0)
        tally.codes.update({code: int(counts.sum()) for code, counts in zip(FAILURES, failures[:-1], strict=True)})
        tally.first = placed.earliest(failures[-1, ...])
    return tally


def _compute(job: Aggregation, task: Portion) -> Tally:
    """Return the tally of a task's cells, computed on the default device."""
    share = job.shares[task.share]
    cells = tuple(job.spans(share, task.region)[axis] for axis in job.kept)
    tally, origin = Tally.of_nothing(region_shape(cells), job.num_entries), [span.start for span in cells]
    with job.settings():
        kernel, feed = job.kernel(share)
        box = even_box(task.box, kernel.rows_per_call(feed, task.region))
        reduce = functools.partial(_reduce, job, share, kernel, feed)
        for tile, found in over_tiles(kernel, feed, task.region, reduce, box):
            own = job.spans(share, tile)
            tally.add([range(own[axis].start, own[axis].stop) for axis in job.kept], found, origin)
    return tally


def run_to_tally(run: Run) -> Tally:
    """Compute every point of an `Aggregation`, and return the tally of all its cells."""
    job = run.job
    assert isinstance(job, Aggregation)
    total = Tally.of_nothing(job.cells, job.num_entries)

    def add(rows: Sequence[RowNumbers], tally: Tally) -> int:
        total.add([rows[axis] for axis in job.kept], tally)
        return math.prod(map(len, rows))

    for share in job.shares:
        if share.group is None:
            rows = [part.rows for part in share.parts]
            tally = Tally.of_nothing(tuple(len(rows[axis]) for axis in job.kept), job.num_entries)
            tally.failed += math.prod(len(rows[axis]) for axis in job.reduced)
            tally.codes[Status.OUT_OF_RANGE], tally.first = int(tally.failed.sum()), tuple(int(own[0]) for own in rows)
            run.computed += add(rows, tally)

    def collect(task: Portion, tally: Tally) -> int:
        return add(job.rows(job.shares[task.share], task.region), tally)

    pace = run.pace()
    shared_out = min(_TASK_CALLS * pace.call_points, job.space.size // (4 * run.workers()))
    tasks = job.tasks(job.chunk_size or max(shared_out, pace.block_points))
    run.tasks(_compute, tasks, lambda _, tally: tally, collect, run.computed)  # type: ignore[arg-type]
    if total.first is not None:
        run.trouble.count(+total.codes, total.first)
    return total
