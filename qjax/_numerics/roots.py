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
    """Return `value`, a scalar root of `residual` found by any means, with derivatives by the implicit function rule.

    Where `residual` is flat at the root, the derivatives are 0.
    """

    def solve_linear(linearised: Callable[[Array], Array], target: Array) -> Array:
        derivative = linearised(jnp.ones_like(target))
        return target / jnp.where(derivative == 0, jnp.inf, derivative)

    return lax.custom_root(residual, lax.stop_gradient(value), lambda _, root: root, solve_linear)


class _RootSearch(NamedTuple):
    x: Array  # the point to try next
    previous: Array
    previous_residual: Array
    low: Array  # the root lies between `low` and `high`
    high: Array
    move_before_last: Array
    last_move: Array
    done: Array
    iterations: Array


def search_root(
    residual: Callable[[Array], Any],
    start: Any,
    low: Any,
    high: Any,
    *,
    first_derivative: Any = None,
    rtol: float | None = None,
    atol: Any = 0.0,
    cap: int = 100,
) -> Solution:
    """Return the root in [low, high] of a scalar function that is negative below it and positive above.

    The result has no derivatives; `find_root` adds them. By default `residual` returns its value and its derivative,
    and the steps are Newton's. Given `first_derivative`, a guess of the derivative at `start`, it returns its value
    alone, and they are secant steps. A step that leaves the bracket or stalls gives way to bisection. The search ends
    with the first step below `atol + rtol |x|`, and takes that step. A NaN or `cap` iterations end it at once.
    """
    tolerance = float(precision().eps) ** 0.7 if rtol is None else rtol

    def advance(state: _RootSearch) -> _RootSearch:
        if first_derivative is None:
            value, derivative = residual(state.x)
        else:
            value = residual(state.x)
            secant = (value - state.previous_residual) / (state.x - state.previous)
            derivative = jnp.where(state.iterations == 0, first_derivative, secant)
        low = jnp.where(value < 0, state.x, state.low)
        high = jnp.where(value > 0, state.x, state.high)
        step = jnp.where(value == 0, 0.0, -value / derivative)
        proposal = state.x + step
        final_step = atol + tolerance * jnp.abs(state.x)
        in_bracket = (proposal >= low) & (proposal <= high)
        shrinking = jnp.abs(step) <= state.move_before_last / 2
        # A last, short step stays a step even if round-off takes it past the bracket: halving would lose its digits.
        trusted = (jnp.abs(step) <= final_step) | (in_bracket & shrinking)
        x = jnp.where(trusted, jnp.clip(proposal, low, high), (low + high) / 2)
        x = jnp.where(jnp.isnan(value), jnp.nan, x)
        move = jnp.abs(x - state.x)
        done = ~(move > final_step)  # true for NaN too
        return _RootSearch(x, state.x, value, low, high, state.last_move, move, done, state.iterations + 1)

    start, low, high, far = (jnp.asarray(v, float) for v in (start, low, high, jnp.inf))
    first = _RootSearch(start, start, jnp.zeros_like(start), low, high, far, far, jnp.array(False), jnp.int32(0))
    last = lax.while_loop(lambda state: ~state.done & (state.iterations < cap), advance, first)
    return Solution(last.x, last.done & ~jnp.isnan(last.x), last.iterations)


def without_derivatives(function: Callable[..., Any], *args: Any) -> Any:
    """Return `function(*args)` as a constant: nothing in it is differentiated, not even values that it closes over."""
    program, result_shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    closed_over, leaves = lax.stop_gradient((program.consts, jax.tree.leaves(args)))
    results = jax.core.eval_jaxpr(program.jaxpr, closed_over, *leaves)
    return jax.tree.unflatten(jax.tree.structure(result_shapes), results)


def find_root(residual: Callable[[Array], Array], start: Any, low: Any, high: Any, **options: Any) -> Solution:
    """Return the root of `residual` in [low, high], with derivatives. `options` are those of `search_root`.

    `residual` returns its value alone. JAX differentiates it, unless `first_derivative=` asks for secant steps.
    """

    def with_derivative(x: Array) -> tuple[Array, Array]:
        return jax.jvp(residual, (x,), (jnp.ones_like(x),))

    searched = residual if "first_derivative" in options else with_derivative
    found = without_derivatives(lambda: search_root(searched, start, low, high, **options))
    return found._replace(value=implicit_root(residual, found.value))
