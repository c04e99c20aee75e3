"""Sweeps and aggregates on JAX's default device, beside the CPU and, if CuPy is installed, beside CUDA by hand."""

import importlib.util
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import qjax
from experiments.benchmarks.timing import duration, race
from experiments.benchmarks.workloads import (
    ERLANG,
    EVERY,
    FRACTIONAL,
    LINK,
    OVERFLOW,
    OVERFLOW_CHAIN,
    PRIORITY,
    QUEUE,
    RETRIAL,
    SIGNALS,
    Workload,
)

_CALL_CENTRE = next(work for work in EVERY if work.model == "call_centre")
_WORKLOADS = (ERLANG, LINK, FRACTIONAL, _CALL_CENTRE, OVERFLOW, RETRIAL, PRIORITY, SIGNALS, OVERFLOW_CHAIN, QUEUE)
_CUDA_KERNELS = {"erlang_b": "erlang", "multirate.link": "multirate_link", "priority.exact": "priority"}
_GPU_GROWTH = 100  # an accelerator gets this many times the points of a CPU, to fill it
_MAX_KEPT = 2**25  # points of a sweep, whose results are held in memory
_THREADS = 128  # in a block of CUDA


def _per_point(platform: str, work: Workload, call: Callable[..., Any], **options: Any) -> tuple[float, Any]:
    """The warm seconds a point of `qjax.sweep` or `qjax.aggregate` on a platform, and its result."""
    with jax.default_device(platform):
        run = partial(call, work.model, work.grid, work.fixed, metrics=work.metric, progress=False, **options)
        ((seconds, found),) = race(run, rounds=3)
    return seconds / math.prod(map(len, work.grid.values())), found


def _cuda(work: Workload, expected: np.ndarray) -> tuple[float, float]:
    """The seconds a point of the CUDA rival: on the device, and with its results fetched into a new NumPy array."""
    import cupy

    source = Path(__file__).with_name("rivals.cu").read_text("utf-8")
    kernel = cupy.RawKernel(source, _CUDA_KERNELS[work.model], options=("--std=c++17",))
    firsts, seconds = map(cupy.asarray, [*work.grid.values(), np.zeros(1)][:2])
    count, results = len(firsts) * len(seconds), cupy.empty(expected.shape)

    def launch() -> None:
        arguments = firsts, seconds, np.int32(len(seconds)), np.int64(count), results
        kernel((math.ceil(count / _THREADS),), (_THREADS,), arguments)
        cupy.cuda.Device().synchronize()

    def fetch() -> np.ndarray:
        launch()
        return results.get()

    (on_device, _), (fetched, found) = race(launch, fetch)
    np.testing.assert_allclose(found, expected, rtol=1e-9)
    return on_device / count, fetched / count


def _compare(work: Workload, gradients: tuple[str, ...] = ()) -> Iterator[tuple[str, str]]:
    label, platform = f"`{work.model}`" + " with two gradients" * bool(gradients), jax.default_backend()
    on_cpu, _ = _per_point("cpu", work, qjax.sweep, gradients=gradients)
    if platform == "cpu":
        reduced, _ = _per_point("cpu", work, qjax.aggregate, gradients=gradients)
        yield f"{label}: time of `aggregate` against `sweep`, on the CPU", f"{reduced / on_cpu:.2f}"
        return
    larger = replace(work, points=_GPU_GROWTH * work.points)
    kept = replace(work, points=min(larger.points, _MAX_KEPT))
    swept, found = _per_point(platform, kept, qjax.sweep, gradients=gradients)
    reduced, _ = _per_point(platform, larger if len(work.axes) > 1 else kept, qjax.aggregate, gradients=gradients)
    yield f"{label}: a point of `sweep`", f"{duration(swept)}, {on_cpu / swept:.1f}× the speed of the CPU"
    yield f"{label}: a point of `aggregate`", duration(reduced)
    if work.model in _CUDA_KERNELS and not gradients and importlib.util.find_spec("cupy"):
        on_device, fetched = _cuda(kept, found[work.metric].values)
        yield f"{label}: time of `sweep` against CUDA with its results fetched", f"{swept / fetched:.2f}"
        yield f"{label}: time of `aggregate` against CUDA on the device", f"{reduced / on_device:.2f}"


def run() -> Iterator[tuple[str, str]]:
    """Yield the figures of each workload."""
    for work in _WORKLOADS:
        yield from _compare(work)
    for work in (LINK, PRIORITY):
        yield from _compare(work, tuple(work.axes))
