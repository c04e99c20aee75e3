"""Narrow a range to the value at which limits change from failing to holding. Pure JAX, for one problem.

A limit's `excess` is above 0 where the limit fails, and NaN where its metric has no value.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.special import precision

_MAX_TRIALS = 300


class Trial(NamedTuple):
    """A value of the searched number, and the excess of each limit there, with axes (limit,)."""

    value: Array
    excess: Array


class Bracket(NamedTuple):
    """The two ends between which the answer lies."""

    failing: Trial
    """The end that the user would prefer: the lower one in a search for the least value."""
    holding: Trial
    tried: Array
    """How many of the ends, taken in this order, have been evaluated. It goes on to count the trials."""


class _Narrowing(NamedTuple):
    bracket: Bracket
    previous: Trial
    latest: Trial
    step_sizes: tuple[Array, Array]  # of the step before last, and of the last
    opposed: Array  # by limit: whether it holds at the preferred end and fails at the other
    any_number: Array  # whether some trial was not NaN


def holds(excess: Array) -> Array:
    """Return whether every limit along the last axis holds."""
    return jnp.all(excess <= 0, axis=-1)


def untried(preferred: Array | float, other: Array | float, limits: int) -> Bracket:
    """Return a bracket whose ends have not been evaluated, for so many `limits`."""
    unknown = jnp.full(limits, jnp.nan, float)
    return Bracket(
        Trial(jnp.asarray(preferred, float), unknown), Trial(jnp.asarray(other, float), unknown), jnp.int32(0)
    )


def crossing(bracket: Bracket, first: Trial, second: Trial) -> tuple[Array, Array]:
    """Return where the straight lines through two trials say that the last failing limit starts to hold, and its index.

    The value is NaN if the lines do not tell.
    """
    rise = second.excess - first.excess
    zeros = second.value - second.excess * (second.value - first.value) / rise
    zeros = jnp.where(jnp.isfinite(rise) & (rise != 0), zeros, jnp.nan)
    direction = jnp.sign(bracket.holding.value - bracket.failing.value)
    fails = ~(bracket.failing.excess <= 0)
    last = jnp.argmax(jnp.where(fails, direction * zeros, -jnp.inf))  # NaN counts as the greatest
    return zeros[last], last


def _middle(lower: Array, upper: Array, high: float) -> Array:
    """Return the value that halves a range, in the logarithm if it spans decades: 1e-30 is then found as fast as 1."""
    towards_zero = jnp.maximum(upper * jnp.minimum(0.5, upper / high), precision().tiny)
    geometric = jnp.sqrt(abs(lower)) * jnp.sqrt(abs(upper))
    spans_decades = (lower > 0) & (upper > 4 * lower)
    return jnp.select([lower == 0, spans_decades], [towards_zero, geometric], lower / 2 + upper / 2)


def narrow(
    excess_at: Callable[[Array], Array], start: Bracket, span: tuple[float, float], wanted: Array
) -> tuple[Bracket, Array]:
    """Return the bracket narrowed to round-off by secant steps and bisection, and whether any trial gave numbers.

    The ends meet if the limits hold at the preferred end, or fail at the other. `span` is the user's whole range.
    A limit that pulls the other way, as one on blocking does in a search for the least guard, does not steer the
    search: the caller must check that it holds at the end. Nothing is tried unless `wanted`, so that a bad problem
    does not hold up the rest of a batch.
    """
    low, high = span
    relative = float(precision().eps) ** 0.75
    absolute = max(2 * float(precision().tiny), -low * float(precision().eps))

    def ends(bracket: Bracket) -> tuple[Array, Array]:
        values = bracket.failing.value, bracket.holding.value
        return jnp.minimum(*values), jnp.maximum(*values)

    def unfinished(state: _Narrowing) -> Array:
        lower, upper = ends(state.bracket)
        wide = upper - lower > absolute + relative * abs(upper)
        return wanted & (wide | (state.bracket.tried == 0)) & (state.bracket.tried < _MAX_TRIALS)

    def next_value(state: _Narrowing) -> Array:
        """Return the value to try: each end first, then a secant step, or the middle if that step makes no headway."""
        bracket = state.bracket
        lower, upper = ends(bracket)
        secant, _ = crossing(bracket, state.previous, state.latest)
        # A trial keeps this far from the ends. The one after a hit then lands beyond the root, and closes the bracket.
        gap = (absolute + relative * abs(secant)) / 2
        inside = (secant > lower - gap) & (secant < upper + gap)
        secant = jnp.clip(secant, lower + gap, upper - gap)
        shrinking = abs(secant - state.latest.value) <= state.step_sizes[0] / 2
        inner = jnp.where(inside & shrinking, secant, _middle(lower, upper, high))
        return jnp.select(
            [bracket.tried == 0, bracket.tried == 1], [bracket.failing.value, bracket.holding.value], inner
        )

    def advance(state: _Narrowing) -> _Narrowing:
        """Return the state after one more trial, which replaces one end of the bracket."""
        value = next_value(state)
        trial = Trial(value, excess_at(value))
        failing, holding, tried = state.bracket
        is_number = _is_number(trial)
        at_far_end = tried == 1
        opposed = state.opposed | (at_far_end & (failing.excess <= 0) & (trial.excess > 0))
        passes = holds(jnp.where(opposed, 0, trial.excess))
        # Where the far end has no value, as at a rate of 0, a trial with none is taken to lie on that side.
        passes |= ~is_number & (at_far_end | (_is_number(failing) & ~_is_number(holding)))
        bracket = Bracket(_pick(passes, failing, trial), _pick(passes, trial, holding), tried + 1)
        step_sizes = state.step_sizes[1], jnp.where(tried < 2, jnp.inf, abs(value - state.latest.value))
        return _Narrowing(bracket, state.latest, trial, step_sizes, opposed, state.any_number | is_number)

    unlimited = jnp.asarray(jnp.inf, float)
    none_opposed = jnp.zeros(start.failing.excess.shape, bool)
    first = _Narrowing(start, start.failing, start.holding, (unlimited, unlimited), none_opposed, start.tried > 0)
    last = lax.while_loop(unfinished, advance, first)
    return last.bracket, last.any_number


def _is_number(trial: Trial) -> Array:
    return ~jnp.isnan(trial.excess).any()


def _pick(condition: Array, chosen: Trial, otherwise: Trial) -> Trial:
    return Trial(*(jnp.where(condition, a, b) for a, b in zip(chosen, otherwise, strict=True)))
