"""Loop bounds shared by all lanes of a `vmap`.

A loop whose condition differs between lanes makes JAX select every carried array at every step, and turns a `cond`
into both branches. Reducing the condition over the lanes keeps them real branches and plain loops.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap


@custom_vmap
def lane_max(count: Array) -> Array:
    """The greatest value of an integer scalar over every enclosing `vmap`."""
    return count


@lane_max.def_vmap
def _lane_max_rule(_: int, __: Any, count: Array) -> tuple[Array, bool]:
    return lane_max(jnp.max(count, initial=0)), False


def any_lane(flag: Array) -> Array:
    """Whether `flag` holds anywhere, in any lane."""
    return lane_max(jnp.any(flag).astype(jnp.int32)) > 0
