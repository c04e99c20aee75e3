"""Fixed points of a vector map: capped Anderson acceleration, differentiated implicitly."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.roots import Solution
from qjax._numerics.special import dot, precision


class _AndersonState(NamedTuple):
    x: Array  # the point to try next
    image: Array  # step(x) at the point before
    residual: Array  # step(x) − x at the point before
    basis: Array  # (memory, entry): the remembered changes of the residual, made orthonormal
    moves: Array  # (memory, entry): the change of the image that goes with each row of `basis`
    done: Array
    iterations: Array


def _remember(state: _AndersonState, image: Array, residual: Array) -> tuple[Array, Array]:
    """Return the state's `basis` and `moves` with the newest step added. When they are full, they start afresh."""
    memory = len(state.basis)
    slot = (state.iterations - 1) % memory
    kept = (jnp.arange(memory) < slot)[:, None] & (state.iterations > 0)
    basis, moves = state.basis * kept, state.moves * kept

    change = residual - state.residual
    move = image - state.image
    size_before = jnp.linalg.norm(change)
    for _ in range(2):  # Gram-Schmidt; one pass leaves the change short of orthogonal
        shares = dot(basis, change)
        change = change - dot(shares, basis)
        move = move - dot(shares, moves)
    size = jnp.linalg.norm(change)
    is_new_direction = (state.iterations > 0) & (size > precision().eps ** 0.5 * size_before)
    normaliser = jnp.where(is_new_direction, 1 / jnp.where(is_new_direction, size, 1.0), 0.0)
    into_slot = (jnp.arange(memory) == slot)[:, None] * normaliser
    return basis + into_slot * change, moves + into_slot * move


def anderson(
    step: Callable[[Array], Array],
    start: Array,
    *,
    rtol: Any,
    positive: bool = False,
    memory: int = 8,
    cap: int = 300,
) -> Solution:
    """Return a vector x with x = step(x), found by extrapolating from earlier steps. It has no derivatives.

    Args:
        step: maps a vector to one of the same length.
        start: the first guess.
        rtol: the iteration ends when both the residual and the move are below `rtol` |x|. It also ends when the
            residual is round-off or NaN.
        positive: whether to add safeguards for a non-linear map of positive vectors.
        memory: how many steps are remembered, before the extrapolation starts afresh.
        cap: the most iterations.
    """

    def advance(state: _AndersonState) -> _AndersonState:
        image = step(state.x)
        residual = image - state.x
        basis, moves = _remember(state, image, residual)
        x = image - dot(dot(basis, residual), moves)
        if positive:
            # Where the map expands, extrapolation points back at a root that is not there: go as far the other way.
            points_back = dot(x - state.x, residual) < 0
            x = jnp.where(points_back, image + state.x - x, x)
            x = jnp.clip(x, image / 4, image * 4)
        scale = jnp.linalg.norm(image)
        residual_size = jnp.linalg.norm(residual)
        move_size = jnp.linalg.norm(x - state.x)
        at_round_off = ~(residual_size > 8 * precision().eps * scale)  # true for NaN too
        done = at_round_off | (jnp.maximum(residual_size, move_size) <= rtol * scale)
        x = jnp.where(at_round_off, image, x)
        return _AndersonState(x, image, residual, basis, moves, done, state.iterations + 1)

    empty = jnp.zeros((memory, len(start)))
    first = _AndersonState(start, start, jnp.zeros_like(start), empty, empty, jnp.array(False), jnp.int32(0))
    last = lax.while_loop(lambda state: ~state.done & (state.iterations < cap), advance, first)
    return Solution(last.x, last.done & jnp.isfinite(last.x).all(), last.iterations)


def implicit_fixed_point(step: Callable[[Array], Array], value: Array) -> Array:
    """Return `value`, a fixed point of the contraction `step`, with derivatives by the implicit function theorem."""

    def invert(linear_map: Callable[[Array], Array], target: Array) -> Array:
        """Return the x with linear_map(x) = target, as the fixed point of another contraction."""
        size = jnp.maximum(jnp.abs(target).max(), precision().tiny)
        unit = target / size
        found = anderson(lambda x: x - linear_map(x) + unit, unit, rtol=float(precision().eps) ** 0.7, memory=24)
        return found.value * size

    def solve(linear_map: Callable[[Array], Array], target: Array) -> Array:
        return lax.custom_linear_solve(linear_map, target, invert, invert)

    return lax.custom_root(lambda x: x - step(x), lax.stop_gradient(value), lambda _, found: found, solve)
