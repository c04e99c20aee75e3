"""The least and greatest value of a law."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qjax.dist.continuous import Atoms, Deterministic, Uniform
from qjax.dist.derived import Discretized
from qjax.dist.discrete import Binomial, Geometric, Poisson, Table
from qjax.dist.law import Law


def _ends(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the least and the greatest of the `values` that have any weight."""
    possible = weights > 0
    return jnp.where(possible, values, jnp.inf).min(), jnp.where(possible, values, 0.0).max()


def support(law: Law) -> tuple[Any, Any]:
    """Return a lower and an upper bound on every draw of a single law. The upper one may be infinite."""
    match law:
        case Geometric():
            return law.minimum, jnp.where(law.mean > law.minimum, jnp.inf, law.minimum)
        case Poisson():
            return 0.0, jnp.where(law.mean > 0, jnp.inf, 0.0)
        case Binomial():
            low = jnp.where(law.mean < law.trials, 0.0, law.trials)
            return low, jnp.where(law.mean > 0, law.trials, 0.0)
        case Table():
            return _ends(jnp.arange(len(law.probabilities), dtype=float), law.probabilities)
        case Atoms():
            return _ends(law.values, law.weights)
        case Deterministic():
            return law.value, law.value
        case Uniform():
            return law.low, law.high
        case Discretized():
            low, high = support(law.law)
            return jnp.ceil(low / law._width()), jnp.ceil(high / law._width())
    return 0.0, jnp.inf
