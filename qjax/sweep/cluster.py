"""Runs chunks on Dask distributed. Dask schedules and retries them; results return to the caller, the only writer."""

import collections
import contextlib
import functools
import itertools
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar

import jax

from qjax._backend.devices import devices, take_memory_as_needed
from qjax._backend.placement import cpu_first, placed
from qjax._version import __version__
from qjax.sweep.job import Job

Task = TypeVar("Task")
Result = TypeVar("Result")

_AHEAD = 4  # chunks waiting for each worker thread, so that none idles while results travel
_PIECE = 2**22  # a large table of points is sent in pieces, each below the size that Dask warns of

_loading = threading.Lock()
_thread = threading.local()
_turns = itertools.count()


def _has_one_card() -> bool:
    """Whether this worker is dask-cuda's, which shows a worker every card of its machine, with its own first."""
    return "dask_cuda" in sys.modules


@functools.lru_cache(maxsize=2)
def _load(version: str, *pieces: bytes) -> tuple[Job, list[jax.Device]]:
    """Return the job and the devices that suit it. Each worker process unpickles it once, and so compiles it once."""
    if version != __version__:
        raise ValueError(f"a worker has qjax {__version__} and the client has {version}; install the same on both")
    # Both settings take effect only if JAX has not started yet.
    take_memory_as_needed()
    if _has_one_card():
        jax.config.update("jax_cuda_visible_devices", "0")
    with cpu_first():
        with jax.enable_x64(True):  # or a JAX array among the fixed values would be rounded to float32
            job: Job = pickle.loads(b"".join(pieces))
        with placed(job.work):
            return job, devices()[:1] if _has_one_card() else devices()


def _on_worker(call: bytes, version: str, *pieces: bytes) -> Any:
    """Return `function(job, *args)` for the pickled `call`. A worker's threads take its devices in turn."""
    with _loading:
        job, available = _load(version, *pieces)
        if not hasattr(_thread, "turn"):
            _thread.turn = next(_turns)
    function, *args = pickle.loads(call)
    with jax.default_device(available[_thread.turn % len(available)]):
        return function(job, *args)


class Cluster:
    """A job on the cluster behind a `dask.distributed.Client`."""

    def __init__(self, client: Any, job: Job) -> None:
        if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
            raise ValueError(f"client must be a dask.distributed.Client, got {client!r:.60}")
        self.client, self.job = client, job
        self._name, self._numbers = uuid.uuid4().hex, itertools.count()

    def threads(self) -> int:
        """Return the worker threads that the cluster has now, or 1 while it has none."""
        return max(sum(self.client.nthreads().values()), 1)

    @functools.cached_property
    def _pieces(self) -> list[Any]:
        """The pickled job on the cluster. As the result of tasks, unlike scattered data, it outlives its workers."""
        import cloudpickle

        payload = cloudpickle.dumps(self.job)
        return [
            self.client.submit(bytes, payload[start : start + _PIECE], key=f"qjax-job-{self._name}-{start}")
            for start in range(0, len(payload), _PIECE)
        ]

    def _submit(self, *call: Any) -> Any:
        """Return the future of `function(job, *args)`, for a `call` that lists the function and those arguments."""
        number = next(self._numbers)
        key = (f"qjax-chunk-{self._name}", number)
        # Pickled, the arguments are hidden from Dask, which would search them for tasks and keys.
        return self.client.submit(_on_worker, pickle.dumps(call), __version__, *self._pieces, key=key, priority=-number)

    def ask(self, function: Callable[[Job], Result]) -> Result:
        """Return `function(job)` from one worker, on its device. The caller's own may be of another kind."""
        return self._submit(function).result()  # type: ignore[no-any-return]

    @contextlib.contextmanager
    def tasks(
        self, compute: Callable[[Job, Task], Result], tasks: Iterable[Task]
    ) -> Iterator[Iterator[tuple[Task, Callable[[], Result]]]]:
        """Yield an iterator of each task with a function that waits for its result. Cancel the rest on leaving."""
        futures: dict[int, Any] = {}

        def fetch(index: int) -> Result:
            result: Result = futures[index].result()
            del futures[index]
            return result

        def submitted() -> Iterator[tuple[Task, Callable[[], Result]]]:
            waiting: collections.deque[tuple[Task, Callable[[], Result]]] = collections.deque()
            for index, task in enumerate(tasks):
                if index % 16 == 0:  # workers come and go
                    ahead = _AHEAD * self.threads()
                futures[index] = self._submit(compute, task)
                waiting.append((task, functools.partial(fetch, index)))
                while len(waiting) > ahead:
                    yield waiting.popleft()
            yield from waiting

        try:
            yield submitted()
        finally:
            if futures and self.client.status == "running":
                self.client.cancel(list(futures.copy().values()))
