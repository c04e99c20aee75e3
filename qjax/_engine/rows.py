"""Tables of rows: pytrees whose leaves all have the rows along their first axis."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._backend.padding import from_blocks, to_blocks
from qjax._backend.tracing import is_traced
from qjax._declare import Attempt
from qjax._engine.threads import raise_if_stopped

Rows = dict[str, Any]
"""A column for each dotted key. A column is an array, or a law whose parameters are arrays, with the rows first."""


def count_rows(rows: Any) -> int:
    """Return the number of rows. A table with no columns stands for one point."""
    leaves = jax.tree.leaves(rows)
    return len(leaves[0]) if leaves else 1


def take(rows: Any, index: Any) -> Any:
    """Return `leaf[index]` for every leaf: one row for a number, and some rows for a slice or an array."""
    return jax.tree.map(lambda leaf: leaf[index], rows)


def in_blocks(function: Callable[[Any], Any], rows: Any, count: int, block: int) -> Any:
    """Return `function(rows)` for `count` rows, by calls on `block` rows each, so that it compiles for one shape."""
    results = []
    for index in to_blocks(np.arange(count), block):
        raise_if_stopped()
        results.append(function(take(rows, index)))
    stack = jnp.stack if is_traced(results[0]) else np.stack
    return jax.tree.map(lambda *blocks: from_blocks(stack(blocks), count), *results)


def lengthened(rows: np.ndarray, shape: Sequence[int], fill: Any) -> np.ndarray:
    """Return an array with axes (row, ...) whose other axes are filled up with `fill`, to the lengths in `shape`."""
    if rows.shape[1:] == tuple(shape):
        return rows
    missing = [full - own for full, own in zip(shape, rows.shape[1:], strict=True)]
    return np.pad(rows, [(0, 0), *((0, length) for length in missing)], constant_values=fill)


def join_groups(groups: Sequence[tuple[np.ndarray, Any]]) -> Any:
    """Return the results of several groups of rows as one table, in the order of the rows.

    Each group is the numbers of its rows, and their results. Together they hold each number from 0 on once.
    A distribution over fewer states is padded with zeros.
    """
    if len(groups) == 1:
        return groups[0][1]
    count = sum(len(index) for index, _ in groups)

    def join(*leaves: Any) -> Any:
        longest = np.max([leaf.shape for leaf in leaves], 0)[1:].tolist()
        shape, dtype = (count, *longest), np.result_type(*(leaf.dtype for leaf in leaves))
        joined: Any = jnp.zeros(shape, dtype) if is_traced(leaves) else np.zeros(shape, dtype)
        for (index, _), leaf in zip(groups, leaves, strict=True):
            place = (index, *map(slice, leaf.shape[1:]))
            if is_traced(leaves):
                joined = joined.at[place].set(leaf)
            else:
                joined[place] = leaf
        return joined

    return jax.tree.map(join, *(results for _, results in groups))


def escalate(first: Attempt[Any], again: Callable[[int, np.ndarray], Attempt[Any]], num_efforts: int) -> Attempt[Any]:
    """Compute again, by a costlier method, each row whose result from the model's cheapest method does not stand.

    Args:
        first: the results of all rows at effort 0, and the effort that each row needs.
        again: takes an effort and the numbers of some rows, and returns the `Attempt` of those rows at that effort.
        num_efforts: the methods that the model has. A row that needs one beyond the last keeps its result and its need.
    """
    results, needs = first.result, np.array(first.needs)
    for effort in range(1, num_efforts):
        index = np.flatnonzero(needs == effort)
        if len(index):
            better, needs[index] = again(effort, index)
            results = jax.tree.map(lambda old, new, index=index: _with_rows_replaced(old, index, new), results, better)
    return Attempt(results, needs)


def _with_rows_replaced(old: Any, index: np.ndarray, new: Any) -> Any:
    if not isinstance(old, np.ndarray):
        return old.at[index].set(new)
    copy = old.copy()
    copy[index] = new
    return copy
