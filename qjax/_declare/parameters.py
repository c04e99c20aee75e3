"""The kinds of argument that a model can take."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.tracing import is_traced
from qjax._errors import OutOfRangeError
from qjax._messages import unknown
from qjax._numerics.ranges import COUNTING, NON_NEGATIVE, Range, as_numbers
from qjax.dist import Atoms, Continuous, Discrete, Law, Table


@dataclass(frozen=True)
class Parameter:
    """One argument: how to read and check it on the host, and how to guard it when traced."""

    doc: str
    static: ClassVar[bool] = False
    """Whether the value shapes the computation, so that each new one compiles again."""

    def read(self, name: str, value: Any) -> Any:
        """Return the value in standard form: a pytree of arrays, or something hashable if static."""
        raise NotImplementedError

    def check(self, name: str, value: Any) -> None:
        """Raise a ValueError if a concrete value is out of range."""

    def lengths(self, value: Any) -> dict[str, int]:
        """Return the length that the value gives to each named axis."""
        return {}

    def fit(self, name: str, value: Any, lengths: dict[str, int], static: dict[str, Any]) -> Any:
        """Return the value completed to the call's axis `lengths`. `static` holds all its arguments, as read."""
        return value

    def leaf_axes(self, value: Any) -> list[int]:
        """Return, for each leaf of the value, how many trailing axes belong to one point."""
        raise NotImplementedError

    def guard(self, value: Any) -> tuple[Any, Array]:
        """Return one point's value, or a harmless one if it is out of range, and whether it was in range."""
        raise NotImplementedError

    def accepts(self) -> str:
        """Return a description of what may be passed, for help texts."""
        raise NotImplementedError


@dataclass(frozen=True)
class Number(Parameter):
    """A real number, or an array with named `axes` last. A lone number fills those axes."""

    range: Range = NON_NEGATIVE
    axes: tuple[str, ...] = ()
    traffic: bool = False
    """Whether this is traffic offered. Where a model has none, dimensioning finds that it needs no servers."""

    def read(self, name: str, value: Any) -> Any:
        array = as_numbers(name, value)
        if 0 < array.ndim < len(self.axes) or 0 in self.lengths(array).values():
            raise OutOfRangeError(f"{name} must have entries along ({', '.join(self.axes)}), got shape {array.shape}")
        return array

    def check(self, name: str, value: Any) -> None:
        self.range.check(name, value)

    def lengths(self, value: Any) -> dict[str, int]:
        return dict(zip(self.axes[::-1], value.shape[::-1], strict=False))

    def fit(self, name: str, value: Any, lengths: dict[str, int], static: dict[str, Any]) -> Any:
        if value.ndim or not self.axes:
            return value
        shape = [lengths.get(axis, 1) for axis in self.axes]
        return jnp.full(shape, value) if is_traced(value) else np.full(shape, value)

    def leaf_axes(self, value: Any) -> list[int]:
        return [len(self.axes)]

    def guard(self, value: Any) -> tuple[Any, Array]:
        inside = self.range.holds(value)
        return jnp.where(inside, value, self.range.inside), jnp.all(inside)

    def accepts(self) -> str:
        return f"{self.range} per {' and '.join(self.axes)}" if self.axes else str(self.range)


@dataclass(frozen=True)
class OptionalNumber(Number):
    """A number that may be None, which leaves out the fields that need it."""

    def read(self, name: str, value: Any) -> Any:
        return None if value is None else super().read(name, value)

    def check(self, name: str, value: Any) -> None:
        if value is not None:
            super().check(name, value)

    def lengths(self, value: Any) -> dict[str, int]:
        return {}

    def fit(self, name: str, value: Any, lengths: dict[str, int], static: dict[str, Any]) -> Any:
        return value

    def leaf_axes(self, value: Any) -> list[int]:
        return [] if value is None else [0]

    def guard(self, value: Any) -> tuple[Any, Array]:
        return (None, jnp.array(True)) if value is None else super().guard(value)


@dataclass(frozen=True)
class Static(Parameter):
    """A whole number that fixes array shapes, or a list of them along `axis`. The model gets an int or a tuple."""

    range: Range = COUNTING
    axis: str | None = None
    optional: bool = False
    """Whether it may be None."""
    static: ClassVar[bool] = True

    def read(self, name: str, value: Any) -> Any:
        if value is None and self.optional:
            return None
        if is_traced(value):
            raise ValueError(f"{name} is static and cannot be traced: close over it, or name it in static_argnames")
        array = as_numbers(name, value)
        max_axes = 1 if self.axis else 0
        if array.ndim > max_axes or array.size == 0:
            raise OutOfRangeError(f"{name} must be {self.accepts()}, got shape {array.shape}; qjax.sweep can vary it")
        self.range.check(name, array)
        return tuple(int(entry) for entry in array.ravel()) if self.axis else int(array)

    def lengths(self, value: Any) -> dict[str, int]:
        return {self.axis: len(value)} if self.axis else {}

    def accepts(self) -> str:
        return f"{self.range} per {self.axis}" if self.axis else str(self.range)


@dataclass(frozen=True)
class Choice(Parameter):
    """One of a few words."""

    options: tuple[str, ...] = ()
    static: ClassVar[bool] = True

    def read(self, name: str, value: Any) -> Any:
        if not isinstance(value, str) or value not in self.options:
            raise OutOfRangeError(unknown(name, value, self.options))
        return str(value)

    def accepts(self) -> str:
        return " or ".join(self.options)


@dataclass(frozen=True)
class Key(Parameter):
    """A PRNG key of either style, or a whole number to seed one. The model gets a typed key."""

    def read(self, name: str, value: Any) -> Any:
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        data = as_numbers(name, value)
        if data.dtype != np.uint32 or data.shape[-1:] != (2,):
            Range(0, 2**32 - 1, whole=True).check(name, data)
            stack = jnp.stack if is_traced(data) else np.stack
            data = stack([0 * data, data], -1).astype(np.uint32)  # the two words of the key that this seed gives
        return data

    def leaf_axes(self, value: Any) -> list[int]:
        return [1]

    def guard(self, value: Any) -> tuple[Any, Array]:
        return jax.random.wrap_key_data(value, impl="threefry2x32"), jnp.array(True)

    def accepts(self) -> str:
        return "a PRNG key or a whole-number seed"


@dataclass(frozen=True)
class LawOf(Parameter):
    """A law of `qjax.dist`. A plain array is a table by units; a "time" law always reaches the model as continuous."""

    kind: Literal["units", "time", "amount"] = "units"

    def read(self, name: str, value: Any) -> Any:
        """Return the value as a law of this kind. Raise `OutOfRangeError` if it is none."""
        if isinstance(value, Law):
            law = value.mapped(lambda leaf: as_numbers(name, leaf))
        else:
            table = as_numbers(name, value)
            if table.ndim == 0:
                raise OutOfRangeError(f"{name} must be {self.accepts()}, got {value!r:.80}")
            law = Table.unchecked(probabilities=table)
        law = law.without_round_off()
        if self.kind == "time" and isinstance(law, Table):
            return Atoms.unchecked(values=np.arange(law.probabilities.shape[-1]), weights=law.probabilities)
        required_class = {"units": Discrete, "time": Continuous, "amount": Law}[self.kind]
        if not isinstance(law, required_class):
            raise OutOfRangeError(f"{name} must be {self.accepts()}, got {law!r:.80}")
        return law

    def check(self, name: str, value: Any) -> None:
        value.check(f"{name}.")

    def leaf_axes(self, value: Any) -> list[int]:
        return list(value.leaf_axes())

    def guard(self, value: Any) -> tuple[Any, Array]:
        value = value.without_round_off()
        valid = value.valid()
        return jax.tree.map(lambda own, spare: jnp.where(valid, own, spare), value, value.stand_in()), valid

    def accepts(self) -> str:
        return {
            "units": "a discrete law such as Geometric(mean), discretize(law, step) or a table of probabilities",
            "time": "a continuous law such as Exponential(mean) or Gamma(mean, shape)",
            "amount": "a law such as Exponential(mean), or a table of probabilities",
        }[self.kind]


@dataclass(frozen=True)
class LawPerClass(LawOf):
    """A list with a law for each class, or one law or table whose last batch axis is the class."""

    def read(self, name: str, value: Any) -> Any:
        """Return a tuple with one law for each class."""
        if isinstance(value, list | tuple) and any(isinstance(v, Law | list | tuple) or np.ndim(v) for v in value):
            return tuple(LawOf.read(self, f"{name}.{i}", law) for i, law in enumerate(value))
        law = super().read(name, value)
        leaves, structure = jax.tree.flatten(law)
        # The class axis of a leaf is the last one before the law's own axes. A leaf without it holds for all classes.
        class_axes = [leaf.ndim - own - 1 for leaf, own in zip(leaves, law.leaf_axes(), strict=True)]
        classes = max(leaf.shape[axis] if axis >= 0 else 1 for leaf, axis in zip(leaves, class_axes, strict=True))

        def law_of_class(i: int) -> Any:
            parts = [
                leaf.take(min(i, leaf.shape[axis] - 1), axis=axis) if axis >= 0 else leaf
                for leaf, axis in zip(leaves, class_axes, strict=True)
            ]
            return jax.tree.unflatten(structure, parts)

        return tuple(law_of_class(i) for i in range(classes))

    def check(self, name: str, value: Any) -> None:
        for i, law in enumerate(value):
            law.check(f"{name}.{i}.")

    def lengths(self, value: Any) -> dict[str, int]:
        return {"class": len(value)}

    def leaf_axes(self, value: Any) -> list[int]:
        return [count for law in value for count in law.leaf_axes()]

    def guard(self, value: Any) -> tuple[Any, Array]:
        laws, valid = zip(*(LawOf.guard(self, law) for law in value), strict=True)
        return laws, jnp.stack(valid).all()

    def accepts(self) -> str:
        return f"for each class, {super().accepts()}"


@dataclass(frozen=True)
class Requirement:
    """A rule across arguments: `name` must `rule`. `holds` takes arguments by name, as NumPy or JAX arrays."""

    name: str
    rule: str
    holds: Callable[..., Any]

    def operands(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the arguments among `values` that the rule reads."""
        return {name: values[name] for name in inspect.signature(self.holds).parameters}
