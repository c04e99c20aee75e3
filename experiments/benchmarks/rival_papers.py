"""Three of the papers' models in Numba, for one metric, on every core and with `fastmath`. They check nothing."""

import math

import numpy as np
from numba import njit, prange

_parallel = njit(fastmath=True, parallel=True, error_model="numpy")
_inner = njit(fastmath=True, error_model="numpy")
_LANES = 250  # neighbouring points that share the vector units, or scratch arrays


@_parallel
def fractional_blocking(loads: np.ndarray, means: np.ndarray, capacity: float) -> np.ndarray:
    """Theorem 9 for exponential demands, as a mixture over the number s of demands that fit."""
    blocking = np.zeros(len(loads))
    for task in prange((len(loads) + _LANES - 1) // _LANES):
        own = slice(task * _LANES, (task + 1) * _LANES)
        load, fitting, found = loads[own], capacity / means[own], blocking[own]
        chance_of_s, customers = np.exp(-fitting), np.ones(len(load))
        too_few_fit, below, blocked_below = np.zeros(len(load)), np.zeros(len(load)), np.zeros(len(load))
        for s in range(1, int(fitting.max() + 9 * math.sqrt(fitting.max())) + 12):
            per_s = 1 / s
            for lane in range(len(load)):
                below[lane] += customers[lane]
                blocked_below[lane] += customers[lane] * too_few_fit[lane]
                too_few_fit[lane] += chance_of_s[lane]
                chance_of_s[lane] *= fitting[lane] * per_s
                customers[lane] *= load[lane] * per_s
                spare, busy = max(s - load[lane], 0.0), s * customers[lane]
                blocked = spare * blocked_below[lane] + busy * too_few_fit[lane]
                found[lane] += chance_of_s[lane] * blocked / (spare * below[lane] + busy)
    return blocking


@_parallel
def retrial_customers(arrival_rates: np.ndarray, shapes: np.ndarray, sources: int, rates: np.ndarray) -> np.ndarray:
    """The mean number in the system by the cut equations, for gamma service of mean 1.

    `rates` are those of retrials, of failures when idle and when busy, and of repairs.
    """
    retry, idle_failure, busy_failure, repair = rates[0] / sources, rates[1], rates[2], rates[3]
    customers = np.empty(len(shapes))
    for point in prange(len(shapes)):
        arrival, shape = arrival_rates[point], shapes[point]
        total = arrival + repair + idle_failure
        idle, busy, down = (arrival + repair) / total, 0.0, idle_failure / total
        weight, norm, moment, calls = 1.0, 1.0, 0.0, arrival
        for n in range(1, sources + 1):
            calls_before, calls = calls, arrival * (sources - n) / sources
            interruption = calls + (n - 1) * retry + busy_failure
            success = math.exp(-shape * math.log(1 + interruption / shape))
            idle = (idle * (1 - success) + busy + down) / (n * retry)
            busy = (1 - success) / interruption
            down = (idle_failure * idle + busy_failure * busy + success * down) / (calls + repair)
            total = idle + busy + down
            idle, busy, down = idle / total, busy / total, down / total
            weight *= total * calls_before / success
            norm, moment = norm + weight, moment + n * weight
        customers[point] = moment / norm
    return customers


@_inner
def _link(loads: np.ndarray, demands: np.ndarray, capacity: int, queue: int, law: np.ndarray, out: np.ndarray) -> None:
    """Write the blocking of each class to `out`, by equation (4). `law` is scratch."""
    law[0], norm, last = 1.0, 1.0, capacity + queue
    for n in range(1, last + 1):
        flow = 0.0
        for k in range(len(demands)):
            if demands[k] <= n:
                flow += loads[k] * demands[k] * law[n - demands[k]]
        law[n] = flow * (1 / min(n, capacity))
        norm += law[n]
    for k in range(len(demands)):
        out[k] = law[max(last + 1 - demands[k], 0) : last + 1].sum() / norm


@_inner
def _equivalent_servers(load: float, blocking: float) -> float:
    """The real number of servers at which Erlang B is `blocking`: the whole part by recursion, the rest by secants."""
    whole, odds, odds_before = 0, 1.0, 1.0
    while odds * blocking < 1:
        whole += 1
        odds_before, odds = odds, 1 + odds * whole / load
    log_load = math.log(load)
    old, old_miss, new, miss = whole - 1.0, math.log(odds_before * blocking), float(whole), math.log(odds * blocking)
    while abs(miss) > 1e-10:
        old, old_miss, new = new, miss, new - miss * (new - old) / (miss - old_miss)
        odds = math.exp(load - new * log_load + math.lgamma(new + 1))
        term, n = 1.0, 0
        while term > 1e-12 * odds:
            n += 1
            term *= load / (new + n)
            odds -= term
        miss = math.log(odds * blocking)
    return new


@_parallel
def overflow_lost_share(
    loads: np.ndarray, demands: np.ndarray, capacities: np.ndarray, queues: np.ndarray, secondary: int
) -> np.ndarray:
    """Equations (4) to (12) of the overflow paper. `loads` has the axes (point, primary, class)."""
    count, primaries, classes = loads.shape
    lost_share = np.empty(count)
    for task in prange((count + _LANES - 1) // _LANES):
        law = np.empty(max((capacities + queues).max(), secondary) + 2)
        blocking, upper = np.empty(classes), np.empty(classes)
        overflowing, equivalent = np.empty(classes), np.empty(classes)
        for point in range(task * _LANES, min((task + 1) * _LANES, count)):
            overflowing[:], equivalent[:] = 0.0, 0.0
            offered = units = peaked_units = 0.0
            for primary in range(primaries):
                _link(loads[point, primary], demands, capacities[primary], queues[primary], law, blocking)
                for k in range(classes):
                    load = loads[point, primary, k]
                    if load > 0:
                        mean = load * blocking[k]
                        peakedness = load / (_equivalent_servers(load, blocking[k]) + 1 - load + mean) + 1 - mean
                        overflowing[k] += mean
                        equivalent[k] += mean / peakedness
                        offered += load * demands[k]
                        units += mean * demands[k]
                        peaked_units += peakedness * mean * demands[k]
            capacity = secondary * units / peaked_units
            whole, part = int(capacity), capacity % 1
            _link(equivalent, demands, whole, 0, law, blocking)
            _link(equivalent, demands, whole + 1, 0, law, upper)
            lost = 0.0
            for k in range(classes):
                lost += overflowing[k] * demands[k] * blocking[k] * (upper[k] / blocking[k]) ** part
            lost_share[point] = lost / offered
    return lost_share
