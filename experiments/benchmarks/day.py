"""A day at 500 agents beside SciPy's `expm_multiply`, and the staffing of a year of half hours."""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

import qjax
from experiments.benchmarks.timing import duration, race, timed

AGENTS, HANDLE_TIME, PERIOD = 500, 300.0, 900.0
STATES = 1024  # just enough for six digits; qjax, which finds its own bound, takes twice as many


def scipy_day(calls: np.ndarray) -> np.ndarray:
    """Return the mean queue at the end of each interval. SciPy is spared the averages and the service levels."""
    present = np.arange(STATES)
    deaths, law, queues = np.minimum(present, AGENTS) * PERIOD / HANDLE_TIME, np.eye(STATES)[0], []
    for offered in calls:
        births = np.where(present < STATES - 1, offered, 0.0)
        generator = sparse.diags_array([births[:-1], -births - deaths, deaths[1:]], offsets=[-1, 0, 1])
        law = expm_multiply(generator.tocsr(), law)
        queues.append(law @ np.maximum(present - AGENTS, 0))
    return np.array(queues)


def year_of_calls(peak_load: float, days: int) -> np.ndarray:
    """Return the calls in each half hour: two peaks a day, quiet nights and weekends, and 5% of noise."""
    hours = np.arange(0.25, 24, 0.5)
    profile = 0.04 + 0.96 * np.exp(-(((hours - 10.5) / 2.5) ** 2)) + 0.7 * np.exp(-(((hours - 16) / 2.5) ** 2))
    weekdays = np.where(np.arange(days) % 7 < 5, 1.0, 0.5)
    noise = np.random.default_rng(0).normal(1, 0.05, (days, 48))
    return (peak_load * 1800 / HANDLE_TIME * np.outer(weekdays, profile) * noise).ravel()


def run(intervals: int = 96, days: int = 365) -> Iterator[tuple[str, str]]:
    """Rows of label and figure."""
    calls = AGENTS * PERIOD / HANDLE_TIME * (0.6 + 0.37 * np.sin(np.linspace(0, np.pi, intervals)))

    def ours() -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(qjax.call_centre_day(calls, PERIOD, HANDLE_TIME, AGENTS, 20).left_waiting)

    ((our_time, queues),) = race(ours, rounds=3)
    their_time, their_queues = timed(lambda: scipy_day(calls))
    np.testing.assert_allclose(queues, their_queues, rtol=1e-6, atol=1e-9)
    yield (
        f"`call_centre_day`, {intervals} intervals at {AGENTS} agents",
        f"{duration(our_time)}; SciPy takes {duration(their_time)}, {their_time / our_time:.0f} times as long",
    )

    year = {"period": 1800, "handle_time": HANDLE_TIME, "within": 20, "limits": {"service_level": 0.8}}
    seconds, plan = timed(lambda: qjax.design.day_staffing(year_of_calls(100, days), **year, progress=False))
    assert plan.feasible.all()
    yield (
        f"`day_staffing`, {48 * days:,} half hours in one run, up to {plan.agents.max()} agents",
        f"{duration(seconds)}, with compiling",
    )
