"""The exact priority model at every size of the L-buffer, from one pass over the rows.

With one chance of a jump for all states, the rows in which the L-buffer has room do not depend on its size. Only the
last row does, and its sums are linear in the flow that enters it. So each size adds one last row to the rows below.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._numerics.bits import quick_log
from qjax._numerics.scaled import linear_recursion
from qjax._numerics.special import precision, ratio
from qjax.models.priority.rows import Buffers, open_rows


class _RowSums(NamedTuple):
    """Sums over the states of some rows, up to a common factor."""

    total: Any
    low_calls: Any  # weighted by l
    joining: Any  # weighted by the chance that an arriving L-call joins its buffer
    lost: Any  # weighted by the chance that an arriving L-call is lost
    served: Any  # over the states with h = 0, in which an L-call is served


class _Stack(NamedTuple):
    """Consecutive rows, divided by exp(`log_scale`) so that they stay in range."""

    sums: _RowSums
    top_weight: Any  # the weight of the highest row
    log_scale: Any


def _stacked(below: _Stack, row: _RowSums, factor: Array, log_gain: Array) -> _Stack:
    """Return `below` with `row` on top, which weighs `factor` × exp(`log_gain`) times as much as the row under it."""
    is_reached = (factor > 0) & (below.top_weight > 0)
    log_weight = quick_log(lax.stop_gradient(factor)) + quick_log(lax.stop_gradient(below.top_weight)) + log_gain
    shift = jnp.where(is_reached, jnp.maximum(log_weight, 0.0), 0.0)
    growth = factor * jnp.exp(jnp.minimum(log_gain - shift, -0.69 * precision().minexp))
    weight, kept = growth * below.top_weight, jnp.exp(-shift)
    sums = jax.tree.map(lambda old, new: kept * old + weight * new, below.sums, row)
    return _Stack(sums, weight, below.log_scale + shift)


def _last_row_sum(climb: Array, weights: Array) -> tuple[Array, Array]:
    """Return what a unit of flow into each h of the last row adds to Σ weights[h] p[h], scaled, and the log scale.

    `climb` (h,) is the rate from h to h + 1. Flow that enters at h crosses every cut below h, on its way down to 0.
    """
    by_cut, log_scale = linear_recursion(jnp.append(1.0, climb[::-1]), weights[::-1])
    return jnp.cumsum(by_cut[::-1]), log_scale


def low_buffer_results(system: Buffers) -> tuple[Array, Array, Array, Array]:
    """Return four results of the L-buffer, each (size,) for its sizes 1 to `system.max_low`.

    They are the chance that an L-call is lost, the chance that it joins the buffer, the mean number in the buffer, and
    the mean stay there in services. `system.low_buffer` must be `max_low`.
    """
    opened, source, _ = open_rows(system)
    rows, jump = opened.rows, system.table[0]
    sizes = jnp.arange(1.0, system.max_low + 1)
    zeros = jnp.zeros_like(sizes)

    # The last row of each size, fed by the row under it.
    feeding = jax.tree.map(lambda stacked, first: stacked.at[0].set(first), rows, source)
    staying = jnp.append(1 - jump, 1.0)
    per_flow_total, last_gain = _last_row_sum(system.climb(jump), jnp.ones_like(staying))
    per_flow_lost, lost_gain = _last_row_sum(system.climb(jump), staying)

    def over_flow(per_flow: Array) -> Array:
        return (feeding.below * (staying * per_flow)[:-1]).sum(1) + feeding.top * per_flow[-1]

    total = over_flow(per_flow_total)
    lost = over_flow(per_flow_lost) * jnp.exp(lost_gain - last_gain)
    last_rows = _RowSums(total, sizes * total, zeros, lost, served=feeding.stays * jnp.exp(-last_gain))

    # The rows above row 0 leave out one factor of λ2, so that they give the mean stay even where λ2 is tiny.
    factors = jnp.where(sizes > 1, system.low_load, 1.0)
    middle_rows = _RowSums(rows.total, (sizes - 1) * rows.total, rows.stays, zeros, rows.empty)
    middle_rows = jax.tree.map(lambda x: jnp.append(x[1:], 0.0), middle_rows)

    def add_middle_row(stack: _Stack, row: tuple[_RowSums, Array, Array]) -> tuple[_Stack, _Stack]:
        return _stacked(stack, *row), stack

    zero = jnp.zeros(())
    nothing = _Stack(_RowSums(zero, zero, zero, zero, zero), zero + 1, zero)
    _, under_last = lax.scan(add_middle_row, nothing, (middle_rows, factors, jnp.append(opened.log_gains, 0.0)))
    upper = _stacked(under_last, last_rows, factors, last_gain)
    is_entered = (system.low_load > 0) & (upper.sums.total > 0)
    stay = jnp.where(is_entered, ratio(upper.sums.low_calls, upper.sums.served, jnp.inf), 1.0)

    # Faint rows count as 0 in the values, and keep their derivatives.
    upper_sums = jax.tree.map(lambda x: x - jnp.where(opened.faint, lax.stop_gradient(x), 0.0), upper.sums)
    first_row = _Stack(_RowSums(rows.total[0], zero, rows.stays[0], zero, zero), zero + 1, zero)
    sums = _stacked(first_row, upper_sums, system.low_load, upper.log_scale).sums
    norm = ratio(1.0, sums.total)
    return sums.lost * norm, sums.joining * norm, sums.low_calls * norm, stay
