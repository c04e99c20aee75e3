"""Sweeps with a size as an axis: beside the same model over loads alone, and beside Numba with the same trick."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

import qjax
from experiments.benchmarks import rival_all_sizes
from experiments.benchmarks.timing import duration, in_fresh_process, race, timed
from experiments.benchmarks.workloads import ERLANG, LINK, PRIORITY, RETRIAL, Workload

SIZES = np.arange(1, 257)
_BUFFERS = {"high_buffer": np.array([5, 10, 20, 50]), "low_buffer": np.array([5, 10, 20, 35, 50])}
_SOURCES = {"sources": np.arange(5, 101, 5)}


def _over_sizes(work: Workload, size: str, loads: int, sizes: np.ndarray = SIZES, **options: Any) -> Any:
    """Return a function that sweeps so many `loads` along the workload's first axis, crossed with `sizes`."""
    key, ends = next(iter(work.axes.items()))
    grid = {key: np.linspace(*ends, loads), size: sizes}
    return lambda: qjax.sweep(work.model, grid, work.fixed, progress=False, **options)


def _against_one_size(work: Workload, size: str, loads: int, sizes: np.ndarray = SIZES) -> str:
    """Return the time of a point in a grid of loads and sizes, over that of a point at the workload's one size."""
    (grid_time, grid), (plain_time, plain) = race(_over_sizes(work, size, loads, sizes), work.sweep, rounds=3)
    grid_point, plain_point = grid_time / grid.status.size, plain_time / plain.status.size
    return f"{duration(grid_point)} a point against {duration(plain_point)}: **{grid_point / plain_point:.2f}** of it"


def _against_numba(work: Workload, size: str, loads: int, rival: Any) -> str:
    """Return the times of a point by qjax and by `rival`, which takes the loads and returns (size, ..., load)."""
    column = np.linspace(*next(iter(work.axes.values())), loads)
    sweep = _over_sizes(work, size, loads, metrics=work.metric)
    (ours, found), (theirs, expected) = race(sweep, rival(column), rounds=3, pause=0.2)
    np.testing.assert_allclose(found[work.metric].values, np.moveaxis(expected, -1, 0), rtol=1e-9, atol=1e-250)
    points = loads * len(SIZES)
    return f"{duration(ours / points)} against {duration(theirs / points)}: **{theirs / ours:.2f}×**"


def _erlang_rival(loads: np.ndarray) -> Any:
    return lambda: rival_all_sizes.erlang_b(loads, len(SIZES))


def _link_rival(first_loads: np.ndarray) -> Any:
    loads = np.stack(np.broadcast_arrays(first_loads, *LINK.fixed["loads"][1:]))  # built off the rival's clock
    return lambda: rival_all_sizes.kaufman_roberts(loads, np.array(LINK.fixed["demands"]), len(SIZES))


def measure(model: str, many: bool) -> float:
    """Return the seconds of a process's first sweep: over 100 loads, and over 20 sizes or the largest alone."""
    os.environ["QJAX_NO_CACHE"] = "1"
    work, sizes = (PRIORITY, _BUFFERS) if model == PRIORITY.model else (RETRIAL, _SOURCES)
    key, ends = next(iter(work.axes.items()))
    grid = {key: np.linspace(*ends, 100)} | (sizes if many else {})
    sweep = qjax.sweep  # imported off the clock
    return timed(lambda: sweep(work.model, grid, work.fixed, progress=False))[0]


def _first_sweep(work: Workload) -> str:
    many, one = (in_fresh_process("size_grids", work.model, many) for many in (True, False))
    return f"{duration(many)} against {duration(one)}: **{many / one:.2f}** times"


def run() -> Iterator[tuple[str, str]]:
    """Yield rows of label and figure."""
    link, erlang = replace(LINK, points=10**6), replace(ERLANG, points=2**24)
    queued = link.varied(10**6, queue=20)
    alone, numba = "against loads alone", "against Numba with one pass for all sizes"
    yield f"`multirate.link`, load × capacity, {alone}", _against_one_size(link, "capacity", 16_000)
    yield f"`multirate.link` with a queue of 20, {alone}", _against_one_size(queued, "capacity", 4000)
    yield f"`erlang_b`, load × servers, {alone}", _against_one_size(erlang, "servers", 64_000)
    yield f"`priority.exact`, load × L-buffer, {alone}", _against_one_size(PRIORITY, "low_buffer", 4000, SIZES[:50])
    yield f"`multirate.link`, load × capacity, {numba}", _against_numba(link, "capacity", 16_000, _link_rival)
    yield f"`erlang_b`, load × servers, {numba}", _against_numba(erlang, "servers", 64_000, _erlang_rival)
    yield "`priority.exact`, a first sweep over 20 pairs of buffers against one pair", _first_sweep(PRIORITY)
    yield "`retrial.exact`, a first sweep over 20 numbers of sources against one", _first_sweep(RETRIAL)
