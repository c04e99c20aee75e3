"""The chance of a given number of retrials, found round by round, and its derivatives.

Each entry into the orbit ends in one retry, so a round follows the tagged customer to its next retry. That ends the
count as a discount of σ/N would, and what is to come after it is the source of the round's equations. All rounds share
their pivots, and a derivative in either direction is one more solution with them for each round.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from qjax._numerics import tuning
from qjax._numerics.lanes import any_lane, lane_max, lanes_last, with_lanes
from qjax._numerics.partials import Moving, by_partials, together
from qjax._numerics.reversal import fold_back
from qjax.models.retrial.stationary import Levels
from qjax.models.retrial.system import System
from qjax.models.retrial.tagged import Chain, Passage, Terms, above_of, below_of, chain_of, cut_of, solve


class _Left(NamedTuple):
    """I and D after k rounds: the chance of exactly k more retries, from the orbit."""

    idle: Array
    down: Array


class _Round(NamedTuple):
    """The coefficients of a round. Levels run along the first axis, and lanes along any others."""

    system: System
    success: Array
    held: Array
    found: Levels

    @classmethod
    def of(cls, system: System, chain: Chain | None = None) -> Self:
        """A system's round. The service law is left out, since its transform is all that counts."""
        chain = chain or chain_of(system)
        rates = replace(system, service=())  # type: ignore[arg-type]
        return cls(rates, jnp.exp(chain.service.log), chain.service.held, chain.found)

    @property
    def others(self) -> Array:
        """j at each level."""
        return lax.broadcasted_iota(self.held.dtype, self.held.shape, 0)

    @property
    def rivals(self) -> Array:
        """The retries that cut another's service short, less the tagged customer's own, which ends the round."""
        return jnp.maximum(self.others - 1, 0)

    @property
    def nothing(self) -> _Left:
        """What is left before the first round."""
        return _Left(jnp.zeros_like(self.held), jnp.zeros_like(self.held))

    def outcomes(self, k: Any, left: _Left) -> Levels:
        """The chance of exactly k more retries after an attempt that finds the server in each state."""
        cut_short = self.held * cut_of(self.system, self.others, self.others, *left)
        return Levels(cut_short + (k == 0) * self.success, left.idle, left.down)

    def chance(self, k: Any, left: _Left) -> Array:
        """The chance of exactly k retrials."""
        found, outcomes = self.found, self.outcomes(k, left)
        return (found.idle * outcomes.idle + found.busy * outcomes.busy + found.down * outcomes.down).sum(0)

    def sources(self, k: Any, before: _Left) -> Terms:
        """The sources of round k."""
        idle, busy, down = self.outcomes(k - 1, before).times(self.system.retry)
        return Terms(idle, self.held * busy, down)

    def solver(self) -> Callable[[Terms], _Left]:
        """The solution for any sources. It is linear in them, so linearising it sets the pivots apart."""
        passage = Passage(self.success, self.held, self.rivals, 0.0, 0.0, self.system.retry)

        def solution(source: Terms) -> _Left:
            return _Left(*solve(self.system, self.others, passage, source)[:2])

        return jax.linearize(solution, self.sources(0, self.nothing))[1]

    def imbalance(self, k: Any, before: _Left, left: _Left) -> Callable[["_Round", _Left], Terms]:
        """The right side less the left of each equation at the solution of round k, if its coefficients change."""
        idle, down = left

        def onward(r: _Round, source: Terms) -> Array:
            cut = cut_of(r.system, r.others, r.rivals, idle, down)
            return source.other + r.success * below_of(idle) + r.held * cut

        other = onward(self, self.sources(k, before))

        def changed(r: _Round, before: _Left) -> Terms:
            system, source = r.system, r.sources(k, before)
            calls, retry = system.calls(r.others + 1), system.retry
            to_other = calls * (above_of(other) - idle) + r.others * retry * (other - idle)
            return Terms(
                source.idle + to_other + system.idle_failure * (down - idle) - retry * idle,
                onward(r, source) - other,
                source.down + calls * (above_of(down) - down) + system.repair * (idle - down) - retry * down,
            )

        return changed


def _last(count: Array) -> Array:
    return lane_max(jnp.max(count, initial=0).astype(jnp.int32))


def _at_count(k: Array, count: Array, new: Callable[[], Any], old: Any) -> Any:
    """`new()` in the lanes whose count is k. Most rounds have none, and skip it."""
    return lax.cond(any_lane(k == count), lambda: jax.tree.map(partial(jnp.where, k == count), new(), old), lambda: old)


def _at_each_count(step: Callable[..., Any], start: Any, read: Callable[..., Any], count: Array) -> Any:
    """`read(count, state)` after `count` steps, for counts that differ between lanes."""

    def one_more(k: Array, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state = step(k, carry[0])
        return state, _at_count(k, count, lambda: read(k, state), carry[1])

    none = jax.tree.map(lambda x: x + jnp.zeros_like(count), read(0, start))
    return lax.fori_loop(1, _last(count) + 1, one_more, (start, none))[1]


def _spread(round_: _Round) -> _Round:
    """The same with `held` in every lane that any coefficient has, so that the states keep one shape."""
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(round_)))
    return round_._replace(held=jnp.broadcast_to(round_.held, shape))


def _chance(round_: _Round, count: Array) -> Array:
    round_ = _spread(round_)
    solved = round_.solver()
    return _at_each_count(lambda k, left: solved(round_.sources(k, left)), round_.nothing, round_.chance, count)


@lanes_last
def _forward(round_: _Round, changes: _Round, count: Array) -> tuple[Array, Array]:
    """The chance, and its slope along each of the `changes`, which are stacked on their first axis."""
    # A coefficient and its changes may differ in their lanes: a rate that is swept changes by 1 in all of them.
    round_ = _spread(jax.tree.map(lambda x, dx: jnp.broadcast_arrays(x, dx[0])[0], round_, changes))
    changes = jax.tree.map(lambda x, dx: jnp.broadcast_to(dx, (len(dx), *x.shape)), round_, changes)
    solved = round_.solver()

    def step(k: Array, state: tuple[_Left, _Left]) -> tuple[_Left, _Left]:
        before, moves = state
        left = solved(round_.sources(k, before))
        imbalance = round_.imbalance(k, before, left)

        def moved(change: tuple[_Round, _Left]) -> _Left:
            return solved(jax.jvp(imbalance, (round_, before), change)[1])

        return left, lax.map(moved, (changes, moves), batch_size=tuning.SLOPES_TOGETHER)

    def read(k: Array, state: tuple[_Left, _Left]) -> tuple[Array, Array]:
        left, moves = state
        along = partial(jax.jvp, lambda r, left: r.chance(k, left), (round_, left))
        return jax.vmap(along, out_axes=(None, 0))((changes, moves))

    return _at_each_count(step, (round_.nothing, changes.nothing), read, count)


def _backward(groups: int, length: int, round_: _Round, count: Array) -> tuple[Array, _Round]:
    """The chance and its gradient, from the weight that the sources of each round have in it."""
    # Every lane has a gradient of its own, and a rate's is summed over the levels only at the end.
    shape = jnp.broadcast_shapes(count.shape, _spread(round_).held.shape)
    wide = jax.tree.map(lambda x: jnp.broadcast_to(x, shape), round_)
    round_ = round_._replace(held=wide.held)
    solved, nothing = round_.solver(), round_.nothing
    no_weight = jax.tree.map(jnp.zeros_like, round_.sources(0, nothing))
    through_solution = jax.linear_transpose(solved, no_weight)
    _, through_sources = jax.vjp(partial(round_.sources, 0), nothing)
    ending = jax.grad(lambda left: round_.chance(0, left).sum())(nothing)

    def step(k: Array, before: _Left) -> _Left:
        return solved(round_.sources(k, before))

    def visit(k: Array, before: _Left, left: _Left, carry: tuple[Terms, _Round, _Left]) -> tuple[Terms, _Round, _Left]:
        weight, gradient, final = carry
        later = jax.tree.map(lambda x, end: x + jnp.where(k == count, end, 0), through_sources(weight)[0], ending)
        (weight,) = through_solution(later)
        share, _ = jax.vjp(round_.imbalance(k, before, left), wide, before)[1](weight)
        return weight, jax.tree.map(jnp.add, gradient, share), _at_count(k, count, lambda: left, final)

    start = no_weight, jax.tree.map(jnp.zeros_like, wide), nothing
    _, gradient, final = fold_back(step, nothing, visit, start, _last(count), groups, length)
    chance, pull = jax.vjp(lambda r: r.chance(count, final), wide)
    gradient = jax.tree.map(jnp.add, gradient, pull(jnp.ones_like(chance))[0])
    return chance, gradient._replace(system=jax.tree.map(lambda x: x.sum(0), gradient.system))


def groups_of(sources: int, steps: int) -> tuple[int, int]:
    """The number and length of the groups of rounds that a gradient holds, given a bound on the count or 0."""
    if not steps:
        return tuning.UNBOUNDED_GROUPS
    groups = 1 if sources * steps <= tuning.STORED_STATES else math.isqrt(steps)
    return groups, -(-steps // groups)


def _partials(steps: int, _: Any, moving: Moving, system: System, count: Array, __: Chain) -> tuple[Array, Array]:
    """A pass backward gives the whole gradient at one count, and one forward gives one slope at every count.

    Which is cheaper shows only under `vmap`, when it is known whether the lanes differ in their count alone.
    """

    def backward(system: System, count: Array) -> tuple[Array, Array]:
        round_, pull = jax.vjp(lambda inputs: _Round.of(moving.put(system, inputs)), moving.take(system))
        chance, gradient = lanes_last(partial(_backward, *groups_of(system.sources, steps)))(round_, count)
        return chance, ravel_pytree(pull(gradient))[0]

    def forward(system: System, count: Array) -> tuple[Array, Array]:
        round_, changes = together(_Round.of, moving, system)
        return _forward(round_, jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), changes), count)

    def lanes(size: int, batched: Any, system: System, count: Array) -> tuple[Array, Array]:
        shared = size > inputs and not any(jax.tree.leaves(batched[0]))
        axes = jax.tree.map(lambda mapped: 0 if mapped else None, batched)
        return jax.vmap(forward if shared else backward, axes)(system, count)

    inputs = sum(x.size for x in moving.take(system))
    return (forward if inputs == 1 else with_lanes(backward, lanes))(system, count)


def retrial_pmf(system: System, chain: Chain, count: Array, steps: int) -> Array:
    """The chance of `count` retrials, where `chain` is the system's. `steps` bounds the count, or is 0."""
    return by_partials(
        lambda system, count, _: _chance(_Round.of(system), count),
        system,
        *lax.stop_gradient((count, chain)),
        quick=lambda system, count, chain: lanes_last(_chance)(_Round.of(system, chain), count),
        method=partial(_partials, steps),
    )
