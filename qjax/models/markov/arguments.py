"""The kinds of argument that the Markov models take. Each may be given as a sparse array."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.machine import require_memory
from qjax._backend.tracing import is_traced, known_value
from qjax._declare import Number
from qjax._errors import OutOfRangeError, SweepWarning, warn_caller
from qjax._numerics.ranges import as_numbers, require
from qjax.dist.law import clear_round_off

_SUM_TOLERANCE = 1e-4
_ROUNDED_SUM_TOLERANCE = 0.02  # for chances that were typed with two decimals


def _dense(name: str, value: Any) -> Any:
    """Return `value` with each sparse array of SciPy or JAX made dense. A list may hold one for each level or point."""
    if isinstance(value, list | tuple) and any(hasattr(entry, "todense") for entry in value):
        return [_dense(name, entry) for entry in value]
    if not hasattr(value, "todense"):
        return value
    advice = "The methods are dense; markov.levels and markov.birth_death take chains with more states."
    require_memory(8 * math.prod(value.shape), f"{name} as a dense array of shape {value.shape}", advice)
    return value.todense()


@dataclass(frozen=True)
class StateVector(Number):
    """A number for each state, or for each step between neighbouring states."""

    def read(self, name: str, value: Any) -> Any:
        array = super().read(name, _dense(name, value))
        # A sparse matrix has two axes even if it holds one vector.
        return array.ravel() if hasattr(value, "todense") and 1 in array.shape else array


@dataclass(frozen=True)
class StateLaw(StateVector):
    """The chance of each state."""

    def read(self, name: str, value: Any) -> Any:
        return clear_round_off(super().read(name, value))

    def check(self, name: str, value: Any) -> None:
        super().check(name, value)
        total = value.sum(-1)
        require(name, total, abs(total - 1) <= _SUM_TOLERANCE, "hold the chance of each state, and so sum to 1")

    def guard(self, value: Any) -> tuple[Any, Array]:
        chances, in_range = super().guard(value)
        return chances, in_range & (abs(chances.sum() - 1) <= _SUM_TOLERANCE)


@dataclass(frozen=True)
class SquareRates(Number):
    """Square blocks of rates along the last two axes."""

    own_block: bool = True
    """Whether the rates lead from a set of states to itself. The diagonal is then ignored, as a generator's must be."""
    spare_end: int | None = None
    """For rates between levels, the level (0 or −1) that has none. Its block is ignored, or may be left out."""

    def read(self, name: str, value: Any) -> Any:
        rates = super().read(name, _dense(name, value))
        if rates.ndim < len(self.axes) or rates.shape[-1] != rates.shape[-2]:
            raise OutOfRangeError(f"{name} must be square along ({', '.join(self.axes)}), got shape {rates.shape}")
        xp: Any = jnp if is_traced(rates) else np
        return xp.where(np.eye(rates.shape[-1], dtype=bool), 0, rates) if self.own_block else rates

    def lengths(self, value: Any) -> dict[str, int]:
        return {axis: n for axis, n in super().lengths(value).items() if axis != "level" or self.own_block}

    def fit(self, name: str, value: Any, lengths: dict[str, int], static: dict[str, Any]) -> Any:
        """Return rates (..., level, from, to) with a block for every level, which is 0 at the level `spare_end`."""
        if self.spare_end is None:
            return value
        xp: Any = jnp if is_traced(value) else np
        count, given = lengths["level"], value.shape[-3]
        if given == count - 1:
            padding = [(0, 0)] * value.ndim
            padding[-3] = (1, 0) if self.spare_end == 0 else (0, 1)
            return xp.pad(value, padding)
        if given != count:
            raise OutOfRangeError(f"{name} must have {count} levels, as within has, or one fewer; got {given}")
        is_spare = np.arange(count) == self.spare_end % count
        return xp.where(is_spare[:, None, None], 0, value)


@dataclass(frozen=True)
class RatesInTime(SquareRates):
    """The rates of a model whose results would be wrong for the step matrix of a chain in discrete time."""

    def read(self, name: str, value: Any) -> Any:
        given = as_numbers(name, _dense(name, value))
        rates = super().read(name, given)
        known = known_value(given)
        if known is not None and _has_step_matrix(np.asarray(known)):
            warn_caller(
                f"{name} looks like the step matrix of a chain in discrete time, since its rows sum to 1 and its "
                "diagonal is positive. It is read as rates in continuous time. For the law after n steps, use "
                "start @ numpy.linalg.matrix_power(matrix, n); if these are rates, set the diagonal to 0",
                SweepWarning,
            )
        return rates


def _has_step_matrix(matrices: np.ndarray) -> bool:
    """Return whether any of `matrices` (..., from, to) has rows that sum to 1 and a positive entry on its diagonal."""
    sums_to_one = np.all(abs(matrices.sum(-1) - 1) <= _ROUNDED_SUM_TOLERANCE, -1)
    may_stay = np.any(np.diagonal(matrices, 0, -2, -1) > 0, -1)
    return bool(np.any(sums_to_one & may_stay))


RATES = SquareRates("rate from each state to each; the diagonal is ignored", axes=("from", "to"))
