"""`jump_probabilities`: reads the problems, has them solved, and reports."""

from collections.abc import Mapping
from typing import Any

from qjax._backend.machine import require_memory
from qjax._backend.placement import placed
from qjax._declare import Static
from qjax._numerics.ranges import WHOLE
from qjax.design.problems import GridValues, read_problems
from qjax.design.problems.goal import Goal
from qjax.design.tasks.jump.programme import as_programme
from qjax.design.tasks.jump.report import JumpDesign, jump_design
from qjax.design.tasks.jump.solving import JumpSolver
from qjax.design.tasks.scope import in_float64
from qjax.models import priority

_BYTES_PER_STATE = 80  # of a result: two tables and three distributions in float64, and a copy of each on the way


@in_float64
def jump_probabilities(
    *,
    high_rate: Any = None,
    low_rate: Any = None,
    service_rate: Any = None,
    high_buffer: int,
    low_buffer: int,
    minimize: Any = "low_loss",
    limits: Any = None,
    optimizer: Any = None,
    steps: int = 5000,
    grid: GridValues | None = None,
    points: Any = None,
    columns: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> JumpDesign:
    """Return the table `jump[h, l]` that minimises a metric of `priority.exact` under limits on others.

    Policy iteration finds the exact optimum. An objective that adds a delay to another metric takes a gradient descent
    instead, which is far slower.

    Args:
        high_rate, low_rate, service_rate, high_buffer, low_buffer: as in `priority.exact`. Rates may be batched.
        minimize: a metric, or weights by metric such as `{"low_loss": 1, "high_loss": 10}`. A negative one maximises.
        limits: the most for each metric, or `at_least(x)`; by default `{"high_loss": 0.01}`. Arrays make a table.
        optimizer: an optax optimiser, with which to descend even where policy iteration applies.
        steps: the most evaluations of the gradient for each problem.
        grid, points, columns: the rates and limits of many problems, as for `smallest`.
        progress: show a bar. By default on in a terminal or notebook.
    """
    rates = {"high_rate": high_rate, "low_rate": low_rate, "service_rate": service_rate}
    high_buffer = Static("").read("high_buffer", high_buffer)
    low_buffer = Static("", WHOLE).read("low_buffer", low_buffer)
    fixed = {key: rate for key, rate in rates.items() if rate is not None}
    fixed |= {"high_buffer": high_buffer, "low_buffer": low_buffer}
    problems = read_problems(priority.exact, fixed, ["jump"], points, columns, ["limits"], grid=grid)
    for key in sorted(problems.batched.keys() & {"high_buffer", "low_buffer"}):
        raise ValueError(f"{key} sets the shape of the table, so all problems must share it: solve each size apart")
    if limits is None and not problems.options:
        limits = {"high_loss": 0.01}
    goal = Goal.read(problems, minimize, limits, {})
    goal.problems.warn_of_skipped()
    count = goal.problems.layout.count
    needed = _BYTES_PER_STATE * count * (high_buffer + 1) * (low_buffer + 1)
    require_memory(needed, f"the tables of {count:,} problems", "Solve fewer at once, or use smaller sizes.")

    steps = Static("").read("steps", steps)
    programme = as_programme(goal) if optimizer is None else None
    solver = JumpSolver(goal, programme, steps, optimizer)
    with placed(solver.work):
        return jump_design(goal, solver.solve(progress), steps)
