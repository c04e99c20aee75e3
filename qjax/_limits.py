"""Limits on named metrics, in one flat form: signed values that must not exceed signed bounds.

An upper limit keeps its sign, and a lower limit is negated together with its metric. A metric with several entries,
such as the blocking of each class, gives one limit for each entry. Bounds and values may be traced.
"""

import math
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from qjax._declare import keys
from qjax._declare.classes import by_number
from qjax._messages import unknown
from qjax._numerics.ranges import as_numbers, require
from qjax._tables.quantities import quantity

MARGIN = 1e-10
"""Searches stay inside a limit by this share of it, so that it still holds when evaluated by other compiled code."""

Numbers = np.ndarray | jax.Array
"""An array on the host, or one that may be traced."""

Sides = tuple[tuple[str, int], ...]
"""The metric of each limit, with 1 for an upper limit and −1 for a lower one."""

Shapes = Mapping[str, tuple[int, ...]]
"""The shape of each metric at one point."""


class Swept(NamedTuple):
    """A limit for each problem of a table, each of which applies to every entry of its metric."""

    values: np.ndarray


Limit = ArrayLike | Swept | Mapping[str, ArrayLike | Swept]
"""A limit on one metric as a user writes it: numbers, a text such as "1%", or a dict with `min` and `max`."""

LimitsLike = Limit | Mapping[str, Limit]
"""Limits by metric, or one limit for a model with one result."""


def namespace(*arrays: object) -> ModuleType:
    """Return `jax.numpy` if any of these arrays is JAX's, and else NumPy, which compiles nothing."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def at_least(value: ArrayLike) -> dict[str, ArrayLike]:
    """Return a lower limit, as in `limits={"low_throughput": at_least(0.4)}`. It is short for `{"min": value}`."""
    return {"min": value}


def gather(sides: Sides, metrics: Mapping[str, Numbers]) -> jax.Array:
    """Return the vector of signed values that the limits bear on, from the metrics at one point."""
    return jnp.concatenate([jnp.zeros(0), *(sign * jnp.ravel(metrics[name]) for name, sign in sides)])


def tightened(bounds: Numbers, margin: float) -> Any:
    """Return signed bounds that leave the share `margin` of each limit unused. A negative margin loosens them."""
    xp = namespace(bounds)
    return bounds - margin * xp.where(xp.isinf(bounds), 0, abs(bounds))


def excess(values: Numbers, bounds: Numbers, margin: float = MARGIN, knee: float = 0.1) -> Any:
    """Return how far signed values lie beyond their bounds: about log(value/bound), yet finite through 0.

    A limit holds where this is 0 or less. It is infinite for a value of NaN, and −1000 for an infinite bound. Below
    the share `knee` of the bound, the logarithm gives way to a straight line. With the default, a limit that holds by
    far has almost no slope, and so does not pull on a descent.
    """
    xp = namespace(values, bounds)
    binding = xp.isfinite(bounds)
    bounds = xp.where(binding, bounds, 0.0)
    numbers = np.finfo(xp.result_type(values, bounds, 1.0))
    scale = xp.where(bounds == 0, 1.0, xp.maximum(knee * abs(bounds), numbers.tiny))
    huge = 1e150 if numbers.bits == 64 else 1e18  # keeps the quotient below, and its square, from overflowing
    max_value = huge * xp.minimum(scale, huge)
    scaled = xp.clip(values, -max_value, max_value) / scale
    # This is the difference of two inverse hyperbolic sines, taken as a ratio so that it keeps its digits near 0.
    difference = xp.log(_exp_arcsinh(scaled) / _exp_arcsinh((bounds - margin * abs(bounds)) / scale))
    difference = xp.where(bounds == 0, xp.arcsinh(scaled), difference)
    return xp.where(xp.isnan(values), xp.inf, xp.where(binding, difference, -1e3))


def _exp_arcsinh(x: Numbers) -> Any:
    """Return exp(arcsinh(x)), which is about 2x far above 0."""
    xp = namespace(x)
    for_positive = xp.abs(x) + xp.sqrt(x * x + 1)
    return xp.where(x < 0, 1 / for_positive, for_positive)


def metric_of(key: str, shapes: Collection[str]) -> str:
    """Return the metric that a key such as `blocking.0` belongs to. A gradient's name may hold dots itself."""
    return max((name for name in shapes if f"{key}.".startswith(f"{name}.")), key=len, default=keys.root(key))


def _spread(key: str, value: Any, shapes: Shapes, absent: float) -> Any:
    """Return the numbers given for a metric, or for one entry such as `blocking.0`, with the metric's own axes last.

    The entries that `key` does not select hold `absent`.
    """
    name = metric_of(key, shapes)
    steps, own = key.removeprefix(name).split(".")[1:], shapes[name]
    if len(steps) > len(own) or not all(s.isdecimal() and int(s) < n for s, n in zip(steps, own, strict=False)):
        raise ValueError(f"{key!r} is no entry of {name}, which has shape {own}")
    selected_shape = own[len(steps) :]
    if isinstance(value, Swept):
        value = value.values.reshape(value.values.shape + (1,) * len(selected_shape))
    elif isinstance(value, str | list | tuple):
        value = jax.tree.map(quantity, value)
    numbers = as_numbers(key, value).astype(float)
    if any(given not in (1, n) for given, n in zip(numbers.shape[::-1], selected_shape[::-1], strict=False)):
        raise ValueError(
            f"{key} has shape {selected_shape}, but got values of shape {numbers.shape}. Give one number, one for each "
            f"entry, or for a table of problems an array of shape (problems{', 1' * len(selected_shape)})"
        )
    table_shape = numbers.shape[: max(numbers.ndim - len(selected_shape), 0)]
    is_selected = np.zeros(own, bool)
    is_selected[tuple(map(int, steps))] = True
    aligned = numbers.reshape(table_shape + (1,) * len(steps) + numbers.shape[len(table_shape) :])
    return namespace(numbers).where(is_selected, aligned, absent)


def names_metrics(given: Any, metrics: Collection[str] = ()) -> bool:
    """Return whether limits are a dict by metric, and not one plain limit such as `0.01` or `at_least(0.8)`."""
    return hasattr(given, "keys") and not (set(given.keys()) & {"min", "max"}) - set(metrics)


def _by_metric(what: str, given: Any, shapes: Shapes) -> dict[str, Any]:
    """Return `given` as a dict with checked keys. A plain limit is for the only metric."""
    if not names_metrics(given, shapes):
        if len(shapes) != 1:
            raise ValueError(f"{what} must be a dict by metric, with keys among: {', '.join(shapes) or '(none)'}")
        return dict.fromkeys(shapes, given)
    names = list(given.keys())
    for metric in [metric_of(str(key), shapes) for key in names]:
        if metric not in shapes:
            raise ValueError(f"{what}: " + unknown("metric", metric, shapes))
    return {key: given[key] for key in names}


class Limits:
    """A user's limits on metrics. Further leading axes of the limits make a table of problems.

    Args:
        given: what the user wrote.
        shapes: the shape of each metric at one point.
        noun: "limit", or else what is written in the same way: "weight" or "measurement". An entry with no weight or
            measurement has the bound NaN.
        least: the metrics on which a plain limit is a lower one.
        classes: the names of the classes, which may stand in keys for their numbers.
        columns: a value for each row of a table of points, by keys such as `blocking.0` and `waiting.min`. They
            replace what is `given`.
        implied: the model's own upper limits, which apply to the metrics that the user leaves free.
    """

    def __init__(
        self,
        given: Any,
        shapes: Shapes,
        noun: str = "limit",
        least: Collection[str] = (),
        classes: Sequence[str] = (),
        columns: Mapping[str, np.ndarray] | None = None,
        implied: Mapping[str, float] | None = None,
    ) -> None:
        """Read the bounds, and flatten them into `labels`, `signs` and `is_implied`, with an entry for each bound.

        `least` names the metrics on which a plain limit is a lower one. The class describes the other arguments.
        """
        self._shapes, self._noun, self._more_is_better = shapes, noun, least
        self._absent = np.inf if noun == "limit" else np.nan
        self._bounds: dict[tuple[str, int], np.ndarray] = {}  # by metric and sign, with the metric's own axes last
        self._is_stated: dict[tuple[str, int], np.ndarray] = {}  # likewise: the entries that some key has named
        for key, limit in _by_metric(f"{noun}s", {} if given is None else by_number(given, classes), shapes).items():
            self._add(key, limit)
        for key, column in sorted((columns or {}).items()):
            self._replace_by_column(key, column)
        limited = {name for name, _ in self._bounds}
        implied = implied or {}
        for name, limit in implied.items():
            if name not in limited:
                self._add(name, limit)

        self.sides: Sides = tuple(self._bounds)
        entries = [(name, sign, index) for name, sign in self.sides for index in np.ndindex(shapes[name])]
        self.labels = [".".join(map(str, (name, *index))) for name, _, index in entries]
        self.signs = np.array([sign for _, sign, _ in entries], float)
        self.is_implied = np.array([name not in limited for name, _, _ in entries], bool)
        self.is_stated = np.array([self._is_stated[name, sign][index] for name, sign, index in entries], bool)
        """For each limit, whether it was given. One on `blocking.0` leaves the other classes with infinite bounds."""
        self.shuts_out_above = np.array([implied.get(name, np.inf) for name, _, _ in entries], float)
        """For each limit, the signed value above which the model's own limit on that metric fails."""

    def _signed(self, key: str, side: str, value: Any) -> tuple[tuple[str, int], np.ndarray]:
        """Note the "min" or "max" side of the limit on `key`. Return its metric and sign, and its signed bounds."""
        if side not in ("min", "max"):
            raise ValueError(f"the limit on {key}: " + unknown("key", side, ("min", "max")))
        metric, sign = metric_of(key, self._shapes), 1 if side == "max" else -1
        bounds = sign * _spread(key, value, self._shapes, sign * self._absent)
        if self._noun == "limit":  # NaN in a table of problems is no error: it sets its row aside
            is_table = bounds.ndim > len(self._shapes[metric])
            is_valid = (bounds > -np.inf) | (namespace(bounds).isnan(bounds) & is_table)
            require(f"the limit on {key}", sign * bounds, is_valid, "be a number")
        is_selected = _spread(key, 1, self._shapes, 0) > 0
        self._is_stated[metric, sign] = self._is_stated.get((metric, sign), False) | is_selected
        return (metric, sign), bounds

    def _add(self, key: str, limit: Any) -> None:
        """Add a limit as the user writes it. Where an entry has one already, the tighter of the two holds."""
        if not (isinstance(limit, Mapping) and self._noun == "limit"):
            limit = {"min" if keys.root(key) in self._more_is_better else "max": limit}
        for side, value in limit.items():
            metric_and_sign, bounds = self._signed(key, side, value)
            if metric_and_sign in self._bounds:
                earlier = self._bounds[metric_and_sign]
                xp = namespace(earlier, bounds)
                bounds = xp.minimum(earlier, bounds) if self._noun == "limit" else xp.fmin(earlier, bounds)
            self._bounds[metric_and_sign] = bounds

    def _replace_by_column(self, name: str, column: np.ndarray) -> None:
        """Set the limit on the entries that `name` selects. Without `.min` or `.max`, it keeps a lone given side."""
        key, side = re.fullmatch(r"(.*?)\.?(\bmin|\bmax|)", name).groups()  # type: ignore[union-attr]
        (key,) = _by_metric(f"{self._noun}s", {key: 0} if key else 0, self._shapes)
        metric = keys.root(key)
        only_lower = (metric, -1) in self._bounds and (metric, 1) not in self._bounds
        plain_side = "min" if metric in self._more_is_better or only_lower else "max"
        metric_and_sign, bounds = self._signed(key, side or plain_side, Swept(column) if column.ndim == 1 else column)
        is_selected = _spread(key, 1, self._shapes, 0) > 0
        self._bounds[metric_and_sign] = np.where(is_selected, bounds, self._bounds.get(metric_and_sign, self._absent))

    def flat_bounds(self) -> Iterator[np.ndarray]:
        """Yield the signed bounds of each side, with the table's axes first and then one axis of entries."""
        for (name, _), bounds in self._bounds.items():
            table_axes = bounds.ndim - len(self._shapes[name])
            yield bounds.reshape(*bounds.shape[:table_axes], math.prod(self._shapes[name]))

    def values(self, metrics: Mapping[str, Any], count: int) -> np.ndarray:
        """Return the signed values that the limits bear on, with axes (row, limit), from `count` rows of metrics."""
        columns = [sign * np.reshape(metrics[name], (count, -1)) for name, sign in self.sides]
        return np.concatenate([np.zeros((count, 0)), *columns], 1)

    def entries(self, metrics: Mapping[str, Any]) -> Iterator[tuple[np.ndarray, int]]:
        """Yield the entry of the metrics that each limit bears on, with no copy made, and the limit's sign."""
        for name, sign in self.sides:
            for index in np.ndindex(self._shapes[name]):
                yield np.asarray(metrics[name])[(..., *index)], sign
