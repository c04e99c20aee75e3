"""`qjax models`: what each model takes and gives, read from its declaration."""

import argparse
import inspect
import shlex
from typing import Any

import numpy as np

from qjax import models
from qjax._engine import Model, as_model
from qjax.cli.output import print_table
from qjax.dist import Law


def _typed(value: Any) -> str:
    """Return a value as `qjax eval` takes it."""
    if isinstance(value, Law):
        return f"{type(value).__name__}({','.join(f'{key}={_typed(v)}' for key, v in value.parameters.items())})"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_typed, value))}]"
    return _typed(np.asarray(value).tolist()) if hasattr(value, "__array__") else str(value)


def example_command(model: Model) -> str:
    """Return a command that evaluates the model's example, ready for a shell."""
    values = (f"{key}={shlex.quote(_typed(value))}" for key, value in model.example.items())
    return " ".join(["qjax eval", model.name, *values])


def _description(name: str) -> str:
    """Return the help of one model, or the signature and docstring of a plug-in's plain function."""
    found = models.find(name)
    if not as_model(found).is_declared:
        return f"{name}{inspect.signature(found)}\n\n{inspect.getdoc(found) or ''}".rstrip()
    text = f"{found.name}\n\n{found.__doc__}"
    return f"{text}\n\nAs a command:\n    {example_command(found)}" if found.example else text


def run(args: argparse.Namespace) -> int:
    """List every model or a family, or describe one."""
    prefix = "" if args.model is None else f"{args.model}."
    listed = {name: model for name, model in models.known().items() if name.startswith(prefix)}
    if listed:
        print_table([(name, (inspect.getdoc(model) or "").partition("\n")[0]) for name, model in listed.items()])
        print("\n`qjax models MODEL` shows the arguments, the results and an example.")
    else:
        print(_description(args.model))
    return 0
