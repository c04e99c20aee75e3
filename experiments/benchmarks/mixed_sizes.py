"""One large row among many small ones, over the time that the two take apart. 1 means that it slows no other row."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import qjax
from experiments.benchmarks.timing import duration, race

SMALL_ROWS, LARGE = 500, 5000
LAWS = {"demand": qjax.dist.Geometric(4), "signal_demand": qjax.dist.Geometric(3)}
CELL = {"service_rate": 1, "signal_rate": 5, "servers": 100, **LAWS}


def _sweep(capacity: np.ndarray) -> Any:
    points = {"capacity": capacity, "arrival_rate": np.minimum(capacity / 5, 60)}
    return qjax.sweep(qjax.resource.signals, fixed=CELL, points=points).blocking.values


def _call(capacity: np.ndarray) -> Any:
    with jax.enable_x64(True):
        loads = capacity[:, None] * np.array([0.5, 0.1])
        return np.asarray(qjax.multirate.link(loads=loads, demands=[1, 4], capacity=capacity).blocking)


def _search(capacity: np.ndarray) -> Any:
    fixed = {"loads": capacity[:, None] * np.array([0.5, 0.1]), "demands": [1, 4]}
    return qjax.design.smallest(qjax.multirate.link, "capacity", {"blocking": 0.01}, fixed).value


def run() -> Iterator[tuple[str, str]]:
    """Yield rows of label and figure."""
    small = np.random.default_rng(0).integers(20, 100, SMALL_ROWS)
    tables = small, np.array([LARGE]), np.append(small, LARGE)
    for label, work in (
        ("a sweep of `resource.signals`", _sweep),
        ("a call of the link", _call),
        ("a search", _search),
    ):
        (alone, few), (large, one), (mixed, both) = race(*(functools.partial(work, t) for t in tables), rounds=3)
        np.testing.assert_allclose(both, np.concatenate([few, one]), rtol=1e-7, atol=1e-13)
        yield label, f"{duration(alone)} and {duration(large)} apart, {duration(mixed)} together"
