"""Loops under `vmap`: bounds that all lanes share, and a layout with the lanes side by side.

A lane is one element of a `vmap` batch. A loop whose condition differs between lanes makes JAX select every carried
array at every step, and a `cond` whose condition differs runs both branches. Reducing the condition over the lanes
keeps them plain loops and real branches.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap

from qjax._backend.compiler import by_platform
from qjax._backend.tracing import custom_jvp, numpy_promotion

_UNROLL = 64  # the most steps of a scan that an accelerator gets in one piece; more only lengthen compilation


@custom_vmap
def lane_max(count: Array) -> Array:
    """Return the greatest value of an integer scalar over every enclosing `vmap`."""
    return count


@lane_max.def_vmap
def _lane_max_rule(_: int, __: Any, count: Array) -> tuple[Array, bool]:
    return lane_max(jnp.max(count, initial=0)), False


def any_lane(flag: Array) -> Array:
    """Return whether any entry of `flag` is true, in any lane of any enclosing `vmap`."""
    return lane_max(jnp.any(flag).astype(jnp.int32)) > 0


def with_lanes(function: Callable[..., Any], batched_version: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` with its own rule for `vmap`, which then calls `batched_version(size, batched, *args)`.

    `size` is the number of lanes, and `batched` says which arrays have them, on their first axis. The function that
    is returned has no reverse-mode derivative, and takes no None.
    """
    mapped = custom_vmap(function)

    @mapped.def_vmap
    @numpy_promotion()
    def rule(size: int, batched: Any, *args: Any) -> tuple[Any, Any]:
        any_batched = any(jax.tree.leaves(batched))  # none is when JAX batches the tangents alone
        found = batched_version(size, tuple(batched), *args) if any_batched else function(*args)
        return found, jax.tree.map(lambda _: any_batched, found)

    return mapped


def lanes_last(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` changed so that each `vmap` gives it the lanes as one more trailing axis of every array.

    `function` must broadcast over trailing axes. `vmap` alone puts the lanes first in whatever a loop carries, so that
    an inner loop over the other axis has to transpose it.
    """

    def batched_version(size: int, batched: Any, *args: Any) -> Any:
        def to_last(x: Array, has_lanes: bool) -> Array:
            return jnp.moveaxis(x, 0, -1) if has_lanes else x[..., None]

        def to_first(y: Array) -> Array:
            return jnp.broadcast_to(jnp.moveaxis(y, -1, 0), (size, *y.shape[:-1]))

        found = mapped(*jax.tree.map(to_last, args, batched))
        return jax.tree.map(to_first, found)

    mapped = with_lanes(function, batched_version)
    return mapped


def in_one_row(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function` changed so that each `vmap` gives it all the lanes end to end, in flat vectors.

    `function` must work entry by entry on arrays of one shape. XLA fills its vector registers along the last axis
    only, which wastes most of them if that axis is short.
    """

    def batched_version(size: int, batched: Any, *args: Array) -> Any:
        pairs = zip(args, batched, strict=True)
        full = [x if has_lanes else jnp.broadcast_to(x, (size, *x.shape)) for x, has_lanes in pairs]
        flat_results = mapped(*(x.ravel() for x in full))
        return jax.tree.map(lambda y: y.reshape(full[0].shape), flat_results)

    mapped = with_lanes(function, batched_version)
    return mapped


def with_row(x: Array, row: Array, n: Array, axis: int = 0) -> Array:
    """Return `x` with `row` at the place n >= 0 of an axis, for an n that all lanes share. It has no reverse mode.

    `vmap` alone makes a scatter of this, for which XLA checks n and copies the old row.
    """

    def replace(x: Array, row: Array, n: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(x, row, n, axis, allow_negative_indices=False)

    def batched_version(size: int, batched: Any, x: Array, row: Array, n: Array) -> Array:
        pairs = zip((x, row), batched, strict=False)
        x, row = (y if has_lanes else jnp.broadcast_to(y, (size, *y.shape)) for y, has_lanes in pairs)
        return with_row(x, row, n, axis + 1)

    return with_lanes(replace, batched_version)(x, row, n)


def in_step(results: Any, arguments: Any) -> Any:
    """Return `results` unchanged in value, but under `vmap` with the lanes of all the `arguments` on their first axis.

    A `custom_jvp` needs this if its rule finds the value in another way than the function does. JAX takes the lanes of
    both to lie on the same axis, and under `jit` it does not check.
    """
    # This is always true, but it depends on every argument, and so it has the lanes of each.
    true = jnp.stack([jnp.any(leaf != leaf) for leaf in jax.tree.leaves(arguments)]).any() | True

    def aligned(x: Array) -> Array:
        with_every_lane = jnp.where(true, x, jnp.zeros_like(x))
        return with_every_lane[None].reshape(jnp.shape(x))  # a reshape moves the lanes to the first axis

    return jax.tree.map(aligned, results)


def tuned(plain: Callable[..., Any], fast: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function that is evaluated by `fast` and differentiated through `plain`.

    Both must give the same values, and neither may close over anything traced.
    """
    function = custom_jvp(lambda *args: in_step(fast(*args), args))

    @function.defjvp
    def rule(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value, tangent = jax.jvp(plain, primals, tangents)
        return in_step(value, primals), tangent

    return function


def scan_in_strides(step: Callable[..., Any], start: Any, inputs: Any, stride: int) -> tuple[Any, Any]:
    """Return `lax.scan(step, start, inputs)`, with `stride` steps in each trip of the loop on an accelerator.

    There a trip launches a few kernels and writes its carry to memory, however many steps it has.
    """
    plain = functools.partial(jax.lax.scan, step)
    return by_platform(start, inputs, cpu=plain, accelerator=functools.partial(plain, unroll=stride))


def recursion(function: Callable[..., Any]) -> Callable[..., Any]:
    """Return `function(*args, scan=...)` as a function of `args` alone, with its scans run as suits the platform.

    `function` must broadcast over trailing axes, where it gets the lanes. An accelerator also gets the scans unrolled,
    since it pays for each step with launches. Derivatives are unrolled there too, and keep the lanes first.
    """
    plain = functools.partial(function, scan=jax.lax.scan)
    unrolled = functools.partial(function, scan=functools.partial(jax.lax.scan, unroll=_UNROLL))
    for_the_platform = functools.partial(by_platform, cpu=plain, accelerator=unrolled)
    return tuned(for_the_platform, lanes_last(for_the_platform))
