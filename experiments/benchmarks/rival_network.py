"""The reduced-load fixed point as a tight Numba loop, with `fastmath` and a thread on every core."""

import numpy as np
from numba import njit, prange


@njit(fastmath=True)
def _link_blocking(
    offered: np.ndarray, demands: np.ndarray, capacity: int, inverse: np.ndarray, out: np.ndarray
) -> None:
    """Kaufman and Roberts's recursion, rescaled when it grows large. `inverse[n]` is 1/n."""
    pad = demands.max()
    weights, rates = np.zeros(pad + capacity + 1), offered * demands
    weights[pad] = total = 1.0
    for n in range(1, capacity + 1):
        new = 0.0
        for c in range(len(demands)):
            new += rates[c] * weights[np.uint64(pad + n - demands[c])]
        new *= inverse[n]
        weights[pad + n] = new
        total += new
        if new > 1e200:
            weights[n : pad + n + 1] *= 1e-200
            total *= 1e-200
    for c in range(len(demands)):
        out[c] = weights[len(weights) - demands[c] :].sum() / total


@njit(fastmath=True)
def _lost_share(
    loads: np.ndarray, demands: np.ndarray, starts: np.ndarray, hop_link: np.ndarray, capacities: np.ndarray
) -> float:
    """Substitute until no blocking moves by 1e-11. Steps are damped by 0.6 only once plain ones stop halving."""
    inverse = 1 / np.maximum(np.arange(capacities.max() + 1.0), 1)
    accepted, blocking = np.ones((len(capacities), len(demands))), np.empty(len(demands))
    damping, previous, lost = 1.0, np.inf, 0.0
    for _ in range(1000):
        carried, lost = np.zeros_like(accepted), 0.0
        for route in range(len(loads)):
            for c in range(len(demands)):
                passed = loads[route, c]
                for hop in range(starts[route], starts[route + 1]):
                    passed *= accepted[hop_link[hop], c]
                for hop in range(starts[route], starts[route + 1]):
                    carried[hop_link[hop], c] += passed
                lost += (loads[route, c] - passed) * demands[c]
        change = 0.0
        for link in range(len(capacities)):
            _link_blocking(carried[link] / accepted[link], demands, capacities[link], inverse, blocking)
            for c in range(len(demands)):
                move = 1 - blocking[c] - accepted[link, c]
                accepted[link, c] += damping * move
                change = max(change, abs(move))
        if change < 1e-11:
            break
        if change > previous / 2:
            damping = 0.6
        previous = change
    return lost / (loads * demands).sum()


@njit(parallel=True)
def lost_shares(
    loads: np.ndarray, demands: np.ndarray, starts: np.ndarray, hop_link: np.ndarray, capacities: np.ndarray
) -> np.ndarray:
    """Return the lost share at each point of `loads`, which is (point, route, class). `starts` are the first hops."""
    found = np.empty(len(loads))
    for point in prange(len(loads)):
        found[point] = _lost_share(loads[point], demands, starts, hop_link, capacities)
    return found
