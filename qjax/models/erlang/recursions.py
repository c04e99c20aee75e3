"""The loss formulas at every whole number of servers, from one pass of their recursion.

A loss system with n servers is the system with n − 1 and one more state. If a_n is the traffic offered while n − 1
servers are busy, the chance that all n are busy is B(n) = a_n B(n − 1) / (n + a_n B(n − 1)), from B(0) = 1.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qjax._backend.lanes import scan_in_strides
from qjax._backend.tracing import custom_jvp
from qjax._numerics.special import log, precision, ratio

_ACCELERATOR_UNROLL = 64  # steps in one launch


@custom_jvp
def share_of(part: Array, rest: Array) -> Array:
    """Return part/(part + rest), for a positive sum. Its derivatives keep their digits where the share is nearly 1."""
    return part / (part + rest)


@share_of.defjvp
def _share_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    part, rest = primals
    share = share_of(part, rest)
    change = share_of(rest, part) * tangents[0] - share * tangents[1]
    return share, change * ratio(1.0, part + rest)


def by_size(step: Any, start: Any, max_size: int) -> Any:
    """Return the values at sizes 0 to `max_size`, on a leading axis, where `step(value at n − 1, n)` is that at n."""

    def advance(value: Any, size: Array) -> tuple[Any, Any]:
        return step(value, size + 1), value

    return scan_in_strides(advance, start, jnp.arange(max_size + 1.0), _ACCELERATOR_UNROLL)[1]


def loss_by_servers(load: Array, max_servers: int) -> Array:
    """Return Erlang B for 0 to `max_servers` servers."""
    return by_size(lambda blocking, servers: share_of(load * blocking, servers), jnp.ones_like(load), max_servers)


def log_loss_by_servers(load: Array, max_servers: int) -> Array:
    """Return the logarithm of Erlang B for 0 to `max_servers` servers, at a load above 0."""
    log_load = log(load)

    def add_server(log_blocking: Array, servers: Array) -> Array:
        log_odds = jnp.log(servers) - log_load - log_blocking  # log((1 − B)/B) with the new server
        return -jax.nn.softplus(log_odds)

    return by_size(add_server, jnp.zeros_like(load), max_servers)


def congestion_by_servers(intensity: Array, other_sources: Array, max_servers: int) -> Array:
    """Return Engset's call congestion for 0 to `max_servers` servers, as met by a source beside `other_sources`."""
    intensity = jnp.minimum(intensity, precision().max / (2 * other_sources + 2))  # keeps the offered traffic finite

    def add_server(congestion: Array, servers: Array) -> Array:
        idle_sources = jnp.maximum(other_sources - (servers - 1), 0)
        return share_of(idle_sources * intensity * congestion, servers)

    return by_size(add_server, jnp.ones_like(intensity), max_servers)
