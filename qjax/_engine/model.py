"""Turns a function of one point into a public model."""

import contextlib
import contextvars
import dataclasses
import functools
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.compiler import Tree, compiler_options
from qjax._backend.devices import require_device_memory
from qjax._backend.executables import stored_jit
from qjax._backend.sharding import is_on_mesh, is_sharded, off_mesh
from qjax._backend.tracing import is_known, is_staging, is_symbolic, is_traced, numpy_promotion
from qjax._backend.widening import in_float64
from qjax._declare import AllSizes, Attempt, Efforts, Fused, Parameter, Requirement, Setup, Tuning, registry
from qjax._declare.effort import in_one_program
from qjax._declare.help import help_text
from qjax._declare.results import Field, map_fields
from qjax._engine.calls import Compiled, broadcast_map, call_at_known_values
from qjax._engine.columns import DeclaredColumns
from qjax._engine.fusing import fused_result
from qjax._engine.groups import may_split
from qjax._engine.interface import Point
from qjax._numerics.special import as_probability, precision, undefined_where

_MAX_HELD_BYTES = 2**28  # a call whose points would hold more works through them in blocks
_WIDENED_BYTES, _MAX_WIDENED_BLOCK = 2**18, 256  # set the blocks in which a CPU computes a float32 call in float64
_SPECIALISED_POINTS = 10_000  # from here on, a call at one whole number of servers is worth code of its own


class ModelCall(NamedTuple):
    """A direct call of a model, with about how many operations its points take together; 0 if too few to matter."""

    model: "Model"
    setup: Setup
    operations: float


_recorded_calls: contextvars.ContextVar[list[ModelCall] | None] = contextvars.ContextVar("recorded_calls", default=None)


@contextlib.contextmanager
def models_called() -> Iterator[list[ModelCall]]:
    """Yield a list that collects every direct call made in this scope and thread.

    A search learns from it what a plain function costs.
    """
    calls: list[ModelCall] = []
    token = _recorded_calls.set(calls)
    try:
        yield calls
    finally:
        _recorded_calls.reset(token)


class Model(DeclaredColumns):
    """A public model: a pure JAX function that checks and broadcasts its arguments. Made by `model`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        functools.update_wrapper(self, self.function, updated=())
        self.__doc__ = help_text(self)
        self._compiled = stored_jit(self._broadcast, ("call", self), static_argnums=[0])

    def __repr__(self) -> str:
        return f"<model {self.name}{self.__signature__}>"

    def __reduce__(self) -> Any:
        """Pickle the model by name, unless another process could not import it, as from a notebook or a plug-in."""
        module = sys.modules.get(self.__module__)
        importable = self.__module__ != "__main__" and not hasattr(module, "__qjax_plugin__")
        if importable and getattr(module, self.function.__qualname__, None) is self:
            return self.function.__qualname__
        return type(self), tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    def point(self, setup: Setup, operands: Mapping[str, Any]) -> Point:
        """Evaluate one point, under tracing. A float32 point works in float64 inside if the model wants that."""
        may_widen = precision().bits < 64 and setup.one_pass is None
        if not (may_widen and self.efforts and self.apply(self.efforts.wants_float64, setup)):
            return self._point(setup, operands)
        block = int(np.clip(self.tuning.block_factor * _WIDENED_BYTES / self.footprint(setup), 1, _MAX_WIDENED_BLOCK))
        return in_float64(functools.partial(self._point, setup, for_float32=True), dict(operands), block)

    def point_at_all_sizes(self, setup: Setup, operands: Mapping[str, Any], bound: int) -> Any:
        """Return the result at one point for each whole size from 0 to `bound`, along a new first axis.

        The size is the one that `all_sizes` names, and `setup` must leave its value open. Sizes out of range give NaN.
        """
        assert self.all_sizes is not None
        name, one_pass = self.all_sizes.size, setup._replace(one_pass=bound, effort=None)
        return jax.vmap(lambda size: self.point(one_pass, {**operands, name: size}).result)(jnp.arange(bound + 1.0))

    def _point(self, setup: Setup, operands: Mapping[str, Any], **options: Any) -> Point:
        """Return the result at one point, whether it is in range, and the effort that it needs.

        Out of range, real results are NaN and the others 0. `options` are further keywords for the model's function.
        """
        arguments, in_range, size_gradient = self._guarded(setup, operands)
        arguments |= options
        needs: Any = 0
        if setup.one_pass is not None:
            result = self._looked_up(arguments, setup.one_pass)
        elif self.fused and setup.fusion:
            result = fused_result(self.fused, setup.fusion, arguments, dict(setup.static))
        elif self.efforts is None:
            result = self.function(**arguments)
        elif setup.effort is None:
            efforts = self.efforts.traced if arguments.get(self.efforts.chosen_by) is None else (0,)
            result, is_enough = in_one_program(lambda effort: self.function(**arguments, effort=effort), efforts)
            in_range &= is_enough
        else:
            result, needs = self.function(**arguments, effort=setup.effort)
            needs = jnp.where(in_range, needs, 0)
            in_range &= needs < self.efforts.count

        def finish(value: Any, field: Field) -> Array:
            value = jnp.asarray(value)
            if value.dtype.kind != "f":
                return jnp.where(in_range, value, jnp.zeros_like(value))
            return jnp.where(in_range, as_probability(value) if field.probability else value, jnp.nan + size_gradient)

        return Point(map_fields(finish, result, self.bare), in_range, jnp.asarray(needs, jnp.int8))

    def _guarded(self, setup: Setup, operands: Mapping[str, Any]) -> tuple[dict[str, Any], Array, Any]:
        """Return the arguments of the model's function, with a harmless value in place of any that is out of range.

        Also returns whether all were in range, and a term that makes the gradient NaN in a size above its bound.
        """
        arguments, in_range = dict(setup.static), jnp.array(True)
        for key, value in operands.items():
            arguments[key], is_inside = self.parameters[key].guard(value)
            in_range &= is_inside
        for rule in self.requires:
            in_range &= jnp.all(rule.holds(**rule.operands(arguments)))
        size_gradient: Any = 0.0
        for key, extent in setup.extents:
            if extent.value is None:
                value = arguments[key]
                if self.sizes[key].bounds:
                    in_range &= jnp.all(operands[key] <= extent.bound)
                    size_gradient += undefined_where(operands[key] > extent.bound, operands[key]).sum()
                    value = jnp.where(value <= extent.bound, value, extent.bound)
                extent = extent._replace(value=value)
            arguments[key] = extent
        return arguments, in_range, size_gradient

    def _looked_up(self, arguments: dict[str, Any], bound: int) -> Any:
        """Return the result at one whole size, picked from the model's pass over all sizes up to `bound`."""
        assert self.all_sizes is not None
        name = self.all_sizes.size
        at_all_sizes = self.all_sizes.function(**arguments | {name: bound})
        size = jnp.asarray(arguments[name].value).astype(jnp.int32)
        return jax.tree.map(lambda leaf: jax.lax.dynamic_index_in_dim(leaf, size, keepdims=False), at_all_sizes)

    def _broadcast(self, setup: Setup, operands: dict[str, Any]) -> Attempt[Any]:
        """Return the result at operands whose leading axes broadcast, and the effort that each point needs."""

        def attempt(one_point: dict[str, Any]) -> Attempt[Any]:
            point = self.point(setup, one_point)
            return Attempt(point.result, point.needs)

        varying = [key for key, shapes in self.batch_shapes(operands).items() if any(shapes)]
        max_block = sys.maxsize if self.shares_work(varying) else int(_MAX_HELD_BYTES / self.footprint(setup))
        leading = self.leading(operands)
        return off_mesh(lambda given: broadcast_map(attempt, given, leading, max(max_block, 1)), operands, leading)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._evaluate(self.bind(*args, **kwargs), self._compiled)

    def call_once(self, **kwargs: Any) -> Any:
        """Return the result of a call that will not be repeated, so that a small one is compiled for a quick start."""
        values = self.read_point(kwargs, {}) if any("." in key for key in kwargs) else kwargs
        return self._evaluate(self.bind(**values), self._compiled_for_one_call)

    def _compiled_for_one_call(self, setup: Setup, operands: dict[str, Any]) -> Attempt[Any]:
        options = functools.partial(compiler_options, self.footprint(setup) * math.prod(self.batch(operands)))
        return stored_jit(self._broadcast, ("call once", self), [0], options)(setup, operands)

    @numpy_promotion()
    def _evaluate(self, given: dict[str, Any], compiled: Compiled) -> Any:
        """Check the arguments of a direct call, and return its result."""
        if self.prefers_float64 and precision().bits < 64 and not is_traced(given) and not is_staging():
            with jax.enable_x64(True):
                return _as_float32(self._evaluate(given, compiled))
        values = self.read(given)
        self.check(values)
        operands = self.operands(values)
        for key, value in given.items():
            if is_sharded(value, operands.get(key)):
                operands[key] = value.astype(operands[key].dtype)
        num_points = math.prod(self.batch(operands))
        if is_symbolic(num_points):
            num_points = 1
        setup = self.setup(values, specialise=num_points >= _SPECIALISED_POINTS)
        self.require_room(setup, values)
        self._require_room_for_results(setup, operands, num_points)
        calls = _recorded_calls.get()
        if calls is not None:
            calls.append(ModelCall(self, setup, num_points * self.operations(setup, values)))

        sizes_vary = any(operands[name].ndim for name in self.sizes)
        may_regroup = self.efforts is not None or (sizes_vary and may_split(self, setup, values, num_points))
        if may_regroup and is_known(operands) and not is_staging() and not is_on_mesh(operands):
            result = call_at_known_values(self, compiled, setup, operands)
        else:
            result = compiled(setup, operands).result
        return _as_float32(result) if all_single(given) else result

    def _require_room_for_results(self, setup: Setup, operands: dict[str, Any], num_points: int) -> None:
        if self.footprint(setup) * num_points > _MAX_HELD_BYTES:
            results = jax.tree.leaves(jax.eval_shape(functools.partial(self._compiled, setup), operands))
            require_device_memory(
                2 * sum(leaf.size * leaf.dtype.itemsize for leaf in results),
                f"the results of {self.name} at {num_points:,} points",
                "Use qjax.sweep, which leaves out whole distributions and can stream to disk.",
            )


def _as_float32(result: Tree) -> Tree:
    return jax.tree.map(lambda leaf: leaf.astype(jnp.float32) if leaf.dtype.kind == "f" else leaf, result)  # type: ignore[no-any-return]


def all_single(given: Mapping[str, Any]) -> bool:
    """Whether the caller's typed arrays are all float32 or narrower. The result is then float32, even under x64."""

    def has_chosen_precision(leaf: Any) -> bool:
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic) or not jnp.issubdtype(leaf.dtype, jnp.floating):
            return False
        is_python_float_of_a_law = isinstance(leaf, np.ndarray) and leaf.ndim == 0 and leaf.dtype == np.float64
        return not (getattr(leaf, "weak_type", False) or is_python_float_of_a_law)

    widths = [leaf.dtype.itemsize for leaf in jax.tree.leaves(dict(given)) if has_chosen_precision(leaf)]
    return bool(widths) and max(widths) <= 4


def model(
    name: str,
    /,
    *,
    example: dict[str, Any] | None = None,
    source: str = "",
    requires: Sequence[Requirement] = (),
    footprint: Callable[..., float] | None = None,
    operations: Callable[..., float] | None = None,
    efforts: Efforts | None = None,
    implied_limits: Mapping[str, float] | None = None,
    tuning: Tuning | None = None,
    all_sizes: AllSizes | None = None,
    prefers_float64: bool = False,
    fused: Fused | None = None,
    **kinds: Parameter,
) -> Callable[[Callable[..., Any]], Model]:
    """Declare a model, written for one point with every argument in range. It is then found by its name.

    Args:
        name: the dotted name by which users select it.
        example: small valid arguments, away from kinks. Help shows them.
        source: the literature, for the help.
        requires: rules across arguments.
        footprint: about how many numbers one point holds at once. It may take any of the static arguments, the sizes
            (as their bounds) and `lengths`, the named axes. It sets block sizes and what is refused as too large.
        operations: about how many operations one point takes, at a nanosecond each. It may take what `footprint` may,
            and `values`, the arguments that are known. It sets what is refused as too long.
        efforts: the model's methods, if it has a cheap one for most points and costlier ones for the rest.
        implied_limits: upper limits on some metrics, which a search for a size keeps unless the user gives others.
        tuning: hints for speed.
        all_sizes: a function that gives the results at every whole size from one pass, for grids and searches.
        prefers_float64: whether a float32 call at concrete values works in float64, and rounds only its results.
        fused: a form of the model that large sweeps run as one kernel on a GPU.
        **kinds: the kind of each argument.
    """

    def declare(function: Callable[..., Any]) -> Model:
        declared = Model(
            name,
            function,
            kinds,
            example=dict(example or {}),
            source=source,
            requires=requires,
            footprint_formula=footprint,
            operations_formula=operations,
            efforts=efforts,
            implied_limits=dict(implied_limits or {}),
            tuning=tuning or Tuning(),
            all_sizes=all_sizes,
            prefers_float64=prefers_float64,
            fused=fused,
        )
        registry.register(name, declared)
        return declared

    return declare
