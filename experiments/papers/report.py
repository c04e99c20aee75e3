"""Prints the papers' tables and saves them, with the figures, in out/papers/."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from qjax._tables.plots import save_figure
from qjax.cli import comparison_plot
from qjax.cli.comparison import Comparison
from qjax.cli.output import print_table
from qjax.cli.simulate import print_comparison

FOLDER = Path("out/papers")
RUN = {"key": 0, "events": 100_000, "replications": 32}


def save(name: str, figure: Figure) -> None:
    """Write a figure."""
    save_figure(figure, FOLDER / f"{name}.png")
    print(f"Wrote {FOLDER / name}.png", flush=True)


def table(name: str, title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a table and write it."""
    rows = list(rows)
    print(f"\n{title}")
    print_table(rows, header)
    FOLDER.mkdir(parents=True, exist_ok=True)
    with (FOLDER / f"{name}.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])


def comparison(name: str, title: str, found: Comparison) -> None:
    """Print, write and draw models beside their simulation."""
    print(f"\n{title}")
    print_comparison(found)
    save(name, comparison_plot.figure(found))
    found.table.to_csv(FOLDER / f"{name}.csv", index=False)


def relabel(found: Comparison, key: str, name: str, values: Iterable[Any]) -> Comparison:
    """The comparison with one axis under the name and the values that the paper gives it."""
    labels = dict(zip(found.table[key].unique(), values, strict=True))
    rows = found.table.assign(**{key: found.table[key].map(labels)}).rename(columns={key: name})
    return found._replace(table=rows, axes=[name if axis == key else axis for axis in found.axes])
