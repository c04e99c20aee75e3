"""Computes in float64 inside a program whose caller has it turned off.

A `with jax.enable_x64(True)` is not enough under `jit`: JAX differentiates, batches and lowers the code after that
scope has ended, and narrows parts of it. So the computation stays one primitive on float32 arrays, and each
transformation is applied to the function that it holds. That function is traced only inside the scope.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo
from jax.interpreters import ad, batching, mlir

from qjax._backend.padding import from_blocks, to_blocks
from qjax._backend.tracing import is_symbolic, numpy_promotion

FlatFunction = Callable[..., Sequence[Array]]
"""Takes the name of the platform and then arrays, and returns a list of arrays."""

_widened = Primitive("qjax_in_float64")
_widened.multiple_results = True


def _cast(arrays: Sequence[Array], dtype: Any) -> list[Array]:
    """Return the arrays with the floating ones converted to `dtype`."""
    return [x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in arrays]


def _replaced(items: Sequence[Any], places: Sequence[int], new_items: Sequence[Any]) -> list[Any]:
    """Return a copy of `items` with `new_items` at the indices `places`."""
    new = dict(zip(places, new_items, strict=True))
    return [new.get(i, old) for i, old in enumerate(items)]


def _restricted(function: FlatFunction, platform: str, args: Sequence[Array], places: Sequence[int]) -> Any:
    """Return `function` as a function of the arguments at the indices `places`, with the others fixed at `args`."""
    return lambda *some: function(platform, *_replaced(args, places, some))


def _bind(function: FlatFunction, args: Sequence[Any], results: Sequence[Any], lanes: int) -> Sequence[Array]:
    """Return the outputs of the primitive that applies `function` to `args` in float64.

    `results` gives their shapes and their types in the caller's precision. `lanes` is how many points of a `vmap` a CPU
    computes at a time.
    """
    shapes = tuple(jax.core.ShapedArray(x.shape, x.dtype) for x in results)
    return _widened.bind(*args, function=function, shapes=shapes, lanes=lanes)  # type: ignore[no-any-return]


def _run(*args: Array, **params: Any) -> Any:
    """Evaluate the primitive outside `jit`, by compiling it alone."""
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_widened.bind, **params))(*args)


def _lowering(wide: bool, platform: str, context: Any, *args: Any, function: Any, shapes: Any, **_: Any) -> Any:
    """Emit the primitive's code: widen the arguments if `wide`, apply the function, and narrow its results."""

    def converted(*narrow: Array) -> list[Array]:
        found = function(platform, *_cast(narrow, jnp.float64 if wide else jnp.float32))
        return [y.astype(shape.dtype) for y, shape in zip(found, shapes, strict=True)]

    if wide:  # under `jax.export`, the lengths of symbolic axes must be widened too
        wide_length = ir.RankedTensorType.get((), ir.IntegerType.get_signless(64))
        context = context.replace(dim_var_values=[stablehlo.convert(wide_length, n) for n in context.dim_var_values])
    with jax.enable_x64(wide), numpy_promotion():
        return mlir.lower_fun(converted, multiple_results=True)(context, *args)


def _jvp(primals: Any, tangents: Any, *, function: Any, shapes: Any, lanes: int) -> tuple[Any, Any]:
    """Return the primitive's outputs and their tangents.

    The tangents come from a second primitive, which finds the values again, so that no float64 array passes between.
    """
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]
    real = [i for i, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.floating)]

    def push_forward(platform: str, *args: Array) -> Any:
        values, directions = args[: len(primals)], args[len(primals) :]
        of_moving = _restricted(function, platform, values, moving)
        _, output_tangents = jax.jvp(of_moving, [values[i] for i in moving], list(directions))
        return [output_tangents[i] for i in real]

    moving_tangents = [tangents[i] for i in moving]
    real_tangents = _bind(push_forward, [*primals, *moving_tangents], [shapes[i] for i in real], lanes)
    zeros = [ad.Zero(shape.to_tangent_aval()) for shape in shapes]
    return _bind(function, primals, shapes, lanes), _replaced(zeros, real, real_tangents)


def _transpose(cotangents: Any, *args: Any, function: Any, lanes: int, **_: Any) -> list[Any]:
    """Return the cotangent of each argument in which the primitive is linear, and None for the others."""
    linear = [i for i, arg in enumerate(args) if ad.is_undefined_primal(arg)]
    used = [i for i, cotangent in enumerate(cotangents) if not isinstance(cotangent, ad.Zero)]
    zeros = [jnp.zeros(args[i].aval.shape, args[i].aval.dtype) for i in linear]

    def pull_back(platform: str, *given: Array) -> Any:
        values, used_cotangents = given[: len(args)], given[len(args) :]
        of_linear = _restricted(function, platform, values, linear)

        def used_outputs(*some: Array) -> list[Array]:
            outputs = of_linear(*some)
            return [outputs[i] for i in used]

        _, pull = jax.vjp(used_outputs, *(values[i] for i in linear))
        return pull(list(used_cotangents))

    operands = [*_replaced(args, linear, zeros), *(cotangents[i] for i in used)]
    found = _bind(pull_back, operands, [args[i].aval for i in linear], lanes)
    return _replaced([None] * len(args), linear, found)


def _batch(args: Any, axes: Any, *, function: Any, shapes: Any, lanes: int) -> tuple[Any, list[int]]:
    """Return the primitive's outputs under `vmap`, and their batch axes. A CPU takes `lanes` points at a time."""
    mapped = [i for i, axis in enumerate(axes) if axis is not None]
    args = _replaced(args, mapped, [jnp.moveaxis(args[i], axes[i], 0) for i in mapped])
    count = args[mapped[0]].shape[0]

    def over_rows(platform: str, *given: Array) -> Any:
        on_block = jax.vmap(_restricted(function, platform, given, mapped))
        columns = [given[i] for i in mapped]
        if platform != "cpu" or is_symbolic(count) or count <= lanes:
            return on_block(*columns)
        by_block = lax.map(lambda block: on_block(*block), [to_blocks(column, lanes) for column in columns])
        return [from_blocks(y, count) for y in by_block]

    results = [jax.ShapeDtypeStruct((count, *shape.shape), shape.dtype) for shape in shapes]
    lanes_left = 1 if is_symbolic(count) else max(lanes // max(count, 1), 1)  # for a further `vmap` around this one
    return _bind(over_rows, args, results, lanes_left), [0] * len(shapes)


_widened.def_abstract_eval(lambda *_, shapes, **__: shapes)
_widened.def_impl(_run)
mlir.register_lowering(_widened, functools.partial(_lowering, False, "other"))
for _platform in ("cpu", "cuda", "rocm"):
    mlir.register_lowering(_widened, functools.partial(_lowering, True, _platform), _platform)
ad.primitive_jvps[_widened] = _jvp
ad.primitive_transposes[_widened] = _transpose
batching.primitive_batchers[_widened] = _batch


def in_float64(function: Callable[[Any], Any], operands: Any, lanes: int) -> Any:
    """Return `function(operands)` as float32, computed in float64. A platform without float64 stays in float32.

    `function` must close over nothing traced, and its results must have the same shapes in either precision. Under
    `vmap` a CPU computes `lanes` points at a time, which should fit its cache.
    """
    leaves, structure = jax.tree.flatten(operands)

    @jax.jit  # traced once in each precision
    def of_leaves(*args: Array) -> Any:
        return function(jax.tree.unflatten(structure, args))

    def flat_function(_platform: str, *args: Array) -> list[Array]:
        return jax.tree.leaves(of_leaves(*args))

    with jax.enable_x64(True):
        wide_operands = [jax.ShapeDtypeStruct(x.shape, jnp.float64) for x in leaves]
        wide_results, result_structure = jax.tree.flatten(of_leaves.eval_shape(*wide_operands))
    results = [jax.ShapeDtypeStruct(y.shape, jax.dtypes.canonicalize_dtype(y.dtype)) for y in wide_results]
    return jax.tree.unflatten(result_structure, _bind(flat_function, leaves, results, lanes))
