"""Finds out which arrays among the arguments of a plain function hold a value for each of several points.

A plain function declares nothing, so its annotations are read, and it is tried on arguments of other shapes.
"""

import collections.abc
import contextlib
import inspect
import itertools
import types
import typing
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

Shapes = dict[str, tuple[int, ...]]
ShapesWith = Callable[[Mapping[str, Any]], Shapes]
"""Takes changes to some arguments of a function, and returns the shape of each of its results."""

REFUSALS = (TypeError, ValueError, IndexError, AttributeError)
"""The errors by which a function refuses a tracer, or an argument of another shape."""

_PLURALS_FOR_ONE_NUMBER = ("servers", "sources", "agents", "calls", "places")
_SEQUENCES = (list, tuple, collections.abc.Sequence)


def annotations_of(function: Callable[..., Any]) -> dict[str, type]:
    """Return `int`, `float` or `list` for each argument that is annotated as one such number, or as a sequence.

    An annotation such as `jax.Array` says neither, since a single number is an array too.
    """
    namespace = getattr(inspect.unwrap(getattr(function, "func", function)), "__globals__", {})
    found = {}
    for name, parameter in inspect.signature(function).parameters.items():
        holder = types.SimpleNamespace(__annotations__={name: parameter.annotation})
        with contextlib.suppress(NameError, TypeError, SyntaxError, AttributeError):  # text that names nothing here
            kind = _kind_of(typing.get_type_hints(holder, namespace)[name])
            if kind is not None:
                found[name] = kind
    return found


def _kind_of(hint: Any) -> type | None:
    """Return `int`, `float`, `list` or None for one annotation. `int | None` is an int, and `int | float` a float."""
    origin = typing.get_origin(hint)
    if origin in (typing.Union, types.UnionType):
        kinds = {_kind_of(option) for option in typing.get_args(hint) if option is not types.NoneType}
        if kinds == {int, float}:
            return float
        return kinds.pop() if len(kinds) == 1 else None
    if (origin or hint) in _SEQUENCES:
        return list
    return hint if hint in (int, float) else None


def numeric_arrays(values: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Return the entries of `values` that are arrays or lists of numbers, as arrays."""
    found = {}
    for key, value in values.items():
        with contextlib.suppress(*REFUSALS):
            array = np.asarray(value)
            if array.ndim and array.size and array.dtype.kind in "iuf":
                found[key] = array
    return found


def _shapes_or_none(shapes_with: ShapesWith, changes: Mapping[str, Any]) -> Shapes | None:
    """Return the shapes of the results with these changes, or None if the function refuses them."""
    try:
        return shapes_with(changes)
    except REFUSALS:
        return None


def _broadcastable_subsets(arrays: Mapping[str, np.ndarray]) -> list[dict[str, np.ndarray]]:
    """Return each subset of the arrays that broadcast together, the largest subset first."""
    subsets = []
    for count in range(len(arrays), 0, -1):
        for names in itertools.combinations(arrays, count):
            with contextlib.suppress(ValueError):
                np.broadcast_shapes(*(arrays[name].shape for name in names))
                subsets.append({name: arrays[name] for name in names})
    return subsets


def _first_entries(arrays: Mapping[str, np.ndarray]) -> dict[str, Any]:
    return {name: array.flat[0] for name, array in arrays.items()}


def broadcast_over(shapes_with: ShapesWith, arrays: Mapping[str, np.ndarray]) -> list[str]:
    """Return the names of the array arguments over which the function broadcasts.

    It does so if a single number in place of each of them takes just their axes off the results.
    """
    full_shapes = _shapes_or_none(shapes_with, {}) if arrays else None
    if not full_shapes:
        return []
    for subset in _broadcastable_subsets(arrays):
        batch = np.broadcast_shapes(*(array.shape for array in subset.values()))
        point_shapes = _shapes_or_none(shapes_with, _first_entries(subset)) or {}
        batched = [full_shapes.get(name) == batch + shape for name, shape in point_shapes.items()]
        unchanged = [full_shapes.get(name) == shape for name, shape in point_shapes.items()]
        if any(batched) and all(np.logical_or(batched, unchanged)):
            return list(subset)
    return []


def sounds_like_a_vector(name: str) -> bool:
    """Whether an argument's name is a plural, such as `loads`, that does not count something, as `servers` does."""
    return name.endswith("s") and name not in _PLURALS_FOR_ONE_NUMBER


def taken_one_by_one(
    shapes_with: ShapesWith, arrays: Mapping[str, np.ndarray], annotations: Mapping[str, type] | None = None
) -> list[str]:
    """Return the names of the arrays of which a function of one point takes a single entry at a time.

    An argument annotated `int` or `float` is one, and an argument annotated as a sequence is not. Any other is one if
    the function takes a number there, but no array of another length: an array as long as an axis inside the function
    would be paired with that axis, and give a wrong result without a word. A vector that is meant to be so paired
    behaves alike, so one that `sounds_like_a_vector` is left whole if the function runs with it.
    """
    annotations = annotations or {}
    annotated = {name: array for name, array in arrays.items() if annotations.get(name) in (int, float)}
    unknown = {name: array for name, array in arrays.items() if name not in annotations}

    def runs_with(changes: Mapping[str, Any]) -> bool:
        return _shapes_or_none(shapes_with, {**_first_entries(annotated), **changes}) is not None

    runs_whole = bool(unknown) and runs_with({})
    candidates = {name: array for name, array in unknown.items() if not (runs_whole and sounds_like_a_vector(name))}
    for subset in _broadcastable_subsets(candidates):
        longer = {name: np.concatenate([array, array[..., -1:]], -1) for name, array in subset.items()}
        if runs_with(_first_entries(subset)) and not (runs_whole and runs_with(longer)):
            return [*annotated, *subset]
    return list(annotated)
