"""Calls a plain function on the rows of a search, without compiling it as a whole.

A search takes any function: JAX, NumPy or plain Python. It also sees the globals that the function reads as they are
now, which compiled code would not. Models that the function calls keep their own compiled code.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from qjax._declare import keys, named_leaves
from qjax._engine.plain import PlainFunction
from qjax._engine.probing import REFUSALS
from qjax._engine.rows import Rows, count_rows, in_blocks, take
from qjax._engine.threads import raise_if_stopped

MAX_BLOCK = 128

AtRow = Callable[[Rows], Any]


def _by_vmap(at_row: AtRow, rows: Rows, block: int) -> Any:
    """Return the results of a JAX function, by `vmap`."""
    return in_blocks(jax.vmap(at_row), rows, count_rows(rows), block)


def _by_broadcasting(at_row: AtRow, rows: Rows, block: int) -> Any:
    """Return the results of a function that takes whole columns in place of numbers, as NumPy code may."""
    return in_blocks(at_row, rows, count_rows(rows), block)


def _by_loop(at_row: AtRow, rows: Rows, block: int) -> Any:
    """Return the results of any function, one call for each row, with Python numbers as arguments."""
    results = []
    for i in range(count_rows(rows)):
        raise_if_stopped()
        row = jax.tree.map(lambda x: x.item() if isinstance(x, np.generic) else x, take(rows, i))
        results.append(at_row(row))
    return jax.tree.map(lambda *leaves: np.stack(leaves), *results)


def _fastest_mapper(at_row: AtRow, rows: Rows, block: int, may_broadcast: bool) -> Callable[..., Any]:
    """Return the fastest of the three ways that the function allows, by trying them on one row."""
    last_row = take(rows, slice(-1, None))  # the least likely to be out of range
    try:
        _by_vmap(at_row, last_row, block)
        return _by_vmap
    except REFUSALS:
        if not may_broadcast:
            return _by_loop
    try:
        one = jax.tree.leaves(_by_loop(at_row, last_row, 1))
        many = jax.tree.leaves(at_row(take(last_row, np.zeros(block, int))))
    except REFUSALS:
        return _by_loop
    broadcasts = [np.shape(leaf) for leaf in many] == [(block, *leaf.shape[1:]) for leaf in one]
    return _by_broadcasting if broadcasts else _by_loop


def call_rows(function: PlainFunction, values: Mapping[str, Any], rows: Rows, batch: int, may_broadcast: bool) -> Any:
    """Return the function's result at each row, with the rows first in every leaf.

    With a `batch` of 1 it is called once for each row and never on padding. `may_broadcast` allows whole columns to be
    passed to a function that `vmap` cannot take.
    """

    def at_row(row: Rows) -> Any:
        with np.errstate(all="ignore"):  # a search tries extremes, 0 among them
            return function(**keys.put(values, row))

    block = min(batch, MAX_BLOCK)
    if block == 1:
        return _by_loop(at_row, rows, 1)
    varying = frozenset(rows)
    if varying not in function.mappers:
        function.mappers[varying] = _fastest_mapper(at_row, rows, block, may_broadcast)
    return function.mappers[varying](at_row, rows, block)


def evaluate(
    function: PlainFunction, values: Mapping[str, Any], rows: Rows, batch: int, may_broadcast: bool
) -> dict[str, np.ndarray]:
    """Return the function's results by name, as `call_rows` finds them, with NaN in each row that it refuses.

    Plain Python can refuse a point, such as one with no servers, only by raising. The rows are then halved until the
    refused ones are found. If it refuses every row, the dict is empty.
    """
    count = count_rows(rows)
    try:
        result = call_rows(function, values, rows, batch, may_broadcast)
        return {name: value for name, value, _ in named_leaves(result, function.result_name)}
    except (ValueError, ArithmeticError):
        if count == 1:
            return {}
    halves = np.array_split(np.arange(count), 2)
    found = [evaluate(function, values, take(rows, half), batch, may_broadcast) for half in halves]
    joined = {}
    for name, example in (found[0] or found[1]).items():
        refused = [np.full((len(half), *example.shape[1:]), np.nan) for half in halves]
        joined[name] = np.concatenate([part.get(name, nan) for part, nan in zip(found, refused, strict=True)])
    return joined
