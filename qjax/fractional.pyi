"""Customers who each hold a random, possibly fractional, amount of one resource."""
# Written by `make stubs`.

from jax import Array

from qjax._declare.typed import LawLike, Numbers
from qjax.models.fractional import Limited, Unlimited
from qjax.models.fractional.first_come import Queue

__all__ = ["Limited", "Queue", "Unlimited", "limited", "queue", "required_capacity", "unlimited"]

def limited(
    *, load: Numbers, demand: LawLike, capacity: Numbers, at: Numbers, max_capacity: Numbers | None = None
) -> Limited:
    """Fractional resources under a capacity, by the paper's heuristic. Plan with `fractional.queue`.

    Theorems 2 and 6 to 9: exactly s demands fit with chance P_s = F_s(C) − F_{s+1}(C), and the system is then taken to
    be an M/M/s queue, saturated if s <= load. `blocking` is about a quarter of the real chance of waiting.

    Arguments:
        load: ρ, arrival rate times mean holding time (a finite number >= 0)
        demand: the amount that one customer holds (a law such as Exponential(mean), or a table of
            probabilities)
        capacity: C, the amount that the server has (a finite number >= 0)
        at: the amount at which the law is evaluated (a finite number >= 0)
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        cdf: chance that the fictive occupation is at most `at`
        real_cdf: chance of at most `at`, given that it is within the capacity
        blocking: chance that the fictive occupation exceeds the capacity
        converged: whether the probabilities are within their stated tolerance

    Examples:
        >>> import qjax
        >>> from qjax.dist import Exponential
        >>> found = qjax.fractional.limited(load=0.8, demand=Exponential(mean=5.0), capacity=30.0, at=12.0)

    Source:
        T. B. Ravaliminoarimalalason, M. Rakotomalala and F. Randimbindrainibe, Distribution of occupied
            resources on a fractional resource sharing in a queueing system, Int. J. Operational Research 49
            (2024), doi:10.1504/IJOR.2024.136003.
    """

def queue(
    *,
    load: Numbers,
    demand: LawLike,
    capacity: Numbers,
    at: Numbers | None = None,
    max_phases: Numbers | None = None,
    max_capacity: Numbers | None = None,
) -> Queue:
    """Fractional resources with a first-come queue, by a chain that follows the real system. The one to plan with.

    Holding times are exponential, and a demand above the capacity is turned away. The number S of demands that fit
    together moves as a Markov chain at departures. The queue is stable while load × P(demand fits) < 1/E[1/S]; beyond
    that `waiting` is 1 and `mean_wait` is infinite.

    Arguments:
        load: ρ, arrival rate times mean holding time (a finite number >= 0)
        demand: the amount that one customer holds (a law such as Exponential(mean), or a table of
            probabilities)
        capacity: C, the amount that the server has (a finite number >= 0)
        at: the amount at which `cdf` is evaluated (a finite number >= 0; default None)
        max_phases: the values that the number of demands that fit may span; by default as many as it needs
            (a whole number in [1, 512]; default None)
        max_capacity: an upper bound on capacity, needed only under jit or vmap

    Results:
        waiting: chance that an accepted customer waits
        mean_wait: mean wait of the accepted customers, in mean holding times
        turned_away: chance that a demand exceeds the capacity
        mean_occupied: mean amount occupied
        cdf: chance that at most `at` is occupied; None without `at`
        max_load: the `load` from which on the queue grows without end
        stable: whether `load` is below `max_load`

    Examples:
        >>> import qjax
        >>> from qjax.dist import Exponential
        >>> found = qjax.fractional.queue(load=2.5, demand=Exponential(mean=5.0), capacity=30.0, at=12.0)

    Source:
        The method is not the paper's. The system is that of T. B. Ravaliminoarimalalason, M. Rakotomalala
            and F. Randimbindrainibe, Distribution of occupied resources on a fractional resource sharing in
            a queueing system, Int. J. Operational Research 49 (2024), doi:10.1504/IJOR.2024.136003.
    """

def required_capacity(*, load: Numbers, demand: LawLike, risk: Numbers) -> Array:
    """Fractional resources: the least capacity at which `unlimited` has a survival of at most `risk`.

    It is 0 if the system is empty often enough, and a whole number for a discrete demand.

    Arguments:
        load: ρ, arrival rate times mean holding time (a finite number >= 0)
        demand: the amount that one customer holds (a law such as Exponential(mean), or a table of
            probabilities)
        risk: the accepted chance that more than the capacity is wanted (a finite number in (0, 1])

    Results:
        required_capacity: the least capacity that is exceeded with at most the chance `risk`

    Examples:
        >>> import qjax
        >>> from qjax.dist import Exponential
        >>> found = qjax.fractional.required_capacity(load=0.8, demand=Exponential(mean=5.0), risk=0.05)

    Source:
        T. B. Ravaliminoarimalalason, M. Rakotomalala and F. Randimbindrainibe, Distribution of occupied
            resources on a fractional resource sharing in a queueing system, Int. J. Operational Research 49
            (2024), doi:10.1504/IJOR.2024.136003.
    """

def unlimited(*, load: Numbers, demand: LawLike, at: Numbers) -> Unlimited:
    """Fractional resources without a limit: the law of the amount occupied (Theorems 1 and 3 to 5).

    cdf = Σ_{k>=0} exp(−load) load^k/k! F_k(at). The paper starts at k = 1, which leaves out the empty system.

    Arguments:
        load: ρ, arrival rate times mean holding time (a finite number >= 0)
        demand: the amount that one customer holds (a law such as Exponential(mean), or a table of
            probabilities)
        at: the amount at which the law is evaluated (a finite number >= 0)

    Results:
        cdf: chance that at most `at` is occupied
        survival: chance that more than `at` is occupied
        density: derivative of the cdf at `at`; for a discrete demand, the chance of exactly `at`
        idle: chance that no customer is present
        converged: whether the probabilities are within their stated tolerance

    Examples:
        >>> import qjax
        >>> from qjax.dist import Exponential
        >>> found = qjax.fractional.unlimited(load=0.8, demand=Exponential(mean=5.0), at=12.0)

    Source:
        T. B. Ravaliminoarimalalason, M. Rakotomalala and F. Randimbindrainibe, Distribution of occupied
            resources on a fractional resource sharing in a queueing system, Int. J. Operational Research 49
            (2024), doi:10.1504/IJOR.2024.136003.
    """
