"""Reads scenario files: TOML that names a model, its fixed values and a grid."""

import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qjax import models
from qjax._declare import Model
from qjax.cli.text import read_text
from qjax.cli.values import build_arguments, build_grid, check_keys

_KEYS = ("model", "fixed", "grid", "metrics", "gradients")
_COMMAND_TABLES = ("design", "simulate")


@dataclass(frozen=True)
class Scenario:
    """A scenario, with its laws and ranges built."""

    model: Model
    fixed: dict[str, Any]
    grid: dict[str, Any]
    metrics: list[str] | None
    gradients: list[str]
    tables: dict[str, dict[str, Any]]
    """The tables `design` and `simulate`, each as it stands in the file; empty if it is absent."""
    points: dict[str, Any] | None = None


def _read_toml(path: Path) -> dict[str, Any]:
    """The data of a TOML file in any common encoding. A syntax error quotes its line."""
    text, _ = read_text(path)
    # Text pasted from a page or a word processor: no string in a scenario has a use for these characters.
    text = text.translate(str.maketrans("“”„‘’\u00a0\u202f−", '"""\'\'  -', "\u200b"))
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError(f"{path}: its lists or tables are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        raise ValueError(f"{path} is not valid TOML. {error}{line}") from None


def _table(data: Mapping[str, Any], name: str) -> dict[str, Any]:
    table = data.get(name, {})
    if not isinstance(table, dict):
        raise ValueError(f"{name} must be a table, written [{name}]")
    return table


def _names(data: Mapping[str, Any], key: str) -> list[str] | None:
    names = [data[key]] if isinstance(data.get(key), str) else data.get(key)
    if names is not None and not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise ValueError(f"{key} must be a list of names in quotes, got {names!r:.60}")
    return names


def read_scenario(path: Path, points: Callable[[Model], dict[str, Any]] | None = None) -> Scenario:
    """Read and build a scenario. Unknown keys are errors.

    `points` reads the columns of a points file for the model. Like the grid, they may complete a law.
    """
    data = _read_toml(path)
    try:
        check_keys(data, (*_KEYS, *_COMMAND_TABLES), "at the top level")
        for name in ("fixed", "grid"):
            if key := next((key for key in ("model", "metrics", "gradients") if key in _table(data, name)), None):
                raise ValueError(f"{key} stands under [{name}]; move it to the top, above the first table")
        if not isinstance(data.get("model"), str):
            raise ValueError('it must name a model, as in model = "resource.signals"; `qjax models` lists them')
        model, grid = models.find(data["model"].strip()), build_grid(_table(data, "grid"))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    columns = points(model) if points else None
    try:
        fixed = build_arguments(_table(data, "fixed"), grid | (columns or {}))
        extra = {name: _table(data, name) for name in _COMMAND_TABLES}
        return Scenario(model, fixed, grid, _names(data, "metrics"), _names(data, "gradients") or [], extra, columns)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
