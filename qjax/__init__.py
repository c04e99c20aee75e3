"""Teletraffic and queueing models in JAX: exact at scale, differentiable, swept over millions of points.

Everything loads on first use, so importing qjax imports no JAX, changes no setting and starts no back end.
"""

import importlib
import sys
from typing import Any

from qjax._families import FamilyImporter
from qjax._version import __version__
from qjax.sweep import sweep

__all__ = ["__version__", "sweep"]
_PACKAGES = ("design", "dist", "models", "simulate")
sys.meta_path.append(FamilyImporter())


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return importlib.import_module(f"qjax.{name}")
    if not name.startswith("_"):
        found = importlib.import_module("qjax.models").public(name)
        if found is not None:
            globals()[name] = found
            return found
    raise AttributeError(f"module 'qjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    models = importlib.import_module("qjax.models").catalogue()
    return sorted({*__all__, *_PACKAGES, *(name.partition(".")[0] for name in models)})
