"""Whole steps in, and the greatest common divisor of, numbers that stand for decimals or simple fractions."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.special import precision


def whole_steps(amount: Array, step: Any) -> Array:
    """Return how many whole steps fit in an amount, allowing for round-off: three of 0.1 fit in 0.3."""
    return jnp.floor(lax.stop_gradient(amount / step) * (1 + 4 * precision().eps))


def _is_whole(x: Array) -> Array:
    """Return whether x is a whole number but for round-off. NaN counts as whole, so that it ends a loop."""
    return ~(jnp.abs(x - jnp.round(x)) > 4 * precision().eps * x)


def _by_euclid(whole: Array) -> Array:
    """Return the least of a vector of whole numbers, divided by their greatest common divisor."""

    def euclid_step(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        larger, smaller = pair
        return smaller, larger % smaller

    def include(divisor: Array, x: Array) -> tuple[Array, None]:
        common, _ = lax.while_loop(lambda pair: pair[1] > 0, euclid_step, (x, divisor))
        return common, None

    divisor, _ = lax.scan(include, jnp.zeros(()), whole)
    return whole.min() / divisor


def _by_continued_fractions(ratios: Array) -> Array:
    """Return the least whole number that makes every entry of a vector whole when multiplied by it."""

    def include(multiplier: Array, ratio: Array) -> tuple[Array, None]:
        target = ratio * multiplier

        def is_fractional(state: tuple[Array, Array, Array]) -> Array:
            *_, denominator = state
            return ~_is_whole(target * denominator)

        def next_convergent(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            rest, previous_denominator, denominator = state
            rest = 1 / (rest - jnp.floor(rest))
            return rest, denominator, jnp.floor(rest) * denominator + previous_denominator

        *_, denominator = lax.while_loop(is_fractional, next_convergent, (target, jnp.zeros(()), jnp.ones(())))
        return multiplier * denominator, None

    multiplier, _ = lax.scan(include, jnp.ones(()), ratios)
    return multiplier


def parts_of_least(x: Array) -> Array:
    """Return how many times the greatest common divisor of a positive vector goes into its least entry.

    The entries are read as decimals of up to six places if they all are such, and otherwise as simple fractions.
    """
    shifted = x * 10.0 ** np.arange(7)[:, None]  # (decimal places, entry)
    # A decimal is believed only while round-off is far below its last digit, but a whole number always is.
    believable = _is_whole(shifted) & (shifted * precision().eps < 0.03)
    is_decimal = jnp.all(believable, 1).at[0].max(jnp.all(x == jnp.round(x)))
    as_whole_numbers = jnp.round(shifted[jnp.argmax(is_decimal)])
    return jnp.where(is_decimal.any(), _by_euclid(as_whole_numbers), _by_continued_fractions(x / x.min()))
