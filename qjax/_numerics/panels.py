"""State reduction for an accelerator, which pays for each kernel that it launches and each matrix that it writes.

This is Gauss-Jordan elimination by panels of states, with sums for pivots, so that nothing is subtracted. A narrow
panel is written out on single numbers, which XLA fuses into a few kernels. A wide one is made of narrow ones.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._numerics.special import dot

_NARROW = 8  # states; a wider panel takes more kernels, and its code grows with the cube of its width
_WIDE = 104


class _Panel(NamedTuple):
    """What one step reads of the matrix. It adds columns @ (the times in the panel) @ rows to the rest."""

    rates: Array  # between the panel's own states
    exits: Array  # to the states before it, and out of the set
    columns: Array  # with the identity in the panel's own rows
    rows: Array  # with the identity in the panel's own columns
    is_exit: np.ndarray  # by column: whether it takes the exit that a closed class is given
    is_mark: np.ndarray  # by column: whether it takes the marks of closed classes


@jax.jit
def _narrow_step(panel: _Panel) -> Array:
    """Return what the elimination of a few states adds to the matrix."""
    width = len(panel.exits)
    # Of the rates out of a state, the first is its exit, and the one at j + 1 leads to state j.
    out = [[leaving, *jnp.unstack(rates)] for leaving, rates in zip(panel.exits, panel.rates, strict=True)]
    rows, closed = list(panel.rows), {}
    for k in reversed(range(width)):
        total = functools.reduce(jnp.add, out[k][: k + 1])
        closed[k] = (total == 0).astype(total.dtype)
        time = jnp.where(total >= 0, 1 / (total + closed[k]), jnp.nan)
        out[k] = [time * rate for rate in (out[k][0] + closed[k], *out[k][1 : k + 1])]  # now the chances of its moves
        rows[k] = time * jnp.where(panel.is_exit, rows[k] + closed[k], rows[k])
        for i in range(k):
            to_k = out[i][k + 1]
            out[i] = [rate + to_k * chance for rate, chance in zip(out[i], out[k], strict=False)]
            rows[i] += to_k * rows[k]
    for k in range(width):
        for j in range(k):
            rows[k] += out[k][j + 1] * rows[j]
    rows = [jnp.where(panel.is_mark, closed[k], row) for k, row in enumerate(rows)]
    columns, rows = lax.optimization_barrier((list(panel.columns.T), rows))  # so that the matrix can change in place
    return functools.reduce(jnp.add, map(jnp.outer, columns, rows))


def _wide_step(panel: _Panel) -> Array:
    """Return what the elimination of many states adds to the matrix."""
    times, closed = _by_panels(panel.rates, panel.exits, _NARROW, _narrow_step)
    rows = dot(times, jnp.where(panel.is_exit, panel.rows + closed[:, None], panel.rows))
    return dot(panel.columns, jnp.where(panel.is_mark, closed[:, None], rows))


def _by_panels(rates: Array, exits: Array, max_width: int, step: Callable[[_Panel], Array]) -> tuple[Array, Array]:
    """Return the times and the marks of closed classes, by a `step` for each panel from the last to the first.

    The matrix gets a column of exits for each panel, which include the rates to the states before that panel. So no
    step has to sum a row. One last column takes the marks.
    """
    size = len(exits)
    count = -(-size // max_width)
    width = -(-size // count)
    padded = count * width
    rates, exits = jnp.pad(rates, (0, padded - size)), jnp.pad(exits, (0, padded - size), constant_values=1.0)
    places = np.arange(padded + count + 1, dtype=np.int32)
    panel_of, is_mark = places // width, places == places[-1]
    identities = places % width == np.arange(width)[:, None]
    part = functools.partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)

    def eliminate(done: Array, matrix: Array) -> Array:
        number = count - 1 - done.astype(jnp.int32)
        start = number * width
        rows = part(matrix, start, width)
        in_rows, in_columns = panel_of[:padded, None] == number, panel_of == number
        panel = _Panel(
            rates=part(rows, start, width, 1),
            exits=part(rows, padded + number, 1, 1)[:, 0],
            columns=jnp.where(in_rows, identities.T[:padded], part(matrix, start, width, 1)),
            rows=jnp.where(in_columns, identities, rows),
            is_exit=places >= padded,
            is_mark=is_mark,
        )
        added = step(panel)
        outside_rows = jnp.where(in_columns, added, jnp.where(is_mark, matrix, matrix + added))
        return jnp.where(in_rows, added, outside_rows)

    is_before = panel_of[:padded] < np.arange(count)[:, None]
    exits_by_panel = exits[:, None] + jnp.where(is_before, rates[:, None], 0.0).sum(2)
    end = lax.fori_loop(0, count, eliminate, jnp.column_stack([rates, exits_by_panel, jnp.zeros_like(exits)]))
    return end[:size, :size], end[:size, -1]


def sojourn(rates: Array, exits: Array) -> tuple[Array, Array]:
    """Return the fields of `elimination.sojourn(rates, exits)`."""
    if len(exits) <= _WIDE:
        return _by_panels(rates, exits, _NARROW, _narrow_step)
    return _by_panels(rates, exits, _WIDE, _wide_step)
