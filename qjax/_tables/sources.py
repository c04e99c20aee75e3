"""Reads `columns=` and a scenario's `[columns]`: which of the user's columns hold each key, and in which unit."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from qjax._declare.classes import numbered
from qjax._messages import unknown
from qjax._tables.units import UNITS

STACKED_HEADER = "column"
"""The name of the column that says, for each row of a stacked table, which of the user's headers it comes from."""

_FORMS = 'a header in quotes, a list of headers, or { header = "Length", unit = "min" }'


class ColumnSource(NamedTuple):
    """One of the user's columns."""

    header: str
    unit: str | None = None
    """The unit that the user has declared for its plain numbers: a key of `UNITS`."""
    blank: float | None = None
    """0 if the user has declared that an empty cell means 0."""


Sources = dict[str, ColumnSource | list[ColumnSource]]
"""The column of each key. A list holds columns that are stacked, so that each of them gives a row."""


def listed(entry: ColumnSource | list[ColumnSource]) -> list[ColumnSource]:
    """Return the columns of one key as a list, be they stacked or just one."""
    return entry if isinstance(entry, list) else [entry]


def _is_description(value: Any) -> bool:
    return isinstance(value, Mapping) and bool(value.keys() & set(ColumnSource._fields))


def _dotted(table: Mapping[Any, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each key with its entry. Nested tables give dotted keys, as `limits.blocking = "GoS"` does in TOML."""
    for name, value in table.items():
        if isinstance(value, Mapping) and value and not _is_description(value):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _parse(
    key: str, value: Any, unit: str | None = None, blank: float | None = None
) -> ColumnSource | list[ColumnSource]:
    """Return the column or the list of columns that one entry names."""
    if isinstance(value, str):
        return ColumnSource(value, unit, blank)
    if _is_description(value):
        for name in value.keys() - set(ColumnSource._fields):
            raise ValueError(f"{key}: " + unknown("key", name, ColumnSource._fields))
        unit = value.get("unit", unit)
        if unit is not None and not (isinstance(unit, str) and unit in UNITS):
            raise ValueError(f"{key}: unknown unit {unit!r}. Choose from: {', '.join(UNITS)}.")
        blank = value.get("blank", blank)
        if blank not in (None, 0) or isinstance(blank, bool):
            raise ValueError(f"{key}: blank can only be 0, which reads an empty cell as 0; got {blank!r:.60}")
        return _parse(key, value.get("header", key), unit, blank)
    if isinstance(value, list) and value:
        return [source for entry in value for source in listed(_parse(key, entry, unit, blank))]
    raise ValueError(f"{key} must be {_FORMS}, got {value!r:.60}")


def _by_entry(key: str, entry: ColumnSource | list[ColumnSource], holds_one_number: Callable[[str], bool]) -> Sources:
    """Return one key's columns, under the keys of its entries if they are a list and the key holds a vector."""
    if isinstance(entry, list) and not holds_one_number(key):
        return {f"{key}.{i}": source for i, source in enumerate(entry)}
    return {key: entry}


def read_sources(table: Mapping[str, Any], classes: Sequence[str], holds_one_number: Callable[[str], bool]) -> Sources:
    """Return the columns of each key. Classes in a key are given by number.

    A list of headers is stacked if its key `holds_one_number`. Otherwise it names the entries of a vector, and gives
    the keys `loads.0`, `loads.1` and so on.
    """
    found: Sources = {}
    for name, value in _dotted(table):
        entries = _by_entry(numbered(name, classes), _parse(name, value), holds_one_number)
        for repeated in entries.keys() & found.keys():
            raise ValueError(f"{repeated} is given twice")
        found |= entries
    return found


def range_ends(header: str) -> list[str]:
    """Return the first and last header of a range such as `CQI 0 .. CQI 15`, or nothing if the text is no range."""
    ends = [end.strip() for end in header.split("..")]
    return ends if len(ends) == 2 and all(ends) else []


def for_headers(sources: Sources, headers: Sequence[str], holds_one_number: Callable[[str], bool]) -> Sources:
    """Return the sources for a table that has these headers: each range becomes the list of the columns that it spans.

    A header that is spelt just as the range is, dots included, is no range.
    """
    found: Sources = {}
    for key, entry in sources.items():
        if isinstance(entry, ColumnSource) and entry.header not in headers and range_ends(entry.header):
            first, last = (_position(key, end, headers) for end in range_ends(entry.header))
            if first > last:
                raise ValueError(f"{key}: in the table, {headers[first]!r} stands after {headers[last]!r}")
            entry = [entry._replace(header=header) for header in headers[first : last + 1]]
        found |= _by_entry(key, entry, holds_one_number)
    lengths = {key: len(entry) for key, entry in found.items() if isinstance(entry, list)}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"lists of headers are stacked side by side, so they must be equally long, got {lengths}")
    return found


def _position(key: str, header: str, headers: Sequence[str]) -> int:
    """Return the position of a header, whose letter case and spaces may differ."""
    spellings = ["".join(name.split()).casefold() for name in (*headers, header)]
    if spellings[-1] not in spellings[:-1]:
        raise ValueError(f"{key}: " + unknown("header", header, headers))
    return headers.index(header) if header in headers else spellings.index(spellings[-1])


def stacked_headers(sources: Sources) -> list[str]:
    """Return the headers that name the layers of a stacked table: those of the first list. Empty if there is none."""
    for entry in sources.values():
        if isinstance(entry, list):
            return [source.header for source in entry]
    return []


def layers_of(sources: Sources) -> list[dict[str, ColumnSource]]:
    """Return the column of each key in each layer of a table. One that is not stacked has one layer."""
    return [
        {key: entry[layer] if isinstance(entry, list) else entry for key, entry in sources.items()}
        for layer in range(max(len(stacked_headers(sources)), 1))
    ]


def only_stacked(sources: Sources) -> set[str]:
    """Return the headers that leave a table when it is stacked: those in a list that no other key reads whole."""
    in_lists = {source.header for entry in sources.values() if isinstance(entry, list) for source in entry}
    return in_lists - {entry.header for entry in sources.values() if isinstance(entry, ColumnSource)}
