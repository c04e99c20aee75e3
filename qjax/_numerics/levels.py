"""Linear systems of a Markov chain whose states fall into levels of equal size, with moves between neighbours only.

The levels are eliminated from the top down, and then filled in from the bottom up. `solve` is the fast way, and JAX
cannot differentiate it. `solve_in_scans` takes the same steps in loops that it can.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.compiler import by_platform
from qjax._backend.lanes import lane_max, with_row
from qjax._numerics.elimination import Sojourn, sojourn, tuned_sojourn
from qjax._numerics.special import dot

_STORED_NUMBERS = 8e7  # a chain whose eliminated levels hold more is eliminated twice, a stretch at a time
_FEW_PLACES = 8  # of a `SameEnvironment`; a GPU's matrix kernels would add transposes, and leave their tiles empty


@dataclasses.dataclass(frozen=True)
class SameEnvironment:
    """A sparse matrix between phases that are pairs (place, environment), for moves that change the place alone.

    The environment varies fastest. A product with it saves a factor of the number of environments.
    """

    rates: Array
    """By (environment, place from, place to)."""


class Level(NamedTuple):
    """The rates from the phases of a level to those of the level above, of itself and of the level below.

    Each is a matrix by (from, to), or a tuple of matrices that stands for their product. `up` and `down` may
    also be a `SameEnvironment`.
    """

    up: Any
    within: Any
    down: Any


class Chain(NamedTuple):
    """The shape of a chain. `level(parameters, n)` returns the rates out of level n, and closes over nothing traced."""

    level: Callable[[Any, Array], Level]
    levels: int
    phases: int
    restarts: bool = False
    """Whether the first state is the only one of level 0 that is ever entered, and all others lead to it."""
    moderate: bool = False
    """Whether the chain never makes more than about 1e10 jumps on its way to its likeliest state. In float64 a
    derivative then takes a cheaper way, which loses a digit for each factor of ten in that number."""


def stretch_length(levels: int, phases: int, copies: int = 1) -> int:
    """Return how many levels are stored at once, if each holds this many `copies` of a matrix of phases."""
    if copies * levels * phases**2 <= _STORED_NUMBERS:
        return levels
    return math.isqrt(levels - 1) + 1


def _factors(block: Any) -> tuple[Array, ...]:
    """Return the matrices whose product is this field of a `Level`."""
    return block if isinstance(block, tuple) else (block,)


def _over_places(places: int, product: Callable[[], Array], by_terms: Callable[[], Array]) -> Array:
    """Return a sum over places, as a matrix `product` or, on an accelerator if they are few, `by_terms`."""
    return by_platform(cpu=product, accelerator=by_terms) if places <= _FEW_PLACES else product()


def times_block(x: Array, block: Any) -> Array:
    """Return x @ block, for a field of a `Level`."""
    if isinstance(block, SameEnvironment):
        environments, places, _ = block.rates.shape
        by_place = x.reshape(-1, places, environments)
        return _over_places(
            places,
            product=lambda: jnp.einsum("iae,eab->ibe", by_place, block.rates, precision="highest"),
            by_terms=lambda: (by_place[:, None] * block.rates.T).sum(2),
        ).reshape(x.shape)
    return functools.reduce(dot, _factors(block), x)


def block_times(block: Any, x: Array) -> Array:
    """Return block @ x, for a field of a `Level`."""
    if isinstance(block, SameEnvironment):
        environments, places, _ = block.rates.shape
        by_place = x.reshape(places, environments, -1)
        return _over_places(
            places,
            product=lambda: jnp.einsum("eab,bej->aej", block.rates, by_place, precision="highest"),
            by_terms=lambda: (jnp.moveaxis(block.rates, 0, 2)[..., None] * by_place).sum(1),
        ).reshape(x.shape)
    for factor in reversed(_factors(block)):
        x = dot(factor, x)
    return x


def _row(x: Array, n: Array) -> Array:
    """Return x[n] for n >= 0."""
    return lax.dynamic_index_in_dim(x, n, keepdims=False, allow_negative_indices=False)


def _last_level(chain: Chain, top: Any) -> Array:
    """Return the highest level that any lane reaches."""
    return lane_max(jnp.clip(top, 0, chain.levels - 1).astype(jnp.int32))


class _Above(NamedTuple):
    """What the levels from n + 1 up amount to, as level n sees them."""

    back: Array  # the chance of returning to level n, by (phase entered at n + 1, phase entered at n)
    lost: Array  # the chance of never returning, by the phase entered at n + 1
    source: Array  # what their sources add to those of level n


def _nothing_above(phases: int) -> _Above:
    """Return the `_Above` of the top level."""
    return _Above(jnp.zeros((phases, phases)), jnp.zeros(phases), jnp.zeros(phases))


class _Eliminated(NamedTuple):
    """A level with all those above it folded in."""

    times: Array  # the mean time in each phase before the chain leaks or moves down, by (start, phase)
    source: Array
    closed_classes: Array  # how many were found at this level


def _eliminate(
    chain: Chain,
    level: Level,
    above: _Above,
    leaks: Array,
    sources: Array | None,
    transposed: bool = False,
    sojourn: Callable[[Array, Array], Sojourn] = sojourn,
) -> tuple[_Above, _Eliminated]:
    """Fold the levels `above` into `level`. Return the result as the level below sees it, and as it is stored.

    This is one step of block Gaussian elimination of x @ (diag(leaks) − generator) = sources, written in rates and
    chances so that nothing is subtracted. `leaks`, the rates at which the chain ends, and `sources` are by phase. If
    `sources` is None, each closed class gets a source of 1. With `transposed`, x stands on the right of the matrix.
    """
    # A trip above this level either never returns, which is one more leak, or ends as a move within the level.
    leaks = leaks + block_times(level.up, above.lost)
    within = functools.reduce(dot, _factors(level.within)) + block_times(level.up, above.back)
    rate_down = block_times(level.down, jnp.ones(chain.phases))
    # `times` is the mean time in each phase until the chain leaks or moves down. From a closed class it does neither,
    # and `sojourn` then gives one phase of that class an exit at rate 1, which `closed` marks.
    times, closed = sojourn(within, leaks + rate_down)
    chance_back = times_block(times, level.down)

    if sources is None:  # a stationary law: all weight starts in the closed classes, and flows upwards only
        source = closed * (jnp.arange(chain.phases) == 0) if chain.restarts else closed
        passed_down = jnp.zeros(chain.phases)
    elif transposed:  # a source is a reward per unit of time, and what is passed down is the reward until leaving
        source = sources + block_times(level.up, above.source)
        passed_down = dot(times, source)
    else:  # a source is an inflow, and what is passed down is the part of it that reaches the level below
        source = sources + above.source
        passed_down = dot(source, chance_back)
    chance_lost = dot(times, leaks + closed)
    return _Above(chance_back, chance_lost, passed_down), _Eliminated(times, source, closed.sum())


class LevelSolution(NamedTuple):
    """The solution of a chain's linear system."""

    weights: Array
    """By (level, phase)."""
    log_scales: Array
    """The logarithm of the factor by which each level's weights are to be multiplied."""
    closed_classes: Array


def solve(
    chain: Chain, parameters: Any, top: Array, leaks: Array, sources: Array | None, transposed: bool = False
) -> LevelSolution:
    """Return x with x @ (diag(leaks) − generator) = sources, or with the matrix `transposed`.

    `leaks` and `sources` are by (level, phase), and nothing moves up from level `top`. If `sources` is None, each
    closed class gets a source of 1 and each level a scale of its own. A chain that `restarts` then gets a source at
    its first state alone.
    """
    stretch = stretch_length(chain.levels, chain.phases)
    last = _last_level(chain, top)
    highest_stretch = last // stretch

    def eliminate(negated: Array, carry: tuple[_Above, _Eliminated]) -> tuple[_Above, _Eliminated]:
        """Eliminate level −1 − `negated`, since the loop can only count upwards."""
        above, stored = carry
        n = -1 - negated
        own_sources = None if sources is None else _row(sources, n)
        level = chain.level(parameters, n)
        above, found = _eliminate(chain, level, above, _row(leaks, n), own_sources, transposed, tuned_sojourn)
        return above, _Eliminated(
            times=with_row(stored.times, found.times, n % stretch),
            source=with_row(stored.source, found.source, n),
            closed_classes=with_row(stored.closed_classes, found.closed_classes, n),
        )

    def fill(stored: _Eliminated, n: Array, carry: Any) -> Any:
        """Find the weights of level n from what the level below hands up."""
        from_below, log_scale, weights, log_scales = carry
        times, source, level = _row(stored.times, n % stretch), _row(stored.source, n), chain.level(parameters, n)
        if transposed:
            times, from_below = times.T, block_times(level.down, from_below)
        x = dot(source + from_below, times)
        if sources is None:
            scale = jnp.where(x.max() > 0, x.max(), 1.0)
            x, log_scale = x / scale, log_scale + jnp.log(scale)
        handed_up = x if transposed else times_block(x, level.up)
        return handed_up, log_scale, with_row(weights, x, n), with_row(log_scales, log_scale, n)

    def visit(i: Array, carry: Any) -> Any:
        """Eliminate one stretch. They go from the highest to the lowest and back, and are filled on the way back."""
        above_stretches, stored, filled = carry
        which = jnp.abs(i - highest_stretch)
        first, end = which * stretch, jnp.minimum((which + 1) * stretch, last + 1)
        above = jax.tree.map(lambda x: _row(x, which + 1), above_stretches)
        above, stored = lax.fori_loop(-end, -first, eliminate, (above, stored))
        end_of_fill = jnp.where(i < highest_stretch, first, end)
        filled = lax.fori_loop(first, end_of_fill, functools.partial(fill, stored), filled)
        return jax.tree.map(lambda x, new: x.at[which].set(new), above_stretches, above), stored, filled

    stretches = -(-chain.levels // stretch)
    above_stretches = jax.tree.map(lambda x: jnp.zeros((stretches + 1, *x.shape)), _nothing_above(chain.phases))
    by_state, by_level = jnp.zeros_like(leaks), jnp.zeros(chain.levels)
    stored = _Eliminated(jnp.zeros((stretch, chain.phases, chain.phases)), by_state, by_level)
    filled = jnp.zeros(chain.phases), jnp.zeros(()), by_state, by_level
    _, stored, filled = lax.fori_loop(jnp.int32(0), 2 * highest_stretch + 1, visit, (above_stretches, stored, filled))
    *_, weights, log_scales = filled
    return LevelSolution(weights, log_scales, stored.closed_classes.sum())


def solve_in_scans(chain: Chain, parameters: Any, top: Array, leaks: Array, sources: Array) -> Array:
    """Return x with x @ (diag(leaks) − generator) = sources, by loops of fixed length that have a reverse mode.

    x, `leaks` and `sources` are by (level, phase), and nothing moves up from level `top`. `solve` finds x faster.
    The reverse pass computes each level again, so that it holds only three matrices for each level of a stretch.
    """
    stretch = stretch_length(chain.levels, chain.phases, copies=3)
    last = _last_level(chain, top)
    numbers = jnp.arange(-(-chain.levels // stretch) * stretch, dtype=jnp.int32).reshape(-1, stretch)
    recomputed = functools.partial(jax.checkpoint, prevent_cse=False)
    nothing = _nothing_above(chain.phases)

    @recomputed
    def eliminate(above: _Above, n: Array) -> tuple[_Above, _Eliminated]:
        def step() -> tuple[_Above, _Eliminated]:
            return _eliminate(chain, chain.level(parameters, n), above, _row(leaks, n), _row(sources, n))

        return lax.cond(n <= last, step, lambda: (nothing, _Eliminated(nothing.back, nothing.source, jnp.zeros(()))))

    @recomputed
    def fill(from_below: Array, level: tuple[Array, _Eliminated]) -> tuple[Array, Array]:
        n, eliminated = level
        weights = dot(eliminated.source + from_below, eliminated.times)
        return times_block(weights, chain.level(parameters, jnp.minimum(n, last)).up), weights

    def fill_stretch(from_below: Array, stretch: tuple[Array, _Above]) -> tuple[Array, Array]:
        own_numbers, above = stretch
        _, eliminated = lax.scan(eliminate, above, own_numbers, reverse=True)
        return lax.scan(fill, from_below, (own_numbers, eliminated))

    def pass_stretch(above: _Above, own_numbers: Array) -> tuple[_Above, _Above]:
        return lax.scan(eliminate, above, own_numbers, reverse=True)[0], above

    if len(numbers) == 1:
        return fill_stretch(nothing.source, (numbers[0], nothing))[1]
    _, above_stretches = lax.scan(recomputed(pass_stretch), nothing, numbers, reverse=True)
    _, weights = lax.scan(recomputed(fill_stretch), nothing.source, (numbers, above_stretches))
    return weights.reshape(-1, chain.phases)[: chain.levels]
