"""The one thread pool: runs chunks of work on every core or device, and stops them on an error or Ctrl-C."""

import collections
import queue
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

import jax

from qjax._backend.devices import devices
from qjax._backend.machine import cores
from qjax._backend.tracing import own_settings
from qjax._numerics.special import precision

Chunk = TypeVar("Chunk")
Result = TypeVar("Result")

_GRACE_SECONDS = 2
"""How long Ctrl-C waits for the threads. One that is still compiling by then is left to end by itself."""

_worker = threading.local()


def raise_if_stopped() -> None:
    """In a thread of `in_threads`, raise CancelledError if the run has been stopped. Elsewhere, do nothing.

    The engine calls this between any two calls of compiled code, so work that evaluates rows need not.
    """
    stop = getattr(_worker, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def thread_devices(threads: int | None = None) -> list[jax.Device]:
    """Return the device of each of so many threads; by default there is one for each core, or for each device.

    A CPU needs several because `vmap` alone keeps a loop on one core. On an accelerator some send and fetch while
    another's call computes.
    """
    available = devices()
    return [available[i % len(available)] for i in range(threads or max(cores(), len(available)))]


def in_threads(
    work: Callable[[Chunk], Result],
    chunks: Iterable[Chunk],
    collect: Callable[[Chunk, Result], Any],
    threads: int | None = None,
) -> None:
    """Run `work(chunk)` in worker threads, and pass each result to `collect(chunk, result)` in this thread, in order.

    A worker computes in the caller's precision, with a device of its own as JAX's default. Only a few chunks are drawn
    ahead of the one that is awaited, so `chunks` may be a long generator. After an error or Ctrl-C no further chunk
    starts, and those that run end at their next `raise_if_stopped`.
    """
    places = thread_devices(threads)
    idle_devices: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for device in places:
        idle_devices.put(device)
    float64 = precision().bits == 64
    stop = threading.Event()

    def run(chunk: Chunk) -> Result:
        _worker.stop = stop
        device = idle_devices.get()
        try:
            with own_settings(float64), jax.default_device(device):
                return work(chunk)
        finally:
            idle_devices.put(device)

    started: collections.deque[tuple[Chunk, Future[Result]]] = collections.deque()

    def collect_oldest() -> None:
        chunk, future = started[0]
        collect(chunk, future.result())
        started.popleft()

    pool = ThreadPoolExecutor(len(places), thread_name_prefix="qjax")
    timeout = None
    try:
        for chunk in chunks:
            started.append((chunk, pool.submit(run, chunk)))
            if len(started) > 2 * len(places):
                collect_oldest()
        while started:
            collect_oldest()
    except KeyboardInterrupt:
        timeout = _GRACE_SECONDS
        raise
    finally:
        stop.set()
        pool.shutdown(wait=False, cancel_futures=True)
        wait([future for _, future in started if not future.cancelled()], timeout)
