"""A model's help, from its docstring and its declaration."""

import inspect
import re
import textwrap
from collections.abc import Iterable, Iterator

from qjax import dist
from qjax._declare.declaration import Declaration

_WIDTH = 104  # leaves room for the indent of a stub


def _section(heading: str, entries: Iterable[str]) -> str:
    """Return a heading with its entries indented and wrapped, or "" if there are none."""
    lines = [textwrap.fill(entry, _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8) for entry in entries]
    return "\n".join([f"{heading}:", *lines]) if lines else ""


def _arguments(model: Declaration) -> Iterator[str]:
    """Yield a line for each argument, and then for each keyword that bounds a size."""
    for key, kind in model.parameters.items():
        default = f"; default {model.defaults[key]}" if key in model.defaults else ""
        yield f"{key}: {kind.doc} ({kind.accepts()}{default})"
    for keyword in model.bounds:
        bounded = ", ".join(key for key, size in model.sizes.items() if keyword in size.bounds)
        use = f"an upper bound on {bounded}, needed only under jit or vmap" if bounded else "never needed"
        yield f"{keyword}: {use}"


def _results(model: Declaration) -> Iterator[str]:
    """Yield a line for each result field."""
    for key, field in model.fields.items():
        axes = f" (by {' and '.join(field.axes)})" if field.axes else ""
        yield f"{key}: {field.doc}{axes}"


def _example(model: Declaration) -> str:
    """Return the declared example as a doctest, or "" if there is none."""
    if not model.example:
        return ""
    arguments = [f"{key}={value!r}" for key, value in model.example.items()]
    laws = [name for name in dist.__all__ if re.search(rf"\b{name}\(", " ".join(arguments))]
    lines, name = ["Examples:"], model.function.__name__
    if model.function.__module__.startswith("qjax."):
        lines.append(">>> import qjax")
        name = f"qjax.{model.name}"
    if laws:
        lines.append(f">>> from qjax.dist import {', '.join(laws)}")
    one_line = f">>> found = {name}({', '.join(arguments)})"
    if len(one_line) <= _WIDTH - 4:
        lines.append(one_line)
    else:
        lines += [f">>> found = {name}(", *(f"...     {argument}," for argument in arguments), "... )"]
    return "\n    ".join(lines)


def help_text(model: Declaration) -> str:
    """Return a model's help: its docstring, then the arguments, the results, an example and the source."""
    about, heading, own_examples = inspect.cleandoc(model.function.__doc__ or "").partition("\nExamples:")
    parts = [
        about,
        _section("Arguments", _arguments(model)),
        _section("Results", _results(model)),
        heading + own_examples or _example(model),
        _section("Source", model.source.splitlines()),
    ]
    return "\n\n".join(part.strip("\n") for part in parts if part)
