"""Reading users' numbers, and the ranges they must lie in."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._backend.tracing import is_traced
from qjax._errors import OutOfRangeError


def as_numbers(name: str, value: Any) -> Any:
    """Return `value` as an array of real numbers, or raise a ValueError that calls it `name`.

    A concrete value stays in NumPy, where it keeps float64 whatever JAX's setting.
    """
    if isinstance(value, jax.core.Tracer):
        return value
    if isinstance(value, jax.Array) and not (value.is_fully_addressable or value.is_fully_replicated):
        raise ValueError(
            f"{name} spans several hosts, so this process cannot read it. Call a model or design.required under "
            "jax.jit, with the array as an argument; for anything else, gather the array first"
        )
    try:
        try:
            array = np.asarray(value)
        except jax.errors.TracerArrayConversionError:  # a list that holds tracers
            return jnp.asarray(value)
        if value is None or array.dtype.kind in "USMmc":  # text, dates, durations and complex numbers
            raise TypeError
        if array.dtype.kind in "iuf":
            return array
        return array.astype(np.float32 if array.dtype == jnp.bfloat16 else float)
    except (TypeError, ValueError, OverflowError):
        raise OutOfRangeError(f"{name} must be a number or a rectangular array of numbers, got {value!r:.80}") from None


def require(name: str, value: Any, holds: Any, rule: str) -> None:
    """Raise a ValueError that names the first entry of `value` where `holds` fails. Traced values pass."""
    if is_traced(holds) or np.all(holds):
        return
    holds, value = np.broadcast_arrays(np.asarray(holds), np.asarray(value))
    index = np.unravel_index(np.argmin(holds), holds.shape)
    where = f" at index {', '.join(map(str, index))}" if index else ""
    raise OutOfRangeError(f"{name} must {rule}, got {value[index]:.15g}{where}")


@dataclass(frozen=True)
class Range:
    """An interval of finite numbers, or of whole ones. `ends` is "[]", "[)", "(]" or "()", as in mathematics."""

    low: float = 0.0
    high: float = math.inf
    ends: str = "[]"
    whole: bool = False
    infinite: bool = False
    """Whether +inf is allowed too."""

    def holds(self, x: Any) -> Any:
        """Return whether each entry of the NumPy or JAX array `x` is in the range."""
        includes_low = self.ends[0] == "[" and math.isfinite(self.low)
        includes_high = self.ends[1] == "]" and (self.infinite or math.isfinite(self.high))
        above = x >= self.low if includes_low else x > self.low
        below = x <= self.high if includes_high else x < self.high
        inside = above & below
        return inside & (x == x.round()) if self.whole else inside

    def check(self, name: str, x: Any) -> None:
        """Raise a ValueError if a concrete `x` has an entry outside the range."""
        if not is_traced(x):
            require(name, x, self.holds(x), f"be {self}")

    @property
    def inside(self) -> float:
        """A number in the range, which a model computes with in place of a value that is out of range."""
        if self.holds(np.float64(1.0)):
            return 1.0
        return (self.low + self.high) / 2 if math.isfinite(self.high) else self.low + 1

    def __str__(self) -> str:
        noun = "a whole number" if self.whole else "a finite number"
        if math.isfinite(self.high):
            return f"{noun} in {self.ends[0]}{self.low:.15g}, {self.high:.15g}{self.ends[1]}"
        if math.isfinite(self.low):
            comparison = ">=" if self.ends[0] == "[" else ">"
            alternative = ", or inf" if self.infinite else ""
            return f"{noun} {comparison} {self.low:.15g}{alternative}"
        return noun


REAL = Range(-math.inf)
NON_NEGATIVE = Range()
POSITIVE = Range(ends="()")
PROBABILITY = Range(0, 1)
WHOLE = Range(whole=True)
COUNTING = Range(1, whole=True)
