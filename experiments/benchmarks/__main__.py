"""`make bench`: every benchmark, or those named. Run it on a machine that is otherwise idle."""

import importlib
import os
import platform
import sys
from pathlib import Path

import jax

from qjax._backend.machine import cores
from qjax._messages import unknown

NAMES = sorted(path.stem for path in Path(__file__).parent.glob("[!_]*.py") if "\ndef run(" in path.read_text("utf-8"))
"""A benchmark is a module of this folder with a function `run`, which yields a label and a figure for each row."""


def device() -> str:
    """The hardware that qjax runs on. The rivals always run on the processor."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    processor = next((line.partition(":")[2].strip() for line in lines if "model name" in line), platform.processor())
    kinds = [d.device_kind for d in jax.local_devices() if d.platform != "cpu"]
    return f"{', '.join(kinds) or 'no GPU'}; {cores()} cores of {processor}"


def main(names: list[str]) -> None:
    """Print a Markdown table for each benchmark."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # some benchmarks start processes of their own
    for name in set(names) - set(NAMES):
        sys.exit(unknown("benchmark", name, NAMES))
    print(f"Device: {device()}. Python {platform.python_version()}, JAX {jax.__version__}.")
    for name in names or NAMES:
        print(f"\n| {name} | |\n|---|---|", flush=True)
        for label, figure in importlib.import_module(f"experiments.benchmarks.{name}").run():
            print(f"| {label} | {figure} |", flush=True)


main(sys.argv[1:])
