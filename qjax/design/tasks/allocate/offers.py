"""What each row may choose: its options, their prices, and the weights on its metric."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qjax._declare import keys
from qjax._declare.classes import numbered
from qjax._limits import LimitsLike
from qjax._numerics.ranges import NON_NEGATIVE, REAL, Range, as_numbers
from qjax.design.problems import Problems
from qjax.design.problems.goal import Goal

COLUMNS = ("limits", "options", "installed", "costs", "weights")
"""The arguments of `allocate` that may be columns of its points."""


class Offers(NamedTuple):
    """The options of each row, with axes (row, option). A row with fewer than others has NaN for the rest."""

    values: np.ndarray
    prices: np.ndarray


def _entries(name: str, parts: dict[str, np.ndarray]) -> np.ndarray:
    """Return the columns `name.0`, `name.1` and so on, side by side."""
    wanted = list(map(str, range(len(parts))))
    if set(parts) != set(wanted):
        found = ", ".join(f"{name}.{part}".rstrip(".") for part in parts)
        raise ValueError(f"{name} needs one column, or columns from {name}.0 on with none left out; found {found}")
    return np.column_stack([as_numbers(f"{name}.{part}", parts[part]) for part in wanted])


def _given(problems: Problems, name: str, argument: object) -> object:
    """Return the column or the columns of the points that hold `name`, or else the argument itself."""
    parts = problems.option_parts(name)
    if not parts:
        return argument
    return parts[""] if parts.keys() == {""} else _entries(name, parts)


def _checked(name: str, given: object, allowed: Range) -> np.ndarray:
    """Return numbers within a range. NaN in an array is let through, since it only sets its row aside."""
    numbers = as_numbers(name, given).astype(float)
    allowed.check(name, numbers[~np.isnan(numbers)] if numbers.ndim else numbers)
    return numbers


def _read_options(problems: Problems, name: str, given: object) -> np.ndarray:
    """Return the options on the last axis. Lists of unequal lengths are filled up with NaN."""
    given = _given(problems, "options", given)
    if given is None:
        raise ValueError(f"options is missing: list the values that {name} may take")
    is_column = "options" in problems.options
    if not isinstance(given, str) and np.iterable(given):
        lists = list(given.to_numpy() if hasattr(given, "to_numpy") else given)
        if any(map(np.ndim, lists)) and max(map(np.ndim, lists)) == 1:
            lists = [np.atleast_1d(as_numbers("options", own)).astype(float) for own in lists]
            longest = max(map(len, lists))
            lists = [np.pad(own, (0, longest - len(own)), constant_values=np.nan) for own in lists]
        given = lists
    options = _checked("options", given, REAL)
    if is_column and options.ndim == 1:
        raise ValueError("a column of options needs a list in each row; for what a row has already, use installed")
    if not (options.ndim and np.isfinite(options).any()):
        raise ValueError(f"options must list the values that {name} may take, or hold a list for each row")
    return options


def _weighted_shape(problems: Problems, minimize: object) -> tuple[int, ...]:
    """Return the axes of the metric that `weights` may run along. A single entry or a sum of metrics has none."""
    if not isinstance(minimize, str):
        return ()
    return problems.shapes.get(numbered(minimize, problems.layout.classes), ())


def _with_own_axes(weights: np.ndarray, own: Sequence[int], by_row: bool) -> np.ndarray:
    """Return weights with the metric's `own` axes last. Those that do not fit these axes are one for each row."""
    fits = all(given in (1, length) for given, length in zip(weights.shape[::-1], own[::-1], strict=False))
    if by_row or not fits:
        weights = weights.reshape(weights.shape + (1,) * len(own))
    return np.broadcast_to(weights, np.broadcast_shapes(weights.shape, tuple(own)))


def _weights_from_argument(problems: Problems, key: str, own: tuple[int, ...]) -> np.ndarray:
    """Return an argument of the model, such as `loads`, as weights with axes (row, *own)."""
    if not problems.model.accepts(keys.root(key)):
        raise ValueError(f"weights must be numbers, or name an argument of {problems.model.name}, got {key!r}")
    weights = as_numbers(key, problems.argument(numbered(key, problems.layout.classes)))
    if weights.shape[1:] not in ((), own):
        raise ValueError(f"{key} has shape {weights.shape[1:]} in a row, so it cannot weigh a metric of shape {own}")
    return _with_own_axes(weights, own, by_row=weights.ndim == 1)


def _offers(values: np.ndarray, installed: np.ndarray | None, costs: np.ndarray) -> Offers:
    """Return the offers from arrays with the rows first. A row keeps what is installed for free, or buys more."""
    if installed is None:
        return Offers(values, costs[:, None] * values)
    values = np.column_stack([installed, np.where(values > installed[:, None], values, np.nan)])
    return Offers(values, costs[:, None] * (values - installed[:, None]))


def read_offers(
    problems: Problems,
    name: str,
    minimize: object,
    limits: LimitsLike | None,
    *,
    options: object,
    installed: ArrayLike | None,
    costs: ArrayLike,
    weights: ArrayLike | str,
) -> tuple[Goal, Offers]:
    """Return the goal, with the weights in it, and the offers of its rows. `allocate` describes the arguments."""
    if np.ndim(keys.get(problems.values, name)):
        raise ValueError(f"{name} is a vector, and a row takes one number: name an entry, such as '{name}.0'")
    values, own = _read_options(problems, name, options), _weighted_shape(problems, minimize)
    numbers = {"costs": _checked("costs", _given(problems, "costs", costs), NON_NEGATIVE)}
    has = _given(problems, "installed", installed)
    if has is not None:
        numbers["installed"] = _checked("installed", has, NON_NEGATIVE)
    others = {key: (array, array.ndim) for key, array in numbers.items()}
    others["options"] = np.fmax.reduce(values, -1, initial=np.nan if has is None else 0), values.ndim - 1

    given_weights = _given(problems, "weights", weights)
    if not isinstance(given_weights, str):
        array = _checked("weights", given_weights, REAL)
        array = _with_own_axes(array, own, by_row="weights" in problems.options and array.ndim == 1)
        others["weights"] = array, array.ndim - len(own)
    limit_columns = {key: column for key, column in problems.options.items() if keys.root(key) == "limits"}
    goal = Goal.read(dataclasses.replace(problems, options=limit_columns), minimize, limits, others)

    layout = goal.problems.layout
    by_row = {key: layout.per_row(*given) for key, given in others.items()}
    if isinstance(given_weights, str):
        by_row["weights"] = _weights_from_argument(goal.problems, given_weights, own)
    goal = dataclasses.replace(goal, weights=goal.weights * by_row["weights"].reshape(layout.count, -1))
    offers = _offers(layout.per_row(values, values.ndim - 1), by_row.get("installed"), by_row["costs"])
    allowed: Range = getattr(problems.model.parameters.get(name), "range", REAL)
    allowed.check(f"an option of {name}", offers.values[~np.isnan(offers.values)])
    return goal, offers
