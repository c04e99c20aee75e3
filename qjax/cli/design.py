"""`qjax design`: answer a scenario's `[design]` table: once, over its grid, or for each row of a file."""

import argparse
import dataclasses
import inspect
import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax import design, models
from qjax._backend.placement import describe_used
from qjax._declare import Field, Number, keys
from qjax._errors import SweepWarning
from qjax._limits import Swept, names_metrics
from qjax._messages import unknown
from qjax._numerics.ranges import as_numbers
from qjax._tables.laws import build_arguments, check_keys
from qjax._tables.meanings import OPTIONS
from qjax._tables.plots import save_figure
from qjax._tables.results import require_sheet
from qjax.cli.answers import Answer
from qjax.cli.day import note_steady_times
from qjax.cli.grid import build_grid
from qjax.cli.replay import ReplayAnswer
from qjax.cli.scenario import Scenario, blaming, read_scenario
from qjax.design.problems.grid import combinations

NOT_MET = 3
"""The exit status when no problem has an answer that meets its limits."""


class Task(NamedTuple):
    """What the command must know of a function of `qjax.design`, beyond what its signature says.

    Each key of `[design]` goes to the argument of that name. `[fixed]` goes to the argument `fixed` if there is one,
    and else to the arguments of the same names.
    """

    needs: tuple[str, ...] = ()
    """The arguments that a scenario must give, although they have a default."""
    models: tuple[str, ...] = ()
    """The models that a scenario may name, or none for any. A function with no `model` reports by the first."""
    decides: tuple[str, ...] = ()
    """The model's arguments that it finds. Their values in `[fixed]` are ignored: they are there for a sweep."""
    named_by: str = ""
    """The key of `[design]` in which the user names the arguments to find."""
    rows_are: str = ""
    """If all the rows belong to one problem, what they are. Such a task takes no `[grid]`."""


TASKS = {
    "jump_probabilities": Task(models=("priority.exact",), decides=("jump",)),
    "capacity_split": Task(
        needs=("budget",),
        models=("multirate.overflow", "multirate.overflow_chain"),
        decides=("capacities", "secondary_capacity"),
    ),
    "smallest": Task(needs=("limits",), named_by="name"),
    "largest": Task(needs=("limits",), named_by="name"),
    "allocate": Task(needs=("options",), named_by="name", rows_are="rows that share the budget"),
    "fit": Task(needs=("measurements", "parameters"), named_by="parameters", rows_are="conditions of the measurements"),
    "day_staffing": Task(
        needs=("limits",), models=("call_centre_day", "call_centre"), decides=("agents",), rows_are="intervals"
    ),
}
"""Every task, by the name of its function in `qjax.design`."""

_HEADER_SUFFIX = "_by"  # a key such as `worst_by` holds the header of a column of the points file
_NOT_IN_SCENARIOS = ("model", "fixed", "optimizer", "grid", "points", "columns", "progress")
_MAX_PROBLEMS = 100_000


def _task_name(table: dict[str, Any]) -> str:
    """Return the task that a `[design]` table names, or raise an error that lists the tasks."""
    name = table.get("task")
    if name is None:
        raise ValueError(f"it needs a [design] table whose task is one of: {', '.join(TASKS)}")
    if not isinstance(name, str) or name not in TASKS:
        raise ValueError(unknown("task", name, TASKS))
    return name


def _parameters(task_name: str) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(getattr(design, task_name)).parameters


def _takes(table: dict[str, Any]) -> tuple[Sequence[str], Sequence[str]]:
    """Return the options that the task reads from a points file, and the keys that it decides."""
    name = _task_name(table)
    options = [option for option in OPTIONS if option in _parameters(name)]
    if name == "allocate":  # its one budget is for all the rows
        options.remove("budget")
    named = table.get(TASKS[name].named_by)
    if isinstance(named, str):
        return options, [named]
    if isinstance(named, list | dict):
        return options, [str(key) for key in named]
    return options, TASKS[name].decides


def _columns(given: Scenario) -> dict[str, np.ndarray]:
    """Return a column for each key of `[grid]`, with a row for each point of the grid."""
    axes = {key: as_numbers(key, values) for key, values in given.grid.items()}
    count = math.prod(map(len, axes.values()))
    if count > _MAX_PROBLEMS:
        raise ValueError(f"the grid has {count:,} points, and qjax design solves at most {_MAX_PROBLEMS:,}")
    for key, values in axes.items():
        kind = getattr(given.model, "parameters", {}).get(key)
        axes_of_one_value = len(kind.axes) if isinstance(kind, Number) else int(key in ("costs", "demands"))
        if values.ndim <= axes_of_one_value:
            raise ValueError(f"each value of {key} in [grid] must be a whole list, such as [[1, 2], [3, 4]]")
    return combinations(axes)


def _design_arguments(given: Scenario, task_name: str) -> dict[str, Any]:
    """Return the keys of `[design]` as arguments of the task's function. An unknown key is an error."""
    table = {key: value for key, value in given.tables["design"].items() if key != "task"}
    check_keys(table, [key for key in _parameters(task_name) if key not in _NOT_IN_SCENARIOS], "[design]")
    for key in table:
        if key.endswith(_HEADER_SUFFIX) and not given.points:
            raise ValueError(f"{key} names a column of a points file: give one with --points")
    if "limits" in table:
        table["limits"] = given.limits
    if isinstance(table.get("options"), dict):
        table["options"] = build_grid({"options": table["options"]})["options"]
    for key in ("minimize", "measurements", "parameters"):
        if isinstance(table.get(key), dict):
            table[key] = build_arguments(table[key])
    return table


def _with_swept_limit(limits: Any, key: str, column: np.ndarray) -> Any:
    """Return `limits` with the limit of a grid key, such as `limits.blocking`, set to a value for each problem."""
    limit = Swept(column) if column.ndim == 1 else column
    metric = key.partition(".")[2]
    if not metric:
        return limit
    others = limits if isinstance(limits, dict) else {}
    return others | {metric: limit}


def _question(given: Scenario, grid: dict[str, np.ndarray]) -> tuple[str, dict[str, Any]]:
    """Return the name of the function of `qjax.design` to call, and its arguments. `grid` has a row for each point."""
    name = _task_name(given.tables["design"])
    task, parameters = TASKS[name], _parameters(name)
    if task.models and given.name not in task.models:
        raise ValueError(f"the task {name} needs " + " or ".join(f'model = "{model}"' for model in task.models))
    arguments = _design_arguments(given, name)
    fixed = {key: value for key, value in given.fixed.items() if key not in task.decides}

    varied = grid
    if given.points:
        varied = grid | given.points.inputs
        arguments["points"] = given.points.points(grid)
        if "worst_by" in arguments and grid:  # each group has a worst row at every point of the grid
            if any(column.ndim > 1 for column in grid.values()):
                raise ValueError("with worst_by, each key of [grid] must hold plain numbers, such as loads.0")
            headers = arguments["worst_by"]
            arguments["worst_by"] = [headers, *grid] if isinstance(headers, str) else [*headers, *grid]
    else:
        for key, column in grid.items():
            if keys.root(key) == "limits" and "limits" in parameters:
                arguments["limits"] = _with_swept_limit(arguments.get("limits"), key, column)
            elif key in OPTIONS and key in parameters:
                arguments[key] = column
            else:
                fixed[key] = column

    if "fixed" in parameters:
        arguments["fixed"] = fixed
    else:
        arguments |= fixed
        check_keys(arguments, parameters, f"the task {name}")
    if "model" in parameters:
        arguments["model"] = given.model

    without_default = [key for key, parameter in parameters.items() if parameter.default is parameter.empty]
    supplied = arguments.keys() | {keys.root(key) for key in varied if keys.root(key) in OPTIONS}
    missing = [key for key in dict.fromkeys([*without_default, *task.needs]) if key not in supplied]
    if missing:
        raise ValueError(f"the task {name} needs {', '.join(missing)}")
    return name, arguments


def _crossed(given: Scenario, grid: dict[str, np.ndarray]) -> tuple[Scenario, dict[str, np.ndarray]]:
    """Return the scenario and the grid with a row for each pair of a row of the points file and a point of the grid."""
    if not (given.points and grid):
        return given, grid
    in_both = grid.keys() & given.points.inputs.keys()
    if in_both:
        raise ValueError(f"{min(in_both)} is in both grid and points")
    shape = len(given.points.numbers), len(next(iter(grid.values())))
    if math.prod(shape) > 10 * _MAX_PROBLEMS:
        raise ValueError(f"the grid and the points make {math.prod(shape):,} problems; use a coarser grid")
    file_rows, grid_rows = np.indices(shape).reshape(2, -1)
    repeated = dataclasses.replace(given, points=given.points.take(file_rows))
    return repeated, {key: column[grid_rows] for key, column in grid.items()}


def _warn_of_per_cent(given: Scenario, fields: Mapping[str, Field]) -> None:
    """Warn of a limit such as 2 on a probability, which every value meets or none does."""
    by_key = given.limits if names_metrics(given.limits) else dict.fromkeys(fields, given.limits)
    for key, limit in by_key.items():
        above_one = [value for value in jax.tree.leaves(limit) if isinstance(value, int | float) and 1 < value <= 100]
        if above_one and fields.get(keys.root(key), Field()).probability:
            fault = f"the limit on {key} is {above_one[0]:g}, but a probability is at most 1"
            warnings.warn(f'{fault}. If that is per cent, write "{above_one[0]:g}%"', SweepWarning, stacklevel=1)


def _solve(given: Scenario, args: argparse.Namespace) -> Answer:
    """Check what can be checked before a long search, and then call the task's function."""
    name = _task_name(given.tables["design"])
    task = TASKS[name]
    if task.rows_are and given.grid:
        raise ValueError(f"the task {name} takes no [grid]: list the {task.rows_are} in [fixed], or give --points")
    given, columns = _crossed(given, _columns(given))
    _, arguments = _question(given, columns)
    fields = models.find(task.models[0]).fields if task.models and "model" not in arguments else given.fields
    if fields:
        check_keys(given.metrics or (), fields, "metrics")
    first_column = next(iter(columns.values()), None)
    if args.plot and first_column is not None and (given.points or len(columns) > 2 or first_column.ndim > 1):
        raise ValueError("--plot draws a points file, or a grid of one or two keys whose first holds plain numbers")
    writes_every_row = "worst_by" not in arguments
    if given.points and writes_every_row and args.output and args.output.suffix.lower() == ".xlsx":
        require_sheet(len(given.points.numbers))
    with warnings.catch_warnings():
        if given.points:  # the command names skipped rows by their numbers in the file
            warnings.filterwarnings("ignore", r".* problems were skipped", SweepWarning)
        found = getattr(design, name)(**arguments)
    _warn_of_per_cent(given, fields or {})
    expected_shape = () if first_column is None else first_column.shape[:1]
    if task.rows_are:
        expected_shape = np.shape(found.feasible)[-1:]
    if not given.points and np.shape(found.feasible) != expected_shape:
        raise ValueError("a value in [fixed] or [design] holds several problems: list them in [grid]")
    is_one_replay = given.name in ("replay.loss", "replay.queue") and isinstance(found, design.Extreme) and not columns
    return ReplayAnswer(given, found) if is_one_replay else Answer(given, columns, found)


def run(args: argparse.Namespace) -> int:
    """Solve the scenario, print the answer, and say which limits cannot be met."""
    given = read_scenario(args.scenario, args, _takes)
    with blaming(args.scenario):
        answer = _solve(given, args)
    if np.ndim(answer.found.feasible) == 0 and answer.summary:
        print(answer.summary, end="\n\n")
    answer.print()
    print(f"\nComputed on {describe_used()}.")
    if given.tables["design"]["task"] in ("smallest", "largest") and not given.grid:
        note_steady_times(given, {name: value for name, (value, _) in answer.found.decision.items()})
    for line in answer.troubles():
        print(f"qjax: {line}", file=sys.stderr)
    if args.output:
        answer.write(args.output)
        print(f"Wrote {args.output}")
    if args.plot:
        save_figure(answer.figure(), args.plot)
        print(f"Wrote {args.plot}")
    return 0 if np.any(answer.found.feasible) else NOT_MET
