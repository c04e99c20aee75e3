"""Laws made from other laws or from data."""

from typing import Any, ClassVar, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from qjax._backend.tracing import is_traced
from qjax._numerics.ranges import NON_NEGATIVE, POSITIVE, Range, as_numbers
from qjax._numerics.special import precision
from qjax.dist.continuous import Atoms
from qjax.dist.discrete import Table
from qjax.dist.law import SUM_TOLERANCE, Continuous, Discrete, Law

_LONGEST_TABLE = 10**7
_MEAN_TERMS = 2**14


class Discretized(Discrete):
    """⌈X / step⌉ for a continuous X: the whole units of size `step` that cover a demand."""

    ranges: ClassVar[dict[str, Range | None]] = {"law": None, "step": POSITIVE}
    law: Continuous
    step: Any

    def __init__(self, law: Continuous, step: Any) -> None:
        if not isinstance(law, Continuous):
            raise ValueError(
                f"law must be a continuous law such as Exponential(mean) or a frozen SciPy one, got {law!r:.80}"
            )
        self._set(law=law, step=step)

    def _width(self) -> Array:
        """Return the step, widened by a few round-offs so that 3 steps of 0.3 cover 0.9."""
        return jnp.asarray(self.step, float) * (1 + 4 * precision().eps)

    def _at_edges(self, function: Any, length: int) -> Array:
        """Return function(k × step) for k = 0 .. length − 1, on a new last axis."""
        return jax.vmap(lambda k: function(k * self._width()), out_axes=-1)(jnp.arange(length, dtype=float))

    def pmf(self, length: int) -> Array:
        return masses_between(self._at_edges(self.law.cdf, length), self.tail(length))

    def tail(self, length: int) -> Array:
        return self._at_edges(self.law.survival, length)

    @property
    def mean(self) -> Array:
        """The mean number of units. Beyond 16,384 units, rounding up is taken to add half a unit."""
        tail = self.tail(_MEAN_TERMS + 1)
        left_ends, right_ends, remainder = tail[..., :-1], tail[..., 1:], tail[..., -1]
        middles = self._at_edges(lambda x: self.law.survival(x + self._width() / 2), _MEAN_TERMS)
        # Rounding up adds the sum of the survival less its integral, which Simpson's rule gives.
        integral = (left_ends + 4 * middles + right_ends).sum(-1) / 6
        rounding = left_ends.sum(-1) - integral
        for_long_tail = self.law.mean / self.step + rounding + remainder / 2
        return jnp.where(remainder < precision().eps, tail.sum(-1), for_long_tail)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return jnp.ceil(self.law.sample(key, shape) / self._width())


def masses_between(cdf: Any, survival: Any, xp: Any = jnp) -> Any:
    """Return the mass up to each of some rising points, from the point before, given both tails at those points.

    Each difference is taken in the smaller tail, which keeps its digits. `xp` is `jax.numpy` or `numpy`.
    """
    return xp.where(cdf < 0.5, xp.diff(cdf, prepend=0.0), xp.diff(-survival, prepend=-1.0))


def _tabulated(frozen: Any, step: Any) -> Table:
    """Return the table of a SciPy distribution, up to 2^20 units. One last entry takes all the mass beyond."""
    step = as_numbers("step", step)
    survival = getattr(frozen, "sf", None) or frozen.ccdf  # SciPy's older and newer names
    if is_traced(step) or step.ndim or np.ndim(frozen.cdf(0)):
        raise ValueError("a SciPy distribution is tabulated at once, so it and its step must each be one known value")
    POSITIVE.check("step", step)
    negative = frozen.cdf(-step * 1e-9)
    if not negative <= SUM_TOLERANCE:
        raise ValueError(f"a demand cannot be negative, and this distribution is with chance {negative:.3g}")
    width = float(step) * (1 + 4 * np.finfo(float).eps)
    lengths = 2 ** np.arange(21)
    with np.errstate(all="ignore"):
        negligible = np.where(lengths < _MEAN_TERMS, 1e-300, 1e-18)  # a long table may end sooner
        long_enough = survival(lengths * width) < negligible
        length = lengths[np.argmax(long_enough)] if long_enough.any() else lengths[-1]
        edges = np.arange(length + 1) * width
        below, above = frozen.cdf(edges), survival(edges)
    pmf = np.maximum(masses_between(below, above, np), 0)
    return Table(np.trim_zeros(np.append(pmf, above[-1]), "b"))


@overload
def discretize(law: Continuous, step: Any) -> Discretized: ...
@overload
def discretize(law: object, step: Any) -> Discrete: ...
def discretize(law: Any, step: Any) -> Discrete:
    """Return a continuous demand in whole units of size `step`, rounded up.

    Unit k takes the mass of ((k−1) step, k step]. `law` may also be a frozen SciPy distribution. That gives a `Table`,
    which has no derivative in the distribution's parameters.
    """
    from_scipy = not isinstance(law, Law) and hasattr(law, "cdf") and (hasattr(law, "dist") or hasattr(law, "ccdf"))
    return _tabulated(law, step) if from_scipy else Discretized(law, step)


def empirical(samples: Any, weights: ArrayLike | None = None) -> Law:
    """Return the law of some measurements, each with equal weight or in proportion to `weights`.

    Whole numbers give a `Table`, which every model accepts. Other values give `Atoms`, a continuous law; pass that to
    `discretize` where a model needs whole units. If large demands also hold longer, weight them by their durations.
    """
    values = as_numbers("samples", samples)
    if values.ndim != 1 or values.size == 0:
        raise ValueError(f"samples must be a list of at least one number, got shape {values.shape}")
    masses = np.ones(values.size) if weights is None else _weights_for(values.size, weights)
    NON_NEGATIVE.check("samples", values)
    if is_traced(values):
        return Atoms(values, masses / masses.sum())

    is_table = np.all(values == values.round()) and values.max() < _LONGEST_TABLE
    distinct, places = (None, values.astype(int)) if is_table else np.unique(values, return_inverse=True)
    totals = jnp.bincount(places, masses, length=places.max() + 1) if is_traced(masses) else np.bincount(places, masses)
    return Table(totals / totals.sum()) if is_table else Atoms(distinct, totals / totals.sum())


def _weights_for(count: int, weights: ArrayLike) -> np.ndarray | Array:
    """Return the checked weights of `count` samples."""
    masses = as_numbers("weights", weights)
    if masses.shape != (count,):
        raise ValueError(f"weights must have one entry for each of the {count} samples, got shape {masses.shape}")
    NON_NEGATIVE.check("weights", masses)
    if not is_traced(masses) and not masses.any():
        raise ValueError("weights must not all be 0")
    return masses * 1.0  # type: ignore[no-any-return]
