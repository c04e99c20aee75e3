"""Turns a function of one point into a public model."""

import functools
import inspect
import math
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._declare.batching import broadcast_map
from qjax._declare.parameters import Key, Parameter, Requirement, Static
from qjax._declare.results import Field, fields_of, map_fields
from qjax._declare.sizes import Extent, Size
from qjax._messages import unknown
from qjax._numerics import tuning
from qjax._numerics.machine import require_memory
from qjax._numerics.ranges import WHOLE, is_staging, is_traced, require
from qjax._numerics.special import as_probability, precision


class Setup(NamedTuple):
    """All that shapes a computation. Calls with the same setup share compiled code."""

    static: tuple[tuple[str, Any], ...]
    extents: tuple[tuple[str, Extent], ...]
    lengths: tuple[tuple[str, int], ...]
    hasty: bool = False
    """Leave out the model's fallback for rare points, which is then not compiled, and give NaN at those points."""


class ArgumentError(TypeError, ValueError):
    """An argument is missing or unknown."""


class Model:
    """A public model: a pure JAX function that checks and broadcasts its arguments. Made by `model`."""

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        parameters: dict[str, Parameter],
        requires: Sequence[Requirement],
        footprint: Callable[..., float],
        example: dict[str, Any],
    ) -> None:
        functools.update_wrapper(self, function)
        self.name, self.function, self.requires, self.example = name, function, requires, example
        self._footprint = footprint
        own = dict(inspect.signature(function).parameters)
        self.has_fallback = own.pop("hasty", None) is not None
        self.parameters = {key: parameters[key] for key in own}
        self.defaults = {key: p.default for key, p in own.items() if p.default is not p.empty}
        self.sizes = {key: p for key, p in self.parameters.items() if isinstance(p, Size)}
        self.bounds = list(
            dict.fromkeys(keyword for size in self.sizes.values() for keyword in size.bounds + size.needless)
        )
        self.__signature__ = inspect.Signature(
            [p.replace(annotation=p.empty) for p in own.values()]
            + [inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=None) for keyword in self.bounds]
        )
        returns = typing.get_type_hints(function, include_extras=True)["return"]
        self.bare = getattr(returns, "__metadata__", (Field(),))[0]
        self.fields = fields_of(returns) or {function.__name__: self.bare}
        self.summary = inspect.cleandoc(function.__doc__ or "").partition("\n")[0]
        self.__doc__ = self._help()
        self._compiled = jax.jit(self._broadcast, static_argnums=0)

    def _help(self) -> str:
        lines = [inspect.cleandoc(self.function.__doc__ or ""), "", "Arguments:"]
        for key, p in self.parameters.items():
            default = f"; default {self.defaults[key]}" if key in self.defaults else ""
            lines.append(f"    {key}: {p.doc} ({p.accepts()}{default})")
        for keyword in self.bounds:
            bounded = ", ".join(key for key, size in self.sizes.items() if keyword in size.bounds)
            use = f"an upper bound on {bounded}, needed only under jit or vmap" if bounded else "never needed"
            lines.append(f"    {keyword}: {use}")
        lines += ["", "Results:"]
        for key, f in self.fields.items():
            lines.append(f"    {key}: {f.doc}" + (f" (by {' and '.join(f.axes)})" if f.axes else ""))
        return "\n".join(lines)

    def __repr__(self) -> str:
        return f"<model qjax.{self.name}{self.__signature__}>"

    def __reduce__(self) -> str:
        return self.function.__qualname__

    def bind(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """The arguments by name, defaults included."""
        for key in kwargs:
            if key not in self.__signature__.parameters:
                raise ArgumentError(f"{self.name}: " + unknown("argument", key, self.__signature__.parameters))
        try:
            given = self.defaults | dict(self.__signature__.bind_partial(*args, **kwargs).arguments)
        except TypeError as error:
            raise ArgumentError(f"{self.name}: {error}; it takes {self.__signature__}") from None
        if missing := [key for key in self.parameters if key not in given]:
            raise ArgumentError(f"{self.name} needs {', '.join(missing)}")
        return given

    def read(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Bound arguments in standard form, with their named axes in agreement. Ranges are not checked yet."""
        values = {key: p.read(key, given[key]) for key, p in self.parameters.items()}
        lengths = self._lengths(values)
        values = {key: p.fit(key, values[key], lengths, values) for key, p in self.parameters.items()}
        limit = Static("", WHOLE)
        return values | {key: limit.read(key, given[key]) for key in self.bounds if given.get(key) is not None}

    def _lengths(self, values: Mapping[str, Any]) -> dict[str, int]:
        seen: dict[str, tuple[str, int]] = {}
        for key, p in self.parameters.items():
            for axis, length in p.lengths(values[key]).items():
                first, expected = seen.setdefault(axis, (key, length))
                if length != expected:
                    raise ValueError(f"{first} has {expected} entries along the {axis} axis, but {key} has {length}")
        return {axis: length for axis, (_, length) in seen.items()}

    def check(self, values: Mapping[str, Any], varying: Collection[str] = (), skipped: Collection[str] = ()) -> None:
        """Raise a ValueError for a concrete value out of range, but for `skipped` ones and rules on `varying` ones."""
        for key, p in self.parameters.items():
            if key not in skipped:
                p.check(key, values[key])
        for rule in self.requires:
            operands = rule.operands(dict(values))
            if not is_traced(operands) and not any(key in varying for key in operands):
                require(rule.name, values[rule.name], rule.holds(**operands), rule.rule)

    def setup(
        self, values: Mapping[str, Any], sloped: Collection[str] = (), swept: Mapping[str, Any] | None = None
    ) -> Setup:
        """The static side of a call.

        `sloped` names the sizes that will be differentiated. A large job passes `swept`, all the values of each size
        that it varies, and gets code made for the one value of every other size.
        """
        sizes = {**values, **(swept or {})}
        given = {key: values[key] for key in self.bounds if key in values}
        return Setup(
            tuple((key, values[key]) for key, p in self.parameters.items() if p.static),
            tuple(
                (key, size.extent(key, sizes[key], given, sloped=key in sloped, specialise=swept is not None))
                for key, size in self.sizes.items()
            ),
            tuple(self._lengths(values).items()),
        )

    def operands(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The arguments that are traced, in the floating type in force."""

        def cast(key: str, leaf: Any) -> Any:
            if not is_traced(leaf) and leaf.dtype.itemsize > precision().dtype.itemsize:
                require(key, leaf, ~(abs(leaf) > float(precision().max)), "fit in float32, or else use jax.enable_x64")
            return leaf.astype(precision().dtype)

        return {
            key: values[key] if isinstance(p, Key) else jax.tree.map(functools.partial(cast, key), values[key])
            for key, p in self.parameters.items()
            if not p.static
        }

    def footprint(self, setup: Setup) -> float:
        """About how many bytes one point holds while it is computed."""
        bounds = {key: extent.bound for key, extent in setup.extents}
        known = dict(setup.static) | bounds | {"lengths": dict(setup.lengths)}
        numbers = self._footprint(**{key: known[key] for key in inspect.signature(self._footprint).parameters})
        corners = 2 ** sum(not extent.whole and extent.bound > 0 for _, extent in setup.extents)
        return float(numbers) * corners * precision().dtype.itemsize

    def shares_work(self, varying: Collection[str]) -> bool:
        """Whether points that differ in just these arguments cost about as much together as one does."""
        return bool(varying) and all(key in self.sizes and self.sizes[key].shared for key in varying)

    def require_room(self, setup: Setup) -> None:
        """Refuse sizes at which even one point cannot fit in memory."""
        shape = dict(setup.static) | {key: extent.bound for key, extent in setup.extents if extent.bound}
        sizes = ", ".join(f"{key}={value:,}" for key, value in shape.items() if isinstance(value, int))
        what = f"{self.name} with {sizes}" if sizes else self.name
        require_memory(self.footprint(setup), what, "Use smaller sizes, or a coarser unit.")

    def point(self, setup: Setup, operands: Mapping[str, Any]) -> tuple[Any, Array]:
        """The result at one point, NaN if the point is out of range, and whether it is in range."""
        arguments, valid = dict(setup.static), jnp.array(True)
        for key, value in operands.items():
            arguments[key], inside = self.parameters[key].guard(value)
            valid &= inside
        for rule in self.requires:
            valid &= jnp.all(rule.holds(**rule.operands(arguments)))
        for key, extent in setup.extents:
            if extent.value is None:
                value = arguments[key]
                if self.sizes[key].bounds:
                    valid &= jnp.all(operands[key] <= extent.bound)
                    value = jnp.where(value <= extent.bound, value, extent.bound)
                extent = extent._replace(value=value)
            arguments[key] = extent
        if self.has_fallback:
            arguments["hasty"] = setup.hasty

        def finish(value: Any, field: Field) -> Array:
            value = jnp.asarray(value)
            if value.dtype.kind != "f":
                return jnp.where(valid, value, jnp.zeros_like(value))
            return jnp.where(valid, as_probability(value) if field.probability else value, jnp.nan)

        return map_fields(finish, self.function(**arguments), self.bare), valid

    def batch_shapes(self, operands: Mapping[str, Any]) -> dict[str, list[tuple[int, ...]]]:
        """The leading axes of each leaf of each argument."""
        return {
            key: [
                leaf.shape[: leaf.ndim - own]
                for leaf, own in zip(jax.tree.leaves(value), self.parameters[key].leaf_axes(value), strict=True)
            ]
            for key, value in sorted(operands.items())
        }

    def _batch(self, operands: Mapping[str, Any]) -> tuple[int, ...]:
        shapes = self.batch_shapes(operands)
        try:
            return np.broadcast_shapes(*(shape for found in shapes.values() for shape in found))
        except ValueError:
            listed = ", ".join(f"{key} {shape}" for key, found in shapes.items() for shape in found if shape)
            raise ValueError(f"the leading axes of these arguments do not broadcast: {listed}") from None

    def _broadcast(self, setup: Setup, operands: dict[str, Any]) -> Any:
        shapes = self.batch_shapes(operands)
        leading = [shape for found in shapes.values() for shape in found]
        shared = self.shares_work([key for key, found in shapes.items() if any(found)])
        most = math.prod(self._batch(operands)) if shared else int(tuning.CALL_HELD_BYTES / self.footprint(setup))
        return broadcast_map(lambda one: self.point(setup, one)[0], operands, leading, max(most, 1))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._evaluate(self.bind(*args, **kwargs), self._compiled)

    def once(self, **kwargs: Any) -> Any:
        """The same as a call, but a small computation is compiled for a quick start instead of for speed."""
        return self._evaluate(self.bind(**kwargs), self._quick)

    def _quick(self, setup: Setup, operands: dict[str, Any]) -> Any:
        options = tuning.compiler_options(self.footprint(setup) * math.prod(self._batch(operands)))
        return jax.jit(self._broadcast, static_argnums=0, compiler_options=options)(setup, operands)

    def _evaluate(self, given: dict[str, Any], compiled: Callable[..., Any]) -> Any:
        values = self.read(given)
        self.check(values)
        operands = self.operands(values)
        points = math.prod(self._batch(operands))
        setup = self.setup(values, swept={} if points >= tuning.SPECIALISED_POINTS else None)
        self.require_room(setup)
        if self.footprint(setup) * points > tuning.CALL_HELD_BYTES:
            results = jax.tree.leaves(self._compiled.eval_shape(setup, operands))
            require_memory(
                2 * sum(leaf.size * leaf.dtype.itemsize for leaf in results),
                f"the results of {self.name} at {points:,} points",
                "Use qjax.sweep, which leaves out whole distributions and can stream to disk.",
            )
        hasty = self.has_fallback and not is_traced(operands) and not is_staging()
        output = compiled(setup._replace(hasty=hasty), operands)
        if hasty and any(np.isnan(leaf).any() for leaf in jax.tree.leaves(output)):
            output = compiled(setup, operands)
        if _all_single(given):
            return jax.tree.map(lambda out: out.astype(jnp.float32) if out.dtype.kind == "f" else out, output)
        return output


def _all_single(given: Mapping[str, Any]) -> bool:
    """Whether the caller's typed arrays are float32, and so the result, although float64 is enabled."""
    widths = {
        leaf.dtype.itemsize
        for leaf in jax.tree.leaves(dict(given))
        if isinstance(leaf, jax.Array | np.ndarray | np.generic)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
        and not (isinstance(leaf, np.ndarray) and leaf.ndim == 0 and leaf.dtype == np.float64)  # a law's Python float
    }
    return bool(widths) and max(widths) <= 4


def model(
    name: str,
    *,
    example: dict[str, Any],
    footprint: Callable[..., float] = lambda: 16,
    requires: Sequence[Requirement] = (),
    **parameters: Parameter,
) -> Callable[[Callable[..., Any]], Model]:
    """Declare a model, written for one point with every argument in range.

    A function with a slow fallback for rare points may take a further argument `hasty`; see `Setup.hasty`.

    Args:
        name: the dotted name by which users select it.
        example: small valid arguments, away from kinks. Help shows them and the shared tests run on them.
        footprint: about how many numbers one point holds at once, from any of its static arguments, the bounds of its
            sizes and `lengths`, the named axes. It sets block sizes and what is refused as too large.
        requires: rules across arguments.
        parameters: the kind of each argument.
    """
    return lambda function: Model(name, function, parameters, requires, footprint, example)
