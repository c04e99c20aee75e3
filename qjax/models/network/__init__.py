"""Loss networks with fixed routes, in which a call holds units on every link of its route at once."""

from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._declare import Extent, Field, Number, Size, Static, Tuning, result
from qjax._engine import model
from qjax._numerics.special import ratio
from qjax.models.network.reduced_load import solve_network, sum_along_routes
from qjax.models.network.routes import RouteList, Routes

__all__ = ["NETWORK_PARAMETERS", "LossNetwork", "Routes", "loss"]


@result
class LossNetwork(NamedTuple):
    """A loss network."""

    blocking: Annotated[
        Array, Field("chance that some link of the route has no room for a call", ("route", "class"), probability=True)
    ]
    link_blocking: Annotated[
        Array, Field("chance that the link has no room for a call", ("link", "class"), probability=True)
    ]
    lost_share: Annotated[Array, Field("share of all offered units that is lost", probability=True)]
    converged: Annotated[Array, Field("whether the fixed point was found")]


@dataclass(frozen=True)
class _LinkCapacities(Size):
    """Units by link. A lone number is the capacity of every link up to the highest that a route names."""

    def fit(self, name: str, value: Any, lengths: dict[str, int], static: dict[str, Any]) -> Any:
        named_links = int(static["routes"].hop_link.max()) + 1
        return super().fit(name, value, {"link": named_links} | lengths, static)


NETWORK_PARAMETERS: dict[str, Any] = {
    "loads": Number("offered erlangs", axes=("route", "class"), traffic=True),
    "demands": Static("units that a call of each class takes on every link of its route", axis="class"),
    "routes": RouteList("the links that the calls of each route cross, numbered from 0"),
    "capacities": _LinkCapacities("units of each link", axes=("link",), bounds=("max_capacity",)),
}


def _footprint(routes: Routes, capacities: int, lengths: dict[str, int]) -> float:
    """Return about how many numbers a point holds: by hop, in each link's recursion, and in the linear solves."""
    links, classes = lengths["link"], lengths["class"]
    return 4 * len(routes.hop_link) * classes + links * (3 * capacities + 100 * classes)


def _operations(routes: Routes, capacities: int, lengths: dict[str, int]) -> float:
    """Return about how many operations a point takes, at 8 recursions of each link and 50 passes over the hops."""
    return lengths["class"] * (8 * lengths["link"] * capacities + 200 * len(routes.hop_link))


@model(
    "network.loss",
    source="The reduced-load approximation, also called the Erlang fixed point, with Kaufman-Roberts links.",
    **NETWORK_PARAMETERS,
    example={
        "loads": [[6.0, 1.0], [4.0, 0.5], [3.0, 1.0]],
        "demands": [1, 2],
        "routes": [[0, 1], [1, 2], [0, 2]],
        "capacities": [16, 14, 12],
    },
    footprint=_footprint,
    operations=_operations,
    tuning=Tuning(block_factor=4),
)
def loss(*, loads: Array, demands: tuple[int, ...], routes: Routes, capacities: Extent) -> LossNetwork:
    """A network of links with fixed routes, by the reduced-load approximation.

    A call takes its demand on every link of its route, and is lost if one of them has no room. Each link is treated as
    a `multirate.link` of its own, which is offered the load of each route through it, thinned by the blocking B of
    that route's other links. A route then blocks 1 − Π(1 − B). This is exact where every route has one link.
    """
    links, converged = solve_network(loads, demands, routes, capacities)
    log_accepted = sum_along_routes(links.log_accepted(), routes)
    # JAX differentiates expm1 as its value plus 1, which has no digits left where nearly every call is blocked.
    blocking = jnp.where(log_accepted > -1, -jnp.expm1(log_accepted), 1 - jnp.exp(log_accepted))
    offered_units = loads * np.array(demands, float)
    lost_share = ratio((offered_units * blocking).sum(), offered_units.sum())
    return LossNetwork(blocking, links.blocking, lost_share, converged)
