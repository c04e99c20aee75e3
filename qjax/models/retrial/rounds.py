"""The chance of a given number of retrials, found round by round.

Each entry into the orbit ends in one retry, so a round follows the tagged customer to its next retry. That ends the
count as a discount of σ/N would, and what is to come after it is the source of the round's equations, which are those
of `tagged`. All rounds share their pivots.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.lanes import any_lane, lane_max, lanes_last, tuned
from qjax._numerics.partials import by_partials
from qjax.models.retrial.stationary import ByServerState
from qjax.models.retrial.system import Channel
from qjax.models.retrial.tagged import Passage, TaggedChain, Terms, chain_of, cut_of, solve

_STORED_STATES = 2**16  # up to this count times sources a reverse pass stores every round, and beyond it groups of them


class _RetriesLeft(NamedTuple):
    """After k rounds, the chance (level, ...) of exactly k more retries, from the orbit at an idle or down server."""

    idle: Array
    down: Array


class _RetryRound(NamedTuple):
    """The coefficients of a round. Levels run along the first axis, and lanes along any others."""

    system: Channel
    success: Array
    held: Array
    found: ByServerState

    @classmethod
    def of(cls, system: Channel, chain: TaggedChain) -> Self:
        """Return a system's round. The service law is left out, since its transform is all that counts."""
        rates = replace(system, service=())  # type: ignore[arg-type]
        return cls(rates, jnp.exp(chain.service.log), chain.service.held, chain.found)

    @property
    def others(self) -> Array:
        """j at each level, with N − 1 at the padding levels."""
        others = lax.broadcasted_iota(self.held.dtype, self.held.shape, 0)
        return jnp.minimum(others, self.system.sources - 1) if self.system.is_padded else others

    @property
    def nothing(self) -> _RetriesLeft:
        """The chances before the first round, which are all 0."""
        return _RetriesLeft(jnp.zeros_like(self.held), jnp.zeros_like(self.held))

    def outcomes(self, k: Any, left: _RetriesLeft) -> ByServerState:
        """Return the chance of exactly k more retries after an attempt that finds the server in each state."""
        cut_short = self.held * cut_of(self.system, self.others, self.others, *left)
        return ByServerState(cut_short + (k == 0) * self.success, left.idle, left.down)

    def chance(self, k: Any, left: _RetriesLeft) -> Array:
        """Return the chance of exactly k retrials, given the result `left` of round k."""
        found, outcomes = self.found, self.outcomes(k, left)
        return (found.idle * outcomes.idle + found.busy * outcomes.busy + found.down * outcomes.down).sum(0)

    def source_terms(self, k: Any, before: _RetriesLeft) -> Terms:
        """Return the source terms of the equations of round k, given the result of the round `before`."""
        idle, busy, down = self.outcomes(k - 1, before).times(self.system.retry)
        return Terms(idle, self.held * busy, down)

    def solver(self) -> Callable[[Terms], _RetriesLeft]:
        """Return a function that solves a round for any source terms, with the pivots computed once.

        The solution is linear in those terms, so linearising it sets the pivots apart.
        """
        rivals = jnp.maximum(self.others - 1, 0)  # the tagged customer's own retry ends the round
        passage = Passage(self.success, self.held, rivals, own=0.0, leaving=0.0, discount=self.system.retry)

        def solution(source: Terms) -> _RetriesLeft:
            values = solve(self.system, self.others, passage, source)
            return _RetriesLeft(values.idle, values.down)

        return jax.linearize(solution, self.source_terms(0, self.nothing))[1]


def groups_of(sources: int, steps: int) -> tuple[int, int]:
    """Return the number and the length of the groups in which a reverse pass holds `steps` rounds."""
    groups = 1 if sources * steps <= _STORED_STATES else math.isqrt(steps)
    return groups, -(-steps // groups)


def by_scan(steps: int, round_: _RetryRound, count: Array) -> Array:
    """Return the chance of `count` retrials, by running `steps` rounds as they are written. Derivatives use this."""
    solved = round_.solver()
    groups, length = groups_of(round_.system.max_sources, steps)

    def one_round(left: _RetriesLeft, k: Array) -> tuple[_RetriesLeft, Array]:
        left = solved(round_.source_terms(k, left))
        return left, round_.chance(k, left)

    one_group: Any = functools.partial(lax.scan, one_round)
    if groups > 1:
        one_group = jax.checkpoint(one_group, prevent_cse=False)
    round_numbers = jnp.arange(1, groups * length + 1).reshape(groups, length)
    _, chances = lax.scan(one_group, round_.nothing, round_numbers)
    return jnp.append(round_.chance(0, round_.nothing), chances)[count.astype(jnp.int32)]


def by_loop(round_: _RetryRound, count: Array) -> Array:
    """Return the chance of `count` retrials, by running as many rounds as the greatest count in any lane.

    That count need not be known while tracing. The lanes are the last axes of every array.
    """
    shape = jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(round_)))
    round_ = round_._replace(held=jnp.broadcast_to(round_.held, shape))  # so that the states keep one shape
    solved = round_.solver()

    def one_round(k: Array, carry: tuple[_RetriesLeft, Array]) -> tuple[_RetriesLeft, Array]:
        before, answer = carry
        left = solved(round_.source_terms(k, before))

        def with_this_round() -> Array:
            return jnp.where(k == count, round_.chance(k, left), answer)

        return left, lax.cond(any_lane(k == count), with_this_round, lambda: answer)

    last_round = lane_max(jnp.max(count, initial=0).astype(jnp.int32))
    no_retrial = round_.chance(0, round_.nothing) + jnp.zeros_like(count)
    return lax.fori_loop(1, last_round + 1, one_round, (round_.nothing, no_retrial))[1]


def retrial_pmf(system: Channel, chain: TaggedChain, count: Array, steps: int) -> Array:
    """Return the chance of `count` retrials. `chain` is the system's. `steps` bounds the count, or is 0 if unknown."""
    count = lax.stop_gradient(count)
    if steps:
        return tuned(functools.partial(by_scan, steps), lanes_last(by_loop))(_RetryRound.of(system, chain), count)

    def from_system(system: Channel, count: Array) -> Array:
        return by_loop(_RetryRound.of(system, chain_of(system)), count)

    return by_partials(from_system, system, count)
