"""Dotted keys such as `demand.mean` and `loads.0.2`: reading and replacing a part of an argument."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._backend.tracing import is_traced
from qjax._messages import unknown
from qjax._numerics.ranges import as_numbers
from qjax.dist import Law, Table


def root(key: str) -> str:
    """Return the argument that a key belongs to: `loads` for `loads.0`."""
    return key.partition(".")[0]


def _child(value: Any, step: str, key: str) -> tuple[Any, Any]:
    """Return the name or index that `step`, one part of the dotted `key`, selects in `value`, and what stands there."""
    if isinstance(value, Table) and step.isdecimal():
        whole = key.rpartition(".")[0] + ".probabilities"
        raise ValueError(
            f"key {key!r}: one entry of a table cannot vary alone, since the table must sum to 1. To set them all, "
            f"give the columns or the rows for {whole!r}"
        )
    if isinstance(value, Law):
        value = value.parameters
    elif hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, Mapping):
        if step not in value:
            raise ValueError(f"key {key!r}: " + unknown("parameter", step, map(str, value)))
        return step, value[step]
    items = value if isinstance(value, list | tuple) else as_numbers(key, value)
    length = len(items) if isinstance(items, list | tuple) or items.ndim else 0
    if not step.isdecimal() or int(step) >= length:
        problem = f"it needs an index from 0 to {length - 1}" if length else "a single number has no parts"
        raise ValueError(f"key {key!r} cannot select {step!r}: {problem}")
    return int(step), items[int(step)]


def get(values: Mapping[str, Any], key: str) -> Any:
    """Return the part of `values` that a dotted key names."""
    value: Any = values
    for step in key.split("."):
        _, value = _child(value, step, key)
    return value


def _put(value: Any, steps: Sequence[str], new: Any, key: str) -> Any:
    """Return a copy of `value` with `new` at the place that `steps`, the remaining parts of `key`, lead to."""
    if not steps:
        return new
    name, child = _child(value, steps[0], key)
    child = _put(child, steps[1:], new, key)
    if isinstance(value, Law):
        return value.unchecked(**value.parameters | {name: child})
    if hasattr(value, "_replace"):
        return value._replace(**{name: child})
    if isinstance(value, Mapping):
        return {**value, name: child}
    if isinstance(value, list | tuple):
        return type(value)([*value[:name], child, *value[name + 1 :]])
    if is_traced((value, child)):  # a select fuses with its users, where a scatter would not
        is_replaced = np.arange(len(value)) == name
        return jnp.where(is_replaced.reshape(-1, *[1] * (value.ndim - 1)), child, value)
    array = np.array(value, float)
    array[name] = child
    return array


def put(values: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `values` with each key of `changes` set. Whole arguments are set before parts of them."""
    result = {**values, **{key: new for key, new in changes.items() if "." not in key}}
    for key in sorted((key for key in changes if "." in key), key=lambda key: key.count(".")):
        if root(key) not in result:
            raise ValueError(f"key {key!r} changes a part of {root(key)!r}, so {root(key)!r} must be given as fixed")
        result = _put(result, key.split("."), changes[key], key)
    return result


def greatest(values: Mapping[str, Any], columns: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of `values` with each key of `columns` at its greatest finite value over the rows.

    A key with no finite value above 0 gets 0. Limits on memory and work are checked at this point. It is the costliest
    unless the cost falls as a key grows, as it may for a service rate or a mean demand.
    """

    def greatest_of(column: Any) -> Any:
        return np.max(column, 0, initial=0, where=np.isfinite(column))

    return put(values, jax.tree.map(greatest_of, dict(columns)))


def put_rows(values: Mapping[str, Any], columns: Mapping[str, Any], count: int) -> dict[str, Any]:
    """Return `values` with a first axis of `count` rows, in which the keys of `columns` vary from row to row."""

    def repeated(leaf: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(leaf)[..., None], (*np.shape(leaf), count))

    # A dotted key indexes first axes, so the rows stay last until the keys are set.
    values_rows_last = jax.tree.map(repeated, dict(values))
    columns_rows_last = jax.tree.map(lambda column: np.moveaxis(column, 0, -1), dict(columns))
    return jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 0), put(values_rows_last, columns_rows_last))


def assembled(name: str, parts: Iterable[str]) -> np.ndarray:
    """Return a placeholder for the array `name`, which the keys `parts` give entry by entry, as `loads.0`, `loads.1`.

    Raises a ValueError unless they give every entry of a rectangular array.
    """
    paths = {tuple(key.split(".")[1:]) for key in parts if key.startswith(f"{name}.")}
    are_indices = all(step.isdecimal() for path in paths for step in path)
    have_one_depth = len(set(map(len, paths))) == 1
    if are_indices and have_one_depth:
        shape = np.array(list(paths)).astype(int).max(0) + 1
        if np.prod(shape) == len(paths):
            return np.ones(shape)
    raise ValueError(f"a dotted key changes a part of {name!r}, so {name!r} must be given as fixed")
