"""The law of the SINR of users spread evenly over a disc, with path loss and log-normal shadowing.

At the share d of the radius, the mean SINR in dB exceeds that at the edge by −10 exponent log10 d. Since d² is uniform,
this gain is exponential, with the mean `gain` = 5 exponent / ln 10. Shadowing adds a normal term of deviation σ. So,
for a threshold x dB above the mean at the edge, and with z = x/σ and k = σ/gain,

    P(SINR < threshold) = Φ(z) − h(k),    where h(s) = exp(s²/2 − s z) Φ(z − s).
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc

from qjax._numerics.special import off_zero, ratio

_FAR = 40.0  # this many deviations from the mean, a normal tail is 0 in float64
_FRACTION_FROM, _FRACTION_TERMS = 5.0, 24
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def _normal_cdf(z: Array) -> Array:
    return erfc(-z * math.sqrt(0.5)) / 2


def _normal_density(z: Array) -> Array:
    return jnp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def _mills_ratio(a: Array) -> Array:
    """Return Φ(−a)/φ(a) for a >= `_FRACTION_FROM`, by Laplace's continued fraction."""
    denominator = a
    for term in range(_FRACTION_TERMS, 0, -1):
        denominator = a + term / denominator
    return 1 / denominator


def _lifted(z: Array, s: Array, s_times_z: Array) -> Array:
    """Return h(s): the share of users that shadowing puts below the threshold at the edge, but path gain lifts above.

    The product s z is passed apart, since it stays finite where there is no shadowing and z is infinite.
    """
    in_tail = s - z > _FRACTION_FROM
    from_tail = _normal_density(z) * _mills_ratio(jnp.where(in_tail, s - z, _FRACTION_FROM))
    directly = jnp.exp(jnp.where(in_tail, 0.0, s**2 / 2 - s_times_z)) * _normal_cdf(z - s)
    return jnp.where(in_tail, from_tail, directly)


def _below_and_above(margins: Array, gain: Array, shadowing: Array) -> tuple[Array, Array]:
    """Return the shares of users below and above each threshold, both with all their digits however small.

    `margins` has the axis (threshold), in dB above the mean SINR at the edge.
    """
    k, k_times_z = shadowing / gain, margins / gain
    near = jnp.abs(margins) < (_FAR + k) * shadowing
    z = jnp.where(near, ratio(margins, jnp.where(near, shadowing, 1.0)), jnp.sign(margins) * (_FAR + k))
    lifted = _lifted(z, k, k_times_z)

    # Where k and k z are small, Φ(z) − h(k) cancels. It is h(0) − h(k), so integrate −h'(s) = (z − s) h(s) + φ(z).
    cancels = jnp.maximum(k, k_times_z) < 0.1
    fractions = jnp.asarray((_NODES[:, None] + 1) / 2)
    at_nodes = _lifted(z, fractions * k, fractions * k_times_z)
    integrand = (k_times_z - fractions * k**2) * at_nodes + k * _normal_density(z)
    integral = (_WEIGHTS[:, None] / 2 * integrand).sum(0)

    below = jnp.where(cancels, integral, _normal_cdf(z) - lifted)
    return below, jnp.where(below < 0.5, 1 - below, _normal_cdf(-z) + lifted)


def band_shares(edge_sinr: Array, exponent: Array, shadowing: Array, thresholds: Array) -> Array:
    """Return the share of users (band,) below the first of `thresholds` (threshold,), between each two, and above."""
    gain = exponent * (5 / math.log(10))
    below, above = _below_and_above(thresholds - edge_sinr, gain, off_zero(shadowing))
    # Each band is a difference of the two smaller numbers, so that a band far in either tail keeps its digits.
    between = jnp.where(below[1:] < 0.5, below[1:] - below[:-1], above[:-1] - above[1:])
    return jnp.concatenate([below[:1], between, above[-1:]])
