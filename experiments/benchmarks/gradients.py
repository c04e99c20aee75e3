"""The cost of one metric with its gradient in every continuous input, beside the metric alone."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.benchmarks.timing import duration, race
from experiments.benchmarks.workloads import EVERY, FRACTIONAL, LINK, PRIORITY, Workload
from qjax import dist, retrial
from qjax.models import catalogue

_TABLE = np.random.default_rng(0).uniform(0, 0.6, (50, 51))
_RETRIALS = next(work for work in EVERY if work.model == "retrial.retrials")
_COUNTS = replace(_RETRIALS.varied(4 * 1001), axes={"count": (0, 1000)})
OTHER_SETTINGS = {
    "a whole jump table": PRIORITY.varied(16_000, jump=_TABLE),
    "`mean_queued` with a queue of 20": LINK.varied(10**6, metric="mean_queued", queue=20),
    "`blocking` of four classes with that queue": LINK.varied(10**6, queue=20),
    "`blocking` of four classes with a queue of 200": LINK.varied(400_000, queue=200),
    "a count of 100": _RETRIALS.varied(4096, count=100),
    "a count of 1,000": _RETRIALS.varied(4096, count=1000),
    "2,000 sources and a count of 60": _RETRIALS.varied(400, sources=2000, count=60),
    "counts 0 to 1,000 of one system": _COUNTS,
    "those counts with 2,000 sources": _COUNTS.varied(_COUNTS.points, sources=2000),
    "gamma demands": FRACTIONAL.varied(40_000, "demand.shape", demand=dist.Gamma(5, 2)),
    "lognormal demands": FRACTIONAL.varied(400, "demand.cv", demand=dist.LogNormal(5, 1)),
    "one uniform law for all points": replace(
        FRACTIONAL.varied(40_000, demand=dist.Uniform(1, 9)),
        axes={"load": (0.2, 1.2), "capacity": (20, 40)},
        inputs=("load", "demand.low", "demand.high", "capacity", "at"),
    ),
}


def _cost(work: Workload) -> str:
    sweep = partial(replace(work, points=max(work.points // 4, min(work.points, 400))).sweep, metrics=work.metric)
    real = [key for key, size in catalogue()[work.model].sizes.items() if key in work.fixed and not size.range.whole]
    sizes = tuple(key for key in real if key not in work.inputs)
    wanted = {"with the gradient": work.inputs} | ({"with its sizes too": work.inputs + sizes} if sizes else {})
    (alone, found), *others = race(sweep, *(partial(sweep, gradients=keys) for keys in wanted.values()), rounds=3)
    ratios = (f"{seconds / alone:.1f}× {label}" for label, (seconds, _) in zip(wanted, others, strict=True))
    return "; ".join([duration(alone / found.status.size), *ratios])


def _likelihood() -> str:
    """Not a sweep: the caller's own `jit` and `grad` of one number that sums over counts."""
    rates = {key: float(_RETRIALS.fixed[key]) for key in _RETRIALS.inputs if key in _RETRIALS.fixed}

    def total(inputs: dict[str, Any]) -> jax.Array:
        return jnp.log(retrial.retrials(**inputs, sources=100, count=np.arange(200)).pmf).sum()

    with jax.enable_x64(True):
        inputs = jax.tree.map(lambda x: jnp.asarray(x, float), rates | {"service": _RETRIALS.fixed["service"]})
        compiled = jax.jit(total), jax.jit(jax.value_and_grad(total))
        (alone, _), (both, _) = race(*(lambda f=f: jax.block_until_ready(f(inputs)) for f in compiled))
    return f"{duration(alone)}; {both / alone:.1f}× with the gradient"


def run() -> Iterator[tuple[str, str]]:
    """Rows of label and figure: each model at its paper's setting, and then some others."""
    yield from ((f"`{work.model}`", _cost(work)) for work in EVERY)
    yield from ((f"`{work.model}`, {setting}", _cost(work)) for setting, work in OTHER_SETTINGS.items())
    yield "`retrial.retrials`, a likelihood of 200 counts by a direct call", _likelihood()
