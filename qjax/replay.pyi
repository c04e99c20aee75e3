"""The exact outcome of a log of requests, at any capacity and growth of its traffic."""
# Written by `make stubs`.

from qjax._declare.typed import Numbers
from qjax.models.replay import OfferedTraffic, ReplayedLoss, ReplayedQueue

__all__ = ["OfferedTraffic", "ReplayedLoss", "ReplayedQueue", "loss", "offered", "queue"]

def loss(
    *,
    arrivals: Numbers,
    durations: Numbers,
    demands: Numbers = ...,
    growth: Numbers = ...,
    capacity: Numbers,
    max_capacity: Numbers | None = None,
) -> ReplayedLoss:
    """A log replayed on units with no queue: a request is refused if its demand exceeds the free units.

    A request that ends at an arrival's instant leaves first. If demands differ, one more unit may refuse more requests.
    The results are counts, which have no useful gradient; `multirate.bursty` has one.

    Arguments:
        arrivals: when each request arrives, in any order; dates become seconds (a finite number per
            request)
        durations: how long each request holds its units (a finite number >= 0 per request)
        demands: the units that each request takes (a whole number >= 0 per request; default 1)
        growth: the factor on the rate of arrivals: it divides the times between them (a finite number > 0;
            default 1)
        capacity: the units (a finite number >= 0)
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        blocking: share of the requests that is refused
        lost_share: share of demand × duration that is refused

    Examples:
        >>> import qjax
        >>> found = qjax.replay.loss(
        ...     arrivals=[0.5, 1.1, 2.3, 3.0, 5.2, 6.05],
        ...     durations=[5.0, 2.0, 4.0, 1.0, 1.0, 3.0],
        ...     demands=[2, 1, 3, 1, 4, 1],
        ...     capacity=4,
        ... )

    Source:
        No formula: the requests are taken in order of arrival, and ties in the order given.
    """

def offered(*, arrivals: Numbers, durations: Numbers, demands: Numbers = ..., growth: Numbers = ...) -> OfferedTraffic:
    """The load, the peakedness and the peak of a log, if nothing were refused or delayed.

    Poisson arrivals of one unit each have a peakedness of 1, as has a log with no load. With larger demands it is
    their mean, weighted by demand × duration. More than that shows bursts, for which see `multirate.bursty`.

    Arguments:
        arrivals: when each request arrives, in any order; dates become seconds (a finite number per
            request)
        durations: how long each request holds its units (a finite number >= 0 per request)
        demands: the units that each request takes (a whole number >= 0 per request; default 1)
        growth: the factor on the rate of arrivals: it divides the times between them (a finite number > 0;
            default 1)

    Results:
        load: mean number of units held
        peakedness: variance of the units held over their mean
        peak: most units held for any length of time

    Examples:
        >>> import qjax
        >>> found = qjax.replay.offered(
        ...     arrivals=[0.5, 1.1, 2.3, 3.0, 5.2, 6.05],
        ...     durations=[5.0, 2.0, 4.0, 1.0, 1.0, 3.0],
        ...     demands=[2, 1, 3, 1, 4, 1],
        ... )

    Source:
        No formula: the requests are taken in order of arrival, and ties in the order given.
    """

def queue(
    *,
    arrivals: Numbers,
    durations: Numbers,
    demands: Numbers = ...,
    growth: Numbers = ...,
    capacity: Numbers,
    within: Numbers,
    max_capacity: Numbers | None = None,
) -> ReplayedQueue:
    """A log replayed on units with a queue: first come, first served, with no overtaking.

    A demand above the capacity is turned away, and counts against the service level. The shares are counts, which have
    no useful gradient; `multirate.bursty` has one for a link with no queue.

    Arguments:
        arrivals: when each request arrives, in any order; dates become seconds (a finite number per
            request)
        durations: how long each request holds its units (a finite number >= 0 per request)
        demands: the units that each request takes (a whole number >= 0 per request; default 1)
        growth: the factor on the rate of arrivals: it divides the times between them (a finite number > 0;
            default 1)
        capacity: the units (a finite number >= 0)
        within: the longest wait with which a request starts in time (a finite number >= 0)
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        service_level: share of all requests that starts in time
        waiting: share of the accepted requests that waits
        mean_wait: mean wait of the accepted requests
        turned_away: share of the requests whose demand exceeds the capacity

    Examples:
        >>> import qjax
        >>> found = qjax.replay.queue(
        ...     arrivals=[0.5, 1.1, 2.3, 3.0, 5.2, 6.05],
        ...     durations=[5.0, 2.0, 4.0, 1.0, 1.0, 3.0],
        ...     demands=[2, 1, 3, 1, 4, 1],
        ...     capacity=4,
        ...     within=2.0,
        ... )

    Source:
        No formula: the requests are taken in order of arrival, and ties in the order given.
    """
