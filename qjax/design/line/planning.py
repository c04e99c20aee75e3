"""Decides how `smallest` and `largest` spend their trials: freely on a cheap model, sparingly on a costly one."""

import numpy as np

from qjax._backend.placement import Work
from qjax._declare import keys
from qjax._engine import seconds_per_row
from qjax._errors import DesignWarning, warn_caller
from qjax.design.line.costly_trials import CostlyTrials
from qjax.design.line.function_cost import plan_for_function
from qjax.design.line.ladder import DENSE, Line, model_line
from qjax.design.line.point_by_point import AfterRound
from qjax.design.line.trials import Trials
from qjax.design.problems import FEW_ROWS, Problems

# For choosing a device: the trials that one problem takes point by point, and those that cost as much as its one pass.
_TRIALS_OF_CHEAP_SEARCH, _TRIALS_LIKE_ONE_PASS = 200, 10
_HOST_SECONDS = 1e-7  # that the host spends on each trial, wherever the model runs
_OVERLOAD = 100  # erlangs for each unit of the largest size, from which a problem is taken to be out of reach


def _preview(problems: Problems) -> Problems | None:
    """Return the problems by the model's fast approximation, or None if it has none or the user has chosen it."""
    changes = problems.model.tuning.preview
    if any(key in problems.columns for key in changes):
        return None
    if all(problems.values[key] == value for key, value in changes.items()):
        return None
    return problems.with_values(changes)


def plan_search(
    trials: Trials, low: float | None, high: float | None, costly: bool | None, sign: int, after_round: AfterRound
) -> tuple[Line, Trials]:
    """Return the line to search, and the trials that suit its cost. `low`, `high` and `costly` are the user's."""
    if not trials.problems.model.is_declared:
        return plan_for_function(trials, low, high, costly, sign, after_round)
    line = model_line(trials, low, high, costly)
    if not line.costly:
        return line, trials
    return line, CostlyTrials(trials, line.budget, _preview(trials.problems))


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
