"""The cost of one metric with its gradient in every continuous input, beside the metric alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from experiments.benchmarks.timing import duration, race
from experiments.benchmarks.workloads import EVERY, FRACTIONAL, LINK, PRIORITY, RETRIAL, SIGNALS, Workload
from qjax import dist

_TABLE = np.random.default_rng(0).uniform(0, 0.6, (50, 51))
OTHER_SETTINGS = {
    "a whole jump table": PRIORITY.varied(16_000, jump=_TABLE),
    "`mean_queued` with a queue of 20": LINK.varied(10**6, metric="mean_queued", queue=20),
    "a count of 100": RETRIAL.varied(4000, model="retrial.retrials", metric="pmf", count=100),
    "gamma demands": FRACTIONAL.varied(40_000, "demand.shape", demand=dist.Gamma(5, 2)),
    "lognormal demands": FRACTIONAL.varied(400, "demand.cv", demand=dist.LogNormal(5, 1)),
    "`capacity` as an input too": LINK.varied(10**6, "capacity"),
    "`servers` and `capacity` as inputs too": SIGNALS.varied(10_000, "servers", "capacity"),
}


def _cost(work: Workload) -> str:
    sweep = partial(replace(work, points=max(work.points // 4, min(work.points, 400))).sweep, metrics=work.metric)
    (alone, found), (both, _) = race(sweep, partial(sweep, gradients=work.inputs), rounds=3)
    return f"{duration(alone / found.status.size)}; {both / alone:.1f}× with the gradient"


def run() -> Iterator[tuple[str, str]]:
    """Rows of label and figure: each model at its paper's setting, and then some others."""
    yield from ((f"`{work.model}`", _cost(work)) for work in EVERY)
    yield from ((f"`{work.model}`, {setting}", _cost(work)) for setting, work in OTHER_SETTINGS.items())
