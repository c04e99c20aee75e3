"""Links that classes of calls share, and groups of them that overflow to a secondary link."""
# Written by `make stubs`.

from qjax._declare.typed import Numbers
from qjax.models.multirate.bursts import BurstyLink
from qjax.models.multirate.hayward import Overflow
from qjax.models.multirate.secondary import OverflowChain
from qjax.models.multirate.single import Link
from qjax.models.multirate.units import AllocationUnits

__all__ = [
    "AllocationUnits",
    "BurstyLink",
    "Link",
    "Overflow",
    "OverflowChain",
    "allocation_units",
    "bursty",
    "link",
    "overflow",
    "overflow_chain",
]

def allocation_units(*, bitrates: Numbers, capacity: Numbers) -> AllocationUnits:
    """Bit rates as whole units: equations (1) to (3). A part of a unit at the top of the link is dropped.

    Rates need not be whole: 12.2 is read as that decimal, and 1/3 as the simplest fraction that round-off allows.

    Arguments:
        bitrates: bit rate of a call (a finite number > 0 per class)
        capacity: bit rate of the link, in the same measure (a finite number >= 0)

    Results:
        unit: the greatest bit rate that divides every class's
        demands: t, units that a call of each class takes (by class)
        capacity: V, whole units of the link

    Examples:
        >>> import qjax
        >>> found = qjax.multirate.allocation_units(bitrates=[64.0, 128.0, 384.0], capacity=2000.0)

    Source:
        M. Głąbowski, D. Kmiecik and M. Stasiak, Modelling overflow systems with queuing in primary
            resources, QShine 2018, doi:10.1007/978-3-030-14413-5_12.
    """

def bursty(
    *, loads: Numbers, peakedness: Numbers, demands: Numbers, capacity: Numbers, max_capacity: Numbers | None = None
) -> BurstyLink:
    """A link shared by classes of calls that are burstier or smoother than Poisson.

    A class with x calls in progress starts calls at the rate a/Z + (1 − 1/Z) x, or 0 if that is negative. With Z = 1
    this is `link`. With Z < 1 the class has a/(1 − Z) sources; if that is not whole, the last source calls at a
    fraction of the rate. This is exact. `traffic_congestion` is the one to compare with a replay: Z times the rate of
    refused calls, over a. That is 1 − carried/a, unless the sources are not whole.

    Arguments:
        loads: a, offered erlangs: the mean calls in progress with no limit (a finite number >= 0 per class)
        peakedness: Z, the variance of those calls over their mean (a finite number > 0 per class)
        demands: t, units that a call of each class takes (a whole number >= 1 per class)
        capacity: V, units of the link (a finite number >= 0)
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        time_congestion: share of the time with no room for a call (by class)
        call_congestion: share of the calls that find no room (by class)
        traffic_congestion: share of the offered load that is lost (by class)
        lost_share: share of all the offered units that is lost
        mean_occupied: mean number of units in service

    Examples:
        >>> import qjax
        >>> found = qjax.multirate.bursty(
        ...     loads=[6.0, 1.5],
        ...     peakedness=[3.0, 0.8],
        ...     demands=[1, 4],
        ...     capacity=20,
        ... )

    Source:
        The Bernoulli-Poisson-Pascal link of teletraffic theory, which has a product form.
    """

def link(
    *,
    loads: Numbers,
    demands: Numbers,
    capacity: Numbers,
    queue: Numbers = ...,
    reservation: Numbers = ...,
    max_capacity: Numbers | None = None,
    max_queue: Numbers | None = None,
) -> Link:
    """A link shared by classes of calls: Kaufman-Roberts, with the queue of equation (4).

    min(n, V) P(n) = Σ A_i t_i P(n − t_i) for n <= V + Q, and a class is blocked in the last t_i states. This is exact.
    A reservation r_i blocks it in r_i more, by Roberts' recursion, which is an approximation.

    Arguments:
        loads: A, offered erlangs (a finite number >= 0 per class)
        demands: t, units that a call of each class takes (a whole number >= 1 per class)
        capacity: V, units of the link (a finite number >= 0)
        queue: Q, units of the queue (a finite number >= 0; default 0)
        reservation: the units that a call must leave free (a finite number >= 0 per class; default 0)
        max_capacity: an upper bound on capacity, queue, needed only under jit or vmap
        max_queue: an upper bound on queue, needed only under jit or vmap

    Results:
        blocking: chance that a call finds no room (by class)
        mean_occupied: mean number of units in service
        mean_queued: mean number of units in the queue
        occupancy: law of the units in service or queued (by units)

    Examples:
        >>> import qjax
        >>> found = qjax.multirate.link(loads=[10.0, 4.0], demands=[1, 3], capacity=20, queue=10)

    Source:
        M. Głąbowski, D. Kmiecik and M. Stasiak, Modelling overflow systems with queuing in primary
            resources, QShine 2018, doi:10.1007/978-3-030-14413-5_12.
    """

def overflow(
    *,
    loads: Numbers,
    demands: Numbers,
    capacities: Numbers,
    queues: Numbers,
    secondary_capacity: Numbers,
    max_capacity: Numbers | None = None,
    max_queue: Numbers | None = None,
    max_secondary_capacity: Numbers | None = None,
) -> Overflow:
    """Primaries that overflow to a secondary, by the paper. Plan with `multirate.overflow_chain`.

    Equations (5) to (12). The primaries are exact. The secondary is Hayward's approximation, a link of V0/Z0 units
    offered R/Z. It understates small losses tenfold and more on small networks, and overstates them on large ones.

    Arguments:
        loads: A, offered erlangs (a finite number >= 0 per primary and class)
        demands: t, units that a call of each class takes (a whole number >= 1 per class)
        capacities: V, units of each primary (a finite number >= 0 per primary)
        queues: Q, units of each primary's queue (a finite number >= 0 per primary)
        secondary_capacity: V0, units of the secondary (a finite number >= 0)
        max_capacity: an upper bound on capacities, queues, secondary_capacity, needed only under jit or
            vmap
        max_queue: an upper bound on queues, needed only under jit or vmap
        max_secondary_capacity: an upper bound on secondary_capacity, needed only under jit or vmap

    Results:
        primary_blocking: chance that a call overflows (by primary and class)
        overflow_mean: R, mean of the overflow traffic in erlangs (by primary and class)
        overflow_variance: σ², variance of the overflow traffic (by primary and class)
        peakedness: Z = σ²/R (by primary and class)
        secondary_blocking: chance that an overflowing call is lost (by class)
        lost_share: share of all offered units that is lost

    Examples:
        >>> import qjax
        >>> found = qjax.multirate.overflow(
        ...     loads=[[9.0, 1.0, 3.0], [4.5, 2.25, 0.5]],
        ...     demands=[1, 2, 3],
        ...     capacities=[20, 10],
        ...     queues=[10, 10],
        ...     secondary_capacity=15,
        ... )

    Source:
        M. Głąbowski, D. Kmiecik and M. Stasiak, Modelling overflow systems with queuing in primary
            resources, QShine 2018, doi:10.1007/978-3-030-14413-5_12.
    """

def overflow_chain(
    *,
    loads: Numbers,
    demands: Numbers,
    capacities: Numbers,
    queues: Numbers,
    secondary_capacity: Numbers,
    max_capacity: Numbers | None = None,
    max_queue: Numbers | None = None,
    max_secondary_capacity: Numbers | None = None,
) -> OverflowChain:
    """Primaries that overflow to a secondary, by a chain that follows the real system. The one to plan with.

    Calls overflow in bursts, and so come when the secondary is full. Each primary is shortened to a few phases, and
    the secondary is solved as a Markov chain on its occupied units and those phases. All classes have one mean
    holding time. A class with no load reports the loss that its first calls would have.

    Arguments:
        loads: A, offered erlangs (a finite number >= 0 per primary and class)
        demands: t, units that a call of each class takes (a whole number >= 1 per class)
        capacities: V, units of each primary (a finite number >= 0 per primary)
        queues: Q, units of each primary's queue (a finite number >= 0 per primary)
        secondary_capacity: V0, units of the secondary (a finite number >= 0)
        max_capacity: an upper bound on capacities, queues, secondary_capacity, needed only under jit or
            vmap
        max_queue: an upper bound on queues, needed only under jit or vmap
        max_secondary_capacity: an upper bound on secondary_capacity, needed only under jit or vmap

    Results:
        primary_blocking: chance that a call overflows (by primary and class)
        overflow_mean: R, mean of the overflow traffic in erlangs (by primary and class)
        overflow_variance: σ², variance of the overflow traffic (by primary and class)
        peakedness: Z = σ²/R (by primary and class)
        secondary_blocking: share of the overflowing calls that is lost (by class)
        lost_share: share of all offered units that is lost
        secondary_time_congestion: share of time in which the secondary has no room for a call (by class)

    Examples:
        >>> import qjax
        >>> found = qjax.multirate.overflow_chain(
        ...     loads=[[9.0, 1.0, 3.0], [4.5, 2.25, 0.5]],
        ...     demands=[1, 2, 3],
        ...     capacities=[20, 10],
        ...     queues=[10, 10],
        ...     secondary_capacity=15,
        ... )

    Source:
        The method is not the paper's. The system is that of M. Głąbowski, D. Kmiecik and M. Stasiak,
            Modelling overflow systems with queuing in primary resources, QShine 2018,
            doi:10.1007/978-3-030-14413-5_12.
    """
