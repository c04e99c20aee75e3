"""A radio cell: the system of `simulate.signals`, with the demands of `radio.demand`."""

from jax import Array

from qjax._declare import Extent
from qjax.models import radio, resource
from qjax.simulate.declare import BLOCK_NUMBERS, EVENTS, REPLICATIONS, simulator, with_whole_sizes
from qjax.simulate.estimates import Simulation
from qjax.simulate.signals import signals


@simulator(
    "cell",
    example=radio.cell.example,
    footprint=lambda servers, replications: replications * (2 * servers + BLOCK_NUMBERS),
    requires=radio.CELL_REQUIRES,
    **with_whole_sizes(radio.CELL_PARAMETERS | {"guard": resource.GUARD}),
)
def cell(
    key: Array,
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
    events: Array = EVENTS,
    replications: int = REPLICATIONS,
) -> Simulation:
    """Simulate the system of `radio.cell`, in which each user's band is drawn on arrival and again at each signal."""
    law = radio.RadioDemand.unchecked(shares=shares, block_rates=block_rates, bitrate=bitrate)
    return signals.function(  # type: ignore[no-any-return]
        key,
        arrival_rate=arrival_rate,
        service_rate=service_rate,
        signal_rate=signal_rate,
        demand=law,
        signal_demand=law,
        servers=servers,
        capacity=capacity,
        guard=guard,
        events=events,
        replications=replications,
    )
