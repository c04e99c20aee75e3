"""One interval of a call centre's day: from the law of the calls present at its start to the law at its end.

The calls present form a birth-death chain. An arriving call sees the chain's average over the interval, and its fate
follows from its place in the queue. A real number of agents blends the two whole numbers around it.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.averages import mean_decay
from qjax._numerics.scaled import sums_after
from qjax._numerics.special import log, off_zero, precision, ratio
from qjax._numerics.uniformisation import evolve_birth_death

MAX_TURNED_AWAY = 1e-9
"""The bound on the calls present is large enough if an interval's mean number of calls that meet it is below this."""


class Interval(NamedTuple):
    """The arguments of `call_centre_day` in one interval."""

    calls: Any
    period: Any
    handle_time: Any
    agents: Any
    within: Any
    patience: Any


class IntervalOutcome(NamedTuple):
    """What happens in one interval."""

    metrics: dict[str, Array]
    """The interval's entry of each field of `CallCentreDay`."""
    end: Array
    """The law of the calls present at the end."""
    fits: Array
    """Whether the law's array was long enough."""
    complete: Array
    """Whether the interval was short enough to follow; see `Evolution`."""


def law_of_present(present: Any, size: int) -> Array:
    """Return a law over `size` states with the mean `present`, on the one or two whole numbers nearest to it."""
    states = jnp.arange(size)
    lower = jnp.floor(lax.stop_gradient(present))
    share_above = present - lower
    return jnp.where(states == lower, 1 - share_above, jnp.where(states == lower + 1, share_above, 0.0))


def _fates(service: Array, impatience: Array, within: Array, size: int) -> Array:
    """Return the fate (4, calls ahead) of a call that must queue: its chances of an answer in time, of no answer in
    time, of waiting (1), and of giving up. `service` is the rate at which all agents together end calls.

    With j calls ahead, a call is answered after j + 1 moves of the queue. Given that it stays, those moves come at
    the rates service + impatience, service + 2 impatience, ..., so their number within a time is negative binomial.
    """
    ahead = jnp.arange(size)
    move_rates = service + (ahead + 1) * impatience
    stays = jnp.where(impatience > 0, ratio(service, move_rates), 1.0)
    gives_up = ratio((ahead + 1) * impatience, move_rates)

    discounted_time = within * mean_decay(impatience * within, 0)
    log_ratios = log(off_zero(move_rates * discounted_time / (ahead + 1)))
    moves = jnp.exp(jnp.append(0.0, jnp.cumsum(log_ratios[:-1])) - move_rates[0] * within)
    too_few_moves = jnp.cumsum(moves)
    holds_the_tail = (too_few_moves[-1] > 0.5) & (moves[-1] < precision().eps)
    enough_moves = jnp.where(holds_the_tail, sums_after(moves), 1 - too_few_moves)
    return jnp.stack([stays * enough_moves, gives_up + stays * too_few_moves, jnp.ones(size), gives_up])


def follow_interval(start: Array, interval: Interval) -> IntervalOutcome:
    """Return what happens in an interval that begins with the law `start` (calls present, from 0)."""
    calls, period, handle_time, agents, within, patience = interval
    size = len(start)
    present = jnp.arange(size)
    whole_agents = jnp.floor(lax.stop_gradient(agents))
    part_agent = agents - whole_agents
    busy = jnp.minimum(present, whole_agents) + jnp.where(present > whole_agents, part_agent, 0.0)
    queued = present - busy

    # Calls that take no time load nobody, and any agent clears the whole queue of them at once.
    takes_time = handle_time > 0
    calls = jnp.where(takes_time, calls, 0.0)
    start = jnp.where(takes_time | (agents == 0), start, present == 0)
    service_rate, impatience = ratio(1.0, handle_time), ratio(1.0, patience)
    births = jnp.where(present < size - 1, calls, 0.0)
    end, average, complete = evolve_birth_death(births, period * (busy * service_rate + queued * impatience), start)

    # Column 0 is the fate of a call that finds an agent free, and column j + 1 that of a call with j ahead of it.
    answered_at_once = jnp.array([[1.0], [0.0], [0.0], [0.0]])
    fates = jnp.concatenate([answered_at_once, _fates(agents * service_rate, impatience, within, size)], axis=1)
    place = present + 1 - jnp.minimum(whole_agents, size).astype(jnp.int32)
    by_state = (1 - part_agent) * fates[:, jnp.maximum(place, 0)] + part_agent * fates[:, jnp.maximum(place - 1, 0)]
    chances = (by_state * average).sum(1)
    # With no calls none waits. If a first call would not wait either, there is no jump, and its derivatives stand.
    first_call_waits = chances[2] > 0
    chances = jnp.where((calls == 0) & first_call_waits, answered_at_once[:, 0], chances)
    in_time, not_in_time, waiting, abandonment = chances

    metrics = {
        "service_level": jnp.where(not_in_time < 0.5, 1 - not_in_time, in_time),
        "waiting": waiting,
        "abandonment": abandonment,
        "occupancy": ratio((average * busy).sum(), agents, otherwise=jnp.where(calls > 0, 1.0, 0.0)),
        "left_waiting": (end * queued).sum(),
    }
    return IntervalOutcome(metrics, end, calls * average[-1] <= MAX_TURNED_AWAY, complete)
