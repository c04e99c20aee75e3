"""Builds arguments, and the laws among them, from the plain data of a scenario, a cell or a command line."""

import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from qjax import dist
from qjax._messages import unknown

LAWS: dict[str, Callable[..., Any]] = {
    name: getattr(dist, name) for name in dist.__all__ if name not in ("Law", "Discrete", "Continuous")
}


def check_keys(given: Iterable[str], allowed: Iterable[str], where: str) -> None:
    """Raise a ValueError, with a suggestion, for the first key that is not allowed."""
    known = list(allowed)
    for key in given:
        if key not in known:
            raise ValueError(f"{where}: " + unknown("key", key, known))


def law_maker(kind: Any) -> Callable[..., Any]:
    """Return the constructor of the law with this name, in any letter case. `cqi` makes a table of rates instead."""
    from qjax.models import radio

    makers: dict[str, Any] = LAWS | {"RadioDemand": radio.RadioDemand, "cqi": radio.block_rates}
    for name, maker in makers.items():
        if name.lower() == str(kind).lower():
            return maker
    raise ValueError(unknown("law", kind, makers))


def flatten(table: Mapping[str, Any], is_leaf: Callable[[dict[str, Any]], bool] = lambda t: not t) -> dict[str, Any]:
    """Return nested tables with dotted keys, so that `a.b`, `"a.b"` and `a = {b = ...}` all mean the same.

    An inner table for which `is_leaf` holds stays whole.
    """
    flat: dict[str, Any] = {}
    for key, value in table.items():
        entries = {key: value}
        if isinstance(value, dict) and not is_leaf(value):
            entries = {f"{key}.{name}": leaf for name, leaf in flatten(value, is_leaf).items()}
        for repeated in entries.keys() & flat.keys():
            raise ValueError(f"{repeated} is given twice")
        flat |= entries
    return flat


def _candidates(key: str, swept: Mapping[str, Any]) -> Sequence[Any]:
    """Return the values of a swept parameter to try in a law: its first and, if it is numeric, its two extremes.

    For a vector that is swept entry by entry there is one, of equal shares. If the key is not swept there are none.
    """
    if key not in swept:
        entries = sum(name.rpartition(".")[0] == key for name in swept)
        return [np.ones(entries) / entries] if entries else []
    column = np.asarray(swept[key])
    if column.dtype.kind not in "iuf":
        return [column[0]]
    return column[0], np.fmax.reduce(column), np.fmin.reduce(column)


def _law(key: str, given: dict[str, Any], swept: Mapping[str, Any]) -> dist.Law:
    """Return a law from its kind and parameters. A parameter that is only swept borrows a value that is valid."""
    try:
        maker = law_maker(given.pop("kind"))
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
    accepted = inspect.signature(maker).parameters
    check_keys(given, accepted, f"{key} ({maker.__name__})")
    absent = [name for name, p in accepted.items() if name not in given and p.default is p.empty]
    candidates = {name: _candidates(f"{key}.{name}", swept) for name in absent}
    missing = [name for name in absent if not len(candidates[name])]
    if missing:
        raise ValueError(f"{key}: {maker.__name__} needs {' and '.join(missing)}")
    errors = []
    for borrowed in itertools.product(*candidates.values()):
        try:
            return maker(**given, **dict(zip(absent, borrowed, strict=True)))
        except ValueError as error:
            errors.append(error)
    raise ValueError(f"{key}: {errors[0]}")


def build_value(key: str, value: Any, swept: Mapping[str, Any] | None = None) -> Any:
    """Return one argument from plain data: a number, a word, a law written as `{kind = ...}`, or a list of such."""
    if isinstance(value, list):
        return [build_value(f"{key}.{i}", entry, swept) for i, entry in enumerate(value)]
    if isinstance(value, dict):
        if "kind" not in flatten(value):
            raise ValueError(f'{key}: a law needs its kind, as in {{ kind = "Geometric", mean = 4 }}')
        return _with_laws({key: value}, swept)[key]
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError(f"{key} must be a number, a list, a word or a law, got {value}")
    return value


def _with_laws(table: Mapping[str, Any], swept: Mapping[str, Any] | None) -> dict[str, Any]:
    """Return the table with dotted keys, and with a law in place of each `kind` and the keys beside it."""
    flat = {key: build_value(key, value, swept) for key, value in flatten(table).items()}
    law_keys = [key.removesuffix(".kind") for key in flat if key.endswith(".kind")]
    for key in sorted(law_keys, key=len, reverse=True):  # a law inside another comes first
        if key in flat:
            raise ValueError(f"{key} is given twice")
        part_keys = [name for name in flat if name.rpartition(".")[0] == key]
        parts = {name.rpartition(".")[2]: flat.pop(name) for name in part_keys}
        flat[key] = _law(key, parts, swept or {})
    return flat


def build_arguments(table: Mapping[str, Any], swept: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Return a table such as `[fixed]` as arguments. `swept` holds the axes, which may supply a law's parameters."""
    flat = _with_laws(table, swept)
    # Laws under the keys `demand.0`, `demand.1` and so on become the list `demand`.
    firsts = [key for key, value in flat.items() if key.endswith(".0") and isinstance(value, dist.Law)]
    for name in [key.removesuffix(".0") for key in firsts]:
        if name not in flat:
            laws: list[dist.Law] = []
            while f"{name}.{len(laws)}" in flat:
                laws.append(flat.pop(f"{name}.{len(laws)}"))
            flat[name] = laws
    return flat
