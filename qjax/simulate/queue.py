"""The first-come queue of `simulate.fractional`, with the results of `fractional.queue`."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array

from qjax._declare import Extent, Field, result
from qjax.dist import Law
from qjax.simulate.declare import EVENTS, REPLICATIONS, simulator
from qjax.simulate.estimates import Simulation, summarise
from qjax.simulate.fractional import DECLARATION, measure


@result
class SimulatedQueue(NamedTuple):
    """The fields of `fractional.queue` that a run can measure."""

    waiting: Annotated[Array, Field("share of the accepted customers that wait", probability=True)]
    mean_wait: Annotated[Array, Field("mean wait of the accepted customers, in mean holding times")]
    turned_away: Annotated[Array, Field("share of arrivals that ask for more than the capacity", probability=True)]
    mean_occupied: Annotated[Array, Field("mean amount occupied")]
    cdf: Annotated[Array | None, Field("share of time with at most `at` occupied", probability=True)]


Queue = SimulatedQueue  # the name under which pickles of qjax 0.1 know it


@simulator("queue", **DECLARATION)
def queue(
    key: Array,
    *,
    load: Extent,
    demand: Law,
    capacity: Array,
    at: Array | None = None,
    events: Array = EVENTS,
    replications: int = REPLICATIONS,
) -> Simulation:
    """Simulate the first-come queue for fractional resources. The fields are those of `fractional.queue`."""
    found, ratios = measure(key, load, demand, capacity, at, events, replications)
    wanted = {name: ratios.get(name) for name in SimulatedQueue._fields}
    return summarise(SimulatedQueue, found, jnp.any(found.totals["full"] > 0), **wanted)
