"""Sopin, Ageev and Samouylov: the limited resources queuing system with signals. The paper has no tables.

N = 100, R = 200, λ = 50, μ = 1, γ = 5 and P1 = 0.75 are the paper's. It does not say where its geometric laws start:
here they start at 1, so that P has the mean 1/(1 − P).
"""

import numpy as np

import qjax
from experiments.papers import report
from qjax.cli.comparison import compare

MODELS = (qjax.resource.signals, qjax.resource.signals_refined)
SETTING = {
    "arrival_rate": 50,
    "service_rate": 1,
    "signal_rate": 5,
    "servers": 100,
    "capacity": 200,
    "demand": qjax.dist.Geometric(mean=4),
    "signal_demand": qjax.dist.Geometric(mean=1 / (1 - 0.7)),
}


def run() -> None:
    """Figures 3 to 5."""
    p2 = np.array([0.4, 0.5, 0.6, 0.65, 0.7, 0.75, 0.8])
    metrics = ["blocking", "signal_blocking", "termination", "mean_occupied"]
    found = compare(MODELS, {"signal_demand.mean": 1 / (1 - p2)}, SETTING | report.RUN | {"events": 200_000}, metrics)
    report.comparison("signals_figures_3_5", "Figures 3 to 5", report.relabel(found, "signal_demand.mean", "P2", p2))
