"""All that is declared of a model, and what follows for its arguments: reading, checking, and the cost of a point."""

import functools
import inspect
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from qjax._backend.devices import require_device_memory
from qjax._backend.machine import require_work
from qjax._backend.tracing import is_known, is_traced, known_value
from qjax._declare.all_sizes import AllSizes
from qjax._declare.effort import Efforts
from qjax._declare.fused import Fused, Fusion
from qjax._declare.parameters import Key, Parameter, Requirement, Static
from qjax._declare.results import field_in, fields_of, hints_of
from qjax._declare.sizes import Extent, Size
from qjax._errors import ArgumentError, OutOfRangeError
from qjax._messages import unknown
from qjax._numerics.ranges import WHOLE, require
from qjax._numerics.special import precision

_BOUND = Static("the value of a keyword such as `max_capacity`", WHOLE)


class Setup(NamedTuple):
    """All that shapes a computation. Calls with the same setup share compiled code."""

    static: tuple[tuple[str, Any], ...]
    """The name and the value of each static argument."""
    extents: tuple[tuple[str, Extent], ...]
    """The name and the array bound of each size."""
    lengths: tuple[tuple[str, int], ...]
    """The name and the length of each named axis."""
    effort: int | None = None
    """The one method to use, of a model that has `Efforts`. None compiles them side by side."""
    one_pass: int | None = None
    """If set, results are looked up in the model's pass over all sizes, which runs up to this one. See `AllSizes`."""
    fusion: Fusion | None = None
    """If set, results come from the model's fused kernel. See `Fused`."""

    def with_bound(self, name: str, bound: int) -> "Setup":
        """Return a copy in which the arrays that the size `name` shapes are made for `bound`."""
        extents = dict(self.extents)
        extents[name] = extents[name]._replace(bound=bound)
        return self._replace(extents=tuple(extents.items()))


@dataclass(frozen=True)
class Tuning:
    """Hints for speed, to be chosen by timing. No hint changes a result."""

    block_factor: float = 1
    """On a CPU, widens the blocks of a model whose footprint is far above what its inner loop touches."""
    least_block: int = 1
    """The fewest points in a block. Raise it for a long recursion over a few numbers, where each step has an overhead
    that a wide block spreads over more points."""
    costly: bool = False
    """Whether a point takes milliseconds and more, so that dimensioning should try few."""
    cpu_options: Mapping[str, Any] = field(default_factory=dict)
    """XLA's options for a long sweep."""
    preview: Mapping[str, Any] = field(default_factory=dict)
    """Arguments that select a much faster approximation, such as `{"method": "fast"}`. A search finds the place of its
    answer with them, and then confirms it with the arguments that the caller gave."""


@dataclass(eq=False, repr=False)
class Declaration:
    """A function of one point, and the arguments of `model` that describe it."""

    name: str
    function: Callable[..., Any]
    kinds: Mapping[str, Parameter]
    example: dict[str, Any] = field(default_factory=dict)
    source: str = ""
    requires: Sequence[Requirement] = ()
    footprint_formula: Callable[..., float] | None = None
    operations_formula: Callable[..., float] | None = None
    efforts: Efforts | None = None
    implied_limits: Mapping[str, float] = field(default_factory=dict)
    tuning: Tuning = field(default_factory=Tuning)
    all_sizes: AllSizes | None = None
    prefers_float64: bool = False
    fused: Fused | None = None

    def __post_init__(self) -> None:
        """Derive the parameters, defaults, public signature and result fields from the function."""
        supplied_by_qjax = ("effort", "for_float32") if self.efforts else ()
        signature = inspect.signature(self.function).parameters
        arguments = {key: parameter for key, parameter in signature.items() if key not in supplied_by_qjax}
        self._require_kinds(arguments)
        if self.fused and self.efforts:
            raise ArgumentError(f"{self.name}: a model may declare efforts or a fused kernel, but not both")
        self.parameters = {key: self.kinds[key] for key in arguments}
        self.defaults = {key: p.default for key, p in arguments.items() if p.default is not p.empty}
        self.sizes = {key: kind for key, kind in self.parameters.items() if isinstance(kind, Size)}
        self.bounds = list(dict.fromkeys(word for size in self.sizes.values() for word in size.bounds + size.ignored))
        """The keywords, such as `max_capacity`, that bound the sizes."""
        unannotated = [parameter.replace(annotation=parameter.empty) for parameter in arguments.values()]
        bounds = [inspect.Parameter(keyword, inspect.Parameter.KEYWORD_ONLY, default=None) for keyword in self.bounds]
        self.__signature__ = inspect.Signature(unannotated + bounds)

        returns = hints_of(self.function).get("return")
        self.returns = typing.get_args(returns)[0] if self.efforts else returns  # the result inside an `Attempt`
        self.bare = field_in(self.returns)
        """Describes a result that is a single array."""
        self.fields = fields_of(self.returns) or {self.function.__name__: self.bare}
        self.summary = inspect.cleandoc(self.function.__doc__ or "").partition("\n")[0]

    def _require_kinds(self, arguments: Collection[str]) -> None:
        """Raise an ArgumentError unless each argument of the function, and nothing else, is declared with a kind."""
        for key in arguments:
            if not isinstance(self.kinds.get(key), Parameter):
                raise ArgumentError(
                    f"{self.name}: argument {key!r}: declare its kind, as in {key}=Number('what it is')"
                )
        for key in self.kinds:
            if key not in arguments:
                raise ArgumentError(f"{self.name}: argument {key!r}: the function lacks it")

    def bind(self, *args: Any, **kwargs: Any) -> dict[str, Any]:
        """Return the arguments of a call by name, defaults included."""
        for key in kwargs:
            if key not in self.__signature__.parameters:
                raise ArgumentError(f"{self.name}: " + unknown("argument", key, self.__signature__.parameters))
        try:
            given = self.defaults | dict(self.__signature__.bind_partial(*args, **kwargs).arguments)
        except TypeError as error:
            raise ArgumentError(f"{self.name}: {error}; it takes {self.__signature__}") from None
        missing = [key for key in self.parameters if key not in given]
        if missing:
            raise ArgumentError(f"{self.name} needs {', '.join(missing)}")
        return given

    def read(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments from `bind` in standard form: arrays, laws or static values, with their axes filled.

        Named axes must agree in length. Ranges are not checked yet.
        """
        values = {key: kind.read(key, given[key]) for key, kind in self.parameters.items()}
        lengths = self._lengths(values)
        values = {key: kind.fit(key, values[key], lengths, values) for key, kind in self.parameters.items()}
        bounds = {key: _BOUND.read(key, given[key]) for key in self.bounds if given.get(key) is not None}
        return values | bounds

    def _lengths(self, values: Mapping[str, Any]) -> dict[str, int]:
        """Return the length of each named axis, such as `class`. Raise an OutOfRangeError if two arguments disagree."""
        first_seen: dict[str, tuple[str, int]] = {}
        for key, kind in self.parameters.items():
            for axis, length in kind.lengths(values[key]).items():
                first, expected = first_seen.setdefault(axis, (key, length))
                if length != expected:
                    raise OutOfRangeError(
                        f"{first} has {expected} entries along the {axis} axis, but {key} has {length}"
                    )
        return {axis: length for axis, (_, length) in first_seen.items()}

    def check(self, values: Mapping[str, Any], varying: Collection[str] = (), skipped: Collection[str] = ()) -> None:
        """Raise an OutOfRangeError if a concrete value is out of range, or breaks a rule across arguments.

        The ranges of the `skipped` arguments are not checked, nor is a rule that reads a `varying` argument.
        """
        for key, kind in self.parameters.items():
            if key not in skipped:
                kind.check(key, values[key])
        for rule in self.requires:
            operands = rule.operands(dict(values))
            if not is_traced(operands) and not any(key in varying for key in operands):
                require(rule.name, values[rule.name], rule.holds(**operands), rule.rule)

    def setup(
        self,
        values: Mapping[str, Any],
        differentiated: Collection[str] = (),
        specialise: bool = False,
        sizes: Mapping[str, Any] | None = None,
    ) -> Setup:
        """Return all that shapes the computation of these arguments, which are in standard form.

        `differentiated` names the sizes whose gradients are wanted. With `specialise`, which suits a large job, a size
        that has one value gets code made for that value even if it shapes no array. `sizes` has all the values of
        each size that varies between rows.
        """
        size_values = {**values, **(sizes or {})}
        given_bounds = {key: values[key] for key in self.bounds if key in values}
        static = [(key, values[key]) for key, kind in self.parameters.items() if kind.static]
        extents = [
            (key, size.extent(key, size_values[key], given_bounds, sloped=key in differentiated, specialise=specialise))
            for key, size in self.sizes.items()
        ]
        return Setup(tuple(static), tuple(extents), tuple(self._lengths(values).items()))

    def operands(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """Return the arguments that compiled code takes as input: all but static ones, in the precision in force."""

        def cast(key: str, leaf: Any) -> Any:
            if not is_traced(leaf) and leaf.dtype.itemsize > precision().dtype.itemsize:
                overflows = (abs(leaf) > float(precision().max)) & ~np.isinf(leaf)
                require(key, leaf, ~overflows, "fit in float32, or else use jax.enable_x64")
            return leaf.astype(precision().dtype)

        return {
            key: values[key] if isinstance(kind, Key) else jax.tree.map(functools.partial(cast, key), values[key])
            for key, kind in self.parameters.items()
            if not kind.static
        }

    def apply(self, formula: Callable[..., Any], setup: Setup, **more: Any) -> Any:
        """Call a declared formula, such as `footprint`, with the arguments that its signature names.

        It may name any static argument, any size (and gets its bound), `lengths`, `effort`, or a key of `more`.
        """
        bounds = {key: extent.bound for key, extent in setup.extents}
        available = dict(setup.static) | bounds | {"lengths": dict(setup.lengths), "effort": setup.effort or 0} | more
        return formula(**{key: available[key] for key in inspect.signature(formula).parameters})

    def _estimate(self, formula: Callable[..., float], setup: Setup, **more: Any) -> float:
        """Return a declared `footprint` or `operations`, doubled for each real size, which is two whole ones."""
        num_real_sizes = sum(not extent.whole and extent.bound > 0 for _, extent in setup.extents)
        return 2**num_real_sizes * float(self.apply(formula, setup, **more))

    def footprint(self, setup: Setup) -> float:
        """Return about how many bytes one point holds while it is computed."""
        formula = self.fused.state if self.fused and setup.fusion else self.footprint_formula
        numbers = self._estimate(formula or (lambda: 16), setup)
        return numbers * precision().dtype.itemsize

    def operations(self, setup: Setup, values: Mapping[str, Any]) -> float:
        """Return about how many operations the costliest point of these arguments takes, or 0 if too few to matter."""
        if self.operations_formula is None:
            return 0.0
        known = {key: value for key, value in values.items() if is_known(value)}
        return self._estimate(self.operations_formula, setup, values=jax.tree.map(known_value, known))

    def shares_work(self, varying: Collection[str]) -> bool:
        """Whether points that differ in just these arguments cost about as much together as one does."""
        return bool(varying) and all(key in self.sizes and self.sizes[key].shared for key in varying)

    def require_room(self, setup: Setup, values: Mapping[str, Any]) -> None:
        """Raise a TooLargeError if even one point of these sizes cannot fit in memory, or takes too long."""
        shaping = dict(setup.static) | {key: extent.bound for key, extent in setup.extents if extent.bound}
        sizes = ", ".join(f"{key}={value:,}" for key, value in shaping.items() if isinstance(value, int))
        what = f"{self.name} with {sizes}" if sizes else self.name
        require_device_memory(self.footprint(setup), what, "Use smaller sizes, or a coarser unit.")
        require_work(self.operations(setup, values), what)

    def batch_shapes(self, operands: Mapping[str, Any]) -> dict[str, list[tuple[int, ...]]]:
        """Return the batch axes of each leaf of each argument: the leading axes that do not belong to one point."""
        shapes = {}
        for key, value in sorted(operands.items()):
            own_axes = self.parameters[key].leaf_axes(value)
            leaves = zip(jax.tree.leaves(value), own_axes, strict=True)
            shapes[key] = [leaf.shape[: leaf.ndim - num_own] for leaf, num_own in leaves]
        return shapes

    def batch(self, operands: Mapping[str, Any]) -> tuple[int, ...]:
        """Return the shape to which the batch axes of all arguments broadcast. Raise a ValueError if they do not."""
        try:
            return jnp.broadcast_shapes(*self.leading(operands))
        except ValueError:
            by_key = self.batch_shapes(operands)
            listed = ", ".join(f"{key} {shape}" for key, shapes in by_key.items() for shape in shapes if shape)
            raise ValueError(f"the leading axes of these arguments do not broadcast: {listed}") from None

    def leading(self, operands: Mapping[str, Any]) -> list[tuple[int, ...]]:
        """Return the batch axes of every leaf of the operands, in the order of `jax.tree.leaves`."""
        return [shape for shapes in self.batch_shapes(operands).values() for shape in shapes]
