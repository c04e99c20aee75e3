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
"""From a link, its calls by class and one class: the rate at which each call of that class ends, at most 1."""


def table_shape(demands: tuple[int, ...], units: int) -> tuple[int, ...]:
    """Φ is kept by the number of all calls, and then by the calls of each class but the narrowest."""
    return tuple(units // t + 1 for t in sorted(demands))


def _log_balance(demands: tuple[int, ...], capacity: Array, units: int) -> Array:
    """log Φ for ascending demands. The states with k calls depend only on those with k − 1."""
    length, *shape = table_shape(demands, units)
    others = np.indices(shape, sparse=True)
    extra = sum((t - demands[0]) * jnp.asarray(x, float) for t, x in zip(demands[1:], others, strict=True))

    def level(below: Array, calls: Array) -> tuple[Array, Array]:
        total = np.log(demands[0]) + below
        for axis, t in enumerate(demands[1:]):
            total = jnp.logaddexp(total, jnp.where(others[axis] > 0, np.log(t) + jnp.roll(below, 1, axis), -jnp.inf))
        return total - jnp.log(jnp.minimum(calls * demands[0] + extra, jnp.maximum(capacity, 1))), below

    empty = jnp.full(shape, -jnp.inf).at[(0,) * len(shape)].set(0.0)
    return lax.scan(level, empty, jnp.arange(1.0, length + 1))[1]


def balanced_speed(demands: tuple[int, ...], capacities: Array, units: int) -> Speed:
    """The speed of calls on links of these capacities, none of which holds more than `units` with its queue."""
    tables = jax.vmap(lambda capacity: _log_balance(tuple(sorted(demands)), capacity, units).ravel())(capacities)
    shape = table_shape(demands, units)
    along = np.cumprod([1, *shape[:0:-1]])[::-1]
    # A call moves one place along the first axis, and one along that of its own class.
    strides = jnp.asarray(np.append(along[0], along[0] + along[1:])[np.argsort(np.argsort(demands))], jnp.int32)

    def speed(link: Array, calls: Array, kind: Array) -> Array:
        here = (as_index(calls) * strides).sum()
        fewer, now = tables.at[link, jnp.stack([here - strides[kind], here])].get(mode="clip")
        return jnp.exp(fewer - now) / calls[kind]

    return speed
