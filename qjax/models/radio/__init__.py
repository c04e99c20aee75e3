"""Radio cells: from a link budget or CQI counters to the resource blocks that users need, and to blocking and drops."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from jax import Array

from qjax._declare import Attempt, Extent, Field, Number, Requirement, Size, result
from qjax._engine import model
from qjax._numerics.ranges import POSITIVE, REAL
from qjax.models import literature
from qjax.models.radio.blocks import SHARES_RULE, RadioDemand, demand
from qjax.models.radio.cqi import block_rates
from qjax.models.radio.sinr import band_shares
from qjax.models.resource import CHAIN_DECLARATION, SignalsChain, signals_chain

__all__ = ["Coverage", "RadioDemand", "block_rates", "cell", "coverage", "demand"]


@result
class Coverage(NamedTuple):
    """How a cell's users are spread over bands of SINR."""

    shares: Annotated[Array, Field("share of users in each band, the lowest first", ("band",), probability=True)]
    outage: Annotated[Array, Field("share of users below the first threshold", probability=True)]


def _rising(thresholds: Any) -> Any:
    """Return, for each threshold, whether it is at least the one before it."""
    before = np.maximum(np.arange(thresholds.shape[-1]) - 1, 0)
    return thresholds >= thresholds[..., before]


@model(
    "radio.coverage",
    source="Jakes's area coverage of a cell with log-normal shadowing, taken at every threshold.",
    edge_sinr=Number("the mean SINR at the cell's edge, in dB", REAL),
    exponent=Number("the exponent of the path loss", POSITIVE),
    shadowing=Number("the standard deviation of the shadowing, in dB"),
    thresholds=Number("the least SINR of each band but the lowest, in dB and rising", REAL, axes=("threshold",)),
    requires=[Requirement("thresholds", "be in rising order", _rising)],
    example={"edge_sinr": 3.0, "exponent": 3.5, "shadowing": 7.0, "thresholds": [-6.0, 1.0, 8.0, 16.0]},
    footprint=lambda lengths: 16 * lengths["threshold"],
)
def coverage(*, edge_sinr: Array, exponent: Array, shadowing: Array, thresholds: Array) -> Coverage:
    """The share of a cell's users in each band of SINR, from a link budget.

    Users are uniform on a disc. At the share d of its radius, the SINR in dB is normal, with the mean
    edge_sinr − 10 exponent log10 d and the deviation `shadowing`. There is one band more than there are thresholds, and
    a user exactly at a threshold is in the band above it. Interference does not change with the load or the place.
    """
    shares = band_shares(edge_sinr, exponent, shadowing, thresholds)
    return Coverage(shares, shares[0])


CELL_PARAMETERS: dict[str, Any] = {
    "arrival_rate": Number("rate of new sessions", traffic=True),
    "service_rate": Number("one over a session's mean length", POSITIVE),
    "signal_rate": Number("rate at which each user's band is drawn anew, as it moves"),
    "shares": Number("share or count of the users in each band", axes=("band",)),
    "block_rates": Number("bit/s that one resource block carries in each band", axes=("band",)),
    "bitrate": Number("bit/s that each session needs", POSITIVE),
    "servers": Size("the most sessions at once", bounds=("max_servers",)),
    "capacity": Size("resource blocks of the cell", bounds=("max_capacity",)),
}
CELL_REQUIRES = [Requirement("shares", SHARES_RULE, lambda shares: shares.sum(-1, keepdims=True) > 0)]


@model(
    "radio.cell",
    source=literature.system_of(literature.SIGNALS),
    **CELL_PARAMETERS,
    **CHAIN_DECLARATION,
    requires=CELL_REQUIRES,
    example={
        "arrival_rate": 4.0,
        "service_rate": 1.0,
        "signal_rate": 2.0,
        "shares": [0.1, 0.3, 0.6],
        "block_rates": [1.5e5, 3e5, 9e5],
        "bitrate": 1e6,
        "servers": 8,
        "capacity": 24,
        "guard": 2,
    },
)
def cell(
    *,
    arrival_rate: Array,
    service_rate: Array,
    signal_rate: Array,
    shares: Array,
    block_rates: Array,
    bitrate: Array,
    servers: Extent,
    capacity: Extent,
    guard: Extent = 0,  # type: ignore[assignment]
    method: str = "fast",
    effort: int,
    for_float32: bool = False,
) -> Attempt[SignalsChain]:
    """A radio cell whose sessions each need a bit rate: its blocking and its drops.

    This is `resource.signals_chain` with `radio.demand(shares, block_rates, bitrate)` as the demand of a new session,
    and also after each change of band. A user in a band of rate 0 is blocked or dropped at any capacity. Blocks are
    whole, so the results are step functions of `bitrate` and `block_rates`, with a gradient of 0.
    """
    law = RadioDemand.unchecked(shares=shares, block_rates=block_rates, bitrate=bitrate)
    return signals_chain.function(  # type: ignore[no-any-return]
        arrival_rate=arrival_rate,
        service_rate=service_rate,
        signal_rate=signal_rate,
        demand=law,
        signal_demand=law,
        servers=servers,
        capacity=capacity,
        guard=guard,
        method=method,
        effort=effort,
        for_float32=for_float32,
    )
