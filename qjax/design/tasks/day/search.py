"""Staffs consecutive intervals one after another, each from the law of the calls that the one before leaves."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax._backend.executables import stored_jit
from qjax._backend.machine import require_work
from qjax._errors import OutOfRangeError
from qjax.models.erlang.day import MAX_PRESENT, TOO_LARGE
from qjax.models.erlang.interval import Interval, IntervalOutcome, follow_interval

METRICS = ("service_level", "waiting", "abandonment", "occupancy", "left_waiting")
SIGNS = np.array([-1.0, 1, 1, 1, 1])
"""Each of `METRICS` times its sign falls as agents are added."""

_NEGLIGIBLE = 1e-13  # the chance of the highest states that a law may lose between intervals
_MAX_SECANT_TRIALS = 6


def _packed_outcome(start: Array, numbers: Array) -> IntervalOutcome:
    """Return `follow_interval` for an `Interval` given as one array, which is faster to pass to compiled code."""
    return follow_interval(start, Interval(*numbers))


_compiled_outcome = stored_jit(_packed_outcome, _packed_outcome)


class Followed(NamedTuple):
    """One interval with a given number of agents."""

    agents: int
    metrics: np.ndarray
    """In the order of `METRICS`."""
    end: np.ndarray
    """The law of the calls present at the end, without its negligible tail."""


def _array_size(states: float, size_step: float) -> int:
    """Return the first of 256, 256 × `size_step`, ... that holds `states`. Each size is compiled once."""
    if states > MAX_PRESENT:
        raise OutOfRangeError(TOO_LARGE)
    steps = max(math.ceil(math.log(states / 256, size_step) - 1e-9), 0)
    return 16 * round(16 * size_step**steps)


def _follow(
    start: np.ndarray, interval: Interval, size_step: float, bounds: np.ndarray | float, agents: int
) -> Followed:
    """Return an interval with `agents` that begins with the law `start`. The law's array grows until it is enough.

    A short array gives results that are too good. So if they already break the signed `bounds`, they are returned.
    """
    numbers = np.array(interval._replace(agents=agents), float)
    load = interval.calls * min(interval.handle_time / interval.period, 1)
    size = _array_size(max(1.1 * len(start), load + 8 * math.sqrt(load)) + 16, size_step)
    while True:
        require_work(size * interval.calls, "staffing an interval")
        outcome = _compiled_outcome(np.pad(start, (0, size - len(start))), numbers)
        if not outcome.complete:
            raise OutOfRangeError(TOO_LARGE)
        metrics = np.array([float(outcome.metrics[name]) for name in METRICS])
        if outcome.fits or np.any(SIGNS * metrics > bounds):
            end = np.asarray(outcome.end)
            negligible_states = np.searchsorted(np.cumsum(end[::-1]), _NEGLIGIBLE)
            return Followed(agents, metrics, end[: size - negligible_states])
        size = _array_size(size * size_step, size_step)


def _excess(metrics: np.ndarray, bounds: np.ndarray) -> float:
    """Return how far the worst metric lies beyond its signed bound, on a scale that is about linear in the agents."""

    def level(values: np.ndarray) -> np.ndarray:
        """Return the log odds of the four probabilities, and the logarithm of the queue."""
        complements = np.append(1 - values[:4], 1.0)
        return np.log(np.clip(values, 1e-100, 1e100)) - np.log(np.maximum(complements, 1e-100))  # type: ignore[no-any-return]

    return float(np.max(SIGNS * (level(metrics) - level(SIGNS * bounds)), where=np.isfinite(bounds), initial=-1e3))


def _fewest_agents(
    trial: Callable[[int], Followed], bounds: np.ndarray, guess: int, gradient: float
) -> tuple[Followed, float]:
    """Return the trial with the fewest agents that meets the signed `bounds`, and the last gradient of `_excess`.

    Secant steps propose each trial, beginning with `gradient`. Bisection takes over if they do not end soon.
    """
    max_failing, min_passing, agents = -1, None, guess
    tried: list[tuple[int, float]] = []
    while True:
        found = trial(agents)
        if np.all(SIGNS * found.metrics <= bounds):
            min_passing = found
        else:
            max_failing = agents
        if min_passing is not None and min_passing.agents == max_failing + 1:
            return min_passing, gradient

        excess = _excess(found.metrics, bounds)
        if tried:
            secant = (excess - tried[-1][1]) / (agents - tried[-1][0])
            gradient = secant if -10 < secant < 0 else gradient
        tried.append((agents, excess))
        highest = 2 * agents + 1 if min_passing is None else min_passing.agents - 1
        if len(tried) <= _MAX_SECANT_TRIALS:
            agents = int(np.clip(np.ceil(agents - excess / gradient), max_failing + 1, highest))
        else:
            agents = highest if min_passing is None else (max_failing + 1 + highest) // 2


def staff_intervals(
    start: np.ndarray, steady: list[Interval], bounds: np.ndarray, size_step: float
) -> Iterator[tuple[Followed, Followed]]:
    """Yield each interval with the fewest agents that meet its limits, and then with the agents of the steady plan.

    Args:
        start: the law of the calls present before the first interval.
        steady: the intervals in order, with the agents that each needs in a steady state.
        bounds: (interval, metric) the signed limits, inf where there is none. Enough agents must meet them.
        size_step: the factor between the lengths of the arrays that hold a law.
    """
    law, steady_law, extra_agents, gradient = start, start, 0, -0.3
    for interval, own_bounds in zip(steady, bounds, strict=True):
        trial = functools.partial(_follow, law, interval, size_step, own_bounds)
        # With no calls, 0 agents may meet a limit on the occupancy that 1 agent does not, so 0 is tried first.
        guess = max(interval.agents + extra_agents, 0) if interval.calls * interval.handle_time > 0 else 0
        staffed, gradient = _fewest_agents(trial, own_bounds, guess, gradient)
        under_steady_plan = _follow(steady_law, interval, size_step, np.inf, interval.agents)
        law, steady_law, extra_agents = staffed.end, under_steady_plan.end, staffed.agents - interval.agents
        yield staffed, under_steady_plan
