"""Evaluate a model over a grid or a table of points, on every core or device."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import xarray


def sweep(
    model: Callable[..., Any] | str,
    grid: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    *,
    points: Any = None,
    columns: Mapping[str, Any] | None = None,
    metrics: Sequence[str] | str | None = None,
    gradients: Sequence[str] | str = (),
    static: Sequence[str] | str = (),
    store: str | os.PathLike[str] | None = None,
    client: Any = None,
    progress: bool | None = None,
    dtype: Any = "float64",
    chunk_size: int | None = None,
) -> xarray.Dataset:
    """Evaluate `model` at every combination of the `grid` values, and return the results labelled.

    Args:
        model: a qjax model, its dotted name, or any JAX function of keyword arguments.
        grid: the values of each key; every key becomes a dimension. A dotted key reaches into a law or an array of
            `fixed`, as `"demand.mean"` and `"loads.0"` do. Static sizes, laws and words may be swept too.
        fixed: the other arguments, and perhaps `classes`, a name for each class.
        points: a DataFrame, a dict of columns or a list of dicts, one point a row, crossed with `grid`. The rows lie
            along the dimension `point`, under the frame's own index.
        columns: the header in `points` of each key that has one of your own, as in `{"loads.0": "Voice (Erl)"}`.
        metrics: the result fields to keep. By default all but whole distributions.
        gradients: keys to differentiate by. Each adds a variable `d_<field>_d_<key>` for every real field.
        static: for a function of your own, the keys that it needs as Python values. Each value compiles once.
        store: the path of a Zarr store. Chunks go there as they finish, the same call computes only what is missing,
            and the result reads from it lazily.
        client: a `dask.distributed.Client` whose workers compute the chunks.
        progress: show a bar with rate and time left. By default on in a terminal or notebook.
        dtype: "float64" or "float32".
        chunk_size: the most points in one unit of work. Chosen from the model and the memory by default.

    Returns:
        A Dataset with a variable per field and a `status` per point, which is 0 where all is well. A point out of
        range is NaN and is counted in one warning; a bad fixed value raises ValueError.
    """
    from qjax._backend.placement import cpu_first
    from qjax._engine import as_model
    from qjax._tables.disk import local_path
    from qjax.models import resolve
    from qjax.sweep.job import Job
    from qjax.sweep.layout import open_store
    from qjax.sweep.run import Run
    from qjax.sweep.store import run_to_store

    path = None if store is None else local_path(store, "store").resolve()
    if path:
        # A store records what a function computes now, so code compiled before a global changed must not be reused.
        model = as_model(resolve(model)).without_compiled_code()
    with cpu_first():
        job = Job(model, grid, fixed, points, metrics, gradients, static, dtype, chunk_size, columns)
        run = Run(job, client, progress)
        with run.placed():
            if path:
                run_to_store(run, path)
            dataset = open_store(path, run.job) if path else run.in_memory()
        run.trouble.warn()
    return dataset


def aggregate(
    model: Callable[..., Any] | str,
    grid: Mapping[str, Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
    *,
    over: Sequence[str] | str | None = None,
    limits: Any = None,
    points: Any = None,
    columns: Mapping[str, Any] | None = None,
    metrics: Sequence[str] | str | None = None,
    gradients: Sequence[str] | str = (),
    static: Sequence[str] | str = (),
    client: Any = None,
    progress: bool | None = None,
    dtype: Any = "float64",
    chunk_size: int | None = None,
) -> xarray.Dataset:
    """Evaluate what `sweep` would, but keep only statistics, so that the grid may be far larger than any disk.

    Args:
        model: a qjax model, its dotted name, or any JAX function of keyword arguments.
        grid: the values of each key, as for `sweep`.
        fixed: the other arguments, and perhaps `classes`, a name for each class.
        over: the dimensions to reduce: keys of `grid`, and `"point"` for the rows of `points`. By default all.
        limits: a point counts only if it meets these, as in `{"blocking": 0.01}`. They are written as in
            `qjax.design`, and may name gradients, and results that are not among `metrics`.
        points: a table of points, which is crossed with `grid`.
        columns: the header in `points` of each key that has one of your own.
        metrics: the result fields to give statistics of. By default all but whole distributions.
        gradients: keys to differentiate by. Each derivative gets statistics too.
        static: for a function of your own, the keys that it needs as Python values.
        client: a `dask.distributed.Client` whose workers compute and reduce the chunks.
        progress: show a bar with rate and time left. By default on in a terminal or notebook.
        dtype: "float64" or "float32", for the model. The statistics are always in float64.
        chunk_size: the most points in one unit of work.

    Returns:
        A Dataset over the dimensions that are left. `count` has the points with status 0 that meet the limits, and
        `failed` those with another status. Over the points that count, each metric or gradient M has `M_min`, `M_max`,
        `M_mean` and `M_std`, which divides by `count`. `M_argmin` and `M_argmax` give the reduced keys at the first
        point with that value, along the dimension `over`; a key whose values are no numbers gives its position.
        Where no point counts, all six are NaN.
    """
    from qjax._backend.placement import cpu_first
    from qjax.sweep.aggregated import to_dataset
    from qjax.sweep.aggregation import Aggregation
    from qjax.sweep.reducing import run_to_tally
    from qjax.sweep.run import Run

    with cpu_first():
        arguments = model, grid, fixed, points, metrics, gradients, static, dtype, chunk_size, columns
        job = Aggregation(*arguments, over=over, limits=limits)
        run = Run(job, client, progress)
        with run.placed():
            tally = run_to_tally(run)
        run.trouble.warn("failed")
    return to_dataset(job, tally)
