"""Sizes as parameters: array bounds for them, and results between whole numbers."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.tracing import is_traced
from qjax._declare.parameters import Number
from qjax._declare.results import Field, map_fields
from qjax._errors import OutOfRangeError
from qjax._numerics.special import log, negligible, off_zero


class Extent(NamedTuple):
    """A size as a model sees it."""

    value: Any
    """A Python int if the code is compiled for one whole value of the size; else an array."""
    bound: int
    """No entry exceeds this, so it can shape arrays. 0 if the size was declared without a bound."""
    whole: bool
    """Whether the value is known to be whole, so that nothing needs interpolating."""


@dataclass(frozen=True)
class Size(Number):
    """A number of servers or units, which may be batched, traced or real. The model gets an `Extent`."""

    bounds: tuple[str, ...] = ()
    """Keywords that bound it when traced: its own, then fallbacks. None are needed if it shapes no array."""
    ignored: tuple[str, ...] = ()
    """Keywords like those of `bounds` that are accepted and not used, so that callers can treat every model alike."""
    shared: bool = False
    """Whether points that differ in this alone share nearly all of their work and memory."""
    ripples: bool = True
    """Whether results can get worse as this grows, so that dimensioning must try the smaller values one by one."""

    def extent(self, name: str, value: Any, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        """Return the static part of the `Extent`. Its value is None unless the size is one known whole number.

        `given` holds the bounds that the caller passed, by keyword. `sloped` says that a derivative will be taken in
        this size. `specialise` is for a large job, which compiles for the one value even if the size has no bound.
        """
        if is_traced(value):
            given_bound = self._given_bound(given, self.bounds)
            if given_bound is not None or not self.bounds:
                return Extent(None, given_bound or 0, whole=value.dtype.kind in "iu")
            value = value.to_concrete_value()  # known under `grad`, and not under `jit` or `vmap`
            if value is None:
                raise ValueError(
                    f"{name} is traced, so it cannot set array sizes: pass {self.bounds[0]}=, the most it can be"
                )
            sloped, specialise = True, False

        known = np.asarray(value)
        if known.ndim:
            known = known[self.range.holds(known)]
        greatest = float(known.max(initial=max(self.range.low, 0)))
        whole = not sloped and bool(np.all(known == known.round()))
        is_one_whole = whole and np.ndim(value) == 0
        if not self.bounds:
            return Extent(int(greatest) if is_one_whole and specialise else None, 0, whole)

        bound = self._given_bound(given, self.bounds[:1])
        if bound is None:
            # A derivative at a whole size also evaluates the next one.
            bound = math.floor(greatest) + 1 if sloped else math.ceil(greatest)
        elif greatest > bound:
            allowed = f"[{self.range.low:g}, {self.bounds[0]}={bound}]"
            raise OutOfRangeError(f"{name} must be in {allowed}, got {greatest:.15g}")
        return Extent(bound if is_one_whole and bound == greatest else None, bound, whole)

    def _given_bound(self, given: dict[str, int], keywords: Sequence[str]) -> int | None:
        """Return the bound under the first of `keywords` that the caller passed, or None if there is none."""
        keyword = next((keyword for keyword in keywords if keyword in given), None)
        if keyword is None:
            return None
        if given[keyword] < self.range.low:
            raise OutOfRangeError(f"{keyword} must be at least {self.range.low:g}, got {given[keyword]}")
        return given[keyword]


def towards_traffic(load: Array, *sizes: Extent) -> Array:
    """Return `load`, kept off 0 while it is differentiated between whole sizes.

    If a probability is 0 at both neighbouring whole sizes, geometric interpolation has no gradient. Pass the original
    `load` to `interpolate`, in `kept_off_zero`.
    """
    return load if all(size.whole for size in sizes) else off_zero(load)


def _is_geometric(ends: Array, is_lifted: Any) -> Array:
    """Return whether to blend the probabilities `ends` (2, ...) geometrically, which needs both to be above 0.

    `is_lifted` says that `off_zero` has moved an argument. An end that is above 0 only for that reason counts as 0
    beside a true probability, so that the blend which is differentiated is the one that gives the value.
    """
    smaller, larger = lax.stop_gradient((ends.min(0), ends.max(0)))
    lift = negligible() ** 0.7  # above any likely multiple of `negligible()`
    stands_for_zero = is_lifted & (larger > lift) & (smaller < lift * larger)
    return (smaller > 0) & ~stands_for_zero


def _blend(pair: Array, field: Field, share: Array, is_lifted: Any) -> Array:
    """Return a field at `share` of the way between its values `pair` (2, ...) at two neighbouring whole sizes."""
    lower, upper = pair
    if pair.dtype.kind == "b":
        return lower & upper
    if pair.dtype.kind != "f" or field.greatest:
        return jnp.maximum(lower, upper)
    finite = ~jnp.isinf(pair).any(0)
    ends = jnp.where(finite, pair, 1.0)
    blended = (1 - share) * ends[0] + share * ends[1]
    if field.probability and not field.distribution:
        geometric = _is_geometric(ends, is_lifted)
        ends = jnp.where(geometric, ends, 1.0)
        logs = log(ends)
        blended = jnp.where(geometric, ends[0] * jnp.exp(share * (logs[1] - logs[0])), blended)
    # An end with no weight is left out, so that an infinite neighbour does not spoil a whole size.
    beside_infinite = jnp.where(share == 1, upper, lower + upper)
    beside_infinite = jnp.where(share == 0, lower, beside_infinite)
    return jnp.where(finite, blended, beside_infinite)


def _between(at_whole: Callable[..., Any], sizes: Sequence[Extent], field: Field, in_turn: bool, is_lifted: Any) -> Any:
    """Return `at_whole` blended over the two whole neighbours of the first size, and likewise of each later size."""
    if not sizes:
        return at_whole()
    size, *rest = sizes

    def at(whole: Any) -> Any:
        return _between(functools.partial(at_whole, whole), rest, field, in_turn, is_lifted)

    if size.whole:
        return at(size.value)
    lower = jnp.floor(lax.stop_gradient(size.value))
    if size.bound:
        lower = jnp.minimum(lower, size.bound - 1)
    neighbours = lower + jnp.arange(2)
    pair = lax.map(at, neighbours) if in_turn else jax.vmap(at)(neighbours)
    return map_fields(lambda ends, described: _blend(ends, described, size.value - lower, is_lifted), pair, field)


def interpolate(
    at_whole: Callable[..., Any],
    *sizes: Extent,
    field: Field | None = None,
    in_turn: bool = False,
    kept_off_zero: Sequence[Array] = (),
) -> Any:
    """Return `at_whole(*sizes)` for real scalar sizes. Probabilities are blended geometrically, all else linearly.

    A probability that is 0 at one of the two whole sizes is blended linearly. The derivative at a whole size is taken
    towards the next size up, or down at its bound.

    Args:
        at_whole: the result at whole sizes.
        *sizes: the sizes, which may lie between whole numbers.
        field: describes the result if that is a lone array.
        in_turn: loop over the two whole sizes instead of batching them, which is faster where they share no work.
        kept_off_zero: the original of each array that `at_whole` reads through `towards_traffic`.
    """
    if all(size.whole for size in sizes):
        return at_whole(*(size.value for size in sizes))
    is_lifted = jnp.array([jnp.any(off_zero(x) > x) for x in kept_off_zero], bool).any()
    return _between(at_whole, sizes, field or Field(), in_turn, is_lifted)
