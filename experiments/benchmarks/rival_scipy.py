"""Plain NumPy and SciPy versions, a point at a time, as a careful reader of each paper would write them."""

import numpy as np
from scipy import sparse
from scipy.sparse import linalg


def priority(high_rate: float, low_rate: float, high_buffer: int, low_buffer: int, jump: float) -> tuple[float, float]:
    """The two loss probabilities at service rate 1, from the balance equations by a sparse LU factorisation."""
    h, low = np.divmod(np.arange((high_buffer + 1) * (low_buffer + 1)), low_buffer + 1)
    alpha = np.where(h < high_buffer, jump, 0.0)
    up = np.where(h < high_buffer, high_rate + low_rate * alpha, 0.0)
    join = np.where(low < low_buffer, low_rate * (1 - alpha), 0.0)
    down, leave = 1.0 * (h > 0), 1.0 * ((h == 0) & (low > 0))
    row = low_buffer + 1
    diagonals = [-(up + join + down + leave), up[:-row], join[:-1], down[row:], leave[1:]]
    balance = sparse.diags(diagonals, [0, -row, -1, row, 1], format="csc")
    p = np.append(1.0, linalg.spsolve(balance[1:, 1:], -balance[1:, [0]].toarray()))
    p /= p.sum()
    return p[h == high_buffer].sum(), (p * (1 - alpha))[low == low_buffer].sum()


def link(loads: np.ndarray, demands: list[int], capacity: int, queue: int) -> np.ndarray:
    """The blocking of each class, by equation (4) of the overflow paper."""
    q = np.zeros(capacity + queue + 1)
    q[0] = 1.0
    for n in range(1, len(q)):
        q[n] = sum(a * t * q[n - t] for a, t in zip(loads, demands, strict=True) if t <= n) / min(n, capacity)
    return np.array([q[-t:].sum() for t in demands]) / q.sum()
