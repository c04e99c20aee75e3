"""Runs chunks on Dask distributed. Dask schedules and retries them; results return to the caller, the only writer."""

import collections
import contextlib
import functools
import itertools
import pickle
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax

from qjax._engine.grid import Region
from qjax._version import __version__
from qjax.sweep.job import Arrays, Job

_AHEAD = 4  # chunks waiting for each worker thread, so that none idles while results travel
_PIECE = 2**22  # a large table of points is sent in pieces, each below the size that Dask warns of

_loading = threading.Lock()
_thread = threading.local()
_turns = itertools.count()


@functools.lru_cache(maxsize=2)
def _load(version: str, *pieces: bytes) -> Job:
    """Return the job, unpickled once in each worker process so that it is compiled once."""
    if version != __version__:
        raise ValueError(f"a worker has qjax {__version__} and the client has {version}; install the same on both")
    with jax.enable_x64(True):  # or a JAX array among the fixed values would be rounded to float32
        job: Job = pickle.loads(b"".join(pieces))
    return job


def _compute(region: Region, version: str, *pieces: bytes) -> Arrays:
    """Compute one chunk on a Dask worker. The worker's threads take its devices in turn."""
    with _loading:
        job = _load(version, *pieces)
        if not hasattr(_thread, "device"):
            _thread.device = jax.local_devices()[next(_turns) % jax.local_device_count()]
    return job.compute(region, _thread.device)


class Cluster:
    """A job on the cluster behind a `dask.distributed.Client`."""

    def __init__(self, client: Any, job: Job) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise ValueError(f"client must be a dask.distributed.Client, got {client!r:.60}")
        self.client, self.job = client, job

    def threads(self) -> int:
        """Return the worker threads that the cluster has now, or 1 while it has none."""
        return max(sum(self.client.nthreads().values()), 1)

    @contextlib.contextmanager
    def tasks(self, regions: Iterable[Region]) -> Iterator[Iterator[tuple[Region, Callable[[], Arrays]]]]:
        """Yield an iterator of each region with a function that waits for its results. Cancel the rest on leaving."""
        import cloudpickle

        payload, name = cloudpickle.dumps(self.job), uuid.uuid4().hex
        # As the result of a task, unlike scattered data, the job outlives the workers that hold it.
        pieces = [
            self.client.submit(bytes, payload[start : start + _PIECE], key=f"qjax-job-{name}-{start}")
            for start in range(0, len(payload), _PIECE)
        ]
        futures: dict[int, Any] = {}

        def fetch(index: int) -> Arrays:
            arrays: Arrays = futures[index].result()
            del futures[index]
            return arrays

        def submitted() -> Iterator[tuple[Region, Callable[[], Arrays]]]:
            waiting: collections.deque[tuple[Region, Callable[[], Arrays]]] = collections.deque()
            for index, region in enumerate(regions):
                if index % 16 == 0:  # workers come and go
                    ahead = _AHEAD * self.threads()
                key = (f"qjax-chunk-{name}", index)
                futures[index] = self.client.submit(_compute, region, __version__, *pieces, key=key, priority=-index)
                waiting.append((region, functools.partial(fetch, index)))
                while len(waiting) > ahead:
                    yield waiting.popleft()
            yield from waiting

        try:
            yield submitted()
        finally:
            if futures and self.client.status == "running":
                self.client.cancel(list(futures.copy().values()))
