"""The paper's overflow model: exact primaries, and a secondary by Hayward's approximation."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.nn import logsumexp, softmax

from qjax._declare import Attempt, Efforts, Extent, Field, Number, Requirement, Size, Tuning, interpolate, result
from qjax._engine import model
from qjax._numerics.special import LOG_ZERO, log, ratio
from qjax.models import literature
from qjax.models.multirate.link_chain import product_form
from qjax.models.multirate.peakedness import by_quadrature, min_blocking, overflow_peakedness
from qjax.models.multirate.single import DEMANDS, QUEUE_RULE, solve_link

EACH = ("primary", "class")


@result
class Overflow(NamedTuple):
    """Primary links and the secondary link that takes their overflow."""

    primary_blocking: Annotated[Array, Field("chance that a call overflows", EACH, probability=True)]
    overflow_mean: Annotated[Array, Field("R, mean of the overflow traffic in erlangs", EACH)]
    overflow_variance: Annotated[Array, Field("σ², variance of the overflow traffic", EACH)]
    peakedness: Annotated[Array, Field("Z = σ²/R", EACH)]
    secondary_blocking: Annotated[Array, Field("chance that an overflowing call is lost", ("class",), probability=True)]
    lost_share: Annotated[Array, Field("share of all offered units that is lost", probability=True)]


OVERFLOW_PARAMETERS: dict[str, Any] = {
    "loads": Number("A, offered erlangs", axes=EACH, traffic=True),
    "demands": DEMANDS,
    "capacities": Size("V, units of each primary", axes=("primary",), bounds=("max_capacity",)),
    "queues": Size("Q, units of each primary's queue", axes=("primary",), bounds=("max_queue", "max_capacity")),
    "secondary_capacity": Size("V0, units of the secondary", bounds=("max_secondary_capacity", "max_capacity")),
    "requires": [Requirement("queues", QUEUE_RULE, lambda capacities, queues: (capacities > 0) | (queues == 0))],
}


EXAMPLE: dict[str, Any] = {
    "loads": [[9.0, 1.0, 3.0], [4.5, 2.25, 0.5]],
    "demands": [1, 2, 3],
    "capacities": [20, 10],
    "queues": [10, 10],
    "secondary_capacity": 15,
}


def primary_blocking(loads: Array, demands: tuple[int, ...], capacities: Extent, queues: Extent) -> Array:
    """Return the chance that a call overflows, equation (5). It is by (primary, class), as `loads` is."""

    def primary(own: Array, units: Array, places: Array) -> Array:
        return solve_link(own, demands, capacities._replace(value=units), queues._replace(value=places)).blocking

    return jax.vmap(primary)(loads, capacities.value, queues.value)


def _log_blocking(loads: Array, demands: tuple[int, ...], capacities: Extent, queues: Extent) -> Array:
    """Return the logarithm of `primary_blocking`, by a slower way that holds where the blocking underflows."""
    n = np.arange(capacities.bound + queues.bound + 1)

    def primary(own: Array, units: Array, places: Array) -> Array:
        def at_whole(served: Any, queued: Any) -> Array:
            log_loads = jnp.where(own > 0, log(jnp.where(own > 0, own, 1.0)), LOG_ZERO)
            logs = product_form(log_loads, demands, jnp.maximum(served, 1), int(n[-1]))[0]
            logs = jnp.where(n <= served + queued, logs, LOG_ZERO)
            blocked = jnp.where(n + np.array(demands)[:, None] > served + queued, logs, LOG_ZERO)
            return logsumexp(blocked, 1) - logsumexp(logs)

        return interpolate(at_whole, capacities._replace(value=units), queues._replace(value=places))

    return jax.vmap(primary)(loads, capacities.value, queues.value)


def lost_share(loads: Array, demands: tuple[int, ...], overflowing: Array, secondary_blocking: Array) -> Array:
    """Return the share of all offered units that is lost. `loads` and `overflowing` are erlangs by (primary, class)."""
    sizes = np.array(demands, float)
    return ratio((overflowing * secondary_blocking * sizes).sum(), (loads * sizes).sum())


@model(
    "multirate.overflow",
    source=literature.OVERFLOW,
    **OVERFLOW_PARAMETERS,
    tuning=Tuning(block_factor=4, least_block=64),
    example=EXAMPLE,
    efforts=Efforts(2, traced=(0, 1)),
    footprint=lambda capacities, queues, secondary_capacity, lengths: (
        lengths["primary"] * (capacities + queues + 128 * lengths["class"]) + 2 * secondary_capacity
    ),
)
def overflow(
    *,
    loads: Array,
    demands: tuple[int, ...],
    capacities: Extent,
    queues: Extent,
    secondary_capacity: Extent,
    effort: int,
) -> Attempt[Overflow]:
    """Primaries that overflow to a secondary, by the paper. Plan with `multirate.overflow_chain`.

    Equations (5) to (12). The primaries are exact. The secondary is Hayward's approximation, a link of V0/Z0 units
    offered R/Z. It understates small losses tenfold and more on small networks, and overstates them on large ones.
    """
    blocking = primary_blocking(loads, demands, capacities, queues)
    mean = loads * blocking
    peakedness = jax.vmap(overflow_peakedness)(loads.ravel(), blocking.ravel()).reshape(loads.shape)
    sizes = np.array(demands, float)
    underflows = (loads > 0) & (jnp.minimum(blocking, mean) < min_blocking())
    weights, offered = mean, mean
    if effort:  # a stream that underflows has a peakedness all the same, and may be the only one
        logs = _log_blocking(loads, demands, capacities, queues)
        own = jnp.where(loads > 0, loads, 1.0)
        rare = underflows & (blocking < min_blocking())
        exact = jax.vmap(jax.vmap(by_quadrature))(jnp.where(rare, own, 1.0), jnp.where(rare, -logs, 1.0))
        peakedness = jnp.where(rare, exact, peakedness)
        weights = softmax(jnp.where(loads > 0, log(own) + logs, LOG_ZERO), None)
        offered = mean + jnp.where(underflows, min_blocking(), 0.0)
    mean_peakedness = ratio((peakedness * weights * sizes).sum(), (weights * sizes).sum(), 1.0)
    reduced = Extent(secondary_capacity.value / mean_peakedness, max(secondary_capacity.bound, 1), whole=False)
    no_queue = Extent(0, 0, whole=True)
    secondary = solve_link((offered / peakedness).sum(0), demands, reduced, no_queue).blocking
    lost = lost_share(loads, demands, mean, secondary)
    found = Overflow(blocking, mean, peakedness * mean, peakedness, secondary, lost)
    return Attempt(found, underflows.any().astype(jnp.int8))
