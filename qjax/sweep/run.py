"""Runs a job's chunks, on this machine's cores or devices or on a cluster."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from qjax._backend.devices import devices
from qjax._backend.machine import require_memory
from qjax._backend.placement import describe_used, placed
from qjax._engine import in_threads, progress_bar, raise_if_stopped
from qjax._engine.grid import Region, region_shape
from qjax.sweep.dataset import to_dataset
from qjax.sweep.job import Arrays, Job, Pace
from qjax.sweep.trouble import Trouble

if TYPE_CHECKING:
    import xarray

Handler = Callable[[Region, Arrays], Any]
Task = TypeVar("Task")
Result = TypeVar("Result")

_LONG_AXIS = 2**20
_MANY_POINTS = 10_000  # a timed sweep this large first computes one point alone, to time the compiling


def require_room(job: Job, copies: int = 1) -> None:
    """Refuse a job whose results do not fit in memory all at once."""
    require_memory(
        copies * job.space.size * job.point_bytes,
        f"the results at {job.space.size:,} points",
        'Stream them to disk with store="out.zarr" (-o out.zarr), keep fewer metrics, or use a coarser grid.',
    )


class _Chunk(NamedTuple):
    """One task of a sweep."""

    region: Region
    box: tuple[int, ...]
    """The shape of a full chunk, to which a worker of a cluster fits its blocks."""


def _compute(job: Job, chunk: _Chunk) -> Arrays:
    """Return the results of one chunk, on a worker of a cluster."""
    job.plan.chunk_box = chunk.box
    return job.compute(chunk.region)


class Run:
    """One execution of a job: where it runs, its progress bar, and who sees each finished chunk.

    `watchers` are called from several threads at once, in no fixed order. A `timed` run measures its compiling.
    """

    def __init__(
        self,
        job: Job,
        client: Any = None,
        progress: bool | None = None,
        watchers: Sequence[Handler] = (),
        timed: bool = False,
    ) -> None:
        self.job, self.progress, self.trouble = job, progress, Trouble(job)
        self.watchers = list(watchers)
        self.computed = 0
        self.compiled_at: float | None = None
        """When compiling ended, by `time.perf_counter`, if that was timed."""
        self._is_timed = timed and client is None and job.space.size >= _MANY_POINTS and len(job.programs) == 1
        self.cluster = None
        if client is not None:
            from qjax.sweep.cluster import Cluster

            self.cluster = Cluster(client, job)

    def placed(self) -> contextlib.AbstractContextManager[object]:
        """Return the scope in which this machine computes on the device that suits the job. See `placement`."""
        return contextlib.nullcontext() if self.cluster else placed(self.job.work)

    def describe_devices(self) -> str:
        """Return where the job has run, in words."""
        return f"a cluster's {self.cluster.threads()} threads" if self.cluster else describe_used()

    def workers(self) -> int:
        """Return how many chunks are computed at once."""
        return self.cluster.threads() if self.cluster else self.job.threads()

    def pace(self) -> Pace:
        """Return how much the devices that will run the job compute at a time."""
        return self.cluster.ask(Job.pace) if self.cluster else self.job.pace()

    def bulk_box(self, in_order: bool = True) -> tuple[int, ...]:
        """Return the shape of chunks that each cost a file or a message. `in_order` keeps them in row-major order."""
        return self.job.bulk_box(self.workers(), in_order, None if self.job.chunk_size else self.pace())

    def box(self, in_order: bool = True) -> tuple[int, ...]:
        """Return the shape of chunks that are not stored. `in_order` keeps their points in row-major order."""
        return self.bulk_box(in_order) if self.cluster else self.job.box(in_order)

    def see(self, region: Region, arrays: Arrays) -> None:
        """Show a finished chunk to the count of trouble and to the watchers."""
        self.trouble.add(region, arrays["status"])
        for watch in self.watchers:
            watch(region, arrays)

    def tasks(
        self,
        compute: Callable[[Job, Task], Result],
        tasks: Iterable[Task],
        handle: Callable[[Task, Result], Any],
        collect: Callable[[Task, Any], int],
        done: int = 0,
    ) -> None:
        """Run `compute(job, task)` for each task, with only a few in flight. After an error or Ctrl-C none starts.

        Args:
            compute: runs in a worker thread, or on the cluster.
            tasks: what to compute.
            handle: takes each task and its result, in a worker thread of this process.
            collect: takes each task and what `handle` returned, in this thread and in order. It returns the task's
                number of points.
            done: the points that were finished earlier, for the progress bar.
        """

        def finish(started: tuple[Task, Callable[[], Result]]) -> Any:
            task, fetch = started
            result = fetch()
            raise_if_stopped()
            return handle(task, result)

        with contextlib.ExitStack() as stack:
            advance = stack.enter_context(
                progress_bar(self.job.name, self.job.space.size, "points", self.progress, done)
            )
            fetches: Iterator[tuple[Task, Callable[[], Result]]]
            if self.cluster:
                fetches = stack.enter_context(self.cluster.tasks(compute, tasks))
            else:
                fetches = ((task, functools.partial(compute, self.job, task)) for task in tasks)

            def count(started: tuple[Task, Any], outcome: Any) -> None:
                num_points = collect(started[0], outcome)
                self.computed += num_points
                advance(num_points)

            in_threads(finish, fetches, count, self.job.threads())

    def chunks(
        self,
        box: tuple[int, ...],
        handle: Handler,
        collect: Callable[[Any], Any] = lambda _: None,
        is_missing: Callable[[Region], bool] = lambda _: True,
        done: int = 0,
        into: Callable[[Region], Arrays] | None = None,
    ) -> None:
        """Compute the chunks of the shape `box`, as `tasks` does.

        Args:
            box: the shape of a chunk.
            handle: takes each chunk's region and results, in a worker thread.
            collect: takes what `handle` returns, in this thread and in row-major order.
            is_missing: says which chunks to compute.
            done: the points of the others, for the progress bar.
            into: gives the arrays in which this machine computes a region, to save a copy.
        """
        job = self.job
        job.plan.chunk_box = box
        if self._is_timed:
            sizes = job.plan.size_axis  # one pass is compiled for its number of sizes
            job.compute(tuple(slice(0, side if axis == sizes else 1) for axis, side in enumerate(box)))
            self.compiled_at = time.perf_counter()

        def compute_here(job: Job, chunk: _Chunk) -> Arrays:
            return job.compute(chunk.region, devices()[0], into(chunk.region) if into else None)

        def finish(chunk: _Chunk, arrays: Arrays) -> Any:
            self.see(chunk.region, arrays)
            return handle(chunk.region, arrays)

        def count(chunk: _Chunk, outcome: Any) -> int:
            collect(outcome)
            return math.prod(region_shape(chunk.region))

        tasks = (_Chunk(region, box) for region in job.space.regions(box) if is_missing(region))
        self.tasks(_compute if self.cluster else compute_here, tasks, finish, count, done)

    def in_memory(self) -> "xarray.Dataset":
        """Compute every chunk straight into the arrays of the result."""
        job = self.job
        require_room(job)
        arrays = job.allocate(job.space.shape)

        def view(region: Region) -> Arrays:
            index: Any = (*region, ...)
            return {name: array[index] for name, array in arrays.items()}

        def copy(region: Region, found: Arrays) -> None:
            for name, target in view(region).items():
                target[...] = found[name]

        # Labelling copies every axis, which for one long axis takes as long as an accelerator takes for the results.
        is_long = max(job.space.shape, default=0) > _LONG_AXIS
        with ThreadPoolExecutor(1) as beside:
            labelled = beside.submit(to_dataset, job, arrays) if is_long else None
            self.chunks(self.box(in_order=False), copy if self.cluster else lambda *_: None, into=view)
        return labelled.result() if labelled else to_dataset(job, arrays)
