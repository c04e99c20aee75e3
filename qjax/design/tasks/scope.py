"""The scope in which every search with concrete values runs."""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import ParamSpec, TypeVar

import jax

from qjax._backend.devices import explaining_full_device
from qjax._backend.placement import cpu_first
from qjax._backend.tracing import is_staging, own_settings

P = ParamSpec("P")
T = TypeVar("T")


def in_float64(search: Callable[P, T]) -> Callable[P, T]:
    """Make a search run in float64 and begin on the CPU, and refuse to run under a JAX transformation."""
    when_traced = (
        f"design.{search.__name__} searches with concrete values, so it cannot run under jit, vmap or grad. For a "
        "least or greatest value as a JAX function, use design.required or design.admissible. For many problems at "
        "once, pass arrays."
    )

    @functools.wraps(search)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        if _holds_tracer([*args, *kwargs.values()]) or is_staging():
            raise ValueError(when_traced)
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(own_settings())
            except ValueError as error:  # JAX does not let a transformed function set its mesh
                raise ValueError(when_traced) from error
            stack.enter_context(cpu_first())
            stack.enter_context(explaining_full_device())
            return search(*args, **kwargs)

    return scoped


def _holds_tracer(value: object) -> bool:
    """Return whether an argument holds a tracer. The keys of a user's dict need not be sortable, as a pytree's must."""
    if isinstance(value, Mapping):
        return any(map(_holds_tracer, value.values()))
    leaves = jax.tree.leaves(value, is_leaf=lambda node: isinstance(node, Mapping))
    return any(
        _holds_tracer(leaf) if isinstance(leaf, Mapping) else isinstance(leaf, jax.core.Tracer) for leaf in leaves
    )
