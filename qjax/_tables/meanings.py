"""What a key of a table stands for in a given function: a share, a time, one number or a vector."""

import difflib
import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from qjax._declare import Field, LawOf, LawPerClass, Number, Parameter, Size, Static, keys
from qjax._engine import AnyModel
from qjax._numerics.ranges import NON_NEGATIVE, PROBABILITY, REAL, Range

OPTIONS = ("limits", "measurements", "budget", "costs", "shrinkage", "options", "installed", "weights")
"""What a row may give to a task of `qjax.design`, beside the model's arguments."""

_OPTION_RANGES = {
    "budget": NON_NEGATIVE,
    "costs": NON_NEGATIVE,
    "shrinkage": Range(0, 1, "[)"),
    "options": REAL,
    "installed": NON_NEGATIVE,
    "weights": REAL,
}

_VECTORS_IN_LAWS = ("probabilities", "values", "weights", "shares", "block_rates")


def declaration_of(function: AnyModel, key: str) -> Parameter | None:
    """Return the declaration of the argument that a key belongs to, or None if the function declares none."""
    return function.parameters.get(keys.root(key))


def _is_option(function: AnyModel, key: str) -> bool:
    root = keys.root(key)
    return root in OPTIONS and root not in inspect.signature(function).parameters


def _metric_of(function: AnyModel, key: str) -> Field | None:
    """Return the result field that a key such as `limits.blocking` bears on, if the function declares it."""
    fields = function.fields
    if len(fields) == 1:
        return next(iter(fields.values()))
    return fields.get(keys.root(key.partition(".")[2]))


def range_of(function: AnyModel, key: str) -> Range | None:
    """Return where the values of a key must lie, as far as one cell can tell, or None if that is unknown."""
    if not _is_option(function, key):
        return getattr(declaration_of(function, key), "range", None)
    if keys.root(key) in _OPTION_RANGES:
        return _OPTION_RANGES[keys.root(key)]
    metric = _metric_of(function, key)
    return PROBABILITY if metric and metric.probability else REAL


def is_share(function: AnyModel, key: str) -> bool:
    """Return whether a key holds a probability or another share, which lies between 0 and 1."""
    allowed = range_of(function, key)
    return allowed is not None and (allowed.low, allowed.high) == (0, 1)


def may_be_infinite(function: AnyModel, key: str, infinity: float) -> bool:
    """Return whether a key takes this infinity, as `patience` takes +inf. A plain function may take any."""
    allowed = range_of(function, key)
    return not function.is_declared if allowed is None else bool(allowed.holds(np.float64(infinity)))


def may_be_time(function: AnyModel, key: str) -> bool:
    """Return whether a key can hold a length of time. A count, a traffic, a rate and a share cannot."""
    declared = declaration_of(function, key)
    is_whole = isinstance(declared, Number) and declared.range.whole
    is_count = is_whole or isinstance(declared, Size | Static) or getattr(declared, "traffic", False)
    return not (is_count or key.endswith("_rate") or is_share(function, key))


def holds_one_number(
    function: AnyModel, key: str, fixed: Mapping[str, Any] | None = None, stacks: bool = False
) -> bool:
    """Return whether a key takes one number for a row, and not a vector with an entry for each class or band.

    Args:
        function: a model or a plain function.
        key: an argument or an option, or a part of one.
        fixed: the values that all rows share, if they are known. They show the shape of a part of an argument.
        stacks: the answer for a plain function's argument that is neither annotated nor fixed.
    """
    root, *steps = key.split(".")
    indices = sum(step.isdecimal() for step in steps)
    if _is_option(function, key):
        if root in _OPTION_RANGES:
            return root not in ("costs", "options", "weights") or indices > 0
        metric = _metric_of(function, key)
        return indices >= len(metric.axes) if metric else indices > 0
    declared = declaration_of(function, key)
    if isinstance(declared, LawOf):
        in_law = steps[1:] if isinstance(declared, LawPerClass) else steps
        return bool(in_law) and in_law[-1] not in _VECTORS_IN_LAWS  # a law given as a table has entries too
    if isinstance(declared, Static):
        return indices >= bool(declared.axis)
    if hasattr(declared, "axes"):
        return indices >= len(getattr(declared, "axes", ()))
    if steps:
        return root not in (fixed or {}) or np.ndim(keys.get(fixed or {}, key)) == 0
    if declared is not None:
        return False
    annotation = getattr(function, "annotations", {}).get(root)
    if annotation:
        return annotation in (int, float)
    return stacks and root not in (fixed or {})


def likely_meant(header: str, names: Sequence[str]) -> str | None:
    """Return the name that a header resembles, by a slip of the keys or with a unit or a number added, or None."""
    without_unit = re.split(r"[.(\[]", header)[0]
    as_name = re.sub(r"[\s-]+", "_", without_unit.strip().lower())
    return next(iter(difflib.get_close_matches(as_name, names, n=1, cutoff=0.75)), None)
