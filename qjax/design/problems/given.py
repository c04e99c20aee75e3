"""The first step of reading a user's problems, which is the same whether their numbers are concrete or traced.

`arguments.py` goes on to cut concrete values into rows, and `traced.py` to make a JAX function of traced ones.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qjax._declare import Choice, LawOf, Number, Parameter, Static, keys
from qjax._declare.classes import numbered, split_classes
from qjax._engine import AnyModel, Model, as_model
from qjax._limits import Numbers
from qjax._numerics.ranges import Range, as_numbers
from qjax.design.problems.types import ModelLike, Values
from qjax.dist import Law
from qjax.models import resolve


class Given(NamedTuple):
    """The arguments of a declared model for a batch of problems, in standard form."""

    values: dict[str, Any]
    """Each whole argument, with its leading axes. One that is decided, or comes from columns, holds a stand-in."""
    parts: dict[str, Numbers]
    """The values of dotted keys, which are yet to be put in their places."""
    outline: dict[str, Any]
    """Arguments with the shapes of one problem's. Only the static ones have their true values."""

    def own_axes(self, key: str) -> int:
        """Return how many of the last axes of a dotted key's value belong to one problem."""
        return np.ndim(keys.get(self.outline, key))


def read_searched(model: ModelLike, name: object, fixed: Values | None) -> tuple[AnyModel, str]:
    """Return the user's model, and the key of the one argument to search, with a number for any name of a class."""
    if not isinstance(name, str):
        raise ValueError(f"name must be the name of one argument, such as 'capacity', got {name!r:.60}")
    function = as_model(resolve(model))
    _, classes = split_classes(function, fixed or {})
    return function, numbered(name, classes)


def not_a_number(key: str) -> ValueError:
    """Return the error for a key that is to be decided, and holds a law or a word."""
    return ValueError(f"{key} is not a number; name one of its parameters instead, such as '{key}.mean'")


def require_number(parameters: Mapping[str, Parameter], values: Values, key: str) -> None:
    """Raise a ValueError unless a key holds a number or a vector of them, which a search can set or scale."""
    given, kind = keys.get(values, key), parameters.get(keys.root(key))
    if isinstance(given, Law | str) or isinstance(kind, Choice) or (isinstance(kind, LawOf) and np.size(given) > 1):
        raise not_a_number(key)


def range_of(parameters: Mapping[str, Parameter], values: Values, key: str) -> Range | None:
    """Return the range that a model or a law declares for the number at a dotted key, or None if neither does."""
    parent, _, last = key.rpartition(".")
    owner = keys.get(values, parent) if parent else None
    if isinstance(owner, Law):
        return owner.ranges[last]
    kind = parameters.get(keys.root(key))
    return kind.range if isinstance(kind, Number) else None


def require_range(name: str, low: float, high: float) -> None:
    """Raise a ValueError if the range in which `name` is to be searched is empty."""
    if not low <= high:
        raise ValueError(f"no value of {name} lies between low={low:g} and high={high:g}")


def traffic_keys(model: AnyModel) -> list[str]:
    """Return the arguments that a model declares as traffic offered."""
    return [key for key, kind in model.parameters.items() if isinstance(kind, Number) and kind.traffic]


def typical_place(leaves: list[np.ndarray], batch: tuple[int, ...]) -> tuple[int, ...]:
    """Return the place of the first problem with no negative or missing number, which can stand in for all."""
    is_sound = [(leaf >= 0).reshape(math.prod(batch), -1).all(1) for leaf in leaves]
    return tuple(map(int, np.unravel_index(np.all(is_sound, 0).argmax(), batch)))


def _with_stand_ins(
    model: Model, fixed: Values, columns: Mapping[str, np.ndarray], decided: Collection[str]
) -> dict[str, Any]:
    """Return the whole arguments in `fixed`, and a stand-in for each that comes from columns or is to be decided."""
    given = {key: value for key, value in fixed.items() if "." not in key}
    for key, column in columns.items():
        if "." not in key:
            given[key] = column[0 if column.dtype == object else typical_place([column], column.shape[:1])]
    mentioned = set(map(keys.root, (*fixed, *columns)))
    for key in decided:
        if "." not in key and key not in mentioned:
            kind = model.parameters.get(key)
            given[key] = kind.range.inside if isinstance(kind, Number | Static) else None
    mentioned |= model.parameters.keys() & set(map(keys.root, decided))
    for name in mentioned - given.keys() - model.defaults.keys():
        given[name] = keys.assembled(name, (*fixed, *columns, *decided))
    return given


def read_given(model: Model, fixed: Values, columns: Mapping[str, np.ndarray], decided: Collection[str]) -> Given:
    """Read the arguments of a declared model. Their ranges are not checked yet.

    Args:
        model: the model.
        fixed: values by dotted key, concrete or traced. Extra leading axes run over the problems.
        columns: the arguments that a table of points sets, by key. They replace those in `fixed`.
        decided: the keys that the search decides.
    """
    fixed = {key: value for key, value in fixed.items() if key not in columns}
    values = model.read(model.bind(**_with_stand_ins(model, fixed, columns, decided)))
    parts = {key: as_numbers(key, value).astype(float) for key, value in fixed.items() if "." in key}
    outline = dict(values)
    for key, kind in model.parameters.items():
        if not kind.static:
            leaves, structure = jax.tree.flatten(values[key])
            own_axes = zip(leaves, kind.leaf_axes(values[key]), strict=True)
            shapes = [leaf.shape[max(leaf.ndim - own, 0) :] for leaf, own in own_axes]
            outline[key] = jax.tree.unflatten(structure, list(map(np.ones, shapes)))
    for key in decided:
        keys.get(outline, key)  # raises if there is no such part
    return Given(values, parts, outline)
