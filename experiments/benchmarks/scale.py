"""Sweeps beyond memory: `multirate.link` to a Zarr store, and what the store and Dask cost beside memory.

Each figure comes from a fresh process. The largest store takes 5 GiB in the temporary folder and is then deleted.
"""

import contextlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import qjax
from experiments.benchmarks.timing import in_fresh_process, peak_bytes, timed

SMALL, LARGE = 10**7, 10**8
FIXED = {"loads": [40.0, 15.0, 6.0, 3.0], "demands": [1, 2, 5, 10], "capacity": 200}


def measure(where: str, points: int) -> dict[str, Any]:
    """One warm sweep in this process. `where` is "memory", "store" or "dask", which returns its results to memory."""
    from qjax._backend.machine import cores

    with contextlib.ExitStack() as stack:
        folder, client = Path(stack.enter_context(tempfile.TemporaryDirectory())), None
        if where == "dask":
            from distributed import Client

            local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": str(folder)}
            client = stack.enter_context(Client(n_workers=cores(), threads_per_worker=1, **local))

        def sweep(size: int) -> Any:
            grid = {"loads.0": np.linspace(10, 80, size // 10_000), "loads.1": np.linspace(5, 30, 10_000)}
            store = folder / f"{size}.zarr" if where == "store" else None
            return qjax.sweep(qjax.multirate.link, grid, FIXED, store=store, client=client, progress=False)

        sweep(points // 50)
        seconds, found = timed(lambda: sweep(points))
        corner = found.blocking[-1, -1].values.tolist()
        return {"seconds": seconds, "peak": peak_bytes(), "corner": corner}


def _checked(where: str, points: int) -> dict[str, Any]:
    """`measure` in a fresh process. The rival is imported here, where its memory does not count."""
    from experiments.benchmarks import rival_scipy

    found = in_fresh_process("scale", where, points)
    expected = rival_scipy.link(np.array([80, 30, 6, 3]), FIXED["demands"], FIXED["capacity"], 0)
    np.testing.assert_allclose(found["corner"], expected, rtol=1e-9)
    return found


def run() -> list[tuple[str, str]]:
    """Rows of label and figure."""
    memory, dask, small = (_checked(where, SMALL) for where in ("memory", "dask", "store"))
    large = _checked("store", LARGE)
    growth = {key: large[key] / small[key] for key in ("seconds", "peak")}

    def beside_memory(found: dict[str, float]) -> str:
        return f"{found['seconds']:.1f} s, {found['seconds'] / memory['seconds']:.2f}× the time in memory"

    return [
        (f"{SMALL:,} points in memory", f"{memory['seconds']:.1f} s"),
        (f"{SMALL:,} points on Dask, a process for each core", beside_memory(dask)),
        (f"{SMALL:,} points to Zarr", f"{beside_memory(small)}, peak {small['peak'] / 2**20:.0f} MiB"),
        (f"{LARGE:,} points to Zarr", f"{large['seconds']:.1f} s, peak {large['peak'] / 2**20:.0f} MiB"),
        ("ten times the points", f"{growth['seconds']:.1f}× the time, {growth['peak']:.2f}× the peak memory"),
    ]
