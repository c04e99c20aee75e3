"""Reading and writing a planner's table, without any computing, beside pandas doing the same."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import qjax
from experiments.benchmarks.timing import duration, timed
from qjax._declare import Field
from qjax._tables.reading import FileOptions, PointsFile, Wanted, read_file
from qjax._tables.results import TEXT_SUFFIXES, Column, ResultTable, write_table
from qjax._tables.sources import ColumnSource

_WANTED = Wanted(
    qjax.multirate.link, {"loads.0": ColumnSource("Voice"), "loads.1": ColumnSource("Video")}, options=["limits"]
)


def _save_cells(path: Path, count: int) -> None:
    """Write a file of cells with two loads each, with semicolons and decimal commas."""
    loads = np.random.default_rng(0).uniform([5, 1], [60, 8], (count, 2)).tolist()
    rows = "".join(f"C-{i};North;{voice:.2f};{video:.2f}\n" for i, (voice, video) in enumerate(loads))
    path.write_text("Cell;Region;Voice;Video\n" + rows.replace(".", ","))


def _answers(file: PointsFile, path: Path) -> ResultTable:
    """Return the user's columns with made-up results of the kinds that `qjax design` adds."""
    random = np.random.default_rng(1)
    results = [
        Column("capacity", random.integers(50, 200, len(file)), Field()),
        Column("blocking", random.uniform(0, 0.02, (len(file), 2)), Field(probability=True)),
        Column("mean_occupied", random.uniform(10, 100, len(file)), Field()),
        Column("status", np.full(len(file), "ok", object)),
    ]
    return ResultTable([*file.users_columns([], as_text=path.suffix in TEXT_SUFFIXES), *results], {"model": "link"})


def _writing(file: PointsFile, path: Path, pandas_method: str) -> tuple[str, str]:
    ours, _ = timed(lambda: write_table(path, _answers(file, path)))
    frame = pd.DataFrame({column.header: column.cells for column in _answers(file, path).flat_columns()})
    theirs, _ = timed(lambda: getattr(frame, pandas_method)(path, index=False))
    return (
        f"write {len(file):,} rows as {path.suffix}",
        f"{duration(ours)}; pandas takes {theirs / ours:.2g} times that",
    )


def run(count: int = 1_000_000) -> Iterator[tuple[str, str]]:
    """Rows of label and figure."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _save_cells(folder / "cells.csv", count)
        ours, file = timed(lambda: read_file(folder / "cells.csv", _WANTED, FileOptions()))
        theirs, _ = timed(lambda: pd.read_csv(folder / "cells.csv", sep=";", decimal=","))
        yield f"read and check {count:,} rows of CSV", f"{duration(ours)}; pandas takes {theirs / ours:.2g} times that"
        yield _writing(file, folder / "out.csv", "to_csv")
        yield _writing(file, folder / "out.parquet", "to_parquet")
        yield _writing(file.take(np.arange(count // 10)), folder / "out.xlsx", "to_excel")
        ours, _ = timed(lambda: read_file(folder / "out.xlsx", _WANTED, FileOptions()))
        theirs, _ = timed(lambda: pd.read_excel(folder / "out.xlsx"))
        yield f"read {count // 10:,} rows of xlsx", f"{duration(ours)}; pandas takes {theirs / ours:.2g} times that"
