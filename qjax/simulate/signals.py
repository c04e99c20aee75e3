"""The resource system in which a signal makes a customer give back its units and ask for new ones."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qjax._declare import Extent, Field, result
from qjax.dist import Discrete
from qjax.dist.support import support
from qjax.models import resource
from qjax.simulate.declare import BLOCK_NUMBERS, EVENTS, REPLICATIONS, simulator, with_whole_sizes
from qjax.simulate.driver import BLOCK, Process, Roster, as_index, holding_time, run
from qjax.simulate.estimates import Ratio, Simulation, share, summarise


@result
class SimulatedSignals(NamedTuple):
    """The fields of `resource.signals`."""

    blocking: Annotated[Array, Field("B1, share of arrivals that is blocked", probability=True)]
    signal_blocking: Annotated[Array, Field("B2, share of signals that drop their customer", probability=True)]
    termination: Annotated[Array, Field("B3, share of accepted customers that is dropped", probability=True)]
    mean_customers: Annotated[Array, Field("mean number of customers")]
    mean_occupied: Annotated[Array, Field("mean number of occupied units")]


Signals = SimulatedSignals  # the name under which pickles of qjax 0.1 know it


def _process(
    rates: tuple[Array, ...], demands: tuple[Discrete, ...], servers: Extent, capacity: Any, guard: Any
) -> Process:
    """Return the process whose state is the number of customers, the occupied units, and what each customer holds."""
    arrival_rate, service_rate, signal_rate = rates
    own_rate = service_rate + signal_rate

    def start(_: Array) -> tuple[Array, Array, Roster]:
        return jnp.zeros(()), jnp.zeros(()), Roster.of(servers.bound)

    def draw(key: Array) -> tuple[Array, ...]:
        choice, *keys = jax.random.split(key, 3)
        first, again = (law.sample(own_key, (BLOCK,)) for law, own_key in zip(demands, keys, strict=True))
        return jax.random.uniform(choice, (BLOCK,)), first, again

    def event(n: Array, u: Array) -> tuple[Array, Array, Array]:
        """Return what the uniform number `u` picks: whether an arrival, whether a signal, and whose slot."""
        x = (u * (arrival_rate + n * own_rate) - arrival_rate) * (1 / own_rate)
        place = jnp.minimum(jnp.floor(x), n - 1)
        arrives = (x < 0) | (n == 0)
        signalled = ~arrives & ((x - place) * own_rate < signal_rate)
        return arrives, signalled, place

    def step(state: tuple[Array, Array, Roster], draws: tuple[Array, ...]) -> tuple[Any, Any]:
        """Return the state after an arrival, a signal or a departure, and the event's record."""
        (n, occupied, roster), (u, first, again) = state, draws
        arrives, signalled, place = event(n, u)
        rows, (own, last) = roster.read(place, n - 1)
        asked = jnp.where(arrives, first, again)
        others = jnp.where(arrives, occupied, occupied - own)
        room = capacity - jnp.where(arrives, guard, 0)
        fits = (others + asked <= room) & jnp.where(arrives, n < servers.value, signalled)
        holds = fits & (arrival_rate > 0)
        roster = Roster(rows, as_index(jnp.where(arrives, n, place)), jnp.where(holds, asked, last))
        # A customer that is done or signalled gives up its place, and takes it again if it then holds units.
        next_state = n + holds - ~arrives, others + jnp.where(holds, asked, 0.0), roster
        return next_state, (n, occupied, fits)

    def tally(draws: tuple[Array, ...], record: tuple[Array, ...]) -> dict[str, Any]:
        """Return what each event of a block adds to each total, with the event as the first axis."""
        n, occupied, fits = record
        arrives, signalled, _ = event(n, draws[0])
        time = holding_time(arrival_rate + n * own_rate)
        return {
            "level": n[:, None],
            "time": time,
            "customers": time * n,
            "occupied": time * occupied,
            "arrived": arrives,
            "blocked": arrives & ~fits,
            "signalled": signalled,
            "dropped": signalled & ~fits,
            "left": ~arrives & ~fits,
        }

    return Process(start, draw, step, tally)


@simulator(
    "signals",
    example=resource.signals.example,
    footprint=lambda servers, replications: replications * (2 * servers + BLOCK_NUMBERS),
    **with_whole_sizes(resource.SIGNAL_PARAMETERS | {"guard": resource.GUARD}),
)
def signals(
    key: Array,
    *,
    arrival_rate: Array,
    service_rate: Array,
    signal_rate: Array,
    demand: Discrete,
    signal_demand: Discrete,
    servers: Extent,
    capacity: Extent,
    guard: Extent = 0,  # type: ignore[assignment]
    events: Array = EVENTS,
    replications: int = REPLICATIONS,
) -> Simulation:
    """Simulate the resource system with signals. The fields are those of `resource.signals`.

    A signalled customer keeps its server, frees its units and draws a new demand. If that does not fit, it is dropped.
    An arrival must leave `guard` units free.
    """
    rates, units = (arrival_rate, service_rate, signal_rate), capacity.value
    found = run(_process(rates, (demand, signal_demand), servers, units, guard.value), key, events, replications)
    total, time = found.totals, found.totals["time"]

    # What the structure decides, so that never seeing it is no sign of a short run.
    min_first, max_first = support(demand)
    min_again, max_again = support(signal_demand)
    closed = (servers.value == 0) | (min_first > units - guard.value)
    empty = closed | (arrival_rate == 0)
    never_grows = max_again <= jnp.minimum(min_first, min_again)
    max_holding = jnp.minimum(jnp.maximum(max_first, max_again), units)
    ample = jnp.maximum(servers.value - 1, 0) * max_holding + max_again <= units
    never_drops = empty | (signal_rate == 0) | never_grows | ample
    weightless = (max_first == 0) & ((max_again == 0) | (signal_rate == 0))
    return summarise(
        SimulatedSignals,
        found,
        blocking=share(total["blocked"], total["arrived"], closed | (empty & (max_first <= units - guard.value))),
        signal_blocking=share(total["dropped"], total["signalled"], never_drops | (min_again > units)),
        termination=share(total["dropped"], total["left"], never_drops),
        mean_customers=Ratio(total["customers"], time, empty, unit=servers.value),
        mean_occupied=Ratio(total["occupied"], time, empty | weightless | (units == 0), unit=units),
    )
