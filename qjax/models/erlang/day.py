"""A call centre through a day of intervals, each of which takes over the calls that the one before leaves."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.tracing import is_traced
from qjax._declare import Attempt, Efforts, Extent, Field, Number, Size, Static, Tuning, result
from qjax._engine import model
from qjax._numerics.averages import mean_decay
from qjax._numerics.ranges import POSITIVE, Range
from qjax._numerics.special import ratio
from qjax._numerics.uniformisation import MAX_EVENTS
from qjax.models.erlang.interval import Interval, follow_interval, law_of_present

_BY_INTERVAL = ("interval",)
_SIZES = [256 * 2**effort for effort in range(10)]  # how many states each effort has for the calls present
MAX_PRESENT = _SIZES[-1]
TOO_LARGE = (
    f"more than {MAX_PRESENT:,} calls may be present at once, or an interval lasts for millions of arrivals, handle "
    "times or patiences and does not settle. Are all times in one unit?"
)


@dataclass(frozen=True)
class _PerInterval(Number):
    """A number for each interval. One number, or a last axis of length 1, serves for all intervals."""

    axes: tuple[str, ...] = _BY_INTERVAL

    def lengths(self, value: Any) -> dict[str, int]:
        return {axis: length for axis, length in super().lengths(value).items() if length != 1}

    def fit(self, name: str, value: Any, lengths: dict[str, int], static: dict[str, Any]) -> Any:
        xp: Any = jnp if is_traced(value) else np
        return value + xp.zeros((1,) * (value.ndim - 1) + (lengths.get("interval", 1),), value.dtype)


@dataclass(frozen=True)
class _SizePerInterval(_PerInterval, Size):
    """A number of agents for each interval."""


@result
class CallCentreDay(NamedTuple):
    """A call centre in each interval of a day."""

    service_level: Annotated[
        Array,
        Field("share of the interval's calls answered in time", _BY_INTERVAL, probability=True, more_is_better=True),
    ]
    waiting: Annotated[Array, Field("chance that a call has to wait", _BY_INTERVAL, probability=True)]
    abandonment: Annotated[Array, Field("chance that a call gives up", _BY_INTERVAL, probability=True)]
    occupancy: Annotated[
        Array, Field("share of their time that the agents spend on calls", _BY_INTERVAL, probability=True)
    ]
    left_waiting: Annotated[Array, Field("mean queue at the interval's end", _BY_INTERVAL)]
    converged: Annotated[Array, Field("whether the bound on the calls present was large enough")]


def _min_states(day: Interval, present: Array) -> Array:
    """Return a low estimate of the states that a day needs, from calls that flow like a fluid."""
    durations = ratio(day.period, day.handle_time)
    answerable = jnp.where(day.handle_time > 0, day.agents * durations, day.calls)
    patiences = day.period * ratio(1.0, day.patience)

    def next_queue(queue: Array, excess: Array) -> tuple[Array, Array]:
        queue = jnp.maximum(queue * jnp.exp(-patiences) + excess * mean_decay(patiences, 0), 0.0)
        return queue, queue

    _, queues = lax.scan(next_queue, present, day.calls - answerable)
    busy = jnp.minimum(day.agents, ratio(day.calls, jnp.maximum(durations, 1.0)) * (day.handle_time > 0))
    peak = jnp.maximum(jnp.max(busy + queues), present)
    return lax.stop_gradient(peak + 4 * jnp.sqrt(lax.stop_gradient(peak)) + 2)


def _states(max_present: int | None, effort: int) -> int:
    """Return the length of the law of the calls present."""
    return _SIZES[effort] if max_present is None else max_present + 1


def _operations(max_present: int | None, effort: int, lengths: dict[str, int], values: dict[str, Any]) -> float:
    """Return about how many operations a day takes: each arrival and each departure updates every state."""
    calls = np.nan_to_num(values.get("calls", 0.0), posinf=0.0)
    events = min(2 * np.max(calls, initial=0), MAX_EVENTS)
    return float(events * lengths.get("interval", 1) * _states(max_present, effort))


@model(
    "call_centre_day",
    calls=_PerInterval("calls offered in each interval", traffic=True),
    period=Number("length of an interval", POSITIVE),
    handle_time=_PerInterval("mean time that an agent spends on a call"),
    agents=_SizePerInterval("number of agents", ignored=("max_agents",)),
    within=Number("the wait within which a call counts as answered in time"),
    patience=Number("mean time after which a waiting caller gives up", Range(0, math.inf, "(]", infinite=True)),
    present=Number("calls in service or waiting when the day begins"),
    max_present=Static("a bound on the calls present; by default it is found", optional=True),
    example={
        "calls": [30.0, 55.0, 35.0],
        "period": 900.0,
        "handle_time": 240.0,
        "agents": [11, 15, 13],
        "within": 20.0,
        "patience": 300.0,
        "present": 2.5,
    },
    source="A birth-death chain in each interval, solved by uniformisation.",
    footprint=lambda max_present, effort: 24 * _states(max_present, effort),
    operations=_operations,
    efforts=Efforts(
        count=len(_SIZES),
        traced=(1, 4),
        beyond=TOO_LARGE,
        chosen_by="max_present",
    ),
    tuning=Tuning(costly=True),
)
def call_centre_day(
    calls: Array,
    period: Array,
    handle_time: Array,
    agents: Extent,
    within: Array,
    patience: Array = math.inf,  # type: ignore[assignment]
    present: Array = 0,  # type: ignore[assignment]
    max_present: int | None = None,
    *,
    effort: int,
) -> Attempt[CallCentreDay]:
    """A call centre through a day, with the queue carried from each interval to the next. All times are in one unit.

    A call's chance of an answer in time is that with the agents of the interval in which it arrives. When agents leave,
    their calls go back to the head of the queue, although real agents finish them. An interval with no calls has a
    service level of 1.

    The model finds its own bound on the calls present. Under `jit` or `vmap` it goes up to 4,095, and a day that needs
    more is NaN, with `converged` false. `max_present` sets the bound instead: if that is too small, `converged` is
    false and the results are too good.
    """
    size = _states(max_present, effort)
    # A sweep passes a swept number as it is, without the axis of the intervals.
    calls, handle_time, staff = jnp.broadcast_arrays(jnp.atleast_1d(calls), handle_time, 1.0 * agents.value)
    day = Interval(calls, period, handle_time, staff, within, patience)

    def follow(state: tuple[Array, Array, Array], varying: tuple[Array, ...]) -> tuple[Any, dict[str, Array]]:
        law, fits, complete = state
        calls, handle_time, agents = varying
        # Once the result is lost, the remaining intervals are given no time, so that they take no work.
        worthwhile = complete & (fits | (max_present is not None))
        calls, length = jnp.where(worthwhile, calls, 0.0), jnp.where(worthwhile, period, 0.0)
        outcome = follow_interval(law, Interval(calls, length, handle_time, agents, within, patience))
        return (outcome.end, fits & outcome.fits, complete & outcome.complete), outcome.metrics

    min_states = _min_states(day, present) if max_present is None else present + 1
    first = law_of_present(jnp.minimum(present, size - 1), size), min_states <= size, jnp.array(True)
    (_, fits, complete), metrics = lax.scan(follow, first, (day.calls, day.handle_time, day.agents))

    next_effort = jnp.maximum(effort + 1, (min_states > jnp.array(_SIZES)).sum())
    needs = jnp.where(fits | (max_present is not None), 0, next_effort)
    return Attempt(CallCentreDay(**metrics, converged=fits), jnp.where(complete, needs, len(_SIZES)))
