"""A finite-source retrial queue with collisions and a server that breaks down."""
# Written by `make stubs`.

from qjax._declare.typed import LawLike, Numbers
from qjax.models.retrial.count import Retrials
from qjax.models.retrial.delay import Delays
from qjax.models.retrial.limit import Asymptotic
from qjax.models.retrial.stationary import Exact

__all__ = ["Asymptotic", "Delays", "Exact", "Retrials", "asymptotic", "delays", "exact", "retrials"]

def asymptotic(
    *,
    sources: Numbers,
    arrival_rate: Numbers,
    retrial_rate: Numbers,
    idle_failure_rate: Numbers,
    busy_failure_rate: Numbers,
    repair_rate: Numbers,
    service: LawLike,
    max_sources: Numbers | None = None,
) -> Asymptotic:
    """Retrials with collisions and breakdowns: the paper's Gaussian and geometric limits for many sources.

    The number in the system is about normal, with mean N κ1 and variance N κ2. Where equation (2) has several roots
    no single Gaussian is right: `unique` is false, the results are those of the least root, and `retrial.exact` is
    the model to use.

    Arguments:
        sources: N, number of sources (a finite number >= 1)
        arrival_rate: λ: each idle source calls at rate λ/N (a finite number >= 0)
        retrial_rate: σ: each customer in the orbit retries at rate σ/N (a finite number > 0)
        idle_failure_rate: γ0, failure rate of an idle server (a finite number >= 0)
        busy_failure_rate: γ1, failure rate of a busy server (a finite number >= 0)
        repair_rate: γ2, repair rate (a finite number >= 0)
        service: law of the service time (a continuous law such as Exponential(mean) or Gamma(mean, shape))
        max_sources: an upper bound on sources, needed only under jit or vmap

    Results:
        kappa1: κ1, mean number in the system over N
        kappa2: κ2, variance of the number in the system over N
        server_state: chance of each state of the server (by server)
        retry_probability: q, chance that an attempt fails
        distribution: chance of each number in the system (by customers)
        mean_waiting: mean time in the orbit
        mean_service: mean time in service, interrupted services included
        unique: whether equation (2) has one root only; if not, the limit is that of the least root
        converged: whether the root of equation (2) was found to full accuracy

    Examples:
        >>> import qjax
        >>> from qjax.dist import Exponential
        >>> found = qjax.retrial.asymptotic(
        ...     sources=5,
        ...     arrival_rate=1.0,
        ...     retrial_rate=5.0,
        ...     idle_failure_rate=0.1,
        ...     busy_failure_rate=0.2,
        ...     repair_rate=1.0,
        ...     service=Exponential(mean=1.0),
        ... )

    Source:
        J. Sztrik, Asymptotic methods in performance modelling of finite-source retrial queues with
            collisions and their applications in smart city networks, EURO 2019.
    """

def delays(
    *,
    sources: Numbers,
    arrival_rate: Numbers,
    retrial_rate: Numbers,
    idle_failure_rate: Numbers,
    busy_failure_rate: Numbers,
    repair_rate: Numbers,
    service: LawLike,
    at: Numbers,
    max_sources: Numbers | None = None,
) -> Delays:
    """Retrials with collisions and breakdowns: the exact laws of the waiting and response times, in O(sources).

    The means and variances come from recursions. The distribution functions invert the exact Laplace transforms
    numerically, to about 1e-6.

    Arguments:
        sources: N, number of sources (a finite number >= 1)
        arrival_rate: λ: each idle source calls at rate λ/N (a finite number >= 0)
        retrial_rate: σ: each customer in the orbit retries at rate σ/N (a finite number > 0)
        idle_failure_rate: γ0, failure rate of an idle server (a finite number >= 0)
        busy_failure_rate: γ1, failure rate of a busy server (a finite number >= 0)
        repair_rate: γ2, repair rate (a finite number >= 0)
        service: law of the service time (a continuous law such as Exponential(mean) or Gamma(mean, shape))
        at: the time at which the distribution functions are wanted (a finite number >= 0)
        max_sources: an upper bound on sources, needed only under jit or vmap

    Results:
        waiting_cdf: chance to wait no longer than `at`
        response_cdf: chance of a response time up to `at`
        mean_waiting: mean waiting time
        mean_response: mean response time
        var_waiting: variance of the waiting time
        var_response: variance of the response time
        limit_waiting_cdf: `waiting_cdf` by the limit (10)
        limit_mean_waiting: mean of the limit (10)
        limit_mean_response: that mean plus the time in service (11)
        limit_var_waiting: variance of the limit (10)
        unique: whether equation (2) has one root only; if not, the limit is that of the least root
        converged: whether the root of equation (2) was found to full accuracy

    Examples:
        >>> import qjax
        >>> from qjax.dist import Exponential
        >>> found = qjax.retrial.delays(
        ...     sources=5,
        ...     arrival_rate=1.0,
        ...     retrial_rate=5.0,
        ...     idle_failure_rate=0.1,
        ...     busy_failure_rate=0.2,
        ...     repair_rate=1.0,
        ...     service=Exponential(mean=1.0),
        ...     at=10.0,
        ... )

    Source:
        The method is not the paper's. The system is that of J. Sztrik, Asymptotic methods in performance
            modelling of finite-source retrial queues with collisions and their applications in smart city
            networks, EURO 2019.
    """

def exact(
    *,
    sources: Numbers,
    arrival_rate: Numbers,
    retrial_rate: Numbers,
    idle_failure_rate: Numbers,
    busy_failure_rate: Numbers,
    repair_rate: Numbers,
    service: LawLike,
    max_sources: Numbers | None = None,
) -> Exact:
    """Retrials with collisions and breakdowns: the exact stationary law for any service time, in O(sources).

    A call or retry that meets a busy server sends both customers to the orbit, and one that meets a broken server
    joins the orbit. With no arrivals, the delays are those that a lone customer would have.

    Arguments:
        sources: N, number of sources (a finite number >= 1)
        arrival_rate: λ: each idle source calls at rate λ/N (a finite number >= 0)
        retrial_rate: σ: each customer in the orbit retries at rate σ/N (a finite number > 0)
        idle_failure_rate: γ0, failure rate of an idle server (a finite number >= 0)
        busy_failure_rate: γ1, failure rate of a busy server (a finite number >= 0)
        repair_rate: γ2, repair rate (a finite number >= 0)
        service: law of the service time (a continuous law such as Exponential(mean) or Gamma(mean, shape))
        max_sources: an upper bound on sources, needed only under jit or vmap

    Results:
        distribution: chance of each number in the system (by customers)
        mean_customers: mean number in the orbit and in service
        var_customers: variance of that number
        server_state: chance of each state of the server (by server)
        throughput: rate of completed services
        mean_response: mean time from a call to the end of its service
        mean_waiting: mean time in the orbit
        mean_retrials: mean number of entries into the orbit

    Examples:
        >>> import qjax
        >>> from qjax.dist import Exponential
        >>> found = qjax.retrial.exact(
        ...     sources=5,
        ...     arrival_rate=1.0,
        ...     retrial_rate=5.0,
        ...     idle_failure_rate=0.1,
        ...     busy_failure_rate=0.2,
        ...     repair_rate=1.0,
        ...     service=Exponential(mean=1.0),
        ... )

    Source:
        The method is not the paper's. The system is that of J. Sztrik, Asymptotic methods in performance
            modelling of finite-source retrial queues with collisions and their applications in smart city
            networks, EURO 2019.
    """

def retrials(
    *,
    sources: Numbers,
    arrival_rate: Numbers,
    retrial_rate: Numbers,
    idle_failure_rate: Numbers,
    busy_failure_rate: Numbers,
    repair_rate: Numbers,
    service: LawLike,
    count: Numbers,
    max_sources: Numbers | None = None,
) -> Retrials:
    """Retrials with collisions and breakdowns: the exact law of a customer's retrials, in O(sources × count).

    Every entry into the orbit counts, a retry at a broken server included. An array of counts costs little more than
    its largest entry.

    Arguments:
        sources: N, number of sources (a finite number >= 1)
        arrival_rate: λ: each idle source calls at rate λ/N (a finite number >= 0)
        retrial_rate: σ: each customer in the orbit retries at rate σ/N (a finite number > 0)
        idle_failure_rate: γ0, failure rate of an idle server (a finite number >= 0)
        busy_failure_rate: γ1, failure rate of a busy server (a finite number >= 0)
        repair_rate: γ2, repair rate (a finite number >= 0)
        service: law of the service time (a continuous law such as Exponential(mean) or Gamma(mean, shape))
        count: the number of retrials whose chance is wanted (a whole number in [0, 10000000])
        max_sources: an upper bound on sources, needed only under jit or vmap

    Results:
        pmf: chance of exactly `count` retrials
        mean: mean number of retrials
        variance: variance of the number of retrials
        limit_pmf: `pmf` by the geometric limit (9)
        limit_mean: mean of the geometric limit
        limit_variance: variance of the geometric limit
        unique: whether equation (2) has one root only; if not, the limit is that of the least root
        converged: whether the root of equation (2) was found to full accuracy

    Examples:
        >>> import qjax
        >>> from qjax.dist import Exponential
        >>> found = qjax.retrial.retrials(
        ...     sources=5,
        ...     arrival_rate=1.0,
        ...     retrial_rate=5.0,
        ...     idle_failure_rate=0.1,
        ...     busy_failure_rate=0.2,
        ...     repair_rate=1.0,
        ...     service=Exponential(mean=1.0),
        ...     count=2,
        ... )

    Source:
        The method is not the paper's. The system is that of J. Sztrik, Asymptotic methods in performance
            modelling of finite-source retrial queues with collisions and their applications in smart city
            networks, EURO 2019.
    """
