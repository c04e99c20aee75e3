"""Capped root finding, differentiated implicitly in both modes and to any order."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.special import precision


class Solution(NamedTuple):
    """Where an iteration stopped, and whether it met its tolerance there."""

    value: Array
    converged: Array
    iterations: Array


def implicit_root(residual: Callable[[Array], Array], value: Array) -> Array:
    """`value`, a scalar root of `residual` found by any means, with the derivatives that a root has."""

    def divide(slope: Callable[[Array], Array], change: Array) -> Array:
        steepness = slope(jnp.ones_like(change))
        return change / jnp.where(steepness == 0, jnp.inf, steepness)

    return lax.custom_root(residual, lax.stop_gradient(value), lambda _, root: root, divide)


class _Search(NamedTuple):
    x: Array
    previous: Array
    previous_residual: Array
    low: Array
    high: Array
    steps: tuple[Array, Array]
    done: Array
    iterations: Array


def search_root(
    residual: Callable[[Array], Any],
    start: Any,
    low: Any,
    high: Any,
    *,
    slope: Any = None,
    rtol: float | None = None,
    atol: Any = 0.0,
    cap: int = 100,
) -> Solution:
    """The root in [low, high] of a scalar function that is negative below it and positive above. No derivatives.

    With `slope`, a guess of the derivative at `start`, the steps are secant steps. Without it `residual` returns its
    value and derivative, and they are Newton's. A step that leaves the bracket or stalls gives way to bisection.
    The search ends with the first step below `atol + rtol |x|`, and takes that step; a NaN ends it at once.
    """
    tolerance = float(precision().eps) ** 0.7 if rtol is None else rtol

    def advance(s: _Search) -> _Search:
        if slope is None:
            value, steepness = residual(s.x)
        else:
            value = residual(s.x)
            steepness = jnp.where(s.iterations == 0, slope, (value - s.previous_residual) / (s.x - s.previous))
        low, high = jnp.where(value < 0, s.x, s.low), jnp.where(value > 0, s.x, s.high)
        step = jnp.where(value == 0, 0.0, -value / steepness)
        enough = atol + tolerance * jnp.abs(s.x)
        # A last, short step stays a step even if round-off takes it past the bracket: halving would lose its digits.
        inside = (s.x + step >= low) & (s.x + step <= high)
        trusted = (jnp.abs(step) <= enough) | (inside & (jnp.abs(step) <= s.steps[0] / 2))
        x = jnp.where(trusted, jnp.clip(s.x + step, low, high), (low + high) / 2)
        x = jnp.where(jnp.isnan(value), jnp.nan, x)
        moved = jnp.abs(x - s.x)
        return _Search(x, s.x, value, low, high, (s.steps[1], moved), ~(moved > enough), s.iterations + 1)

    start, low, high, far = (jnp.asarray(v, float) for v in (start, low, high, jnp.inf))
    first = _Search(start, start, jnp.zeros_like(start), low, high, (far, far), jnp.array(False), jnp.int32(0))
    last = lax.while_loop(lambda s: ~s.done & (s.iterations < cap), advance, first)
    return Solution(last.x, last.done & ~jnp.isnan(last.x), last.iterations)


def without_derivatives(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)` as a constant: nothing in it, closed-over values included, is differentiated."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    constants, leaves = lax.stop_gradient((closed.consts, jax.tree.leaves(args)))
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves))


def find_root(residual: Callable[[Array], Array], start: Any, low: Any, high: Any, **options: Any) -> Solution:
    """`search_root` with implicit derivatives. Without `slope=`, Newton's steps differentiate `residual`."""

    def with_slope(x: Array) -> tuple[Array, Array]:
        return jax.jvp(residual, (x,), (jnp.ones_like(x),))

    searched = residual if "slope" in options else with_slope
    found = without_derivatives(lambda: search_root(searched, start, low, high, **options))
    return found._replace(value=implicit_root(residual, found.value))
