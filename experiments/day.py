"""`python -m experiments.day`: `call_centre_day` and steady intervals beside a simulation of the same days."""

import heapq
import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import qjax
from qjax import design

_MEASURED = ("service_level", "waiting", "abandonment", "left_waiting")


def _waits(arrivals: np.ndarray, lengths: np.ndarray, patiences: np.ndarray, agents: list[int], period: float) -> Any:
    """Return each call's time in the queue, and whether it was answered. Calls are taken in their order of arrival.

    A call is answered as soon as fewer calls are in service than there are agents, so agents who leave finish their
    calls first. The agents of the last interval stay until the queue is empty.
    """
    ends: list[float] = []
    last_answer, waits, answered = 0.0, [], []
    for arrival, length, patience in zip(arrivals.tolist(), lengths.tolist(), patiences.tolist(), strict=True):
        now = max(arrival, last_answer)
        while True:
            while ends and ends[0] <= now:
                heapq.heappop(ends)
            interval = min(int(now / period), len(agents) - 1)
            if len(ends) < agents[interval]:
                break
            next_shift = (interval + 1) * period if interval + 1 < len(agents) else math.inf
            now = min(ends[0] if ends else math.inf, next_shift)
        last_answer = now  # no agent is free before this, whether or not the caller stays
        answered.append(now - arrival <= patience)
        waits.append(min(now - arrival, patience))
        if answered[-1]:
            heapq.heappush(ends, now + length)
    return np.array(waits), np.array(answered, bool)


def simulate_day(
    calls: Any,
    period: float,
    handle_time: float,
    agents: Any,
    within: float,
    patience: float = math.inf,
    days: int = 1000,
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the means by interval over simulated days that start empty, and their standard errors."""
    rng, count = np.random.default_rng(0), len(calls)
    staff = np.broadcast_to(agents, count).tolist()
    offered, totals = np.zeros((days, count)), np.zeros((len(_MEASURED), days, count))
    for day in range(days):
        offered[day] = rng.poisson(calls)
        interval = np.repeat(np.arange(count), offered[day].astype(int))
        arrivals = np.sort(interval + rng.random(len(interval))) * period
        lengths, patiences = rng.exponential(size=(2, len(interval))) * [[handle_time], [patience]]
        waits, answered = _waits(arrivals, lengths, patiences, staff, period)
        for row, happened in enumerate([answered & (waits <= within), waits > 0, ~answered]):
            totals[row, day] = np.bincount(interval, happened, count)
        ends = period * np.arange(1, count + 1)[:, None]
        totals[3, day] = ((arrivals < ends) & (arrivals + waits >= ends)).sum(1)
    weights = np.stack([offered, offered, offered, np.ones_like(offered)])
    means = totals.sum(1) / weights.sum(1)
    errors = (totals - means[:, None] * weights).std(1) / weights.mean(1) / math.sqrt(days)
    return dict(zip(_MEASURED, means, strict=True)), dict(zip(_MEASURED, errors, strict=True))


def _days() -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the arguments of each day that is measured."""
    surge = np.array([120.0, 200, 240, 200, 150, 120])
    hours = np.arange(8.25, 18, 0.5)
    two_peaks = 40 + 130 * np.exp(-(((hours - 10.5) / 1.5) ** 2)) + 90 * np.exp(-(((hours - 15) / 1.5) ** 2))
    yield "two peaks, half hours, calls of 3 min", {"calls": two_peaks, "period": 1800, "handle_time": 180}
    yield "two peaks, half hours, calls of 10 min", {"calls": two_peaks, "period": 1800, "handle_time": 600}
    yield "two peaks, half hours, calls of 30 min", {"calls": two_peaks / 2, "period": 1800, "handle_time": 1800}
    yield "a surge, quarter hours, calls of 6 min", {"calls": surge, "period": 900, "handle_time": 360}
    yield "the surge, patience of 3 min", {"calls": surge, "period": 900, "handle_time": 360, "patience": 180}


def main(days: int = 2000) -> None:
    """Print what the plans for 80% in 20 s deliver in their worst interval, by the model and in the simulation."""
    jax.config.update("jax_enable_x64", True)
    print("| Day | Steady plan: agents | model | simulated | `day_staffing`: agents | model | simulated |")
    print("|---|---|---|---|---|---|---|")
    for name, day in _days():
        plan = design.day_staffing(**day, within=20, limits={"service_level": 0.8}, progress=False)
        cells = [name]
        for agents, metrics in ((plan.steady_agents, plan.steady_metrics), (plan.agents, plan.metrics)):
            mean, error = (part["service_level"] for part in simulate_day(**day, agents=agents, within=20, days=days))
            worst = mean.argmin()
            simulated = f"{mean[worst]:.1%} ± {1.96 * error[worst]:.1%}"
            cells += [str(agents.sum()), f"{metrics.service_level.min():.1%}", simulated]
        print(f"| {' | '.join(cells)} |")

    morning = {"calls": np.array([120.0, 200, 240, 200, 150, 120]), "period": 900, "handle_time": 360, "within": 20}
    mean, error = (part["service_level"] for part in simulate_day(**morning, agents=80, days=days))
    print("\nThe surge with 80 agents throughout:")
    print("call_centre    ", np.round(qjax.call_centre(**morning, agents=80).service_level, 3))
    print("call_centre_day", np.round(qjax.call_centre_day(**morning, agents=80).service_level, 3))
    print("simulated      ", mean.round(3), "±", (1.96 * error).round(3))


if __name__ == "__main__":
    main()
