"""The models, a folder for each family."""

import importlib
from collections.abc import Callable
from typing import Any

from qjax._declare import registry
from qjax._engine import Model
from qjax._messages import unknown

FAMILIES = (
    "erlang",
    "fractional",
    "markov",
    "multirate",
    "network",
    "priority",
    "radio",
    "replay",
    "resource",
    "retrial",
)


def known() -> dict[str, Callable[..., Any]]:
    """Every model and every plain function of a plug-in, by name."""
    for family in FAMILIES:
        importlib.import_module(f"{__name__}.{family}")
    return dict(sorted(registry.declared.items()))


def catalogue() -> dict[str, Model]:
    """Every model by its dotted name: those of qjax, and any that the user has declared."""
    return {name: model for name, model in known().items() if isinstance(model, Model)}


def find(name: str) -> Any:
    """The model or the plug-in's function with this dotted name, or a ValueError that suggests one."""
    found, name = known(), name.removeprefix("qjax.")
    if name not in found:
        raise ValueError(unknown("model", name, found) + " A model of your own needs its module imported, or --plugin.")
    return found[name]


def resolve(model: Any) -> Callable[..., Any]:
    """A model from its dotted name, or any function as it is."""
    if isinstance(model, str):
        return find(model)  # type: ignore[no-any-return]
    if not callable(model):
        raise ValueError(f"model must be a qjax model, its name or a function, got {model!r:.60}")
    return model  # type: ignore[no-any-return]
