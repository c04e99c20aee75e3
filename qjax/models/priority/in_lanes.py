"""The exact priority model as a fused kernel: the elimination of `rows`, with a vector for each state of a row.

Every array here has one entry for each point, and no other axis. The rows are summed as they are found, so a point
holds one row and the chances of a descent, however long the L-buffer is. Rates are in units of μ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import Fused
from qjax._numerics.special import precision, quotient, ratio
from qjax.models.priority.system import Priority


class _Loads(NamedTuple):
    low: Array
    climb: Array  # the rate from h to h + 1
    staying: Array  # the chance that an L-call does not jump, while the H-buffer has room


class _LaneRow(NamedTuple):
    """A row's probabilities up to a factor."""

    states: list[Array]  # at h = 0 to R1
    total: Array
    stays: Array  # the total weighted by the chance that an L-call does not jump


class _RowsSoFar(NamedTuple):
    """Sums over the rows from 1 to `level`, which leave out one factor of λ2 so that they hold at λ2 = 0 too."""

    level: Array
    first: Array  # the total of row 0
    total: Array
    present: Array  # weighted by l
    served: Array  # over the states with h = 0, in which an L-call is served
    weight: Array  # the factor of the next row


def _scale_of(value: Array) -> Array:
    """Return a positive number near `value` that carries no derivative."""
    return lax.stop_gradient(jnp.where(value > 0, value, 1.0))


def _row_of(states: list[Array], loads: _Loads) -> _LaneRow:
    below, top = sum(states[1:-1], states[0]), states[-1]
    return _LaneRow(states, total=below + top, stays=loads.staying * below + top)


def _descents(loads: _Loads, high_buffer: int) -> list[Array]:
    """Return the chance to reach h − 1 before leaving the row, for h = 1 to R1, while the L-buffer has room."""
    joining, leaving, descents = loads.low * loads.staying, loads.low, []
    for _ in range(high_buffer):
        descents.append(quotient(1.0, 1 + leaving))
        leaving = joining + loads.climb * descents[-1] * leaving
    return descents[::-1]


def _next_row(under: _LaneRow, loads: _Loads, descents: list[Array] | None) -> _LaneRow:
    """Return the row that is fed by the L-calls of the row `under` it, with their flow scaled to 1.

    `descents` is None for the last row. No call leaves that one, so every descent is sure.
    """

    def descended(value: Array, h: int) -> Array:
        return value if descents is None else descents[h - 1] * value

    top, unit = len(under.states) - 1, 1 / _scale_of(under.stays)
    staying = loads.staying * unit
    sources = {top: under.states[top] * unit}  # the flow that enters at h, or above it and comes down to h
    for h in range(top - 1, 0, -1):
        sources[h] = descended(sources[h + 1], h + 1) + staying * under.states[h]
    states = [under.stays * unit]  # by the cut between the two rows
    for h in range(1, top + 1):
        states.append(descended(loads.climb * states[-1] + sources[h], h))
    return _row_of(states, loads)


def _with_row(sums: _RowsSoFar, row: _LaneRow, low_load: Array) -> tuple[_RowsSoFar, Array]:
    """Return the sums with `row` added and their total scaled to 1, and the factor of that row in this scale."""
    shrink = 1 / _scale_of(sums.total + sums.weight * row.total)
    level, weight = sums.level + 1, sums.weight * shrink
    added = _RowsSoFar(
        level=level,
        first=sums.first * shrink,
        total=sums.total * shrink + weight * row.total,
        present=sums.present * shrink + weight * row.total * level,
        served=sums.served * shrink + weight * row.states[0],
        weight=weight * _scale_of(row.stays) * low_load,
    )
    return added, weight


def _all_rows(loads: _Loads, high_buffer: int, low_buffer: int) -> tuple[_RowsSoFar, Array, Array]:
    """Return the sums over all rows, the weight of a loss in their scale, and the flow out of row 0 over λ2 p(0, 0)."""
    descents, zero = _descents(loads, high_buffer), 0 * loads.climb
    states = [zero + 1]
    for descent in descents:
        states.append(loads.climb * descent * states[-1])
    first = _row_of(states, loads)
    unit = 1 / _scale_of(first.total)
    nothing = _RowsSoFar(zero, first.total * unit, zero, zero, zero, weight=_scale_of(first.stays) * unit)

    def add_row(_: Any, carry: tuple[_LaneRow, _RowsSoFar]) -> tuple[_LaneRow, _RowsSoFar]:
        under, sums = carry
        row = _next_row(under, loads, descents)
        return row, _with_row(sums, row, loads.low)[0]

    under, sums = lax.fori_loop(1, low_buffer, add_row, (first, nothing))
    last = _next_row(under, loads, None)
    sums, weight = _with_row(sums, last, loads.low)
    return sums, weight * last.stays, first.stays


def _high_buffer(climb: Array, high_buffer: int) -> tuple[Array, Array, Array]:
    """Return the weight of a full H-buffer, the sum of the weights of h > 0, and that sum weighted by h.

    With one chance of a jump the H-buffer is an M/M/1 queue by itself, in which h has the weight `climb` ** h. All
    three leave out one factor of `climb`, so that the delay keeps its derivative where that is tiny.
    """

    def add_place(_: Any, carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        h, weight, busy, present = carry
        return h + 1, weight * climb, busy + weight * climb, present + (h + 1) * weight * climb

    one = 0 * climb + 1
    return lax.fori_loop(1, high_buffer, add_place, (one, one, one, one))[1:]  # type: ignore[no-any-return]


def exact_in_lanes(
    *, high_rate: Array, low_rate: Array, service_rate: Array, high_buffer: int, low_buffer: int, jump: Array
) -> Priority:
    """Return `exact` without its `distribution`, or NaN where a single row is beyond the floating-point range."""
    service_time, low_load = quotient(1.0, service_rate), quotient(low_rate, service_rate)
    loads = _Loads(low_load, climb=quotient(high_rate, service_rate) + jump * low_load, staying=1 - jump)

    full, busy, present = _high_buffer(loads.climb, high_buffer)
    one_call = quotient(loads.climb, 1 + loads.climb * busy)  # the chance of h = 1
    mean_high, high_flow = present * one_call, busy * one_call * service_rate

    sums, lost, first_flow = _all_rows(loads, high_buffer, low_buffer)
    factor = quotient(low_load, sums.first + low_load * sums.total)
    mean_low, low_flow = sums.present * factor, sums.served * factor * service_rate
    result = Priority(
        distribution=None,  # type: ignore[arg-type]
        high_loss=full * one_call,
        low_loss=lost * factor,
        mean_high=mean_high,
        mean_low=mean_low,
        high_throughput=high_flow,
        low_throughput=low_flow,
        high_delay=jnp.where(loads.climb > 0, quotient(present, busy), 1.0) * service_time,
        low_delay=jnp.where(low_load > 0, quotient(sums.present, sums.served), 1.0) * service_time,
        overall_delay=ratio(mean_high + mean_low, high_flow + low_flow, service_time),
    )

    # A row's entries share one scale. They span up to 1/P(h = 0) or 1/λ2, and the flow out of row 0 may be tiny.
    tiny = float(precision().tiny)
    is_moderate = (low_load > tiny**0.15) & (low_load < tiny**-0.15) & (first_flow > tiny**0.9)
    is_right = (loads.climb * busy < tiny**-0.9) & (is_moderate | (low_rate == 0))
    return jax.tree.map(lambda value: jnp.where(is_right, value, jnp.nan), result)  # type: ignore[no-any-return]


KERNEL = Fused(
    exact_in_lanes,
    fields=Priority._fields[1:],
    state=lambda high_buffer: 2 * high_buffer + 12,
    applies=lambda jump, low_buffer: jump.ndim == 0 and low_buffer > 0,
    for_cpu=True,
)
