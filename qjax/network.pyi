"""Loss networks, in which a call holds units on every link of its route."""
# Written by `make stubs`.

from qjax._declare.typed import Numbers
from qjax.models.network import LossNetwork
from qjax.models.network.routes import Routes

__all__ = ["LossNetwork", "Routes", "loss"]

def loss(
    *, loads: Numbers, demands: Numbers, routes: Numbers, capacities: Numbers, max_capacity: Numbers | None = None
) -> LossNetwork:
    """A network of links with fixed routes, by the reduced-load approximation.

    A call takes its demand on every link of its route, and is lost if one of them has no room. Each link is treated as
    a `multirate.link` of its own, which is offered the load of each route through it, thinned by the blocking B of
    that route's other links. A route then blocks 1 − Π(1 − B). This is exact where every route has one link.

    Arguments:
        loads: offered erlangs (a finite number >= 0 per route and class)
        demands: units that a call of each class takes on every link of its route (a whole number >= 1 per
            class)
        routes: the links that the calls of each route cross, numbered from 0 (a list of link numbers for
            each route, such as [[0], [1], [0, 1]])
        capacities: units of each link (a finite number >= 0 per link)
        max_capacity: an upper bound on capacities, needed only under jit or vmap

    Results:
        blocking: chance that some link of the route has no room for a call (by route and class)
        link_blocking: chance that the link has no room for a call (by link and class)
        lost_share: share of all offered units that is lost
        converged: whether the fixed point was found

    Examples:
        >>> import qjax
        >>> found = qjax.network.loss(
        ...     loads=[[6.0, 1.0], [4.0, 0.5], [3.0, 1.0]],
        ...     demands=[1, 2],
        ...     routes=[[0, 1], [1, 2], [0, 2]],
        ...     capacities=[16, 14, 12],
        ... )

    Source:
        The reduced-load approximation, also called the Erlang fixed point, with Kaufman-Roberts links.
    """
