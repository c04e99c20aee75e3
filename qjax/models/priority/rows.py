"""The stationary distribution of the two buffers, a row at a time. A row is all the states (h, l) with one l.

l falls only from h = 0, so the flow that enters a row from below fixes p(0, l), and the rest of the row is
tridiagonal. Rates are in units of μ. The functions on one row take h as the first axis and broadcast over any others.

Arrays have room for the largest buffers of a batch. A smaller H-buffer leaves the states above it empty, since nothing
climbs to them, and a smaller L-buffer gives the rows above it a weight of 0.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.lanes import recursion
from qjax._numerics.bits import quick_log
from qjax._numerics.scaled import linear_recursion, running_product, sums_after
from qjax._numerics.special import precision, ratio


class Buffers(NamedTuple):
    """One system with whole buffer sizes, and with its rates in units of μ."""

    high_load: Array
    low_load: Array
    jump: Array
    """The chance of a jump as the caller gave it: one number, or a table (h, l)."""
    high_buffer: Any
    """R1: a Python int if it equals `max_high`, and otherwise an array."""
    low_buffer: Any
    """R2: a Python int if it equals `max_low`, and otherwise an array."""
    max_high: int
    max_low: int

    @property
    def has_room(self) -> Array:
        """(h,): whether the H-buffer can take one more call, for each h below `max_high`."""
        return jnp.arange(self.max_high) < self.high_buffer

    @property
    def table(self) -> Array:
        """(l, h): the chance of a jump, which is 0 where the H-buffer is full."""
        table = jnp.broadcast_to(self.jump, (self.max_high, self.max_low + 1)).T
        return table if isinstance(self.high_buffer, int) else jnp.where(self.has_room, table, 0.0)

    def climb(self, jump: Array) -> Array:
        """Return the rate from h to h + 1, given the chance of a jump (..., h)."""
        rate = self.high_load + self.low_load * jump
        return rate if isinstance(self.high_buffer, int) else jnp.where(self.has_room, rate, 0.0)

    def up_to_low_buffer(self, values: Array) -> Array:
        """Return `values` for the rows 1 to `max_low`, with 0 for the rows above the L-buffer's size."""
        if isinstance(self.low_buffer, int):
            return values
        return jnp.where(jnp.arange(self.max_low) < self.low_buffer, values, 0.0)


class Row(NamedTuple):
    """A row's probabilities up to a factor, and the parts of them that the results need."""

    below: Array  # at each h < max_high
    top: Array  # at h = max_high
    empty: Array  # at h = 0
    total: Array
    stays: Array  # the total weighted by the chance that an L-call does not jump


def whole_row(shape: Array, jump: Array) -> Row:
    """Return the row with the probabilities `shape` at h = 0 to `max_high`, given its chances of a jump (h,)."""
    stays = (shape[:-1] * (1 - jump)).sum(0) + shape[-1]
    return Row(below=shape[:-1], top=shape[-1], empty=shape[0], total=shape.sum(0), stays=stays)


class StackedRows(NamedTuple):
    """All the rows, stacked along l. Row l + 1 weighs `factors[l] * exp(log_gains[l])` times as much as row l."""

    rows: Row
    factors: Array
    log_gains: Array
    faint: Any = False  # whether the rows above the first are in truth far below the floating-point range

    @property
    def weights(self) -> Array:
        """(l,): the factor that turns each row into probabilities."""
        weights, _ = running_product(self.factors, self.log_gains)
        return weights / (weights * self.rows.total).sum()

    @property
    def low_stay(self) -> Array:
        """The mean time in the L-buffer, in services. It does not depend on how rarely a call joins that buffer."""
        weights, _ = running_product(self.factors[1:], self.log_gains[1:])
        rows = jax.tree.map(lambda field: field[1:], self.rows)
        present = (weights * rows.total * jnp.arange(1, len(weights) + 1)).sum()
        served = (weights * rows.empty).sum()
        return ratio(present, served, jnp.inf)  # too large, if the H-buffer never empties


class _Elimination(NamedTuple):
    """A row with room in the L-buffer, solved from the top down. Entry i of each array belongs to h = i + 1.

    p[h] = gain[h] p[h−1] + descent[h] s[h], where s[h] = inflow[h] + descent[h+1] s[h+1].
    """

    gain: Array
    descent: Array
    """The chance to reach h − 1 before leaving the row."""


def _ceiling() -> float:
    """Return a cap on a row's entries. A row that calls can leave grows by about μ/λ2, so it never reaches the cap."""
    return float(precision().max) ** 0.75


def _eliminate(high_load: Array, low_load: Array, jump: Array, high_buffer: Any, scan: Any = lax.scan) -> _Elimination:
    """Return the elimination of a row with the chances of a jump `jump` (h, ...). It has no subtraction."""
    # At λ2 = 0 nothing leaves, and the derivative of that in λ2 is about (λ1/μ)^R1. It is dropped if it would overflow.
    keeps_derivative = (low_load > 0) | (high_load < _ceiling() ** (1 / high_buffer))

    def step(leaving: Array, state: tuple[Array, Any]) -> tuple[Array, _Elimination]:
        alpha, has_room = state
        descent = 1 / (1 + leaving)
        gain = (high_load + low_load * alpha) * descent
        if has_room is not None:
            gain = jnp.where(has_room, gain, 0.0)
        leaving_below = low_load * (1 - alpha) + gain * jnp.where(keeps_derivative, leaving, 0.0)
        return leaving_below, _Elimination(gain, descent)

    has_room = None if isinstance(high_buffer, int) else jnp.arange(len(jump)) < high_buffer
    return scan(step, low_load, (jump, has_room), reverse=True)[1]


def _substitute(solved: _Elimination, under: Row, staying: Array, factor: Array, scan: Any) -> tuple[Array, ...]:
    """Solve the row that is fed by the L-calls that arrive in the row `under` it, times `factor`, and do not jump.

    `staying` (h, ...) is their chance not to jump. Returns the fields `below` and `top` of the row, and the sum of
    `below`. The cut between the two rows gives p[0].
    """

    def down(source_above: Array, terms: tuple[Array, ...]) -> tuple[Array, Array]:
        descent, probability_under, stays = terms
        carried = descent * source_above
        return probability_under * factor * stays + carried, carried

    def up(carry: tuple[Array, Array], terms: tuple[Array, Array]) -> tuple[Any, Array]:
        (probability, summed), (gain, carried) = carry, terms
        following = jnp.minimum(gain * probability + carried, _ceiling())
        return (following, summed + probability), probability

    _, carried = scan(down, under.top * factor, (solved.descent, under.below, staying), reverse=True)
    (top, summed), below = scan(up, (under.stays * factor, jnp.zeros_like(factor)), (solved.gain, carried))
    return below, top, summed


def _middle_rows(
    count: int,
    loads: tuple[Array, Array],
    jump: Array,
    first_solved: _Elimination,
    first: Row,
    low_buffer: Any,
    *,
    scan: Callable[..., Any],
) -> tuple[Row, Array, Array]:
    """Return rows 1 to `count` with totals of 1, the logarithms of their scales, and the flow (h,) into the last row.

    Every argument ends in the axes of the lanes, if any. Before those, `jump` is (l, h) for rows 0 to `count`; or it is
    (h,) or one number for all rows, which then share the elimination `first_solved` of row 0. `low_buffer` is the
    number of the last row, or () if that is `count` + 1.
    """
    high_load, low_load = loads
    jump_axes = jump.ndim - high_load.ndim
    tiny = float(precision().tiny)
    shrink = jnp.where((low_load > 0) & (low_load < tiny**0.5), tiny**0.3, 1.0)  # a row grows by up to μ/λ2

    arrays = jax.tree.leaves((loads, jump, first_solved, first, low_buffer))
    lanes = jnp.broadcast_shapes(*(array.shape[array.ndim - high_load.ndim :] for array in arrays))
    high_load, low_load = jnp.broadcast_to(high_load, lanes), jnp.broadcast_to(low_load, lanes)
    max_high = len(first.below)
    first = Row(jnp.broadcast_to(first.below, (max_high, *lanes)), *(jnp.broadcast_to(x, lanes) for x in first[1:]))

    def next_row(carry: tuple[Row, Array], step: Any) -> Any:
        """Return the new carry, and the next row with its scale. The carry is a row and 1 over its scale."""
        (under, unit), (number, jumps) = carry, step
        if jump_axes == 2:
            jump_under, jump_here = jumps
            solved = _eliminate(high_load, low_load, jump_here, max_high, scan)
        else:
            jump_under = jump_here = jump if jump_axes else jnp.broadcast_to(jump, (max_high, *jump.shape))
            solved = first_solved
        factor = unit * shrink
        below, top, summed = _substitute(solved, under, 1 - jump_under, factor, scan)
        stays_below = (below * (1 - jump_here)).sum(0) if jump_axes else summed * (1 - jump)
        row = Row(below, top, empty=under.stays * factor, total=summed + top, stays=stays_below + top)
        scale = lax.stop_gradient(jnp.where(row.total > 0, jnp.maximum(row.total, tiny**0.5), 1.0))
        if number is None:
            return (row, 1 / scale), (row, scale)
        # The carry stops at the row under the last one, whose flow is wanted at the end.
        kept = jax.tree.map(functools.partial(jnp.where, number < low_buffer), (row, 1 / scale), carry)
        return kept, (row, scale)

    numbers = None if isinstance(low_buffer, tuple) else jnp.arange(1.0, count + 1)
    jumps = (jump[:-1], jump[1:]) if jump_axes == 2 else None
    step = jax.checkpoint(next_row, prevent_cse=False)
    (last, unit), (rows, scales) = lax.scan(step, (first, jnp.ones(lanes)), (numbers, jumps), count)
    rows = Row(rows.below / scales[:, None], *(x / scales for x in rows[1:]))
    last_jump = jump[-1] if jump_axes == 2 else jump
    flow = jnp.concatenate([last.below * (1 - last_jump), last.top[None]]) * unit
    return rows, quick_log(scales) - quick_log(shrink), flow


def _first_row(gain: Array, jump: Array) -> tuple[Row, Row, Array]:
    """Return row 0, the row that stands for it as the source of row 1, and whether its flow into row 1 underflows.

    If it does, a faint flow of the right shape is added, so that the rows above still give the delay of an L-call.
    """
    tiny = float(precision().tiny)
    shape, _ = running_product(gain)
    first = whole_row(shape, jump)
    faint = first.stays < tiny**0.9

    log_gain = jnp.where(gain > 0, quick_log(gain), -jnp.inf)
    log_shape = lax.stop_gradient(jnp.append(0.0, jnp.cumsum(log_gain)))
    staying = jnp.append(1 - jump, 1.0)
    added = tiny**0.5 * jax.nn.softmax(jnp.where(staying > 0, log_shape, -jnp.inf))
    source = whole_row(shape + jnp.where(faint & jnp.isfinite(added).all(), added, 0.0), jump)
    return first, source, faint


def open_rows(system: Buffers) -> tuple[StackedRows, Row, Array]:
    """Return the rows in which the L-buffer has room, the source of row 1, and the flow (h,) into the last row.

    Those rows are 0 to `max_low` − 1. The source is row 0, unless its flow underflows: see `_first_row`.
    """
    table, loads = system.table, (system.high_load, system.low_load)
    solved = _eliminate(*loads, table[0], system.high_buffer)
    first, source, faint = _first_row(solved.gain, table[0])
    if system.jump.size > 1:
        jump = table[:-1]
    else:
        jump = system.jump.reshape(()) if isinstance(system.high_buffer, int) else table[0]
    low_buffer = () if isinstance(system.low_buffer, int) else system.low_buffer
    count = system.max_low - 1
    middle, log_gains, flow = recursion(functools.partial(_middle_rows, count))(loads, jump, solved, source, low_buffer)
    rows = jax.tree.map(lambda own, others: jnp.concatenate([own[None], others]), first, middle)
    return StackedRows(rows, jnp.full(count, system.low_load), log_gains, faint), source, flow


def exact_rows(system: Buffers) -> StackedRows:
    """Return the rows of the exact stationary distribution."""
    # With the L-buffer full nothing leaves the row, which can then span more than the floating-point range.
    last_jump = system.table[-1]
    climb = system.climb(last_jump)
    if system.max_low == 0:
        only = whole_row(running_product(climb)[0], last_jump)
        return StackedRows(jax.tree.map(lambda x: x[None], only), jnp.zeros(0), jnp.zeros(0))

    opened, _, flow = open_rows(system)
    if not isinstance(system.low_buffer, int):  # with no L-buffer the last row is row 0, which starts at h = 0
        flow = jnp.where(system.low_buffer > 0, flow, jnp.arange(system.max_high + 1) == 0)
    shape, last_gain = linear_recursion(jnp.append(1.0, climb), flow + sums_after(flow))
    last = whole_row(shape, last_jump)
    rows = jax.tree.map(lambda others, own: jnp.concatenate([others, own[None]]), opened.rows, last)
    log_gains = jnp.append(opened.log_gains, last_gain)
    if not isinstance(system.low_buffer, int):
        is_open = jnp.arange(system.max_low + 1) < system.low_buffer
        rows = jax.tree.map(lambda stacked, own: jax.vmap(jnp.where, (0, 0, None))(is_open, stacked, own), rows, last)
        log_gains = system.up_to_low_buffer(jnp.where(is_open[1:], log_gains, last_gain))
    factors = system.up_to_low_buffer(jnp.full(system.max_low, system.low_load))
    return StackedRows(rows, factors, log_gains, opened.faint)
