"""The least and greatest value of a law, which tell an impossible event from a merely rare one."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from qjax import dist


def _ends(values: Array, weights: Array) -> tuple[Array, Array]:
    return jnp.where(weights > 0, values, jnp.inf).min(), jnp.where(weights > 0, values, 0.0).max()


def support(law: dist.Law) -> tuple[Any, Any]:
    """Bounds on every draw of a single law."""
    match law:
        case dist.Geometric():
            return law.minimum, jnp.where(law.mean > law.minimum, jnp.inf, law.minimum)
        case dist.Poisson():
            return 0.0, jnp.where(law.mean > 0, jnp.inf, 0.0)
        case dist.Binomial():
            return jnp.where(law.mean < law.trials, 0.0, law.trials), jnp.where(law.mean > 0, law.trials, 0.0)
        case dist.Table():
            return _ends(jnp.arange(len(law.probabilities), dtype=float), law.probabilities)
        case dist.Atoms():
            return _ends(law.values, law.weights)
        case dist.Deterministic():
            return law.value, law.value
        case dist.Uniform():
            return law.low, law.high
        case dist.Discretized():
            least, most = support(law.law)
            return jnp.ceil(least / law.step), jnp.ceil(most / law.step)
    return 0.0, jnp.inf
