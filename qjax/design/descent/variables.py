"""Kinds of decision variable. Each maps free real numbers onto its own set, so that no step can leave it."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._numerics.ranges import NON_NEGATIVE, POSITIVE, REAL, as_numbers, require
from qjax.design.problems import PyTree

_INSET = 1e-3  # a start on a bound moves this far inside, where its gradient is not 0


def _stretch(free: Array) -> Array:
    """Return the logit or logarithm that a free number stands for.

    It moves faster far from 0, so that a variable pressed against a bound can come back.
    """
    return 2 * jnp.sinh(free / 2)


def shrink(logit: np.ndarray | float) -> np.ndarray:
    """Return the free number that stands for a logit or a logarithm."""
    return 2 * np.arcsinh(logit / 2)


_SATURATED = shrink(50.0)  # the largest free number towards a bound
_FARTHEST = shrink(300.0)  # and the largest towards infinity


class Encoded:
    """The base of every kind of variable. Starts and bounds are data to compiled code, so new ones compile nothing."""

    start: Any

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            cls,
            lambda self: (tuple(vars(self).values()), tuple(vars(self))),
            lambda names, values: object.__new__(cls).replace(**dict(zip(names, values, strict=True))),
        )

    def replace(self, **changes: Any) -> Self:
        """Return a copy with some attributes changed, unchecked."""
        copy = object.__new__(type(self))
        vars(copy).update(vars(self) | changes)
        return copy

    def encode(self) -> np.ndarray:
        """Return the free numbers that stand for the start."""
        raise NotImplementedError

    def decode(self, free: Array) -> Array:
        """Return the value that free numbers stand for."""
        raise NotImplementedError

    def confine(self, free: Array) -> Array:
        """Return free numbers clipped to a range from which the descent can still come back."""
        raise NotImplementedError


@dataclasses.dataclass
class Bounded(Encoded):
    """Real numbers in [low, high]. Either end may be infinite, and all three arguments broadcast.

    Steps are relative to the distance from the nearer bound, so 1e-9 is as easy to reach as 1e9.
    """

    start: Any
    low: Any = -np.inf
    high: Any = np.inf

    def __post_init__(self) -> None:
        given = (as_numbers(name, value).astype(float) for name, value in vars(self).items())
        self.start, self.low, self.high = (np.array(array) for array in np.broadcast_arrays(*given))
        REAL.check("start", self.start)
        require("low", self.low, self.low <= self.high, "be at most high")
        require("start", self.start, (self.low <= self.start) & (self.start <= self.high), "lie between low and high")

    def encode(self) -> np.ndarray:
        inset = _INSET * np.minimum(self.high - self.low, np.maximum(abs(self.start), 1)) + np.finfo(float).tiny

        def log_of(gap: np.ndarray) -> np.ndarray:
            """Return the logarithm of the distance to a bound, or 0 if there is no bound."""
            positive = np.where(gap > 0, gap, inset)
            return np.log(np.where(np.isinf(gap), 1, positive))  # type: ignore[no-any-return]

        return shrink(log_of(self.start - self.low) - log_of(self.high - self.start))

    def decode(self, free: Array) -> Array:
        floored, capped = jnp.isfinite(self.low), jnp.isfinite(self.high)
        low, high = jnp.where(floored, self.low, 0.0), jnp.where(capped, self.high, 0.0)
        logit = _stretch(free)
        gap_to_nearer = (high - low) * jax.nn.sigmoid(jnp.where(logit < 0, logit, -logit))
        between = jnp.where(logit < 0, low + gap_to_nearer, high - gap_to_nearer)
        above_low, below_high = low + jnp.exp(logit), high - jnp.exp(-logit)
        unbounded = self.start + jnp.maximum(abs(self.start), 1) * jnp.sinh(logit)
        return jnp.select([floored & capped, floored, capped], [between, above_low, below_high], unbounded)

    def confine(self, free: Array) -> Array:
        return jnp.clip(
            free,
            -jnp.where(jnp.isfinite(self.low), _SATURATED, _FARTHEST),
            jnp.where(jnp.isfinite(self.high), _SATURATED, _FARTHEST),
        )


@dataclasses.dataclass
class Whole(Bounded):
    """Whole numbers in [low, high]. The objective sees real values too, while the descent runs."""

    low: Any = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.low, self.high = np.ceil(self.low), np.floor(self.high)
        require("low", self.low, self.low <= self.high, "leave a whole number up to high")
        self.start = np.clip(self.start, self.low, self.high)


@dataclasses.dataclass
class Simplex(Encoded):
    """Shares that are not negative and sum to `total` along the last axis. `start` gives their proportions."""

    start: Any
    total: Any = 1.0

    def __post_init__(self) -> None:
        self.start, self.total = (as_numbers(name, value).astype(float) for name, value in vars(self).items())
        if self.start.ndim == 0:
            raise ValueError(f"start must be a list of shares, such as [1, 1, 1], got {self.start}")
        NON_NEGATIVE.check("start", self.start)
        POSITIVE.check("the sum of start", self.start.sum(-1))
        NON_NEGATIVE.check("total", self.total)

    def encode(self) -> np.ndarray:
        shares = self.start / self.start.sum(-1, keepdims=True)
        return shrink(np.log(shares.shape[-1] * np.where(shares > 0, shares, _INSET)))

    def decode(self, free: Array) -> Array:
        return self.total[..., None] * jax.nn.softmax(_stretch(free))

    def confine(self, free: Array) -> Array:
        return jnp.clip(free, -_SATURATED, _SATURATED)


def is_variable(node: object) -> bool:
    """Return whether a node of a pytree is one variable."""
    return isinstance(node, Encoded)


def each(method: str, variables: PyTree, *trees: PyTree) -> PyTree:
    """Call a method of every variable in a pytree, with its own part of the `trees`."""
    return jax.tree.map(lambda v, *own: getattr(v, method)(*own), variables, *trees, is_leaf=is_variable)
