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
    """The state is (h, l), and so is the record of an event: its outcome follows from that and its draw."""
    high_buffer, low_buffer = shape

    def start(crowded: Array) -> tuple[Array, Array]:
        return 1.0 * high_buffer * (crowded & (high_rate > 0)), 1.0 * low_buffer * (crowded & (low_rate > 0))

    def event(high: Array, low: Array, u: Array) -> tuple[Array, ...]:
        rate = high_rate + low_rate + service_rate * (high + low > 0)
        own = jump.reshape(()) if jump.size == 1 else jump.at[as_index(high), as_index(low)].get(mode="clip")
        alpha = jnp.where(high < high_buffer, own, 0.0)
        x = u * rate
        served = x >= high_rate + low_rate
        joins_high = (x < high_rate + low_rate * alpha) & (high < high_buffer)
        joins_low = (x >= high_rate + low_rate * alpha) & ~served & (low < low_buffer)
        return rate, alpha, joins_high, joins_low, served

    def step(state: tuple[Array, Array], u: Array) -> tuple[Any, Any]:
        high, low = state
        _, _, joins_high, joins_low, served = event(high, low, u)
        return (high + joins_high - (served & (high > 0)), low + joins_low - (served & (high == 0) & (low > 0))), state

    def tally(u: Array, states: tuple[Array, Array]) -> dict[str, Any]:
        high, low = states
        rate, alpha, joins_high, joins_low, _ = event(high, low, u)
        time = holding_time(rate)
        return {
            "level": jnp.stack(states, -1),
            "time": time,
            "states": Binned(
                as_index(high) * (low_buffer + 1) + as_index(low), time, (high_buffer + 1) * (low_buffer + 1)
            ),
            # Poisson arrivals see time averages, so these need no arrival to be measured.
            "high_refused": time * (high == high_buffer),
            "low_refused": time * (low == low_buffer) * (1 - alpha),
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
