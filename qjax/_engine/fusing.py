"""When a model's fused kernel (see `Fused`) replaces it, and how a point and its derivatives come from that kernel."""

import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qjax._backend import mosaic
from qjax._backend.devices import devices, on_cpu
from qjax._backend.lanes import in_one_row
from qjax._declare import Declaration, Extent, Fused, Fusion
from qjax._engine.program import Program
from qjax._numerics.partials import Moving, by_partials

MIN_POINTS = 2**12
"""Fewer points than this take the model a few milliseconds, which a kernel of its own would not repay."""


def _is_switched_off() -> bool:
    setting = os.environ.get("QJAX_KERNELS", "").strip().lower()
    if setting not in ("", "on", "off"):
        raise ValueError(f"QJAX_KERNELS must be on or off, got {setting!r}")
    return setting == "off"


def fused_program(program: Program, operands: Mapping[str, Any], num_points: int) -> Program | None:
    """Return a copy of `program` that uses the model's kernel on the default device, or None if it should not.

    `operands` are the arguments at one of the `num_points` points.
    """
    model, setup = program.model, program.setup
    if not isinstance(model, Declaration) or model.fused is None or num_points < MIN_POINTS or _is_switched_off():
        return None
    fused, sizes = model.fused, {name: extent.value for name, extent in setup.extents}
    fields = tuple(dict.fromkeys([*program.chosen(model.fields), *program.judged]))
    if setup.one_pass is not None or None in sizes.values() or not set(fields) <= set(fused.fields):
        return None
    state = model.apply(fused.state, setup, **sizes) * (2 if program.gradients else 1)
    if state > mosaic.MAX_STATE or not model.apply(fused.applies, setup, **{**operands, **sizes}):
        return None
    pays_on_cpu = fused.for_cpu and not program.gradients  # there one reverse pass beats a lane for each direction
    if not (pays_on_cpu if on_cpu() else mosaic.has_kernels(devices()[0])):
        return None
    return replace(program, setup=setup._replace(fusion=Fusion(fields, for_gpu=not on_cpu())))


def _unstacked(array: Array) -> Any:
    """Return the entries of an array in nested lists."""
    return [_unstacked(part) for part in array] if array.ndim else array


def fused_result(fused: Fused, fusion: Fusion, arguments: Mapping[str, Any], static: Mapping[str, Any]) -> Any:
    """Return a model's result at one point from its kernel, under tracing. `vmap` then gives the kernel its lanes.

    `arguments` are those of the model's function, and `static` are the static ones among them.
    """
    constants = {name: value.value for name, value in arguments.items() if isinstance(value, Extent)} | dict(static)
    varying = {name: value for name, value in arguments.items() if name not in constants}
    numbers, structure = jax.tree.flatten(jax.tree.map(_unstacked, varying))

    def function(*vectors: Array) -> Any:
        result = fused.function(**jax.tree.unflatten(structure, vectors), **constants)
        unwanted = [name for name in getattr(result, "_fields", ()) if name not in fusion.fields]
        return result._replace(**dict.fromkeys(unwanted)) if unwanted else result

    def over_lanes(function: Callable[..., Any]) -> Callable[..., Any]:
        return in_one_row(mosaic.as_kernel(function) if fusion.for_gpu else function)

    result = by_partials(function, *numbers, quick=over_lanes(function), method=functools.partial(_forward, over_lanes))
    return jax.tree.map(jnp.asarray, result, is_leaf=lambda part: isinstance(part, list))


def _forward(over_lanes: Callable[..., Any], function: Callable[..., Any], moving: Moving, *numbers: Array) -> Any:
    """Return `function(*numbers)` and its Jacobian in the `moving` numbers, along a new last axis of each result.

    Each direction takes a lane of its own. So one kernel serves them all, and a thread holds only one tangent.
    """

    def with_tangent(*vectors: Array) -> tuple[Any, Any]:
        point, direction = vectors[: len(numbers)], vectors[len(numbers) :]
        return jax.jvp(lambda moved: function(*moving.put(point, moved)), (moving.take(point),), (list(direction),))

    directions = jnp.eye(len(moving.places), dtype=numbers[0].dtype)
    repeated = [jnp.broadcast_to(number, len(directions)) for number in numbers]
    values, partials = over_lanes(with_tangent)(*repeated, *directions)
    return jax.tree.map(lambda value: value[0], values), partials
