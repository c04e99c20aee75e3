"""Theorem 9 of the fractional paper in plain NumPy and SciPy, one point at a time."""

import numpy as np
from scipy import special


def limited(load: float, mean: float, capacity: float, at: float) -> tuple[float, float]:
    """The cdf at `at` and the blocking, for exponential demands."""
    fitting = capacity / mean
    s = np.arange(int(fitting + 9 * np.sqrt(fitting)) + 12)
    log_factorials = special.gammaln(s + 1)
    servers = np.exp(special.xlogy(s, fitting) - fitting - log_factorials)
    customers = np.exp(special.xlogy(s, load) - load - log_factorials)

    stable = s > load
    busy = np.where(stable, s * customers, 1.0)
    spare = np.where(stable, s - load, 0.0)
    scale = servers / (spare * (np.cumsum(customers) - customers) + busy)

    def mixed(chances: np.ndarray) -> float:
        terms = customers * chances
        return float(scale @ (spare * (np.cumsum(terms) - terms) + busy * chances))

    below = np.append(1.0, special.gammainc(s[1:], at / mean))
    above = np.append(0.0, special.gammaincc(s[1:], fitting))
    return mixed(below), mixed(above)
