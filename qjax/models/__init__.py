"""The models. Each public module here is found by its name, so a new model needs no registering."""

import functools
import importlib
import pkgutil
from types import ModuleType

from qjax._declare import Model
from qjax._messages import unknown


@functools.cache
def families() -> list[str]:
    """The names of the public modules here."""
    return [module.name for module in pkgutil.iter_modules(__path__) if not module.name.startswith("_")]


def _family(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")


@functools.cache
def catalogue() -> dict[str, Model]:
    """Every model by its dotted name."""
    members = (member for name in families() for member in vars(_family(name)).values())
    return dict(sorted({member.name: member for member in members if isinstance(member, Model)}.items()))


def find(name: str) -> Model:
    """The model with this dotted name, or a ValueError that suggests one."""
    models, name = catalogue(), name.removeprefix("qjax.")
    if name not in models:
        raise ValueError(unknown("model", name, models))
    return models[name]


def public(name: str) -> ModuleType | Model | None:
    """What `qjax.<name>` stands for: a family such as `resource`, or a model such as `erlang_b`."""
    return _family(name) if name in families() else catalogue().get(name)
