"""The system with signals as a Markov chain on (customers, occupied units). The service rate is the unit of time.

Only one thing is approximated: what a customer holds when it leaves or is signalled. Of n customers on r units, one
holds j with chance w[j] w^{*(n−1)}[r − j] / w^{*n}[r], as if their holdings were independent draws from a law w.

The chain is solved twice: with w as the mixture of the two demands, and then with w corrected so that each size is
entered as often as it is left. `by_elimination` and `by_aggregation` are the two ways to do that, and this module holds
what they share. A "level" is a number of customers.
"""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._declare import Field, result
from qjax._numerics.special import dot, off_zero, precision, ratio
from qjax.models.resource.product_form import Cell
from qjax.models.resource.solvers import Traffic


@result
class SignalsChain(NamedTuple):
    """A loss system whose customers draw a new demand at each signal."""

    blocking: Annotated[Array, Field("B1, chance that an arrival is turned away", probability=True)]
    signal_blocking: Annotated[Array, Field("B2, chance that the demand after a signal does not fit", probability=True)]
    termination: Annotated[Array, Field("B3, chance that an accepted customer is dropped", probability=True)]
    mean_customers: Annotated[Array, Field("mean number of customers")]
    mean_occupied: Annotated[Array, Field("mean number of occupied units")]
    occupancy: Annotated[Array, Field("law of the occupied units", ("units",), probability=True, distribution=True)]


class Events(NamedTuple):
    """The rates and chances of the chain that do not depend on the holding law w."""

    arrival_rates: Array
    """By level. It is 1 at level 0 whatever the load, so that the other levels keep their law at no load."""
    signal_rate: Array
    admit: Array
    """The chance that an arrival is let in, by the units occupied (before, after)."""
    admitted: Array
    """The chance that an arrival is let in, by the units occupied."""
    refused: Array
    """The chance that an arrival finds too few units, by the units occupied."""
    redraw: Array
    """The chance that the demand after a signal fits, by (the units that the others hold, the units occupied after)."""
    too_large: Array
    """The chance that the demand after a signal does not fit, by the units that the others hold."""
    mixture: Array
    """The first holding law: the two demands, weighted by how often each is drawn."""


def adding(values: Array, fill: float = 0.0) -> Array:
    """Return the square matrix M with M[r, r + j] = values[j], and `fill` below its diagonal.

    If `values` is the law of a demand, x @ M is the law x with that demand added.
    """
    size = len(values)
    padded = jnp.pad(values, (0, size), constant_values=fill)
    # Rows that are one shorter than the period shift the values by one place each.
    return jnp.tile(padded, size)[:-size].reshape(size, -1)[:, :size]


def _sums_by_gap(matrix: Array) -> Array:
    """Return the sum of matrix[r, r + j] over r, for each j >= 0."""
    return jax.linear_transpose(adding, matrix[0])(matrix)[0]


def events_of(cell: Cell, traffic: Traffic, guard: Any) -> Events:
    """Return the events of a cell in which an arrival must leave `guard` units free."""
    # At a rate of 0, signals get a weight far above that of an impossible demand, so that their derivative counts.
    signal_rate = off_zero(traffic.signals, float(precision().eps) ** -0.5)
    demand, signal_demand = off_zero(traffic.demand.pmf), off_zero(traffic.signal_demand.pmf)
    units, levels = cell.units, np.arange(cell.max_servers + 1)
    max_admitted = cell.capacity - guard  # the most units that may be occupied once an arrival is in
    room = jnp.clip(max_admitted - units, 0, units[-1]).astype(jnp.int32)
    arrival_rates = jnp.where(levels == 0, 1.0, traffic.load)
    admit = adding(demand) * (units <= max_admitted)
    return Events(
        arrival_rates=jnp.where(levels < cell.servers, arrival_rates, 0.0),
        signal_rate=signal_rate,
        admit=admit,
        admitted=admit.sum(1),
        refused=jnp.where(units <= max_admitted, traffic.demand.tail[room], 1.0),
        redraw=adding(signal_demand) * (units <= cell.capacity),
        too_large=cell.mirror(traffic.signal_demand.tail),
        mixture=(demand + signal_rate * signal_demand) / (1 + signal_rate),
    )


def corrected_holding(events: Events, holding: Array, law: Array, departures: Array) -> Array:
    """Return the holding law under which each size would be entered as often as it is left.

    `law` (level, units) is the chain's solution with the law `holding`. `departures` is the rate of services that end
    in that solution, by the units occupied (before, after).
    """
    arriving = dot(events.arrival_rates, law)[:, None] * events.admit
    redrawing = events.signal_rate * departures.sum(0)[:, None] * events.redraw
    entering = _sums_by_gap(arriving + redrawing)
    leaving = (1 + events.signal_rate) * _sums_by_gap(departures.T)
    corrected = ratio(entering, ratio(leaving, holding), holding)
    # The scale of w has no effect, so it carries no derivative. If it did, the round-off in a size that is hardly ever
    # entered, as beyond a guard at no signals, would spread to all the others.
    return ratio(corrected, lax.stop_gradient(corrected.sum()))


def results(cell: Cell, traffic: Traffic, events: Events, law: Array, dropped: Array) -> SignalsChain:
    """Return the results from the chain's `law` (level, units), in which level 0 is left at rate 1.

    `dropped` is the chance that the demand after a signal does not fit.
    """
    units, levels = cell.units, np.arange(cell.max_servers + 1)
    empty = (levels[:, None] == 0) & (units == 0)
    law = law * jnp.where(levels == 0, 1.0, traffic.load)[:, None]
    law = ratio(law, law.sum(), empty)
    occupancy = law.sum(0)
    turned_away = jnp.where((levels < cell.servers)[:, None], events.refused, 1.0)
    return SignalsChain(
        blocking=(law * turned_away).sum(),
        signal_blocking=dropped,
        termination=traffic.signals * dropped / (1 + traffic.signals * dropped),
        mean_customers=(law.sum(1) * levels).sum(),
        mean_occupied=(occupancy * units).sum(),
        occupancy=occupancy,
    )
