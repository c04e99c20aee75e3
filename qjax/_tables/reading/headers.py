"""Which column of a points file sets which key."""

import dataclasses
import functools
import inspect
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

from qjax import dist
from qjax._declare import LawOf, keys, log_arguments
from qjax._declare.classes import CLASS, numbered
from qjax._engine import AnyModel
from qjax._messages import unknown
from qjax._tables.meanings import OPTIONS, declaration_of, holds_one_number, likely_meant
from qjax._tables.sources import ColumnSource, Sources, for_headers, listed, range_ends

_LAW_PARAMETERS = {name for law in dist.__all__ for name in getattr(getattr(dist, law), "ranges", ())}


def squeezed(name: str) -> str:
    """Return a name without letter case, spaces, dashes and underscores."""
    return re.sub(r"[\s_\-\u200b]+", "", unicodedata.normalize("NFKC", name).casefold())


def list_headers(headers: Sequence[str]) -> str:
    """Return a sentence that lists a file's headers."""
    return f"The file's headers are {', '.join(map(repr, headers)):.2000}."


@dataclasses.dataclass(frozen=True)
class Wanted:
    """What a command looks for in a points file."""

    function: AnyModel
    columns: Sources = dataclasses.field(default_factory=dict)
    """The columns that the user has named. An empty header says that no column sets the key."""
    classes: Sequence[str] = ()
    given: Mapping[str, Any] | None = None
    """The keys that the scenario sets, if there is a scenario. The file must then set all the others."""
    options: Collection[str] = ()
    """The names in `OPTIONS` that the command takes."""
    decided: Collection[str] = ()
    """The keys that the command finds. A column of such a name is only carried along."""
    fixed_durations: Sequence[str] = ()
    """The keys that the scenario writes as a duration, and that are therefore in seconds."""

    def __post_init__(self) -> None:
        for name in map(keys.root, self.columns):
            if name not in (*self.arguments, *OPTIONS):
                raise ValueError("[columns] has a line argument = header: " + unknown("argument", name, self.arguments))
            if self.log_keys and name not in self.log_keys:
                raise ValueError(f"a log's columns hold {', '.join(self.log_keys)}; {name} belongs in the scenario")

    @functools.cached_property
    def log_keys(self) -> list[str]:
        """The arguments with an entry for each request. If there are any, the whole file is one log, and one point."""
        return log_arguments(self.function.parameters)

    @functools.cached_property
    def arguments(self) -> Mapping[str, inspect.Parameter]:
        """The parameters of the function, by name."""
        return inspect.signature(self.function).parameters

    @functools.cached_property
    def named_headers(self) -> set[str]:
        """The headers that the user has named, `squeezed`."""
        headers = [source.header for entry in self.columns.values() for source in listed(entry)]
        return {squeezed(name) for header in headers for name in (header, *range_ends(header))}

    def in_file(self, headers: Sequence[str]) -> "Wanted":
        """Return a copy for a file with these headers, in which each range of columns is spelt out."""
        is_one_number = functools.partial(holds_one_number, self.function)
        return dataclasses.replace(self, columns=for_headers(self.columns, headers, is_one_number))

    def takes(self, key: str) -> bool:
        """Return whether a column for this key is an input. For a decided vector it is: it gives the proportions."""
        if key in self.decided and not getattr(declaration_of(self.function, key), "axes", ()):
            return False
        return keys.root(key) in (self.log_keys or (*self.arguments, *self.options))

    def key_spelt_by(self, header: str) -> str | None:
        """Return the key that a header such as `Arrival Rate`, `demand mean` or `loads[0]` spells, or None."""
        root, *parts = re.sub(r"\[(\d+)\]", r".\1", squeezed(header.lstrip("#"))).split(".")
        known_parts = {squeezed(word): word for word in (*self.function.fields, *self.classes)}
        for name in (*self.arguments, "limits", *self.options):
            if not root.startswith(squeezed(name)):
                continue
            rest = root.removeprefix(squeezed(name))
            if not rest and all(part.isalnum() or part in known_parts for part in parts):
                return numbered(".".join([name, *(known_parts.get(part, part) for part in parts)]), self.classes)
            if rest in _LAW_PARAMETERS and not parts and isinstance(declaration_of(self.function, name), LawOf):
                return f"{name}.{rest}"
        return None

    def recognises(self, header: str) -> bool:
        """Return whether a cell looks like the header of a column that is wanted."""
        return squeezed(header) in self.named_headers or self.key_spelt_by(header) is not None

    def match(self, headers: Sequence[str]) -> Sources:
        """Return the columns of each key that the file holds, with their headers as the file spells them."""
        found: Sources = {}
        for key, entry in self.columns.items():
            if isinstance(entry, list):
                found[key] = [_as_in_file(key, source, headers) for source in entry]
            elif entry.header:
                found[key] = _as_in_file(key, entry, headers)
        used = {source.header for entry in found.values() for source in listed(entry)}
        for header in headers:
            spelt = None if header in used else self.key_spelt_by(header)
            if spelt and spelt not in self.columns:
                if spelt in found and self.takes(spelt):
                    raise ValueError(f"two columns set {spelt}")
                found.setdefault(spelt, ColumnSource(header))
        return found

    def missing(self, found: Collection[str]) -> list[str]:
        """Return the keys that neither the scenario nor the `found` columns set.

        A file must set something, so if no column is found and nothing is lacking, the keys of the traffic are missing.
        """
        if self.given is None and found:
            return []
        settled = [*found, *(self.given or ()), *(key for key in self.decided if not self.takes(key))]
        needed = [name for name, p in self.arguments.items() if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
        needed = [name for name in needed if name in (self.log_keys or needed)]
        lacking = [key for name in needed for key in self._entries(name) if not _is_covered(key, settled)]
        if lacking or found:
            return lacking
        traffic = [name for name in self.arguments if getattr(declaration_of(self.function, name), "traffic", False)]
        return [key for name in traffic or needed[:1] for key in self._entries(name)]

    def _class_count(self) -> int:
        """Return the number of classes as the scenario's names or lists tell it, or 0."""
        for key, value in (self.given or {}).items():
            if isinstance(value, list) and getattr(declaration_of(self.function, key), "axis", "") == CLASS:
                return len(self.classes or value)
        return len(self.classes)

    def _entries(self, name: str) -> list[str]:
        """Return the keys by which columns would set an argument: one for each class, if their number is known."""
        by_class = getattr(declaration_of(self.function, name), "axes", ()) == (CLASS,)
        count = self._class_count() if by_class else 0
        return [f"{name}.{i}" for i in range(count)] or [name]


def _as_in_file(key: str, source: ColumnSource, headers: Sequence[str]) -> ColumnSource:
    """Return a source with the file's own spelling of its header, or raise an error that lists the headers."""
    if source.header in headers:
        return source
    by_squeezed = {squeezed(header): header for header in reversed(headers)}
    if squeezed(source.header) in by_squeezed:
        return source._replace(header=by_squeezed[squeezed(source.header)])
    close = likely_meant(source.header, list(by_squeezed))
    hint = f" Did you mean {by_squeezed[close]!r}?" if close else ""
    raise ValueError(f"no column {source.header!r}, which is to hold {key}.{hint} {list_headers(headers)}")


def _is_covered(key: str, settled: Iterable[str]) -> bool:
    """Return whether the key, its whole argument or a part of it is among the `settled` keys."""
    return any(other in (key, keys.root(key)) or other.startswith(f"{key}.") for other in settled)
