"""Reads scenario files: TOML that names a model, its fixed values and a grid."""

import argparse
import contextlib
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from qjax import models
from qjax._declare import Field
from qjax._declare.classes import by_number, numbered, split_classes
from qjax._engine import AnyModel, as_model
from qjax._tables.formats.decoding import read_text
from qjax._tables.laws import build_arguments, check_keys, flatten
from qjax._tables.meanings import holds_one_number
from qjax._tables.quantities import DURATION, PERCENT, SHORT_DURATION, quantity, short_duration
from qjax._tables.reading import FileOptions, PointsFile, Wanted, log_in, read_file
from qjax._tables.sources import ColumnSource, Sources, read_sources
from qjax._version import __version__
from qjax.cli.grid import build_grid
from qjax.sweep.dataset import plain, plain_fixed

_TOP_KEYS = ("model", "metrics", "gradients")
_TABLES = ("fixed", "grid", "columns")
_COMMAND_TABLES = ("design", "simulate")
_STRING_OR_QUANTITY = re.compile(
    rf""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*|(?<![\w.:-])(?P<bare>{PERCENT}|{DURATION}|{SHORT_DURATION})"""
)
# Text pasted from a page or a word processor has curly quotes, fixed spaces and minus signs, which TOML refuses.
_AS_TYPED = str.maketrans("“”„‘’\u00a0\u202f−", '"""\'\'  -', "\u200b")

Takes = Callable[[dict[str, Any]], tuple[Sequence[str], Sequence[str]]]
"""From the `[design]` table: the options that a command reads from a points file, and the keys that it decides."""


@dataclass(frozen=True)
class Scenario:
    """A scenario, with its laws and ranges built."""

    name: str
    model: Any
    """A declared model, or a plain function of a plug-in."""
    fixed: dict[str, Any]
    classes: tuple[str, ...]
    grid: dict[str, Any]
    metrics: list[str] | None
    gradients: list[str]
    tables: dict[str, dict[str, Any]]
    """The tables `design` and `simulate`, each as it stands in the file; empty if it is absent."""
    points: PointsFile | None = None
    aggregate: dict[str, Any] | None = None
    """The table `aggregate`, if the file has one. An empty one asks for the defaults."""
    log: PointsFile | None = None
    """The points file of a replay. Its columns are among the `fixed` values, and there are no `points`."""

    @property
    def fields(self) -> dict[str, Field]:
        """The model's results, if it declares them."""
        return as_model(self.model).fields

    @property
    def limits(self) -> Any:
        """The limits of `[design]`, as `dotted_limits` gives them."""
        return dotted_limits(self.tables["design"].get("limits"))

    def about(self, settings: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """Return how a table was made, as plain data: the model, the version, the inputs and a command's settings."""
        found = {"model": self.name, "qjax version": __version__, **plain_fixed(self.model, self.fixed)}
        if file := self.points or self.log:
            found |= {f"column for {key}": header for key, header in file.headers.items()}
            for key, entry in file.wanted.columns.items():
                if isinstance(entry, list):
                    found[f"column for {key}"] = [source.header for source in entry]
                elif entry.unit:
                    found[f"unit of the column for {key}"] = entry.unit
        return found | flatten(plain(settings or {}))


def dotted_limits(limits: Any) -> Any:
    """Return a scenario's limits under dotted keys, such as `blocking.0`. A table of `min` or `max` stays whole."""
    if not isinstance(limits, dict):
        return limits
    return flatten(limits, lambda inner: not inner or bool(inner.keys() & {"min", "max"}))


def _read_toml(path: Path) -> dict[str, Any]:
    """Return the data of a TOML file in any common encoding. `1%` and `0:04:00` need no quotes."""

    def quoted_if_bare(word: re.Match[str]) -> str:
        return f'"{word[0]}"' if word["bare"] else word[0]

    text = read_text(path)[0].translate(_AS_TYPED)
    try:
        return tomllib.loads(_STRING_OR_QUANTITY.sub(quoted_if_bare, text))
    except RecursionError:
        raise ValueError(f"{path}: its lists or tables are nested too deeply") from None
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = ": " + text.split("\n")[int(place[1]) - 1].strip()[:100] if place else ""
        raise ValueError(f"{path} is not valid TOML. {error}{line}") from None


def _with_numbers(value: Any) -> Any:
    """Return TOML data with each percentage and duration as a number, at any depth."""
    if isinstance(value, dict):
        return {key: entry if key == "classes" else _with_numbers(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return list(map(_with_numbers, value))
    if isinstance(value, str) and re.fullmatch(SHORT_DURATION, value):
        return short_duration(value)
    return quantity(value)


def _check_layout(data: Mapping[str, Any]) -> None:
    """Raise a ValueError for an unknown key, a table that is none, or a key that has slipped under a table."""
    check_keys(data, (*_TOP_KEYS, *_TABLES, "aggregate", *_COMMAND_TABLES), "at the top level")
    for name in (*_TABLES, "aggregate", *_COMMAND_TABLES):
        if not isinstance(data.get(name, {}), dict):
            raise ValueError(f"{name} must be a table, written [{name}]")
    for name in _TABLES:
        for key in _TOP_KEYS:
            if key in data.get(name, {}):
                raise ValueError(f"{key} stands under [{name}]; move it to the top, above the first table")


def _names(data: Mapping[str, Any], key: str) -> list[str] | None:
    """Return the names under a key such as `metrics`, which may be one name or a list, or None if it is absent."""
    names = [data[key]] if isinstance(data.get(key), str) else data.get(key)
    if names is not None and not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise ValueError(f"{key} must be a list of names in quotes, got {names!r:.60}")
    return names


def _column_option(option: str) -> tuple[str, Any]:
    """Return the key and the entry of one `--column KEY=HEADER`. The entry may also be written as in `[columns]`."""
    key, equals, text = (part.strip() for part in option.partition("="))
    if not equals:
        raise ValueError(f"--column takes KEY=HEADER, as in --column 'load=Traffic (Erl)', got {key!r}")
    if re.match(r"""\[\s*["'{]|\{\s*(header|unit|blank)\s*=""", text):
        with contextlib.suppress(tomllib.TOMLDecodeError):
            return key, tomllib.loads(f"entry = {text}")["entry"]
    return key, text


def _sources(table: Mapping[str, Any], options: Sequence[str], function: AnyModel, classes: Sequence[str]) -> Sources:
    """Return the columns of each key, from `[columns]` and then from each `--column`, which keeps a declared unit."""

    def is_one_number(key: str) -> bool:
        return holds_one_number(function, key)

    try:
        found = read_sources(table, classes, is_one_number)
    except ValueError as error:
        raise ValueError(f"[columns]: {error}") from None
    for key, entry in map(_column_option, options):
        earlier = found.get(numbered(key, classes))
        if isinstance(entry, str) and isinstance(earlier, ColumnSource):
            entry = earlier._replace(header=entry)._asdict()
        found |= read_sources({key: entry}, classes, is_one_number)
    return found


def _file_options(args: argparse.Namespace | None) -> FileOptions:
    """Return the options that describe the points file. Without such a file, giving one is a mistake."""
    if args is None:
        return FileOptions()
    for name in ("column", *FileOptions._fields):
        if args.points is None and getattr(args, name):
            raise ValueError(f"--{name.replace('_', '-')} describes the file given with --points")
    return FileOptions(*(getattr(args, name) for name in FileOptions._fields))


@contextlib.contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of a ValueError in the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def read_scenario(path: Path, args: argparse.Namespace | None = None, takes: Takes | None = None) -> Scenario:
    """Return a scenario, with the points file that `args` name. An unknown key is an error.

    Like the grid, the columns of that file may complete a law.
    """
    data, file_options = _read_toml(path), _file_options(args)
    with blaming(path):
        _check_layout(data)
        tables = {name: _with_numbers(data.get(name, {})) for name in _COMMAND_TABLES}
        aggregate = _with_numbers(data.get("aggregate"))
        staffs_a_day = takes is not None and tables["design"].get("task") == "day_staffing"
        name = data.get("model", "call_centre_day" if staffs_a_day else None)
        if not isinstance(name, str):
            raise ValueError('it must name a model, as in model = "resource.signals"; `qjax models` lists them')
        name = name.strip().removeprefix("qjax.")
        model = models.find(name)
        stated, classes = split_classes(model, _with_numbers(data.get("fixed", {})))
        grid = by_number(build_grid(_with_numbers(data.get("grid", {}))), classes)
        row_model = as_model(models.find("call_centre") if staffs_a_day else model)  # a row of a day is one interval
        options, decided = takes(tables["design"]) if takes else ((), ())
        wanted = Wanted(
            row_model,
            _sources(data.get("columns", {}), args.column if args else (), row_model, classes),
            classes,
            given=by_number(flatten(stated), classes) | dict.fromkeys(grid),
            options=options,
            decided=[numbered(key, classes) for key in decided],
            fixed_durations=[key for key, value in data.get("fixed", {}).items() if re.fullmatch(DURATION, str(value))],
        )
    file = read_file(args.points, wanted, file_options) if args and args.points else None
    log, log_values = None, {}
    if args and file and wanted.log_keys:
        log, log_values, file = file, log_in(file, args.points), None
    with blaming(path):
        swept = grid | (file.inputs if file else {})
        fixed = by_number(build_arguments(stated, swept), classes) | log_values
        if classes:
            fixed["classes"] = list(classes)
        metrics, gradients = _names(data, "metrics"), _names(data, "gradients") or []
        return Scenario(name, model, fixed, classes, grid, metrics, gradients, tables, file, aggregate, log)
