"""Laws on the real numbers from 0 up."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import gammaln, ndtr

from qjax._numerics.incomplete import gamma_tails
from qjax._numerics.ranges import NON_NEGATIVE, POSITIVE, Range
from qjax._numerics.special import log, precision, ratio
from qjax.dist.law import Continuous, Rule, draw_index, sums_to_one


def _from_zero(x: Any) -> Array:
    """Return x as an array, with 0 where it is negative. At 0 the derivative is 1, where `maximum` would give 1/2."""
    x = jnp.asarray(x, float)
    return jnp.where(x < 0, 0.0, x)


def _finite(x: Array) -> Array:
    """Return x with a huge number in place of infinity, so that its logarithm and its derivatives stay finite."""
    return jnp.minimum(x, precision().max ** 0.75)


class Exponential(Continuous):
    """The memoryless law."""

    ranges: ClassVar[dict[str, Range | None]] = {"mean": POSITIVE}

    def __init__(self, mean: Any) -> None:
        self._set(mean=mean)

    def cdf(self, x: Any) -> Array:
        return -jnp.expm1(-_from_zero(x) / self.mean)

    def survival(self, x: Any) -> Array:
        return jnp.exp(-_from_zero(x) / self.mean)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.mean * jax.random.exponential(key, shape)


class Gamma(Continuous):
    """The gamma law, with squared coefficient of variation 1/shape and rate shape/mean."""

    ranges: ClassVar[dict[str, Range | None]] = {"mean": POSITIVE, "shape": POSITIVE}
    shape: Any

    def __init__(self, mean: Any, shape: Any) -> None:
        self._set(mean=mean, shape=shape)

    def _tails(self, x: Any) -> tuple[Array, Array, Array]:
        """Return the cdf and the survival at x, and the density of X × rate."""
        return gamma_tails(self.shape, _from_zero(x) * (self.shape / self.mean))

    def cdf(self, x: Any) -> Array:
        return self._tails(x)[0]

    def survival(self, x: Any) -> Array:
        return self._tails(x)[1]

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.mean / self.shape * jax.random.gamma(key, self.shape, shape)


class Uniform(Continuous):
    """The uniform law on [low, high]."""

    ranges: ClassVar[dict[str, Range | None]] = {"low": NON_NEGATIVE, "high": POSITIVE}
    low: Any
    high: Any

    def __init__(self, low: Any, high: Any) -> None:
        self._set(low=low, high=high)

    def _rules(self) -> Iterator[Rule]:
        yield Rule("high", self.high, self.high > self.low, "be > low")

    def stand_in(self) -> Self:
        return self.unchecked(low=0.0, high=1.0)

    @property
    def mean(self) -> Any:
        """The midpoint."""
        return (self.low + self.high) / 2

    def _tails(self, x: Any) -> tuple[Array, Array]:
        """Return the cdf and the survival at x."""
        x = jnp.asarray(x, float)
        # Where x and `low` are both 0, each can only rise. x then enters the range, and `low` leaves x below it.
        at_origin = (x == 0) & (self.low == 0)
        low = jnp.where(at_origin, 0.0, self.low)
        width = self.high - low
        both = (x - low) / width, (self.high - x) / width
        cdf, survival = (jnp.where(at_origin, share, jnp.clip(share, 0.0, 1.0)) for share in both)
        return cdf, survival

    def cdf(self, x: Any) -> Array:
        return self._tails(x)[0]

    def survival(self, x: Any) -> Array:
        return self._tails(x)[1]

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.low + (self.high - self.low) * jax.random.uniform(key, shape)


class LogNormal(Continuous):
    """The lognormal law with the given mean and coefficient of variation (standard deviation over mean)."""

    ranges: ClassVar[dict[str, Range | None]] = {"mean": POSITIVE, "cv": POSITIVE}
    cv: Any

    def __init__(self, mean: Any, cv: Any) -> None:
        self._set(mean=mean, cv=cv)

    def normal(self) -> tuple[Array, Array]:
        """Return the mean and the standard deviation of log X."""
        variance = jnp.log1p(self.cv**2.0)
        return jnp.log(self.mean) - variance / 2, jnp.sqrt(variance)

    def _beyond(self, x: Any, side: float) -> Array:
        """Return the chance of a value above x if `side` is 1, and of one up to x if it is −1."""
        x = _from_zero(x)
        centre, spread = self.normal()
        log_x = log(jnp.where(x == 0, 1.0, _finite(x)))
        score = (log_x - centre) / spread
        return jnp.where(x == 0, (1 + side) / 2, ndtr(-side * score))

    def cdf(self, x: Any) -> Array:
        return self._beyond(x, -1.0)

    def survival(self, x: Any) -> Array:
        return self._beyond(x, 1.0)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        centre, spread = self.normal()
        return jnp.exp(centre + spread * jax.random.normal(key, shape))


class HyperExponential(Continuous):
    """A mixture of two exponentials with balanced means, for a coefficient of variation of 1 or more."""

    ranges: ClassVar[dict[str, Range | None]] = {"mean": POSITIVE, "cv": Range(1)}
    cv: Any

    def __init__(self, mean: Any, cv: Any) -> None:
        self._set(mean=mean, cv=cv)

    def phases(self) -> list[tuple[Array, Exponential]]:
        """Return the weight and the law of each of the two phases. Each phase carries half of the mean."""
        squared_gap = (self.cv**2.0 - 1) / (self.cv**2.0 + 1)
        # The weights are (1 ± gap)/2. The square root has no derivative at cv = 1, but the mixture depends on the gap
        # only through its square, so a nudge of one round-off gives the right derivative there.
        gap = jnp.sqrt(squared_gap + precision().eps)
        rare = 1 / ((self.cv**2.0 + 1) * (1 + gap))
        return [(weight, Exponential.unchecked(mean=self.mean / (2 * weight))) for weight in (1 - rare, rare)]

    def cdf(self, x: Any) -> Array:
        common, rare = (weight * phase.cdf(x) for weight, phase in self.phases())
        return common + rare

    def survival(self, x: Any) -> Array:
        common, rare = (weight * phase.survival(x) for weight, phase in self.phases())
        return common + rare

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        phase_key, length_key = jax.random.split(key)
        (common_weight, common), (_, rare) = self.phases()
        is_common = jax.random.uniform(phase_key, shape) < common_weight
        return jnp.where(is_common, common.mean, rare.mean) * jax.random.exponential(length_key, shape)


class Pareto(Continuous):
    """The Pareto law from 0, or Lomax law: P(X > x) = (1 + x/scale)^−shape. Its variance is infinite for shape <= 2."""

    ranges: ClassVar[dict[str, Range | None]] = {"mean": POSITIVE, "shape": Range(1, ends="()")}
    shape: Any

    def __init__(self, mean: Any, shape: Any) -> None:
        self._set(mean=mean, shape=shape)

    @property
    def scale(self) -> Any:
        """The scale parameter, mean × (shape − 1)."""
        return self.mean * (self.shape - 1)

    def _hazard(self, x: Any) -> Array:
        """Return the cumulative hazard, −log P(X > x)."""
        return self.shape * jnp.log1p(_from_zero(x) / self.scale)

    def cdf(self, x: Any) -> Array:
        return -jnp.expm1(-self._hazard(x))

    def survival(self, x: Any) -> Array:
        return jnp.exp(-self._hazard(x))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return self.scale * jnp.expm1(jax.random.exponential(key, shape) / self.shape)


class Weibull(Continuous):
    """The Weibull law: P(X > x) = exp(−(x/scale)^shape). A shape below 1 gives a heavy tail."""

    ranges: ClassVar[dict[str, Range | None]] = {"mean": POSITIVE, "shape": POSITIVE}
    shape: Any

    def __init__(self, mean: Any, shape: Any) -> None:
        self._set(mean=mean, shape=shape)

    @property
    def scale(self) -> Array:
        """The scale parameter, mean / Γ(1 + 1/shape). It underflows at small shapes, so qjax uses its logarithm."""
        return self.mean * jnp.exp(-self.log_mean_over_scale)

    @property
    def log_mean_over_scale(self) -> Array:
        """log Γ(1 + 1/shape)."""
        return gammaln(1 + 1 / self.shape)

    @property
    def cv(self) -> Array:
        """The standard deviation over the mean."""
        log_second_moment = gammaln(1 + 2 / self.shape) - 2 * self.log_mean_over_scale  # of X/mean
        return jnp.exp(log_second_moment / 2) * jnp.sqrt(-jnp.expm1(-log_second_moment))

    def _hazard(self, x: Any) -> Array:
        """Return the cumulative hazard, −log P(X > x) = (x/scale)^shape."""
        in_means = _finite(_finite(_from_zero(x)) * ratio(1.0, self.mean, jnp.nan))
        log_in_scales = log(jnp.where(in_means == 0, 1.0, in_means)) + self.log_mean_over_scale
        log_hazard = jnp.minimum(self.shape * log_in_scales, 10.0)  # no survival is left beyond
        # At x = 0 the value is 0, and these forms keep the derivatives in x for the two shapes that have any.
        zero = jnp.where(in_means == 0, in_means, 0.0)
        at_zero = jnp.where(self.shape == 1, zero, 0.0) + jnp.where(self.shape == 2, jnp.pi / 4 * zero**2, 0.0)
        return jnp.where(in_means == 0, at_zero, jnp.exp(log_hazard))

    def cdf(self, x: Any) -> Array:
        return -jnp.expm1(-self._hazard(x))

    def survival(self, x: Any) -> Array:
        return jnp.exp(-self._hazard(x))

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        hazard = jnp.maximum(jax.random.exponential(key, shape), precision().tiny)
        return self.mean * jnp.exp(jnp.log(hazard) / self.shape - self.log_mean_over_scale)


class Deterministic(Continuous):
    """Always `value`."""

    ranges: ClassVar[dict[str, Range | None]] = {"value": POSITIVE}
    value: Any

    def __init__(self, value: Any) -> None:
        self._set(value=value)

    @property
    def mean(self) -> Any:
        """The value."""
        return self.value

    def cdf(self, x: Any) -> Array:
        return jnp.where(jnp.asarray(x) >= self.value, 1.0, 0.0)

    def survival(self, x: Any) -> Array:
        return 1 - self.cdf(x)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        return jnp.full(shape, self.value, float)


class Atoms(Continuous):
    """Finitely many real `values` with their `weights`: the law of a set of measurements."""

    ranges: ClassVar[dict[str, Range | None]] = {"values": NON_NEGATIVE, "weights": NON_NEGATIVE}
    own_axes = 1
    weights_name = "weights"
    values: Any
    weights: Any

    def __init__(self, values: Any, weights: Any) -> None:
        self._set(values=values, weights=weights)
        if self.values.shape[-1] != self.weights.shape[-1]:
            raise ValueError(f"Atoms has {self.values.shape[-1]} values but {self.weights.shape[-1]} weights")

    def _rules(self) -> Iterator[Rule]:
        yield sums_to_one("weights", self.weights)

    def stand_in(self) -> Self:
        return self.unchecked(values=1.0, weights=1 / self.weights.shape[-1])

    def expectation(self, outcomes: Any) -> Array:
        """Return the weighted mean of `outcomes`, whose last axis runs over the values."""
        return jnp.sum(self.weights * outcomes, -1) / jnp.sum(self.weights, -1)

    @property
    def mean(self) -> Array:
        """The weighted mean of the values."""
        return self.expectation(self.values)

    def cdf(self, x: Any) -> Array:
        return self.expectation(self.values <= jnp.asarray(x)[..., None])

    def survival(self, x: Any) -> Array:
        return self.expectation(self.values > jnp.asarray(x)[..., None])

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        indices = draw_index(key, self.weights, shape)
        pick = jnp.vectorize(lambda values, index: values[index], signature="(n),()->()")
        return pick(jnp.asarray(self.values, float), indices)
