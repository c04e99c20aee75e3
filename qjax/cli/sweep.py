"""`qjax sweep`: run a scenario, summarise it, and write its table and figure."""

import argparse
import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from qjax._tables.laws import check_keys
from qjax._tables.plots import save_figure
from qjax._tables.results import require_sheet
from qjax.cli.scenario import Scenario, blaming, dotted_limits, read_scenario
from qjax.cli.summary import Summary, print_axes
from qjax.cli.sweep_files import result_width, run_to_file
from qjax.sweep.job import Job
from qjax.sweep.run import Run, require_room

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Draw = Callable[[], "Figure"]

CONNECT_SECONDS = 10


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    """Yield a client of the Dask scheduler at `address`, or None without an address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError("--scheduler needs Dask: install qjax-queueing with its `dask` extra") from None
    try:
        client = Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            print(f"The cluster at {address} has no workers yet; the sweep starts when one joins.", flush=True)
        yield client


def _pace(run: Run, began: float) -> str:
    """Return sentences on how many points were computed, how fast and where, since the `perf_counter` time `began`."""
    earlier = run.job.space.size - run.computed
    if not run.computed:
        return f"All {earlier:,} points were in the store already."
    seconds = time.perf_counter() - (run.compiled_at or began)
    rate = run.computed / seconds
    decimals = 0 if rate >= 100 else 2
    text = f"{run.computed:,} points in {seconds:.2f} s: {rate:,.{decimals}f} points/s, "
    text += f"after {run.compiled_at - began:.1f} s of compiling." if run.compiled_at else "compiling included."
    if earlier:
        text += f" The store held the other {earlier:,}."
    return f"{text} Computed on {run.describe_devices()}."


def run(args: argparse.Namespace) -> int:
    """Check everything that can be checked, and only then compute, summarise, write and draw."""
    if args.plot_as and not args.plot:
        raise ValueError("--plot-as chooses the kind of figure that --plot FIGURE draws")
    given = read_scenario(args.scenario, args)
    draw = _sweep(args, given) if given.aggregate is None else _aggregate(args, given)
    if given.points:
        from qjax.cli.day import note_steady_times

        note_steady_times(given)
    if args.output:
        print(f"Wrote {args.output}")
    if draw:
        save_figure(draw(), args.plot)
        print(f"Wrote {args.plot}")
    return 0


def _job_arguments(args: argparse.Namespace, given: Scenario) -> dict[str, Any]:
    points = given.points.points() if given.points else None
    inputs = {"model": given.model, "grid": given.grid, "fixed": given.fixed, "points": points}
    outputs = {"metrics": given.metrics, "gradients": given.gradients}
    return inputs | outputs | {"dtype": args.dtype, "chunk_size": args.chunk_size}


def _sweep(args: argparse.Namespace, given: Scenario) -> Draw | None:
    """Compute, summarise and write every point. Return what draws them, if a figure is wanted."""
    began, draw = time.perf_counter(), None
    job = Job(**_job_arguments(args, given))
    if args.output and args.output.suffix.lower() == ".xlsx":
        require_sheet(job.space.size, len(job.space.columns) + result_width(job))
    summary = Summary(job)
    watchers = [summary]
    if args.plot:
        from qjax.cli.plots import sweep_plot

        plot_watcher, draw = sweep_plot(given, job, args.plot_as)
        watchers.append(plot_watcher)

    with _client(args.scheduler) as client:
        running = Run(job, client, watchers=watchers, timed=True)
        with running.placed():
            if args.output:
                run_to_file(running, args.output, given)
            else:
                require_room(job)  # it would stream, but so long a run that keeps nothing is a mistake
                running.chunks(running.box(), lambda *_: None)
        pace = _pace(running, began)

    print_axes(job)
    print()
    summary.print_results()
    print(f"\n{pace}", flush=True)
    running.trouble.warn()
    return draw


def _aggregate(args: argparse.Namespace, given: Scenario) -> Draw | None:
    """Compute, summarise and write the statistics that `[aggregate]` asks for. Return what draws them, if wanted."""
    from qjax.cli import aggregate
    from qjax.sweep.aggregated import to_dataset
    from qjax.sweep.aggregation import Aggregation
    from qjax.sweep.reducing import run_to_tally

    began, table = time.perf_counter(), given.aggregate or {}
    with blaming(args.scenario):
        check_keys(table, ("over", "limits"), "[aggregate]")
    limits = dotted_limits(table.get("limits"))
    job = Aggregation(**_job_arguments(args, given), over=table.get("over"), limits=limits)
    aggregate.check_outputs(job, args)
    with _client(args.scheduler) as client:
        running = Run(job, client)
        with running.placed():
            dataset = to_dataset(job, run_to_tally(running))
        pace = _pace(running, began)

    print_axes(job)
    aggregate.print_statistics(job, dataset)
    print(f"\n{pace}", flush=True)
    running.trouble.warn("failed")
    if args.output:
        aggregate.write(args.output, dataset, given)
    return functools.partial(aggregate.figure, job, dataset, args.plot_as) if args.plot else None
