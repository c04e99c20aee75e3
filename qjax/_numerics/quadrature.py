"""Fixed Gauss-Legendre rules for the single-peaked integrals behind the Erlang family.

A rule costs the same at any size. Its nodes carry no derivative, so every derivative of a sum over them is the same
rule applied to the derivative of the integrand.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.special import polynomial, ratio

_DEPTH = 36.0  # an integrand is cut off where it has fallen to exp(−depth) of its peak
_KNEE = 2.0  # a left side longer than this has its nodes crowded


def _legendre(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _nearly_exponential(b: Array) -> tuple[Array, Array]:
    """(b^16 − 1)/(16 (b − 1)) and b^15: a change of variable and its slope, like e^y − 1 but of products alone."""
    spread, slope = jnp.ones_like(b), jnp.ones_like(b)
    for _ in range(4):
        spread, slope, b = spread * (0.5 + 0.5 * b), slope * b, b * b
    return spread, slope


def gamma_rule(m: Array, c: Array, rate: Any, left: Array, right: Array) -> tuple[Array, Array]:
    """Nodes u and terms that sum to ∫ exp(m u − c (e^(rate u) − 1)/rate) du over [−left, right].

    The integrand must be near its peak at u = 0, or have its knee there. It is steep to the right, where the nodes are
    spread evenly, and may be very long to the left, where they are crowded towards 0. `rate` may be 0.
    """
    m0, c0, rate0, left, right = lax.stop_gradient((m, c, rate * jnp.ones_like(m), left, right))

    def reach(curvature: Array, slope: Array) -> Array:
        """Where curvature u² + slope u = 2 depth."""
        root = jnp.hypot(slope, jnp.sqrt(8 * _DEPTH * curvature))
        return jnp.where(slope > 0, 4 * _DEPTH / (root + slope), (root - slope) / (2 * curvature))

    # From e^z − 1 − z >= z²/2 for z >= 0, and >= z²/(2 − z) below.
    ahead = reach(c0 * rate0, 2 * (c0 - m0))
    ahead = jnp.fmin(jnp.fmin(ahead, jnp.log1p(rate0 * (_DEPTH + m0 * ahead) / c0) / rate0), right)
    behind = jnp.fmin(reach(m0 * rate0, 2 * (m0 - c0) - _DEPTH * rate0), left)

    (near, near_weights), (far, far_weights) = _legendre(24), _legendre(32)
    growth = (1 + behind * rate0 / _KNEE) ** (1 / 16)
    nodes = np.append(near, far)
    spread, density = _nearly_exponential(1 + (growth - 1) * np.append(0 * near, far))
    length = jnp.where(np.arange(len(nodes)) < len(near), ahead, -behind / _nearly_exponential(growth)[0])
    u, weights = length * nodes * spread, jnp.abs(length) * np.append(near_weights, far_weights) * density

    z = rate * u
    small = jnp.abs(z) < 0.25  # e^z − 1 − z cancels
    series = polynomial([1 / math.factorial(k + 2) for k in range(11)], jnp.where(small, z, 0.0))
    bend = jnp.where(small, z * u * series, (jnp.exp(z) - 1 - z) * ratio(1.0, rate))
    return u, weights * jnp.exp((m - c) * u - c * bend)


def concave_rule(exponent: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """∫ exp(exponent(u)) du over [−left, right], for a smooth concave exponent that peaks with 0 at u = 0."""
    nodes, weights = _legendre(40)
    sides = lax.stop_gradient(jnp.stack([-left, right]))[:, None]
    trials = sides * 2.0 ** (-np.arange(1, 96) / 2)
    fallen = lax.stop_gradient(exponent(trials)) < -_DEPTH
    ends = sides * 2.0 ** (-fallen.sum(-1, keepdims=True) / 2)
    return (jnp.abs(ends) * weights * jnp.exp(exponent(ends * nodes))).sum()
