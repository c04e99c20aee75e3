"""Radio cells: from a link budget or CQI counters to the resource blocks that users need, and to blocking and drops."""
# Written by `make stubs`.

from typing import Literal

from qjax._declare.typed import Numbers
from qjax.models.radio import Coverage
from qjax.models.radio.blocks import RadioDemand, demand
from qjax.models.radio.cqi import block_rates
from qjax.models.resource.chain import SignalsChain

__all__ = ["Coverage", "RadioDemand", "SignalsChain", "block_rates", "cell", "coverage", "demand"]

def cell(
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
    method: Literal["elimination", "fast"] = ...,
    max_servers: Numbers | None = None,
    max_capacity: Numbers | None = None,
) -> SignalsChain:
    """A radio cell whose sessions each need a bit rate: its blocking and its drops.

    This is `resource.signals_chain` with `radio.demand(shares, block_rates, bitrate)` as the demand of a new session,
    and also after each change of band. A user in a band of rate 0 is blocked or dropped at any capacity. Blocks are
    whole, so the results are step functions of `bitrate` and `block_rates`, with a gradient of 0.

    Arguments:
        arrival_rate: rate of new sessions (a finite number >= 0)
        service_rate: one over a session's mean length (a finite number > 0)
        signal_rate: rate at which each user's band is drawn anew, as it moves (a finite number >= 0)
        shares: share or count of the users in each band (a finite number >= 0 per band)
        block_rates: bit/s that one resource block carries in each band (a finite number >= 0 per band)
        bitrate: bit/s that each session needs (a finite number > 0)
        servers: the most sessions at once (a finite number >= 0)
        capacity: resource blocks of the cell (a finite number >= 0)
        guard: the units that a new arrival must leave free; a customer may take them at a signal (a finite
            number >= 0; default 0)
        method: elimination solves the chain to round-off; fast iterates to about 1% (elimination or fast;
            default fast)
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
        >>> found = qjax.radio.cell(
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

    Source:
        The method is not the paper's. The system is that of E. Sopin, K. Ageev and K. Samouylov,
            Approximate analysis of the limited resources queuing system with signals, ECMS 2019,
            doi:10.7148/2019-0462.
    """

def coverage(*, edge_sinr: Numbers, exponent: Numbers, shadowing: Numbers, thresholds: Numbers) -> Coverage:
    """The share of a cell's users in each band of SINR, from a link budget.

    Users are uniform on a disc. At the share d of its radius, the SINR in dB is normal, with the mean
    edge_sinr − 10 exponent log10 d and the deviation `shadowing`. There is one band more than there are thresholds, and
    a user exactly at a threshold is in the band above it. Interference does not change with the load or the place.

    Arguments:
        edge_sinr: the mean SINR at the cell's edge, in dB (a finite number)
        exponent: the exponent of the path loss (a finite number > 0)
        shadowing: the standard deviation of the shadowing, in dB (a finite number >= 0)
        thresholds: the least SINR of each band but the lowest, in dB and rising (a finite number per
            threshold)

    Results:
        shares: share of users in each band, the lowest first (by band)
        outage: share of users below the first threshold

    Examples:
        >>> import qjax
        >>> found = qjax.radio.coverage(
        ...     edge_sinr=3.0,
        ...     exponent=3.5,
        ...     shadowing=7.0,
        ...     thresholds=[-6.0, 1.0, 8.0, 16.0],
        ... )

    Source:
        Jakes's area coverage of a cell with log-normal shadowing, taken at every threshold.
    """
