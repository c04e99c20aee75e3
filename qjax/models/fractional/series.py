"""The paper's series over the number of customers. Every term is positive, and each series runs until it converges."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.lanes import any_lane
from qjax._numerics.special import poisson, precision
from qjax.models.fractional.sums import Tails

_MAX_TERMS = 2**23
_STRIDE = 4  # terms taken at once on each side of the mode
_MIN_TERMS = 3  # at load 0 these terms carry the first two derivatives
_REFRESH = 24  # a running Poisson term is computed afresh this often, so that it can rise out of underflow


def _hopeless(mean: Array) -> Array:
    """Return whether a Poisson count spreads over too many terms, or over numbers that are not all representable."""
    return mean > min(1 / precision().eps, (_MAX_TERMS / 80) ** 2)


def poisson_mixture(load: Array, sum_of: Callable[[Array], Tails]) -> Tails:
    """Return Σ_{k>=1} P(N = k) sum_of(k) for a Poisson N of mean `load`: Theorems 1, 3 and 4 without the empty system.

    `sum_of` gives the law of R_k for a vector of k. The terms are added from the mode of N outward.
    """
    mode = jnp.floor(lax.stop_gradient(load))
    hopeless = _hopeless(mode)

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        taken, totals, _ = state
        offsets = taken + jnp.arange(_STRIDE)
        k = jnp.concatenate([mode + 1 + offsets, mode - offsets])
        weights = jnp.where(k >= 1, poisson(jnp.maximum(k, 1), load), 0.0)
        found = sum_of(jnp.maximum(k, 1))
        totals += (weights * jnp.stack([found.cdf, found.survival, found.density])).sum(-1)
        # The terms left above add at most their weight to the survival, and those left below to the cdf.
        outermost = weights[_STRIDE - 1 :: _STRIDE]  # above and below
        weights_left = outermost * (1 + load / (taken + _STRIDE))
        survival_and_cdf = totals[1::-1]
        unfinished = jnp.any(weights_left > precision().eps * survival_and_cdf) & ~hopeless
        return taken + _STRIDE, totals, unfinished

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        taken, _, unfinished = state
        return any_lane(unfinished) & (taken < _MAX_TERMS)

    start = jnp.int32(0), jnp.zeros(3), jnp.array(True)
    _, (cdf, survival, density), unfinished = lax.while_loop(goes_on, advance, start)
    return Tails(cdf, survival, density, error=jnp.where(unfinished | hopeless, jnp.inf, 0.0))


def _next_poisson(taken: Array, k: Array, previous: Array, mean: Array) -> Array:
    """Return the Poisson probability of k from the `previous` one, of k − 1. `taken` counts the steps of the loop."""
    return lax.cond(taken % _REFRESH == 0, lambda: poisson(k, mean), lambda: previous * mean * (1 / k))


class _TwoCounts(NamedTuple):
    """The series of `exponential_mixture` after its term k. N customers are present, and M demands fit in `at`."""

    taken: Array  # how many terms have been added
    customers: Array  # P(N = k)
    fitting: Array  # P(M = k)
    cumulative: Array  # P(N <= k) if the cdf is being summed, and else P(M <= k)
    tail: Array  # the cdf or the survival so far
    density: Array


def exponential_mixture(load: Array, at: Array) -> Tails:
    """Return the law at `at` of the occupied amount, for exponential demands of mean 1 (Theorem 5).

    At most `at` is occupied if N <= M, where N customers are present and M, also a Poisson count, demands fit. The
    smaller tail is summed over the count with the smaller mean, from where its terms rise out of underflow.
    """
    sums_cdf = at + 1 < load
    smaller_mean = lax.stop_gradient(jnp.minimum(load, at))
    first = jnp.floor(jnp.maximum(smaller_mean - 40 * jnp.sqrt(smaller_mean), 0))
    hopeless = _hopeless(smaller_mean)

    def advance(state: _TwoCounts) -> _TwoCounts:
        k = first + state.taken
        customers = _next_poisson(state.taken, k, state.customers, load)
        density = state.density + customers * state.fitting  # P(N = k) P(M = k − 1)
        fitting = _next_poisson(state.taken, k, state.fitting, at)
        term = jnp.where(sums_cdf, fitting * (state.cumulative + customers), customers * state.cumulative)
        cumulative = state.cumulative + jnp.where(sums_cdf, customers, fitting)
        return _TwoCounts(state.taken + 1, customers, fitting, cumulative, state.tail + term, density)

    def goes_on(state: _TwoCounts) -> Array:
        k = first + state.taken
        weight = jnp.where(sums_cdf, state.fitting, state.customers)
        rest_matters = weight * k > precision().eps * state.tail * (k - smaller_mean)
        unfinished = ~hopeless & ((k <= smaller_mean + _MIN_TERMS) | rest_matters)
        return any_lane(unfinished) & (state.taken < _MAX_TERMS)

    zero = jnp.zeros_like(smaller_mean)
    last = lax.while_loop(goes_on, advance, _TwoCounts(jnp.zeros(()), zero, zero, zero, zero, zero))
    cdf = jnp.where(sums_cdf, last.tail, 1 - last.tail)
    survival = jnp.where(sums_cdf, 1 - last.tail, last.tail)
    return Tails(cdf, survival, last.density, error=jnp.where(hopeless, jnp.inf, 0.0))


class FitChances(NamedTuple):
    """Whether k demands fit in an amount x."""

    cdf: Array  # P(R_k <= x)
    survival: Array  # P(R_k > x)
    drop: Array  # the chance that exactly k − 1 demands fit


FitPair = tuple[FitChances, FitChances]
"""The chances of fitting in `at`, and in the capacity."""


class Walk(NamedTuple):
    """A way to find the `FitPair` for k = 1, 2, ... in turn."""

    memory: Any
    """What the walk carries from one k to the next, at its start."""
    advance: Callable[[Array, Any, FitPair], tuple[Any, FitPair, Any]]
    """Takes k, the memory and the pair at k − 1. Returns the new memory, the pair at k, and its error."""
    noise: float = 0.0
    """Probabilities below this are round-off."""


def walk_over(sum_of: Callable[[Array, Any], tuple[Any, Tails]], memory: Any = (), noise: float = 0.0) -> Walk:
    """Return the walk that calls `sum_of(k, memory)` for its new memory and the law of R_k, the sum of k demands.

    The cdf and the survival of that law have the axis (amount), for `at` and then the capacity.
    """

    def advance(k: Array, memory: Any, before: FitPair) -> tuple[Any, FitPair, Any]:
        memory, now = sum_of(k, memory)

        def chances(amount: int) -> FitChances:
            cdf, survival, old = now.cdf[amount], now.survival[amount], before[amount]
            drop = jnp.where(old.cdf < 0.5, old.cdf - cdf, survival - old.survival)  # in the smaller tail
            return FitChances(cdf, survival, drop)

        return memory, (chances(0), chances(1)), jnp.max(now.error)

    return Walk(memory, advance, noise)


def exponential_walk(at: Array, capacity: Array) -> Walk:
    """Return the walk for exponential demands of mean 1, of which a Poisson number fit in an amount (Theorem 8).

    Its memory is, for each amount, the chance that exactly k demands fit.
    """

    def in_amount(k: Array, old: FitChances, drop: Array, amount: Array) -> tuple[Array, FitChances]:
        exactly_k = _next_poisson(k, k, drop, amount)
        survival = old.survival + drop
        # Where 1 − survival is lost in round-off its first term stands in, which tells when it is negligible.
        lost = (1 - survival < exactly_k) | ((k > amount) & (exactly_k < precision().eps))
        return exactly_k, FitChances(jnp.where(lost, exactly_k, 1 - survival), survival, drop)

    def advance(k: Array, memory: tuple[Array, Array], before: FitPair) -> tuple[Any, FitPair, Any]:
        memory_at, in_at = in_amount(k, before[0], memory[0], at)
        memory_capacity, in_capacity = in_amount(k, before[1], memory[1], capacity)
        return (memory_at, memory_capacity), (in_at, in_capacity), 0.0

    return Walk((jnp.exp(-at), jnp.exp(-capacity)), advance)


class _QueueSeries(NamedTuple):
    """The series of Theorem 6 before its term s. N is Poisson with mean `load`."""

    s: Array
    memory: Any  # of the walk
    fits: FitPair  # for s demands
    term: Array  # P(N = s)
    fewer: Array  # P(N < s)
    gain: Array  # Σ_{k<s} P(N = k) (F_k(at) − F_s(at))
    over: Array  # Σ_{k<s} P(N = k) P(R_k > capacity)
    cdf: Array
    blocking: Array
    error: Array


def _queue_terms(load: Array, state: _QueueSeries) -> tuple[Array, Array, Array]:
    """Return three results of the M/M/s queue with s = `state.s`.

    They are its cdf at `at` less F_s(at), its blocking, and Erlang's chance that all servers are busy.
    """
    _, in_capacity = state.fits
    stable = state.s > load
    # These weigh the states with a free server and those with none. A saturated queue has only the latter.
    spare = jnp.where(stable, state.s - load, 0.0)
    full = jnp.where(stable, state.s * state.term, 1.0)
    normaliser = 1 / (spare * state.fewer + full)
    blocking = (state.over * spare + full * in_capacity.survival) * normaliser
    return state.gain * spare * normaliser, blocking, full * normaliser


def queue_mixture(load: Array, walk: Walk) -> tuple[Array, Array, Array]:
    """Return the paper's cdf, its blocking and their error: M/M/s queues weighted by P_s (Theorems 2 and 6).

    P_s is the chance that exactly s demands fit in the capacity. The cdf of each queue is F_s(at) plus a gain from the
    times when fewer than s are in service. The first part is summed by parts,
    Σ P_s F_s(at) = Σ (F_s − F_{s+1})(at) P(R_{s+1} > capacity), so that no small cdf is ever needed.
    """
    eps = precision().eps

    def advance(state: _QueueSeries) -> _QueueSeries:
        gain, blocking, _ = _queue_terms(load, state)
        _, old_in_capacity = state.fits
        s = state.s + 1
        memory, (in_at, in_capacity), error = walk.advance(s, state.memory, state.fits)
        fewer = state.fewer + state.term
        return _QueueSeries(
            s=s,
            memory=memory,
            fits=(in_at, in_capacity),
            term=_next_poisson(s, s, state.term, load),
            fewer=fewer,
            gain=state.gain + fewer * in_at.drop,
            over=state.over + state.term * old_in_capacity.survival,
            cdf=state.cdf + in_capacity.drop * gain + in_at.drop * in_capacity.survival,
            blocking=state.blocking + in_capacity.drop * blocking,
            error=jnp.maximum(state.error, error),
        )

    def totals(state: _QueueSeries) -> tuple[Array, Array, Array]:
        """Return the cdf and the blocking if every further queue behaved as this one, and whether that is too rough."""
        in_at, in_capacity = state.fits
        gain, own_blocking, all_busy = _queue_terms(load, state)
        cdf = state.cdf + in_at.cdf + in_capacity.cdf * gain
        blocking = state.blocking + in_capacity.cdf * own_blocking
        queues_still_differ = in_capacity.cdf * all_busy > eps * jnp.minimum(cdf, blocking) + walk.noise
        small_cdf_still_moves = (cdf < 0.01) & (in_at.cdf > eps * cdf + walk.noise)
        return cdf, blocking, queues_still_differ | small_cdf_still_moves

    def goes_on(state: _QueueSeries) -> Array:
        *_, too_rough = totals(state)
        return (state.s < _MIN_TERMS) | (any_lane(too_rough) & (state.s < _MAX_TERMS))

    zero = jnp.zeros_like(load)
    no_demands = FitChances(cdf=zero + 1, survival=zero, drop=zero)
    sums = dict.fromkeys(("fewer", "gain", "over", "cdf", "blocking", "error"), zero)
    start = _QueueSeries(jnp.zeros(()), walk.memory, (no_demands, no_demands), term=jnp.exp(-load), **sums)
    last = lax.while_loop(goes_on, advance, start)
    cdf, blocking, too_rough = totals(last)
    return cdf, blocking, jnp.where(too_rough & (last.s >= _MAX_TERMS), jnp.inf, last.error)
