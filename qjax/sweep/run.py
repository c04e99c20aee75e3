"""Runs a job's chunks on this machine's cores or devices."""

import collections
import math
import queue
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np

from qjax._numerics.machine import cores, memory_limit, require_memory
from qjax.sweep.dataset import to_dataset
from qjax.sweep.job import Job
from qjax.sweep.space import extent
from qjax.sweep.status import Status, SweepWarning

if TYPE_CHECKING:
    import xarray

T = TypeVar("T")


def workers(job: Job) -> list[Any]:
    """A device for each thread. `vmap` keeps a loop on one core, so a CPU takes a thread for each."""
    devices = jax.local_devices()
    if devices[0].platform != "cpu":
        return list(devices)
    threads = max(min(cores(), int(memory_limit() / (4 * job.held))), len(devices))
    return [devices[i % len(devices)] for i in range(threads)]


def map_locally(job: Job, task: Callable[[int, Any], T], chunks: Iterable[int]) -> Iterator[tuple[int, T]]:
    """Each chunk's index and `task(index, device)`, in order. Only a few chunks are in flight at once."""
    devices = workers(job)
    idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in devices:
        idle.put(device)

    def on_idle_device(index: int) -> tuple[int, T]:
        device = idle.get()
        try:
            return index, task(index, device)
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(len(devices), thread_name_prefix="qjax")
    flying: collections.deque[Future[tuple[int, T]]] = collections.deque()
    try:
        for index in chunks:
            flying.append(pool.submit(on_idle_device, index))
            if len(flying) > 2 * len(devices):
                yield flying.popleft().result()
        while flying:
            yield flying.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def with_progress(job: Job, finished: Iterable[tuple[int, T]], progress: bool | None, done: int = 0) -> Iterator[T]:
    """The results of `finished` chunks, counted on a bar that starts at `done` points."""
    if progress is False or (progress is None and not (sys.stderr.isatty() or "ipykernel" in sys.modules)):
        yield from (outcome for _, outcome in finished)
        return
    from tqdm import tqdm

    delay = 0 if progress else 0.5
    with tqdm(total=job.space.size, initial=done, desc=job.name, unit=" points", unit_scale=True, delay=delay) as bar:
        for index, outcome in finished:
            bar.update(math.prod(extent(job.region(index))))
            yield outcome


class Trouble:
    """Counts the points whose status is not OK, for one warning at the end."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.counts: collections.Counter[int] = collections.Counter()
        self.first: tuple[int, ...] | None = None

    def add(self, status: np.ndarray, corner: Iterable[int]) -> None:
        """Count a box of statuses whose first point has the index `corner`."""
        if status.any():
            codes, counts = np.unique(status[status != Status.OK], return_counts=True)
            self.counts.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
            inside = np.unravel_index(np.argmax(status != Status.OK), status.shape)
            index = tuple(int(a + b) for a, b in zip(corner, inside, strict=True))
            self.first = min(self.first or index, index)

    def warn(self) -> None:
        """Issue the warning, if there is cause."""
        if self.first is not None:
            kinds = ", ".join(f"{n:,} {Status(code).name.lower().replace('_', ' ')}" for code, n in self.counts.items())
            warnings.warn(
                f"{self.counts.total():,} of {self.job.space.size:,} points are in trouble ({kinds}); see `status`. "
                f"The first is at {self.job.explain(self.first)}",
                SweepWarning,
                stacklevel=4,
            )


def run_in_memory(job: Job, progress: bool | None) -> "xarray.Dataset":
    """Compute every chunk straight into the arrays of the result."""
    require_memory(
        job.space.size * job.point_bytes,
        f"the results at {job.space.size:,} points",
        'Stream them to disk with store="out.zarr" (-o out.zarr), keep fewer metrics, or use a coarser grid.',
    )
    arrays = job.allocate(job.space.shape)

    def fill(index: int, device: Any) -> None:
        region = job.region(index)
        view: Any = (*region, ...)
        job.compute(region, device, {name: array[view] for name, array in arrays.items()})

    collections.deque(with_progress(job, map_locally(job, fill, range(job.chunks)), progress), maxlen=0)
    trouble = Trouble(job)
    trouble.add(arrays["status"], [0] * len(job.space.shape))
    trouble.warn()
    return to_dataset(job, arrays)
