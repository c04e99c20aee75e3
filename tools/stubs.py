"""`make stubs`: write the `.pyi` file of each public module of models, from the declarations.

A model is written for one point, on JAX arrays and `Extent`s. Its caller passes any array-like and some bounds besides,
and only a stub can tell that to an editor or a type checker.
"""

import importlib
import inspect
import subprocess
import sys
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from qjax._declare import Choice, LawOf, LawPerClass, Parameter
from qjax._engine import Model
from qjax.models import FAMILIES
from qjax.simulate.declare import Simulator

ROOT = Path(__file__).parent.parent
_HEAD = """
from collections.abc import Sequence
from typing import Literal, Protocol

from jax import Array

from qjax._declare.typed import LawLike, Numbers
"""


def _accepted(kind: Parameter | None) -> str:
    """Return the annotation for an argument of this kind. A bound such as `max_capacity` has no kind."""
    if isinstance(kind, Choice):
        return f"Literal{list(kind.options)}"
    if isinstance(kind, LawPerClass):
        return "LawLike | Sequence[LawLike]"
    return "LawLike" if isinstance(kind, LawOf) else "Numbers"


def _arguments(model: Model) -> Iterator[str]:
    """Yield each entry of the model's signature as source code, with a `*` before the keyword-only ones."""
    by_keyword = False
    for name, parameter in model.__signature__.parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not by_keyword:
            by_keyword = True
            yield "*"
        annotated = f"{name}: {_accepted(model.parameters.get(name))}"
        if parameter.default is parameter.empty:
            yield annotated
        elif parameter.default is None:
            yield f"{annotated} | None = None"
        else:
            yield f"{annotated} = ..."


def _function(name: str, model: Model, docstring: str | None, *, method: bool = False) -> str:
    """Return the stub of a function, or of a `method`, that has the model's signature."""
    arguments = ["self", *_arguments(model)] if method else _arguments(model)
    returns = model.returns.__name__ if inspect.isclass(model.returns) else "Array"
    body = textwrap.indent(f'"""{docstring}\n"""', "    ")
    return f"def {name}({', '.join(arguments)}) -> {returns}:\n{body}"


def _entry(name: str, value: object) -> str:
    """Return the stub of one public name: a callable object for a simulator, a function for a model, else an import."""
    if isinstance(value, Simulator):
        protocol = f"_{name.title()}"
        call = _function("__call__", value, value.__doc__, method=True)
        quietly = _function("quietly", value, value.quietly.__doc__, method=True)
        methods = textwrap.indent(f"{call}\n{quietly}", "    ")
        return f'class {protocol}(Protocol):\n{methods}\n{name}: {protocol}\n"""{value.summary}"""'
    if isinstance(value, Model):
        return _function(name, value, value.__doc__)
    return f"from {value.__module__} import {name}"


def _ruff(source: str, path: Path, *command: str) -> str:
    """Return `source` as a ruff command leaves it, under the settings for `path`. No file is touched."""
    call = [sys.executable, "-m", "ruff", *command, "--quiet", "--stdin-filename", str(path), "-"]
    return subprocess.run(call, input=source, stdout=subprocess.PIPE, encoding="utf-8", cwd=ROOT, check=True).stdout


def _stub(module: ModuleType, path: Path) -> str:
    """Return the formatted text of a module's stub, which belongs at `path`."""
    entries = [_entry(name, getattr(module, name)) for name in module.__all__]
    imports = [entry for entry in entries if entry.startswith("from ")]
    definitions = [entry for entry in entries if entry not in imports]
    head = f'"""{module.__doc__}"""\n# Written by `make stubs`.\n{_HEAD}'
    source = "\n".join([head, *imports, f"__all__ = {module.__all__}", *definitions])
    with_tidy_imports = _ruff(source, path, "check", "--fix-only", "--select", "F401,I")
    return _ruff(with_tidy_imports, path, "format")


def stubs() -> dict[Path, str]:
    """Return the text of each stub, by its path."""
    paths = {name: ROOT / "qjax" / f"{name}.pyi" for name in FAMILIES}
    paths["simulate"] = ROOT / "qjax/simulate/__init__.pyi"
    return {path: _stub(importlib.import_module(f"qjax.{name}"), path) for name, path in paths.items()}


if __name__ == "__main__":
    for path, text in stubs().items():
        path.write_text(text, "utf-8")
