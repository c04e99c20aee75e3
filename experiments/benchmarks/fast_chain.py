"""`signals_chain(method="fast")` against elimination, and `resource.loss` over capacities against one capacity."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import qjax
from experiments.benchmarks.timing import duration, race
from qjax.dist import Geometric

CELL = {"arrival_rate": 50, "service_rate": 1, "signal_rate": 5, "servers": 100, "capacity": 200}
CELL |= {"demand": Geometric(4), "signal_demand": Geometric(10 / 3)}
_CALLS = 10


def _termination(method: str, rates: np.ndarray) -> np.ndarray:
    """Return `termination` from a sweep of the paper's cell over these arrival rates."""
    fixed = CELL | {"method": method}
    return qjax.sweep("resource.signals_chain", {"arrival_rate": rates}, fixed, metrics="termination").termination.data


def _one_call(method: str) -> float:
    """Return `termination` from a direct call at the paper's cell."""
    return float(qjax.resource.signals_chain(**CELL, method=method).termination)


def run() -> Iterator[tuple[str, str]]:
    """Yield rows of label and figure."""
    few, many = np.linspace(30, 80, 4), np.linspace(30, 80, 64)  # every 21st of the many is one of the few
    (fast, found), (slow, exact) = race(
        partial(_termination, "fast", many), partial(_termination, "elimination", few), rounds=2
    )
    fast, slow, error = fast / len(many), slow / len(few), np.abs(found[::21] / exact - 1).max()
    yield (
        'A sweep of `signals_chain(method="fast")`, 100 servers and 200 units',
        f"{duration(fast)} a point, {slow / fast:.0f} times as fast as elimination and within {error:.1%} of it",
    )

    (cold, _), (run_of_calls, _), (slow, _) = race(
        partial(_one_call, "fast"),
        lambda: [_one_call("fast") for _ in range(_CALLS)],
        partial(_one_call, "elimination"),
        rounds=9,
    )
    for label, fast in (("Direct calls of it, each", run_of_calls / _CALLS), ("One just after an elimination", cold)):
        yield label, f"{duration(fast)}, {slow / fast:.0f} times as fast as elimination"

    fixed = {"loads": [1.0], "demands": [Geometric(4)], "servers": 100, "capacity": 256}
    loss = partial(qjax.sweep, "resource.loss", fixed=fixed, metrics="blocking")
    (grid, both), (line, alone) = race(
        partial(loss, {"loads.0": np.linspace(30, 80, 512), "capacity": np.arange(1, 257)}),
        partial(loss, {"loads.0": np.linspace(30, 80, 16_384)}),
        rounds=3,
    )
    grid, line = grid / both.status.size, line / alone.status.size
    yield (
        "`resource.loss` over load × 256 capacities",
        f"{duration(grid)} a point, {grid / line:.2g} of a point over load alone",
    )
