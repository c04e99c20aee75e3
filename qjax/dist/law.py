"""What every law shares: named parameters that form a pytree, their ranges, and the methods that models call."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.tracing import is_traced, numpy_promotion
from qjax._numerics.ranges import Range, as_numbers, require

SUM_TOLERANCE = 1e-5  # lets in a float32 softmax, and a table printed to six decimals
_ROUND_OFF_UNITS = 64  # a weight may lie below 0 by this many times the machine epsilon of its own type


class Rule(NamedTuple):
    """A condition on a law's parameters beyond the range of each."""

    name: str
    """The parameter that an error names."""
    shown: Any
    """The value that an error quotes."""
    holds: Any
    """Whether the condition is met, for each law of a batch."""
    must: str
    """The words that follow "must" in an error."""


class Law:
    """A probability law on [0, ∞). Parameters may be arrays; their leading axes broadcast."""

    ranges: ClassVar[dict[str, Range | None]] = {}
    """Each parameter and its range, in the constructor's order. None marks a parameter that is itself a law."""
    own_axes: ClassVar[int] = 0
    """How many trailing axes of each parameter belong to one law, not to a batch."""
    weights_name: ClassVar[str | None] = None
    """The parameter that lists probabilities, if there is one."""
    mean: Any

    def __init_subclass__(cls) -> None:
        """Make each kind of law a pytree that `jax.export` can save, with methods that mix types as NumPy does."""

        def flatten(law: "Law") -> tuple[list[Any], None]:
            return [(jax.tree_util.GetAttrKey(name), value) for name, value in law.parameters.items()], None

        jax.tree_util.register_pytree_with_keys(cls, flatten, lambda _, values: cls._from_leaves(values))
        with contextlib.suppress(ValueError):  # the name is taken if a notebook declares the law again
            jax.export.register_pytree_node_serialization(
                cls,
                serialized_name=f"{cls.__module__}.{cls.__qualname__}",
                serialize_auxdata=lambda _: b"",
                deserialize_auxdata=lambda _: None,
            )
        for name in {"pmf", "tail", "cdf", "survival", "sample"} & vars(cls).keys():
            setattr(cls, name, numpy_promotion()(vars(cls)[name]))

    @classmethod
    def _from_leaves(cls, values: Any) -> Self:
        """Rebuild a law from its pytree leaves, and round the parameters that must be whole.

        Every step of an optimiser passes through here, so the rounding undoes its weight decay on such parameters.
        """
        parameters = dict(zip(cls.ranges, values, strict=True))
        for name, value in parameters.items():
            allowed = cls.ranges[name]
            if allowed is not None and allowed.whole and _is_float_array(value):
                parameters[name] = np.asarray(value.round()) if isinstance(value, np.ndarray) else value.round()
        return cls.unchecked(**parameters)

    def _set(self, **parameters: Any) -> None:
        """Store a constructor's arguments as float arrays, and raise a ValueError if a concrete one is out of range."""
        kind = type(self).__name__
        for name, value in parameters.items():
            allowed = self.ranges[name]
            if allowed is not None:
                value = _as_floats(as_numbers(f"{kind} {name}", value), allowed.whole)
            if name == self.weights_name:
                value = clear_round_off(value)
            setattr(self, name, value)
        self.check(f"{kind} ")

    @classmethod
    def unchecked(cls, **parameters: Any) -> Self:
        """Return the law with these parameters, which are neither converted nor checked."""
        law = object.__new__(cls)
        vars(law).update(parameters)
        return law

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters by name."""
        return {name: getattr(self, name) for name in self.ranges}

    def mapped(self, function: Callable[[Any], Any]) -> Self:
        """Return this law with `function` applied to each array in it. Nothing is checked or rounded."""
        changed = {}
        for name, value in self.parameters.items():
            changed[name] = value.mapped(function) if isinstance(value, Law) else function(value)
        return self.unchecked(**changed)

    def without_round_off(self) -> Self:
        """Return this law with 0 for each listed probability that only round-off has made negative."""
        cleared = {}
        for name, value in self.parameters.items():
            if isinstance(value, Law):
                value = value.without_round_off()
            elif name == self.weights_name:
                value = clear_round_off(value)
            cleared[name] = value
        return self.unchecked(**cleared)

    def leaf_axes(self) -> list[int]:
        """Return, for each leaf of the pytree, how many of its trailing axes belong to one law."""
        counts = []
        for value in self.parameters.values():
            counts.extend(value.leaf_axes() if isinstance(value, Law) else [self.own_axes])
        return counts

    def _rules(self) -> Iterator[Rule]:
        """Yield the conditions that `ranges` cannot express, such as one parameter being above another."""
        return iter(())

    def check(self, prefix: str) -> None:
        """Raise a ValueError if a concrete parameter is out of range. `prefix` goes before its name."""
        for name, value in self.parameters.items():
            allowed = self.ranges[name]
            if allowed is None:
                value.check(f"{prefix}{name}.")
                continue
            batch_axes = np.ndim(value) - self.own_axes
            if batch_axes < 0 or 0 in np.shape(value)[batch_axes:]:
                raise ValueError(f"{prefix}{name} must be a list with at least one entry, got {value}")
            numbers = as_numbers(prefix + name, value)
            allowed.check(prefix + name, clear_round_off(numbers) if name == self.weights_name else numbers)
        if not is_traced(self):
            for name, shown, holds, must in jax.tree.map(np.asarray, self)._rules():
                require(prefix + name, shown, holds, must)

    def valid(self) -> Array:
        """Return whether the parameters of a single law are all in range. They may be traced."""
        flags = [holds for _, _, holds, _ in self._rules()]
        for name, value in self.parameters.items():
            allowed = self.ranges[name]
            flags.append(value.valid() if allowed is None else allowed.holds(value))
        return jnp.stack([jnp.all(flag) for flag in flags]).all()

    def stand_in(self) -> Self:
        """Return a valid law of the same kind, which a model computes in place of one that is out of range."""
        harmless = {}
        for name, value in self.parameters.items():
            allowed = self.ranges[name]
            harmless[name] = value.stand_in() if allowed is None else allowed.inside
        return self.unchecked(**harmless)

    def sample(self, key: Array, shape: tuple[int, ...] = ()) -> Array:
        """Return independent draws, as floats. `shape` must include the batch axes, if there are any."""
        raise NotImplementedError

    def __repr__(self) -> str:
        def show(value: Any) -> str:
            small = isinstance(value, np.ndarray | np.generic) and value.size <= 64
            return repr(value.tolist() if small else value)

        arguments = ", ".join(f"{name}={show(value)}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({arguments})"


class Discrete(Law):
    """A law on whole units 0, 1, 2, ..."""

    def pmf(self, length: int) -> Array:
        """Return P(X = k) for k = 0 .. length − 1, on a new last axis. Mass beyond is left out, not spread."""
        raise NotImplementedError

    def tail(self, length: int) -> Array:
        """Return P(X > k) for k = 0 .. length − 1, on a new last axis, accurate however small."""
        raise NotImplementedError


class Continuous(Law):
    """A law on the real numbers from 0 up."""

    def cdf(self, x: Any) -> Array:
        """Return P(X <= x)."""
        raise NotImplementedError

    def survival(self, x: Any) -> Array:
        """Return P(X > x), accurate however small."""
        raise NotImplementedError


def _is_float_array(value: Any) -> bool:
    return isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype.kind == "f"


def _as_floats(value: Any, whole: bool) -> Any:
    """Return a parameter as floats, since JAX differentiates a pytree only if every leaf is real.

    A traced parameter that should be `whole` and is not cannot be refused, and must not be rounded, so it becomes NaN.
    """
    if not jnp.issubdtype(value.dtype, jnp.floating):
        return value.astype(float)
    if whole and is_traced(value):
        return jnp.where(value == value.round(), value, jnp.nan)
    return value


def clear_round_off(probabilities: Any) -> Any:
    """Return `probabilities` with 0 for each entry that is negative by round-off alone, as `1 - cdf` can leave it.

    Derivatives are unchanged. An entry further below 0 stays, so that the range check finds it.
    """
    if not _is_float_array(probabilities):
        return probabilities
    epsilon = min(float(jnp.finfo(probabilities.dtype).eps), float(np.finfo(np.float32).eps))
    tolerance = _ROUND_OFF_UNITS * epsilon
    is_round_off = (probabilities < 0) & (probabilities >= -tolerance)
    if isinstance(probabilities, jax.Array):
        return probabilities - jax.lax.stop_gradient(jnp.where(is_round_off, probabilities, 0.0))
    return np.where(is_round_off, 0.0, probabilities) if is_round_off.any() else probabilities


def sums_to_one(name: str, weights: Any) -> Rule:
    """Return the rule that `weights`, the parameter `name`, sum to 1 along their last axis."""
    total = weights.sum(-1)
    return Rule(name, total, abs(total - 1) <= SUM_TOLERANCE, "sum to 1")


def draw_index(key: Array, weights: Array, shape: tuple[int, ...]) -> Array:
    """Return random indices into the last axis of `weights`, each drawn in proportion to its weight."""
    cumulative = jnp.cumsum(jnp.asarray(weights, float), -1)
    levels = (1 - jax.random.uniform(key, shape)) * cumulative[..., -1]
    return jnp.vectorize(jnp.searchsorted, signature="(n),()->()")(cumulative, levels)
