"""A loss system whose customers each need a server and a random number of units, with or without signals."""
# Written by `make stubs`.

from collections.abc import Sequence
from typing import Literal

from qjax._declare.typed import LawLike, Numbers
from qjax.models.resource.chain import SignalsChain
from qjax.models.resource.solvers import Loss, Signals

__all__ = ["Loss", "Signals", "SignalsChain", "loss", "signals", "signals_chain", "signals_refined"]

def loss(
    *,
    loads: Numbers,
    demands: LawLike | Sequence[LawLike],
    servers: Numbers,
    capacity: Numbers,
    method: Literal["auto", "fft", "direct"] = ...,
    max_servers: Numbers | None = None,
    max_capacity: Numbers | None = None,
) -> Loss:
    """A loss system with random resource requirements: the exact product form, equations (1) to (8).

    A customer is lost if every server is busy or its demand exceeds the free units.

    Arguments:
        loads: ρ, offered erlangs (a finite number >= 0 per class)
        demands: units that a customer needs (for each class, a discrete law such as Geometric(mean),
            discretize(law, step) or a table of probabilities)
        servers: N, the most customers at once (a finite number >= 0)
        capacity: R, units of the resource (a finite number >= 0)
        method: fft is fast and good to 1e-13; direct is good for any small value (auto or fft or direct;
            default auto)
        max_servers: an upper bound on servers, needed only under jit or vmap
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        blocking: chance that an arrival finds no server or no room (by class)
        mean_customers: mean number of customers
        mean_occupied: mean number of occupied units
        occupancy: law of the occupied units (by units)

    Examples:
        >>> import qjax
        >>> from qjax.dist import Geometric
        >>> found = qjax.resource.loss(
        ...     loads=[8.0, 3.0],
        ...     demands=[Geometric(mean=2.0, minimum=1.0), Geometric(mean=4.0, minimum=1.0)],
        ...     servers=15,
        ...     capacity=40,
        ... )

    Source:
        E. Sopin, K. Ageev and K. Samouylov, Approximate analysis of the limited resources queuing system
            with signals, ECMS 2019, doi:10.7148/2019-0462.
    """

def signals(
    *,
    arrival_rate: Numbers,
    service_rate: Numbers,
    signal_rate: Numbers,
    demand: LawLike,
    signal_demand: LawLike,
    servers: Numbers,
    capacity: Numbers,
    method: Literal["auto", "fft", "direct"] = ...,
    max_servers: Numbers | None = None,
    max_capacity: Numbers | None = None,
) -> Signals:
    """Random demands with signals, by the paper's two flows. Plan with `resource.signals_chain`.

    At a signal a customer frees its units and draws a new demand. Equations (1) to (9) treat it as a fresh arrival of
    a second class, of load Ñγ/(μ + γ), which overstates both kinds of loss twofold and more.

    Arguments:
        arrival_rate: λ, arrival rate (a finite number >= 0)
        service_rate: μ, service rate (a finite number > 0)
        signal_rate: γ, rate of signals to each customer (a finite number >= 0)
        demand: units that an arrival needs (a discrete law such as Geometric(mean), discretize(law, step)
            or a table of probabilities)
        signal_demand: units that a customer needs after a signal (a discrete law such as Geometric(mean),
            discretize(law, step) or a table of probabilities)
        servers: N, the most customers at once (a finite number >= 0)
        capacity: R, units of the resource (a finite number >= 0)
        method: fft is fast and good to 1e-13; direct is good for any small value (auto or fft or direct;
            default auto)
        max_servers: an upper bound on servers, needed only under jit or vmap
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        blocking: B1, chance that an arrival is turned away
        signal_blocking: B2, chance that the demand after a signal does not fit
        termination: B3, chance that an accepted customer is dropped
        mean_customers: mean number of customers
        mean_occupied: mean number of occupied units
        converged: whether the fixed point was reached
        iterations: steps that the fixed point took

    Examples:
        >>> import qjax
        >>> from qjax.dist import Geometric
        >>> found = qjax.resource.signals(
        ...     arrival_rate=8.0,
        ...     service_rate=1.0,
        ...     signal_rate=2.0,
        ...     demand=Geometric(mean=4.0, minimum=1.0),
        ...     signal_demand=Geometric(mean=3.0, minimum=1.0),
        ...     servers=12,
        ...     capacity=40,
        ... )

    Source:
        E. Sopin, K. Ageev and K. Samouylov, Approximate analysis of the limited resources queuing system
            with signals, ECMS 2019, doi:10.7148/2019-0462.
    """

def signals_chain(
    *,
    arrival_rate: Numbers,
    service_rate: Numbers,
    signal_rate: Numbers,
    demand: LawLike,
    signal_demand: LawLike,
    servers: Numbers,
    capacity: Numbers,
    guard: Numbers = ...,
    method: Literal["elimination", "fast"] = ...,
    max_servers: Numbers | None = None,
    max_capacity: Numbers | None = None,
) -> SignalsChain:
    """Random demands with signals, by a chain that follows the real system. The one to plan with.

    The chain is on the number of customers and the units that they occupy. An arrival is let in only if it leaves
    `guard` units free, which trades blocking for fewer drops. Elimination takes O(servers × capacity³). Use
    `method="fast"` for sweeps and training: it solves the same chain to about 1%, many times faster.

    Arguments:
        arrival_rate: λ, arrival rate (a finite number >= 0)
        service_rate: μ, service rate (a finite number > 0)
        signal_rate: γ, rate of signals to each customer (a finite number >= 0)
        demand: units that an arrival needs (a discrete law such as Geometric(mean), discretize(law, step)
            or a table of probabilities)
        signal_demand: units that a customer needs after a signal (a discrete law such as Geometric(mean),
            discretize(law, step) or a table of probabilities)
        servers: N, the most customers at once (a finite number >= 0)
        capacity: R, units of the resource (a finite number >= 0)
        guard: the units that a new arrival must leave free; a customer may take them at a signal (a finite
            number >= 0; default 0)
        method: elimination solves the chain to round-off; fast iterates to about 1% (elimination or fast;
            default elimination)
        max_servers: an upper bound on servers, needed only under jit or vmap
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        blocking: B1, chance that an arrival is turned away
        signal_blocking: B2, chance that the demand after a signal does not fit
        termination: B3, chance that an accepted customer is dropped
        mean_customers: mean number of customers
        mean_occupied: mean number of occupied units
        occupancy: law of the occupied units (by units)

    Examples:
        >>> import qjax
        >>> from qjax.dist import Geometric
        >>> found = qjax.resource.signals_chain(
        ...     arrival_rate=8.0,
        ...     service_rate=1.0,
        ...     signal_rate=2.0,
        ...     demand=Geometric(mean=4.0, minimum=1.0),
        ...     signal_demand=Geometric(mean=3.0, minimum=1.0),
        ...     servers=8,
        ...     capacity=24,
        ...     guard=2,
        ... )

    Source:
        The method is not the paper's. The system is that of E. Sopin, K. Ageev and K. Samouylov,
            Approximate analysis of the limited resources queuing system with signals, ECMS 2019,
            doi:10.7148/2019-0462.
    """

def signals_refined(
    *,
    arrival_rate: Numbers,
    service_rate: Numbers,
    signal_rate: Numbers,
    demand: LawLike,
    signal_demand: LawLike,
    servers: Numbers,
    capacity: Numbers,
    method: Literal["auto", "fft", "direct"] = ...,
    max_servers: Numbers | None = None,
    max_capacity: Numbers | None = None,
) -> Signals:
    """Random demands with signals, by a closer product form. Plan with `resource.signals_chain`.

    It allows for the server and units that a signalled customer frees, and overstates `termination` by up to a third.
    With a weight w_j per holding size and g_j the chance that j more units fit, it solves
    (μ + γ) w_j = λ p1_j + γ p2_j Σ_i w_i g_max(i,j) / g_j, where p1 and p2 are `demand` and `signal_demand`.

    Arguments:
        arrival_rate: λ, arrival rate (a finite number >= 0)
        service_rate: μ, service rate (a finite number > 0)
        signal_rate: γ, rate of signals to each customer (a finite number >= 0)
        demand: units that an arrival needs (a discrete law such as Geometric(mean), discretize(law, step)
            or a table of probabilities)
        signal_demand: units that a customer needs after a signal (a discrete law such as Geometric(mean),
            discretize(law, step) or a table of probabilities)
        servers: N, the most customers at once (a finite number >= 0)
        capacity: R, units of the resource (a finite number >= 0)
        method: fft is fast and good to 1e-13; direct is good for any small value (auto or fft or direct;
            default auto)
        max_servers: an upper bound on servers, needed only under jit or vmap
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        blocking: B1, chance that an arrival is turned away
        signal_blocking: B2, chance that the demand after a signal does not fit
        termination: B3, chance that an accepted customer is dropped
        mean_customers: mean number of customers
        mean_occupied: mean number of occupied units
        converged: whether the fixed point was reached
        iterations: steps that the fixed point took

    Examples:
        >>> import qjax
        >>> from qjax.dist import Geometric
        >>> found = qjax.resource.signals_refined(
        ...     arrival_rate=8.0,
        ...     service_rate=1.0,
        ...     signal_rate=2.0,
        ...     demand=Geometric(mean=4.0, minimum=1.0),
        ...     signal_demand=Geometric(mean=3.0, minimum=1.0),
        ...     servers=12,
        ...     capacity=40,
        ... )

    Source:
        The method is not the paper's. The system is that of E. Sopin, K. Ageev and K. Samouylov,
            Approximate analysis of the limited resources queuing system with signals, ECMS 2019,
            doi:10.7148/2019-0462.
    """
