"""What `qjax design` adds for a log of requests: its traffic, the plans of the formulas, and their picture."""

import functools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from qjax._limits import Limits
from qjax._tables.plots.replay import LimitedResult, replay_figure, time_unit
from qjax.cli.answers import Answer
from qjax.cli.replay_formulas import Outcomes, poisson_peakedness, predictions, replayed
from qjax.cli.scenario import Scenario
from qjax.models import replay
from qjax.models.replay.log import RequestLog

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from qjax.design import Extreme

_REPLAY = "Replay"
_DRAWN_CAPACITIES = 64
_TOP_MARGIN = 3  # the formulas are searched up to this many times the most units that the log or its plan takes


def _log_of(values: dict[str, np.ndarray]) -> RequestLog:
    return RequestLog(*(np.asarray(values[name], float) for name in RequestLog._fields))  # type: ignore[arg-type]


def _describe_log(values: dict[str, np.ndarray], offered: replay.OfferedTraffic) -> str:
    """Return two sentences on a log: its requests, and the units that they would hold with no limit."""
    log = _log_of(values)
    span = float((log.starts + log.durations).max())
    unit, seconds = time_unit(span)
    least, most = log.demands.min(), log.demands.max()
    demands = f"{least:,.0f} to {most:,.0f}" if least < most else f"{most:,.0f}"
    demands += " unit" if demands == "1" else " units"
    grown = f" at a growth of {log.growth:.4g}" if log.growth != 1 else ""
    return (
        f"Requests: {len(log.arrivals):,} in {span / seconds:.3g} {unit}{grown}, each of {demands}, "
        f"for {log.durations.mean():.3g} s on average.\n"
        f"With no limit: load {offered.load:,.2f}, peakedness {offered.peakedness:,.2f} "
        f"(Poisson arrivals would give {poisson_peakedness(values):,.2f}), peak {offered.peak:,.0f}."
    )


class ReplayAnswer(Answer):
    """The answer to one problem of `replay.loss` or `replay.queue`, beside what the formulas would have planned."""

    def __init__(self, given: Scenario, found: "Extreme") -> None:
        super().__init__(given, {}, found)
        self._model = model = given.model
        self._values = model.read_point(given.fixed, {found.name: found.value})
        self._offered = replay.offered(**_log_of(self._values)._asdict())
        self._capacity = math.ceil(self._values["capacity"])
        self._is_planned = found.name == "capacity" and bool(found.feasible)
        self._top = _TOP_MARGIN * max(int(self._offered.peak), self._capacity * self._is_planned, 8)
        self._predictions = predictions(model, self._values, self._offered, self._top)
        minimums = [name for name, field in model.fields.items() if field.more_is_better]
        shapes = dict.fromkeys(model.fields, ())
        self._limits = Limits(given.limits, shapes, least=minimums, implied=model.implied_limits)
        self._bounds = np.concatenate(list(self._limits.flat_bounds()))
        self._limited = list(dict.fromkeys(np.array(self._limits.labels)[~self._limits.is_implied].tolist()))

    def _holds(self, outcomes: Outcomes) -> np.ndarray:
        count = len(outcomes[self._limited[0]])
        return np.asarray((self._limits.values(outcomes, count) <= self._bounds).all(1))

    @functools.cached_property
    def _plans(self) -> list[int | None]:
        """The least capacity by each prediction, or None if it finds none."""
        return [prediction.least_capacity(self._holds, self._top) for prediction in self._predictions]

    @functools.cached_property
    def _curves(self) -> tuple[np.ndarray, dict[str, Outcomes]]:
        """Some capacities, the plans among them, and the results at those: the replay's, then each prediction's."""
        marked = [self._capacity, *(plan for plan in self._plans if plan is not None)]
        last = min(math.ceil(1.2 * max(*marked, 5)), max(self._top, *marked))
        capacities = np.unique([*np.linspace(1, last, _DRAWN_CAPACITIES - len(marked)).round(), *marked]).astype(int)
        curves = {_REPLAY: replayed(self._model, self._values, capacities)}
        return capacities, curves | {one.name: one.at_few(capacities) for one in self._predictions}

    def _in_words(self, source: str, capacity: int) -> str:
        """Return the limited results by the replay or a prediction at one of the plans, such as `blocking 1.2%`."""
        capacities, curves = self._curves
        shown = {name: curves[source][name][np.searchsorted(capacities, capacity)] for name in self._limited}
        return ", ".join(
            f"{name} {100 * value:.3g}%" if self._model.fields[name].probability else f"{name} {value:.3g} s"
            for name, value in shown.items()
        )

    def _plan_sentences(self) -> Iterator[str]:
        """Yield a sentence on each plan: what it promises, and what the log gets from it."""
        if self._is_planned:
            yield f"The replay needs a capacity of {self._capacity:,}: {self._in_words(_REPLAY, self._capacity)}."
        for prediction, plan in zip(self._predictions, self._plans, strict=True):
            if plan is None:
                yield f"{prediction.name} meets the limits at no capacity up to {self._top:,}."
                continue
            promised, gets = self._in_words(prediction.name, plan), self._in_words(_REPLAY, plan)
            yield f"{prediction.name} would plan {plan:,} and promise {promised}; replayed, that gives {gets}."

    @functools.cached_property
    def summary(self) -> str:
        """The log's traffic, and each plan."""
        lines = [
            _describe_log(self._values, self._offered),
            *self._plan_sentences(),
            "A replay holds for this log only.",
        ]
        return "\n".join(lines)

    def figure(self) -> "Figure":
        """Return the units held over time, and each limited result against the capacity."""
        capacities, curves = self._curves
        plans = dict(zip(curves, [self._capacity if self.found.feasible else None, *self._plans], strict=True))
        limits = self._limits.signs * self._bounds
        results = [
            LimitedResult(
                name,
                self._model.fields[name],
                limits[np.array(self._limits.labels) == name],
                {source: curve[name] for source, curve in curves.items()},
            )
            for name in self._limited
        ]
        times, held = map(np.asarray, jax.jit(replay.units_held)(_log_of(self._values)))
        return replay_figure(times, held, capacities, results, plans)
