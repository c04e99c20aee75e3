"""Numba loops that give every size from one pass, with neighbouring loads in the vector lanes.

They use every core and `fastmath`, and check nothing. The link never rescales, so it overflows at large sizes. Each
returns its results as (size, load, ...), the order that it writes fastest.
"""

import numpy as np
from numba import njit, prange

_parallel = njit(fastmath=True, parallel=True, error_model="numpy")
WIDTH = 128
"""The loads that a thread takes at a time. The number of loads must be a multiple of it."""


@_parallel
def erlang_b(loads: np.ndarray, max_servers: int) -> np.ndarray:
    """Return Erlang B (servers, load) for 1 to `max_servers` servers, by the recursion on 1/B."""
    blocking = np.empty((max_servers, len(loads)))
    for task in prange(len(loads) // WIDTH):
        first = task * WIDTH
        inverse, per_load = np.ones(WIDTH), 1 / loads[first : first + WIDTH]
        for servers in range(1, max_servers + 1):
            row = blocking[servers - 1, first : first + WIDTH]
            for lane in range(WIDTH):
                inverse[lane] = inverse[lane] * (servers * per_load[lane]) + 1
                row[lane] = 1 / inverse[lane]
    return blocking


@_parallel
def kaufman_roberts(loads: np.ndarray, demands: np.ndarray, max_capacity: int) -> np.ndarray:
    """Return the blocking (capacity, class, load) for capacities 1 to `max_capacity`, given `loads` (class, load).

    The demands must rise, so that each class's sum of top states continues that of the class before.
    """
    classes, zero = len(demands), demands.max()
    blocking = np.empty((max_capacity, classes, loads.shape[1]))
    for task in prange(loads.shape[1] // WIDTH):
        first = task * WIDTH
        weights = np.zeros((zero + max_capacity + 1, WIDTH))
        weights[zero] = 1.0
        total, per_total, blocked = np.ones(WIDTH), np.empty(WIDTH), np.empty(WIDTH)
        for n in range(1, max_capacity + 1):
            new = weights[zero + n]
            for k in range(classes):
                load, behind, share = loads[k, first : first + WIDTH], weights[zero + n - demands[k]], demands[k] / n
                for lane in range(WIDTH):
                    new[lane] += share * load[lane] * behind[lane]
            for lane in range(WIDTH):
                total[lane] += new[lane]
                per_total[lane] = 1 / total[lane]
                blocked[lane] = 0.0
            for k in range(classes):
                for free in range(demands[k - 1] if k else 0, demands[k]):
                    state = weights[zero + n - free]
                    for lane in range(WIDTH):
                        blocked[lane] += state[lane]
                row = blocking[n - 1, k, first : first + WIDTH]
                for lane in range(WIDTH):
                    row[lane] = blocked[lane] * per_total[lane]
    return blocking
