"""Clocks and memory gauges for the benchmarks."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds that `work` takes, and its result."""
    start = time.perf_counter()
    outcome = work()
    return time.perf_counter() - start, outcome


def race(*works: Callable[[], Any], rounds: int = 5, pause: float = 0.0) -> list[tuple[float, Any]]:
    """The best warm time and the result of each. They take turns, so that a noisy moment hits them alike.

    `pause` lets the threads of one, which spin for a while in BLAS and Numba, go to sleep before the next starts.
    """

    def turn(work: Callable[[], Any]) -> float:
        time.sleep(pause)
        return timed(work)[0]

    outcomes = [work() for work in works]
    times = [[turn(work) for work in works] for _ in range(rounds)]
    return list(zip(map(min, zip(*times, strict=True)), outcomes, strict=True))


def duration(seconds: float) -> str:
    """Three digits and a fitting unit."""
    unit, size = next(
        (u, s) for u, s in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 1e-9)) if seconds >= s or u == "ns"
    )
    return f"{seconds / size:.3g} {unit}"


def peak_bytes() -> int:
    """The most memory that this process has held."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would report the parent's peak if that is higher
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_fresh_process(benchmark: str, *args: Any) -> Any:
    """`measure(*args)` of a benchmark's module, in a process of its own."""
    code = f"import json; from experiments.benchmarks.{benchmark} import measure; print(json.dumps(measure(*{args!r})))"
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])
