"""What every command shares in its output: aligned tables on the terminal, and paths that are checked first."""

import argparse
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qjax._tables.disk import check_output
from qjax._tables.results import SUFFIXES

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # in a user's label, these must not reach the terminal


def print_table(rows: Iterable[Sequence[Any]], header: Sequence[str] | None = None) -> None:
    """Print rows in aligned columns. A float shows six digits; the last cell of a row may take several lines."""
    lines = [
        [f"{cell:.6g}" if isinstance(cell, float | np.floating) else str(cell) for cell in row]
        for row in ([header, *rows] if header else rows)
    ]
    widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
    for *cells, last in lines:
        start = "".join(_CONTROL.sub(" ", cell).ljust(width) for cell, width in zip(cells, widths, strict=False))
        last_lines = [_CONTROL.sub(" ", line) for line in last.split("\n")]
        line_break = "\n" + " " * len(start)
        print((start + line_break.join(last_lines)).rstrip())


def check_paths(args: argparse.Namespace, plugins: Sequence[Path]) -> None:
    """Raise a ValueError, before any work, if the command's `-o` or `--plot` cannot or must not be written."""
    output, plot = getattr(args, "output", None), getattr(args, "plot", None)
    inputs = [getattr(args, "scenario", None), getattr(args, "points", None), *plugins]
    check_output(output, SUFFIXES, inputs)
    if output and output.suffix.lower() == ".zarr" and args.command != "sweep":  # a sweep checks the store it resumes
        from qjax._tables.formats.datasets import require_replaceable

        require_replaceable(output)
    if plot:
        from qjax._tables.plots import FIGURE_SUFFIXES

        check_output(plot, FIGURE_SUFFIXES, inputs)
