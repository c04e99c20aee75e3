"""Numerical inversion of Laplace transforms: a damped Fourier series under a smooth filter.

Abate and Whitt, "The Fourier-series method for inverting transforms of probability distributions" (1992).
"""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._numerics.special import precision

TERMS = 256
"""Values of the transform for each point. They resolve features down to about a fiftieth of `at`."""


def invert_cdf(transform: Callable[[Array], Array], at: Array) -> Array:
    """Return the mass on (0, at] of a measure with no atom at 0, for a scalar `at`. It is 0 for a negative one.

    `transform` maps a complex vector s to the integral of exp(−s t) over the measure.

    The series has the period 4 `at`. The next period leaks in by exp(−damping), and round-off grows by
    exp(damping/4), which the damping balances.
    """
    limits = precision()
    k = np.arange(TERMS)
    damping = -0.7 * math.log(limits.eps)
    nodes = (damping + 2j * np.pi * k) / 4
    taper = np.array([math.erfc((i / TERMS - 0.6) * 11) / 2 for i in k])
    weights = np.where(k == 0, 0.25, 0.5) * taper * math.exp(damping / 4) * 1j ** (k % 4) / nodes
    # Below the shortest time that can be resolved the mass is taken to be linear, which gives its derivative at 0.
    shortest = float(limits.tiny) ** 0.25
    resolved = jnp.where(at < 0, 1.0, jnp.where(at > shortest, at, shortest))
    mass = (weights * transform(jnp.divide(nodes, resolved))).real.sum()
    return mass * jnp.where(at < 0, 0.0, jnp.where(at > shortest, 1.0, at / shortest))
