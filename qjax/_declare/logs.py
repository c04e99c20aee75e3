"""The arguments that hold a log of requests: one entry for each request, with times as users have them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from jax import Array

from qjax._backend.tracing import is_traced
from qjax._declare.parameters import Number, Parameter
from qjax._numerics.ranges import REAL, Range
from qjax._numerics.special import precision

REQUEST = "request"
"""The name of the axis that runs over the requests of a log."""

_SECOND = np.timedelta64(1, "s")


def log_arguments(parameters: Mapping[str, Parameter]) -> list[str]:
    """Return the names of the arguments that have an entry for each request. Most models have none."""
    return [name for name, kind in parameters.items() if isinstance(kind, Number) and kind.axes == (REQUEST,)]


def _dtype_kind(value: object) -> str:
    """Return "M" for an array or a pandas column of dates, "m" for one of time spans, and else another letter."""
    return getattr(getattr(value, "dtype", None), "kind", "O")


def seconds_from_first(dates: np.ndarray) -> np.ndarray:
    """Return the seconds from the earliest of some dates to each, along the last axis. A missing date gives NaN."""
    dates = np.atleast_1d(dates)
    return np.asarray((dates - np.fmin.reduce(dates, -1, keepdims=True)) / _SECOND if dates.size else dates, float)


@dataclass(frozen=True)
class Durations(Number):
    """A length of time for each request: numbers, or time spans, which become seconds."""

    axes: tuple[str, ...] = (REQUEST,)

    def read(self, name: str, value: object) -> np.ndarray | Array:
        is_time_span = _dtype_kind(value) == "m"
        return super().read(name, np.asarray(value) / _SECOND if is_time_span else value)  # type: ignore[no-any-return]


@dataclass(frozen=True)
class Instants(Durations):
    """A point in time for each request, from any origin: numbers, or dates, which become seconds."""

    range: Range = REAL

    def read(self, name: str, value: object) -> np.ndarray | Array:
        if _dtype_kind(value) == "M":
            value = seconds_from_first(np.asarray(value, "datetime64[ns]"))
        times = super().read(name, value)
        if is_traced(times) or times.ndim == 0 or precision().bits == 64:
            return times
        # In float32, a time since 1970 is known only to two minutes.
        origin = np.fmin.reduce(times, -1, keepdims=True)
        return times - np.where(np.isfinite(origin), origin, 0)
