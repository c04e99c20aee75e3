"""A million requests at 64 capacities: qjax beside Numba loops and Ciw, in CPU seconds of one core.

The Numba loss loop sorts the events once and keeps the capacities in the vector lanes, as qjax does. Its queue is a
heap of ending times, whose work does not grow with the capacity. Ciw serves one unit a request, so it gets the first
requests with a demand of 1 at one capacity, and its time is scaled up. Run this on one core, as with `taskset -c 0`.
"""

import heapq
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax
import numba
import numpy as np

from experiments.benchmarks.timing import duration, in_fresh_process, peak_bytes
from qjax import replay

T = TypeVar("T")
Log = dict[str, np.ndarray]

REQUESTS, CIW_REQUESTS, CIW_CAPACITY = 1_000_000, 10_000, 64
CAPACITIES, WITHIN = np.arange(4, 257, 4), 1.0
TARGETS = {"loss": 10, "queue": 60}


def make_log(count: int) -> Log:
    """Return bursts of ten requests for 1 to 4 units, out of order, with a load of about 125 units."""
    rng = np.random.default_rng(0)
    arrivals = np.repeat(rng.uniform(0, count / 50, count // 10), 10) + rng.exponential(1, count)
    return {"arrivals": arrivals, "durations": rng.exponential(1, count), "demands": rng.integers(1, 5, count)}


@numba.njit
def _count_refusals(events: np.ndarray, demands: np.ndarray, capacities: np.ndarray) -> np.ndarray:
    count = len(demands)
    free, refused = capacities.astype(np.int32), np.zeros(len(capacities), np.int32)
    served = np.empty((count, len(capacities)), np.uint8)
    for event in events:
        flags, demand = served[event % count], np.int32(demands[event % count])
        if event < count:
            for lane in range(len(free)):
                fits = free[lane] >= demand
                flags[lane] = fits
                free[lane] -= demand * fits
                refused[lane] += not fits
        else:
            for lane in range(len(free)):
                free[lane] += demand * flags[lane]
    return refused


def numba_loss(arrivals: np.ndarray, durations: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """Return the blocking at each capacity. The log has no ties."""
    events = np.argsort(np.append(arrivals, arrivals + durations))
    return _count_refusals(events, demands, CAPACITIES) / len(arrivals)


@numba.njit
def _count_in_time(arrivals: np.ndarray, durations: np.ndarray, demands: np.ndarray, capacity: int) -> int:
    running, free, start, in_time = [(0.0, 0)], capacity, 0.0, 0
    for i in range(len(arrivals)):
        while free < demands[i]:
            end, units = heapq.heappop(running)
            start, free = max(start, end), free + units
        start = max(start, arrivals[i])
        heapq.heappush(running, (start + durations[i], demands[i]))
        free -= demands[i]
        in_time += start - arrivals[i] <= WITHIN
    return in_time


def numba_queue(arrivals: np.ndarray, durations: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """Return the service level at each capacity, none of which is below a demand."""
    order = np.argsort(arrivals)
    in_order = arrivals[order], durations[order], demands[order]
    return np.array([_count_in_time(*in_order, capacity) for capacity in CAPACITIES]) / len(arrivals)


def ciw_queue(arrivals: np.ndarray, durations: np.ndarray) -> float:
    """Return the service level of requests for one unit each, at one capacity."""
    import ciw

    order = np.argsort(arrivals)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Sequential([*np.diff(arrivals[order], prepend=0).tolist(), float("inf")])],
        service_distributions=[ciw.dists.Sequential(durations[order].tolist())],
        number_of_servers=[CIW_CAPACITY],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_customers(len(arrivals))
    return float(np.mean([record.waiting_time <= WITHIN for record in simulation.get_all_records()]))


def _cpu_time(work: Callable[[], T]) -> tuple[float, T]:
    start = time.process_time()
    outcome = work()
    return time.process_time() - start, outcome


def measure(model: str, count: int) -> tuple[float, float, int]:
    """Return the warm seconds of qjax and of Numba, which must agree, and the peak bytes before Numba runs."""
    log = make_log(count)
    arguments = log | {"capacity": CAPACITIES} | ({"within": WITHIN} if model == "queue" else {})
    with jax.enable_x64(True):
        compiled = (
            jax.jit(lambda given: getattr(replay, model)(**given, max_capacity=256)[0]).lower(arguments).compile()
        )
        ours, found = _cpu_time(lambda: np.asarray(compiled(arguments)))
    held = peak_bytes()
    rival = numba_loss if model == "loss" else numba_queue
    rival(**make_log(10))
    theirs, expected = _cpu_time(lambda: rival(**log))
    np.testing.assert_allclose(found, expected, rtol=0, atol=2 / count)
    return ours, theirs, held


def run() -> Iterator[tuple[str, str]]:
    """Yield rows of label and figure."""
    seconds = {}
    for model, target in TARGETS.items():
        counts = [REQUESTS // 4, REQUESTS // 2, REQUESTS]
        times, rival_times, held = zip(*(in_fresh_process("replay", model, count) for count in counts), strict=True)
        seconds[model] = times[-1]
        yield f"replay.{model}, a million requests at 64 capacities (target {target} s)", duration(times[-1])
        yield "its speed against Numba", f"{rival_times[-1] / times[-1]:.2f}×"
        yield "time at a quarter, a half and all of the log", ", ".join(map(duration, times))
        yield "peak memory of the process at those", ", ".join(f"{size / 2**20:,.0f} MiB" for size in held)

    short = {key: column for key, column in make_log(CIW_REQUESTS).items() if key != "demands"}
    ciw_seconds, level = _cpu_time(lambda: ciw_queue(**short))
    np.testing.assert_allclose(level, replay.queue(**short, capacity=CIW_CAPACITY, within=WITHIN).service_level, 1e-6)
    scaled = ciw_seconds * len(CAPACITIES) * REQUESTS / CIW_REQUESTS
    yield "the speed of replay.queue against Ciw", f"{scaled / seconds['queue']:,.0f}×"
