"""Solves every problem of a table for its least or greatest value, chunk by chunk, and checks the answers."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qjax._engine import in_threads, join_groups
from qjax._limits import MARGIN, tightened
from qjax.design.line.every_size import first_top, scan_every_size
from qjax.design.line.final_results import results_at, with_distributions
from qjax.design.line.ladder import DENSE, Line
from qjax.design.line.point_by_point import AfterRound, LineSearch, Outcome
from qjax.design.line.trials import Trials
from qjax.design.problems import PyTree

_CHUNK = 2048  # the problems that are searched together; the scan for ripples holds a window of values for each
_ONE_PASS_CHUNK = 2**15  # a pass is so quick that only this many problems hide the work on the host
_COSTLY_CHUNKS = 16  # into which a table of costly problems is cut, to use every core and to move the bar
_TIE = 2e-14  # a whole answer may pass its limit by this share, which is round-off

AfterChunk = Callable[[np.ndarray, Outcome], None]
"""Takes the numbers of some problems that have been solved, and what was found for them."""


class Solved(NamedTuple):
    """The answers to some problems. Every array has the problems first."""

    outcome: Outcome
    results: PyTree
    """The model's own result at each answer."""


def passing_bounds(trials: Trials, problems: np.ndarray | slice = slice(None)) -> np.ndarray:
    """Return the signed bounds that a final result must keep, with axes (problem, limit)."""
    return tightened(trials.bounds[problems], -_TIE if trials.whole else 0.0)


def _joined(parts: list[tuple[np.ndarray, Outcome]]) -> Outcome:
    """Return the outcomes of several groups of rows as one. A shorter history repeats its last round."""
    rounds = max(outcome.history.shape[1] for _, outcome in parts)

    def lengthened(outcome: Outcome) -> Outcome:
        missing = rounds - outcome.history.shape[1]
        return outcome._replace(history=np.pad(outcome.history, [(0, 0), (0, missing), (0, 0)], "edge"))

    return join_groups([(rows, lengthened(outcome)) for rows, outcome in parts])  # type: ignore[no-any-return]


def _with_rows_redone(outcome: Outcome, rows: np.ndarray, redone: Outcome) -> Outcome:
    """Return `outcome` with `redone` in place of these rows."""
    others = np.delete(np.arange(len(outcome.value)), rows)
    return _joined([(others, Outcome(*(field[others] for field in outcome))), (rows, redone)])


@dataclasses.dataclass(frozen=True)
class ChunkSolver:
    """Finds the least value (`sign` 1) or the greatest (−1) for a chunk of problems, given by their numbers."""

    trials: Trials
    line: Line
    sign: int
    after_round: AfterRound | None
    first_top: int | None = None
    """The top size of the first pass over all sizes, or None if the line is searched point by point."""

    def _search(self, problems: np.ndarray, margin: float) -> Outcome:
        """Return the best values that leave the share `margin` of each limit unused."""

        def point_by_point(trials: Trials, some: np.ndarray) -> Outcome:
            return LineSearch(trials, some, self.line, self.sign, margin, self.after_round).run()

        if self.first_top is not None:
            outcome, rows = scan_every_size(self.trials, problems, self.line, self.sign, margin, self.first_top)
            return (
                _with_rows_redone(outcome, rows, point_by_point(self.trials, problems[rows])) if len(rows) else outcome
            )
        outcome = point_by_point(self.trials, problems)
        misled = np.flatnonzero(self.trials.misled_by_preview(problems, outcome.value, self.sign))
        if len(misled):
            return _with_rows_redone(outcome, misled, point_by_point(self.trials.without_preview(), problems[misled]))
        return outcome

    def __call__(self, problems: np.ndarray) -> Solved:
        """Search, and evaluate the model at the answers.

        Other compiled code may differ in the last bits. So a whole value that ties with its limit is let through, and
        that last evaluation decides. The problems that fail it are searched again, further inside their limits.
        """
        margin, safer_margin = (-MARGIN, MARGIN) if self.line.whole else (MARGIN, 1e4 * MARGIN)
        outcome = self._search(problems, margin)
        results = results_at(self.trials, problems, outcome.value)
        values = self.trials.limits.values(self.trials.problems.named(results), len(problems))
        holds = (values <= passing_bounds(self.trials, problems)).all(1)
        refuted = np.flatnonzero(~holds & (outcome.violation == 0))
        if len(refuted):
            outcome = _with_rows_redone(outcome, refuted, self._search(problems[refuted], safer_margin))
            results = results_at(self.trials, problems, outcome.value)
        return Solved(outcome, results)


def solve_all(
    trials: Trials, line: Line, sign: int, out_of_reach: np.ndarray, after_chunk: AfterChunk, after_round: AfterRound
) -> Solved:
    """Return the answers to all problems. Those that are `out_of_reach` are searched among small values only.

    `after_round` is used only if there is a single problem.
    """
    table = trials.problems
    count = table.layout.count
    within_reach = np.flatnonzero(~out_of_reach)
    solver = ChunkSolver(trials, line, sign, after_round if count == 1 else None)
    chunk_size = _CHUNK
    if line.costly:  # a function's last evaluation would be padded if it had several rows
        chunk_size = min(math.ceil(count / _COSTLY_CHUNKS), _CHUNK) if table.model.is_declared else 1
    if line.one_pass_high >= line.low and len(within_reach):
        solver = dataclasses.replace(solver, first_top=first_top(trials, within_reach, line, sign))
        chunk_size = _ONE_PASS_CHUNK
    short_solver = dataclasses.replace(solver, line=dataclasses.replace(line, high=DENSE), first_top=None)

    def chunks_of(problems: np.ndarray, size: int) -> list[np.ndarray]:
        return np.array_split(problems, math.ceil(len(problems) / size)) if len(problems) else []

    def solve(problems: np.ndarray) -> Solved:
        return short_solver(problems) if out_of_reach[problems[0]] else solver(problems)

    parts: list[tuple[np.ndarray, Solved]] = []

    def collect(problems: np.ndarray, solved: Solved) -> None:
        parts.append((problems, solved))
        after_chunk(problems, solved.outcome)

    chunks = chunks_of(within_reach, chunk_size) + chunks_of(np.flatnonzero(out_of_reach), min(chunk_size, _CHUNK))
    if table.model.is_declared:
        in_threads(solve, chunks, collect)
    else:  # a user's function may not be safe in another thread
        for chunk in chunks:
            collect(chunk, solve(chunk))
    outcome = _joined([(problems, solved.outcome) for problems, solved in parts])
    results = join_groups([(problems, solved.results) for problems, solved in parts])
    return Solved(outcome, with_distributions(results, trials, outcome.value))
