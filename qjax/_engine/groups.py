"""Sorts rows into groups that can share compiled code: equal static values, and sizes of a similar cost."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from qjax._declare import Declaration, Setup, keys
from qjax._engine.rows import Rows

_MIN_SAVING = 5e6
"""In estimated nanoseconds, which may be a tenth of the real ones. Rows are never split to save less than this."""

_SURE_SAVING, _SURE_SAVING_IF_COSTLY = 1e9, 5e9
"""Small rows always get code of their own for this much, which is about what compiling it takes."""

_MAX_SLOWDOWN = 3
"""Between those two savings, they get it if sharing would waste this many times the useful work."""


def label_rows(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows of some columns, in the order in which they first appear.

    Returns:
        The number of each row, and for each number the first row that has it.
    """
    labels = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        for entries in _comparable(column).T:
            if (entries != entries[0]).any():
                distinct, own_labels = np.unique(entries, return_inverse=True)
                labels = np.unique(labels * len(distinct) + own_labels, return_inverse=True)[1]
    if not labels.any():
        return labels, np.zeros(1, np.int64)
    first_rows = np.unique(labels, return_index=True)[1]
    order = np.argsort(first_rows)
    return np.argsort(order)[labels], first_rows[order]


def members_of(labels: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the numbers of the rows that have each label, from 0 to `count` − 1."""
    by_label = np.argsort(labels, kind="stable")
    return np.split(by_label, np.cumsum(np.bincount(labels, minlength=count))[:-1])


def _comparable(column: np.ndarray) -> np.ndarray:
    """Return numbers with axes (row, entry) that are equal where the column's rows are. Objects compare by content."""
    if column.dtype != object:
        return column.reshape(len(column), -1)
    seen: dict[Any, int] = {}
    return np.array([[seen.setdefault(_content(value), len(seen))] for value in column])


def _content(value: Any) -> Any:
    """Return something hashable that is equal for equal values, be they words, numbers, arrays or laws."""
    if isinstance(value, int | float | str):
        return repr(value)
    leaves, structure = jax.tree.flatten(value)
    return structure, tuple((np.shape(leaf), np.asarray(leaf).tobytes()) for leaf in leaves)


def rounded_up(size: Any, costly: bool) -> Any:
    """Return an array bound that many sizes share: 64, 256, 1,024 and so on.

    A costly model's work grows steeply with its size, so its bounds are closer: 32, 64, 128, 182, 256 and so on.
    """
    factor = np.where(size <= 128, 2, 2**0.5) if costly else 4
    smallest = 32 if costly else 64
    exponent = np.ceil(np.log(np.maximum(size, smallest)) / np.log(factor) - 1e-9)
    return np.ceil(factor**exponent - 1e-6)


def row_sizes(column: np.ndarray) -> np.ndarray:
    """Return the greatest size in each row of a column. A value that is no size, such as NaN, counts as 0."""
    entries = column.reshape(len(column), -1)
    return entries.max(1, initial=0, where=np.isfinite(entries))


def _step_of(sizes: Any) -> Any:
    """Return a number that sizes within a factor of √2 may share. Classes are cut only between such steps."""
    return np.ceil(2 * np.log2(np.maximum(sizes, 1)))


def size_classes(sizes: np.ndarray, costly: bool, work_at: Callable[[float], float]) -> np.ndarray:
    """Sort rows by size, so that a few large ones do not slow the rest. Return a number for each row's class.

    Compiled code takes as long for a small size as for the largest that it is made for, but each class costs a
    compilation. So the sizes are cut only where that saves much.

    Args:
        sizes: the size of each row.
        costly: whether the model is declared so.
        work_at: takes an array bound, and returns the nanoseconds that one row takes under it.
    """
    steps, step_of_row, counts = np.unique(_step_of(sizes), return_inverse=True, return_counts=True)
    greatest = np.zeros(len(steps))
    np.maximum.at(greatest, step_of_row, sizes)
    work = [work_at(size) for size in greatest]
    sure_saving = _SURE_SAVING_IF_COSTLY if costly else _SURE_SAVING
    worth_compiling = np.clip(_MAX_SLOWDOWN * np.dot(counts, work), _MIN_SAVING, sure_saving)

    class_of_step = np.arange(len(steps))
    top = len(steps) - 1
    for step in reversed(range(top)):
        saving = counts[: step + 1].sum() * (work[top] - work[step])
        if saving > worth_compiling:
            top = step
        class_of_step[step] = top
    return class_of_step[step_of_row]


def _work(model: Declaration, setup: Setup, values: Mapping[str, Any]) -> float:
    """Return about how many nanoseconds one point takes: its operations, or one for each number that it holds."""
    return max(model.operations(setup, values), model.footprint(setup) / 8)


def may_split(model: Declaration, setup: Setup, values: Mapping[str, Any], num_points: int) -> bool:
    """Whether so many points take long enough for `size_classes` to find a saving."""
    return num_points > 1 and num_points * _work(model, setup, values) > _MIN_SAVING


def classes_by_key(
    model: Declaration, setup: Setup, values: dict[str, Any], columns: Rows, num_points: int
) -> dict[str, np.ndarray]:
    """Return the `size_classes` of each column that shapes the model's arrays and is worth cutting.

    Args:
        model: the declared model.
        setup: one whose bounds cover all the rows.
        values: the arguments of the costliest point.
        columns: the values that vary. They may lie along different axes of a grid.
        num_points: the points in all, of which each row of a column stands for an equal share.
    """
    classes = {}
    for key in shaping_keys(model, columns) if may_split(model, setup, values, num_points) else ():
        sizes = row_sizes(columns[key])

        def work_at(bound: float, name: str = keys.root(key), repeats: float = num_points / len(sizes)) -> float:
            return repeats * _work(model, setup.with_bound(name, math.ceil(bound)), values)

        if _step_of(sizes.min()) < _step_of(sizes.max()):
            found = size_classes(sizes, model.tuning.costly, work_at)
            if found.min() < found.max():
                classes[key] = found
    return classes


def shaping_keys(model: Any, columns: Rows) -> list[str]:
    """Return the keys of the columns that are sizes with an array bound."""
    sizes = model.sizes
    return [key for key in columns if keys.root(key) in sizes and sizes[keys.root(key)].bounds]
