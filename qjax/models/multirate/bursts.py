"""A link whose classes of calls are burstier or smoother than Poisson: the Bernoulli-Poisson-Pascal link.

Class i, with x calls in progress, starts calls at the rate λ_i(x) = α_i + β_i x, or 0 if that is negative. Here
α = load/Z and β = 1 − 1/Z. Let q(n) be the weight of n busy units, and s_i(n) = q(n) E[λ_i | n]/α_i the weight that an
arriving call of class i sees. Then

    n q(n) = Σ_i α_i t_i s_i(n − t_i),    s_i(n) = q(n) + β_i s_i(n − t_i)

The second equation subtracts if Z < 1. For such a class, E[λ_i | n] comes from a convolution in `smooth`.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.lanes import any_lane, recursion
from qjax._declare import AllSizes, Extent, Field, Number, Size, Tuning, interpolate, result
from qjax._engine import model
from qjax._numerics.ranges import POSITIVE
from qjax._numerics.special import off_zero, precision, ratio
from qjax.models.multirate.single import DEMANDS
from qjax.models.multirate.smooth import rate_shares


@result
class BurstyLink(NamedTuple):
    """A link with bursty or smooth classes."""

    time_congestion: Annotated[Array, Field("share of the time with no room for a call", ("class",), probability=True)]
    call_congestion: Annotated[Array, Field("share of the calls that find no room", ("class",), probability=True)]
    traffic_congestion: Annotated[Array, Field("share of the offered load that is lost", ("class",), probability=True)]
    lost_share: Annotated[Array, Field("share of all the offered units that is lost", probability=True)]
    mean_occupied: Annotated[Array, Field("mean number of units in service")]


class _Weights(NamedTuple):
    """What the recursion keeps of a link that ends at some state n. Each weight is divided by q(0) + ... + q(n)."""

    window: Array
    """(lag, ...): the last weights up to q(n), as many as the largest demand, with the oldest first."""
    seen: Array
    """(class, lag, ...): the last weights up to s(n), as many as the class's demand, and then zeros."""
    seen_totals: Array
    """(class, ...): s(0) + ... + s(n)."""
    occupied: Array
    """The mean number of units in service."""


def _without_oldest(window: Array, axis: int) -> Array:
    """Return a window with each entry one place earlier along `axis`, and a zero at its end."""
    return lax.pad(window, jnp.zeros(()), [(-1, 1, 0) if i == axis else (0, 0, 0) for i in range(window.ndim)])


def _recur(
    first_rates: Array, slopes: Array, shares: Array, *, lags: tuple[int, ...], scan: Callable[..., tuple]
) -> tuple[Array, Array, Array, Array]:
    """Return the three congestions (capacity, class, *lanes) and the mean units in service (capacity, *lanes).

    It takes s(n) = shares[n] q(n) + slopes × s(n − t). `first_rates`, which is α, and `slopes` are (class, *lanes),
    and `shares` is (state, class, *lanes).
    """
    lanes = jnp.broadcast_shapes(first_rates.shape[1:], slopes.shape[1:], shares.shape[2:])
    # Both sides of the recursion are scaled down where a rate times its demand could overflow.
    huge = float(precision().max) ** 0.5
    scale = jnp.where(first_rates.max(0) > huge, 1 / huge, 1.0)
    width, over_lanes = max(lags), (1,) * len(lanes)
    demands = np.reshape(lags, (-1, 1, *over_lanes))
    places = np.arange(width).reshape(-1, *over_lanes)
    unit_rates = first_rates * scale * demands[:, 0]

    def add_state(link: _Weights, state: tuple[Array, Array]) -> tuple[_Weights, tuple[Array, ...]]:
        """Return the link with the state n added, and the results of a capacity of n."""
        n, share = state
        inflow = jnp.where(n == 0, 1.0, (unit_rates * link.seen[:, 0]).sum(0))  # the empty state starts the recursion
        per_flow = ratio(1.0, inflow + n * scale)
        new, kept = inflow * per_flow, n * scale * per_flow
        new_seen = share * new + slopes * link.seen[:, 0] * kept
        link = _Weights(
            window=jnp.where(places == width - 1, new, _without_oldest(link.window, 0) * kept),
            seen=jnp.where(places == demands - 1, new_seen[:, None], _without_oldest(link.seen, 1) * kept),
            seen_totals=link.seen_totals * kept + new_seen,
            occupied=link.occupied * kept + n * new,
        )
        time = jnp.where(places >= width - demands, link.window, 0.0).sum(1)
        traffic = link.seen.sum(1)
        return link, (time, ratio(traffic, link.seen_totals, 1.0), traffic, link.occupied)

    own_shapes = (width,), (len(lags), width), (len(lags),), ()
    no_states = _Weights(*(jnp.zeros(shape + lanes) for shape in own_shapes))
    return scan(add_state, no_states, (jnp.arange(len(shares), dtype=float), shares))[1]  # type: ignore[no-any-return]


def _at_all_capacities(*, loads: Array, peakedness: Array, demands: tuple[int, ...], capacity: int) -> BurstyLink:
    """Return the link at each capacity from 0 to `capacity`."""
    lags = tuple(min(demand, capacity + 1) for demand in demands)  # a larger demand never fits either
    loads = off_zero(loads)
    is_smooth = peakedness < 1
    shares = lax.cond(
        any_lane(is_smooth),
        lambda: jnp.where(is_smooth, rate_shares(loads, peakedness, lags, capacity), 1.0),
        lambda: jnp.ones((capacity + 1, len(lags))),
    )
    slopes = jnp.where(is_smooth, 0.0, (peakedness - 1) / peakedness)
    time, call, traffic, occupied = recursion(functools.partial(_recur, lags=lags))(loads / peakedness, slopes, shares)
    offered_units = ratio(loads, lax.stop_gradient(loads.max()), 1.0) * np.array(demands, float)
    lost_share = (traffic * offered_units).sum(1) / offered_units.sum()
    return BurstyLink(time, call, traffic, lost_share, occupied)


def _operations(capacity: int, demands: tuple[int, ...], values: Mapping[str, Array]) -> float:
    """Return about how many operations one link takes."""
    has_smooth_class = np.any(np.asarray(values.get("peakedness", 1.0)) < 1)
    count = len(demands)
    convolutions = (count - 1) * count * 2 * capacity**2 / sorted(demands)[1] if has_smooth_class and count > 1 else 0
    return capacity * count * min(max(demands), capacity) + convolutions


@model(
    "multirate.bursty",
    source="The Bernoulli-Poisson-Pascal link of teletraffic theory, which has a product form.",
    loads=Number("a, offered erlangs: the mean calls in progress with no limit", axes=("class",), traffic=True),
    peakedness=Number("Z, the variance of those calls over their mean", POSITIVE, axes=("class",)),
    demands=DEMANDS,
    capacity=Size("V, units of the link", bounds=("max_capacity",), shared=True),
    tuning=Tuning(block_factor=8, least_block=64),
    all_sizes=AllSizes("capacity", _at_all_capacities, cost=lambda: 2),
    example={"loads": [6.0, 1.5], "peakedness": [3.0, 0.8], "demands": [1, 4], "capacity": 20},
    footprint=lambda capacity, demands: (capacity + 1) * (6 * len(demands) + 4),
    operations=_operations,
)
def bursty(*, loads: Array, peakedness: Array, demands: tuple[int, ...], capacity: Extent) -> BurstyLink:
    """A link shared by classes of calls that are burstier or smoother than Poisson.

    A class with x calls in progress starts calls at the rate a/Z + (1 − 1/Z) x, or 0 if that is negative. With Z = 1
    this is `link`. With Z < 1 the class has a/(1 − Z) sources; if that is not whole, the last source calls at a
    fraction of the rate. This is exact. `traffic_congestion` is the one to compare with a replay: Z times the rate of
    refused calls, over a. That is 1 − carried/a, unless the sources are not whole.
    """
    table = _at_all_capacities(loads=loads, peakedness=peakedness, demands=demands, capacity=capacity.bound)

    def at_whole(units: Array) -> BurstyLink:
        return jax.tree.map(lambda column: column[jnp.asarray(units, jnp.int32)], table)  # type: ignore[no-any-return]

    return interpolate(at_whole, capacity)  # type: ignore[no-any-return]
