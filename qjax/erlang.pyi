"""One group of identical servers. Each model is also at the top of the package, as `qjax.erlang_b`."""
# Written by `make stubs`.

from jax import Array

from qjax._declare.typed import Numbers
from qjax.models.erlang.day import CallCentreDay
from qjax.models.erlang.finite import FiniteQueue
from qjax.models.erlang.waiting import CallCentre, ErlangA

__all__ = [
    "CallCentre",
    "CallCentreDay",
    "ErlangA",
    "FiniteQueue",
    "call_centre",
    "call_centre_day",
    "engset",
    "engset_offered",
    "erlang_a",
    "erlang_b",
    "erlang_b_extended",
    "erlang_b_load",
    "erlang_b_offered",
    "erlang_b_servers",
    "erlang_c",
    "finite_queue",
    "log_erlang_b",
]

def call_centre(
    calls: Numbers,
    period: Numbers,
    handle_time: Numbers,
    agents: Numbers,
    within: Numbers,
    patience: Numbers = ...,
    *,
    max_agents: Numbers | None = None,
) -> CallCentre:
    """The service level of a call centre: Erlang C or, with a finite patience, Erlang A. All times are in one unit.

    A caller who gives up counts against the service level, however soon. With no calls it is 1, even with no agents.
    In dimensioning, a plain limit on `service_level` is its least value.

    Arguments:
        calls: calls offered in the period (a finite number >= 0)
        period: length of the period (a finite number > 0)
        handle_time: mean time that an agent spends on a call (a finite number >= 0)
        agents: number of agents (a finite number >= 0)
        within: the wait within which a call counts as answered in time (a finite number >= 0)
        patience: mean time after which a waiting caller gives up (a finite number > 0, or inf; default inf)
        max_agents: never needed

    Results:
        service_level: share of all calls that is answered in time
        waiting: chance that a call has to wait
        abandonment: chance that a call gives up
        mean_wait: mean time in the queue of all calls, those that give up included
        occupancy: share of their time that the agents spend on calls

    Examples:
        >>> import qjax
        >>> found = qjax.call_centre(
        ...     calls=150.0,
        ...     period=1800.0,
        ...     handle_time=240.0,
        ...     agents=22,
        ...     within=15.0,
        ...     patience=120.0,
        ... )

    Source:
        C. Palm, Research on telephone traffic carried by full availability groups, Tele 1 (1957); O.
            Garnett, A. Mandelbaum and M. Reiman, Designing a call center with impatient customers, M&SOM 4
            (2002).
    """

def call_centre_day(
    calls: Numbers,
    period: Numbers,
    handle_time: Numbers,
    agents: Numbers,
    within: Numbers,
    patience: Numbers = ...,
    present: Numbers = ...,
    max_present: Numbers | None = None,
    *,
    max_agents: Numbers | None = None,
) -> CallCentreDay:
    """A call centre through a day, with the queue carried from each interval to the next. All times are in one unit.

    A call's chance of an answer in time is that with the agents of the interval in which it arrives. When agents leave,
    their calls go back to the head of the queue, although real agents finish them. An interval with no calls has a
    service level of 1.

    The model finds its own bound on the calls present. Under `jit` or `vmap` it goes up to 4,095, and a day that needs
    more is NaN, with `converged` false. `max_present` sets the bound instead: if that is too small, `converged` is
    false and the results are too good.

    Arguments:
        calls: calls offered in each interval (a finite number >= 0 per interval)
        period: length of an interval (a finite number > 0)
        handle_time: mean time that an agent spends on a call (a finite number >= 0 per interval)
        agents: number of agents (a finite number >= 0 per interval)
        within: the wait within which a call counts as answered in time (a finite number >= 0)
        patience: mean time after which a waiting caller gives up (a finite number > 0, or inf; default inf)
        present: calls in service or waiting when the day begins (a finite number >= 0; default 0)
        max_present: a bound on the calls present; by default it is found (a whole number >= 1; default
            None)
        max_agents: never needed

    Results:
        service_level: share of the interval's calls answered in time (by interval)
        waiting: chance that a call has to wait (by interval)
        abandonment: chance that a call gives up (by interval)
        occupancy: share of their time that the agents spend on calls (by interval)
        left_waiting: mean queue at the interval's end (by interval)
        converged: whether the bound on the calls present was large enough

    Examples:
        >>> import qjax
        >>> found = qjax.call_centre_day(
        ...     calls=[30.0, 55.0, 35.0],
        ...     period=900.0,
        ...     handle_time=240.0,
        ...     agents=[11, 15, 13],
        ...     within=20.0,
        ...     patience=300.0,
        ...     present=2.5,
        ... )

    Source:
        A birth-death chain in each interval, solved by uniformisation.
    """

def engset(
    intensity: Numbers,
    servers: Numbers,
    sources: Numbers,
    *,
    max_servers: Numbers | None = None,
    max_sources: Numbers | None = None,
) -> Array:
    """Engset: the call congestion from the traffic of one idle source. For the total traffic, use `engset_offered`.

    Arguments:
        intensity: offered erlangs per idle source (a finite number >= 0)
        servers: number of servers (a finite number >= 0)
        sources: number of sources (a whole number >= 1)
        max_servers: never needed
        max_sources: never needed

    Results:
        engset: chance that a call finds every server busy

    Examples:
        >>> import qjax
        >>> found = qjax.engset(intensity=0.2, servers=5, sources=10)

    Source:
        T. Engset, Die Wahrscheinlichkeitsrechnung zur Bestimmung der Wähleranzahl in automatischen
            Fernsprechämtern (1918).
    """

def engset_offered(
    load: Numbers,
    servers: Numbers,
    sources: Numbers,
    *,
    max_servers: Numbers | None = None,
    max_sources: Numbers | None = None,
) -> Array:
    """Engset: the call congestion from the traffic of all sources. For that of one idle source, use `engset`.

    With E the congestion, an idle source offers β = load/(sources − load (1 − E)), and E is `engset` at β.

    Arguments:
        load: erlangs offered by all sources together (a finite number >= 0)
        servers: number of servers (a finite number >= 0)
        sources: number of sources (a whole number >= 1)
        max_servers: never needed
        max_sources: never needed

    Results:
        engset_offered: chance that a call finds every server busy

    Examples:
        >>> import qjax
        >>> found = qjax.engset_offered(load=3.0, servers=6, sources=20)

    Source:
        T. Engset, Die Wahrscheinlichkeitsrechnung zur Bestimmung der Wähleranzahl in automatischen
            Fernsprechämtern (1918).
    """

def erlang_a(
    arrival_rate: Numbers,
    service_rate: Numbers,
    abandon_rate: Numbers,
    servers: Numbers,
    *,
    max_servers: Numbers | None = None,
) -> ErlangA:
    """Erlang A: an M/M/n queue whose callers give up after an exponential time, for any real number of servers.

    With abandon_rate 0 it is Erlang C, and in overload `mean_wait` is then infinite.

    Arguments:
        arrival_rate: λ, arrival rate (a finite number >= 0)
        service_rate: μ, service rate of one server (a finite number > 0)
        abandon_rate: θ, rate at which a waiting call gives up (a finite number >= 0)
        servers: number of servers (a finite number >= 0)
        max_servers: never needed

    Results:
        waiting: chance that a call has to wait
        abandonment: chance that a call gives up
        mean_wait: mean time in the queue of all calls, those that give up included

    Examples:
        >>> import qjax
        >>> found = qjax.erlang_a(arrival_rate=10.0, service_rate=1.0, abandon_rate=0.5, servers=12)

    Source:
        C. Palm, Research on telephone traffic carried by full availability groups, Tele 1 (1957); O.
            Garnett, A. Mandelbaum and M. Reiman, Designing a call center with impatient customers, M&SOM 4
            (2002).
    """

def erlang_b(load: Numbers, servers: Numbers, *, max_servers: Numbers | None = None) -> Array:
    """Erlang B: the blocking probability of a loss system, for any real number of servers.

    B = load^x e^−load / Γ(x + 1, load) with x = servers.

    Arguments:
        load: offered traffic in erlangs (a finite number >= 0)
        servers: number of servers (a finite number >= 0)
        max_servers: never needed

    Results:
        erlang_b: chance that a call finds every server busy

    Examples:
        >>> import qjax
        >>> found = qjax.erlang_b(load=10.0, servers=12)

    Source:
        A. K. Erlang, Solution of some problems in the theory of probabilities of significance in automatic
            telephone exchanges (1917); for real servers, D. Jagerman, Some properties of the Erlang loss
            function, BSTJ 53 (1974).
    """

def erlang_b_extended(load: Numbers, servers: Numbers, redial: Numbers, *, max_servers: Numbers | None = None) -> Array:
    """Extended Erlang B: the blocking of an attempt, when a share of the blocked calls tries again.

    It is Erlang B at the load A of all attempts, where A = load + redial × A × B(A). Retries are taken as Poisson
    traffic. If every call retries and `load` reaches `servers`, all attempts are blocked.

    Arguments:
        load: erlangs of first attempts (a finite number >= 0)
        servers: number of servers (a finite number >= 0)
        redial: share of the blocked calls that try again (a finite number in [0, 1])
        max_servers: never needed

    Results:
        erlang_b_extended: chance that a call finds every server busy

    Examples:
        >>> import qjax
        >>> found = qjax.erlang_b_extended(load=12.0, servers=15, redial=0.6)

    Source:
        J. Jewett, J. Shrago and B. Yomtov, Designing optimal voice networks for businesses, government, and
            telephone companies (1980).
    """

def erlang_b_load(servers: Numbers, blocking: Numbers, *, max_servers: Numbers | None = None) -> Array:
    """The load at which Erlang B equals `blocking`. It is 0 with no servers.

    Arguments:
        servers: number of servers (a finite number >= 0)
        blocking: the blocking probability to meet (a finite number in [0, 1))
        max_servers: never needed

    Results:
        erlang_b_load: offered traffic in erlangs

    Examples:
        >>> import qjax
        >>> found = qjax.erlang_b_load(servers=15, blocking=0.01)

    Source:
        A. K. Erlang, Solution of some problems in the theory of probabilities of significance in automatic
            telephone exchanges (1917); for real servers, D. Jagerman, Some properties of the Erlang loss
            function, BSTJ 53 (1974).
    """

def erlang_b_offered(carried: Numbers, servers: Numbers, *, max_servers: Numbers | None = None) -> Array:
    """The offered load of which a loss system carries `carried` erlangs: load × (1 − Erlang B) = carried.

    It grows without bound as `carried` nears `servers`, and so does the effect of an error in the measurement.

    Arguments:
        carried: carried traffic in erlangs: the mean number of busy servers (a finite number >= 0)
        servers: number of servers (a finite number >= 0)
        max_servers: never needed

    Results:
        erlang_b_offered: offered traffic in erlangs

    Examples:
        >>> import qjax
        >>> found = qjax.erlang_b_offered(carried=10.6, servers=13)

    Source:
        A. K. Erlang, Solution of some problems in the theory of probabilities of significance in automatic
            telephone exchanges (1917); for real servers, D. Jagerman, Some properties of the Erlang loss
            function, BSTJ 53 (1974).
    """

def erlang_b_servers(load: Numbers, blocking: Numbers) -> Array:
    """The real number of servers at which Erlang B equals `blocking`. It is 0 with no load.

    Arguments:
        load: offered traffic in erlangs (a finite number >= 0)
        blocking: the blocking probability to meet (a finite number in (0, 1])

    Results:
        erlang_b_servers: real number of servers; round it up

    Examples:
        >>> import qjax
        >>> found = qjax.erlang_b_servers(load=10.0, blocking=0.01)

    Source:
        A. K. Erlang, Solution of some problems in the theory of probabilities of significance in automatic
            telephone exchanges (1917); for real servers, D. Jagerman, Some properties of the Erlang loss
            function, BSTJ 53 (1974).
    """

def erlang_c(load: Numbers, servers: Numbers, *, max_servers: Numbers | None = None) -> Array:
    """Erlang C: the chance of waiting in an M/M/n queue, for any real number of servers. 1 from load = servers up.

    C = B/(B + (1 − B)(1 − load/servers)), with B by Erlang B. `call_centre` gives the service level.

    Arguments:
        load: offered traffic in erlangs (a finite number >= 0)
        servers: number of servers (a finite number >= 0)
        max_servers: never needed

    Results:
        erlang_c: chance that a call has to wait

    Examples:
        >>> import qjax
        >>> found = qjax.erlang_c(load=10.0, servers=12)

    Source:
        A. K. Erlang, Solution of some problems in the theory of probabilities of significance in automatic
            telephone exchanges (1917); for real servers, D. Jagerman, Some properties of the Erlang loss
            function, BSTJ 53 (1974).
    """

def finite_queue(
    arrival_rate: Numbers,
    service_rate: Numbers,
    servers: Numbers,
    places: Numbers,
    *,
    max_servers: Numbers | None = None,
    max_places: Numbers | None = None,
    max_capacity: Numbers | None = None,
) -> FiniteQueue:
    """The M/M/n/K queue, at any load: P(k)/P(k − 1) = λ/(μ min(k, n)) for k up to `places`.

    For rates that depend on the number present, use `markov.birth_death`.

    Arguments:
        arrival_rate: λ, arrival rate (a finite number >= 0)
        service_rate: μ, service rate of one server (a finite number > 0)
        servers: number of servers (a finite number >= 0)
        places: K, the most customers at once, those in service included (a finite number >= 0)
        max_servers: never needed
        max_places: an upper bound on places, needed only under jit or vmap
        max_capacity: an upper bound on places, needed only under jit or vmap

    Results:
        blocking: chance that an arrival finds no place
        waiting: chance that an accepted customer waits
        mean_customers: mean number in service or waiting
        mean_wait: mean time of an accepted customer in the queue, its service left out
        throughput: rate of accepted customers
        distribution: chance of each number in the system (by customers)

    Examples:
        >>> import qjax
        >>> found = qjax.finite_queue(arrival_rate=3.5, service_rate=1.0, servers=4, places=10)

    Source:
        L. Kleinrock, Queueing Systems, volume 1 (1975), chapter 3.
    """

def log_erlang_b(load: Numbers, servers: Numbers, *, max_servers: Numbers | None = None) -> Array:
    """The logarithm of Erlang B, accurate where B itself underflows. It is −inf at load 0.

    Arguments:
        load: offered traffic in erlangs (a finite number >= 0)
        servers: number of servers (a finite number >= 0)
        max_servers: never needed

    Results:
        log_erlang_b: natural logarithm of Erlang B

    Examples:
        >>> import qjax
        >>> found = qjax.log_erlang_b(load=10.0, servers=12)

    Source:
        A. K. Erlang, Solution of some problems in the theory of probabilities of significance in automatic
            telephone exchanges (1917); for real servers, D. Jagerman, Some properties of the Erlang loss
            function, BSTJ 53 (1974).
    """
