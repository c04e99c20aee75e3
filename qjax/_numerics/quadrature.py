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
    """Return the nodes and weights of the Gauss-Legendre rule on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


def _nearly_exponential(b: Array) -> tuple[Array, Array]:
    """Return (b^16 − 1)/(16 (b − 1)) and b^15.

    With b = 1 + g t, t times the first is a change of variable that grows like an exponential in t, and the second is
    its derivative. Both take products alone.
    """
    stretch, derivative = jnp.ones_like(b), jnp.ones_like(b)
    for _ in range(4):
        stretch = stretch * (0.5 + 0.5 * b)
        derivative = derivative * b
        b = b * b
    return stretch, derivative


def _fading_distance(quadratic: Array, linear: Array) -> Array:
    """Return the u > 0 at which quadratic u² + linear u = 2 `_DEPTH`, in the form that does not cancel."""
    root = jnp.hypot(linear, jnp.sqrt(8 * _DEPTH * quadratic))
    return jnp.where(linear > 0, 4 * _DEPTH / (root + linear), (root - linear) / (2 * quadratic))


def _gamma_nodes(m: Array, c: Array, rate: Array, left: Array, right: Array) -> tuple[Array, Array]:
    """Return the nodes and weights of `gamma_rule`: first those right of 0, then those left of it."""
    # The integrand has faded by these distances, as e^z − 1 − z >= z²/2 for z >= 0, and >= z²/(2 − z) below.
    ahead = _fading_distance(c * rate, 2 * (c - m))
    ahead_by_exponential = jnp.log1p(rate * (_DEPTH + m * ahead) / c) / rate
    ahead = jnp.fmin(jnp.fmin(ahead, ahead_by_exponential), right)
    behind = jnp.fmin(_fading_distance(m * rate, 2 * (m - c) - _DEPTH * rate), left)

    right_nodes, right_weights = _legendre(24)
    left_nodes, left_weights = _legendre(32)
    nodes = np.append(right_nodes, left_nodes)
    weights = np.append(right_weights, left_weights)
    is_right = np.arange(len(nodes)) < len(right_nodes)

    growth = (1 + behind * rate / _KNEE) ** (1 / 16)
    stretch, derivative = _nearly_exponential(1 + (growth - 1) * np.where(is_right, 0.0, nodes))
    stretch_at_end, _ = _nearly_exponential(growth)
    length = jnp.where(is_right, ahead, -behind / stretch_at_end)
    return length * nodes * stretch, jnp.abs(length) * weights * derivative


def gamma_rule(m: Array, c: Array, rate: Any, left: Array, right: Array) -> tuple[Array, Array]:
    """Return nodes u, and terms that sum to ∫ exp(m u − c (e^(rate u) − 1)/rate) du over [−left, right].

    The arguments are scalars, and `rate` may be 0. The integrand must be near its peak at u = 0, or have its knee
    there. It is steep to the right, where the nodes are spread evenly, and may be very long to the left, where they are
    crowded towards 0.
    """
    u, weights = _gamma_nodes(*lax.stop_gradient((m, c, rate * jnp.ones_like(m), left, right)))
    z = rate * u
    small = jnp.abs(z) < 0.25  # e^z − 1 − z cancels
    series = polynomial([1 / math.factorial(k + 2) for k in range(11)], jnp.where(small, z, 0.0))
    # Two forms of the exponent. The first would cancel far to the left if c ≫ m, and the second near the peak.
    near_peak = (m - c) * u - c * z * u * series
    far_from_peak = m * u - c * (jnp.exp(z) - 1) * ratio(1.0, rate)
    return u, weights * jnp.exp(jnp.where(small, near_peak, far_from_peak))


def concave_rule(exponent: Callable[[Array], Array], left: Array, right: Array) -> Array:
    """Return ∫ exp(exponent(u)) du over [−left, right], for a smooth concave exponent that peaks with 0 at u = 0."""
    nodes, weights = _legendre(40)
    sides = lax.stop_gradient(jnp.stack([-left, right]))[:, None]
    # Shorten each side by factors of √2 for as long as the integrand has faded at its end.
    shorter_sides = sides * 2.0 ** (-np.arange(1, 96) / 2)
    faded = lax.stop_gradient(exponent(shorter_sides)) < -_DEPTH
    ends = sides * 2.0 ** (-faded.sum(-1, keepdims=True) / 2)
    return (jnp.abs(ends) * weights * jnp.exp(exponent(ends * nodes))).sum()
