"""Decides how to search a user's plain function, from what it computes and never from how long it takes.

An answer may depend on which values are tried, so that choice must not depend on how busy the machine is. A function
that JAX can trace shows its operations. Any other is first searched sparingly, to see which models it calls.
"""

import collections
import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from qjax._backend import jaxprs
from qjax._declare import Key
from qjax._engine import ModelCall, models_called
from qjax._engine.probing import REFUSALS
from qjax._limits import MARGIN
from qjax.design.line.costly_trials import CostlyTrials
from qjax.design.line.ladder import CHEAP_WINDOW, COSTLY_OPERATIONS, Line, function_line, ripple_width
from qjax.design.line.point_by_point import AfterRound, LineSearch
from qjax.design.line.trials import Trials

_SCAN_OPERATIONS = 1.5e9  # that a costly function may spend on each scan for ripples: about half a second
_FEW_PROBLEMS = 32  # beyond this, trials made one at a time would slow a NumPy function by seconds
_NOISE = 0.1  # an excess that turns back by less, about a tenth of the metric, may be a simulation's noise
_MIN_SETUPS = 3  # a function may call one model with a few fixed setups, as for two links of different size


def _operations_if_traceable(trials: Trials, line: Line) -> float | None:
    """Return about how many operations one trial takes, or None if the function does not run under `vmap`."""
    first = np.zeros(1, int)
    rows = trials.problems.rows_of(first, trials.argument(first, np.array([line.low])))
    function, operands = trials.problems.differentiable([trials.name])
    try:
        return jaxprs.operations(jax.make_jaxpr(jax.vmap(function, (None, 0)))(operands, rows).jaxpr)
    except (*REFUSALS, ArithmeticError, NotImplementedError):
        return None


def _is_costly(call: ModelCall) -> bool:
    """Return whether a call is of a chain, or of a simulator, whose loops do not show how long they are."""
    return call.model.tuning.costly or any(isinstance(kind, Key) for kind in call.model.parameters.values())


def _compiles_each_time(calls: Sequence[ModelCall], num_trials: int) -> bool:
    """Return whether most trials gave some model a new setup, as they do if the searched value shapes its arrays."""
    setups = collections.Counter(model for model, _ in {(call.model, call.setup) for call in calls})
    return max(setups.values(), default=0) >= max(num_trials / 2, _MIN_SETUPS)


def _with_scan(line: Line, calls: Sequence[ModelCall], affordable: int) -> Line:
    """Return a costly line whose scan covers the ripples of the models called, and at least `affordable` values."""
    rippling = [call for call in calls if any(size.bounds and size.ripples for size in call.model.sizes.values())]
    widths = [ripple_width(dict(call.setup.static)) for call in rippling]
    return dataclasses.replace(line, window=max([affordable, *widths]))


def _is_plain_crossing(pilot: CostlyTrials, problem: int, line: Line, sign: int, after_round: AfterRound) -> bool:
    """Return whether a sparing search meets a problem's limits, with trials that all come nearer on the way."""
    found = LineSearch(pilot, np.array([problem]), line, sign, MARGIN, after_round).run()
    numbers = np.array(sorted(pilot.tried(problem)))[::sign]
    worst = pilot.excess(np.full(len(numbers), problem), numbers, MARGIN).max(1)
    worst = worst[np.isfinite(worst)]
    return bool(found.violation[0] == 0 and np.all(worst <= np.minimum.accumulate(worst) + _NOISE))


def plan_for_function(
    trials: Trials, low: float | None, high: float | None, costly: bool | None, sign: int, after_round: AfterRound
) -> tuple[Line, Trials]:
    """Return the line and the trials for a plain function. `low`, `high` and `costly` are the user's.

    Trials that are made here are remembered, so a sparing search does not repeat them.
    """
    full = function_line(trials, low, high, costly=False, window=CHEAP_WINDOW), trials
    if costly is False:
        return full
    line = function_line(trials, low, high, costly=True, window=0)
    pilot = CostlyTrials(trials, line.budget)
    with models_called() as calls:
        operations = _operations_if_traceable(trials, line)
        if operations is None:
            LineSearch(pilot, np.zeros(1, int), line, sign, MARGIN, after_round).run()

    num_trials = max(len(pilot.tried(0)), 1)
    if operations is None and _compiles_each_time(calls, num_trials):
        return _with_scan(line, calls, affordable=0), pilot
    per_trial = max(operations or 0, sum(call.operations for call in calls) / num_trials)
    if costly or per_trial > COSTLY_OPERATIONS or any(map(_is_costly, calls)):
        is_cost_known = operations is not None and not costly
        affordable = _SCAN_OPERATIONS / max(per_trial, COSTLY_OPERATIONS) if is_cost_known else ripple_width({})
        return _with_scan(line, calls, int(affordable)), pilot

    # The cost of other Python code is unknown. A whole value gets the full scan, lest a ripple be missed. A real one
    # has no scan anyway, so a sparing search will do wherever it sees nothing but one plain crossing.
    problems = range(trials.problems.layout.count)
    if operations is None and not trials.whole and len(problems) <= _FEW_PROBLEMS:
        pilot.budget = np.inf
        if all(_is_plain_crossing(pilot, problem, line, sign, after_round) for problem in problems):
            return line, pilot
    return full
