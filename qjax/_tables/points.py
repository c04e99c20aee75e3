"""A user's table of points or problems, from any of the forms that Python has for one."""

import dataclasses
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from qjax._declare import keys
from qjax._declare.classes import numbered
from qjax._messages import unknown
from qjax._tables import units
from qjax._tables.cells import object_array
from qjax._tables.conversion import Converter
from qjax._tables.meanings import OPTIONS, holds_one_number
from qjax._tables.quantities import quantities
from qjax._tables.sources import (
    STACKED_HEADER,
    ColumnSource,
    Sources,
    for_headers,
    layers_of,
    listed,
    only_stacked,
    read_sources,
    stacked_headers,
)
from qjax.dist import Law

_MAX_EXACT_INTEGER = 2**53  # a float holds every whole number up to this one


@dataclasses.dataclass(frozen=True)
class Points:
    """Columns of one length, each with the rows along its first axis."""

    columns: dict[str, np.ndarray]
    index: Any = None
    """What names the rows, if anything does beyond 0, 1, 2, ...: a pandas index, or their positions before `take`."""
    headers: Mapping[str, str] = dataclasses.field(default_factory=dict)
    """For each key that was read from a column with the user's own header, that header. Both are in `columns`."""
    skipped: Mapping[int, str] = dataclasses.field(default_factory=dict)
    """The reason for each row that must not be computed, by its position."""
    stacked: bool = False
    """Whether several of the user's columns were stacked. `columns["column"]` then has the header of each row."""

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def take(self, rows: np.ndarray) -> "Points":
        """Return the table of the rows at these positions. Without an index, the positions become its index."""
        return dataclasses.replace(
            self,
            columns={name: column[rows] for name, column in self.columns.items()},
            index=np.asarray(rows) if self.index is None else self.index[rows],
            skipped=take_reasons(self.skipped, rows),
        )

    def label(self, header: str) -> np.ndarray:
        """Return the column, or the level of the index, that has this name. Letter case and outer spaces may differ."""
        levels = [name for name in getattr(self.index, "names", ()) if isinstance(name, str)]
        names = [*self.columns, *levels]
        alike = [name for name in names if name.strip().casefold() == str(header).strip().casefold()]
        if not alike:
            raise ValueError(unknown("column", header, names))
        name = header if header in names else alike[0]
        return self.columns[name] if name in self.columns else np.asarray(self.index.get_level_values(name))


def take_reasons(reasons: Mapping[int, str], rows: np.ndarray) -> dict[int, str]:
    """Return reasons that are keyed by position, keyed instead by position among `rows`."""
    kept = np.flatnonzero(np.isin(rows, list(reasons))) if reasons else ()
    return {int(position): reasons[int(rows[position])] for position in kept}


def label_for(name: str, taken: Collection[str]) -> str:
    """Return another name for a column whose own would be read as an argument or a result."""
    name = name.replace(".", "_") + "_input"
    return label_for(name, taken) if name in taken else name


def as_column(key: str, values: Any) -> np.ndarray:
    """Return the values of one key with the rows first: as numbers if that loses nothing, and else as objects."""
    if isinstance(values, str | Mapping | Law) or not hasattr(values, "__len__") or getattr(values, "ndim", 1) == 0:
        raise ValueError(f"{key} must list the values to sweep, got {values!r:.60}; a single value belongs in fixed")
    if len(values) == 0:
        raise ValueError(f"{key} has no values to sweep")
    if isinstance(values, range):
        return np.arange(values.start, values.stop, values.step)
    kind = getattr(getattr(values, "dtype", None), "kind", "O")
    if kind in "iuf" and hasattr(values, "isnull") and np.any(values.isnull()):
        floats = np.asarray(values.astype(float)) if kind == "f" else values.to_numpy(float, na_value=np.nan)
        rounded = kind != "f" and np.any(abs(floats) >= _MAX_EXACT_INTEGER)
        return object_array(values.astype(object)) if rounded else floats
    if kind in "iufb":
        return np.asarray(values.to_numpy() if hasattr(values, "to_numpy") else values)
    items = list(values)
    numbers = _as_numbers(items)
    return object_array(items) if numbers is None else numbers


def _as_numbers(items: list[Any]) -> np.ndarray | None:
    """Return Python values as one array of numbers, or None if some are no numbers or would lose digits."""
    if any(isinstance(item, str | Law) for item in items) or all(item is None for item in items):
        return None
    try:
        array = np.asarray([np.nan if item is None else item for item in items])
    except ValueError:
        return None  # lists of different lengths
    if array.dtype.kind == "f" and any(isinstance(i, int | np.integer) and int(i) != float(i) for i in items):
        return None
    return array if array.dtype.kind in "iufb" else None


def _from_records(records: Any) -> dict[Any, list[Any]]:
    """Return a list of dicts, one for each row, as a dict of columns."""
    if not all(isinstance(record, Mapping) for record in records):
        raise ValueError(f"a list of points must hold a dict for each, got {records!r:.60}")
    names = dict.fromkeys(name for record in records for name in record)
    return {name: [record.get(name) for record in records] for name in names}


def _index_of(points: Any) -> Any:
    """Return the index of a DataFrame, or the one that all the pandas columns of a dict share, or else None."""
    parts = points.values() if isinstance(points, Mapping) else [points]
    indexes = [part.index for part in parts if hasattr(getattr(part, "index", None), "names")]
    return indexes[0] if indexes and all(indexes[0].equals(other) for other in indexes) else None


def _only_counts(index: Any) -> bool:
    """Return whether a pandas index is just 0, 1, 2, ... and has no name."""
    return index.names == [None] and index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


def _with_text_headers(entry: Any, headers: Collection[str]) -> Any:
    """Return an entry of `columns=` with every header as text. A DataFrame's headers may be numbers or tuples."""
    if isinstance(entry, Mapping):
        return {
            name: part if name in ("unit", "blank") else _with_text_headers(part, headers)
            for name, part in entry.items()
        }
    if isinstance(entry, str) or not hasattr(entry, "__len__") or str(entry) in headers:
        return str(entry)
    return [_with_text_headers(part, headers) for part in entry]


def joined_columns(parts: list[np.ndarray]) -> np.ndarray:
    """Return several columns one below the other."""
    if any(part.dtype == object for part in parts):
        return object_array(cell for part in parts for cell in part.tolist())
    return np.concatenate(parts) if len(parts) > 1 else parts[0]


def _assemble(
    columns: dict[str, np.ndarray], sources: Sources, arguments: Collection[str], converter: Converter
) -> Points:
    """Return the user's columns, and the values of each key under the key's own name.

    A column keeps the name of an argument only if it holds that argument as it is. Stacked columns are replaced by
    one that has their headers.
    """
    layers = stacked_headers(sources)
    length = len(next(iter(columns.values())))
    starts = [length * layer for layer in range(max(len(layers), 1))]
    by_layer: list[dict[str, np.ndarray]] = [{} for _ in starts]
    for key, entry in sources.items():
        if isinstance(entry, list):
            parts = [converter.values(key, s, columns[s.header], [at]) for s, at in zip(entry, starts, strict=True)]
        else:
            parts = [converter.values(key, entry, columns[entry.header], starts)] * len(starts)
        for layer, part in zip(by_layer, parts, strict=True):
            layer[key] = part
    by_layer = list(map(converter.with_blanks_read, layers_of(sources), by_layer, starts))
    values = {key: joined_columns([layer[key] for layer in by_layer]) for key in sources}

    names = {}
    for name in [name for name in columns if name not in only_stacked(sources)]:
        reserved = keys.root(name) in arguments or (layers and name == STACKED_HEADER)
        names[name] = label_for(name, columns) if reserved and sources.get(name) != ColumnSource(name) else name
    table = {
        new: joined_columns([columns[old]] * len(starts)) if layers else columns[old] for old, new in names.items()
    }
    if layers:
        table[STACKED_HEADER] = np.repeat(object_array(layers), length)
    single = {key: names[entry.header] for key, entry in sources.items() if isinstance(entry, ColumnSource)}
    headers = {key: header for key, header in single.items() if key != header}
    skipped = dict(sorted(converter.skipped.items()))
    return Points(table | values, headers=headers, skipped=skipped, stacked=bool(layers))


def _named_sources(
    columns: Mapping[str, Any], given: Sources, arguments: Collection[str], classes: Sequence[str]
) -> Sources:
    """Return the `given` sources, checked, together with each column whose header is itself a key."""

    def checked(key: str, source: ColumnSource) -> ColumnSource:
        header = source.header if source.header in columns else numbered(source.header, classes)
        if header not in columns:
            raise ValueError(f"columns, for {key}: " + unknown("header", header, columns))
        return source._replace(header=header)

    named: Sources = {}
    for key, entry in given.items():
        if isinstance(entry, list):
            named[key] = [checked(key, source) for source in entry]
        elif entry.header or "" in columns:  # an empty header says that no column sets the key
            named[key] = checked(key, entry)
    used = {source.header for entry in named.values() for source in listed(entry)}
    spelt = [name for name in columns if keys.root(name) in arguments and name not in used and name not in given]
    return {name: ColumnSource(name) for name in spelt} | named


def read_table(
    points: Any,
    arguments: Collection[str] = (),
    headers: Mapping[str, Any] | None = None,
    classes: Sequence[str] = (),
    *,
    function: Callable[..., Any] | None = None,
    fixed: Mapping[str, Any] | None = None,
) -> Points:
    """Return a user's table with the values of each key under the key's name, beside the user's own columns.

    Args:
        points: a DataFrame, a dict of columns or a list of dicts. An index that names an argument is a column too.
        arguments: the names that a column may set: the function's arguments, and the options of a task.
        headers: the user's `columns=`, which says where each key is found if not under its own name.
        classes: the names of the classes, which may stand in keys for their numbers.
        function: the model or plain function, which tells shares, times and vectors apart.
        fixed: the values that all rows share, by key.
    """
    if isinstance(points, Points):
        return points
    points = _from_records(points) if isinstance(points, list | tuple) else points
    if not hasattr(points, "items"):
        raise ValueError(f"points must be a DataFrame, a dict of columns or a list of dicts, got {points!r:.60}")
    if not isinstance(headers or {}, Mapping):
        raise ValueError(f'columns must be a dict such as {{"load": "Traffic (Erl)"}}, got {headers!r:.60}')
    columns = {str(name): values for name, values in points.items()}
    if len(columns) < len(list(points)):
        raise ValueError(f"points has two columns of the same name: {list(points)}")

    has_own_period = "period" in columns or "period" in (headers or {})
    converter = Converter(function, None if has_own_period else (fixed or {}).get("period"))
    is_sweep = not set(arguments) & set(OPTIONS)
    entries = {key: _with_text_headers(entry, columns) for key, entry in (headers or {}).items()}
    is_one_number = functools.partial(holds_one_number, converter.function, fixed=fixed, stacks=is_sweep)
    given = for_headers(read_sources(entries, classes, is_one_number), list(columns), is_one_number)
    for key in given:
        if keys.root(key) not in arguments:
            raise ValueError("columns maps arguments to headers: " + unknown("argument", keys.root(key), arguments))

    index = _index_of(points)
    wanted = {source.header for entry in given.values() for source in listed(entry)}
    for name in () if index is None else index.names:
        if isinstance(name, str) and (keys.root(name) in arguments or name in wanted):
            columns.setdefault(name, index.get_level_values(name).to_series())
    if not columns:
        raise ValueError("points must have at least one column")
    columns = {numbered(name, classes) if keys.root(name) in arguments else name: v for name, v in columns.items()}
    columns = {name: as_column(name, values) for name, values in columns.items()}
    lengths = {name: len(values) for name, values in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the columns of points differ in length: {lengths}")

    table = _assemble(columns, _named_sources(columns, given, arguments, classes), arguments, converter)
    if index is not None and not _only_counts(index):
        rows = np.arange(len(table)) % len(index)
        table = dataclasses.replace(table, index=index[rows] if table.stacked else index)
    converter.times.warn_if_unlike()
    if "handle_time" in arguments:
        numbers = {key: quantities(column) for key, column in table.columns.items() if key in arguments}
        units.note_calls_without_time(numbers, lambda row: row if table.index is None else table.index[row])
        converter.times.warn_if_out_of_scale({**(fixed or {}), **numbers})
    return table
