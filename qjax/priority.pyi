"""Two buffers before one server, where a low-priority call may jump to the high-priority buffer."""
# Written by `make stubs`.

from qjax._declare.typed import Numbers
from qjax.models.priority.system import Priority

__all__ = ["Priority", "exact", "merged"]

def exact(
    *,
    high_rate: Numbers,
    low_rate: Numbers,
    service_rate: Numbers,
    high_buffer: Numbers,
    low_buffer: Numbers,
    jump: Numbers,
    max_high_buffer: Numbers | None = None,
    max_low_buffer: Numbers | None = None,
) -> Priority:
    """Jump priorities: the exact stationary law, row by row in O(high_buffer × low_buffer).

    A buffer through which nothing flows reports a delay of 1/service_rate.

    Arguments:
        high_rate: λ1, arrival rate of H-calls (a finite number >= 0)
        low_rate: λ2, arrival rate of L-calls (a finite number >= 0)
        service_rate: μ, service rate (a finite number > 0)
        high_buffer: R1, places in the H-buffer (a finite number >= 1)
        low_buffer: R2, places in the L-buffer (a finite number >= 0)
        jump: α, chance that an L-call arriving in state (h, l) jumps to the H-buffer (a finite number in
            [0, 1], or a table of them of shape (high_buffer, low_buffer + 1))
        max_high_buffer: an upper bound on high_buffer, needed only under jit or vmap
        max_low_buffer: an upper bound on low_buffer, needed only under jit or vmap

    Results:
        distribution: chance of each state (by high and low)
        high_loss: chance that an H-call is lost
        low_loss: chance that an L-call is lost
        mean_high: mean number of calls in the H-buffer
        mean_low: mean number of calls in the L-buffer
        high_throughput: rate of calls through the H-buffer, jumpers included
        low_throughput: rate of calls through the L-buffer
        high_delay: mean time in the H-buffer, service included
        low_delay: mean time in the L-buffer, service included
        overall_delay: mean time in the system of all accepted calls

    Examples:
        >>> import qjax
        >>> found = qjax.priority.exact(
        ...     high_rate=0.6,
        ...     low_rate=0.35,
        ...     service_rate=1.0,
        ...     high_buffer=4,
        ...     low_buffer=5,
        ...     jump=0.3,
        ... )

    Source:
        Melikov, Rustamov, Jafarzade and Sztrik, Analysis of queueing models with state-dependent jump
            priorities, DCCN 2015.
    """

def merged(
    *,
    high_rate: Numbers,
    low_rate: Numbers,
    service_rate: Numbers,
    high_buffer: Numbers,
    low_buffer: Numbers,
    jump: Numbers,
    max_high_buffer: Numbers | None = None,
    max_low_buffer: Numbers | None = None,
) -> Priority:
    """Jump priorities: the paper's state-merging approximation, meant for high_rate ≫ low_rate.

    Each row is taken to be a birth-death chain in equilibrium (13), and the rows form another (15). `priority.exact`
    costs the same; use this one to study the approximation.

    Arguments:
        high_rate: λ1, arrival rate of H-calls (a finite number >= 0)
        low_rate: λ2, arrival rate of L-calls (a finite number >= 0)
        service_rate: μ, service rate (a finite number > 0)
        high_buffer: R1, places in the H-buffer (a finite number >= 1)
        low_buffer: R2, places in the L-buffer (a finite number >= 0)
        jump: α, chance that an L-call arriving in state (h, l) jumps to the H-buffer (a finite number in
            [0, 1], or a table of them of shape (high_buffer, low_buffer + 1))
        max_high_buffer: an upper bound on high_buffer, needed only under jit or vmap
        max_low_buffer: an upper bound on low_buffer, needed only under jit or vmap

    Results:
        distribution: chance of each state (by high and low)
        high_loss: chance that an H-call is lost
        low_loss: chance that an L-call is lost
        mean_high: mean number of calls in the H-buffer
        mean_low: mean number of calls in the L-buffer
        high_throughput: rate of calls through the H-buffer, jumpers included
        low_throughput: rate of calls through the L-buffer
        high_delay: mean time in the H-buffer, service included
        low_delay: mean time in the L-buffer, service included
        overall_delay: mean time in the system of all accepted calls

    Examples:
        >>> import qjax
        >>> found = qjax.priority.merged(
        ...     high_rate=0.6,
        ...     low_rate=0.35,
        ...     service_rate=1.0,
        ...     high_buffer=4,
        ...     low_buffer=5,
        ...     jump=0.3,
        ... )

    Source:
        Melikov, Rustamov, Jafarzade and Sztrik, Analysis of queueing models with state-dependent jump
            priorities, DCCN 2015.
    """
