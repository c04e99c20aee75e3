"""What the formulas predict for a log of requests, in the terms of the replay's own results."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from qjax.models import erlang, multirate, replay

Outcomes = dict[str, np.ndarray]
"""Each result of a replay, at some capacities."""

Values = Mapping[str, np.ndarray]
"""The arguments of a replay in standard form."""

_MAX_CLASSES = 8
_MAX_DEMAND = 128  # larger demands are counted in a coarser unit
_MIN_PEAKEDNESS = 0.01
_CHEAP_TRIALS, _COSTLY_TRIALS = 4096, 64


class Prediction(NamedTuple):
    """One way to predict the outcome of a log."""

    name: str
    at: Callable[[np.ndarray], Outcomes]
    """Takes whole capacities."""
    trials: int
    """How many capacities to try at once."""

    def at_few(self, capacities: np.ndarray) -> Outcomes:
        """Return `at` for no more than `trials` capacities, by the code that was compiled for that many."""
        padded = self.at(np.resize(capacities, self.trials))
        return {name: values[: len(capacities)] for name, values in padded.items()}

    def least_capacity(self, holds: Callable[[Outcomes], np.ndarray], top: int) -> int | None:
        """Return the least capacity up to `top` at which the limits hold, or None. Each round looks more closely."""
        low, high = 0, top
        while True:
            capacities = np.linspace(low, high, self.trials).round().astype(int)
            meets = holds(self.at(capacities))
            if not meets.any():
                return None
            first = int(meets.argmax())
            low, high = capacities[max(first - 1, 0)], capacities[first]
            if high - low <= 1:
                return int(high)


class _Classes(NamedTuple):
    """The requests of a log in a few classes of like demands."""

    unit: int
    """How many of the log's units count as one."""
    demands: np.ndarray
    work_shares: np.ndarray
    request_shares: np.ndarray


def poisson_peakedness(values: Values) -> float:
    """Return the peakedness that these requests would have with Poisson arrivals: their mean demand, by work."""
    work = values["demands"] * values["durations"]
    return float(np.average(values["demands"], weights=work)) if work.any() else 1.0


def _classes_of(demands: np.ndarray, durations: np.ndarray) -> _Classes:
    """Return a class for each demand, or for each range if there are many. A class keeps its requests' work."""
    count, asks = len(demands), demands > 0
    demands, work = demands[asks], (demands * durations)[asks]
    distinct = np.unique(demands)
    if len(distinct) > _MAX_CLASSES:
        distinct = np.geomspace(distinct[0], distinct[-1], _MAX_CLASSES, endpoint=False)
    labels = np.searchsorted(distinct, demands, side="right")
    members = [labels == label for label in np.unique(labels)]
    means = np.array([np.average(demands[own], weights=work[own] if work[own].any() else None) for own in members])
    unit = math.ceil(means.max() / _MAX_DEMAND)
    return _Classes(
        unit,
        demands=np.maximum(np.round(means / unit), 1).astype(int),
        work_shares=np.array([work[own].sum() for own in members]) / work.sum(),
        request_shares=np.array([own.sum() for own in members]) / count,
    )


def _link(classes: _Classes, load: float, peakedness: float, top: int, capacities: np.ndarray) -> Outcomes:
    """Return the losses of a link on which every class has this peakedness. `load` is in the log's units."""
    link = multirate.bursty(
        loads=load * classes.work_shares / (classes.demands * classes.unit),
        peakedness=peakedness,
        demands=classes.demands,
        capacity=capacities // classes.unit,
        max_capacity=top // classes.unit,
    )
    blocking = np.asarray(link.traffic_congestion) @ classes.request_shares
    return {"blocking": blocking, "lost_share": np.asarray(link.lost_share)}


def _for_loss(values: Values, offered: replay.OfferedTraffic, top: int) -> list[Prediction]:
    """Return the Poisson link, and the link whose classes are bursty enough to give the log's variance."""
    classes = _classes_of(values["demands"], values["durations"])
    link = functools.partial(_link, classes, float(offered.load))
    formula = "Erlang B" if len(classes.demands) == 1 else "multirate.link"
    found = [Prediction(f"Poisson ({formula})", functools.partial(link, 1.0, top), _CHEAP_TRIALS)]
    peakedness = max(float(offered.peakedness) / poisson_peakedness(values), _MIN_PEAKEDNESS)
    if peakedness >= 1 or len(classes.demands) == 1:  # several smooth classes take the square of the capacity
        found.append(
            Prediction(
                "Load and peakedness (multirate.bursty)", functools.partial(link, peakedness, top), _CHEAP_TRIALS
            )
        )
    return found


def _for_queue(values: Values, offered: replay.OfferedTraffic, top: int) -> list[Prediction]:
    """Return Erlang C. No formula has the waits of several units, so such requests are replayed at random times."""
    if np.any(values["demands"] != 1):
        arrivals = np.random.default_rng(0).uniform(0, np.ptp(values["arrivals"]), len(values["arrivals"]))
        at_random = functools.partial(replayed, replay.queue, {**values, "arrivals": arrivals})
        return [Prediction("Poisson (random arrival times)", at_random, _COSTLY_TRIALS)]

    def erlang_c(capacities: np.ndarray) -> Outcomes:
        duration = values["durations"].mean()
        centre = erlang.call_centre(
            calls=offered.load, period=duration, handle_time=duration, agents=capacities, within=values["within"]
        )
        waits = {name: np.asarray(getattr(centre, name)) for name in ("service_level", "waiting", "mean_wait")}
        return waits | {"turned_away": 1.0 * (capacities == 0)}

    return [Prediction("Poisson (Erlang C)", erlang_c, _CHEAP_TRIALS)]


def replayed(model: Callable[..., NamedTuple], values: Values, capacities: np.ndarray) -> Outcomes:
    """Return the results of a replay at these capacities."""
    found = model(**{**values, "capacity": capacities})
    return {name: np.asarray(value) for name, value in found._asdict().items()}


def predictions(model: object, values: Values, offered: replay.OfferedTraffic, top: int) -> list[Prediction]:
    """Return the formulas to set beside `replay.loss` or `replay.queue`, for capacities up to `top`."""
    if offered.load == 0:
        return []
    return (_for_loss if model is replay.loss else _for_queue)(values, offered, top)
