"""Shrinkage: the share of scheduled time in which an agent takes no calls, for breaks, training or absence."""

import numpy as np
from numpy.typing import ArrayLike

from qjax._errors import OutOfRangeError
from qjax._numerics.ranges import as_numbers
from qjax._tables.quantities import quantity
from qjax.design.problems.table import Problems

_ROUND_OFF = 1e-12  # 21 / (1 - 0.3) is 30.000000000000004 in float64, and must not be rounded up to 31


def read_shrinkage(given: ArrayLike) -> np.ndarray:
    """Return shares as a float array, from a number, a text such as "30%", or an array of either. NaN is kept."""
    cells = np.asarray(given)
    if cells.dtype.kind in "OU":
        cells = np.asarray(given, object)
        numbers = [np.nan if cell is None else quantity(cell) for cell in cells.flat]
        for number in numbers:
            if isinstance(number, str):
                raise ValueError(f'shrinkage must be a share such as 0.3 or "30%", got {number!r:.60}')
        return as_numbers("shrinkage", numbers).astype(float).reshape(cells.shape)
    return as_numbers("shrinkage", cells).astype(float)


def _faults(shares: np.ndarray) -> dict[int, str]:
    """Return the reason why each of a row of shares that lies outside [0, 1) cannot be used, by its place."""
    faults = {}
    in_range = (shares >= 0) & (shares < 1)
    for place in np.flatnonzero(~in_range).tolist():
        share = shares[place]
        hint = f'; for {share:g} per cent, write "{share:g}%" or {share / 100:g}' if 1 <= share < 100 else ""
        faults[place] = f"shrinkage must be in [0, 1), got {share:g}{hint}"
    return faults


def without_bad_shrinkage(problems: Problems, shares: np.ndarray) -> Problems:
    """Skip the rows of a table of points whose share is outside [0, 1). Among plain arrays, such a share raises."""
    faults = _faults(problems.layout.per_row(shares, shares.ndim))
    if faults and not problems.layout.points:
        raise OutOfRangeError(faults[min(faults)])
    return problems.without(faults)


def scheduled(agents: ArrayLike, shares: ArrayLike) -> np.ndarray:
    """Return the whole number of agents to schedule so that `agents` take calls: agents / (1 − share), rounded up."""
    exact = np.asarray(agents) / (1 - np.asarray(shares))
    return np.ceil(exact * (1 - _ROUND_OFF)).astype(int)
