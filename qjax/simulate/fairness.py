"""Balanced fairness on a link with a queue.

With x calls of each class holding n units, Φ(x) = Σ t_i Φ(x − e_i) / min(n, V), and class i ends at the rate
Φ(x − e_i)/Φ(x). That is x_i while n <= V, and less beyond.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax.simulate.driver import as_index

Speed = Callable[[Array, Array, Array], Array]
"""Takes a link, its calls by class and one class. Returns the rate, at most 1, at which each such call ends."""


def table_shape(demands: tuple[int, ...], units: int) -> tuple[int, ...]:
    """Return the shape of the table of Φ: the number of all calls, then the calls of each class but the narrowest."""
    return tuple(units // t + 1 for t in sorted(demands))


def _log_balance(demands: tuple[int, ...], capacity: Array, units: int) -> Array:
    """Return log Φ in the shape `table_shape`, for rising demands. States of k calls depend only on those of k − 1."""
    length, *shape = table_shape(demands, units)
    others = np.indices(shape, sparse=True)
    # The units that the wider calls hold beyond what as many of the narrowest would.
    extra = sum((t - demands[0]) * jnp.asarray(x, float) for t, x in zip(demands[1:], others, strict=True))

    def level(below: Array, calls: Array) -> tuple[Array, Array]:
        total = np.log(demands[0]) + below
        for axis, t in enumerate(demands[1:]):
            one_fewer = jnp.where(others[axis] > 0, np.log(t) + jnp.roll(below, 1, axis), -jnp.inf)
            total = jnp.logaddexp(total, one_fewer)
        served = jnp.minimum(calls * demands[0] + extra, jnp.maximum(capacity, 1))
        return total - jnp.log(served), below

    empty = jnp.full(shape, -jnp.inf).at[(0,) * len(shape)].set(0.0)
    return lax.scan(level, empty, jnp.arange(1.0, length + 1))[1]


def balanced_speed(demands: tuple[int, ...], capacities: Array, units: int) -> Speed:
    """Return the `Speed` on links of these capacities, none of which holds more than `units` with its queue."""
    tables = jax.vmap(lambda capacity: _log_balance(tuple(sorted(demands)), capacity, units).ravel())(capacities)
    shape = table_shape(demands, units)
    along = np.cumprod([1, *shape[:0:-1]])[::-1]
    # A call moves one place along the first axis, and one along that of its own class.
    strides_by_rank = np.append(along[0], along[0] + along[1:])
    rank_of_class = np.argsort(np.argsort(demands))
    strides = jnp.asarray(strides_by_rank[rank_of_class], jnp.int32)

    def speed(link: Array, calls: Array, call_class: Array) -> Array:
        here = (as_index(calls) * strides).sum()
        fewer, now = tables.at[link, jnp.stack([here - strides[call_class], here])].get(mode="clip")
        return jnp.exp(fewer - now) / calls[call_class]

    return speed
