"""Laws on whole units."""

import math
from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._numerics.incomplete import binomial
from qjax._numerics.ranges import COUNTING, NON_NEGATIVE, WHOLE, Range
from qjax._numerics.scaled import sums_after
from qjax._numerics.special import poisson, power
from qjax.dist.law import Discrete, Rule, draw_index, sums_to_one


def _column(x: Any) -> Array:
    """Return a parameter with a last axis of length 1, so that it broadcasts against the units."""
    return jnp.asarray(x, float)[..., None]


def _light_tail(law: Discrete, length: int) -> Array:
    """Return P(X > k) for k < length, for a law whose tail is no heavier than the Poisson's.

    If the mean is below `length`, 9√length + 40 further terms reach round-off, and their sum keeps a small tail's
    digits. Otherwise the tail is large, and the mass beyond those terms is found by subtraction.
    """
    pmf = law.pmf(length + int(9 * math.sqrt(length)) + 40)
    outside = jnp.where(_column(law.mean) < length, 0.0, 1 - pmf.sum(-1, keepdims=True))
    return sums_after(pmf)[..., :length] + outside


class Geometric(Discrete):
    """P(X = minimum + k) = (1 − P) P^k, with P set by the mean. From 1, the mean is 1/(1 − P)."""

    ranges: ClassVar[dict[str, Range | None]] = {"mean": NON_NEGATIVE, "minimum": WHOLE}
    minimum: Any

    def __init__(self, mean: Any, minimum: Any = 1) -> None:
        self._set(mean=mean, minimum=minimum)

    def _rules(self) -> Iterator[Rule]:
        yield Rule("mean", self.mean, self.mean >= self.minimum, "be >= the law's minimum (1 by default)")

    def _terms(self, length: int) -> tuple[Array, Array, Array]:
        """Return, for k < length: whether k >= minimum, the mean less the minimum, and P^(k − minimum)."""
        minimum = jax.lax.stop_gradient(_column(self.minimum))
        excess = _column(self.mean) - minimum
        steps = jnp.arange(length, dtype=float) - minimum
        powers = power(excess / (1 + excess), jnp.maximum(steps, 0))
        return steps >= 0, excess, powers

    def pmf(self, length: int) -> Array:
        reached, excess, powers = self._terms(length)
        return jnp.where(reached, powers * (1 / (1 + excess)), 0.0)

    def tail(self, length: int) -> Array:
        reached, excess, powers = self._terms(length)
        return jnp.where(reached, powers * (excess / (1 + excess)), 1.0)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        decay = jnp.log1p(1 / jnp.asarray(self.mean - self.minimum, float))
        return self.minimum + jnp.floor(jax.random.exponential(key, shape) / decay)


class Poisson(Discrete):
    """The Poisson law. It includes a demand of 0."""

    ranges: ClassVar[dict[str, Range | None]] = {"mean": NON_NEGATIVE}

    def __init__(self, mean: Any) -> None:
        self._set(mean=mean)

    def pmf(self, length: int) -> Array:
        return poisson(jnp.arange(length, dtype=float), _column(self.mean))

    def tail(self, length: int) -> Array:
        return _light_tail(self, length)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.poisson(key, self.mean, shape).astype(float)


class Binomial(Discrete):
    """The successes in `trials` attempts that each succeed with probability mean/trials."""

    ranges: ClassVar[dict[str, Range | None]] = {"trials": COUNTING, "mean": NON_NEGATIVE}
    trials: Any

    def __init__(self, trials: Any, mean: Any) -> None:
        self._set(trials=trials, mean=mean)

    def _rules(self) -> Iterator[Rule]:
        yield Rule("mean", self.mean, self.mean <= self.trials, "be in [0, trials]")

    def pmf(self, length: int) -> Array:
        trials = jax.lax.stop_gradient(_column(self.trials))
        mean = _column(self.mean)
        success, failure = mean / trials, (trials - mean) / trials
        return binomial(jnp.arange(length, dtype=float), trials, success, failure)

    def tail(self, length: int) -> Array:
        return _light_tail(self, length)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return jax.random.binomial(key, jnp.asarray(self.trials, float), self.mean / self.trials, shape)


class Table(Discrete):
    """`probabilities[k]` is the chance of k units. Models read a plain array as a Table."""

    ranges: ClassVar[dict[str, Range | None]] = {"probabilities": NON_NEGATIVE}
    own_axes = 1
    weights_name = "probabilities"
    probabilities: Any

    def __init__(self, probabilities: Any) -> None:
        self._set(probabilities=probabilities)

    def _rules(self) -> Iterator[Rule]:
        yield sums_to_one("probabilities", self.probabilities)

    def stand_in(self) -> Self:
        return self.unchecked(probabilities=1 / self.probabilities.shape[-1])

    @property
    def mean(self) -> Array:
        """The mean number of units."""
        length = self.probabilities.shape[-1]
        return (self.pmf(length) * jnp.arange(length)).sum(-1)

    def pmf(self, length: int) -> Array:
        table = jnp.asarray(self.probabilities, float)
        normalised = table / table.sum(-1, keepdims=True)
        missing = max(length - table.shape[-1], 0)
        padding = [(0, 0)] * (table.ndim - 1) + [(0, missing)]
        return jnp.pad(normalised, padding)[..., :length]

    def tail(self, length: int) -> Array:
        whole_table = self.pmf(max(length, self.probabilities.shape[-1]))
        return sums_after(whole_table)[..., :length]

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return draw_index(key, self.probabilities, shape).astype(float)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.probabilities, dtype, copy=copy)
