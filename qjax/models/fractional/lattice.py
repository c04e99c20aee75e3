"""Tables and discretised laws, by recursions of positive terms over the units.

Arrays cannot take their length from a traced amount, so each recursion is compiled for a few lengths, and the shortest
that serves is chosen as it runs.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.lanes import any_lane, lane_max
from qjax._numerics.special import precision
from qjax.dist import Discrete, Discretized, Table
from qjax.models.fractional.series import queue_mixture, walk_over
from qjax.models.fractional.sums import Tails

LENGTHS = (2**7, 2**11, 2**15)
_MAX_STEPS = 2**24
_NEGLIGIBLE = 1e-35


def _shortest(compute: Callable[[int], Any], lengths: list[int], too_short: Callable[[int], Array]) -> Any:
    """Return `compute(length)` for the first of the rising `lengths` that suits every lane, or else for the last."""
    index = sum((too_short(length).astype(jnp.int32) for length in lengths[:-1]), jnp.int32(0))
    return lax.switch(lane_max(index), [partial(compute, length) for length in lengths])


def _reach(amount: Array, length: int) -> Array:
    """Return how many entries of a table of this length can matter to the amount, in any lane."""
    return lane_max(jnp.minimum(amount + 1, length).astype(jnp.int32))


class _PanjerState(NamedTuple):
    """The recursion after the term g[n]. All its sums share one scale, which is removed at the end."""

    n: Array
    recent: Array  # g[n], g[n − 1], ..., as far as a demand reaches
    total: Array  # of all terms so far
    parts: Array  # the sums of the terms up to x, above x, and at x


def _panjer(load: Array, law: Discrete, x: Array, length: int) -> Tails:
    """Return the law of the occupied units at a whole x (Theorem 1), from the first `length` entries of the table.

    Panjer's recursion, n g[n] = load Σ j p[j] g[n − j], runs until its terms are negligible, which normalises it.
    Demands beyond its reach are left out. Either each of them alone exceeds x, or they count as error.
    """
    reach = _reach(x, length)
    units = jnp.arange(length)
    coefficients = jnp.where(units < reach, load * units * law.pmf(length), 0.0)
    mean = coefficients.sum()
    large_load = load * law.tail(length)[reach - 1]  # of the demands that are left out
    hopeless = mean > _MAX_STEPS

    def unfinished(state: _PanjerState) -> Array:
        _, above, _ = state.parts
        # Past the mean, all further terms together are at most `bound` / (n − mean).
        bound = state.recent.sum() * reach * state.n
        rest_matters = bound > precision().eps * above * (state.n - mean)
        return ~hopeless & ((state.n < 2 * reach) | (state.n <= mean) | rest_matters)

    def advance(state: _PanjerState) -> _PanjerState:
        n = state.n + 1
        earlier = jnp.pad(state.recent[:-1], (1, 0))  # g[n − j] at index j
        term = (coefficients * earlier).sum() / n
        recent = jnp.where(units == 0, term, jnp.where(units < reach, earlier, 0.0))
        parts = state.parts + jnp.where(jnp.stack([n <= x, n > x, n == x]), term, 0.0)
        scale = lax.stop_gradient(jnp.where(state.total > 1024, 1 / state.total, 1.0))
        return _PanjerState(n, recent * scale, (state.total + term) * scale, parts * scale)

    start = _PanjerState(jnp.zeros(()), jnp.where(units == 0, 1.0, 0.0), jnp.ones(()), jnp.stack([1.0, 0.0, x == 0]))
    last = lax.while_loop(lambda state: any_lane(unfinished(state)) & (state.n < _MAX_STEPS), advance, start)
    no_large_demand = jnp.exp(-large_load)
    below, above, exactly = last.parts * (no_large_demand / last.total)
    failed = hopeless | (unfinished(last) & (last.n >= _MAX_STEPS))
    error = jnp.where(x < reach, 0.0, large_load)
    return Tails(below, above - jnp.expm1(-large_load), exactly, jnp.where(failed, jnp.inf, error))


def occupation(load: Array, law: Table | Discretized, x: Array) -> Tails:
    """Return the law of the occupied units at a whole x, without a limit on them."""
    recursion = partial(_panjer, load, law, x)
    if isinstance(law, Table):
        entries = law.probabilities.shape[-1]
        lengths = [length for length in LENGTHS if 4 * length < entries] + [entries]
        return _shortest(recursion, lengths, lambda length: x >= length)

    def too_short(length: int) -> Array:
        return (x >= length) & (law.law.survival((length - 1) * law.step) > _NEGLIGIBLE)

    return _shortest(recursion, list(LENGTHS), too_short)


def _convolved(load: Array, law: Discrete, amounts: Array, length: int) -> tuple[Array, Array, Array]:
    """Return the paper's cdf, its blocking and their error under a capacity (Theorem 2).

    `amounts` (2,) holds `at` and the capacity, both whole. Both tails of R_k, the sum of k demands, are tabulated over
    `length` units.
    """
    entries = min(length, law.probabilities.shape[-1]) if isinstance(law, Table) else length
    pmf = law.pmf(entries)
    reach = _reach(amounts.max(), entries)
    too_large_alone = jnp.stack([jnp.zeros(length), law.tail(length)])  # the new demand exceeds the amount by itself
    places = jnp.minimum(amounts, length - 1).astype(jnp.int32)

    def add_a_demand(_: Array, tails: Array) -> tuple[Array, Tails]:
        """`tails` has axes (cdf or survival, amount). It comes in for R_(k−1), and goes out for R_k."""
        padded = jnp.pad(tails, [(0, 0), (entries, 0)])

        def add_size(size: Array, total: Array) -> Array:
            return total + pmf[size] * lax.dynamic_slice_in_dim(padded, entries - size, length, 1)

        tails = lax.fori_loop(jnp.int32(0), reach, add_size, too_large_alone)
        return tails, Tails(tails[0, places], tails[1, places], jnp.zeros(2))

    of_no_demands = jnp.stack([jnp.ones(length), jnp.zeros(length)])
    cdf, blocking, error = queue_mixture(load, walk_over(add_a_demand, of_no_demands))
    at, capacity = amounts
    error += jnp.where(at < length, 0.0, jnp.abs(1 - cdf))  # beyond the tables, the cdf lies between theirs and 1
    return cdf, blocking, jnp.where(capacity < length, error, jnp.inf)


def limited(load: Array, law: Discrete, amounts: Array, max_capacity: int) -> tuple[Array, Array, Array]:
    """Return the paper's cdf, its blocking and their error. `amounts` are `at` and the capacity, both whole.

    The longest table is lengthened, if need be, to reach `max_capacity`.
    """
    lengths = [*LENGTHS[:-1], max(LENGTHS[-1], max_capacity + 1)]
    return _shortest(partial(_convolved, load, law, amounts), lengths, lambda length: amounts.max() >= length)
