"""The retrial queue with collisions and breakdowns, customer by customer."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qjax._declare import Field, OptionalNumber, result
from qjax._numerics.ranges import WHOLE
from qjax.dist import Continuous
from qjax.dist.support import support
from qjax.models.retrial.system import DISTRIBUTION, EXAMPLE, PARAMETERS, REQUIRES, SERVER_STATE, Channel
from qjax.simulate.declare import BLOCK_NUMBERS, EVENTS, REPLICATIONS, simulator
from qjax.simulate.driver import BLOCK, Binned, Process, Roster, as_index, holding_time, run
from qjax.simulate.estimates import Ratio, Simulation, share, summarise, variance

_IDLE, _BUSY, _DOWN = 0.0, 1.0, 2.0


@result
class Retrial(NamedTuple):
    """The fields of `retrial.exact`, `retrial.retrials` and `retrial.delays`."""

    distribution: Annotated[Array, DISTRIBUTION]
    mean_customers: Annotated[Array, Field("mean number in the orbit and in service")]
    var_customers: Annotated[Array, Field("variance of that number")]
    server_state: Annotated[Array, SERVER_STATE]
    throughput: Annotated[Array, Field("rate of completed services")]
    mean_response: Annotated[Array, Field("mean time from a call to the end of its service")]
    var_response: Annotated[Array, Field("variance of the response time")]
    mean_waiting: Annotated[Array, Field("mean time in the orbit")]
    var_waiting: Annotated[Array, Field("variance of the waiting time")]
    mean_retrials: Annotated[Array, Field("mean number of entries into the orbit")]
    variance: Annotated[Array, Field("variance of the number of retrials")]
    pmf: Annotated[Array | None, Field("share of customers with exactly `count` retrials", probability=True)]
    waiting_cdf: Annotated[Array | None, Field("share that waits no longer than `at`", probability=True)]
    response_cdf: Annotated[Array | None, Field("share with a response time up to `at`", probability=True)]


class _RetrialState(NamedTuple):
    customers: Array
    server: Array
    serving: Array  # the slot of the customer in service
    clock: Array
    roster: Roster  # a row for each customer: when it called, its retrials, and its time in service


def _process(system: Channel, at: Array | None, count: Array | None) -> Process:
    """Return the process of the channel, which also measures the laws `at` a time and at a `count` of retrials.

    Every event ends a service, by completing or interrupting it, so no remaining service time is kept.
    """
    sources = system.sources

    def start(crowded: Array) -> _RetrialState:
        zero = jnp.zeros(())
        return _RetrialState(zero + crowded * sources, zero, zero, zero, Roster.of(sources, (2,), (3,)))

    def draw(key: Array) -> tuple[Array, ...]:
        keys = jax.random.split(key, 3)
        services = jnp.repeat(system.service.sample(keys[2], (BLOCK // 2,)), 2)  # two events in a row use one at most
        return jax.random.uniform(keys[0], (BLOCK,)), jax.random.exponential(keys[1], (BLOCK,)), services

    def step(state: _RetrialState, draws: tuple[Array, ...]) -> tuple[_RetrialState, Any]:
        """Return the state after a call, a retrial, a completed service, a failure or a repair, and the record."""
        (n, server, serving, clock, roster), (u, wait, service) = state, draws
        idle, busy = server == _IDLE, server == _BUSY
        calls = system.calls(n)
        attempts = calls + (n - busy) * system.retry
        failure_rate = jnp.where(idle, system.idle_failure, system.busy_failure)
        rate = attempts + jnp.where(idle | busy, failure_rate, system.repair)
        gap = wait * holding_time(rate)
        completes = busy & ((service <= gap) | (rate == 0))
        gap = jnp.where(completes, service, gap)
        x = u * rate  # picks a new call, a retrial, or a failure or repair, in that order
        calling = ~completes & (x < calls)
        attempt = ~completes & (x < attempts)

        # The mover is the customer who calls or retries. Where there is none, the spare slot `sources` stands in.
        place = jnp.minimum(jnp.floor((x - calls) / system.retry), n - busy - 1)
        retrying = place + (busy & (place >= serving))  # skips the slot of the customer in service
        mover = jnp.where(calling, n, jnp.where(attempt, retrying, sources))
        rows, (served, moved, last) = roster.read(serving, mover, n - 1)
        served += gap * jnp.array([0.0, 0.0, 1.0])
        new_customer = (clock + gap) * jnp.array([1.0, 0.0, 0.0])
        one_more_retrial = moved + jnp.array([0.0, 1.0, 0.0])
        moved = jnp.where(calling, new_customer, one_more_retrial)
        slots = as_index(jnp.stack([jnp.where(busy, serving, sources), mover]))
        roster = Roster(rows, slots, jnp.stack([jnp.where(completes, last, served), moved]))

        # An attempt seizes an idle server, collides with a service and so frees the server, or finds it down.
        after_attempt = jnp.where(idle, _BUSY, jnp.where(busy, _IDLE, _DOWN))
        fails = ~completes & (server != _DOWN) & (rate > attempts)
        after = jnp.where(attempt, after_attempt, jnp.where(fails, _DOWN, _IDLE))
        retrials = jnp.where(completes, served[1], attempt * moved[1])
        age, in_service = clock + gap - served[0], served[2]
        record = n, server, gap, completes, retrials, age, in_service
        return _RetrialState(n + calling - completes, after, mover, clock + gap, roster), record

    def tally(_: Any, record: tuple[Array, ...]) -> dict[str, Any]:
        """Return what each event of a block adds to each total, with the event as the first axis."""
        n, server, time, done, retrials, age, in_service = record
        waiting = jnp.where(done & (retrials > 0), jnp.maximum(age - in_service, 0.0), 0.0)
        response = jnp.where(done, waiting + in_service, 0.0)
        added = {
            # The customers' ages may settle long after their number has.
            "level": jnp.stack([n, retrials], -1),
            "time": time,
            "states": Binned(n, time, sources + 1),
            "server": Binned(server, time, 3),
            "done": done,
        }
        for name, value in {"retrials": done * retrials, "waiting": waiting, "response": response}.items():
            added |= {name: value, f"{name}_squared": value**2}
        if count is not None:
            added["pmf"] = done & (retrials == count)
        if at is not None:
            added |= {"waiting_cdf": done & (waiting <= at), "response_cdf": done & (response <= at)}
        return added

    return Process(start, draw, step, tally)


@simulator(
    "retrial",
    example=EXAMPLE,
    footprint=lambda sources, replications: replications * (8 * sources + BLOCK_NUMBERS),
    requires=REQUIRES,
    at=OptionalNumber("the time at which the distribution functions are wanted"),
    count=OptionalNumber("the number of retrials whose chance is wanted", WHOLE),
    **PARAMETERS,
)
def retrial(
    key: Array,
    *,
    sources: int,
    arrival_rate: Array,
    retrial_rate: Array,
    idle_failure_rate: Array,
    busy_failure_rate: Array,
    repair_rate: Array,
    service: Continuous,
    at: Array | None = None,
    count: Array | None = None,
    events: Array = EVENTS,
    replications: int = REPLICATIONS,
) -> Simulation:
    """Simulate retrials with collisions and breakdowns, with real draws of the service time.

    The fields are those of `retrial.exact`, `retrial.retrials` (given `count`) and `retrial.delays` (given `at`). An
    array of counts or times shares one run. Half the replications start empty and half with every source in the
    orbit, so a system with two regimes is reported as not converged.
    """
    system = Channel.of(
        sources, (arrival_rate, retrial_rate, idle_failure_rate, busy_failure_rate), repair_rate, service
    )
    found = run(_process(system, at, count), key, events, replications)
    total, time, done = found.totals, found.totals["time"], found.totals["done"]
    # What the structure decides, so that never seeing it is no sign of a short run.
    silent = arrival_rate == 0
    shortest, longest = support(service)
    reliable = (idle_failure_rate == 0) & ((busy_failure_rate == 0) | silent)
    direct = reliable & ~silent & (sources == 1)  # nobody ever enters the orbit
    n = jnp.arange(sources + 1.0)
    present, squares = (total["states"] * n).sum(1), (total["states"] * n**2).sum(1)

    def spread(name: str) -> Ratio:
        return variance(done, total[name], total[f"{name}_squared"], direct)

    laws = {} if count is None else {"pmf": share(total["pmf"], done, direct)}
    if at is not None:
        before_any_service_ends = (service.cdf(at) == 0) & (at <= shortest)
        decided = before_any_service_ends | (direct & (at >= longest))
        laws["waiting_cdf"] = share(total["waiting_cdf"], done, direct)
        laws["response_cdf"] = share(total["response_cdf"], done, decided)
    return summarise(
        Retrial,
        found,
        distribution=Ratio(total["states"], time, silent),
        mean_customers=Ratio(present, time, silent, unit=sources),
        var_customers=variance(time, present, squares, silent),
        server_state=Ratio(total["server"], time, jnp.stack([silent & reliable, silent, reliable])),
        throughput=Ratio(done, time, silent, unit=arrival_rate),
        mean_response=Ratio(total["response"], done, direct),
        var_response=spread("response"),
        mean_waiting=Ratio(total["waiting"], done, direct),
        var_waiting=spread("waiting"),
        mean_retrials=Ratio(total["retrials"], done, direct),
        variance=spread("retrials"),
        **laws,
    )
