"""Every model that has been declared, by name, and the plain functions of plug-ins."""

from collections.abc import Callable
from typing import Any

declared: dict[str, Callable[..., Any]] = {}


def is_built_in(model: Any) -> bool:
    """Whether qjax itself defines this model."""
    return str(getattr(model, "__module__", "")).startswith("qjax.")


def register(name: str, model: Callable[..., Any]) -> None:
    """Make `model` known by `name`. It replaces a user's earlier model, as when a notebook's cell runs again."""
    if name in declared and is_built_in(declared[name]) != is_built_in(model):
        raise ValueError(f"{name} is the name of a built-in model; give yours another")
    declared[name] = model
