"""Lets `from qjax.resource import signals` find the family that lives in `qjax.models.resource`."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class FamilyImporter:
    """The last finder that Python asks. It answers only for the names of qjax's own families."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        """A way to import `qjax.<family>`, or None for any other name."""
        package, _dot, family = name.partition(".")
        known = package == "qjax" and family in importlib.import_module("qjax.models").families()
        return ModuleSpec(name, self) if known else None  # type: ignore[arg-type]

    def create_module(self, _: ModuleSpec) -> None:
        """Leave it to Python to make a placeholder."""

    def exec_module(self, placeholder: ModuleType) -> None:
        """Put the family itself in the placeholder's place."""
        name = placeholder.__name__
        sys.modules[name] = importlib.import_module(name.replace("qjax.", "qjax.models.", 1))
