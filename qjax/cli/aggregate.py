"""The summary, the files and the figure of `qjax sweep` for a scenario with `[aggregate]`."""

import argparse
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from qjax._declare import Field
from qjax._tables.formats.datasets import require_replaceable, save_netcdf, save_zarr
from qjax._tables.labels import folder_names
from qjax._tables.plots import MAX_PANELS
from qjax._tables.plots.figures import warn_of_left_out
from qjax._tables.plots.grid import GridSeries, grid_figure
from qjax._tables.results import Column, ResultTable, require_sheet, write_table
from qjax.cli.output import print_table
from qjax.cli.plots import drawn_axes, plot_axis
from qjax.cli.scenario import Scenario
from qjax.sweep.aggregation import Aggregation
from qjax.sweep.dataset import entry_names, with_storable_names
from qjax.sweep.frames import table

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

_MAX_LINES = 24  # of results in the summary; a whole distribution belongs in a file
_KEEPS = "this aggregate keeps"


def check_outputs(job: Aggregation, args: argparse.Namespace) -> None:
    """Raise a ValueError, before any work, if the statistics cannot be written or drawn as asked."""
    suffix = args.output.suffix.lower() if args.output else None
    if suffix == ".xlsx":
        require_sheet(math.prod(job.cells), job.num_entries * (4 + 2 * len(job.reduced)))
    if suffix == ".zarr":
        require_replaceable(args.output)
    if args.plot:
        drawn_axes(job, job.kept, args.plot_as, _KEEPS)


def _values(dataset: "xarray.Dataset", name: str) -> np.ndarray:
    """Return a variable's values, under the name that it has if a kept key has taken its own."""
    return dataset[name if name in dataset.data_vars else f"{name}_result"].values


def _entries(job: Aggregation, dataset: "xarray.Dataset", suffix: str) -> Iterator[tuple[str, Field, np.ndarray]]:
    """Yield the name and description of each number of each result, with its statistic `suffix` in every cell."""
    for name in (job.labels[name] for name in job.reported):
        variable, values = job.variables[name], _values(dataset, f"{name}_{suffix}")
        for entry, index in zip(entry_names(job, name), np.ndindex(variable.shape), strict=True):
            yield entry, variable.field, values[*[slice(None)] * len(job.cells), *index]


def print_statistics(job: Aggregation, dataset: "xarray.Dataset") -> None:
    """Print how many points count, and over all of them each result's mean and extremes, with where those lie."""
    counts, dims = _values(dataset, "count"), job.space.dims
    rule = f"meet {dataset.attrs['limits']}" if dataset.attrs["limits"] else "have a result"
    print(f"\n{counts.sum():,} points ({100 * counts.sum() / job.space.size:.4g}%) {rule}.")
    if job.kept:
        kept = ", ".join(dims[axis] for axis in job.kept)
        print(f"They lie in {np.count_nonzero(counts):,} of the {counts.size:,} cells of {kept}.")
    if not counts.any():
        return
    statistics = {suffix: list(_entries(job, dataset, suffix)) for suffix in ("min", "argmin", "max", "argmax", "mean")}

    def extreme(number: int, side: str, sign: int) -> tuple[float, str]:
        """Return the least or greatest value of one entry over all cells, and its point as text."""
        values = statistics[side][number][2]
        cell = np.unravel_index(np.argmin(np.where(counts > 0, sign * values, np.inf)), job.cells)
        keys = {axis: dataset[dims[axis]].values[row] for axis, row in zip(job.kept, cell, strict=True)}
        keys |= zip(job.reduced, statistics[f"arg{side}"][number][2][cell], strict=True)
        shown = {axis: f"{key:.6g}" if isinstance(key, float) else key for axis, key in sorted(keys.items())}
        return float(values[cell]), " ".join(f"{dims[axis]}={text}" for axis, text in shown.items())

    rows: list[tuple[str, str, float, str]] = []
    for number, (entry, _, means) in enumerate(statistics["mean"][: _MAX_LINES // 3]):
        mean = float(np.average(means[counts > 0], weights=counts[counts > 0]))
        rows += [(entry, "mean", mean, ""), ("", "least", *extreme(number, "min", 1))]
        rows += [("", "greatest", *extreme(number, "max", -1))]
    print()
    print_table(rows, ("result", "", "value", "at"))
    if job.num_entries > _MAX_LINES // 3:
        print(f"... and {job.num_entries - _MAX_LINES // 3:,} more, which -o writes.")


def write(path: Path, dataset: "xarray.Dataset", given: Scenario) -> None:
    """Write the statistics: with their dimensions to NetCDF and Zarr, and elsewhere with a row for each cell."""
    suffix = path.suffix.lower()
    if suffix == ".nc":
        save_netcdf(path, with_storable_names(dataset))
    elif suffix == ".zarr":
        names = folder_names(map(str, dataset.variables))
        save_zarr(path, with_storable_names(dataset.rename({old: new for old, new in names.items() if old != new})))
    else:
        columns = [Column(str(header), cells.to_numpy()) for header, cells in table(dataset).items()]
        write_table(path, ResultTable(columns, given.about(given.aggregate)))


def figure(job: Aggregation, dataset: "xarray.Dataset", kind: str | None) -> "Figure":
    """Return the share of the points that count, and each result's least, mean and greatest, over the kept axes."""
    drawn, samples = drawn_axes(job, job.kept, kind, _KEEPS)
    axes, orders = zip(*(plot_axis(job, job.space.axes[axis], samples[axis]) for axis in drawn), strict=True)
    sampled = np.ix_(*(samples[axis][order] for axis, order in zip(drawn, orders, strict=True)))

    def series(panel: str, name: str, field: Field, values: np.ndarray) -> GridSeries:
        return GridSeries(panel, name, values.squeeze()[sampled], field)

    shown = []
    shares = _values(dataset, "count") * math.prod(job.cells) / job.space.size
    if job.limits.sides or shares.min() < 1:
        shown.append(series("feasible", "feasible", Field("share of the points that count"), shares))
    words = {"min": "least", "mean": "mean", "max": "greatest"}
    entries = list(zip(*(_entries(job, dataset, suffix) for suffix in words), strict=True))
    room = (MAX_PANELS - len(shown)) // (len(words) if len(drawn) == 2 else 1)
    for statistics in entries[:room]:
        for word, (entry, field, values) in zip(words.values(), statistics, strict=True):
            shown.append(series(entry, f"{word} {entry}", field, values))
    warn_of_left_out([statistics[0][0] for statistics in entries[room:]])
    return grid_figure(job.name, axes, shown, kind)
