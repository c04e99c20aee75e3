"""The exact stationary distribution for any service time, level by level. A level is all the states with one n."""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._backend.compiler import materialize
from qjax._backend.lanes import scan_in_strides
from qjax._declare import Extent, Field, Tuning, result
from qjax._engine import model
from qjax._numerics.bits import exponent_of, power_of_two
from qjax._numerics.special import precision, ratio
from qjax.dist import Continuous
from qjax.dist.laplace import terms_of, transform
from qjax.models import literature
from qjax.models.retrial.system import (
    DISTRIBUTION,
    EXAMPLE,
    REQUIRES,
    SERVER_STATE,
    SIZED_PARAMETERS,
    Channel,
    at_sources,
)

_ACCELERATOR_LEVELS = 5  # in one trip of the loop; more lengthen compilation, most of all that of a gradient


@result
class Exact(NamedTuple):
    """The stationary behaviour of the retrial queue."""

    distribution: Annotated[Array, DISTRIBUTION]
    mean_customers: Annotated[Array, Field("mean number in the orbit and in service")]
    var_customers: Annotated[Array, Field("variance of that number")]
    server_state: Annotated[Array, SERVER_STATE]
    throughput: Annotated[Array, Field("rate of completed services")]
    mean_response: Annotated[Array, Field("mean time from a call to the end of its service")]
    mean_waiting: Annotated[Array, Field("mean time in the orbit")]
    mean_retrials: Annotated[Array, Field("mean number of entries into the orbit")]


class ByServerState(NamedTuple):
    """A number for each state of the server, at one level or along n."""

    idle: Array
    busy: Array
    down: Array

    @property
    def total(self) -> Array:
        """The sum over the states of the server."""
        return self.idle + self.busy + self.down

    def times(self, factor: Array) -> "ByServerState":
        """Return each entry multiplied by `factor`."""
        return ByServerState(*(part * factor for part in self))


class LevelSums(NamedTuple):
    """Sums of the weights w over levels 1 to n, all of positive terms."""

    states: ByServerState
    others: Array  # Σ w[k] (k − 1)
    distance: Array  # Σ w[k] (n − k)
    square: Array  # Σ w[k] (n − k)²
    pairs: Array  # Σ w[i] w[k] (k − i)² over i < k, which is the variance times (Σ w)²

    def with_level(self, shrink: Array, level: ByServerState, n: Array, exists: Any) -> "LevelSums":
        """Return the sums up to n: these sums up to n − 1, multiplied by `shrink`, with `level` added.

        A padding level has no weight and `exists` false, so that `distance` stays measured from level N.
        """
        square = shrink * (self.square + 2 * self.distance + self.states.total)
        return LevelSums(
            states=ByServerState(*(shrink * old + new for old, new in zip(self.states, level, strict=True))),
            others=shrink * self.others + level.total * (n - 1),
            distance=shrink * (self.distance + jnp.where(exists, self.states.total, 0.0)),
            square=square,
            pairs=shrink * shrink * self.pairs + level.total * square,
        )


def _climb(system: Channel, below: ByServerState, number: Array) -> tuple[ByServerState, Array]:
    """Return level `number`, found from the level `below` it, and the exponent of the power of two left out of it.

    n falls only by a completed service, so the flow up from level n − 1 is B*(θ) times the rate at which services
    start at level n. The balance of each state then gives its weight. The flow into level 1 is divided by λ.
    """
    n = system.capped(number)
    theta = materialize(system.interruptions(n))
    log_success, held = materialize(transform(system.service, theta))
    doublings = jnp.floor(lax.stop_gradient(log_success) / -math.log(2))
    flow = jnp.where(number == 1, 1.0, system.calls(system.capped(number - 1)))
    starts = flow * jnp.exp(jnp.clip(-log_success - doublings * math.log(2), -1, 1))
    busy = starts * below.total * held
    idle = starts * (below.idle * theta * held + below.busy + below.down) / (n * system.retry)
    busy, idle = materialize((busy, idle))
    rising = flow * power_of_two(-doublings)  # starts × B*(θ)
    into_down = system.idle_failure * idle + system.busy_failure * busy + rising * below.down
    level = ByServerState(idle, busy, materialize(into_down / (system.calls(n) + system.repair)))
    shift = jnp.where(level.total > 0, exponent_of(level.total), 0.0)
    return level.times(power_of_two(-shift)), doublings + shift


class LevelWeights(NamedTuple):
    """The stationary distribution up to a factor. Arrays along the levels have `max_sources` entries."""

    levels: ByServerState
    """Levels 1 to N divided by λ, so that they survive λ = 0."""
    sums: LevelSums
    found: ByServerState
    """The chances that a call finds levels 0 to N − 1. They hold even where level N leaves the others no weight."""
    anchor: ByServerState
    """Level 0, kept from underflow at λ = 0, where it is the whole distribution."""
    calls: Array
    """The rate of fresh calls over λ."""


def weights(system: Channel) -> LevelWeights:
    """Return the weights of all levels, by climbing from level 0 to level N.

    Each level carries a power of two of its own, since the weights may sink out of range and rise again. The sums are
    gathered on the way, so a sweep that does not ask for the levels stores none.
    """

    def scaled(level: ByServerState, exponent: Array) -> ByServerState:
        return level.times(power_of_two(jnp.minimum(exponent, 64)))  # above 0 only for a level of no weight

    def step(carry: tuple[ByServerState, Array, Array, LevelSums], n: Array) -> tuple[Any, Any]:
        below, exponent, peak_below, sums = carry  # a peak is the greatest exponent so far
        level, gain = _climb(system, below, n)
        exponent += gain
        peak = jnp.where(level.total > 0, jnp.maximum(peak_below, exponent), peak_below)
        exists = n <= system.sources if system.is_padded else True
        sums = sums.with_level(power_of_two(peak_below - peak), scaled(level, exponent - peak), n, exists)
        return (level, exponent, peak, sums), (level, exponent, peak_below)

    def level_zero(peak: Array) -> ByServerState:
        without_underflow = jnp.minimum(peak, int(-0.8 * precision().minexp))
        return scaled(empty, -jnp.where(system.arrival > 0, peak, without_underflow))

    zero = jnp.zeros_like(system.arrival)
    empty = ByServerState(system.arrival + system.repair, zero, system.idle_failure)
    empty = empty.times(1 / empty.total)
    start = empty, zero, zero, LevelSums(ByServerState(zero, zero, zero), zero, zero, zero, zero)
    n = jnp.arange(1.0, system.max_sources + 1)
    recomputed = jax.checkpoint(step, prevent_cse=False)
    stride = _ACCELERATOR_LEVELS if terms_of(system.service) == 1 else 1  # a quadrature is work enough for one trip
    end, (levels, exponents, peaks_below) = scan_in_strides(recomputed, start, n, stride)
    _, _, peak, sums = end

    # No call finds level N, so the chances that calls find are scaled by the levels below it.
    peak_found = jnp.where(n <= system.sources, peaks_below, 0.0).max() if system.is_padded else peaks_below[-1]
    calling = scaled(levels, exponents - peak_found).times(system.calls(system.capped(n)))
    found = jax.tree.map(lambda first, others: jnp.append(first, others[:-1]), level_zero(peak_found), calling)
    found = found.times(1 / found.total.sum())
    calls = scaled(empty, -peak).total + system.arrival / system.sources * sums.distance
    return LevelWeights(scaled(levels, exponents - peak), sums, found, level_zero(peak), calls)


def _solve(system: Channel) -> Exact:
    """Return the results of `exact` for a whole number of sources."""
    levels, sums, _, anchor, calls = weights(system)
    occupied = sums.states.total
    # Level 0 and the levels above it have different factors, since those above are divided by λ.
    anchor_factor = 1 / (anchor.total + system.arrival * occupied)
    level_factor = system.arrival * anchor_factor
    present = occupied + sums.others
    waiting = (sums.others + sums.states.idle + sums.states.down) / calls
    server_state = jax.tree.map(lambda empty, rest: anchor_factor * empty + level_factor * rest, anchor, sums.states)
    return Exact(
        distribution=jnp.append(anchor_factor * anchor.total, level_factor * levels.total),
        mean_customers=level_factor * present,
        var_customers=level_factor * ratio(sums.pairs + anchor_factor * anchor.total * present**2, occupied),
        server_state=jnp.stack(server_state),
        throughput=level_factor * calls,
        mean_response=present / calls,
        mean_waiting=waiting,
        mean_retrials=system.retry * waiting,
    )


@model(
    "retrial.exact",
    source=literature.system_of(literature.RETRIAL),
    example=EXAMPLE,
    footprint=lambda sources: 8 * sources,
    operations=lambda sources, values: sources * 2000 * terms_of(values.get("service")) ** 0.5,
    tuning=Tuning(block_factor=8, least_block=64),
    requires=REQUIRES,
    **SIZED_PARAMETERS,
)
def exact(
    *,
    sources: Extent,
    arrival_rate: Array,
    retrial_rate: Array,
    idle_failure_rate: Array,
    busy_failure_rate: Array,
    repair_rate: Array,
    service: Continuous,
) -> Exact:
    """Retrials with collisions and breakdowns: the exact stationary law for any service time, in O(sources).

    A call or retry that meets a busy server sends both customers to the orbit, and one that meets a broken server
    joins the orbit. With no arrivals, the delays are those that a lone customer would have.
    """
    rates = arrival_rate, retrial_rate, idle_failure_rate, busy_failure_rate
    return at_sources(_solve, Channel.of(sources.bound, rates, repair_rate, service), sources)
