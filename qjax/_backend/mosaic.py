"""Runs a function of lane vectors as one GPU kernel, with a point on each thread. Only this module uses Pallas.

Pallas is experimental, and its Mosaic GPU compiler may abort the process for a card that it does not know. So kernels
are made only for the cards and the versions of JAX that `make gpu-check` has compiled them for.
"""

import functools
import importlib
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun

CHECKED_JAX = ("0.10.2", "0.11.2", "0.12.1")
CHECKED_CARDS = ("9.0",)
"""Compute capabilities. 9.0 is Hopper: the H100 and the H200."""

MAX_STATE = 240
"""The most float64 numbers that a thread may hold. Half fit in its 255 registers. The others spill, and with two blocks
on a multiprocessor they then fill the 256 kB that it has for its cache and its shared memory."""

_LANES = 128  # the threads of a block: one warpgroup
_WHOLE = [()] if jax.__version_info__ < (0, 11) else []  # the index that `load` once required


def _mosaic() -> ModuleType:
    """Return Pallas's Mosaic GPU. It is imported late, since that takes a second."""
    return importlib.import_module("jax.experimental.pallas.mosaic_gpu")


def has_kernels(device: jax.Device) -> bool:
    """Return whether kernels have been checked for this device and for the installed JAX."""
    if jax.__version__ not in CHECKED_JAX or getattr(device, "compute_capability", None) not in CHECKED_CARDS:
        return False
    _mosaic()  # a program from the cache is never traced, and still needs the runtime that this import sets up
    return True


def _rewritten(equation: JaxprEqn) -> JaxprEqn:
    """Return an equation in primitives that Mosaic has rules for. It lacks those that only serve differentiation."""
    if equation.primitive.name == "add_any":
        return equation.replace(primitive=lax.add_p)
    if equation.primitive.name == "stop_gradient":  # max(x, x) is x
        return equation.replace(primitive=lax.max_p, invars=2 * list(equation.invars))
    if equation.primitive.name == "custom_jvp_call":  # becomes a plain call
        called = jax.jit(jaxpr_as_fun(_portable(equation.params["call_jaxpr"])))
        (call,) = jax.make_jaxpr(called)(*(argument.aval for argument in equation.invars)).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)
    return equation.replace(params={name: _portable(value) for name, value in equation.params.items()})


def _portable(part: Any) -> Any:
    """Return a jaxpr with every equation `_rewritten`, at any depth. Anything else is returned as it is."""
    if isinstance(part, Jaxpr):
        return part.replace(eqns=[_rewritten(equation) for equation in part.eqns])
    return part.replace(jaxpr=_portable(part.jaxpr)) if isinstance(part, ClosedJaxpr) else part


def as_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` as one kernel. It takes arrays of one shape, works entry by entry, and returns such arrays."""
    mosaic = _mosaic()

    @functools.cache
    def traced(count: int, dtype: jnp.dtype) -> tuple[ClosedJaxpr, Any]:
        jaxpr, results = jax.make_jaxpr(function, return_shape=True)(*[jax.ShapeDtypeStruct((_LANES,), dtype)] * count)
        return _portable(jaxpr), jax.tree.structure(results)

    def run(*arrays: Array) -> Any:
        shape, size, dtype = arrays[0].shape, arrays[0].size, arrays[0].dtype
        jaxpr, structure = traced(len(arrays), dtype)
        layout = mosaic.Layout.WG_STRIDED((_LANES,), vec_size=1)

        def one_block(*refs: Any) -> None:
            own = jax.ds(lax.axis_index("block") * jnp.int32(_LANES), _LANES)
            inputs = [mosaic.load(ref.at[own], *_WHOLE, layout=layout, optimized=False) for ref in refs[: len(arrays)]]
            for ref, value in zip(refs[len(arrays) :], jaxpr_as_fun(jaxpr)(*inputs), strict=True):
                ref[own] = mosaic.layout_cast(value, layout)

        padded = [jnp.pad(array.ravel(), (0, -size % _LANES)) for array in arrays]
        kernel = mosaic.kernel(
            one_block,
            out_type=[jax.ShapeDtypeStruct(padded[0].shape, dtype)] * structure.num_leaves,
            grid=(len(padded[0]) // _LANES,),
            grid_names=("block",),
            compiler_params=mosaic.CompilerParams(lowering_semantics=mosaic.LoweringSemantics.Warpgroup),
        )
        return jax.tree.unflatten(structure, [output[:size].reshape(shape) for output in kernel(*padded)])

    return run
