"""Runs a job's chunks, on this machine's cores or devices or on a cluster."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

from qjax._backend.devices import devices
from qjax._backend.machine import require_memory
from qjax._engine import in_threads, progress_bar, raise_if_stopped
from qjax._engine.grid import Region, region_shape
from qjax._engine.threads import thread_devices
from qjax.sweep.dataset import to_dataset
from qjax.sweep.job import Arrays, Job
from qjax.sweep.trouble import Trouble

if TYPE_CHECKING:
    import xarray

Handler = Callable[[Region, Arrays], Any]
Task = tuple[Region, Callable[[], Arrays]]


def require_room(job: Job, copies: int = 1) -> None:
    """Refuse a job whose results do not fit in memory all at once."""
    require_memory(
        copies * job.space.size * job.point_bytes,
        f"the results at {job.space.size:,} points",
        'Stream them to disk with store="out.zarr" (-o out.zarr), keep fewer metrics, or use a coarser grid.',
    )


class Run:
    """One execution of a job: where it runs, its progress bar, and who sees each finished chunk.

    `watchers` are called from several threads at once, in no fixed order.
    """

    def __init__(
        self, job: Job, client: Any = None, progress: bool | None = None, watchers: Sequence[Handler] = ()
    ) -> None:
        self.job, self.progress, self.trouble = job, progress, Trouble(job)
        self.watchers = list(watchers)
        self.computed = 0
        self.cluster = None
        if client is not None:
            from qjax.sweep.cluster import Cluster

            self.cluster = Cluster(client, job)

    def bulk_box(self, in_order: bool = True) -> tuple[int, ...]:
        """Return the shape of chunks that each cost a file or a message. `in_order` keeps them in row-major order."""
        workers = self.cluster.threads() if self.cluster else len(thread_devices(self.job.cpu_threads()))
        return self.job.bulk_box(workers, in_order)

    def box(self, in_order: bool = True) -> tuple[int, ...]:
        """Return the shape of chunks that are not stored. `in_order` keeps their points in row-major order."""
        return self.bulk_box(in_order) if self.cluster else self.job.box(in_order)

    def see(self, region: Region, arrays: Arrays) -> None:
        """Show a finished chunk to the count of trouble and to the watchers."""
        self.trouble.add(region, arrays["status"])
        for watch in self.watchers:
            watch(region, arrays)

    def chunks(
        self,
        regions: Iterable[Region],
        handle: Handler,
        collect: Callable[[Any], Any] = lambda _: None,
        done: int = 0,
        into: Callable[[Region], Arrays] | None = None,
    ) -> None:
        """Compute `regions`, with only a few in flight. After an error or Ctrl-C, no further chunk is handled.

        Args:
            regions: what to compute.
            handle: takes each region's results, in a worker thread.
            collect: takes what `handle` returns, in this thread and in the order of `regions`.
            done: the points that were finished earlier, for the progress bar.
            into: gives the arrays in which this machine computes a region, to save a copy.
        """

        def finish(task: Task) -> Any:
            region, fetch = task
            arrays = fetch()
            raise_if_stopped()
            self.see(region, arrays)
            return handle(region, arrays)

        def compute_here(region: Region) -> Arrays:
            return self.job.compute(region, devices()[0], into(region) if into else None)

        with contextlib.ExitStack() as stack:
            bar = progress_bar(self.job.name, self.job.space.size, "points", self.progress, done)
            advance = stack.enter_context(bar)
            if self.cluster:
                tasks = stack.enter_context(self.cluster.tasks(regions))
            else:
                tasks = ((region, functools.partial(compute_here, region)) for region in regions)

            def count(task: Task, outcome: Any) -> None:
                collect(outcome)
                num_points = math.prod(region_shape(task[0]))
                self.computed += num_points
                advance(num_points)

            in_threads(finish, tasks, count, self.job.cpu_threads())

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

        self.chunks(job.space.regions(self.box(in_order=False)), copy if self.cluster else lambda *_: None, into=view)
        return to_dataset(job, arrays)
