"""One link that classes of calls share, with a queue."""

import functools
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.tracing import is_traced
from qjax._declare import (
    AllSizes,
    Extent,
    Field,
    Fused,
    Number,
    Requirement,
    Size,
    Static,
    Tuning,
    interpolate,
    result,
    towards_traffic,
)
from qjax._engine import model
from qjax._numerics.special import ratio
from qjax.models import literature
from qjax.models.multirate.capacities import link_by_capacity, pass_cost
from qjax.models.multirate.in_lanes import link_in_lanes, window_length
from qjax.models.multirate.occupancy import link_weights
from qjax.models.multirate.roberts import admitted, occupancy_law

DEMANDS = Static("t, units that a call of each class takes", axis="class")
QUEUE_RULE = "be 0 where the capacity is 0"


@result
class Link(NamedTuple):
    """One link."""

    blocking: Annotated[Array, Field("chance that a call finds no room", ("class",), probability=True)]
    mean_occupied: Annotated[Array, Field("mean number of units in service")]
    mean_queued: Annotated[Array, Field("mean number of units in the queue")]
    occupancy: Annotated[
        Array, Field("law of the units in service or queued", ("units",), probability=True, distribution=True)
    ]


@dataclass(frozen=True)
class _Reservation(Size):
    """Units by class. Where they are known to be all 0, the model gets the Python 0, and takes its tuned recursion."""

    def extent(self, name: str, value: Any, given: dict[str, int], *, sloped: bool, specialise: bool) -> Extent:
        may_reserve = is_traced(value) or sloped or np.any(value)
        return Extent(None if may_reserve else 0, 0, True)


def _tuned(loads: Array, demands: tuple[int, ...], units: Any, places: Any, bounds: tuple[int, int]) -> Link:
    """Return the link with a whole capacity (`units`) and queue (`places`) up to their `bounds`, and no reservation."""
    weights = link_weights(loads, demands, units, places, *bounds)
    norm = ratio(1.0, weights.top[0] + weights.rest[0])
    blocking = jnp.stack([top * norm for top in weights.top])
    carried = sum((loads[i] * (weights.rest[i] * norm) * t for i, t in enumerate(demands)), jnp.zeros(()))
    return Link(blocking, carried, weights.queued * norm, weights.states * norm)


def _plain(
    loads: Array, demands: tuple[int, ...], units: Any, places: Any, bounds: tuple[int, int], reservation: Any
) -> Link:
    """Return the link with a whole capacity (`units`) and queue (`places`) up to their `bounds`, by Roberts."""
    last_state = jnp.where(units > 0, units + places, 0)
    n = np.arange(sum(bounds) + 1.0)
    law = occupancy_law(loads, demands, units, last_state, reservation, sum(bounds))
    refused = 1 - admitted(n[:, None], demands, last_state, reservation)
    return Link(
        blocking=(law[:, None] * refused).sum(0),
        mean_occupied=(law * jnp.minimum(n, units)).sum(),
        mean_queued=(law * jnp.maximum(n - units, 0)).sum(),
        occupancy=law,
    )


def solve_link(
    loads: Array, demands: tuple[int, ...], capacity: Extent, queue: Extent, reservation: Array | None = None
) -> Link:
    """Return the link with the `loads` (class,), interpolated between whole capacities and queues."""
    offered = towards_traffic(loads, capacity, queue)
    solve = _tuned if reservation is None else functools.partial(_plain, reservation=reservation)

    def at_whole(units: Any, places: Any) -> Link:
        return solve(offered, demands, units, places, (capacity.bound, queue.bound))

    return interpolate(at_whole, capacity, queue, in_turn=True, kept_off_zero=[loads])


def _link_at_all_capacities(
    *, loads: Array, demands: tuple[int, ...], capacity: int, queue: Extent, reservation: Extent
) -> Link:
    """Return a link with no reservation at each capacity from 0 to `capacity`, without its `occupancy`."""
    offered = towards_traffic(loads, queue)

    def at_whole(places: Any) -> Link:
        return Link(*link_by_capacity(offered, demands, capacity, places, queue.bound), occupancy=None)  # type: ignore[arg-type]

    return interpolate(at_whole, queue, in_turn=True, kept_off_zero=[loads])


def _link_in_lanes(
    *, loads: list[Array], demands: tuple[int, ...], capacity: int, queue: int, reservation: int
) -> Link:
    """Return a link with no reservation, without its `occupancy`. Each array has one entry for each point."""
    return Link(*link_in_lanes(loads, demands, capacity, queue), occupancy=None)  # type: ignore[arg-type]


_KERNEL = Fused(
    _link_in_lanes,
    fields=Link._fields[:-1],
    state=lambda demands, capacity, queue: window_length(demands, capacity + queue) + 3 * len(demands) + 8,
    applies=lambda capacity, demands: capacity > 0 and len(demands) <= 8,  # more classes take long to compile
)


@model(
    "multirate.link",
    source=literature.OVERFLOW,
    loads=Number("A, offered erlangs", axes=("class",), traffic=True),
    demands=DEMANDS,
    capacity=Size("V, units of the link", bounds=("max_capacity",)),
    queue=Size("Q, units of the queue", bounds=("max_queue", "max_capacity")),
    reservation=_Reservation("the units that a call must leave free", axes=("class",)),
    requires=[Requirement("queue", QUEUE_RULE, lambda capacity, queue: (capacity > 0) | (queue == 0))],
    tuning=Tuning(block_factor=8, least_block=64),
    all_sizes=AllSizes(
        "capacity", _link_at_all_capacities, applies=lambda reservation: not np.any(reservation), cost=pass_cost
    ),
    fused=_KERNEL,
    example={"loads": [10.0, 4.0], "demands": [1, 3], "capacity": 20, "queue": 10},
    footprint=lambda capacity, queue, demands: 3 * (capacity + queue) + min(max(demands), capacity + queue) + 16,
)
def link(
    *,
    loads: Array,
    demands: tuple[int, ...],
    capacity: Extent,
    queue: Extent = 0,  # type: ignore[assignment]
    reservation: Extent = 0,  # type: ignore[assignment]
) -> Link:
    """A link shared by classes of calls: Kaufman-Roberts, with the queue of equation (4).

    min(n, V) P(n) = Σ A_i t_i P(n − t_i) for n <= V + Q, and a class is blocked in the last t_i states. This is exact.
    A reservation r_i blocks it in r_i more, by Roberts' recursion, which is an approximation.
    """
    reserved = None if isinstance(reservation.value, int) else reservation.value
    return solve_link(loads, demands, capacity, queue, reserved)
