"""The cost of one metric with its gradient in every continuous input, beside the metric alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from experiments.benchmarks.timing import duration, race
from experiments.benchmarks.workloads import EVERY


def run() -> Iterator[tuple[str, str]]:
    """Rows of label and figure."""
    for work in EVERY:
        sweep = partial(replace(work, points=max(work.points // 4, min(work.points, 400))).sweep, metrics=work.metric)
        (alone, found), (both, _) = race(sweep, partial(sweep, gradients=work.inputs), rounds=3)
        yield (
            f"`{work.model}`",
            f"{duration(alone / found.status.size)}; {both / alone:.1f}× with the gradient",
        )
