"""Sweeps beyond memory: `multirate.link` to a Zarr store, and what the store and Dask cost beside memory.

Each figure comes from a fresh process. The largest store takes 5 GiB in the temporary folder and is then deleted.
"""

import contextlib
import tempfile
import time
from pathlib import Path

import numpy as np

import qjax
from experiments.benchmarks.timing import in_fresh_process, peak_bytes

SMALL, LARGE, ESTIMATED = 10**7, 10**8, 10**10
CLUSTER_CORES = 64
FIXED = {"loads": [40.0, 15.0, 6.0, 3.0], "demands": [1, 2, 5, 10], "capacity": 200}


def measure(where: str, points: int) -> dict[str, float]:
    """One warm sweep in this process. `where` is "memory", "store" or "dask", which returns its results to memory."""
    from qjax._numerics.machine import cores

    with contextlib.ExitStack() as stack:
        folder, client = Path(stack.enter_context(tempfile.TemporaryDirectory())), None
        if where == "dask":
            from distributed import Client

            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(folder)}
            client = stack.enter_context(Client(n_workers=cores(), threads_per_worker=1, **local))

        def sweep(size: int) -> tuple[float, int]:
            grid = {"loads.0": np.linspace(10, 80, size // 10_000), "loads.1": np.linspace(5, 30, 10_000)}
            store = folder / f"{size}.zarr" if where == "store" else None
            start = time.perf_counter()
            found = qjax.sweep(qjax.multirate.link, grid, FIXED, store=store, client=client, progress=False)
            seconds = time.perf_counter() - start
            np.testing.assert_allclose(found.blocking[-1, -1], _last_point(), rtol=1e-9)
            return seconds, found.nbytes

        sweep(points // 50)
        seconds, size = sweep(points)
        return {"seconds": seconds, "bytes": size, "peak": peak_bytes(), "cores": cores()}


def _last_point() -> list[float]:
    """The blocking at the grid's last corner, by the Kaufman-Roberts recursion in NumPy."""
    loads, demands, weights = np.array([80, 30, 6, 3]), np.array(FIXED["demands"]), np.zeros(211)
    weights[0] = 1
    for n in range(1, 201):
        weights[n] = (loads * demands) @ weights[n - demands] / n
    return [weights[201 - demand :].sum() / weights.sum() for demand in demands]


def run() -> list[tuple[str, str]]:
    """Rows of label and figure."""
    memory, dask, small = (in_fresh_process("scale", where, SMALL) for where in ("memory", "dask", "store"))
    large = in_fresh_process("scale", "store", LARGE)
    growth = {key: large[key] / small[key] for key in ("seconds", "peak")}
    # The workers compute at the pace measured under Dask. One process takes in and writes all that they return.
    computing = dask["seconds"] * dask["cores"] / CLUSTER_CORES * ESTIMATED / SMALL
    stored = large["bytes"] * ESTIMATED / LARGE

    def beside_memory(found: dict[str, float]) -> str:
        return f"{found['seconds']:.1f} s, {found['seconds'] / memory['seconds']:.2f}× the time in memory"

    return [
        (f"{SMALL:,} points in memory", f"{memory['seconds']:.1f} s"),
        (f"{SMALL:,} points on Dask, a process for each core", beside_memory(dask)),
        (f"{SMALL:,} points to Zarr", f"{beside_memory(small)}, peak {small['peak'] / 2**20:.0f} MiB"),
        (f"{LARGE:,} points to Zarr", f"{large['seconds']:.1f} s, peak {large['peak'] / 2**20:.0f} MiB"),
        ("ten times the points", f"{growth['seconds']:.1f}× the time, {growth['peak']:.2f}× the peak memory"),
        (
            f"ESTIMATE, not measured: {ESTIMATED:,} points on {CLUSTER_CORES} such cores",
            f"{computing / 60:.0f} min of computing; the client needs {stored / 1e9 / 60:.0f} min to receive and write "
            f"the {stored / 2**30:.0f} GiB if it manages 1 GB/s, and the longer of the two decides",
        ),
    ]
