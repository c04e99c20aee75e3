"""The overflow of a primary as Poisson calls whose rates follow a small reversible chain. Holding times have mean 1.

A primary is a chain on its occupied units, and class i overflows in its top t_i states. Those states are kept, merged
into bands where they are many. All the states below the top are replaced by two phases: far from it, and near it.
"""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp

from qjax._declare import Extent, Field, interpolate
from qjax._numerics import chains
from qjax._numerics.elimination import sojourn
from qjax._numerics.special import LOG_ZERO, dot, log, negligible, precision, ratio
from qjax.models.multirate.link_chain import Rates, level_width, link_chain, product_form, states

_UNMERGED = 6  # up to this many top states are kept apart
_BANDS = 4  # more are merged into about this many bands, each wider than the last by one factor
_EXCHANGE_RATE = 1e-6  # between all phases of a source at a real size; see `primary_source`
_MIN_GEOMETRIC_SHARE = 0.01  # of the weight below the top; see `_Blendable`


def bands(demands: tuple[int, ...]) -> np.ndarray:
    """Return the end of each band: it holds the top states with fewer free units than that. Each demand is an end."""
    widest = max(demands)
    if widest <= _UNMERGED:
        return np.arange(1, widest + 1)
    ends = sorted({1, *demands})
    for low, high in zip(ends.copy(), ends[1:], strict=False):
        count = math.ceil(_BANDS * math.log(high / low, widest) - 1e-9)
        ends += [round(low * (high / low) ** (k / count)) for k in range(1, count)]
    return np.unique(ends)


class Source(NamedTuple):
    """A reversible chain over the phases far, near and then the bands. The weights of the bands sum to 1."""

    below: Array  # the weights of far and near, capped so that the chance of a band cannot underflow
    top: Array  # the weights of the bands
    flows: Array  # by phase (from, to), and the same both ways
    log_top: Array  # the logarithm of the chance that the primary is in a band, without that cap

    @property
    def law(self) -> Array:
        """The chance of each phase."""
        weights = jnp.append(self.below, self.top)
        return weights / weights.sum()

    @property
    def rates(self) -> Array:
        """The rates by phase (from, to). A phase of no weight leads straight to the others."""
        weights = jnp.append(self.below, self.top)
        return ratio(self.flows, weights[:, None], self.law)


def blocks(demands: tuple[int, ...]) -> np.ndarray:
    """Return a table by (phase, class) that is 1 where the class overflows, and 0 elsewhere."""
    return np.pad(bands(demands)[:, None] <= demands, ((2, 0), (0, 0))).astype(float)


def _two_phases(weight: Array, at_one: Array, at_k: Array, k: Array) -> tuple[Array, Array]:
    """Return the weights of far and near, and the flow between them, that mimic the stays below the top.

    They make f(s) = near + flow/(s + flow/far) equal to `weight`, `at_one` and `at_k` at s = 0, 1 and k. Here f(s) is
    the mean stay below the top if it is cut short at rate s, over the chance that it is not cut short.
    """
    decline = jnp.maximum(at_one - at_k, 0.0) / (k - 1)
    # With one state below the top f is constant, and the last term keeps the rate from being 0/0.
    curvature = jnp.maximum(weight - at_one - decline, 0.0) + 100 * precision().eps * at_one
    rate = k * ratio(decline, curvature)
    flow = decline * (1 + rate) * (k + rate)
    near = jnp.maximum(at_k - flow / (k + rate), 0.0)
    return jnp.stack([jnp.maximum(weight - near, 0.0), near]), flow


def _band_flows(demands: tuple[int, ...], free: Array, weights: Array, falls: Array) -> tuple[Array, Array]:
    """Return the weight of each band, and the flow down from each band to each band and, last, to below the top.

    `free` and `weights` are by occupancy. `falls` is the flow of calls that end, by (occupancy, class).
    """
    sizes, ends = np.array(demands), bands(demands)

    def band_of(free: Array) -> Array:
        """Return a one-hot last axis over the bands and, last, all that lies below them."""
        return 1.0 * ((free[..., None] >= np.append(0, ends)) & (free[..., None] < np.append(ends, np.inf)))

    member = band_of(free)[:, :-1]
    band_weights = dot(weights, member)
    crossing = jnp.einsum("na,ni,nib->abi", member, falls, band_of(free[:, None] + sizes), precision="highest")
    # A call crosses the border of two wide bands long before it gets from the middle of one to that of the other.
    middles = jnp.append(ratio(dot(weights * free, member), band_weights), ends[-1])
    distances = jnp.abs(middles[:-1, None] - middles)
    share_crossed = sizes / jnp.maximum(distances[..., None], sizes)
    return band_weights, (crossing * share_crossed).sum(-1)


def _shortened(loads: Array, demands: tuple[int, ...], capacity: Array, last: Array, bound: int) -> Source:
    """Return the source of a primary that serves `capacity` units and holds `last`, a whole number up to `bound`.

    `loads` has axes (class,). The top states, where some class overflows, merge into bands, and the states below them
    into the phases far and near.
    """
    loads, sizes, widest = loads + negligible(), np.array(demands), max(demands)
    occupied = np.arange(states(demands, bound))
    served = jnp.where(capacity > 0, capacity, 1.0)
    logs, departures = product_form(log(loads), demands, served, len(occupied) - 1)
    free = last - occupied
    at_top, below = (free >= 0) & (free < widest), free >= widest
    log_top = logsumexp(jnp.where(at_top, logs, LOG_ZERO))
    log_below = logsumexp(jnp.where(below, logs, LOG_ZERO))
    weights = jnp.exp(jnp.where(at_top, logs - log_top, LOG_ZERO))
    falls = weights[:, None] * departures
    band_weights, falling = _band_flows(demands, free, weights, falls)

    # The chain below the top: it is entered when a call at the top ends, and left when an arrival reaches the top.
    entries = below * sum(jnp.pad(falls[t:, i], (0, min(t, len(occupied)))) for i, t in enumerate(demands))
    climbs = jnp.where(below[:, None], loads, 0.0)
    stays_below = below[:, None] & (free[:, None] - sizes >= widest)
    returns = jnp.where(stays_below, 0.0, climbs).sum(1)
    rates = Rates(jnp.zeros((1, 1)), jnp.where(stays_below, climbs, 0.0)[:, None], departures)
    chain, top_level = link_chain(demands, bound, 1), last // level_width(demands, bound)
    max_weight = float(precision().tiny) ** -0.4

    def cut_short(s: Array) -> Array:
        """Return f(s) of `_two_phases`."""
        leaks, sources = (x.reshape(chain.levels, -1) for x in (s + returns, entries))
        times = chains.occupation(chain, rates, top_level, leaks, sources).ravel()
        completed = jnp.maximum((times * returns).sum(), times.sum() / max_weight)
        return ratio(times.sum() * entries.sum(), completed)

    k = 2 + (1 + loads.sum()) ** 0.25  # the rates 1 and k span the time in which a burst fills the secondary
    weight_below = jnp.exp(jnp.minimum(log_below - log_top, math.log(max_weight)))
    at_one, at_k = jnp.minimum(jax.vmap(cut_short)(jnp.stack([1.0, k])), weight_below)
    far_and_near, flow = _two_phases(weight_below, at_one, at_k, k)
    # A fall to below the top enters near, which comes just before the bands.
    one_way = jnp.pad(jnp.roll(falling, 1, 1), ((2, 0), (1, 0))).at[0, 1].set(flow)
    flows = (one_way + one_way.T) * (1 - np.eye(len(one_way)))
    return Source(far_and_near, band_weights, flows, -jax.nn.softplus(log_below - log_top))


class _Blendable(NamedTuple):
    """A source in the form in which it is blended between whole sizes.

    The weights of far and near grow about exponentially with the size, so they blend geometrically. But with a single
    state below the top, the weight of far is round-off, whose logarithm is noise. So each weight is raised to a share
    of their sum for the geometric blend, and what was added is blended linearly and taken off again.
    """

    source: Source
    raised: Annotated[Array, Field(probability=True)]
    added: Array


def primary_source(loads: Array, demands: tuple[int, ...], capacity: Extent, queue: Extent, unit: int) -> Source:
    """Return the source of one primary, with `loads` by class. `demands` count in multiples of `unit` units."""
    bound = (capacity.bound + queue.bound) // unit

    def at_whole(units: Any, places: Any) -> _Blendable:
        source = _shortened(loads, demands, units / unit, (units + places) // unit, bound)
        raised = jnp.maximum(source.below, _MIN_GEOMETRIC_SHARE * source.below.sum())
        return _Blendable(source, raised, raised - source.below)

    source, raised, added = interpolate(at_whole, capacity, queue)
    if capacity.whole and queue.whole:
        return source
    source = source._replace(below=jnp.where(raised >= added, raised - added, 0.0))
    # With gapped demands, two whole sizes may use no phase in common. A slow exchange keeps their blend one chain.
    fractions = [size.value % 1 for size in (capacity, queue)]
    exchange_rate = _EXCHANGE_RATE * sum(fraction * (1 - fraction) for fraction in fractions)
    weights = jnp.append(source.below, source.top)
    exchange = exchange_rate * weights[:, None] * source.law * (1 - np.eye(len(weights)))
    return source._replace(flows=source.flows + exchange)


def excess_moments(source: Source, rate: Array, count: int) -> list[Array]:
    """Return the factorial moments 2 to `count`, about a Poisson law's, of the calls that an unlimited link would hold.

    With D the `rate` in each phase less its mean and G the generator, u_j = j u_(j−1) D (j − G)^−1 sums to the jth.
    """
    deviation = rate - dot(source.law, rate)
    orders = np.arange(1.0, count + 1)
    inverses = jax.vmap(lambda j: sojourn(source.rates, jnp.full_like(rate, j)).times)(orders)
    u, moments = source.law, []
    for j, inverse in zip(orders, inverses, strict=True):
        u = j * dot(u * deviation, inverse)
        moments.append(u.sum())
    return moments[1:]


def cumulants(source: Source, rate: Array) -> Array:
    """Return the factorial cumulants 2 to 5 of the calls that an unlimited link would hold. They add over sources."""
    second, third, fourth, fifth = excess_moments(source, rate, 5)
    return jnp.stack([second, third, fourth - 3 * second**2, fifth - 10 * second * third])


def on_off(mean: Array, cumulants: Array) -> tuple[Array, Array]:
    """Return the chances of off and on, and the rates between them, for a source with this mean and these cumulants.

    The ratios of its successive factorial moments are mean + c j/(j + η), with η the sum of the two rates. They are
    matched at j = 1 and j = 4.
    """
    second, third, fourth, fifth = cumulants
    moments: list[Any] = [1.0, 0.0, second, third, fourth + 3 * second**2, fifth + 10 * second * third]

    def binomial_sum(shift: int) -> Any:
        """Return the fourth factorial moment for a shift of 0; for 1, the fifth less `mean` times the fourth."""
        return sum(math.comb(4, i) * mean ** (4 - i) * moments[i + shift] for i in range(5))

    at_one = jnp.maximum(ratio(second, mean), 0.0)
    at_four = ratio(binomial_sum(1), binomial_sum(0))
    growth = jnp.clip(ratio(at_four, at_one, 2.0), 1.001, 3.999)  # 1 for slow switching, and 4 for fast
    switching = 4 * (growth - 1) / (4 - growth)
    excess = at_one * (1 + switching)
    law = jnp.stack([ratio(excess, mean + excess), ratio(mean, mean + excess, 1.0)])
    return law, switching * jnp.stack([law, law])
