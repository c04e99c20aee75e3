"""Searches a size of a model that gives its results at every whole size from one pass of its recursion.

Every size from the bottom of the range is compared with the limits, so the answer is exact however the metrics ripple.
"""

import numpy as np

from qjax.design.line.ladder import Line
from qjax.design.line.point_by_point import Outcome, has_levelled_off, worst_defined
from qjax.design.line.trials import Trials

_FIRST_TOP = 256  # covers most links, and a pass this long still costs less than compiling another
_MIN_TOP = 32  # a shorter pass saves nothing beside the work on the host
_MANY_ROWS = 256  # from here on, sizes that are not needed cost more than compiling for another top size
_SAMPLE_ROWS = 64  # enough to place a quantile within a factor of two
_SAMPLE_SHARE = 0.7  # of a table's problems, which the first pass should solve
_BLOCK_POINTS = 2**21  # the most pairs of a problem and a size whose metrics are held at once


def _sizes_up_to(top: int, line: Line) -> np.ndarray:
    """Return the whole sizes of the line that do not exceed `top`."""
    return np.arange(int(line.low), int(min(top, line.one_pass_high)) + 1)


def _next_top(top: int, rows_left: int) -> int:
    """Return the top size of the next pass: twice `top` for many rows, and else the next power of 4 from 256 on."""
    if rows_left >= _MANY_ROWS:
        return 2 * top
    next_top = _FIRST_TOP
    while next_top <= top:
        next_top *= 4
    return next_top


def first_top(trials: Trials, problems: np.ndarray, line: Line, sign: int) -> int:
    """Return the top size for the first pass. For a large table it is chosen from the answers of a sample."""
    if line.low >= _FIRST_TOP:
        return _next_top(int(line.low), rows_left=1)
    if len(problems) < _MANY_ROWS or sign < 0:
        return _FIRST_TOP
    sample = problems[np.linspace(0, len(problems) - 1, _SAMPLE_ROWS).astype(int)]
    sizes = _sizes_up_to(_FIRST_TOP, line)
    holds = trials.holds_at_sizes(sample, sizes, margin=0)
    answers = np.where(holds.any(1), sizes[holds.argmax(1)], 2 * _FIRST_TOP)
    typical = max(np.quantile(answers, _SAMPLE_SHARE), _MIN_TOP)
    return int(2 ** np.ceil(np.log2(typical)))


def _best_place(is_candidate: np.ndarray, sign: int) -> np.ndarray:
    """Return the place of the first true entry in each row for `sign` 1, and of the last for −1."""
    if sign > 0:
        return np.asarray(is_candidate.argmax(1))
    return np.asarray(is_candidate.shape[1] - 1 - is_candidate[:, ::-1].argmax(1))


def _one_pass(
    trials: Trials, problems: np.ndarray, sizes: np.ndarray, line: Line, sign: int, margin: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compare `sizes` with the limits. Return each problem's best size, its violation, and whether that is final.

    The violation of a problem that meets its limits at none of the sizes is infinite, unless its search may end here.
    """
    holds = trials.holds_at_sizes(problems, sizes, margin)
    place = _best_place(holds, sign)
    feasible = holds[np.arange(len(problems)), place]
    violation = np.where(feasible, 0.0, np.inf)
    at_end = sizes[-1] >= line.high
    converged = feasible.copy()
    if sign < 0:  # a ripple may meet the limits again, so they must fail for some way beyond the greatest size
        converged &= sizes[place] < (sizes[-1] if at_end else 0.75 * sizes[-1])

    failed = np.flatnonzero(~feasible)
    if len(failed) and (at_end or sizes[-1] >= line.patience):
        excess = trials.excess_at_sizes(problems[failed], sizes, margin)
        violations = np.maximum(excess, 0).sum(2)
        violation[failed] = violations.min(1)
        place[failed] = _best_place(violations == violation[failed, None], sign)
        if sizes[-1] >= line.patience:
            converged[failed] = has_levelled_off(excess[:, -1], excess[:, len(sizes) // 2], worst_defined(excess))
    return sizes[place], violation, converged


def scan_every_size(
    trials: Trials, problems: np.ndarray, line: Line, sign: int, margin: float, top: int
) -> tuple[Outcome, np.ndarray]:
    """Find each problem's least size (`sign` 1) or greatest (−1), in passes up to `top` and then up to larger sizes.

    `margin` is the share of each limit that must stay unused.

    Returns the outcome, and the places in `problems` of those whose answer may lie beyond `line.one_pass_high`.
    """
    value, violation = np.zeros(len(problems)), np.zeros(len(problems))
    converged = np.zeros(len(problems), bool)
    rows = np.arange(len(problems))
    while len(rows):
        sizes = _sizes_up_to(top, line)
        block_count = -(-len(rows) * int(sizes[-1] + 1) // _BLOCK_POINTS)
        for block in np.array_split(rows, min(block_count, len(rows))):
            found = _one_pass(trials, problems[block], sizes, line, sign, margin)
            value[block], violation[block], converged[block] = found
        rows = rows[~converged[rows]]
        if top >= line.one_pass_high:
            break
        top = _next_top(top, len(rows))
    history = np.column_stack([value, violation])[:, None]
    unsolved = rows if line.one_pass_high < line.high else rows[:0]
    return Outcome(value, violation, converged, history), unsolved
