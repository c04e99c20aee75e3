"""What `design.smallest` and `design.largest` cost: a row of a table, the trials of a function, a first answer."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

import qjax
from experiments.benchmarks.timing import duration, in_fresh_process, race, timed

DEMANDS, LIMIT = [1, 8], 0.01
CELL = {"service_rate": 1, "signal_rate": 5, "servers": 30}
SCENARIO = f"""
model = "multirate.link"
fixed.demands = {DEMANDS}
design = {{ task = "smallest", name = "capacity", limits.blocking = {LIMIT} }}
"""


def _cells(count: int) -> pd.DataFrame:
    """Return the voice and video loads of cells that need from about 40 to 190 units."""
    rng = np.random.default_rng(0)
    return pd.DataFrame({"loads.0": rng.uniform(5, 60, count), "loads.1": rng.uniform(0.5, 8, count)}).round(3)


def _least_capacities(count: int) -> Iterator[tuple[str, str]]:
    """Yield how many cells get their least capacity in a second, from a table and from arrays."""
    cells, limits, fixed = _cells(count), {"blocking": LIMIT}, {"demands": DEMANDS}
    (from_points, _), (from_arrays, _) = race(
        lambda: qjax.design.smallest("multirate.link", "capacity", limits, fixed, points=cells),
        lambda: qjax.design.smallest("multirate.link", "capacity", limits, fixed | {"loads": cells.to_numpy()}),
        rounds=3,
    )
    for label, seconds in (("points=", from_points), ("arrays, with each occupancy law", from_arrays)):
        yield f"least capacity of two classes, {label}", f"{count / seconds:,.0f} cells a second"


def _from_a_file(count: int) -> tuple[str, str]:
    """Return the time that the command takes to dimension the cells of a CSV file, with nothing cached."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "cells.toml").write_text(SCENARIO)
        _cells(count).to_csv(Path(folder, "cells.csv"), index=False)
        files = [str(Path(folder, name)) for name in ("cells.toml", "cells.csv", "out.csv")]
        command = [sys.executable, "-m", "qjax", "design", files[0], "--points", files[1], "-o", files[2], "--no-cache"]
        seconds, _ = timed(lambda: subprocess.run(command, check=True, stdout=subprocess.DEVNULL))
    return f"{count:,} two-class cells, from CSV to CSV", duration(seconds)


def _demands() -> dict[str, Any]:
    return {"demand": qjax.dist.Geometric(mean=4), "signal_demand": qjax.dist.Geometric(mean=10 / 3)}


def _trials_around_a_chain() -> tuple[str, str]:
    """Return how often a function around a chain is evaluated in the search for the greatest radius of a cell."""
    evaluations = []

    def blocking(radius: float) -> jax.Array:
        jax.debug.callback(evaluations.append, radius)  # once for each point of a batch, padding included
        return qjax.resource.signals_chain(arrival_rate=3 * radius**2, capacity=60, **CELL, **_demands()).blocking

    qjax.design.largest(blocking, "radius", 0.05, low=0.1, high=10)
    return "greatest radius of a function around a chain", f"{len(evaluations)} evaluations"


def measure() -> float:
    """Return the seconds of a first search for the least capacity of a chain, compiling included."""
    fixed = CELL | _demands() | {"arrival_rate": 12}
    return timed(lambda: qjax.design.smallest("resource.signals_chain", "capacity", {"blocking": 0.01}, fixed))[0]


def run(rows: int = 100_000) -> Iterator[tuple[str, str]]:
    """Yield each figure. The file has ten times as many `rows` as the tables in memory."""
    yield from _least_capacities(rows)
    yield _from_a_file(10 * rows)
    yield _trials_around_a_chain()
    yield "first search for a chain's capacity, compiling included", duration(in_fresh_process("searches"))
