"""Models with a cheap method for most points and costlier ones for the rest.

Such a model takes `effort`, the number of the method to use, and says in its `Attempt` which one the point needs. A
caller that has concrete values then compiles only the methods that its points need, and runs each on those alone.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from qjax._backend.lanes import any_lane

Result = TypeVar("Result")


class Attempt(NamedTuple, Generic[Result]):
    """What one of a model's methods gives at a point."""

    result: Result
    needs: Any
    """The number of the cheapest method that is right for the point. The result stands unless this is above the method
    that was used. A Python 0 says that it always stands."""


@dataclass(frozen=True)
class Efforts:
    """The methods of a model, numbered from 0."""

    count: int = 1
    traced: tuple[int, ...] = (0,)
    """The methods that are compiled under a caller's `jit` or `vmap`, where the need is known only at run time."""
    beyond: str = ""
    """Why a point that needs more than the last is refused."""
    chosen_by: str = ""
    """A static argument with which the caller may choose one method, which is then the only one compiled."""
    wants_float64: Callable[..., bool] = lambda: False
    """Whether the cheap method needs float64, given what `footprint` is given. A float32 call then works in float64
    inside, and the model gets `for_float32=True`, since it owes that caller another accuracy."""


def in_one_program(attempt: Callable[[int], Attempt[Result]], efforts: tuple[int, ...]) -> tuple[Result, Any]:
    """Try several methods inside one traced program, for a caller whose values are not known.

    Args:
        attempt: takes the number of a method, and evaluates the point by it.
        efforts: the methods to compile, cheapest first. A later one runs only if a lane of `vmap` needs it.

    Returns:
        The result of the first method that is enough for the point, and whether any was.
    """
    best = attempt(efforts[0])
    if isinstance(best.needs, int):
        return best.result, True
    best = _with_int8_needs(best)

    def retry(effort: int, is_wanted: Any, old: Attempt[Result]) -> Attempt[Result]:
        def run() -> Attempt[Result]:
            new = _with_int8_needs(attempt(effort))
            return jax.tree.map(lambda new_leaf, old_leaf: jnp.where(is_wanted, new_leaf, old_leaf), new, old)

        return lax.cond(any_lane(is_wanted), run, lambda: old)

    for cheaper, effort in itertools.pairwise(efforts):
        best = retry(effort, (best.needs > cheaper) & (best.needs <= effort), best)
    return best.result, best.needs <= efforts[-1]


def _with_int8_needs(attempt: Attempt[Result]) -> Attempt[Result]:
    """Return the attempt with `needs` in one type, as both branches of a `cond` must have it."""
    return Attempt(attempt.result, jnp.asarray(attempt.needs, jnp.int8))
