"""What a search must know of a plain function's arguments: which are whole, and which arrays are tables of problems.

A keyword or an annotation decides. Otherwise it is guessed, and a `DesignWarning` says if the spelling mattered.
"""

import functools
from collections.abc import Collection, Mapping

import numpy as np

from qjax._declare import Size, Static, keys, named_leaves
from qjax._engine import AnyModel, PlainFunction
from qjax._engine.probing import (
    REFUSALS,
    Shapes,
    ShapesWith,
    broadcast_over,
    numeric_arrays,
    sounds_like_a_vector,
    taken_one_by_one,
)
from qjax._errors import DesignWarning, warn_caller
from qjax._messages import unknown
from qjax.design.problems.types import Values

# The names that qjax's own models give to whole numbers and to real ones. A user's function is likely to follow them.
_WHOLE_PARTS_OF_LAWS = ("trials", "minimum")
_LAWS = ("demand", "signal_demand", "service")
_COUNTS = (
    *("servers", "sources", "capacity", "capacities", "secondary_capacity", "queue", "queues", "demands"),
    *("high_buffer", "low_buffer", "count"),
)
_AMOUNTS = (
    *("load", "loads", "intensity", "blocking", "risk", "at", "bitrates", "jump", "arrival_rate", "service_rate"),
    *("abandon_rate", "high_rate", "low_rate", "signal_rate", "retrial_rate", "idle_failure_rate"),
    *("busy_failure_rate", "repair_rate", *_LAWS),
)


def is_whole(model: AnyModel, name: str, sign: int) -> bool:
    """Return whether the searched argument is a whole number. `sign` is 1 for `smallest` and −1 for `largest`.

    With no annotation to go by, a function's argument is read as qjax's models read one of that name. For any other
    name, a least value is taken to be a count and a greatest value an amount. It warns unless both clues agree.
    """
    root = keys.root(name)
    is_whole_part = name.rpartition(".")[2] in _WHOLE_PARTS_OF_LAWS
    if not isinstance(model, PlainFunction):
        return isinstance(model.parameters.get(root), Size | Static) or is_whole_part
    annotation = model.annotations.get(name)
    if annotation in (int, float):
        return annotation is int
    if root in _LAWS and root != name:
        return is_whole_part

    by_direction = sign > 0
    if root in _COUNTS or root in _AMOUNTS:
        whole = root in _COUNTS or is_whole_part
        if whole == by_direction:
            return whole
    else:
        whole = by_direction
    warn_caller(
        f"{name} is searched as a {'whole' if whole else 'real'} number, which is a guess. Pass whole=True or "
        "whole=False to settle it, or annotate the function's argument as int or float.",
        DesignWarning,
    )
    return whole


def result_shapes(model: AnyModel, values: Values, changes: Values) -> Shapes:
    """Call a plain function with some of its arguments changed, and return the shape of each result."""
    with np.errstate(all="ignore"):
        result = model(**keys.put(values, changes))
    return {name: np.shape(value) for name, value, _ in named_leaves(result, model.result_name)}


def _runs_with(shapes_with: ShapesWith, changes: Values) -> bool:
    """Return whether the function accepts these changes to its arguments."""
    try:
        shapes_with(changes)
    except REFUSALS:
        return False
    return True


def _warn_of_ambiguous(shapes_with: ShapesWith, arrays: Mapping[str, np.ndarray], tables: Collection[str]) -> None:
    """Warn of each array that the function takes both whole and entry by entry, so that only its name has decided."""
    one_problem = {name: arrays[name].flat[0] for name in tables}
    for name, array in arrays.items():
        longer = np.concatenate([array, array[..., -1:]], -1)
        if name in tables:
            is_ambiguous = _runs_with(shapes_with, {})
            reading = "a table of problems, one for each entry"
        else:
            takes_one = sounds_like_a_vector(name) and _runs_with(shapes_with, one_problem | {name: array.flat[0]})
            is_ambiguous = takes_one and not _runs_with(shapes_with, one_problem | {name: longer})
            reading = "one vector"
        if is_ambiguous:
            warn_caller(
                f"{name} is read as {reading}, which is a guess from its spelling. Pass vectors=[{name!r}] for one "
                "vector, or vectors=[] for a table of problems; or annotate the argument as Sequence[float] or float.",
                DesignWarning,
            )


def table_arguments(
    model: PlainFunction,
    values: Values,
    fixed: Values,
    vectors: Collection[str] | None = None,
    has_points: bool = False,
    shapes_with: ShapesWith | None = None,
) -> tuple[dict[str, np.ndarray], bool]:
    """Return the arrays in `fixed` that hold a value for each problem, and whether the function may get whole columns.

    Args:
        model: the wrapped plain function.
        values: all of its arguments, those of `fixed` included.
        fixed: the arguments that may be tables.
        vectors: the user's `vectors=`: the arrays that the function takes whole. All others are then tables.
        has_points: whether the problems are the rows of a table of points, each of which is one call.
        shapes_with: how to find the shapes of the results with some arguments changed. By default, by a call.
    """
    arrays = numeric_arrays(fixed)
    if vectors is not None:
        vectors = [vectors] if isinstance(vectors, str) else vectors
        for name in set(vectors) - set(values):
            raise ValueError("vectors: " + unknown("argument", name, values))
        tables = {name: array for name, array in arrays.items() if keys.root(name) not in vectors}
        return tables, not (arrays or has_points)

    tables = {name: array for name, array in arrays.items() if model.annotations.get(name) in (int, float)}
    unannotated = {name: array for name, array in arrays.items() if name not in model.annotations}
    shapes_with = shapes_with or functools.partial(result_shapes, model, values)

    def shapes_of_one_problem(changes: Values) -> Shapes:
        return shapes_with({name: array.flat[0] for name, array in tables.items()} | dict(changes))

    guessed = broadcast_over(shapes_of_one_problem, unannotated)
    may_broadcast = not (tables or has_points)
    if not guessed and not has_points:
        guessed = taken_one_by_one(shapes_of_one_problem, unannotated)
        _warn_of_ambiguous(shapes_of_one_problem, unannotated, guessed)
        may_broadcast &= not guessed
    return tables | {name: arrays[name] for name in guessed}, may_broadcast
