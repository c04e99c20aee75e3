"""The secondary link as a Markov chain under the bursts in which calls really overflow."""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, softmax

from qjax._backend.compiler import OLDER_EMITTERS
from qjax._declare import Extent, Field, Tuning, interpolate, result
from qjax._engine import model
from qjax._numerics import chains
from qjax._numerics.special import LOG_ZERO, dot, log, negligible, ratio
from qjax.models import literature
from qjax.models.multirate.hayward import EACH, EXAMPLE, OVERFLOW_PARAMETERS, lost_share, primary_blocking
from qjax.models.multirate.link_chain import Rates, level_width, link_chain, product_form, states
from qjax.models.multirate.sources import Source, bands, blocks, cumulants, excess_moments, on_off, primary_source

_LOST = Field("share of the overflowing calls that is lost", ("class",), probability=True)
_SHUT = Field("share of time in which the secondary has no room for a call", ("class",), probability=True)


@result
class OverflowChain(NamedTuple):
    """Primary links and the secondary link that takes their overflow."""

    primary_blocking: Annotated[Array, Field("chance that a call overflows", EACH, probability=True)]
    overflow_mean: Annotated[Array, Field("R, mean of the overflow traffic in erlangs", EACH)]
    overflow_variance: Annotated[Array, Field("σ², variance of the overflow traffic", EACH)]
    peakedness: Annotated[Array, Field("Z = σ²/R", EACH)]
    secondary_blocking: Annotated[Array, _LOST]
    lost_share: Annotated[Array, Field("share of all offered units that is lost", probability=True)]
    secondary_time_congestion: Annotated[Array, _SHUT]


class _Congestion(NamedTuple):
    """How often the secondary is full for each class: as its calls see it, and over time."""

    calls: Annotated[Array, _LOST]
    time: Annotated[Array, _SHUT]


class _PhasedCalls(NamedTuple):
    """Poisson calls whose rates follow a chain of phases."""

    law: Array  # by phase
    rates: Array  # by phase (from, to)
    arrivals: Array  # by (phase, class)


def _together(first: _PhasedCalls, second: _PhasedCalls) -> _PhasedCalls:
    """Return the sum of two independent traffics. The phase of the second varies fastest."""
    rates = jnp.kron(first.rates, jnp.eye(len(second.law))) + jnp.kron(jnp.eye(len(first.law)), second.rates)
    arrivals = (first.arrivals[:, None] + second.arrivals).reshape(len(rates), -1)
    return _PhasedCalls(jnp.kron(first.law, second.law), rates, arrivals)


def _joint_law(
    demands: tuple[int, ...], bound: int, capacity: Any, mode: Array, traffic: _PhasedCalls, calls: Array
) -> Array:
    """Return the law by (occupancy, phase) of a secondary of `capacity` units, at most `bound`, under `traffic`.

    `calls` is the mean number of calls by (occupancy, class). `mode` is an occupancy that is not rare.
    """
    fits = np.arange(len(calls))[:, None] + np.array(demands) <= capacity
    rates = Rates(traffic.rates, jnp.where(fits[:, None], traffic.arrivals, 0.0), calls)
    phases = len(traffic.law)
    top_level, likely_state = capacity // level_width(demands, bound), phases * mode + traffic.law.argmax()
    law = chains.stationary(link_chain(demands, bound, phases), rates, top_level, likely_state)
    return law.reshape(len(calls), -1)


def _congestion(
    loads: Array, demands: tuple[int, ...], sources: Source, log_means: Array, capacity: Any, bound: int
) -> _Congestion:
    """Return the congestion of a secondary of `capacity` units, a whole number up to `bound`.

    Each primary meets the secondary beside one on-off source that stands for all the others. `loads` and `log_means`,
    the logarithms of the mean overflow, are by (primary, class), and `sources` is by primary.
    """
    sizes, occupied, blocked = np.array(demands, float), np.arange(states(demands, bound)), blocks(demands)
    means, log_total = jnp.exp(log_means), logsumexp(log_means, 0)
    mix = softmax(log_total)
    # Calls of one size, with the same mean and variance in units, measure the bursts of all classes together.
    # A call of each class is worth this many of them.
    worth = sizes * dot(mix, sizes) / dot(mix, sizes**2)

    def cumulants_of(own_loads: Array, source: Source, mean: Array) -> Array:
        """Return a primary's cumulants, scaled to its true mean, which a source with capped weights overstates."""
        rate = dot(blocked * (own_loads + negligible()), worth)
        return cumulants(source, rate) * ratio(dot(mean, worth), dot(source.law, rate))

    all_cumulants = jax.vmap(cumulants_of)(loads, sources, means)

    def pooled(chosen: Array) -> _PhasedCalls:
        """Return one on-off source for the primaries at which `chosen` is 1."""
        mean = dot(chosen, means)
        law, rates = on_off(dot(mean, worth), dot(chosen, all_cumulants))
        return _PhasedCalls(law, rates, jnp.stack([jnp.zeros_like(mean), ratio(mean, law[1])]))

    # The calls of each class at an occupancy: first as under Poisson traffic, then by the flows under bursts.
    logs, poisson_calls = product_form(log_total, demands, jnp.inf, len(occupied) - 1)
    mode = jnp.where(occupied <= capacity, logs, LOG_ZERO).argmax()
    everything = pooled(jnp.ones(len(loads)))
    flows_up = dot(_joint_law(demands, bound, capacity, mode, everything, poisson_calls), everything.arrivals)
    shifted = [jnp.pad(flows_up[:, i], (min(t, len(occupied)), 0)) for i, t in enumerate(demands)]
    entering = jnp.stack([flows[: len(occupied)] for flows in shifted], 1)
    calls = ratio(entering * occupied[:, None], dot(entering, sizes)[:, None], poisson_calls)
    no_room = occupied[:, None] + sizes > capacity

    def seen_by(primary: tuple[Array, Source, Array]) -> _Congestion:
        """Return the congestion that one primary sees."""
        own_loads, source, others = primary
        traffic, overflows = _PhasedCalls(source.law, source.rates, blocked * own_loads), blocked
        if len(loads) > 1:
            traffic, overflows = _together(traffic, pooled(others)), np.repeat(blocked, 2, 0)
        joint = _joint_law(demands, bound, capacity, mode, traffic, calls)
        seen = dot(joint, overflows)  # by (occupancy, class)
        lost = ratio((seen * no_room).sum(0), seen.sum(0), no_room[0])
        return _Congestion(lost, dot(joint.sum(1), 1.0 * no_room))

    found = lax.map(jax.checkpoint(seen_by, prevent_cse=False), (loads, sources, 1 - jnp.eye(len(loads))))
    lost = (softmax(log_means, 0) * found.calls).sum(0)
    share_of_units = softmax(logsumexp(log_means + np.log(sizes), 1))
    time = dot(share_of_units, found.time)
    never_fits = no_room[0]
    return _Congestion(jnp.where(never_fits, 1.0, lost), jnp.where(never_fits, 1.0, time))


def _one_stream(load: Array, capacity: Array, last: Array, max_last: int, servers: Any, bound: int) -> _Congestion:
    """Return the exact congestion of a secondary with `servers`, at most `bound`, under one class from one primary.

    The primary serves `capacity` calls and holds `last`, at most `max_last`. It overflows as a renewal stream. With φ
    the transform of the time between two overflows, Takács' formula is
    1/B = Σ_j C(servers, j) Π_{s<=j} (1 − φ(s))/φ(s).
    """
    s, load = np.arange(1.0, bound + 2), load + negligible()

    def climb(carry: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], None]:
        """Go on to a primary that holds n calls: 1 − φ is x/(load + x), and `blocking` follows Erlang's recursion."""
        x, blocking = carry
        leaving = jnp.minimum(n, capacity)
        next_x = s + leaving * ratio(x, load + x)
        next_blocking = ratio(load * blocking, leaving + load * blocking)
        return (jnp.where(n <= last, next_x, x), jnp.where(n <= last, next_blocking, blocking)), None

    (x, blocking), _ = lax.scan(climb, (jnp.asarray(s), jnp.ones(())), jnp.arange(1.0, max_last + 1))
    log_odds = log(x) - log(load)
    log_terms = jnp.cumsum(log_odds + log(jnp.maximum(servers - s + 1, 1) / s))
    log_lost = -logsumexp(jnp.append(0.0, jnp.where(s <= servers, log_terms, LOG_ZERO)))
    full = blocking * jnp.exp(log_lost + jnp.where(s == servers, log(x / s), 0.0).sum())
    return _Congestion(jnp.exp(log_lost)[None], jnp.where(servers > 0, full, 1.0)[None])


def _in_common_units(demands: tuple[int, ...]) -> tuple[int, tuple[int, ...]]:
    """Return the greatest common divisor of the demands, and the demands in multiples of it."""
    unit = math.gcd(*demands)
    return unit, tuple(t // unit for t in demands)


def _chain_shapes(
    demands: tuple[int, ...], capacities: int, queues: int, secondary_capacity: int, primaries: int
) -> tuple[tuple[int, int], tuple[int, int]]:
    """Return the (levels, phases) of a primary's chain and of the secondary's."""
    unit, steps = _in_common_units(demands)
    phases = (len(bands(steps)) + 2) * min(primaries, 2)
    primary = link_chain(steps, (capacities + queues) // unit, 1)
    secondary = link_chain(steps, secondary_capacity // unit, phases)
    return (primary.levels, primary.phases), (secondary.levels, secondary.phases)


def _footprint(demands: tuple[int, ...], capacities: int, queues: int, secondary_capacity: int, lengths: Any) -> float:
    """Return about how many numbers one point holds."""
    primary, secondary = _chain_shapes(demands, capacities, queues, secondary_capacity, lengths["primary"])
    return 2 * lengths["primary"] * chains.numbers_held(*primary) + chains.numbers_held(*secondary)


def _work(demands: tuple[int, ...], capacities: int, queues: int, secondary_capacity: int, lengths: Any) -> float:
    """Return about how many operations one point takes."""
    primary, secondary = _chain_shapes(demands, capacities, queues, secondary_capacity, lengths["primary"])
    return lengths["primary"] * (2 * chains.operations(*primary) + chains.operations(*secondary))


@model(
    "multirate.overflow_chain",
    source=literature.system_of(literature.OVERFLOW),
    **OVERFLOW_PARAMETERS,
    example=EXAMPLE,
    footprint=_footprint,
    operations=_work,
    tuning=Tuning(costly=True, block_factor=32, cpu_options=OLDER_EMITTERS),
)
def overflow_chain(
    *, loads: Array, demands: tuple[int, ...], capacities: Extent, queues: Extent, secondary_capacity: Extent
) -> OverflowChain:
    """Primaries that overflow to a secondary, by a chain that follows the real system. The one to plan with.

    Calls overflow in bursts, and so come when the secondary is full. Each primary is shortened to a few phases, and
    the secondary is solved as a Markov chain on its occupied units and those phases. All classes have one mean
    holding time. A class with no load reports the loss that its first calls would have.
    """
    unit, steps = _in_common_units(demands)
    bound = secondary_capacity.bound // unit

    def primary(own_loads: Array, units: Array, places: Array) -> tuple[Source, Array, Array]:
        """Return one primary's source, and by class the logarithm of its mean overflow and its peakedness."""
        source = primary_source(own_loads, steps, capacities._replace(value=units), queues._replace(value=places), unit)
        blocked = jnp.asarray(blocks(steps))
        log_blocking = source.log_top + log(dot(source.top, blocked[2:]) + negligible() ** 2)
        excess_variance = jax.vmap(lambda rate: excess_moments(source, rate, 2)[0], 1)(blocked)
        peakedness = 1 + own_loads * ratio(excess_variance, dot(source.law, blocked))
        return source, log(own_loads + negligible()) + log_blocking, peakedness

    sources, log_means, peakedness = jax.vmap(primary)(loads, capacities.value, queues.value)

    def one_stream(units: Any, places: Any, secondary_units: Any) -> _Congestion:
        last, max_last = (units + places) // unit, (capacities.bound + queues.bound) // unit
        return _one_stream(loads[0, 0], units / unit, last, max_last, secondary_units // unit, bound)

    def many_streams(secondary_units: Any) -> _Congestion:
        return _congestion(loads, steps, sources, log_means, secondary_units // unit, bound)

    if loads.size == 1:
        capacity, queue = (size._replace(value=size.value[0]) for size in (capacities, queues))
        secondary = interpolate(one_stream, capacity, queue, secondary_capacity)
    else:
        secondary = interpolate(many_streams, secondary_capacity, in_turn=True)
    blocking = primary_blocking(loads, demands, capacities, queues)
    mean = loads * blocking
    lost = lost_share(loads, demands, mean, secondary.calls)
    return OverflowChain(blocking, mean, peakedness * mean, peakedness, secondary.calls, lost, secondary.time)
