"""Two buffers before one server, with jumps from the low-priority buffer to the high."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qjax.models.priority import PARAMETERS, Priority, exact
from qjax.simulate.declare import BLOCK_NUMBERS, EVENTS, REPLICATIONS, simulator
from qjax.simulate.driver import BLOCK, Binned, Process, as_index, holding_time, run
from qjax.simulate.estimates import Ratio, Simulation, summarise


def _process(high_rate: Array, low_rate: Array, service_rate: Array, jump: Array, shape: tuple[int, int]) -> Process:
    """Return the process whose state is the calls in the two buffers. An event's record is the state before it."""
    high_buffer, low_buffer = shape

    def start(crowded: Array) -> tuple[Array, Array]:
        high = jnp.where(crowded & (high_rate > 0), high_buffer, jnp.zeros(()))
        low = jnp.where(crowded & (low_rate > 0), low_buffer, jnp.zeros(()))
        return high, low

    def event(high: Array, low: Array, u: Array) -> tuple[Array, ...]:
        """Return the rate of events, the chance of a jump, and whether `u` picks an H-entry, L-entry or service."""
        rate = high_rate + low_rate + service_rate * (high + low > 0)
        from_table = jump.reshape(()) if jump.size == 1 else jump.at[as_index(high), as_index(low)].get(mode="clip")
        jump_chance = jnp.where(high < high_buffer, from_table, 0.0)
        x = u * rate
        served = x >= high_rate + low_rate
        joins_high = (x < high_rate + low_rate * jump_chance) & (high < high_buffer)
        joins_low = (x >= high_rate + low_rate * jump_chance) & ~served & (low < low_buffer)
        return rate, jump_chance, joins_high, joins_low, served

    def step(state: tuple[Array, Array], u: Array) -> tuple[Any, Any]:
        high, low = state
        _, _, joins_high, joins_low, served = event(high, low, u)
        high_leaves = served & (high > 0)
        low_leaves = served & (high == 0) & (low > 0)
        return (high + joins_high - high_leaves, low + joins_low - low_leaves), state

    def tally(u: Array, states: tuple[Array, Array]) -> dict[str, Any]:
        """Return what each event of a block adds to each total, with the event as the first axis."""
        high, low = states
        rate, jump_chance, joins_high, joins_low, _ = event(high, low, u)
        time = holding_time(rate)
        state_number = as_index(high) * (low_buffer + 1) + as_index(low)
        return {
            "level": jnp.stack(states, -1),
            "time": time,
            "states": Binned(state_number, time, (high_buffer + 1) * (low_buffer + 1)),
            # Poisson arrivals see time averages, so these need no arrival to be measured.
            "high_refused": time * (high == high_buffer),
            "low_refused": time * (low == low_buffer) * (1 - jump_chance),
            "high": time * high,
            "low": time * low,
            "joined_high": joins_high,
            "joined_low": joins_low,
        }

    return Process(start, lambda key: jax.random.uniform(key, (BLOCK,)), step, tally)


@simulator(
    "priority",
    example=exact.example,
    footprint=lambda high_buffer, low_buffer, replications: (
        replications * (3 * (high_buffer + 1) * (low_buffer + 1) + BLOCK_NUMBERS)
    ),
    **PARAMETERS,
)
def priority(
    key: Array,
    *,
    high_rate: Array,
    low_rate: Array,
    service_rate: Array,
    high_buffer: int,
    low_buffer: int,
    jump: Array,
    events: Array = EVENTS,
    replications: int = REPLICATIONS,
) -> Simulation:
    """Simulate jump priorities, with any jump table. The fields are those of `priority.exact`."""
    found = run(_process(high_rate, low_rate, service_rate, jump, (high_buffer, low_buffer)), key, events, replications)
    total, time = found.totals, found.totals["time"]

    # Without H-calls, jumps alone fill the H-buffer, and only up to a level from which none jumps.
    climbs = (high_rate > 0) | ((low_rate > 0) & (jnp.atleast_2d(jump) > 0).any(1))
    unreached = jnp.append(False, jnp.cumsum(~jnp.broadcast_to(climbs, high_buffer)) > 0)
    no_high, no_low = unreached[1], (low_rate == 0) | (low_buffer == 0)
    fixed_low_loss = jnp.where(low_buffer > 0, low_rate == 0, no_high | (jump == 0).all())
    impossible = unreached[:, None] | (no_low & (jnp.arange(low_buffer + 1) > 0)) | (no_high & no_low)

    def delay(present: Array, joined: Array, sure: Array) -> Ratio:
        """Return a mean delay by Little's law: the time that calls were present over the calls that joined."""
        return Ratio(present, joined, sure, otherwise=1 / service_rate)

    return summarise(
        Priority,
        found,
        distribution=Ratio(total["states"].reshape(-1, *impossible.shape), time, impossible),
        high_loss=Ratio(total["high_refused"], time, unreached[-1]),
        low_loss=Ratio(total["low_refused"], time, fixed_low_loss),
        mean_high=Ratio(total["high"], time, no_high, unit=high_buffer),
        mean_low=Ratio(total["low"], time, no_low, unit=low_buffer),
        high_throughput=Ratio(total["joined_high"], time, no_high, unit=high_rate + low_rate),
        low_throughput=Ratio(total["joined_low"], time, no_low, unit=low_rate),
        high_delay=delay(total["high"], total["joined_high"], no_high),
        low_delay=delay(total["low"], total["joined_low"], no_low),
        overall_delay=delay(total["high"] + total["low"], total["joined_high"] + total["joined_low"], no_high & no_low),
    )
