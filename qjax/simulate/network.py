"""A loss network with fixed routes, call by call."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._declare import Extent, Field, result
from qjax.dist.law import draw_index
from qjax.models.network import NETWORK_PARAMETERS, Routes, loss
from qjax.models.network.reduced_load import sum_along_routes, sum_through_links
from qjax.simulate.declare import BLOCK_NUMBERS, EVENTS, REPLICATIONS, simulator, with_whole_sizes
from qjax.simulate.driver import BLOCK, Binned, Process, Roster, as_index, holding_time, run
from qjax.simulate.estimates import Ratio, Simulation, summarise


@result
class SimulatedNetwork(NamedTuple):
    """The fields of `network.loss` that a run can measure."""

    blocking: Annotated[Array, Field("share of the route's calls that is lost", ("route", "class"), probability=True)]
    link_blocking: Annotated[
        Array, Field("share of time in which the link has no room for a call", ("link", "class"), probability=True)
    ]
    lost_share: Annotated[Array, Field("share of all offered units that is lost", probability=True)]


class _NetworkState(NamedTuple):
    present: Array
    free: Array  # units by link, and then infinitely many on a spare link that pads the short routes
    roster: Roster  # the stream of each call present, which is route × classes + class


class _NetworkDraws(NamedTuple):
    choice: Array  # uniform; it picks an arrival, or the call that ends
    stream: Array  # of the call, if one arrives
    probe: Array  # a stream picked evenly, to see whether a call of it would fit


def _padded(routes: Routes, spare_link: int) -> np.ndarray:
    """Return the links of the routes as (route, hop), with `spare_link` after the end of a short route."""
    lengths = np.bincount(routes.hop_route)
    table = np.full((len(routes), lengths.max()), spare_link, np.int32)
    table[np.arange(lengths.max()) < lengths[:, None]] = routes.hop_link
    return table


def _process(loads: Array, demands: tuple[int, ...], routes: Routes, capacities: Array, places: int) -> Process:
    """Return the process in which calls arrive at the rates `loads`, which is (route, class), and end at rate 1."""
    table, sizes = jnp.asarray(_padded(routes, len(capacities))), jnp.array(demands, float)
    offered = loads.sum()

    def links_and_size(stream: Array) -> tuple[Array, Array]:
        route, call_class = jnp.divmod(stream, len(demands))
        return table[route], sizes[call_class]

    def has_room(free: Array, stream: Array) -> Array:
        links, size = links_and_size(stream)
        return free[links].min() >= size

    def start(_: Array) -> _NetworkState:
        return _NetworkState(jnp.zeros(()), jnp.append(capacities, jnp.inf), Roster.of(places))

    def draw(key: Array) -> _NetworkDraws:
        choice, stream, probe = jax.random.split(key, 3)
        return _NetworkDraws(
            jax.random.uniform(choice, (BLOCK,)),
            as_index(draw_index(stream, loads.ravel(), (BLOCK,))),
            jax.random.randint(probe, (BLOCK,), 0, loads.size, jnp.int32),
        )

    def step(state: _NetworkState, draws: _NetworkDraws) -> tuple[_NetworkState, Any]:
        """Return the state after a call arrives or ends, and the event's record."""
        present, free, roster = state
        position = draws.choice * (offered + present) - offered  # below 0 for an arrival, else the slot of a call
        arrives = position < 0
        enters = arrives & has_room(free, draws.stream)
        leaves = ~arrives & (present > 0)

        slot = jnp.minimum(jnp.floor(position), present - 1)
        rows, (leaving, last) = roster.read(slot, present - 1)
        roster = Roster(rows, as_index(jnp.where(leaves, slot, present)), jnp.where(leaves, last, draws.stream))

        change = jnp.where(leaves, -1.0, enters)
        links, size = links_and_size(jnp.where(leaves, as_index(leaving), draws.stream))
        after = _NetworkState(present + change, free.at[links].add(-change * size), roster)
        return after, (present, free, arrives, enters)

    def tally(draws: _NetworkDraws, record: tuple[Array, ...]) -> dict[str, Any]:
        """Return what each event of a block adds to each total, with the event as the first axis."""
        present, free, arrives, enters = record
        time = holding_time(offered + present)
        probe_weight = time * (offered + 1)  # so that the probes weigh about as much as the arrivals, if there are any
        probe_blocked = ~jax.vmap(has_room)(free, draws.probe)
        return {
            "level": present[:, None],
            "time": time,
            "full": time[:, None, None] * (free[:, None, :-1] < sizes[:, None]),
            "arrived": Binned(draws.stream, arrives, loads.size),
            "lost": Binned(draws.stream, arrives & ~enters, loads.size),
            "probed": Binned(draws.probe, probe_weight, loads.size),
            "probe_blocked": Binned(draws.probe, probe_weight * probe_blocked, loads.size),
        }

    return Process(start, draw, step, tally)


def _places(links: int, max_capacity: int, demands: tuple[int, ...]) -> int:
    """Return a bound on the number of calls in the network."""
    return links * (max_capacity // min(demands))


def _footprint(routes: Routes, demands: tuple[int, ...], capacities: int, replications: int, lengths: Any) -> float:
    links, streams = lengths["link"], len(routes) * len(demands)
    held = _places(links, capacities, demands) + 8 * streams + 2 * BLOCK * links + BLOCK_NUMBERS
    return replications * held + len(routes) * int(np.bincount(routes.hop_route).max())


@simulator("network", example=loss.example, footprint=_footprint, **with_whole_sizes(NETWORK_PARAMETERS))
def network(
    key: Array,
    *,
    loads: Array,
    demands: tuple[int, ...],
    routes: Routes,
    capacities: Extent,
    events: Array = EVENTS,
    replications: int = REPLICATIONS,
) -> Simulation:
    """Simulate a loss network with fixed routes. The fields are those of `network.loss`.

    A call takes its demand on every link of its route for an exponential time of mean 1, or is lost. Each event also
    checks whether a call on a random route would fit, so a route with little or no load is measured too.
    """
    units, sizes = capacities.value, np.array(demands, float)
    places = _places(len(units), capacities.bound, demands)
    found = run(_process(loads, demands, routes, units, places), key, events, replications)
    arrived, lost, probed, probe_blocked = (
        found.totals[name].reshape(-1, *loads.shape) for name in ("arrived", "lost", "probed", "probe_blocked")
    )

    # What the structure decides: a link too small for a class always blocks it, and one that no call enters never does.
    too_small = units[:, None] < sizes
    cut = sum_along_routes(1.0 * too_small, routes) > 0
    entering = jnp.where(cut, 0.0, loads)
    used = sum_through_links(entering, routes, len(units)).sum(1, keepdims=True) > 0
    always_free = sum_along_routes(1.0 * used, routes) == 0

    tried = arrived + probed
    lost_units, offered_units = (lost * sizes).sum((1, 2)), (arrived * sizes).sum((1, 2))
    return summarise(
        SimulatedNetwork,
        found,
        blocking=Ratio(lost + probe_blocked, tried, cut | always_free, tried.sum(0), otherwise=1.0 * cut),
        link_blocking=Ratio(found.totals["full"].swapaxes(1, 2), found.totals["time"], too_small | ~used),
        lost_share=Ratio(lost_units, offered_units, ~used.any(), arrived.sum()),
    )
