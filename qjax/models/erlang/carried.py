"""Offered traffic from the carried traffic that a network measures."""

from typing import Annotated

import jax
import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import Extent, Field, Number, Requirement
from qjax._engine import model
from qjax._numerics.roots import find_root
from qjax._numerics.special import log, precision, ratio
from qjax.models.erlang import integrals
from qjax.models.erlang.losses import GROUP, QUADRATURE, SERVERS


@model(
    "erlang_b_offered",
    carried=Number("carried traffic in erlangs: the mean number of busy servers"),
    servers=SERVERS,
    requires=[Requirement("carried", "be below servers", lambda carried, servers: carried < servers)],
    example={"carried": 10.6, "servers": 13},
    source=GROUP["source"],
    **QUADRATURE,
)
def erlang_b_offered(carried: Array, servers: Extent) -> Annotated[Array, Field("offered traffic in erlangs")]:
    """The offered load of which a loss system carries `carried` erlangs: load × (1 − Erlang B) = carried.

    It grows without bound as `carried` nears `servers`, and so does the effect of an error in the measurement.
    """
    count = jnp.asarray(servers.value, float)
    regular = (carried > 0) & (carried < count)
    busy, count = jnp.where(regular, carried, 0.5), jnp.where(regular, count, 1.0)

    idle = count - busy
    is_saturated = idle < jnp.minimum(busy, 1)

    def excess(log_factor: Array) -> Array:
        """Return how far the traffic carried is above `busy`, when exp(`log_factor`) times `busy` is offered."""
        integral = integrals.odds_integral(busy * jnp.exp(log_factor), count)
        by_busy = log_factor + jax.nn.log_sigmoid(log(count) + integral.log_value)
        # Near saturation the traffic carried hardly moves, and only the idle servers have the digits.
        harmless = integral._replace(peak=jnp.where(is_saturated, integral.peak, 0.0))  # e^peak may overflow elsewhere
        by_idle = -log(jnp.where(is_saturated, integrals.idle_per_busy(harmless) * ratio(busy, idle), 1.0))
        return jnp.where(is_saturated, by_idle, by_busy)

    # The offered load is below carried × (1 + 1/idle servers), and comes close to that in overload.
    high = lax.stop_gradient(log(1 + 1 / idle))
    log_factor = find_root(excess, high, -1e-3, high + 1e-3, atol=float(precision().eps) ** 0.7).value
    near_zero = carried + (servers.value == 1) * carried**2  # has the right two derivatives at no traffic
    return jnp.where(regular, busy * jnp.exp(log_factor), near_zero)
