"""Melikov, Rustamov, Jafarzade and Sztrik: state-dependent jump priorities. The paper omits its numerical results.

This checks its claim that the merged model is accurate when ν1 ≫ ν2 ≫ 1, and shows what jumps do. The parameters are
ours: μ = 1 and buffers of 10; ν = (0.6, 0.35) for the jumps, and a jump probability of 0.5 for the claim.
"""

import numpy as np

import qjax
from experiments.papers import report
from qjax.cli.comparison import compare

MODELS = (qjax.priority.exact, qjax.priority.merged)
BUFFERS = {"service_rate": 1, "high_buffer": 10, "low_buffer": 10}
METRICS = ("high_loss", "low_loss", "mean_high", "mean_low", "high_delay", "overall_delay")


def run() -> None:
    """Equations (3) to (8) beside (17) to (20)."""
    rows = []
    for high, low in ((0.6, 0.35), (0.8, 0.1), (1.2, 0.1), (5, 2), (20, 2)):
        exact, merged = (model(**BUFFERS, high_rate=high, low_rate=low, jump=0.5) for model in MODELS)
        errors = (f"{getattr(merged, name) / getattr(exact, name) - 1:+.1e}" for name in METRICS)
        rows.append((high, low, *errors, f"{np.abs(merged.distribution - exact.distribution).max():.1e}"))
    header = ("ν1", "ν2", *METRICS, "greatest gap of a state")
    report.table("priority_accuracy", "Relative error of the merged model", header, rows)

    fixed = BUFFERS | report.RUN | {"high_rate": 0.6, "low_rate": 0.35}
    report.comparison("priority_jumps", "Jumps", compare(MODELS, {"jump": [0, 0.25, 0.5, 0.75, 1]}, fixed, METRICS))
