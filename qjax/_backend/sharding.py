"""Runs a function that knows nothing of meshes on arrays whose types name one.

JAX requires what a loop carries to have the same type at the start as later, and a type says how an array lies on a
mesh. A loop that starts from zeros and adds a sharded array breaks that rule, so the mesh is kept out of the types.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AxisType, NamedSharding, PartitionSpec

_VARYING = "manual_axis_type" if hasattr(jax.core.ShapedArray, "manual_axis_type") else "vma"

# An identity that changes only which manual axes a value's type says it varies over. It is sound around code that
# has no collectives, since each device then computes on its own shard whatever the types say.
_retype = Primitive("qjax_retype")
_retype.def_impl(lambda x, **_: x)
mlir.register_lowering(_retype, lambda _, x, **__: [x])
ad.deflinear2(_retype, lambda cotangent, _, *, old, new: [_retype.bind(cotangent, old=new, new=old)])
batching.defvectorized(_retype)


@_retype.def_abstract_eval
def _retyped(x: Any, *, old: Any, new: Any) -> Any:
    """Return the type `x` with the variation `new`."""
    sharding = x.sharding
    if sharding.mesh.empty:  # a type must name the mesh before it can name the mesh's axes
        sharding = sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return x.update(sharding=sharding, **{_VARYING: new})


def _variation(x: Any) -> Any:
    """Return JAX's own record of the mesh axes over which `x` differs between shards, inside `shard_map`."""
    return getattr(jax.typeof(x), _VARYING)


def _varying_axes(x: Any) -> frozenset[str]:
    """Return the names of the mesh axes over which `x` differs between shards; none outside `shard_map`."""
    variation = _variation(x)
    return frozenset(getattr(variation, "varying", variation))  # older versions of JAX record the names alone


def _shard_by_shard(function: Callable[[Any], Any], operands: Any, axes: frozenset[str]) -> Any:
    """Return `function(operands)` inside `shard_map`, hiding from `function` that they vary over the mesh `axes`."""

    def vary(x: Any) -> Any:
        """Mark an operand that all shards share as varying too, so that its gradient is summed over the shards."""
        return jax.lax.pcast(x, tuple(axes - _varying_axes(x)), to="varying")

    all_varying = jax.tree.map(vary, operands)
    varying = _variation(jax.tree.leaves(all_varying)[0])
    plain = _variation(0.0)
    hidden = jax.tree.map(lambda x: _retype.bind(x, old=varying, new=plain), all_varying)
    return jax.tree.map(lambda y: _retype.bind(y, old=plain, new=varying), function(hidden))


def is_on_mesh(operands: Any) -> bool:
    """Return whether the caller has set a mesh, or the type of an operand names one."""
    return not all(mesh.empty for mesh in _meshes(operands))


def without_explicit_mesh() -> contextlib.AbstractContextManager[Any]:
    """Return a scope in which a traced program does not record the caller's explicit mesh, so `off_mesh` can run it."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def is_sharded(given: Any, copy: Any) -> bool:
    """Return whether `given` is an array on several devices, which should be used in place of its NumPy `copy`."""
    is_copy = isinstance(given, jax.Array) and isinstance(copy, np.ndarray) and given.shape == copy.shape
    return is_copy and len(given.sharding.device_set) > 1


def _meshes(operands: Any) -> list[Any]:
    """Return the caller's mesh and the mesh of each operand. Any of them may be empty."""
    arrays = [leaf for leaf in jax.tree.leaves(operands) if isinstance(leaf, jax.Array)]
    return [jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)]


def _batch_spec(operands: Any, leading: list[tuple[int, ...]]) -> PartitionSpec:
    """Return how the broadcast batch lies on the mesh: each of its axes as in the first operand that shards it."""
    spec: list[Any] = [None] * max(map(len, leading), default=0)
    for leaf, batch_shape in zip(jax.tree.leaves(operands), leading, strict=True):
        own_spec = jax.typeof(leaf).sharding.spec[: len(batch_shape)]
        first_axis = len(spec) - len(batch_shape)  # broadcasting aligns the last axes
        for axis, mesh_axis in enumerate(own_spec, first_axis):
            if not spec[axis] and mesh_axis not in spec:
                spec[axis] = mesh_axis
    return PartitionSpec(*spec)


def off_mesh(function: Callable[[Any], Any], operands: Any, leading: list[tuple[int, ...]]) -> Any:
    """Return `function(operands)`, computed as if there were no mesh, and sharded as the operands' batch is.

    Call it under `jit`. `leading` gives the batch shape of each leaf of `operands`.
    """
    explicit_mesh = next((mesh for mesh in _meshes(operands) if AxisType.Explicit in mesh.axis_types), None)
    manual_axes = frozenset().union(*map(_varying_axes, jax.tree.leaves(operands)))
    if manual_axes:
        function = functools.partial(_shard_by_shard, function, axes=manual_axes)
    if explicit_mesh is None:
        return function(operands)
    with jax.sharding.use_abstract_mesh(explicit_mesh):
        sharding = NamedSharding(explicit_mesh, _batch_spec(operands, leading))
        return jax.sharding.auto_axes(function, axes=explicit_mesh.explicit_axes, out_sharding=sharding)(operands)
