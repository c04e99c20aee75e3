"""Warm float64 sweeps against their fastest rivals, a point for a point, with the values compared."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from experiments.benchmarks import rival_lanes, rival_numba, rival_papers, rival_scipy
from experiments.benchmarks.timing import duration, race
from experiments.benchmarks.workloads import ERLANG, FRACTIONAL, LINK, OVERFLOW, PRIORITY, RETRIAL, Workload


def compare(
    work: Workload, name: str, rival: Callable[..., Any], sample: int, only: bool = False, **tolerance: float
) -> tuple[str, str]:
    """One row. The rival gives `work.metric` at `sample` points spread over the grid, from a column for each key.

    The sweep computes every metric, unless `only` is set.
    """
    columns = work.columns()
    rows = np.linspace(0, len(columns[0]) - 1, min(sample, len(columns[0]))).astype(int)
    inputs = [column[rows] for column in columns]
    (ours, found), (theirs, expected) = race(
        partial(work.sweep, metrics=work.metric if only else None), lambda: rival(*inputs), pause=0.2
    )
    values = found[work.metric].values
    np.testing.assert_allclose(
        values.reshape(len(columns[0]), -1)[rows].squeeze(), expected, **tolerance or {"rtol": 1e-8}
    )
    ours, theirs = ours / len(columns[0]), theirs / len(rows)
    factor = f"{theirs / ours:,.{(theirs < 30 * ours) + (theirs < 3 * ours)}f}×"
    return f"`{work.model}`, {name}", f"{duration(ours)} against {duration(theirs)}: **{factor}**"


def _each(one: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *columns: [one(*point) for point in zip(*(column.tolist() for column in columns), strict=True)]


def _link_inputs(work: Workload) -> tuple[np.ndarray, np.ndarray]:
    """The four loads at each point and the demands, built off the rival's clock."""
    first, last = work.columns()
    return np.stack(np.broadcast_arrays(first, 20.0, 8.0, last), -1), np.array(work.fixed["demands"])


def against_lanes() -> Iterator[tuple[str, str]]:
    """The rows of the strongest rivals."""
    name = "Numba with points in the vector lanes"
    erlang, link, priority = (
        replace(w, points=n * rival_lanes.TASK) for w, n in ((ERLANG, 2**15), (LINK, 2025), (PRIORITY, 49))
    )
    loads, demands = _link_inputs(link)
    yield compare(erlang, name, lambda load: rival_lanes.erlang_b(load, 100), erlang.points)
    yield compare(link, name, lambda *_: rival_lanes.kaufman_roberts(loads, demands, 200), link.points, only=True)
    yield compare(priority, name, lambda *rates: rival_lanes.priority(*rates, 0.3, 50, 50), priority.points, only=True)


def against_numba() -> Iterator[tuple[str, str]]:
    """The rows of the overflow, retrial and fractional models."""
    first, second = OVERFLOW.columns()
    loads = np.tile(OVERFLOW.fixed["loads"], (len(first), 1, 1))
    loads[:, 0, 0], loads[:, 1, 0] = first, second
    sizes = [np.array(OVERFLOW.fixed[name]) for name in ("demands", "capacities", "queues")]
    rivals = (
        (OVERFLOW, lambda *_: rival_papers.overflow_lost_share(loads, *sizes, 15)),
        (RETRIAL, lambda *columns: rival_papers.retrial_customers(*columns, 100, np.array([5, 0.1, 0.2, 1]))),
        (FRACTIONAL, lambda *columns: rival_papers.fractional_blocking(*columns, 30.0)),
    )
    for work, rival in rivals:
        yield compare(work, "Numba", rival, work.points, only=True)


def run() -> Iterator[tuple[str, str]]:
    """Rows of label and figure."""
    yield from against_lanes()
    yield from against_numba()
    os.environ["LINE_CLI_DOWNLOAD"] = "0"
    from line_solver.api import lossn
    from line_solver.api.qsys import mol

    loads, demands = _link_inputs(LINK)

    def line_link(a: float, b: float) -> np.ndarray:
        return lossn.lossn_manjunath(np.array([a, 20, 8, b]), demands[None], np.array([200]))[1]

    sparse = _each(lambda high, low: rival_scipy.priority(high, low, 50, 50, 0.3)[1])
    yield compare(PRIORITY, "SciPy's sparse solver", sparse, 50, rtol=1e-6)
    yield compare(
        LINK, "Kaufman-Roberts in Numba", lambda *_: rival_numba.kaufman_roberts(loads, demands, 200), len(loads)
    )
    yield compare(ERLANG, "the recursion in Numba", lambda load: rival_numba.erlang_b(load, 100), ERLANG.points)
    yield compare(LINK, "line-solver's `lossn_manjunath`", _each(line_link), 50, rtol=1e-8, atol=1e-12)
    yield compare(ERLANG, "line-solver's `lossn.erlang_b`", _each(lambda load: lossn.erlang_b(load, 100)), 1000)
    yield compare(ERLANG, "line-solver's `qsys.mol.erlang_b`", _each(lambda load: mol.erlang_b(100, load)), 20_000)
