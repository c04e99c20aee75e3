"""Two buffers before one server, where a low-priority call may jump to the high-priority buffer.

Melikov, Rustamov, Jafarzade and Sztrik, "Analysis of queueing models with state-dependent jump priorities" (2015).
The state (h, l) counts the calls in the two buffers. A row is all the states with one l.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import AllSizes, Extent, Tuning
from qjax._engine import model
from qjax._numerics.scaled import running_product
from qjax._numerics.special import ratio
from qjax.models import literature
from qjax.models.priority.in_lanes import KERNEL
from qjax.models.priority.low_buffers import low_buffer_results
from qjax.models.priority.rows import Buffers, StackedRows, exact_rows, whole_row
from qjax.models.priority.system import PARAMETERS, REQUIRES, SIZED_PARAMETERS, Priority, at_buffers, is_table

__all__ = ["PARAMETERS", "Priority", "exact", "merged"]

_SHARED: dict[str, Any] = SIZED_PARAMETERS | {
    "source": literature.PRIORITY,
    "example": {
        "high_rate": 0.6,
        "low_rate": 0.35,
        "service_rate": 1.0,
        "high_buffer": 4,
        "low_buffer": 5,
        "jump": 0.3,
    },
    "requires": REQUIRES,
    "footprint": lambda high_buffer, low_buffer: 4 * (high_buffer + 1) * (low_buffer + 1),
}


def _entry(values: Array, index: Any) -> Array:
    """Return `values[index]` for a whole index, which may be a traced float."""
    if isinstance(index, int):
        return values[index]
    return jnp.where(jnp.arange(len(values)) == index, values, 0.0).sum()


def _results(system: Buffers, stacked: StackedRows, high: Array, low_rate: Array, service_rate: Array) -> Priority:
    """Return the losses, queue lengths, throughputs and delays of both classes: the paper's equations (3) to (8).

    `stacked` holds the states (h, l) in a row for each length l of the L-buffer. `high` (h,) is the distribution of the
    H-buffer.
    """
    weights, row_numbers = stacked.weights, jnp.arange(system.max_low + 1)
    # Rows whose true weight is below the floating-point range count as 0 in the values, and keep their derivatives.
    is_faint = stacked.faint & (row_numbers > 0)
    rows = jax.tree.map(lambda x: x - jnp.where(is_faint, lax.stop_gradient(x).T, 0.0).T, stacked.rows)

    mean_high = (high * jnp.arange(len(high))).sum()
    mean_low = (weights * rows.total * row_numbers).sum()
    staying = weights * rows.stays
    high_flow = service_rate * high[1:].sum()
    low_flow = low_rate * system.up_to_low_buffer(staying[:-1]).sum()
    # Little's law, with the call's own service apart. In light traffic the derivative would otherwise cancel.
    high_stay = 1 + ratio((high[1:] * jnp.arange(len(high) - 1)).sum(), high[1:].sum())  # in services
    low_stay: Any = 1.0  # in services
    if system.max_low > 0:
        is_entered = (low_rate > 0) & (system.low_buffer > 0) & (stacked.rows.total[1] > 0)
        low_stay = jnp.where(is_entered, stacked.low_stay, 1.0)
    return Priority(
        distribution=jnp.vstack([rows.below.T, rows.top]) * weights,
        high_loss=_entry(high, system.high_buffer),
        low_loss=_entry(staying, system.low_buffer),
        mean_high=mean_high,
        mean_low=mean_low,
        high_throughput=high_flow,
        low_throughput=low_flow,
        high_delay=ratio(high_stay, service_rate),
        low_delay=ratio(low_stay, service_rate),
        overall_delay=ratio(mean_high + mean_low, high_flow + low_flow, ratio(1, service_rate)),
    )


def _mean_over_rows(weights: Array, values: Array) -> Array:
    """Return the weighted mean (h,) of `values` (l, h) over the rows.

    It is taken from the least value, so that what all rows share has no derivative in the weights. At a tiny `low_rate`
    those derivatives are huge, and would cancel.
    """
    min_value = values.min(0)
    return min_value + ratio((weights * (values - min_value)).sum(0), weights.sum(0))


def _solve_exact(system: Buffers, low_rate: Array, service_rate: Array) -> Priority:
    """Return the results of `exact` for whole buffers."""
    stacked = exact_rows(system)
    # The cut between h and h + 1 gives the distribution of the H-buffer from the mean chance of a jump at h.
    if is_table(system.jump):
        mean_jump = _mean_over_rows(stacked.rows.below * stacked.weights[:, None], system.table)
    else:
        mean_jump = system.table[0]
    high, _ = running_product(system.climb(mean_jump))
    return _results(system, stacked, high / high.sum(), low_rate, service_rate)


def _exact_at_all_low_buffers(
    *, high_rate: Array, low_rate: Array, service_rate: Array, high_buffer: Extent, low_buffer: int, jump: Array
) -> Priority:
    """Return `exact` for L-buffers of 0 to `low_buffer` places, without its `distribution`. `jump` is one number."""

    def solve(system: Buffers) -> Priority:
        """Return the results at one whole H-buffer, each along the places of the L-buffer."""
        # The H-buffer's results are the same for every L-buffer.
        unbuffered = _solve_exact(system._replace(low_buffer=0, max_low=0), low_rate, service_rate)
        unbuffered = unbuffered._replace(distribution=None)  # type: ignore[arg-type]
        found = jax.tree.map(lambda x: jnp.full(low_buffer + 1, x), unbuffered)
        if low_buffer == 0:
            return found
        loss, joining, mean_low, stay = low_buffer_results(system)
        mean_low, low_flow = jnp.append(0.0, mean_low), jnp.append(0.0, low_rate * joining)
        return found._replace(
            low_loss=jnp.append(unbuffered.low_loss, loss),
            mean_low=mean_low,
            low_throughput=low_flow,
            low_delay=ratio(jnp.append(1.0, stay), service_rate),
            overall_delay=ratio(found.mean_high + mean_low, found.high_throughput + low_flow, ratio(1, service_rate)),
        )

    loads = ratio(high_rate, service_rate), ratio(low_rate, service_rate)
    return at_buffers(solve, loads, jump, high_buffer, Extent(low_buffer, low_buffer, whole=True))


@model(
    "priority.exact",
    tuning=Tuning(block_factor=64, least_block=16),
    all_sizes=AllSizes("low_buffer", _exact_at_all_low_buffers, applies=lambda jump: not is_table(jump)),
    fused=KERNEL,
    **_SHARED,
)
def exact(
    *, high_rate: Array, low_rate: Array, service_rate: Array, high_buffer: Extent, low_buffer: Extent, jump: Array
) -> Priority:
    """Jump priorities: the exact stationary law, row by row in O(high_buffer × low_buffer).

    A buffer through which nothing flows reports a delay of 1/service_rate.
    """
    solve = functools.partial(_solve_exact, low_rate=low_rate, service_rate=service_rate)
    loads = ratio(high_rate, service_rate), ratio(low_rate, service_rate)
    return at_buffers(solve, loads, jump, high_buffer, low_buffer)


@model("priority.merged", tuning=Tuning(block_factor=4), **_SHARED)
def merged(
    *, high_rate: Array, low_rate: Array, service_rate: Array, high_buffer: Extent, low_buffer: Extent, jump: Array
) -> Priority:
    """Jump priorities: the paper's state-merging approximation, meant for high_rate ≫ low_rate.

    Each row is taken to be a birth-death chain in equilibrium (13), and the rows form another (15). `priority.exact`
    costs the same; use this one to study the approximation.
    """

    def solve(system: Buffers) -> Priority:
        shapes, log_scales = jax.vmap(running_product)(system.climb(system.table))
        rows = jax.vmap(whole_row)(shapes, system.table)
        factors = system.up_to_low_buffer(system.low_load * rows.stays[:-1])
        stacked = StackedRows(rows, factors, system.up_to_low_buffer(log_scales[1:]))
        row_chances = stacked.weights * rows.total
        high = _mean_over_rows(row_chances[:, None], shapes / rows.total[:, None])
        return _results(system, stacked, high, low_rate, service_rate)

    loads = ratio(high_rate, service_rate), ratio(low_rate, service_rate)
    return at_buffers(solve, loads, jump, high_buffer, low_buffer)
