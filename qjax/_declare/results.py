"""Result types: named tuples whose annotations describe each field."""

import contextlib
import dataclasses
import itertools
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from qjax._backend.tracing import is_traced
from qjax._declare.classes import CLASS

T = TypeVar("T", bound=type)


@dataclasses.dataclass(frozen=True)
class Field:
    """Describes a result field, as in `blocking: Annotated[Array, Field("chance of a loss", probability=True)]`."""

    doc: str = ""
    axes: tuple[str, ...] = ()
    """Names of the field's own trailing axes."""
    probability: bool = False
    """Kept within [0, 1], plotted on a log scale, and interpolated geometrically between whole sizes."""
    distribution: bool = False
    """A whole law: left out of sweeps unless named, and interpolated linearly."""
    more_is_better: bool = False
    """Whether a plain number as a limit on this field is a lower limit. Otherwise it is an upper one."""
    greatest: bool = False
    """Whether the value between two whole sizes is the greater of the two, as suits an error bound."""
    labels: tuple[str, ...] = ()
    """Names for the entries of the last axis."""

    def steps(self, shape: tuple[int, ...], classes: Sequence[str] = ()) -> list[Sequence[Any]]:
        """Return the labels along each axis of a value of this shape: names of classes or entries, or else numbers."""
        labels: list[Sequence[Any]] = [range(length) for length in shape]
        for from_end, axis in enumerate(reversed(self.axes), 1):
            if axis == CLASS and classes and from_end <= len(shape):
                labels[-from_end] = classes
        if self.labels and labels:
            labels[-1] = self.labels
        return labels

    def entries(self, name: str, shape: tuple[int, ...], classes: Sequence[str] = ()) -> list[str]:
        """Return a name for each number of the field, such as `blocking.0`, `blocking.voice` or `server_state.idle`."""
        return [".".join(map(str, parts)) for parts in itertools.product([name], *self.steps(shape, classes))]


def hints_of(annotated: Any) -> dict[str, Any]:
    """Return the annotations of a function or class; none if they use names that are out of reach, as a user's may."""
    try:
        return typing.get_type_hints(annotated, include_extras=True)
    except NameError:
        return {}


def field_in(annotation: Any) -> Field:
    """Return the `Field` in an annotation such as `Annotated[Array, Field(...)]`, or an empty one if it has none."""
    notes = getattr(annotation, "__metadata__", ())
    return next((note for note in notes if isinstance(note, Field)), Field())


def fields_of(kind: Any) -> dict[str, Field]:
    """Return the description of each field of a named tuple type. Any other type has no fields."""
    if not hasattr(kind, "_fields"):
        return {}
    hints = hints_of(kind)
    return {name: field_in(hints.get(name)) for name in kind._fields}


def named_leaves(
    value: Any, bare: str, field: Field | None = None, prefix: str = ""
) -> Iterator[tuple[str, Any, Field]]:
    """Yield the name, the array and the description of everything in a result.

    Args:
        value: an array, or any nesting of named tuples, dicts, dataclasses and lists. A None in it is left out.
        bare: the name for a result that is a single array, and the stem of the names in a plain list.
        field: the description of a result that is a single array.
        prefix: the name of `value` within a larger result. Nested names join with `_`.
    """
    described = fields_of(type(value))
    children: Mapping[Any, Any]
    if described:
        children = value._asdict()
    elif isinstance(value, Mapping):
        children = value
    elif dataclasses.is_dataclass(value):
        children = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
    elif isinstance(value, tuple | list):
        children, prefix = dict(enumerate(value)), prefix or bare
    else:
        if value is not None:
            yield prefix or bare, value, field or Field()
        return
    for name, child in children.items():
        yield from named_leaves(child, bare, described.get(name), f"{prefix}_{name}" if prefix else str(name))


def map_fields(function: Callable[[Any, Field], Any], value: Any, field: Field) -> Any:
    """Return a result with each array as `function(array, its description)`. `field` describes a lone array."""
    described = fields_of(type(value))
    if described:
        return type(value)(*(map_fields(function, getattr(value, name), f) for name, f in described.items()))
    return jax.tree.map(lambda leaf: function(leaf, field), value)


def _show(self: Any) -> str:
    """Return a result as text, with one field a line and long arrays cut short."""
    lines = []
    for name, value in self._asdict().items():
        if isinstance(value, jax.Array | np.ndarray) and not is_traced(value):
            text = np.array2string(np.asarray(value), precision=6, threshold=12, separator=", ", max_line_width=90)
        else:
            text = repr(value)
        indent = 4 if fields_of(type(value)) else len(name) + 5
        indented = text.replace("\n", "\n" + " " * indent)
        lines.append(f"    {name}={indented},")
    return "\n".join([f"{type(self).__name__}(", *lines, ")"])


def result(kind: T) -> T:
    """Make a named tuple print one field a line, with long arrays cut short, and let `jax.export` store it."""
    kind.__repr__ = _show  # type: ignore[method-assign,assignment]
    with contextlib.suppress(ValueError):  # the name is taken if a notebook declares the type again
        jax.export.register_namedtuple_serialization(kind, serialized_name=f"{kind.__module__}.{kind.__qualname__}")
    return kind
