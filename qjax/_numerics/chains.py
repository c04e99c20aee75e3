"""The stationary law of a Markov chain of levels, and the mean numbers in a leaking one, with their derivatives."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.tracing import custom_jvp
from qjax._numerics.levels import (
    Chain,
    Level,
    SameEnvironment,
    block_times,
    solve,
    solve_in_scans,
    stretch_length,
    times_block,
)
from qjax._numerics.special import precision

__all__ = ["Chain", "Level", "SameEnvironment", "numbers_held", "occupation", "operations", "stationary"]


def numbers_held(levels: int, phases: int) -> int:
    """Return about how many numbers a solution holds at once."""
    stretch = stretch_length(levels, phases)
    return (stretch + levels // stretch + 12) * phases**2 + 8 * levels * phases


def operations(levels: int, phases: int) -> float:
    """Return about the work of a solution, where a matrix product does 24 multiply-adds in one operation."""
    passes = 1 if stretch_length(levels, phases) == levels else 2
    return passes * levels * (phases**3 / 6 + 40 * phases**2 + 1000)


def _net_inflow(chain: Chain, parameters: Any, weights: Array) -> Array:
    """Return `weights` (level, phase) times the chain's generator."""

    def flows(level: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        n, x = level
        blocks = chain.level(parameters, n)
        up, within, down = (times_block(x, block) for block in blocks)
        rate_out = sum(block_times(block, jnp.ones_like(x)) for block in blocks)
        return up, within - x * rate_out, down

    levels = jnp.arange(chain.levels, dtype=jnp.int32), weights
    up, within, down = lax.map(jax.checkpoint(flows, prevent_cse=False), levels)
    return within.at[1:].add(up[:-1]).at[:-1].add(down[1:])


def occupation(chain: Chain, parameters: Any, top: Any, leaks: Array, sources: Array) -> Array:
    """Return the mean number in each (level, phase), if `sources` feed the states and members leak away at `leaks`.

    Nothing moves up from level `top`, which may be traced, and no source lies above it. A derivative costs one more
    solution. It loses a digit for each factor of ten in the number of jumps that a member makes before it leaks.
    """

    def solver(transposed: bool) -> Callable[[Any, Array], Array]:
        return lambda _, right: solve(chain, parameters, top, leaks, right, transposed).weights

    def net_outflow(weights: Array) -> Array:
        return weights * leaks - _net_inflow(chain, parameters, weights)

    return lax.custom_linear_solve(net_outflow, sources, solver(False), solver(True))


def _pinned(chain: Chain, state: Array) -> Array:
    """Return leaks by (level, phase) that are 0 but at this flat index, where the chain is as good as stopped."""
    shape = chain.levels, chain.phases
    return jnp.where(jnp.arange(math.prod(shape)).reshape(shape) == state, float(precision().max) ** 0.25, 0.0)


@functools.partial(custom_jvp, nondiff_argnums=(0,))
def stationary(chain: Chain, parameters: Any, top: Any, likely: Any = None) -> Array:
    """Return the stationary law by (level, phase). Nothing moves up from level `top`, and nothing down from level 0.

    `likely` is the flat index of a state that is not rare. The law is then that of its class, and its range has no
    limit. Without it, the chances within one level must span less than the floating-point range, and a chain with
    several closed classes gives NaN.
    """
    if likely is not None:
        pin = _pinned(chain, likely)
        weights = solve(chain, parameters, top, pin, pin).weights
        return weights / weights.sum()
    weights, log_scales, closed_classes = solve(chain, parameters, top, jnp.zeros((chain.levels, chain.phases)), None)
    log_scales = jnp.where(weights.any(1), log_scales, -jnp.inf)
    weights *= jnp.exp(log_scales - log_scales.max())[:, None]
    return jnp.where(chain.restarts | (closed_classes == 1), weights / weights.sum(), jnp.nan)


@stationary.defjvp
def _stationary_jvp(chain: Chain, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """Differentiate the weights relative to the likeliest state. Relative to a rare one, huge numbers would cancel."""
    (parameters, top, _), change = primals, tangents[0]
    law = stationary(chain, *primals)
    pin = _pinned(chain, law.argmax())
    if chain.moderate and precision().bits == 64:
        _, imbalance = jax.jvp(lambda moved: _net_inflow(chain, moved, law), (parameters,), (change,))
        change_of_weights = occupation(chain, parameters, top, pin, imbalance)
    else:
        # Through the elimination itself, which keeps its digits however fast and slow the rates are.
        source = pin * law
        _, change_of_weights = jax.jvp(
            lambda moved: solve_in_scans(chain, moved, top, pin, source), (parameters,), (change,)
        )
    return law, change_of_weights - law * change_of_weights.sum()
