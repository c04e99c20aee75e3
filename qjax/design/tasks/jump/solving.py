"""Solves a table of jump problems: by policy iteration, chunk by chunk, or else by the descent."""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
import optax

from qjax._backend.devices import devices, on_cpu
from qjax._backend.machine import cores
from qjax._backend.placement import Work
from qjax._engine import blocks, in_threads, join_groups, take
from qjax.design.descent.driver import ROUNDS, Candidate
from qjax.design.descent.variables import Bounded
from qjax.design.descent.weighted_sum import descend_to
from qjax.design.problems import Rows
from qjax.design.problems.goal import Goal
from qjax.design.reports.progress import Watch, watching
from qjax.design.reports.results import History
from qjax.design.tasks.jump import mixing
from qjax.design.tasks.jump.programme import Programme
from qjax.design.tasks.jump.thresholds import nearest_thresholds

_TYPICAL_STEPS = 12  # the gradients that policy iteration takes for one problem
_SECONDS_PER_STATE, _BYTES_PER_STATE = 2e-7, 256  # of one gradient, on one core
_CPU_BLOCK, _CPU_BLOCK_STATES = 64, 2**15  # the most tables, and the most states, in a block that suits the cache
_ACCELERATOR_BLOCK = 4096  # it fills the device, and leaves the host's share to several threads
_BLOCKS_PER_CHUNK = 16  # on a CPU; a chunk's last steps are for few rows, and fill a block with padding
_NUDGE = 2 * np.finfo(float).eps  # more than the error of rounding a chance near 1
_RULES_CHUNK = 256  # tables of the descent that get their thresholds together


class Tables(NamedTuple):
    """The answers to some problems. Every array has the problems first."""

    jump: np.ndarray
    thresholds: np.ndarray
    prices: np.ndarray
    """With axes (problem, limit): the change of the best objective per unit by which a limit rises."""
    converged: np.ndarray
    history: History


def _decide(jump: jax.Array, _: None) -> Rows:
    return {"jump": jump}


def _round_to_limits(goal: Goal, rows: np.ndarray, mixture: mixing.Mixture) -> np.ndarray:
    """Round the random jumps of `mixture`, in place, so that the model finds the limits met. Return where that fails.

    A chance near 1 leaves the chance of staying few digits, and in light traffic a limit may depend on just that.
    """
    places = np.flatnonzero(mixture.is_random.any((1, 2)) & (mixture.history.violation[:, -1] == 0) & ~mixture.failed)
    nearest = mixture.jump.copy()
    for nudge in (0, -_NUDGE, _NUDGE):
        if not len(places):
            break
        mixture.jump[places] = np.minimum(nearest[places] * (1 + nudge * mixture.is_random[places]), 1)
        violations, _ = goal.score(rows[places], {"jump": mixture.jump[places]})
        places = places[violations > 0]
    return places


@dataclasses.dataclass
class JumpSolver:
    """Finds the best table of every row of `goal`."""

    goal: Goal
    programme: Programme | None
    """The goal as a linear programme, or None to descend."""
    steps: int
    optimizer: optax.GradientTransformation | None

    def __post_init__(self) -> None:
        values, count = self.goal.problems.values, len(self.goal.bounds)
        self._shape = int(values["high_buffer"]), int(values["low_buffer"]) + 1
        self._best = Candidate(np.full((count, *self._shape), np.nan), np.full(count, np.nan), np.zeros(count))

    def work(self) -> Work:
        """Return the size of the search, by which its device is chosen."""
        count, states = len(self.goal.bounds), math.prod(self._shape)
        steps = self.steps if self.programme is None else _TYPICAL_STEPS
        return Work(count * steps * states * _SECONDS_PER_STATE, count, states * _BYTES_PER_STATE)

    def solve(self, progress: bool | None) -> Tables:
        """Return the answers to all problems. The bar counts them, or the rounds of a lone descent."""
        count = len(self.goal.bounds)
        total, unit = (ROUNDS + 1, "rounds") if self.programme is None and count == 1 else (count, "problems")
        with watching("jump_probabilities", progress, total, unit) as watch:
            parts = [] if self.programme is None else self._iterate(self.programme, watch)
            left = np.setdiff1d(self.goal.rows, np.concatenate([[], *(rows for rows, _ in parts)]))
            if len(left):
                parts.append((left, self._descend(left, watch, total - (count - len(left)))))
        rounds = max(tables.history.objective.shape[1] for _, tables in parts)
        parts = [(rows, tables._replace(history=tables.history.lengthened(rounds))) for rows, tables in parts]
        return join_groups([part for part in parts if len(part[0])])  # type: ignore[no-any-return]

    def _record(self, watch: Watch, rows: np.ndarray, best: Candidate) -> None:
        """Keep the best tables so far of these rows for Ctrl-C."""
        for every, some in zip(self._best, best._replace(values=best.values.round(3)), strict=True):
            every[rows] = some
        so_far = {"jump": self._best.values, self.goal.label: self._best.objective}
        watch.record(self.goal.problems.layout.shaped(so_far), not self._best.violation.any())

    def _block_and_chunk(self) -> tuple[int, int]:
        """Return the rows in one call of compiled code, and those that one thread solves together."""
        count, states, device = len(self.goal.bounds), math.prod(self._shape), devices()[0]
        widest = min(_CPU_BLOCK, _CPU_BLOCK_STATES / states) if on_cpu() else _ACCELERATOR_BLOCK
        block = blocks.device_block(device, states * _BYTES_PER_STATE, min(blocks.max_block_for(count, device), widest))
        if not on_cpu():
            return block, block
        return block, block * min(math.ceil(count / block / cores()), _BLOCKS_PER_CHUNK)

    def _iterate(self, programme: Programme, watch: Watch) -> list[tuple[np.ndarray, Tables]]:
        """Return groups of rows with their exact answers. A row at which the method breaks down is in no group."""
        goal, parts = self.goal, []
        block, chunk = self._block_and_chunk()

        def solve(rows: np.ndarray) -> tuple[np.ndarray, Tables]:
            mixture = mixing.solve(take(programme, rows), self._shape, self.steps, block)
            mixture.failed[_round_to_limits(goal, rows, mixture)] = True
            rows, mixture = take((rows, mixture), ~mixture.failed)
            thresholds = nearest_thresholds(goal, rows, mixture.jump, *take(mixture.history, (..., -1)))
            prices = mixture.prices * goal.limits.signs + 0.0  # adding 0 turns −0 into 0
            return rows, Tables(mixture.jump, thresholds, prices, mixture.converged, mixture.history)

        def collect(_: np.ndarray, part: tuple[np.ndarray, Tables]) -> None:
            rows, tables = part
            parts.append(part)
            self._record(watch, rows, Candidate(tables.jump, *take(tables.history, (..., -1))))
            watch.advance(len(rows))

        in_threads(solve, np.split(goal.rows, goal.rows[chunk::chunk]), collect)
        return parts

    def _descend(self, rows: np.ndarray, watch: Watch, units: int) -> Tables:
        """Return the answers of the gradient descent. Its rounds share so many `units` of the bar equally."""
        goal = self.goal.only(rows)
        table = Bounded(np.full((len(rows), *self._shape), 0.5), 0, 1)
        shares = iter(np.diff(np.arange(ROUNDS + 2) * units // (ROUNDS + 1)).tolist())

        def after_round(best: Candidate) -> None:
            self._record(watch, rows, best)
            watch.advance(next(shares))

        options = {"steps": self.steps, "optimizer": self.optimizer, "after_round": after_round}
        run = descend_to(goal, _decide, ["jump"], None, table, table.encode()[:, None], **options).winners()
        chunks = np.split(goal.rows, goal.rows[_RULES_CHUNK::_RULES_CHUNK])
        thresholds = np.concatenate([nearest_thresholds(goal, some, *take(run.best, some)) for some in chunks])
        prices = goal.prices_at(run.multipliers, goal.problems.evaluate(goal.rows, {"jump": run.best.values}))
        watch.advance(next(shares))
        return Tables(run.best.values, thresholds, prices, run.converged, History(run.objective, run.violation))
