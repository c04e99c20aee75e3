"""Event simulators of the real systems, which check the models at your own parameters.

Each takes a PRNG key, its model's arguments, `events` and `replications`, and returns a `Simulation`.
"""
# Written by `make stubs`.

from typing import Protocol

from qjax._declare.typed import LawLike, Numbers
from qjax.simulate.declare import SimulationWarning
from qjax.simulate.estimates import Simulation

__all__ = [
    "Simulation",
    "SimulationWarning",
    "cell",
    "fractional",
    "network",
    "overflow",
    "priority",
    "queue",
    "retrial",
    "signals",
]

class _Cell(Protocol):
    def __call__(
        self,
        key: Numbers,
        *,
        arrival_rate: Numbers,
        service_rate: Numbers,
        signal_rate: Numbers,
        shares: Numbers,
        block_rates: Numbers,
        bitrate: Numbers,
        servers: Numbers,
        capacity: Numbers,
        guard: Numbers = ...,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_servers: Numbers | None = None,
        max_capacity: Numbers | None = None,
    ) -> Simulation:
        """Simulate the system of `radio.cell`, in which each user's band is drawn on arrival and again at each signal.

        Arguments:
            key: source of the random numbers (a PRNG key or a whole-number seed)
            arrival_rate: rate of new sessions (a finite number >= 0)
            service_rate: one over a session's mean length (a finite number > 0)
            signal_rate: rate at which each user's band is drawn anew, as it moves (a finite number >= 0)
            shares: share or count of the users in each band (a finite number >= 0 per band)
            block_rates: bit/s that one resource block carries in each band (a finite number >= 0 per band)
            bitrate: bit/s that each session needs (a finite number > 0)
            servers: the most sessions at once (a whole number >= 0)
            capacity: resource blocks of the cell (a whole number >= 0)
            guard: the units that a new arrival must leave free; a customer may take them at a signal (a whole
                number >= 0; default 0)
            events: events counted in each replication, rounded up to a multiple of 256 (a whole number in [1,
                10000000000]; default 100000)
            replications: independent runs, from whose spread the intervals come (a whole number >= 2; default
                32)
            max_servers: an upper bound on servers, needed only under jit or vmap
            max_capacity: an upper bound on capacity, needed only under jit or vmap

        Results:
            mean: the estimate of each field
            half_width: half the width of its 95% interval; for an event never seen, an upper bound
            seen: whether the run saw enough for that interval to hold
            rare: whether the run was too short for some field, whole distributions aside
            buffer_full: whether a buffer of the simulator itself filled, which biases the results
            converged: whether the warm-up reached a steady state, and no such buffer filled

        Examples:
            >>> import qjax
            >>> found = qjax.simulate.cell(
            ...     key=0,
            ...     arrival_rate=4.0,
            ...     service_rate=1.0,
            ...     signal_rate=2.0,
            ...     shares=[0.1, 0.3, 0.6],
            ...     block_rates=[150000.0, 300000.0, 900000.0],
            ...     bitrate=1000000.0,
            ...     servers=8,
            ...     capacity=24,
            ...     guard=2,
            ... )
        """
    def quietly(
        self,
        key: Numbers,
        *,
        arrival_rate: Numbers,
        service_rate: Numbers,
        signal_rate: Numbers,
        shares: Numbers,
        block_rates: Numbers,
        bitrate: Numbers,
        servers: Numbers,
        capacity: Numbers,
        guard: Numbers = ...,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_servers: Numbers | None = None,
        max_capacity: Numbers | None = None,
    ) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""

cell: _Cell
"""Simulate the system of `radio.cell`, in which each user's band is drawn on arrival and again at each signal."""

class _Fractional(Protocol):
    def __call__(
        self,
        key: Numbers,
        *,
        load: Numbers,
        demand: LawLike,
        capacity: Numbers = ...,
        at: Numbers | None = None,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_customers: Numbers | None = None,
    ) -> Simulation:
        """Simulate fractional resources: first come, first served, with exponential holding times and a queue.

        A demand above the capacity is turned away. An array `at` shares one run. The queue has no limit; the customers in
        service have `max_customers` places, by default far more than the load needs, and 4,096 if the load is traced.

        Arguments:
            key: source of the random numbers (a PRNG key or a whole-number seed)
            load: ρ, arrival rate times mean holding time (a finite number >= 0)
            demand: the amount that one customer holds (a law such as Exponential(mean), or a table of
                probabilities)
            capacity: C, the amount that the server has (a number >= 0, or infinity; default inf)
            at: the amount at which the law is evaluated (a finite number >= 0; default None)
            events: events counted in each replication, rounded up to a multiple of 256 (a whole number in [1,
                10000000000]; default 100000)
            replications: independent runs, from whose spread the intervals come (a whole number >= 2; default
                32)
            max_customers: an upper bound on load, needed only under jit or vmap

        Results:
            mean: the estimate of each field
            half_width: half the width of its 95% interval; for an event never seen, an upper bound
            seen: whether the run saw enough for that interval to hold
            rare: whether the run was too short for some field, whole distributions aside
            buffer_full: whether a buffer of the simulator itself filled, which biases the results
            converged: whether the warm-up reached a steady state, and no such buffer filled

        Examples:
            >>> import qjax
            >>> from qjax.dist import Exponential
            >>> found = qjax.simulate.fractional(
            ...     key=0,
            ...     load=0.8,
            ...     demand=Exponential(mean=5.0),
            ...     capacity=30.0,
            ...     at=12.0,
            ... )
        """
    def quietly(
        self,
        key: Numbers,
        *,
        load: Numbers,
        demand: LawLike,
        capacity: Numbers = ...,
        at: Numbers | None = None,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_customers: Numbers | None = None,
    ) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""

fractional: _Fractional
"""Simulate fractional resources: first come, first served, with exponential holding times and a queue."""

class _Network(Protocol):
    def __call__(
        self,
        key: Numbers,
        *,
        loads: Numbers,
        demands: Numbers,
        routes: Numbers,
        capacities: Numbers,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_capacity: Numbers | None = None,
    ) -> Simulation:
        """Simulate a loss network with fixed routes. The fields are those of `network.loss`.

        A call takes its demand on every link of its route for an exponential time of mean 1, or is lost. Each event also
        checks whether a call on a random route would fit, so a route with little or no load is measured too.

        Arguments:
            key: source of the random numbers (a PRNG key or a whole-number seed)
            loads: offered erlangs (a finite number >= 0 per route and class)
            demands: units that a call of each class takes on every link of its route (a whole number >= 1 per
                class)
            routes: the links that the calls of each route cross, numbered from 0 (a list of link numbers for
                each route, such as [[0], [1], [0, 1]])
            capacities: units of each link (a whole number >= 0 per link)
            events: events counted in each replication, rounded up to a multiple of 256 (a whole number in [1,
                10000000000]; default 100000)
            replications: independent runs, from whose spread the intervals come (a whole number >= 2; default
                32)
            max_capacity: an upper bound on capacities, needed only under jit or vmap

        Results:
            mean: the estimate of each field
            half_width: half the width of its 95% interval; for an event never seen, an upper bound
            seen: whether the run saw enough for that interval to hold
            rare: whether the run was too short for some field, whole distributions aside
            buffer_full: whether a buffer of the simulator itself filled, which biases the results
            converged: whether the warm-up reached a steady state, and no such buffer filled

        Examples:
            >>> import qjax
            >>> found = qjax.simulate.network(
            ...     key=0,
            ...     loads=[[6.0, 1.0], [4.0, 0.5], [3.0, 1.0]],
            ...     demands=[1, 2],
            ...     routes=[[0, 1], [1, 2], [0, 2]],
            ...     capacities=[16, 14, 12],
            ... )
        """
    def quietly(
        self,
        key: Numbers,
        *,
        loads: Numbers,
        demands: Numbers,
        routes: Numbers,
        capacities: Numbers,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_capacity: Numbers | None = None,
    ) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""

network: _Network
"""Simulate a loss network with fixed routes. The fields are those of `network.loss`."""

class _Overflow(Protocol):
    def __call__(
        self,
        key: Numbers,
        *,
        loads: Numbers,
        demands: Numbers,
        capacities: Numbers,
        queues: Numbers,
        secondary_capacity: Numbers,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_capacity: Numbers | None = None,
        max_queue: Numbers | None = None,
        max_secondary_capacity: Numbers | None = None,
    ) -> Simulation:
        """Simulate primary links with queues that overflow to a secondary loss link. Every class holds for a mean of 1.

        The fields are those of `multirate.overflow`, with the time congestion of each link. A class that offers no calls
        reports its time congestion as its blocking. The moments of the overflow are those of an infinite group fed by it.

        Arguments:
            key: source of the random numbers (a PRNG key or a whole-number seed)
            loads: A, offered erlangs (a finite number >= 0 per primary and class)
            demands: t, units that a call of each class takes (a whole number >= 1 per class)
            capacities: V, units of each primary (a whole number >= 0 per primary)
            queues: Q, units of each primary's queue (a whole number >= 0 per primary)
            secondary_capacity: V0, units of the secondary (a whole number >= 0)
            events: events counted in each replication, rounded up to a multiple of 256 (a whole number in [1,
                10000000000]; default 100000)
            replications: independent runs, from whose spread the intervals come (a whole number >= 2; default
                32)
            max_capacity: an upper bound on capacities, queues, secondary_capacity, needed only under jit or
                vmap
            max_queue: an upper bound on queues, needed only under jit or vmap
            max_secondary_capacity: an upper bound on secondary_capacity, needed only under jit or vmap

        Results:
            mean: the estimate of each field
            half_width: half the width of its 95% interval; for an event never seen, an upper bound
            seen: whether the run saw enough for that interval to hold
            rare: whether the run was too short for some field, whole distributions aside
            buffer_full: whether a buffer of the simulator itself filled, which biases the results
            converged: whether the warm-up reached a steady state, and no such buffer filled

        Examples:
            >>> import qjax
            >>> found = qjax.simulate.overflow(
            ...     key=0,
            ...     loads=[[9.0, 1.0, 3.0], [4.5, 2.25, 0.5]],
            ...     demands=[1, 2, 3],
            ...     capacities=[20, 10],
            ...     queues=[10, 10],
            ...     secondary_capacity=15,
            ... )
        """
    def quietly(
        self,
        key: Numbers,
        *,
        loads: Numbers,
        demands: Numbers,
        capacities: Numbers,
        queues: Numbers,
        secondary_capacity: Numbers,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_capacity: Numbers | None = None,
        max_queue: Numbers | None = None,
        max_secondary_capacity: Numbers | None = None,
    ) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""

overflow: _Overflow
"""Simulate primary links with queues that overflow to a secondary loss link. Every class holds for a mean of 1."""

class _Priority(Protocol):
    def __call__(
        self,
        key: Numbers,
        *,
        high_rate: Numbers,
        low_rate: Numbers,
        service_rate: Numbers,
        high_buffer: Numbers,
        low_buffer: Numbers,
        jump: Numbers,
        events: Numbers = ...,
        replications: Numbers = ...,
    ) -> Simulation:
        """Simulate jump priorities, with any jump table. The fields are those of `priority.exact`.

        Arguments:
            key: source of the random numbers (a PRNG key or a whole-number seed)
            high_rate: λ1, arrival rate of H-calls (a finite number >= 0)
            low_rate: λ2, arrival rate of L-calls (a finite number >= 0)
            service_rate: μ, service rate (a finite number > 0)
            high_buffer: R1, places in the H-buffer (a whole number >= 1)
            low_buffer: R2, places in the L-buffer (a whole number >= 0)
            jump: α, chance that an L-call arriving in state (h, l) jumps to the H-buffer (a finite number in
                [0, 1], or a table of them of shape (high_buffer, low_buffer + 1))
            events: events counted in each replication, rounded up to a multiple of 256 (a whole number in [1,
                10000000000]; default 100000)
            replications: independent runs, from whose spread the intervals come (a whole number >= 2; default
                32)

        Results:
            mean: the estimate of each field
            half_width: half the width of its 95% interval; for an event never seen, an upper bound
            seen: whether the run saw enough for that interval to hold
            rare: whether the run was too short for some field, whole distributions aside
            buffer_full: whether a buffer of the simulator itself filled, which biases the results
            converged: whether the warm-up reached a steady state, and no such buffer filled

        Examples:
            >>> import qjax
            >>> found = qjax.simulate.priority(
            ...     key=0,
            ...     high_rate=0.6,
            ...     low_rate=0.35,
            ...     service_rate=1.0,
            ...     high_buffer=4,
            ...     low_buffer=5,
            ...     jump=0.3,
            ... )
        """
    def quietly(
        self,
        key: Numbers,
        *,
        high_rate: Numbers,
        low_rate: Numbers,
        service_rate: Numbers,
        high_buffer: Numbers,
        low_buffer: Numbers,
        jump: Numbers,
        events: Numbers = ...,
        replications: Numbers = ...,
    ) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""

priority: _Priority
"""Simulate jump priorities, with any jump table. The fields are those of `priority.exact`."""

class _Queue(Protocol):
    def __call__(
        self,
        key: Numbers,
        *,
        load: Numbers,
        demand: LawLike,
        capacity: Numbers,
        at: Numbers | None = None,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_customers: Numbers | None = None,
    ) -> Simulation:
        """Simulate the first-come queue for fractional resources. The fields are those of `fractional.queue`.

        Arguments:
            key: source of the random numbers (a PRNG key or a whole-number seed)
            load: ρ, arrival rate times mean holding time (a finite number >= 0)
            demand: the amount that one customer holds (a law such as Exponential(mean), or a table of
                probabilities)
            capacity: C, the amount that the server has (a number >= 0, or infinity)
            at: the amount at which the law is evaluated (a finite number >= 0; default None)
            events: events counted in each replication, rounded up to a multiple of 256 (a whole number in [1,
                10000000000]; default 100000)
            replications: independent runs, from whose spread the intervals come (a whole number >= 2; default
                32)
            max_customers: an upper bound on load, needed only under jit or vmap

        Results:
            mean: the estimate of each field
            half_width: half the width of its 95% interval; for an event never seen, an upper bound
            seen: whether the run saw enough for that interval to hold
            rare: whether the run was too short for some field, whole distributions aside
            buffer_full: whether a buffer of the simulator itself filled, which biases the results
            converged: whether the warm-up reached a steady state, and no such buffer filled

        Examples:
            >>> import qjax
            >>> from qjax.dist import Exponential
            >>> found = qjax.simulate.queue(
            ...     key=0,
            ...     load=0.8,
            ...     demand=Exponential(mean=5.0),
            ...     capacity=30.0,
            ...     at=12.0,
            ... )
        """
    def quietly(
        self,
        key: Numbers,
        *,
        load: Numbers,
        demand: LawLike,
        capacity: Numbers,
        at: Numbers | None = None,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_customers: Numbers | None = None,
    ) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""

queue: _Queue
"""Simulate the first-come queue for fractional resources. The fields are those of `fractional.queue`."""

class _Retrial(Protocol):
    def __call__(
        self,
        key: Numbers,
        *,
        sources: Numbers,
        arrival_rate: Numbers,
        retrial_rate: Numbers,
        idle_failure_rate: Numbers,
        busy_failure_rate: Numbers,
        repair_rate: Numbers,
        service: LawLike,
        at: Numbers | None = None,
        count: Numbers | None = None,
        events: Numbers = ...,
        replications: Numbers = ...,
    ) -> Simulation:
        """Simulate retrials with collisions and breakdowns, with real draws of the service time.

        The fields are those of `retrial.exact`, `retrial.retrials` (given `count`) and `retrial.delays` (given `at`). An
        array of counts or times shares one run. Half the replications start empty and half with every source in the
        orbit, so a system with two regimes is reported as not converged.

        Arguments:
            key: source of the random numbers (a PRNG key or a whole-number seed)
            sources: N, number of sources (a whole number >= 1)
            arrival_rate: λ: each idle source calls at rate λ/N (a finite number >= 0)
            retrial_rate: σ: each customer in the orbit retries at rate σ/N (a finite number > 0)
            idle_failure_rate: γ0, failure rate of an idle server (a finite number >= 0)
            busy_failure_rate: γ1, failure rate of a busy server (a finite number >= 0)
            repair_rate: γ2, repair rate (a finite number >= 0)
            service: law of the service time (a continuous law such as Exponential(mean) or Gamma(mean, shape))
            at: the time at which the distribution functions are wanted (a finite number >= 0; default None)
            count: the number of retrials whose chance is wanted (a whole number >= 0; default None)
            events: events counted in each replication, rounded up to a multiple of 256 (a whole number in [1,
                10000000000]; default 100000)
            replications: independent runs, from whose spread the intervals come (a whole number >= 2; default
                32)

        Results:
            mean: the estimate of each field
            half_width: half the width of its 95% interval; for an event never seen, an upper bound
            seen: whether the run saw enough for that interval to hold
            rare: whether the run was too short for some field, whole distributions aside
            buffer_full: whether a buffer of the simulator itself filled, which biases the results
            converged: whether the warm-up reached a steady state, and no such buffer filled

        Examples:
            >>> import qjax
            >>> from qjax.dist import Exponential
            >>> found = qjax.simulate.retrial(
            ...     key=0,
            ...     sources=5,
            ...     arrival_rate=1.0,
            ...     retrial_rate=5.0,
            ...     idle_failure_rate=0.1,
            ...     busy_failure_rate=0.2,
            ...     repair_rate=1.0,
            ...     service=Exponential(mean=1.0),
            ... )
        """
    def quietly(
        self,
        key: Numbers,
        *,
        sources: Numbers,
        arrival_rate: Numbers,
        retrial_rate: Numbers,
        idle_failure_rate: Numbers,
        busy_failure_rate: Numbers,
        repair_rate: Numbers,
        service: LawLike,
        at: Numbers | None = None,
        count: Numbers | None = None,
        events: Numbers = ...,
        replications: Numbers = ...,
    ) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""

retrial: _Retrial
"""Simulate retrials with collisions and breakdowns, with real draws of the service time."""

class _Signals(Protocol):
    def __call__(
        self,
        key: Numbers,
        *,
        arrival_rate: Numbers,
        service_rate: Numbers,
        signal_rate: Numbers,
        demand: LawLike,
        signal_demand: LawLike,
        servers: Numbers,
        capacity: Numbers,
        guard: Numbers = ...,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_servers: Numbers | None = None,
        max_capacity: Numbers | None = None,
    ) -> Simulation:
        """Simulate the resource system with signals. The fields are those of `resource.signals`.

        A signalled customer keeps its server, frees its units and draws a new demand. If that does not fit, it is dropped.
        An arrival must leave `guard` units free.

        Arguments:
            key: source of the random numbers (a PRNG key or a whole-number seed)
            arrival_rate: λ, arrival rate (a finite number >= 0)
            service_rate: μ, service rate (a finite number > 0)
            signal_rate: γ, rate of signals to each customer (a finite number >= 0)
            demand: units that an arrival needs (a discrete law such as Geometric(mean), discretize(law, step)
                or a table of probabilities)
            signal_demand: units that a customer needs after a signal (a discrete law such as Geometric(mean),
                discretize(law, step) or a table of probabilities)
            servers: N, the most customers at once (a whole number >= 0)
            capacity: R, units of the resource (a whole number >= 0)
            guard: the units that a new arrival must leave free; a customer may take them at a signal (a whole
                number >= 0; default 0)
            events: events counted in each replication, rounded up to a multiple of 256 (a whole number in [1,
                10000000000]; default 100000)
            replications: independent runs, from whose spread the intervals come (a whole number >= 2; default
                32)
            max_servers: an upper bound on servers, needed only under jit or vmap
            max_capacity: an upper bound on capacity, needed only under jit or vmap

        Results:
            mean: the estimate of each field
            half_width: half the width of its 95% interval; for an event never seen, an upper bound
            seen: whether the run saw enough for that interval to hold
            rare: whether the run was too short for some field, whole distributions aside
            buffer_full: whether a buffer of the simulator itself filled, which biases the results
            converged: whether the warm-up reached a steady state, and no such buffer filled

        Examples:
            >>> import qjax
            >>> from qjax.dist import Geometric
            >>> found = qjax.simulate.signals(
            ...     key=0,
            ...     arrival_rate=8.0,
            ...     service_rate=1.0,
            ...     signal_rate=2.0,
            ...     demand=Geometric(mean=4.0, minimum=1.0),
            ...     signal_demand=Geometric(mean=3.0, minimum=1.0),
            ...     servers=12,
            ...     capacity=40,
            ... )
        """
    def quietly(
        self,
        key: Numbers,
        *,
        arrival_rate: Numbers,
        service_rate: Numbers,
        signal_rate: Numbers,
        demand: LawLike,
        signal_demand: LawLike,
        servers: Numbers,
        capacity: Numbers,
        guard: Numbers = ...,
        events: Numbers = ...,
        replications: Numbers = ...,
        max_servers: Numbers | None = None,
        max_capacity: Numbers | None = None,
    ) -> Simulation:
        """Run the simulation without warning of trouble. The caller should check the result's flags."""

signals: _Signals
"""Simulate the resource system with signals. The fields are those of `resource.signals`."""
