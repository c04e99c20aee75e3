"""What JAX is doing around a call: whether it traces, and the settings under which qjax's own code is traced."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np


def is_traced(tree: Any) -> bool:
    """Return whether any number in `tree` is a tracer: a placeholder of a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known_value(leaf: Any) -> Any:
    """Return the concrete value of an array. It has one under `grad` too; under `jit` or `vmap` this gives None."""
    return leaf.to_concrete_value() if isinstance(leaf, jax.core.Tracer) else leaf


def is_known(tree: Any) -> bool:
    """Return whether every number in `tree` has a `known_value`."""
    return all(known_value(leaf) is not None for leaf in jax.tree.leaves(tree))


def is_symbolic(length: Any) -> bool:
    """Return whether the length of an axis is left open, as a batch size may be under `jax.export`."""
    return not isinstance(length, int | np.integer)


def stand_in(traced: jax.Array | np.ndarray) -> np.ndarray:
    """Return ones with the shape and type of a traced array. An axis of symbolic length gets the length 2."""
    return np.ones([2 if is_symbolic(length) else length for length in traced.shape], traced.dtype)


def is_staging() -> bool:
    """Return whether a caller's `jit` or loop is recording, so that even results of concrete values are tracers."""
    return is_traced(jax.device_put(0.0))


@contextlib.contextmanager
def numpy_promotion() -> Iterator[None]:
    """Mix ranks and types as NumPy does, however strict the caller is with its own code. Also a decorator."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@contextlib.contextmanager
def own_settings(float64: bool = True) -> Iterator[None]:
    """In this thread, use the given precision, NumPy's promotion and no mesh, whatever the caller has set.

    It is for work that qjax runs from start to end, such as a sweep or a search.
    """
    with jax.enable_x64(float64), jax.set_mesh(None), numpy_promotion():
        yield


class custom_jvp(jax.custom_jvp):
    """`jax.custom_jvp` whose rule runs under `numpy_promotion`.

    JAX may trace the rule long after the function has returned, when the caller's stricter settings are back.
    """

    def defjvp(self, jvp: Callable[..., Any], symbolic_zeros: bool = False) -> Callable[..., Any]:
        return super().defjvp(numpy_promotion()(jvp), symbolic_zeros)
