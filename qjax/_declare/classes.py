"""Names for the classes of traffic, given as `classes` among the fixed values."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

CLASS = "class"
"""The name of the axis that runs over the classes of traffic."""


def split_classes(function: Callable[..., Any], fixed: Mapping[str, Any]) -> tuple[dict[str, Any], tuple[str, ...]]:
    """Return the fixed arguments without `classes`, and the names of the classes.

    A user's function that takes an argument `classes` keeps it, and then there are no names.
    """
    accepted = inspect.signature(function).parameters
    takes_classes = "classes" in accepted or any(p.kind is p.VAR_KEYWORD for p in accepted.values())
    if "classes" not in fixed or takes_classes:
        return dict(fixed), ()
    names = fixed["classes"]
    if np.ndim(names) != 1 or not all(isinstance(name, str) and name and not name.isdecimal() for name in names):
        raise ValueError(f'classes must be a list of names, such as ["voice", "video"], got {names!r:.60}')
    if len(set(names)) < len(names):
        raise ValueError(f"classes must all differ, got {names!r:.60}")
    classes = tuple(map(str, names))
    others = {key: value for key, value in fixed.items() if key != "classes"}
    return by_number(others, classes), classes


def numbered(key: str, classes: Sequence[str]) -> str:
    """Return a dotted key with the number of a class in place of its name: `loads.video` is `loads.1`."""
    for i, name in enumerate(classes):
        key = f"{key}.".replace(f".{name}.", f".{i}.")[:-1]
    return key


def by_number(table: Any, classes: Sequence[str]) -> Any:
    """Return a dict with the number of a class in place of its name in every key. Anything else is returned as is."""
    if not (classes and isinstance(table, Mapping)):
        return table
    return {numbered(key, classes): value for key, value in table.items()}


def require_named(classes: Sequence[str], count: int) -> None:
    """Raise a ValueError if names were given for the classes, but not exactly `count` of them."""
    if classes and len(classes) != count:
        raise ValueError(f"classes has {len(classes)} names, but there are {count} classes")
