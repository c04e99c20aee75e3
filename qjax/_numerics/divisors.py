"""Whole steps in, and the greatest common divisor of, numbers that stand for decimals or simple fractions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.special import precision


def whole_steps(amount: Array, step: Any) -> Array:
    """How many whole steps fit in an amount: three of 0.1 fit in 0.3."""
    return jnp.floor(lax.stop_gradient(amount / step) * (1 + 4 * precision().eps))


def _is_whole(x: Array) -> Array:
    return ~(jnp.abs(x - jnp.round(x)) > 4 * precision().eps * x)


def _by_euclid(whole: Array) -> Array:
    def join(divisor: Array, x: Array) -> tuple[Array, None]:
        common, _ = lax.while_loop(lambda pair: pair[1] > 0, lambda pair: (pair[1], pair[0] % pair[1]), (x, divisor))
        return common, None

    return whole.min() / lax.scan(join, jnp.zeros(()), whole)[0]


def _by_continued_fractions(shares: Array) -> Array:
    def refine(count: Array, share: Array) -> tuple[Array, None]:
        def expand(state: Any) -> Any:
            rest, before, denominator = state
            rest = 1 / (rest - jnp.floor(rest))
            return rest, denominator, jnp.floor(rest) * denominator + before

        start = share * count, jnp.zeros(()), jnp.ones(())
        return count * lax.while_loop(lambda state: ~_is_whole(share * count * state[2]), expand, start)[2], None

    return lax.scan(refine, jnp.ones(()), shares)[0]


def parts_of_least(x: Array) -> Array:
    """How many times the greatest common divisor of a positive vector goes into its least entry."""
    shifted = x * 10.0 ** np.arange(7)[:, None]
    # A decimal is believed only while round-off is far below its last digit.
    decimal = jnp.all(_is_whole(shifted) & (shifted * precision().eps < 0.03), 1).at[0].max(jnp.all(x == jnp.round(x)))
    exact = _by_euclid(jnp.round(shifted[jnp.argmax(decimal)]))
    return jnp.where(decimal.any(), exact, _by_continued_fractions(x / x.min()))
