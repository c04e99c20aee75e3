"""Staffs consecutive intervals one after another, each from the law of the calls that the one before leaves."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jax import Array

from qjax._backend.executables import stored_jit
from qjax._backend.machine import require_work
from qjax._errors import OutOfRangeError
from qjax._limits import excess
from qjax.design.line.bracket import Bracket, Resolution, Trial
from qjax.models.erlang.day import MAX_PRESENT, TOO_LARGE
from qjax.models.erlang.interval import Interval, IntervalOutcome, follow_interval

METRICS = ("service_level", "waiting", "abandonment", "occupancy", "left_waiting")
SIGNS = np.array([-1.0, 1, 1, 1, 1])
"""Each of `METRICS` times its sign falls as agents are added."""

_NEGLIGIBLE = 1e-13  # the chance of the highest states that a law may lose between intervals
_MIN_CHANCE = 1e-100  # stands for a chance of 0 in a denominator
_KNEE = 1e-50  # so low that the excess is the logarithm of the odds over all the range that occurs
_FIRST_SLOPE = -0.3  # of the excess, for each agent: that of a centre with some tens of them
_STEEPEST = -10  # a steeper slope comes from a metric that has saturated, and would mislead the next interval
_MAX_SHORT_STEPS = 4  # after which the least step doubles, in case the slope is far too steep
_WHOLE = Resolution(whole=True)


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


def _odds(metrics: np.ndarray) -> np.ndarray:
    """Return the odds of the four probabilities, and the queue as it is. Their logarithms fall about evenly."""
    complements = np.append(1 - metrics[:4], 1.0)
    return metrics / np.maximum(complements, _MIN_CHANCE)


def _fewest_agents(
    follow: Callable[[int], Followed], bounds: np.ndarray, guess: int, slope: float
) -> tuple[Followed, float]:
    """Return the trial with the fewest agents that meets the signed `bounds`, and the excess's last change per agent.

    Steps along `slope` from `guess` find one number that fails and one that holds, which are mostly neighbours already.
    """
    followed = functools.cache(follow)
    odds_bounds = np.where(np.isinf(bounds), np.inf, SIGNS * _odds(SIGNS * np.where(np.isinf(bounds), 0, bounds)))

    def holds(agents: int) -> np.ndarray:
        return np.asarray((SIGNS * followed(agents).metrics <= bounds).all())

    def trial(agents: int) -> Trial:
        """Return the excess of the worst limit with so many agents."""
        beyond = excess(SIGNS * _odds(followed(agents).metrics), odds_bounds, margin=0, knee=_KNEE)
        return Trial(np.array(agents, float), beyond.max(keepdims=True))

    agents, latest, guess_holds = guess, trial(guess), holds(guess)
    direction = -1 if guess_holds else 1
    for steps in itertools.count():
        if guess_holds and agents == 0:
            return followed(0), slope
        wanted = math.ceil(agents - latest.excess[0] / slope)
        min_step = 2 ** max(steps - _MAX_SHORT_STEPS, 0)
        step = min(max(direction * (wanted - agents), min_step), agents + 1)  # upwards, it about doubles at most
        before, agents = agents, max(agents + direction * step, 0)
        has_crossed = holds(agents) != guess_holds
        if has_crossed and step == 1:
            return followed(max(before, agents)), slope
        earlier, latest = latest, trial(agents)
        secant = float(latest.excess[0] - earlier.excess[0]) / (agents - before)
        slope = secant if _STEEPEST < secant < 0 else slope
        if has_crossed:
            break

    bracket = Bracket(latest, earlier, earlier) if guess_holds else Bracket(earlier, latest, earlier)
    while bracket.is_wide(_WHOLE):
        agents = int(bracket.next_value(_WHOLE, MAX_PRESENT))
        bracket = bracket.after(trial(agents), holds(agents))
    return followed(int(bracket.holding.value)), slope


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
    law, steady_law, extra_agents, slope = start, start, 0, _FIRST_SLOPE
    for interval, own_bounds in zip(steady, bounds, strict=True):
        trial = functools.partial(_follow, law, interval, size_step, own_bounds)
        # With no calls, 0 agents may meet a limit on the occupancy that 1 agent does not, so 0 is tried first.
        guess = max(interval.agents + extra_agents, 0) if interval.calls * interval.handle_time > 0 else 0
        staffed, slope = _fewest_agents(trial, own_bounds, guess, slope)
        under_steady_plan = _follow(steady_law, interval, size_step, np.inf, interval.agents)
        law, steady_law, extra_agents = staffed.end, under_steady_plan.end, staffed.agents - interval.agents
        yield staffed, under_steady_plan
