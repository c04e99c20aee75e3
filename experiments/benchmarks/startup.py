"""Seconds from typing a command to its answer: starting Python, importing, tracing and compiling included."""

import json
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterator

from experiments.benchmarks.timing import timed
from experiments.benchmarks.workloads import EVERY, OVERFLOW_CHAIN, QUEUE, SIGNALS, SIGNALS_CHAIN, Workload
from qjax.sweep.dataset import plain


def _seconds(*words: str, **variables: str) -> float:
    """Return the time that Python takes with these arguments."""
    command = [sys.executable, *words]
    return timed(lambda: subprocess.run(command, check=True, capture_output=True, env=os.environ | variables))[0]


def _twice(imports: float, *words: str) -> str:
    """Return the times of a command with an empty cache and then again, beside the time of the `imports`."""
    with tempfile.TemporaryDirectory() as folder:
        first, *later = (_seconds("-m", "qjax", *words, XDG_CACHE_HOME=folder) for _ in range(3))
    return f"{first:.2f} s, then {min(later):.2f} s: {min(later) / imports:.2f} times the imports"


def _values(work: Workload) -> list[str]:
    return [re.sub(r'"(\w+)":', r"\1 =", f"{name}={json.dumps(plain(value))}") for name, value in work.fixed.items()]


def _sweep(imports: float, work: Workload) -> str:
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as scenario:
        lines = f'model = "{work.model}"', "[fixed]", *_values(work), "[grid]"
        grid = (f'"{key}" = {values.tolist()}' for key, values in work.grid.items())
        print(*lines, *grid, sep="\n", file=scenario, flush=True)
        return _twice(imports, "sweep", scenario.name)


def run() -> Iterator[tuple[str, str]]:
    """Yield rows of label and figure."""
    imports = min(_seconds("-c", "import jax, xarray") for _ in range(3))
    yield "importing JAX and xarray", f"{imports:.2f} s"
    yield "`qjax --help`", _twice(imports, "--help")
    yield "`qjax sweep`, 1,024 points of `resource.signals`", _sweep(imports, SIGNALS.varied(1024))
    yield "`qjax design`, a jump table", _twice(imports, "design", "experiments/scenarios/design_jump.toml")
    for work in (SIGNALS_CHAIN.varied(9, method="fast"), OVERFLOW_CHAIN.varied(9), QUEUE.varied(9)):
        yield f"`qjax sweep`, 9 points of `{work.model}`", _sweep(imports, work)
    for work in EVERY:
        yield f"`qjax eval {work.model}`", _twice(imports, "eval", work.model, *_values(work))
