"""Sztrik: finite-source retrial queues with collisions.

Table 2 was simulated; here it comes from the exact law. Table 1's cell for α = 0.111 and N = 5 is a misprint of 0.101.
The slides give no parameters for their study of the service law: here they are those of Table 1, with N = 10 and laws
of mean 1.
"""

from typing import Any

import numpy as np

import qjax
from experiments.papers import report
from qjax import dist
from qjax._tables.plots import new_figure

SETTING = {"arrival_rate": 1, "retrial_rate": 5, "idle_failure_rate": 0.1, "busy_failure_rate": 0.2, "repair_rate": 1}
SHAPES_1, SHAPES_2 = (4, 1.778, 1, 0.444, 0.111), (0.5, 1, 2)
TABLE_1 = {
    5: (0.090, 0.065, 0.037, 0.029, 0.010),
    10: (0.068, 0.042, 0.023, 0.006, 0.068),
    20: (0.039, 0.029, 0.017, 0.004, 0.030),
    30: (0.030, 0.023, 0.014, 0.004, 0.019),
    50: (0.024, 0.018, 0.011, 0.003, 0.016),
    100: (0.018, 0.013, 0.007, 0.002, 0.014),
}
TABLE_2 = {
    10: (0.0218, 0.0292, 0.0360),
    30: (0.0067, 0.0099, 0.0119),
    50: (0.0038, 0.0064, 0.0075),
    70: (0.0029, 0.0048, 0.0056),
    100: (0.0021, 0.0035, 0.0040),
}
LAWS = {
    "gamma, cv 0.5": dist.Gamma(mean=1, shape=4),
    "exponential": dist.Gamma(mean=1, shape=1),
    "gamma, cv 2": dist.Gamma(mean=1, shape=0.25),
    "lognormal, cv 2": dist.LogNormal(mean=1, cv=2),
    "hyperexponential, cv 2": dist.HyperExponential(mean=1, cv=2),
}


def kolmogorov(first: Any, second: Any) -> np.ndarray:
    """The greatest gap between two distribution functions, from their masses along the last axis."""
    return np.abs(np.cumsum(np.subtract(first, second), -1)).max(-1)


def _beside(ours: np.ndarray, published: tuple[float, ...], digits: int) -> list[str]:
    return [f"{a:.{digits}f} ({b:.{digits}f})" for a, b in zip(ours, published, strict=True)]


def gaussian_limit() -> None:
    """Table 1, and the three figures of the number in the system."""
    rows, figure = [], new_figure(11, 3.2)
    panels = dict(zip((10, 30, 50), figure.subplots(1, 3), strict=True))
    for sources, published in TABLE_1.items():
        system = SETTING | {"sources": sources, "service": dist.Gamma(mean=1, shape=SHAPES_1)}
        exact, limit = qjax.retrial.exact(**system).distribution, qjax.retrial.asymptotic(**system).distribution
        rows.append((sources, *_beside(kolmogorov(exact, limit), published, 3)))
        if panel := panels.get(sources):
            panel.plot(exact[1], "o", markersize=3, label="exact")
            panel.plot(limit[1], label="Gaussian")
            panel.set(title=f"N = {sources}, α = {SHAPES_1[1]}", xlabel="number in the system")
            panel.legend()
    title = "Table 1: Kolmogorov distance of the Gaussian limit, qjax (published)"
    report.table("retrial_table_1", title, ("N", *(f"α = {shape}" for shape in SHAPES_1)), rows)
    report.save("retrial_gaussian", figure)


def geometric_limit() -> None:
    """Table 2."""
    system = SETTING | {"retrial_rate": 1, "busy_failure_rate": 0.1, "service": dist.Gamma(1, np.c_[SHAPES_2].T)}
    rows = []
    for sources, published in TABLE_2.items():
        found = qjax.retrial.retrials(**system, sources=sources, count=np.arange(100))
        rows.append((sources, *_beside(kolmogorov(found.pmf, found.limit_pmf), published, 4)))
    title = "Table 2: Kolmogorov distance of the geometric limit of the retrials, qjax (published)"
    report.table("retrial_table_2", title, ("N", *(f"α = {shape}" for shape in SHAPES_2)), rows)


def service_laws() -> None:
    """How the law of the service time, at one mean, moves the number in the system, the retrials and the delays."""
    rows, figure = [], new_figure(12, 3.6)
    customers, retrials, waiting = figure.subplots(1, 3)
    count, at = np.arange(31), np.linspace(0, 90, 31)
    spreads = {
        "customers": "var_customers",
        "retrials": "variance",
        "waiting": "var_waiting",
        "response": "var_response",
    }
    for name, law in LAWS.items():
        system = SETTING | {"sources": 10, "service": law}
        exact = qjax.retrial.exact(**system)
        mean, width, *_ = qjax.simulate.retrial.quietly(**system, count=count, at=at, **report.RUN | {"events": 50_000})
        for what, spread in spreads.items():
            cells = [f"{getattr(mean, f)[0]:.4g} ± {getattr(width, f)[0]:.2g}" for f in (f"mean_{what}", spread)]
            rows.append((what, name, f"{getattr(exact, f'mean_{what}'):.4g}", *cells))
        customers.plot(mean.distribution[0], marker=".", label=name)
        retrials.semilogy(count, mean.pmf, marker=".")
        waiting.plot(at, mean.waiting_cdf)
    customers.set(xlabel="number in the system", ylabel="probability")
    retrials.set(xlabel="retrials", ylabel="probability")
    waiting.set(xlabel="waiting time", ylabel="cdf")
    customers.legend(fontsize=8)
    header = ("of", "service", "exact mean", "simulated mean", "simulated variance")
    report.table("retrial_service_laws", "The service law", header, sorted(rows, key=lambda row: row[0]))
    report.save("retrial_service_laws", figure)


def run() -> None:
    """Both tables and all figures."""
    gaussian_limit()
    geometric_limit()
    service_laws()
