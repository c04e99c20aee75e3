"""The loss system at every capacity up to a bound, from one product form.

The weight of r occupied units does not depend on the capacity, which only cuts it off. So each result at all capacities
is a running sum or a convolution of one sequence. All terms are positive, and no tilt is used, since no one tilt suits
every capacity. The weights then grow up to e^load, which limits the load.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.widening import in_float64
from qjax._declare import AllSizes, Extent, interpolate, towards_traffic
from qjax._numerics.convolution import convolver
from qjax._numerics.special import dot, precision, ratio
from qjax.dist import Discrete
from qjax.models.resource.solvers import Loss

_MAX_LOAD = 600  # leaves the smallest capacities a range of 1e-47 in float64
_MAX_LOAD_DIRECT = 100  # leaves them the 1e-250 that `method="direct"` promises
_MAX_TERMS = 2300  # load^k/k! has underflowed by then
_BLOCK = 64  # points that a CPU computes at once, when a float32 call works in float64


def _weights(w: Array, servers: Array, max_servers: int) -> Array:
    """Return Σ_{k<servers} w^{*k}/k! and w^{*servers}/servers!, as the two rows of an array by occupied units.

    With m about √terms, each series is a polynomial in w^{*m} whose coefficients are sums of the first m powers. That
    takes 3m convolutions instead of m² (Paterson and Stockmeyer).
    """
    terms = min(max_servers, _MAX_TERMS) + 1
    width = math.isqrt(2 * terms)
    k = np.arange(-(-terms // width) * width)
    scale = lax.stop_gradient(jnp.maximum(w.sum(), 1.0))  # keeps every power of w/scale below 1
    log_factorials = np.array([math.lgamma(i + 1) for i in k])
    coefficients = jnp.exp(k * jnp.log(scale) - log_factorials) * jnp.stack([k < servers, k == servers])

    add_one = convolver(w / scale)
    nobody = jnp.zeros_like(w).at[0].set(1.0)
    highest_power, powers = lax.scan(lambda power, _: (add_one(power), power), nobody, length=width)
    add_many = jax.vmap(convolver(highest_power))
    parts = dot(coefficients.reshape(2, -1, width), powers).swapaxes(0, 1)  # by (part, series, units)
    return lax.scan(lambda total, part: (add_many(total) + part, None), parts[-1], parts[:-1], reverse=True)[0]


def _at_whole_servers(w: Array, tails: Array, servers: Array, max_servers: int) -> Loss:
    """Return the results by capacity. `w` is the load by units asked for; `tails` is P(demand > k) by (class, k)."""
    with_server, without_server = _weights(w, servers, max_servers)
    total = jnp.cumsum(with_server + without_server)
    # Convolving with the weights sums a function of the free units over the states that have a server.
    over_states = convolver(with_server)
    blocked = jnp.cumsum(without_server) + jax.vmap(over_states)(tails)
    occupied = jnp.cumsum((with_server + without_server) * np.arange(len(w)))
    return Loss(
        blocking=ratio(blocked, total).T,
        mean_customers=ratio(over_states(jnp.cumsum(w)), total),
        mean_occupied=ratio(occupied, total),
        occupancy=None,  # type: ignore[arg-type]
    )


def loss_at_all_capacities(
    *, loads: Array, demands: Sequence[Discrete], servers: Extent, capacity: int, **_method_options: Any
) -> Loss:
    """Return the results of `resource.loss` at the capacities 0 to `capacity`, without `occupancy`."""
    w = dot(towards_traffic(loads, servers), jnp.stack([law.pmf(capacity + 1) for law in demands]))
    tails = jnp.stack([law.tail(capacity + 1) for law in demands])

    def solve(operands: tuple[Array, ...]) -> Any:
        w, tails, real_servers, loads = operands
        at_whole = functools.partial(_at_whole_servers, w, tails, max_servers=servers.bound)
        return interpolate(at_whole, servers._replace(value=real_servers), kept_off_zero=[loads])

    operands = w, tails, jnp.asarray(servers.value, float), loads
    found: Loss = solve(operands) if precision().bits == 64 else in_float64(solve, operands, _BLOCK)
    return found


def _fits_in_range(loads: Any, method: str) -> bool:
    """Whether the weights at these `loads` leave every capacity the accuracy that `method` promises."""
    return bool(np.sum(loads) <= (_MAX_LOAD_DIRECT if method == "direct" else _MAX_LOAD))


def _cost(servers: Any, capacity: Any, method: str) -> float:
    """Return about how many single points take as long as one pass."""
    if method == "direct":
        return 2
    return 2 + float(capacity) * math.sqrt(min(float(servers), _MAX_TERMS)) / 200


ALL_CAPACITIES = AllSizes("capacity", loss_at_all_capacities, applies=_fits_in_range, cost=_cost)
