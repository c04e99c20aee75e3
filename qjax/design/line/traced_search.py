"""The search of `required` and `admissible` for one problem, in pure JAX, with derivatives at the solution."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._limits import Sides, excess, gather, tightened
from qjax._numerics.roots import implicit_root
from qjax._numerics.special import precision
from qjax.design.line.bracket import Bracket, Resolution, Trial
from qjax.design.problems.limits import waived_without_traffic
from qjax.design.problems.traced import Metrics, Operands, Response

_MAX_TRIALS = 300  # a few times what bisection takes to cross the range of float64 and then fix every digit


def _round_off() -> float:
    """Return the share by which a metric may differ between two compiled programs: 5e-14 in float64."""
    return float(precision().eps) ** 0.85


def _excess(values: Array, bounds: Array) -> Array:
    """Return the excess of each limit, or NaN where its metric has no value.

    Blocking is geometric between whole sizes. With a knee this low, its excess is a straight line there to round-off.
    """
    found = excess(values, bounds, margin=0, knee=math.sqrt(precision().eps))
    return jnp.where(jnp.isnan(values), jnp.nan, found)


def _has_values(trial: Trial) -> Array:
    return ~jnp.isnan(trial.excess).any()


class _Narrowing(NamedTuple):
    """The state of the loop that narrows a bracket."""

    bracket: Bracket
    trials: Array  # so far; the first two are the ends, the failing one first
    opposed: Array  # by limit: whether it holds at the end that the user prefers, and fails at the other
    had_values: Array  # whether some trial was not NaN


def _narrowed(
    excess_at: Callable[[Array], Array], start: Bracket, ends_known: Array, span: tuple[float, float], wanted: Array
) -> _Narrowing:
    """Return the state once the bracket is as narrow as round-off allows.

    The ends meet if the limits hold at the `failing` end of `start`, or fail at the other. An opposed limit, as one on
    blocking is in a search for the least guard, does not steer: the caller must check that it holds at the end.
    Nothing is tried unless `wanted`, so that a bad problem does not hold up the rest of a batch.
    """
    low, high = span
    eps, tiny = float(precision().eps), float(precision().tiny)
    # A straight line between ends this close supplies the remaining digits.
    resolution = Resolution(relative=eps**0.75, absolute=max(2 * tiny, -low * eps))

    def unfinished(state: _Narrowing) -> Array:
        return wanted & (state.bracket.is_wide(resolution) | (state.trials == 0)) & (state.trials < _MAX_TRIALS)

    def advance(state: _Narrowing) -> _Narrowing:
        failing, holding, _ = bracket = state.bracket
        at_far_end = state.trials == 1
        value = jnp.select(
            [state.trials == 0, at_far_end], [failing.value, holding.value], bracket.next_value(resolution, high)
        )
        trial = Trial(value, excess_at(value))
        opposed = state.opposed | (at_far_end & (failing.excess <= 0) & (trial.excess > 0))
        holds = jnp.all(opposed | (trial.excess <= 0))
        # Where the far end has no value, as at a rate of 0, a trial with none is taken to lie on that side.
        holds |= ~_has_values(trial) & (at_far_end | (_has_values(failing) & ~_has_values(holding)))
        return _Narrowing(bracket.after(trial, holds), state.trials + 1, opposed, state.had_values | _has_values(trial))

    none_opposed = jnp.zeros(start.failing.excess.shape, bool)
    first = _Narrowing(start, jnp.where(ends_known, 2, 0).astype(jnp.int32), none_opposed, ends_known)
    return lax.while_loop(unfinished, advance, first)


class _Found(NamedTuple):
    """What a search found, before any derivative is attached."""

    answer: Array
    slopes_at: Array  # the value at which derivatives are taken: the answer, unless that lies on a kink
    binding: Array  # the index of the limit that decides
    binds: Array  # false if no limit decides, as at an end of the range


@dataclasses.dataclass(frozen=True)
class TracedSearch:
    """The search for one problem's answer. Equal ones share compiled code."""

    response: Response
    sides: Sides
    is_stated: tuple[bool, ...]
    """For each entry of each side's metric, whether it has a limit. The others may be NaN without harm."""
    seeks_min: bool
    """True for `required` and false for `admissible`."""

    def solve(self, problem: tuple[Operands, Sequence[Array]]) -> Array:
        """Return the answer, with the derivatives that keep the binding limit exactly met.

        `problem` holds the operands of the response, and the signed bounds of each side.
        """
        constant = lax.stop_gradient(problem)
        found = self._search(constant[0], self._bounds(*constant))

        # Where no limit binds, the model's derivatives may be NaN. Selecting keeps them from the arguments.
        operands, given = jax.tree.map(lambda own, held: jnp.where(found.binds, own, held), problem, constant)
        bound = self._bounds(operands, given)[found.binding]
        scale = lax.stop_gradient(jnp.where(bound == 0, 1, abs(bound)))

        def residual(number: Array) -> Array:
            return (self._values(self.response.metrics(operands, number))[found.binding] - bound) / scale

        root = implicit_root(residual, found.slopes_at)
        return jnp.where(found.binds, found.answer + (root - lax.stop_gradient(root)), found.answer)

    def _stated(self, entries: Array) -> Array:
        return entries if all(self.is_stated) else entries[np.flatnonzero(self.is_stated)]

    def _values(self, metrics: Metrics) -> Array:
        """Return the signed values that the limits bear on, with axes (limit,). NaN if the model did not converge."""
        return jnp.where(jnp.all(metrics.get("converged", True)), self._stated(gather(self.sides, metrics)), jnp.nan)

    def _bounds(self, operands: Operands, given: Sequence[Array]) -> Array:
        """Return the signed bound of each of the `_values`."""
        signs = np.repeat([sign for _, sign in self.sides], [len(side) for side in given])
        is_idle = self.response.is_idle(operands) & self.seeks_min
        return self._stated(jnp.asarray(waived_without_traffic(jnp.concatenate(given), signs, is_idle)))

    def _first_bracket(self, operands: Operands, bounds: Array) -> tuple[Bracket, Array]:
        """Return the bracket to begin with, and whether the excess at its ends is known."""
        response = self.response
        table = response.at_whole_numbers(operands)
        if table is not None and all(name in table for name, _ in self.sides):  # a pass has no distributions
            return self._whole_bracket(table, bounds)
        span = (response.low, response.high) if self.seeks_min else (response.high, response.low)
        preferred, other = (Trial(jnp.asarray(end, float), jnp.full(len(bounds), jnp.nan, float)) for end in span)
        return Bracket(preferred, other, preferred), jnp.array(False)

    def _whole_bracket(self, table: Metrics, bounds: Array) -> tuple[Bracket, Array]:
        """Return the two whole numbers around the answer, ripples or not, and whether both lie in the range."""
        low, high = self.response.low, self.response.high
        values = jax.vmap(self._values)(table)  # (number, limit)
        numbers = np.arange(len(values), dtype=float)
        meets = jnp.all(values <= tightened(bounds, -_round_off()), axis=1) & (numbers >= low) & (numbers <= high)
        if self.seeks_min:
            best = jnp.min(jnp.where(meets, numbers, math.floor(high) + 1))
            beyond = best - 1
        else:
            best = jnp.max(jnp.where(meets, numbers, math.ceil(low) - 1))
            beyond = best + 1

        def trial(number: Array) -> Trial:
            row = values[jnp.clip(number, 0, len(values) - 1).astype(jnp.int32)]
            return Trial(jnp.clip(number, low, high), _excess(row, bounds))

        # An end that was clipped to the range is not a whole number of the table, and has yet to be evaluated.
        in_range = (jnp.minimum(beyond, best) >= low) & (jnp.maximum(beyond, best) <= high)
        failing, holding = trial(beyond), trial(best)
        holding = holding._replace(excess=jnp.where(in_range, jnp.minimum(holding.excess, 0), jnp.nan))
        return Bracket(failing, holding, failing), in_range

    def _search(self, operands: Operands, bounds: Array) -> _Found:
        """Return the answer at operands and bounds that carry no derivatives."""
        response = self.response
        span = response.low, response.high

        def excess_at(number: Array) -> Array:
            return _excess(self._values(response.metrics(operands, number)), bounds)

        start, ends_known = self._first_bracket(operands, bounds)
        valid = response.is_valid(operands) & jnp.all(bounds > -jnp.inf)  # false for NaN too
        last = _narrowed(excess_at, start, ends_known, span, valid)
        end = last.bracket
        met = jnp.all(end.holding.excess <= 0)
        root, binding = end.crossing()
        binds = valid & met & (end.failing.value != end.holding.value) & jnp.isfinite(root)

        # A metric may have a kink at each end of the first bracket, so derivatives are taken strictly inside it.
        lower, upper = start.ends
        inside = jnp.clip(root, jnp.nextafter(lower, upper), jnp.nextafter(upper, lower))
        # Round-off must not lift a whole answer to the next one when it is rounded up.
        nearest = jnp.round(inside)
        is_whole = (abs(inside - nearest) <= _round_off() * nearest) & (nearest != start.failing.value)
        root = jnp.clip(jnp.where(is_whole, nearest, inside), *span)

        answer = jnp.where(binds, root, end.holding.value)
        answer = jnp.where(met, answer, jnp.inf if self.seeks_min else jnp.nan)
        answer = jnp.where(valid & last.had_values, answer, jnp.nan)
        return _Found(answer, jnp.where(binds, inside, response.high), jnp.asarray(binding), binds)
