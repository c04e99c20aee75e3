"""`qjax eval`: a model at one point."""

import argparse
import json
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from qjax import models
from qjax._declare import Field, Number, named_leaves
from qjax._engine import AnyModel, as_model
from qjax._errors import SweepWarning
from qjax._tables.formats.json_writer import json_data
from qjax._tables.laws import build_arguments
from qjax._tables.literals import parse_value
from qjax._tables.points import label_for
from qjax._tables.results import Column, ResultTable, write_table
from qjax._version import __version__
from qjax.cli.output import print_table
from qjax.sweep.dataset import plain


def _assignments(words: Sequence[str]) -> list[str]:
    """Return the words as `name=value`, with those that the shell split at a space joined again."""
    joined: list[str] = []
    for word in words:
        last = joined[-1] if joined else ""
        unclosed = sum(map(last.count, "([{")) > sum(map(last.count, ")]}"))
        continues = word.startswith("=") or (last.endswith(("=", ",")) and "=" not in word)
        if joined and (unclosed or continues):
            joined[-1] += " " + word
        else:
            joined.append(word)
    return joined


def read_values(model: AnyModel, words: Sequence[str]) -> dict[str, Any]:
    """Return the model's arguments from words such as `load=90`."""
    given: dict[str, Any] = {}
    for word in _assignments(words):
        # The shell expands an unquoted demand={kind=Poisson,mean=2} to demand=kind=Poisson demand=mean=2.
        dotted = re.sub(r"^([\w.]+)=(\w+=)", r"\1.\2", word)
        key, equals, text = (part.strip() for part in dotted.partition("="))
        if not (key and equals and text):
            name = model.name if model.is_declared else "MODEL"
            raise ValueError(f"expected name=value, got {word!r}; `qjax models {name}` shows an example")
        if key in given:
            raise ValueError(f"{key} is given twice")
        kind = model.parameters.get(key)
        takes_one_number = "." in key or (isinstance(kind, Number) and not kind.axes)
        if takes_one_number and re.fullmatch(r"[\d.]+,[\d.]+", text):
            raise ValueError(f"{word} is ambiguous: write a number with a decimal point alone, or a list as [{text}]")
        try:
            given[key] = parse_value(text)
        except ValueError as error:
            raise ValueError(f"{key}: {error}") from None
    return build_arguments(given)


def _show(value: np.ndarray, whole_law: bool) -> str:
    """Return a result with 15 digits. Of a whole law only the ends are shown."""
    return np.array2string(
        value,
        separator=", ",
        threshold=8 if whole_law else sys.maxsize,
        edgeitems=2,
        max_line_width=100,
        formatter={"float_kind": lambda x: f"{x:.15g}", "bool": lambda x: str(x).lower()},
    )


def _table(name: str, values: dict[str, Any], found: dict[str, np.ndarray], fields: dict[str, Field]) -> ResultTable:
    """Return one row: each argument that is a single number or word, and then every result."""
    inputs = [
        Column(
            label_for(key, found) if key in found else key, np.array([value], object if type(value) is str else None)
        )
        for key, value in values.items()
        if isinstance(value, int | float | str)
    ]
    results = [Column(key, value[None], fields[key]) for key, value in found.items()]
    about = {"model": name, "qjax version": __version__, **plain(values)}
    return ResultTable([*inputs, *results], about, document=found, missing="nan")


def run(args: argparse.Namespace) -> int:
    """Print every result field, and write them if asked to."""
    model = as_model(models.find(args.model))
    given = read_values(model, args.values)
    leaves = list(named_leaves(model.call_once(**given), model.result_name, model.bare))
    found = {name: np.asarray(value) for name, value, _ in leaves}
    fields = {name: field for name, _, field in leaves}
    if not np.all(found.get("converged", True)):
        warnings.warn("the iteration did not converge, so these results are not reliable", SweepWarning, stacklevel=1)
    if args.json:
        print(json.dumps(json_data(found)))
    else:
        laws_last = sorted(found, key=lambda name: fields[name].distribution)
        print_table([(name, _show(found[name], fields[name].distribution)) for name in laws_last])
    if args.output:
        write_table(args.output, _table(args.model, given, found, fields))
        print(f"Wrote {args.output}", file=sys.stderr if args.json else sys.stdout)
    return 0
