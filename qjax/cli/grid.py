"""Builds the axes of a scenario's `[grid]` from lists and ranges."""

import decimal
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from qjax._backend.machine import require_memory
from qjax._messages import unknown
from qjax._tables.laws import build_value, check_keys, flatten
from qjax.sweep.space import count_points

_RANGE_KEYS = ("start", "stop", "num", "step", "scale")
_MAX_EXACT_PLACES = 22  # a float holds every power of ten up to 1e22 exactly


def _range_length(key: str, spec: dict[str, Any]) -> int:
    """Check a range, and return the number of its values without making them."""
    if spec and not set(spec) & set(_RANGE_KEYS):
        raise ValueError(f"{key} must be a list or a range such as {{ start = 1, stop = 5, num = 9 }}, got {spec}")
    check_keys(spec, _RANGE_KEYS, key)
    if "start" not in spec or "stop" not in spec or ("num" in spec) == ("step" in spec):
        raise ValueError(f"{key}: a range needs start, stop, and either num or step")
    for name, value in spec.items():
        if name != "scale" and (type(value) not in (int, float) or not abs(value) < 1e308):
            raise ValueError(f"{key}: {name} must be a finite number, got {value!r}")
    scale = spec.get("scale", "linear")
    if scale not in ("linear", "log"):
        raise ValueError(f"{key}: " + unknown("scale", scale, ("linear", "log")))
    if scale == "log" and ("step" in spec or min(spec["start"], spec["stop"]) <= 0):
        raise ValueError(f'{key}: scale = "log" needs num, and a start and a stop above 0')
    if "num" in spec:
        if spec["num"] < 1 or spec["num"] != int(spec["num"]):
            raise ValueError(f"{key}: num must be a whole number >= 1, got {spec['num']}")
        return int(spec["num"])
    start, stop, step = (decimal.Decimal(str(spec[name])) for name in ("start", "stop", "step"))
    if step == 0 or (stop - start) / step < 0:
        raise ValueError(f"{key}: a step of {step} does not lead from {start} to {stop}")
    return math.floor((stop - start) / step + decimal.Decimal("1e-9")) + 1


def _stepped(start: float, stop: float, step: float, length: int) -> np.ndarray:
    """Return `length` values a step apart. They are counted in the last decimal place, so 0.1 + 2 × 0.1 is 0.3."""
    exact = [decimal.Decimal(str(value)) for value in (start, step)]
    places = max(0, *(-int(value.as_tuple().exponent) for value in exact))
    if places > _MAX_EXACT_PLACES or max(abs(start), abs(stop), abs(step)) * 10**places >= 2**53:
        return start + step * np.arange(length, dtype=float)
    whole_start, whole_step = (int(value * 10**places) for value in exact)
    multiples = np.arange(whole_start, whole_start + whole_step * length, whole_step)
    return multiples / 10.0**places if places else multiples


def build_axis(key: str, spec: Any) -> Any:
    """Return the values of one grid key, from a list or `{start, stop, num or step, scale}`, with both ends."""
    if not isinstance(spec, dict):
        return build_value(key, spec)
    length = _range_length(key, spec)
    require_memory(32 * length, f"the {length:,} values of {key}", "Use fewer, or spread them over two keys.")
    start, stop = spec["start"], spec["stop"]
    if "step" in spec:
        return _stepped(start, stop, spec["step"], length)
    if spec.get("scale") != "log":
        return np.linspace(float(start), float(stop), length)
    values = np.geomspace(float(start), float(stop), length)
    return np.where(abs(values - values.round()) < 1e-14 * values, values.round(), values)  # 2, 4, 8 stay whole


def _is_range(table: dict[str, Any]) -> bool:
    """Return whether an inner table of `[grid]` is one key's range, and not further keys with their values."""
    return not table or not all(isinstance(value, dict | list) for value in table.values())


def build_grid(table: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values of each key of `[grid]`. A grid of too many points is refused before it is made."""
    specs = flatten(table, _is_range)
    count_points(_range_length(key, spec) for key, spec in specs.items() if isinstance(spec, dict))
    for key, spec in specs.items():
        if not isinstance(spec, dict | list):
            raise ValueError(f"{key} must be a list or a range, got {spec!r}; a single value belongs in [fixed]")
        if spec == []:
            raise ValueError(f"{key} has no values to sweep")
    return {key: build_axis(key, spec) for key, spec in specs.items()}
