"""The M/M/n/K queue: calls wait while there is a place, and are lost when there is none."""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qjax._declare import AllSizes, Extent, Field, Number, Size, Tuning, interpolate, result, towards_traffic
from qjax._engine import model
from qjax._numerics.ranges import POSITIVE
from qjax._numerics.scaled import running_product
from qjax._numerics.special import ratio
from qjax.models.erlang.losses import SERVERS
from qjax.models.erlang.recursions import by_size, share_of


@result
class FiniteQueue(NamedTuple):
    """A queue with a limited number of places."""

    blocking: Annotated[Array, Field("chance that an arrival finds no place", probability=True)]
    waiting: Annotated[Array, Field("chance that an accepted customer waits", probability=True)]
    mean_customers: Annotated[Array, Field("mean number in service or waiting")]
    mean_wait: Annotated[Array, Field("mean time of an accepted customer in the queue, its service left out")]
    throughput: Annotated[Array, Field("rate of accepted customers")]
    distribution: Annotated[
        Array, Field("chance of each number in the system", ("customers",), probability=True, distribution=True)
    ]


class _Truncated(NamedTuple):
    """Means under the distribution of the number k present in a queue with K places and n servers."""

    full: Array
    """The chance that k = K."""
    room: Array
    """The chance that k < K."""
    customers: Array
    """The mean of k."""
    all_busy: Array
    """The chance that k >= n."""
    awaited: Array
    """The mean of max(k − n + 1, 0), the departures that one more customer would wait for."""


def _finite_queue_at_all_places(arrival_rate: Array, service_rate: Array, servers: Extent, places: int) -> FiniteQueue:
    """Return the queue with 0 to `places` places, without its `distribution`."""
    load = ratio(towards_traffic(arrival_rate, servers), service_rate)

    def at_whole(n: Any) -> FiniteQueue:
        """Return the results for a whole number `n` of servers, each along the number of places."""

        def add_place(queue: _Truncated, k: Array) -> _Truncated:
            inflow, outflow = load * queue.full, jnp.maximum(jnp.minimum(k, n), 1)
            stuck = (n == 0) & (arrival_rate > 0)  # with no server, every place fills
            full = jnp.where(stuck, 1.0, share_of(inflow, outflow))
            room = jnp.where(stuck, 0.0, share_of(outflow, inflow))
            return _Truncated(
                full=full,
                room=room,
                customers=queue.customers * room + full * k,
                all_busy=queue.all_busy * room + full * (k >= n),
                awaited=queue.awaited * room + full * jnp.maximum(k - n + 1, 0),
            )

        zero = jnp.zeros_like(load)
        queues = by_size(add_place, _Truncated(zero + 1, zero, zero, zero, zero), places)
        # An accepted customer finds the distribution of the queue with one place less.
        waiting = jnp.pad(queues.all_busy[:-1], (1, 0))
        awaited = jnp.pad(queues.awaited[:-1], (1, 0))
        unserved = (n == 0) & (jnp.arange(places + 1) > 0)
        return FiniteQueue(
            blocking=queues.full,
            waiting=jnp.where(unserved, 1.0, waiting),
            mean_customers=queues.customers,
            mean_wait=jnp.where(unserved, jnp.inf, ratio(awaited, service_rate * jnp.maximum(n, 1))),
            throughput=arrival_rate * queues.room,
            distribution=None,  # type: ignore[arg-type]
        )

    return interpolate(at_whole, servers, kept_off_zero=[arrival_rate])


@model(
    "finite_queue",
    arrival_rate=Number("λ, arrival rate", traffic=True),
    service_rate=Number("μ, service rate of one server", POSITIVE),
    servers=SERVERS,
    places=Size(
        "K, the most customers at once, those in service included", bounds=("max_places", "max_capacity"), ripples=False
    ),
    example={"arrival_rate": 3.5, "service_rate": 1.0, "servers": 4, "places": 10},
    source="L. Kleinrock, Queueing Systems, volume 1 (1975), chapter 3.",
    footprint=lambda places: 6 * places + 16,
    operations=lambda places: 100 * places,
    all_sizes=AllSizes("places", _finite_queue_at_all_places),
    tuning=Tuning(block_factor=4, least_block=16),
)
def finite_queue(arrival_rate: Array, service_rate: Array, servers: Extent, places: Extent) -> FiniteQueue:
    """The M/M/n/K queue, at any load: P(k)/P(k − 1) = λ/(μ min(k, n)) for k up to `places`.

    For rates that depend on the number present, use `markov.birth_death`.
    """
    load = ratio(towards_traffic(arrival_rate, servers, places), service_rate)
    k = jnp.arange(places.bound + 1.0)

    def at_whole(n: Any, last: Any) -> FiniteQueue:
        """Return the results for whole numbers of servers, `n`, and of places, `last`."""
        busy = jnp.maximum(jnp.minimum(k[1:], n), 1)
        weights, _ = running_product(jnp.where(k[1:] <= last, load / busy, 0.0))
        stuck = (n == 0) & (arrival_rate > 0)  # with no server, every place fills
        law = jnp.where(stuck, k == last, weights / weights.sum())
        accepting = jnp.where(k < last, law, 0.0)
        ahead = jnp.maximum(k - n + 1, 0)  # the departures that a customer who finds k waits for
        waiting = ratio((accepting * (ahead > 0)).sum(), accepting.sum())
        awaited = ratio((accepting * ahead).sum(), accepting.sum())
        unserved = (n == 0) & (last > 0)
        return FiniteQueue(
            blocking=jnp.where(k == last, law, 0.0).sum(),
            waiting=jnp.where(unserved, 1.0, waiting),
            mean_customers=(law * k).sum(),
            mean_wait=jnp.where(unserved, jnp.inf, ratio(awaited, service_rate * jnp.maximum(n, 1))),
            throughput=arrival_rate * accepting.sum(),
            distribution=law,
        )

    return interpolate(at_whole, servers, places, kept_off_zero=[arrival_rate])
