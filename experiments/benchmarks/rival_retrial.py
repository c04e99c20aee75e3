"""`retrial.exact` for gamma service in plain NumPy, a point at a time, by the same O(N) cut equations."""

from typing import Any

import numpy as np


def exact(
    sources: int,
    arrival_rate: float,
    retrial_rate: float,
    idle_failure_rate: float,
    busy_failure_rate: float,
    repair_rate: float,
    mean: float,
    shape: float,
) -> dict[str, Any]:
    """The metrics of `qjax.retrial.exact`, less the distribution, for a positive arrival rate."""
    n = np.arange(sources + 1)
    calls, retry = arrival_rate * (sources - n) / sources, retrial_rate / sources
    theta = calls[1:] + (n[1:] - 1) * retry + busy_failure_rate
    log_success = -shape * np.log1p(theta * mean / shape)
    success, held = np.exp(log_success), -np.expm1(log_success) / theta

    # Row n holds the chances that the server is idle, busy and down, given n in the system.
    shares, growth = np.zeros((sources + 1, 3)), np.ones(sources + 1)
    shares[0] = np.array([arrival_rate + repair_rate, 0, idle_failure_rate])
    shares[0] /= shares[0].sum()
    for k in range(1, sources + 1):
        idle, busy, down = shares[k - 1]
        idle = (idle * theta[k - 1] * held[k - 1] + busy + down) / (k * retry)
        busy = held[k - 1]
        down = (idle_failure_rate * idle + busy_failure_rate * busy + success[k - 1] * down) / (calls[k] + repair_rate)
        total = idle + busy + down
        shares[k] = idle / total, busy / total, down / total
        growth[k] = total * calls[k - 1] / success[k - 1]

    logs = np.cumsum(np.log(growth))
    law = np.exp(logs - logs.max())
    law /= law.sum()
    customers, state, throughput = law @ n, law @ shares, law @ calls
    waiting = (customers - state[1]) / throughput
    return {
        "mean_customers": customers,
        "var_customers": law @ (n - customers) ** 2,
        "server_state": state,
        "throughput": throughput,
        "mean_response": customers / throughput,
        "mean_waiting": waiting,
        "mean_retrials": retry * waiting,
    }
