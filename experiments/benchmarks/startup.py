"""Seconds from typing a command to its answer: starting Python, importing, tracing and compiling included."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator

from experiments.benchmarks.timing import timed
from experiments.benchmarks.workloads import EVERY
from qjax.sweep.dataset import plain


def _seconds(*words: str) -> str:
    command = [sys.executable, "-m", "qjax", *words]
    return f"{min(timed(lambda: subprocess.run(command, check=True, capture_output=True))[0] for _ in range(2)):.2f} s"


def run() -> Iterator[tuple[str, str]]:
    """Rows of label and figure."""
    yield "`qjax --help`", _seconds("--help")
    for work in EVERY:
        values = (f"{name}={json.dumps(plain(value))}" for name, value in work.fixed.items())
        yield (
            f"`qjax eval {work.model}`",
            _seconds("eval", work.model, *(re.sub(r'"(\w+)":', r"\1 =", v) for v in values)),
        )
