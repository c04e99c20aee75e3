"""Primary links that serve their queues by balanced fairness, and the secondary link that takes their overflow."""

import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._declare import Extent, Field, result
from qjax.dist.law import draw_index
from qjax.models import multirate
from qjax.simulate.declare import BLOCK_NUMBERS, EVENTS, REPLICATIONS, simulator, with_whole_sizes
from qjax.simulate.driver import BLOCK, Binned, Process, Roster, as_index, holding_time, run
from qjax.simulate.estimates import Ratio, Simulation, summarise, variance
from qjax.simulate.fairness import Speed, balanced_speed, table_shape

_EACH = ("primary", "class")


@result
class SimulatedOverflow(NamedTuple):
    """The fields of `multirate.overflow`, whose blockings are call congestion, and time congestion beside them."""

    primary_blocking: Annotated[Array, Field("share of calls that overflow", _EACH, probability=True)]
    primary_time_congestion: Annotated[Array, Field("share of time with no room for a call", _EACH, probability=True)]
    overflow_mean: Annotated[Array, Field("R, mean of the overflow traffic in erlangs", _EACH)]
    overflow_variance: Annotated[Array, Field("σ², variance of the overflow traffic", _EACH)]
    peakedness: Annotated[Array, Field("Z = σ²/R", _EACH)]
    secondary_blocking: Annotated[Array, Field("share of overflowing calls that is lost", ("class",), probability=True)]
    secondary_time_congestion: Annotated[
        Array, Field("share of time with no room in the secondary", ("class",), probability=True)
    ]
    lost_share: Annotated[Array, Field("share of all offered units that is lost", probability=True)]


Overflow = SimulatedOverflow  # the name under which pickles of qjax 0.1 know it


class _OverflowState(NamedTuple):
    present: Array
    calls: Array  # by link and class; the last link is the secondary
    shadow: Array  # by stream, the expected number of its overflowed calls that an infinite group would still hold
    roster: Roster  # the stream of each call, which is link × classes + class


def _process(loads: Array, demands: tuple[int, ...], room: Array, speed: Speed, places: int) -> Process:
    """Return the process of the links, whose events are arrivals and the ends of calls.

    Each call present is picked at rate 1, and then ends with the chance of its speed, which is 1 where none queues.

    Args:
        loads: the erlangs, as (primary, class).
        demands: the units that a call of each class holds.
        room: the units of each link with its queue, the secondary last.
        speed: gives the rate at which a call ends, from the calls in its link.
        places: the most calls that all links together can hold.
    """
    primaries, classes = loads.shape
    sizes, offered = jnp.array(demands, float), loads.sum()
    streams = np.arange((primaries + 1) * classes).reshape(-1, classes)

    def start(_: Array) -> _OverflowState:
        return _OverflowState(jnp.zeros(()), jnp.zeros(streams.shape), jnp.zeros(loads.size), Roster.of(places))

    def draw(key: Array) -> tuple[Array, Array]:
        choice, stream = jax.random.split(key)
        return jax.random.uniform(choice, (BLOCK,)), draw_index(stream, loads.ravel(), (BLOCK,)).astype(jnp.int32)

    def step(state: _OverflowState, draws: tuple[Array, Array]) -> tuple[_OverflowState, Any]:
        """Return the state after a call arrives or is picked to end, and the event's record."""
        (n, calls, shadow, roster), (u, stream) = state, draws
        rate = offered + n
        x = u * rate - offered  # below 0 for an arrival, else the slot of a call
        free = room - (calls * sizes).sum(1)
        size = sizes[stream % classes]
        overflows = (x < 0) & (size > free[stream // classes])
        lost = overflows & (size > free[-1])
        enters = (x < 0) & ~lost
        joined = jnp.where(overflows, loads.size + stream % classes, stream)

        place = jnp.minimum(jnp.floor(x), n - 1)
        rows, (own, last) = roster.read(place, n - 1)
        link, call_class = jnp.divmod(as_index(own), classes)
        ends_if_picked = (link == primaries) | (x - place < speed(link, calls[link], call_class))
        leaves = (x >= 0) & (n > 0) & ends_if_picked
        roster = Roster(rows, as_index(jnp.where(leaves, place, n)), jnp.where(leaves, last, joined))
        change = jnp.where(leaves, -1.0, enters)
        calls += change * (streams == jnp.where(leaves, as_index(own), joined))

        shadow *= rate / (rate + 1)
        record = n, free, overflows, lost, shadow[stream]
        shadow += overflows & (np.arange(loads.size) == stream)
        return _OverflowState(n + change, calls, shadow, roster), record

    def tally(draws: tuple[Array, Array], record: tuple[Array, ...]) -> dict[str, Any]:
        (u, stream), (n, free, overflows, lost, still_held) = draws, record
        time = holding_time(offered + n)
        by_stream = {
            "arrived": u * (offered + n) < offered,
            "overflowed": overflows,
            "lost": lost,
            "pairs": overflows * still_held,  # of overflowed calls that overlap, which give the variance
        }
        time_without_room = time[:, None, None] * (free[:, :, None] < sizes)  # (event, link, class)
        added = {"level": n[:, None], "time": time, "shut": time_without_room}
        return added | {name: Binned(stream, weight, loads.size) for name, weight in by_stream.items()}

    return Process(start, draw, step, tally)


def _places(primaries: int, demands: tuple[int, ...], each: int, secondary: int) -> int:
    """Return a bound on the number of calls, where a primary holds `each` units with its queue."""
    return (primaries * each + secondary) // min(demands)


def _footprint(
    demands: tuple[int, ...], capacities: int, queues: int, secondary_capacity: int, replications: int, lengths: Any
) -> float:
    """Return about how many numbers a run holds: the tables of balanced fairness, and each replication's arrays."""
    primaries, each = lengths["primary"], capacities + queues
    tables = 2 * primaries * math.prod(table_shape(demands, each)) if queues else 0
    held = _places(primaries, demands, each, secondary_capacity) + 2 * BLOCK * primaries + BLOCK_NUMBERS
    return tables + replications * held


@simulator(
    "overflow",
    example=multirate.overflow.example,
    footprint=_footprint,
    **with_whole_sizes(multirate.OVERFLOW_PARAMETERS),
)
def overflow(
    key: Array,
    *,
    loads: Array,
    demands: tuple[int, ...],
    capacities: Extent,
    queues: Extent,
    secondary_capacity: Extent,
    events: Array = EVENTS,
    replications: int = REPLICATIONS,
) -> Simulation:
    """Simulate primary links with queues that overflow to a secondary loss link. Every class holds for a mean of 1.

    The fields are those of `multirate.overflow`, with the time congestion of each link. A class that offers no calls
    reports its time congestion as its blocking. The moments of the overflow are those of an infinite group fed by it.
    """
    each, sizes = capacities.bound + queues.bound, np.array(demands, float)
    room = jnp.append(capacities.value + queues.value, secondary_capacity.value)
    speed = balanced_speed(demands, capacities.value, each) if queues.bound else lambda *_: jnp.ones(())
    places = _places(len(loads), demands, each, secondary_capacity.bound)
    found = run(_process(loads, demands, room, speed, places), key, events, replications)
    time, shut = found.totals["time"], found.totals["shut"]
    arrived, overflowed, lost, pairs = (
        found.totals[name].reshape(-1, *loads.shape) for name in ("arrived", "overflowed", "lost", "pairs")
    )

    # What the structure decides: a link too small for a class always blocks it, and one that no call enters never does.
    silent, too_big = loads == 0, sizes > room[:, None]
    unused = (jnp.vstack([silent, silent.all(0)]) | too_big).all(1, keepdims=True)
    decided = too_big | unused

    def blocking(refused: Array, tried: Array, link: Any, quiet: Array) -> Ratio:
        """Return the share of calls that `link` refused or, for a `quiet` class with no calls, its time congestion."""
        top = jnp.where(quiet, shut[:, link], refused)
        bottom = jnp.where(quiet, time.reshape(-1, *[1] * quiet.ndim), tried)
        return Ratio(top, bottom, decided[link], jnp.where(quiet, jnp.inf, tried.sum(0)))

    # In an infinite group, E N(N − 1) is the rate of calls times the mean number that each of them meets.
    spread = variance(time[:, None, None], overflowed, pairs + overflowed, silent)
    lost_units, offered_units = (lost * sizes).sum((1, 2)), (arrived * sizes).sum((1, 2))
    return summarise(
        SimulatedOverflow,
        found,
        primary_blocking=blocking(overflowed, arrived, slice(-1), silent),
        primary_time_congestion=Ratio(shut[:, :-1], time, decided[:-1]),
        overflow_mean=Ratio(overflowed, time, silent, arrived.sum(0), unit=loads),
        overflow_variance=spread,
        peakedness=spread._replace(bottom=overflowed, otherwise=1.0),
        secondary_blocking=blocking(lost.sum(1), overflowed.sum(1), -1, silent.all(0)),
        secondary_time_congestion=Ratio(shut[:, -1], time, decided[-1]),
        lost_share=Ratio(lost_units, offered_units, unused.all(), arrived.sum()),
    )
