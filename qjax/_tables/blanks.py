"""Empty cells that stand for 0, as reports write an interval with no calls."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from qjax._tables.sources import ColumnSource


class Blanks(NamedTuple):
    """What the empty cells of a table mean."""

    zeros: dict[str, np.ndarray]
    """For some keys, which rows are to be read as 0."""
    undeclared: np.ndarray
    """The positions of the rows that look like intervals with no calls, although the user has not said so."""


def read_blanks(
    sources: Mapping[str, ColumnSource], numbers: Mapping[str, np.ndarray], empty: Mapping[str, np.ndarray]
) -> Blanks:
    """Return which cells without a number stand for 0: those declared so, and the handle time of no calls.

    Args:
        sources: the column of each key.
        numbers: the values of each key that holds one number a row.
        empty: for the same keys, which cells are empty.
    """
    zeros = {key: empty[key] for key in numbers if sources[key].blank == 0}
    if not {"calls", "handle_time"} <= numbers.keys():
        return Blanks(zeros, np.zeros(0, int))
    looks_idle = empty["calls"] & (empty["handle_time"] | (numbers["handle_time"] == 0))
    no_calls = numbers["calls"] == 0
    is_declared = "calls" in zeros
    if is_declared:
        zeros["calls"] = looks_idle  # beside a handle time, the calls are a missing figure
        no_calls |= looks_idle
    zeros.setdefault("handle_time", empty["handle_time"] & no_calls)
    return Blanks(zeros, np.flatnonzero(looks_idle & (not is_declared)))
