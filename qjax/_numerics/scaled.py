"""Sums and recursions of positive terms, rescaled so that they neither overflow nor cancel."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.bits import quick_log
from qjax._numerics.special import precision


def sums_after(x: Array) -> Array:
    """Return Σ_{j>k} x[j] for each k of the last axis, added from the far end so that a small tail keeps its digits."""
    following = jnp.pad(x[..., 1:], [(0, 0)] * (x.ndim - 1) + [(0, 1)])
    return lax.cumsum(following, x.ndim - 1, reverse=True)


def linear_recursion(factors: Array, sources: Array, log_gains: Array | float = 0.0) -> tuple[Array, Array]:
    """Solve x[k] = factors[k] exp(log_gains[k]) x[k−1] + sources[k] from x[−1] = 0, for non-negative vectors.

    Returns x divided by a scale near its greatest entry, and the logarithm of that scale. Each entry has a scale of its
    own on the way, so x may sink below the floating-point range and rise again. Scales and gains carry no derivative.
    """
    limits = precision()
    max_exponent = -0.69 * limits.minexp  # exp(±max_exponent) is still a normal number
    gains = lax.stop_gradient(log_gains) + jnp.zeros_like(factors)
    # A factor of 0 counts as eps: the entries after it then keep a scale at which their derivatives are finite.
    safe_factors = lax.stop_gradient(jnp.where(factors > 0, factors, limits.eps))
    log_factors = (quick_log(safe_factors) + gains).at[0].set(0.0)
    log_sources = jnp.where(sources > 0, quick_log(lax.stop_gradient(sources)), -jnp.inf)

    def step(carry: Any, terms: Any) -> tuple[Any, Any]:
        """Advance by one entry, which is held as x × exp(log_scale)."""
        x, log_scale = carry
        factor, source, gain, log_factor, log_source = terms
        new_log_scale = jnp.maximum(log_scale + log_factor, log_source)
        carried = factor * jnp.exp(log_scale - new_log_scale + gain) * x
        added = source * jnp.exp(jnp.minimum(-new_log_scale, max_exponent))
        entry = (carried + added, new_log_scale)
        return entry, entry

    first_log_scale = jnp.where(sources[0] > 0, log_sources[0], 0.0)
    start = (jnp.zeros_like(sources[0]), first_log_scale)
    _, (x, log_scales) = lax.scan(step, start, (factors, sources, gains, log_factors, log_sources))
    common_log_scale = jnp.where(x > 0, log_scales, first_log_scale).max()
    return x * jnp.exp(jnp.minimum(log_scales - common_log_scale, max_exponent / 3)), common_log_scale


def running_product(factors: Array, log_gains: Array | float = 0.0) -> tuple[Array, Array]:
    """Return 1, f[0], f[0] f[1], ... divided by a scale, and the logarithm of that scale.

    Here f = factors × exp(log_gains), a non-negative vector. The scale is near the greatest product.
    """
    gains = jnp.pad(log_gains + jnp.zeros_like(factors), (1, 0))
    only_first = (jnp.arange(len(factors) + 1) == 0).astype(factors.dtype)
    return linear_recursion(jnp.pad(factors, (1, 0), constant_values=1.0), only_first, gains)
