"""Decides how `smallest` and `largest` spend their trials: freely on a cheap model, sparingly on a costly one."""

import collections
import dataclasses
import time
from typing import Any

import jax
import numpy as np

from qjax._backend.placement import Work
from qjax._declare import keys
from qjax._engine import models_called, seconds_per_row, take
from qjax._engine.probing import REFUSALS
from qjax._errors import DesignWarning, warn_caller
from qjax._limits import MARGIN
from qjax.design.line.costly_trials import CostlyTrials
from qjax.design.line.ladder import CHEAP_WINDOW, DENSE, Line, function_line, model_line, ripple_width
from qjax.design.line.point_by_point import AfterRound, LineSearch
from qjax.design.line.trials import Trials
from qjax.design.problems import FEW_ROWS, Problems

_BUDGET = 54  # trials in a given range, which leaves room under 60 for finding the shapes and for the final result
_COSTLY_SECONDS = 3e-3  # a function that takes longer for one trial is costly
_SCAN_SECONDS = 0.5  # what a costly function may spend on each scan for ripples
_TRIALS_OF_CHEAP_SEARCH, _TRIALS_LIKE_ONE_PASS = 200, 10  # for each problem
_HOST_SECONDS = 1e-7  # that the host spends on each trial, wherever the model runs
_OVERLOAD = 100  # erlangs for each unit of the largest size, from which a problem is taken to be out of reach


def _budget(line: Line) -> float:
    """Return the most trials that a costly search makes for one problem."""
    return _BUDGET if line.has_range else np.inf


def _is_fast_when_compiled(trials: Trials, number: float) -> bool:
    """Return whether a plain function is slow only in Python. A batch of trials then costs no more than one."""
    first = np.zeros(1, int)
    row = take(trials.problems.rows_of(first, trials.argument(first, np.array([number]))), 0)
    try:
        function, operands = trials.problems.differentiable([trials.name])
        compiled = jax.jit(function)
        jax.block_until_ready(compiled(operands, row))
    except (*REFUSALS, ArithmeticError):
        return False
    start = time.perf_counter()
    jax.block_until_ready(compiled(operands, row))
    return time.perf_counter() - start < _COSTLY_SECONDS


def _plan_for_function(
    trials: Trials, low: Any, high: Any, costly: bool | None, sign: int, after_round: AfterRound
) -> tuple[Line, Trials]:
    """Return the line and the trials for a plain function. Its first problem is solved sparingly, to see their cost.

    A function is costly if it calls a costly model, makes a model compile for each value, or is slow by the clock.
    Those first trials are then remembered, so the search proper does not repeat them.
    """
    cheap_line = function_line(trials, low, high, costly=False, window=CHEAP_WINDOW)
    if costly is False:
        return cheap_line, trials
    line = function_line(trials, low, high, costly=True, window=0)
    pilot = CostlyTrials(trials, _budget(line))
    with models_called() as calls:
        found = LineSearch(pilot, np.zeros(1, int), line, sign, MARGIN, after_round).run()

    seconds = float(np.median(pilot.seconds[-5:]))
    max_setups = max(collections.Counter(model for model, _ in set(calls)).values(), default=0)
    compiles_each_time = max_setups >= max(len(pilot.seconds) / 2, 3)
    if not (costly or any(model.tuning.costly for model, _ in calls)):
        is_quick = seconds < _COSTLY_SECONDS and not compiles_each_time
        if is_quick or (trials.whole and _is_fast_when_compiled(trials, found.value[0])):
            return cheap_line, trials

    affordable = 0 if compiles_each_time else min(int(_SCAN_SECONDS / seconds), CHEAP_WINDOW)
    rippling = [setup for model, setup in calls if any(size.bounds and size.ripples for size in model.sizes.values())]
    known_widths = [ripple_width(dict(setup.static)) for setup in rippling]
    return dataclasses.replace(line, window=max([affordable, *known_widths])), pilot


def _preview(problems: Problems) -> Problems | None:
    """Return the problems by the model's fast approximation, or None if it has none or the user has chosen it."""
    changes = problems.model.tuning.preview
    if any(key in problems.columns for key in changes):
        return None
    if all(problems.values[key] == value for key, value in changes.items()):
        return None
    return problems.with_values(changes)


def plan_search(
    trials: Trials, low: Any, high: Any, costly: bool | None, sign: int, after_round: AfterRound
) -> tuple[Line, Trials]:
    """Return the line to search, and the trials that suit its cost. `low`, `high` and `costly` are the user's."""
    if not trials.problems.model.is_declared:
        return _plan_for_function(trials, low, high, costly, sign, after_round)
    line = model_line(trials, low, high, costly)
    if not line.costly:
        return line, trials
    return line, CostlyTrials(trials, _budget(line), _preview(trials.problems))


def work_of_search(trials: Trials, line: Line) -> Work:
    """Return the size of the search, by which its device is chosen. Few or costly problems go trial by trial."""
    table = trials.problems
    if line.costly or table.layout.count <= FEW_ROWS:
        return Work(0.0, 1)
    first = np.zeros(1, int)
    typical = trials.argument(first, np.clip([float(DENSE)], line.low, line.high))
    seconds = seconds_per_row(table.model, table.values, table.rows_of(first, typical), sorted(table.wanted))
    num_trials = _TRIALS_LIKE_ONE_PASS if line.one_pass_high >= line.low else _TRIALS_OF_CHEAP_SEARCH
    return Work(table.layout.count * num_trials * max(seconds - _HOST_SECONDS, 0), table.layout.count)


def out_of_reach(trials: Trials, line: Line) -> np.ndarray:
    """Return whether each problem offers far more traffic than the largest size on the line could carry, and warn.

    Such a row is usually a mistake of units, and climbing to the end of the line would take minutes.
    """
    problems, name = trials.problems, trials.name
    model, count = problems.model, problems.layout.count
    size = model.sizes.get(keys.root(name))
    if line.has_range or not (size and size.bounds) or size.bounds[0] in problems.values or line.low > DENSE:
        return np.zeros(count, bool)
    erlangs = problems.offered_traffic()
    if "service_rate" in model.parameters:
        erlangs = erlangs / problems.argument("service_rate").reshape(count, -1).max(1)
    hopeless = erlangs > _OVERLOAD * line.high
    if hopeless.any():
        first = int(hopeless.argmax())
        which = problems.layout.name(problems.layout.kept[first]) if problems.layout.batch else "the problem"
        others = f" (and {hopeless.sum() - 1:,} more)" if hopeless.sum() > 1 else ""
        warn_caller(
            f"{which}{others} offers {erlangs[first]:.3g} erlangs, and the largest {name} that can be searched is "
            f"{line.high:,.0f}, so only values up to {DENSE} are tried for it. Check the unit of the traffic, or set "
            "the range with low and high.",
            DesignWarning,
        )
    return hopeless  # type: ignore[no-any-return]
