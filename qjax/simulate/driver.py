"""Runs the replications of any event process: random numbers in blocks, a warm-up that adapts, and running totals."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from scipy.special import stdtrit

from qjax._numerics.special import ratio

BLOCK = 256
"""Events that share one draw of random numbers and one update of the totals."""
_WARM_UP_SHARE = 8  # the first rounds of warm-up each take one part in this many of `events`
_PATIENCE = 2**20 // BLOCK  # however short the run, the warm-up may take this many blocks
_MIN_DRIFT = 0.01  # a smaller change of a level, in customers, is no drift


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Binned:
    """For each event of a block, a weight to add to one of `bins` totals."""

    index: Array
    weight: Array
    bins: int = field(metadata={"static": True})


class Process(NamedTuple):
    """The four functions that describe one replication of a system. A block is `BLOCK` events."""

    start: Callable[[Array], Any]
    """Returns the first state. Its argument is true in every second replication, which may then start full."""
    draw: Callable[[Array], Any]
    """Takes a key and returns the random numbers of a block, with the event as their first axis."""
    step: Callable[[Any, Any], tuple[Any, Any]]
    """Takes a state and one event's random numbers, and returns the next state and a short record of the event."""
    tally: Callable[[Any, Any], dict[str, Array | Binned]]
    """Takes a block's random numbers and records. Returns what each event adds to each total, as (event, ...).

    "level" has a column for each slow count, such as the number of customers. The warm-up waits for these to settle.
    """


class Measured(NamedTuple):
    """What the replications saw after the warm-up."""

    totals: dict[str, Array]
    """The sums of what `Process.tally` returned, as (replication, ...)."""
    independent: Array
    """The effective sample size: how many independent observations the events of all replications are worth."""
    settled: Array
    """Whether the levels had stopped drifting."""


class Roster(NamedTuple):
    """Rows about the customers present, in no order: the last row fills the place of one that leaves.

    A write waits until the next read. XLA updates an array in place only when no read comes before the write, and
    would otherwise copy every row at every event.
    """

    rows: Array  # (place, ...), with a spare place last
    slots: Array  # the places that the pending write goes to
    pending: Array  # (*slots.shape, ...): the rows that it writes there

    @classmethod
    def of(cls, places: int, writes: tuple[int, ...] = (), row: tuple[int, ...] = ()) -> "Roster":
        """Return `places` rows of zeros and a spare one. `writes` is the shape of the slots that one event writes."""
        return cls(jnp.zeros((places + 1, *row)), jnp.zeros(writes, jnp.int32), jnp.zeros(writes + row))

    def read(self, *slots: Array) -> tuple[Array, Array]:
        """Return all the rows with the pending write applied, and the rows at `slots`."""
        rows = self.rows.at[self.slots].set(self.pending, mode="promise_in_bounds", wrap_negative_indices=False)
        return rows, rows.at[as_index(jnp.stack(slots))].get(mode="clip", wrap_negative_indices=False)


def as_index(position: Array) -> Array:
    """Return the whole part of a real position, as an index."""
    return position.astype(jnp.int32)


def holding_time(rate: Array) -> Array:
    """Return the mean stay in a state that is left at `rate`. As a weight it has less noise than a drawn time."""
    return 1 / jnp.where(rate > 0, rate, 1.0)


def _is_binned(value: Any) -> bool:
    return isinstance(value, Binned)


def _add(total: Array, value: Array | Binned) -> Array:
    """Return `total` with what the events of one block add to it."""
    if isinstance(value, Binned):
        return total.at[as_index(value.index)].add(value.weight.astype(total.dtype), mode="drop")
    return total + value.sum(0, dtype=total.dtype)


def _drifts(level: Array, before: Array, spread: Array, chance: float) -> Array:
    """Return whether a level has moved since the round before, or still shows where each replication started.

    A level is the mean of a slow count, such as the number of customers, over one round of the warm-up.
    `level` and `before` are (replication, level). Each t-test raises a false alarm with the given `chance`. With few
    replications it has no power, so a gap far beyond `spread`, the variance within one replication, counts too.
    """

    def differs(gaps: Array) -> Array:
        scatter = jnp.maximum(gaps.var(0, ddof=1), 1e-8 * spread)  # means of whole numbers can tie by chance
        noise = stdtrit(len(gaps) - 1, 1 - chance / 2) * jnp.sqrt(scatter / len(gaps))
        allowed = jnp.minimum(noise, 5 * jnp.sqrt(scatter + spread)) + _MIN_DRIFT
        return (jnp.abs(gaps.mean(0)) > allowed).any()

    moved = differs(level - before)
    if len(level) < 4:
        return moved
    started_full, started_empty = level[1::2], level[:-1:2]
    return moved | differs(started_full - started_empty)


def _levels(totals: dict[str, Array], blocks: Array) -> tuple[Array, Array]:
    """Return the mean levels over a round, as (replication, level), and their variance within a replication."""
    level, squared = (totals[name] / blocks / BLOCK for name in ("level", "level_squared"))
    return level, jnp.maximum(squared - level**2, 0.0).mean(0)


class _WarmUpRound(NamedTuple):
    """Where the replications stand after a round of blocks."""

    states: Any
    totals: dict[str, Array]
    level: Array  # the means over this round
    before: Array  # the means over the round before
    spent: Array  # blocks so far
    length: Array  # blocks of the next round
    measuring: Array  # whether the next round is the one that counts
    done: Array


def run(process: Process, key: Array, events: Array, replications: int) -> Measured:
    """Return each replication's totals over `events` events, which follow a warm-up.

    The warm-up goes in rounds of doubling length, until the means of the process's levels stop drifting.
    """

    def block(key: Array, state: Any) -> tuple[Any, dict[str, Any]]:
        draws = process.draw(key)
        state, records = lax.scan(process.step, state, draws)
        added: dict[str, Any] = process.tally(draws, records)
        return state, added | {"level_squared": added["level"] ** 2}

    def advance(key: Array, state: Any, totals: dict[str, Array]) -> tuple[Any, dict[str, Array]]:
        state, added = block(key, state)
        return state, {name: _add(total, added[name]) for name, total in totals.items()}

    def next_block(i: Array, carry: Any) -> Any:
        block_keys = jax.random.split(jax.random.fold_in(key, i), replications)
        return jax.vmap(advance)(block_keys, *carry)

    def empty_total(added: Any) -> Array:
        own_shape = (added.bins,) if _is_binned(added) else added.shape[1:]
        return jnp.zeros((replications, *own_shape))

    shapes = jax.eval_shape(lambda: block(key, process.start(jnp.array(False)))[1])
    zeros = {name: empty_total(added) for name, added in shapes.items()}
    blocks = as_index(jnp.ceil(events / BLOCK))

    def next_round(last: _WarmUpRound) -> _WarmUpRound:
        spent = last.spent + last.length
        states, totals = lax.fori_loop(last.spent, spent, next_block, (last.states, zeros))
        level, spread = _levels(totals, last.length)
        calm = (last.spent > 0) & ~_drifts(level, last.level, spread, 0.05)
        ready = calm | (spent >= jnp.maximum(4 * blocks, _PATIENCE))
        next_length = jnp.where(ready, blocks, spent)
        return _WarmUpRound(states, totals, level, last.level, spent, next_length, measuring=ready, done=last.measuring)

    first = _WarmUpRound(
        states=jax.vmap(process.start)(jnp.arange(replications) % 2 == 1),
        totals=zeros,
        level=zeros["level"],
        before=zeros["level"],
        spent=jnp.zeros_like(blocks),
        length=blocks // _WARM_UP_SHARE + 1,
        measuring=jnp.array(False),
        done=jnp.array(False),
    )
    end = lax.while_loop(lambda last: ~last.done, next_round, first)

    level, spread = _levels(end.totals, blocks)
    # The mean of n independent observations varies n times less than one does. The slowest level sets n.
    effective_samples = jnp.minimum(1 + ratio(spread, level.var(0, ddof=1), jnp.inf).min(), events)
    return Measured(end.totals, replications * effective_samples, ~_drifts(level, end.before, spread, 1e-5))
