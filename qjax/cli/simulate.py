"""`qjax simulate`: a scenario's model beside a simulation of its real system."""

import argparse
import math
import warnings
from typing import Any

from qjax import models
from qjax._backend.placement import describe_used
from qjax._declare import Field
from qjax._errors import SweepWarning
from qjax._tables.laws import check_keys
from qjax._tables.plots import save_figure
from qjax._tables.results import Column, ResultTable, require_sheet, write_table
from qjax.cli.comparison import BUFFER_FULL, RARE, UNSETTLED, Comparison, compare
from qjax.cli.comparison_plot import figure
from qjax.cli.output import print_table
from qjax.cli.scenario import read_scenario
from qjax.simulate.declare import EVENTS, REPLICATIONS, troubles

_DEFAULTS = {"events": EVENTS, "replications": REPLICATIONS, "seed": 0}


def _settings(args: argparse.Namespace, table: dict[str, Any]) -> dict[str, int]:
    """Return the run length and the seed, from the options or else from the scenario's `[simulate]` table."""
    settings = {}
    for name, default in _DEFAULTS.items():
        value = getattr(args, name)
        if value is None:
            value = table.get(name, default)
        is_count = type(value) in (int, float) and 0 <= value < math.inf and value == int(value)
        if not is_count:
            raise ValueError(f"{name} must be a whole number >= 0, got {value!r}")
        settings[name] = int(value)
    return settings


def _further_models(table: dict[str, Any], where: str) -> list[str]:
    """Return the names of the models that the `[simulate]` table asks to compare too."""
    names = table.get("compare", [])
    if isinstance(names, str):
        return [names]
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise ValueError(f"{where}: compare must list models in quotes, got {names!r:.60}")
    return names


def print_comparison(comparison: Comparison) -> None:
    """Print each result over the grid: what the models say, and what the simulation found."""
    lines = []
    for name in comparison.fields:
        own_rows = comparison.table[comparison.table.result == name]
        for _, entries in own_rows.groupby("entry", sort=False):
            for row in entries.to_dict("records"):
                label = f"{name}.{row['entry']}".rstrip(".")
                point = [row[key] for key in comparison.axes]
                predicted = ["" if math.isnan(row[model]) else row[model] for model in comparison.models]
                lines.append((label, *point, *predicted, row["simulated"], f"± {row['half_width']:.2g}", row["note"]))
    print_table(lines, ("result", *comparison.axes, *comparison.models, "simulated", "95%", ""))


def _warn_of_trouble(comparison: Comparison) -> None:
    """Issue one warning if a run was too short, filled a buffer or did not settle."""
    notes, results = comparison.table.note, comparison.table.result
    rare = [name for name in results[notes == RARE].unique() if not comparison.fields[name].distribution]
    message = troubles(rare, (notes == BUFFER_FULL).any(), (notes == UNSETTLED).any())
    if message:
        warnings.warn(message, SweepWarning, stacklevel=1)


def _result_table(comparison: Comparison, about: dict[str, Any], for_people: bool) -> ResultTable:
    """Return the comparison as a table to write. `for_people`, it ends with a `status` in words."""
    frame = comparison.table
    if for_people:
        frame = frame.rename(columns={"note": "status"}).replace({"status": {"": "ok"}})
    numbers = (*comparison.models, "simulated", "half_width")
    columns = [
        Column(name, cells.to_numpy(float), Field()) if name in numbers else Column(name, cells.to_numpy())
        for name, cells in frame.items()
    ]
    return ResultTable(columns, about)


def run(args: argparse.Namespace) -> int:
    """Check every point, simulate them, and show the comparison. Return the exit status."""
    scenario = read_scenario(args.scenario)
    table, where = scenario.tables["simulate"], f"{args.scenario}: [simulate]"
    check_keys(table, (*_DEFAULTS, "compare"), where)
    settings = _settings(args, table)
    further = _further_models(table, where)
    for name in ("key", *_DEFAULTS):
        if name in scenario.fixed:
            raise ValueError(
                f"{args.scenario}: {name} is no argument of the model; [simulate] sets {', '.join(_DEFAULTS)}"
            )

    run_arguments = {"key": settings["seed"], "events": settings["events"], "replications": settings["replications"]}
    compared = list(dict.fromkeys([scenario.model, *map(models.find, further)]))
    as_workbook = args.output is not None and args.output.suffix.lower() == ".xlsx"
    check_rows = require_sheet if as_workbook else None
    comparison = compare(compared, scenario.grid, scenario.fixed | run_arguments, scenario.metrics, check_rows)

    print("{replications:,} replications of {events:,} events, seed {seed}".format(**settings))
    print(f"Computed on {describe_used()}.\n")
    print_comparison(comparison)
    _warn_of_trouble(comparison)
    if args.output:
        write_table(args.output, _result_table(comparison, scenario.about(settings), as_workbook))
        print(f"Wrote {args.output}")
    if args.plot:
        save_figure(figure(comparison), args.plot)
        print(f"Wrote {args.plot}")
    return 0
