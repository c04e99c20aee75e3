"""The published algorithms as tight Numba loops, with `fastmath` and a thread on every core."""

import numpy as np
from numba import njit, prange


@njit(fastmath=True)
def _normalising_constants(w: np.ndarray, servers: int) -> tuple[np.ndarray, np.ndarray]:
    """G(N − 1, ·) and G(N, ·) by recursion (3) of the signals paper, for the load w[j] that asks for j units."""
    size = len(w)
    fewer, full, change, following = np.zeros(size), np.ones(size), np.ones(size), np.empty(size)
    backwards = w[::-1].copy()
    for n in range(1, servers + 1):
        for r in range(size):
            total, offset = 0.0, np.uint64(size - 1 - r)
            for j in range(np.uint64(r + 1)):  # unsigned indices need no wrap-around check, so this vectorises
                total += backwards[offset + j] * change[j]
            following[r] = total / n
        for r in range(size):
            fewer[r] = full[r]
            full[r] += following[r]
            change[r] = following[r]
    return fewer, full


@njit(fastmath=True)
def _geometric(mean: float, size: int) -> np.ndarray:
    pmf = (1 - 1 / mean) ** (np.arange(size) - 1.0) / mean
    pmf[0] = 0.0
    return pmf


@njit(fastmath=True, parallel=True)
def signals(
    arrival: np.ndarray,
    signal_mean: np.ndarray,
    service: float,
    signal: float,
    mean: float,
    servers: int,
    capacity: int,
) -> np.ndarray:
    """B1, B3 and Ñ at each point, by direct convolution and substitution until Ñ moves by less than 1e-9."""
    out = np.empty((len(arrival), 3))
    for i in prange(len(arrival)):
        first, second = _geometric(mean, capacity + 1), _geometric(signal_mean[i], capacity + 1)
        customers, moved, blocked, dropped = 0.0, 1.0, 0.0, 0.0
        while moved > 1e-9:
            fresh, signalled = arrival[i] / (service + signal), customers * signal / (service + signal)
            fewer, full = _normalising_constants(fresh * first + signalled * second, servers)
            blocked, dropped = 1.0, 1.0
            for j in range(capacity + 1):
                blocked -= first[j] * fewer[capacity - j] / full[capacity]
                dropped -= second[j] * fewer[capacity - j] / full[capacity]
            updated = fresh * (1 - blocked) + signalled * (1 - dropped)
            customers, moved = updated, abs(updated - customers)
        out[i] = blocked, signal * customers * dropped / (arrival[i] * (1 - blocked)), customers
    return out


@njit(fastmath=True, parallel=True)
def kaufman_roberts(loads: np.ndarray, demands: np.ndarray, capacity: int) -> np.ndarray:
    """The blocking of each class at each row of `loads`. It does not rescale, so it overflows on large links."""
    points, classes = loads.shape
    out, pad, batch = np.empty((points, classes)), demands.max(), 256
    inverse = 1 / np.maximum(np.arange(capacity + 1), 1)
    for group in prange(-(-points // batch)):
        q, offered = np.zeros(pad + capacity + 1), np.empty(classes)
        for i in range(group * batch, min((group + 1) * batch, points)):
            for k in range(classes):
                offered[k] = loads[i, k] * demands[k]
            q[pad] = total = 1.0
            for n in range(1, capacity + 1):
                weight = 0.0
                for k in range(classes):
                    weight += offered[k] * q[np.uint64(pad + n - demands[k])]
                q[pad + n] = weight * inverse[n]
                total += weight * inverse[n]
            for k in range(classes):
                out[i, k] = q[pad + capacity + 1 - demands[k] :].sum() / total
    return out


@njit(fastmath=True, parallel=True)
def erlang_b(load: np.ndarray, servers: int) -> np.ndarray:
    """Erlang's recursion on 1/B, which has no division in its loop."""
    out = np.empty(len(load))
    for i in prange(len(load)):
        inverse, step = 1.0, 1 / load[i]
        for n in range(1, servers + 1):
            inverse = 1 + n * step * inverse
        out[i] = 1 / inverse
    return out
