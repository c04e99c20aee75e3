"""`python -m experiments.accuracy`: prints the tables of docs/accuracy.md and redraws its figure.

Each study divides an approximation by the truth, which is the exact law where there is one and else a simulation.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from PIL import Image

import qjax
from experiments.papers import fractional, overflow, priority, report, retrial, signals
from qjax._tables.plots import new_figure, save_figure
from qjax.cli.comparison import Comparison, compare

FIGURE = Path("docs/figures/accuracy.png")
EVENTS = 400_000


class Study(NamedTuple):
    """Ratios of model to truth along one axis. The first row's truth is shown too."""

    title: str
    axis: str
    values: Sequence[float]
    truth: list[str]
    ratios: dict[str, Any]


def _simulated(found: Comparison, result: str, entry: str = "") -> Any:
    rows = found.table[(found.table.result == result) & (found.table.entry == entry)]
    if rows.note.any():
        raise RuntimeError(f"the simulation of {result} is in trouble:\n{rows}")
    return rows


def _shown(rows: Any) -> list[str]:
    return [
        f"{mean:.3g} ± {max(width / mean, 0.01):.0%}"
        for mean, width in zip(rows.simulated, rows.half_width, strict=True)
    ]


def with_signals() -> Study:
    """The paper's setting with P2 = 0.7."""
    rates, fixed = [40, 45, 50, 60, 80, 120], signals.SETTING | report.RUN | {"events": EVENTS}
    found = compare((*signals.MODELS, qjax.resource.signals_chain), {"arrival_rate": rates}, fixed)
    ratios = {}
    for result in ("termination", "blocking"):
        rows = _simulated(found, result)
        for label, model in zip(("paper", "refined", "chain"), found.models, strict=True):
            ratios[f"{result}, {label}"] = rows[model] / rows.simulated
    return Study("Signals", "arrival_rate", rates, _shown(_simulated(found, "termination")), ratios)


def with_overflow() -> Study:
    """The paper's network."""
    loads = [0.8, 0.9, 1.0, 1.1, 1.3, 1.5, 2.0]
    models = qjax.multirate.overflow, qjax.multirate.overflow_chain
    found = overflow.at_loads(loads, ["lost_share", "secondary_blocking"], EVENTS, models)
    ratios = {}
    for name, result, entry in (("lost_share", "lost_share", ""), ("blocking of 1 unit", "secondary_blocking", "0")):
        rows = _simulated(found, result, entry)
        for label, model in zip(("paper", "chain"), found.models, strict=True):
            ratios[f"{name}, {label}"] = rows[model] / rows.simulated
    return Study("Overflow", "erlangs per unit", loads, _shown(_simulated(found, "lost_share")), ratios)


def with_fractions() -> Study:
    """The paper's 30 units."""
    loads, system = [0.2, 0.8, 1.5, 2.5, 3.5, 4.5], {"demand": fractional.DEMAND, "capacity": 30, "at": 15}
    found = compare(
        [qjax.fractional.queue, qjax.fractional.limited], {"load": loads}, system | report.RUN | {"events": EVENTS}
    )
    waits, wait, cdf = (_simulated(found, result) for result in ("waiting", "mean_wait", "cdf"))
    chain, paper = found.models
    ratios = {
        "waiting, paper's blocking": qjax.fractional.limited(load=loads, **system).blocking
        / waits.simulated.to_numpy(),
        "waiting, chain": waits[chain] / waits.simulated,
        "mean_wait, chain": wait[chain] / wait.simulated,
        "cdf at 15, paper": cdf[paper] / cdf.simulated,
        "cdf at 15, chain": cdf[chain] / cdf.simulated,
    }
    return Study("First-come queue", "load", loads, _shown(waits), ratios)


def _two_classes(loads: Any, width: int, capacity: int, reservation: int, pace: float) -> np.ndarray:
    """The blocking of calls of 1 and `width` units by their whole chain. Wide calls end `pace` times as fast."""
    calls = np.array([(a, b) for a in range(capacity + 1) for b in range((capacity - a) // width + 1)])
    admits = (calls @ [1, width])[:, None] + [1 + reservation, width] <= capacity
    steps, rates = calls - calls[:, None], np.zeros((len(calls), len(calls)))
    for i, (one, speed) in enumerate(zip(np.eye(2), (1, pace), strict=True)):
        rates += speed * loads[i] * admits[:, i, None] * (steps == one).all(-1)
        rates += speed * calls[:, i, None] * (steps == -one).all(-1)
    return np.asarray(qjax.markov.stationary(rates).distribution @ ~admits)


def with_reservation() -> Study:
    """Two classes with equal shares of the traffic, and the reservation at which they block alike."""
    erlangs, ratios, truth = [0.4, 0.5, 2 / 3, 0.8, 1, 1.3], {}, []
    for width, capacity, pace in (3, 9, 1), (8, 100, 1), (8, 100, 10), (8, 100, 0.1):
        loads = np.outer(erlangs, [capacity / 2, capacity / 2 / width])
        exact = np.array([_two_classes(pair, width, capacity, width - 1, pace)[0] for pair in loads])
        found = qjax.multirate.link(loads=loads, demands=[1, width], capacity=capacity, reservation=[width - 1, 0])
        ratios[f"{capacity} units, wide calls {1 / pace:g}× as long"] = found.blocking[:, 0] / exact
        truth = truth or [f"{value:.4g}" for value in exact]
    return Study("Reservation", "erlangs per unit", erlangs, truth, ratios)


def with_retrials() -> Study:
    """The setting of the paper's figures."""
    rates, ratios, truth = [0.05, 0.1, 0.15, 0.2, 0.3, 0.5, 1, 2], {}, []
    for sources in (10, 100, 1000):
        system = retrial.SETTING | {"sources": sources, "arrival_rate": rates, "service": qjax.dist.Gamma(1, 1.778)}
        exact, limit = qjax.retrial.exact(**system), qjax.retrial.asymptotic(**system)
        ratios[f"mean_waiting, N = {sources}"] = limit.mean_waiting / exact.mean_waiting
        truth = truth or [f"{value:.3g}" for value in exact.mean_waiting]
        print(
            f"N = {sources}, Kolmogorov distance:", retrial.kolmogorov(exact.distribution, limit.distribution).round(3)
        )
    return Study("Retrial asymptotics", "arrival_rate", rates, truth, ratios)


def with_priority() -> Study:
    """Buffers of 10, L-calls at a quarter of the rate of H-calls, and half of them jumping."""
    rates = np.array([0.4, 0.6, 0.8, 0.9, 1.0, 1.2, 1.5])
    exact, merged = (m(**priority.BUFFERS, high_rate=rates, low_rate=rates / 4, jump=0.5) for m in priority.MODELS)
    ratios = {name: getattr(merged, name) / getattr(exact, name) for name in ("low_loss", "mean_low", "high_loss")}
    return Study("Merged priority", "high_rate", list(rates), [f"{loss:.2g}" for loss in exact.low_loss], ratios)


def _print(study: Study) -> None:
    rows = {study.axis: [f"{value:g}" for value in study.values], "---": ["---"] * len(study.values)}
    rows["truth"] = study.truth
    rows |= {label: [f"{ratio:.3g}" for ratio in np.asarray(ratios)] for label, ratios in study.ratios.items()}
    print(
        study.title, *(f"| {label} | {' | '.join(cells)} |" for label, cells in rows.items()), "", sep="\n", flush=True
    )


def main() -> None:
    """Run every study."""
    figure = new_figure(10, 5.6)
    studies = with_signals, with_overflow, with_fractions, with_reservation, with_retrials, with_priority
    for i, make in enumerate(studies, 1):
        with jax.enable_x64(True):
            study = make()
        _print(study)
        panel = figure.add_subplot(2, 3, i, title=study.title, xlabel=study.axis, ylabel="model / truth")
        panel.axhline(1, color="black", linewidth=0.6)
        for label, ratios in study.ratios.items():
            panel.plot(study.values, ratios, marker=".", label=label, linewidth=2.2 if "chain" in label else 1)
        panel.set_ylim(0, 1.75 * panel.get_ylim()[1])  # room for the legend
        panel.legend(fontsize=7, loc="upper right")
    save_figure(figure, FIGURE)
    Image.open(FIGURE).convert("RGB").quantize(48, Image.Quantize.FASTOCTREE).save(FIGURE, optimize=True)


if __name__ == "__main__":
    main()
