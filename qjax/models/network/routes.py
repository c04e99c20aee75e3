"""The routes of a network: ragged lists of link numbers, as a static argument that is cheap to compare and hash."""

import hashlib
import itertools
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np

from qjax._backend.tracing import is_traced
from qjax._declare import Parameter
from qjax._errors import OutOfRangeError

_FORM = "a list of link numbers for each route, such as [[0], [1], [0, 1]]"
_MAX_LINKS = 2**31


def _is_list(value: Any) -> bool:
    """Return whether `value` is a list, a tuple, an array or the like, with at least one entry."""
    if isinstance(value, str | bytes | dict) or getattr(value, "ndim", 1) == 0:
        return False
    return hasattr(value, "__len__") and len(value) > 0


def _as_vector(entries: Any) -> np.ndarray | None:
    """Return the entries as a vector of numbers, or None if one of them is no number."""
    try:
        numbers = np.array(list(entries))
    except (TypeError, ValueError):
        return None
    return numbers if numbers.ndim == 1 and numbers.dtype.kind in "iuf" else None


def _unreadable(routes: Any) -> ValueError:
    """Return the error that names the first route which is not a list of numbers."""
    if is_traced(routes):
        return ValueError("routes is static and cannot be traced: close over it, or name it in static_argnames")
    for number, route in enumerate(routes if _is_list(routes) else ()):
        if not _is_list(route) or _as_vector(route) is None:
            return OutOfRangeError(f"routes: route {number} must list one link number or more, got {route!r:.60}")
    return OutOfRangeError(f"routes must be {_FORM}, got {routes!r:.60}")


def _read_hops(routes: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return the route and the link of every hop, or raise a ValueError that names a route which is wrong."""
    if not _is_list(routes) or not all(map(_is_list, routes)):
        raise _unreadable(routes)
    links = _as_vector(itertools.chain.from_iterable(routes))
    if links is None:
        raise _unreadable(routes)
    hop_route = np.repeat(np.arange(len(routes)), [len(route) for route in routes])

    numbered = (links >= 0) & (links < _MAX_LINKS) & (links == links.round())
    if not numbered.all():
        hop = np.argmin(numbered)
        raise OutOfRangeError(f"routes must number the links from 0, got {links[hop]:.15g} in route {hop_route[hop]}")

    pairs = np.sort(hop_route * _MAX_LINKS + links.astype(np.int64))
    repeated = pairs[1:][pairs[1:] == pairs[:-1]]
    if repeated.size:
        route, link = divmod(int(repeated[0]), _MAX_LINKS)
        raise OutOfRangeError(f"routes: route {route} names link {link} twice")
    return hop_route.astype(np.int32), links.astype(np.int32)


class Routes(tuple[tuple[int, ...], ...]):
    """A tuple with the link numbers of each route, checked once.

    `network.loss` also takes plain lists, and reads them at every call. For very many routes, pass `Routes(lists)`.
    A hop is one link of one route. Hops are numbered route by route.
    """

    hop_route: np.ndarray
    """The route of each hop."""
    hop_link: np.ndarray
    """The link of each hop."""
    _digest: str

    def __new__(cls, routes: Any) -> Self:
        hop_route, hop_link = _read_hops(routes)
        links = iter(hop_link.tolist())
        lengths = np.bincount(hop_route).tolist()
        self = super().__new__(cls, (tuple(itertools.islice(links, length)) for length in lengths))
        self.hop_route, self.hop_link = hop_route, hop_link
        self._digest = hashlib.sha256(hop_route.tobytes() + hop_link.tobytes()).hexdigest()
        return self

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Routes) and self._digest == other._digest

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        if len(self.hop_link) <= 40:
            return f"Routes({list(map(list, self))})"
        return f"<{len(self):,} routes with {len(self.hop_link):,} hops, sha256 {self._digest[:32]}>"


@dataclass(frozen=True)
class RouteList(Parameter):
    """The kind of the argument `routes`. The model gets `Routes`."""

    static: ClassVar[bool] = True

    def read(self, name: str, value: Any) -> Routes:
        return value if isinstance(value, Routes) else Routes(value)

    def lengths(self, value: Routes) -> dict[str, int]:
        return {"route": len(value)}

    def fit(self, name: str, value: Routes, lengths: dict[str, int], static: dict[str, Any]) -> Routes:
        """Return the routes, unless one names a link for which there is no capacity."""
        links = lengths.get("link", _MAX_LINKS)
        if value.hop_link.max() >= links:
            hop = np.argmax(value.hop_link >= links)
            raise OutOfRangeError(
                f"{name}: route {value.hop_route[hop]} names link {value.hop_link[hop]}, "
                f"but capacities has only the links 0 to {links - 1}"
            )
        return value

    def accepts(self) -> str:
        return _FORM
