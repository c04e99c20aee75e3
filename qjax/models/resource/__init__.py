"""A loss system whose customers each need a server and a random number of units, with or without signals.

Sopin, Ageev and Samouylov, "Approximate analysis of the limited resources queuing system with signals", ECMS 2019,
doi:10.7148/2019-0462. Equation numbers are the paper's.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.compiler import LARGE_PRODUCTS, OLDER_EMITTERS
from qjax._declare import (
    Attempt,
    Choice,
    Efforts,
    Extent,
    LawOf,
    LawPerClass,
    Number,
    Size,
    Tuning,
    interpolate,
    towards_traffic,
)
from qjax._engine import model
from qjax._numerics import chains
from qjax._numerics.ranges import POSITIVE
from qjax._numerics.special import precision, ratio
from qjax.dist import Discrete, Geometric
from qjax.models import literature
from qjax.models.resource import by_aggregation, by_elimination, solvers
from qjax.models.resource.all_capacities import ALL_CAPACITIES
from qjax.models.resource.chain import SignalsChain
from qjax.models.resource.product_form import FLOAT32, FLOAT64, Cell, Demand, Tolerance
from qjax.models.resource.solvers import Loss, Signals, Traffic

_MIN_FFT_CAPACITY = 32  # below this, direct convolution is the faster
_SIZES: dict[str, Any] = {
    "servers": Size("N, the most customers at once", bounds=("max_servers",)),
    "capacity": Size("R, units of the resource", bounds=("max_capacity",)),
}
SIGNAL_PARAMETERS: dict[str, Any] = {
    "arrival_rate": Number("λ, arrival rate", traffic=True),
    "service_rate": Number("μ, service rate", POSITIVE),
    "signal_rate": Number("γ, rate of signals to each customer"),
    "demand": LawOf("units that an arrival needs"),
    "signal_demand": LawOf("units that a customer needs after a signal"),
    **_SIZES,
}


def _by_fft(method: str, capacity: int, effort: int) -> bool:
    """Whether a point takes the FFT path. One that misses its tolerance there is computed directly, at effort 1."""
    return effort == 0 and (method == "fft" or (method == "auto" and capacity >= _MIN_FFT_CAPACITY))


def _tolerance(method: str, capacity: Extent, effort: int, for_float32: bool) -> Tolerance | None:
    """Return the tolerance of the FFT path, or None for the direct path. An FFT in float32 would be too rough."""
    if not _by_fft(method, capacity.bound, effort) or precision().bits < 64:
        return None
    return FLOAT32 if for_float32 else FLOAT64


def _work(servers: int, capacity: int, method: str, effort: int, values: Any) -> float:
    """Return about how many operations one point in product form takes."""
    by_point = np.sum(values["loads"], -1) if "loads" in values else values.get("arrival_rate", np.inf)
    offered = np.max(by_point, initial=0)
    slowest = np.min(values.get("service_rate", 1))
    load = offered / slowest if slowest > 0 else np.inf  # a search over that rate starts at 0
    # A series ends where its terms underflow, which is some 40 standard deviations above the load.
    terms = min(servers, load + 40 * np.sqrt(load) + 200)
    return terms * capacity * (2 if _by_fft(method, capacity, effort) else capacity / 2)


_SOLVER: dict[str, Any] = {
    "method": Choice("fft is fast and good to 1e-13; direct is good for any small value", ("auto", "fft", "direct")),
    "operations": _work,
    "efforts": Efforts(2, traced=(0, 1), wants_float64=_by_fft),
    "footprint": lambda servers, capacity: 2 * servers + (capacity + 1) * (20 + 5 * capacity**0.5),
}
_SIGNALS_EXAMPLE = {
    "arrival_rate": 8.0,
    "service_rate": 1.0,
    "signal_rate": 2.0,
    "demand": Geometric(mean=4.0),
    "signal_demand": Geometric(mean=3.0),
    "servers": 12,
    "capacity": 40,
}


def _at_whole(
    laws: Sequence[Discrete], whole_servers: Any, whole_capacity: Any, servers: Extent, capacity: Extent
) -> tuple[Cell, list[Demand]]:
    """Return the cell of these whole sizes, and the `laws` as tables on its units."""
    cell = Cell(jnp.asarray(whole_servers, float), whole_capacity, servers.bound, capacity.bound)
    length = capacity.bound + 1
    return cell, [Demand(cell.within(law.pmf(length)), law.tail(length)) for law in laws]


def _solve(
    solver: Callable[..., Any],
    traffic: Array,
    laws: Sequence[Discrete],
    servers: Extent,
    capacity: Extent,
    fft: Tolerance | None,
) -> Any:
    """Return the attempt of `solver(cell, demands, fft)`, interpolated between whole sizes.

    `traffic` is the argument that `solver` reads through `towards_traffic`.
    """

    def at_whole(whole_servers: Any, whole_capacity: Any) -> Any:
        return solver(*_at_whole(laws, whole_servers, whole_capacity, servers, capacity), fft)

    blended = not (servers.whole and capacity.whole)
    return interpolate(at_whole, servers, capacity, kept_off_zero=[traffic]).attempt(blended)


@model(
    "resource.loss",
    source=literature.SIGNALS,
    tuning=Tuning(block_factor=8),
    all_sizes=ALL_CAPACITIES,
    loads=Number("ρ, offered erlangs", axes=("class",), traffic=True),
    demands=LawPerClass("units that a customer needs"),
    **_SIZES,
    **_SOLVER,
    example={"loads": [8.0, 3.0], "demands": [Geometric(mean=2.0), Geometric(mean=4.0)], "servers": 15, "capacity": 40},
)
def loss(
    *,
    loads: Array,
    demands: Sequence[Discrete],
    servers: Extent,
    capacity: Extent,
    method: str = "auto",
    effort: int,
    for_float32: bool = False,
) -> Attempt[Loss]:
    """A loss system with random resource requirements: the exact product form, equations (1) to (8).

    A customer is lost if every server is busy or its demand exceeds the free units.
    """
    return _solve(
        functools.partial(solvers.loss, towards_traffic(loads, servers, capacity)),
        loads,
        demands,
        servers,
        capacity,
        _tolerance(method, capacity, effort, for_float32),
    )


@model(
    "resource.signals",
    source=literature.SIGNALS,
    tuning=Tuning(block_factor=16),
    **SIGNAL_PARAMETERS,
    **_SOLVER,
    example=_SIGNALS_EXAMPLE,
)
def signals(
    *,
    arrival_rate: Array,
    service_rate: Array,
    signal_rate: Array,
    demand: Discrete,
    signal_demand: Discrete,
    servers: Extent,
    capacity: Extent,
    method: str = "auto",
    effort: int,
    for_float32: bool = False,
) -> Attempt[Signals]:
    """Random demands with signals, by the paper's two flows. Plan with `resource.signals_chain`.

    At a signal a customer frees its units and draws a new demand. Equations (1) to (9) treat it as a fresh arrival of
    a second class, of load Ñγ/(μ + γ), which overstates both kinds of loss twofold and more.
    """
    load = ratio(towards_traffic(arrival_rate, servers, capacity), service_rate)
    return _solve(
        lambda cell, laws, fft: solvers.two_flow(cell, Traffic(load, ratio(signal_rate, service_rate), *laws), fft),
        arrival_rate,
        (demand, signal_demand),
        servers,
        capacity,
        _tolerance(method, capacity, effort, for_float32),
    )


@model(
    "resource.signals_refined",
    source=literature.system_of(literature.SIGNALS),
    tuning=Tuning(block_factor=4),
    **SIGNAL_PARAMETERS,
    **_SOLVER,
    example=_SIGNALS_EXAMPLE,
)
def signals_refined(
    *,
    arrival_rate: Array,
    service_rate: Array,
    signal_rate: Array,
    demand: Discrete,
    signal_demand: Discrete,
    servers: Extent,
    capacity: Extent,
    method: str = "auto",
    effort: int,
    for_float32: bool = False,
) -> Attempt[Signals]:
    """Random demands with signals, by a closer product form. Plan with `resource.signals_chain`.

    It allows for the server and units that a signalled customer frees, and overstates `termination` by up to a third.
    With a weight w_j per holding size and g_j the chance that j more units fit, it solves
    (μ + γ) w_j = λ p1_j + γ p2_j Σ_i w_i g_max(i,j) / g_j, where p1 and p2 are `demand` and `signal_demand`.
    """
    load = ratio(towards_traffic(arrival_rate, servers, capacity), service_rate)
    return _solve(
        lambda cell, laws, fft: solvers.refined(cell, Traffic(load, ratio(signal_rate, service_rate), *laws), fft),
        arrival_rate,
        (demand, signal_demand),
        servers,
        capacity,
        _tolerance(method, capacity, effort, for_float32),
    )


GUARD = Size("the units that a new arrival must leave free; a customer may take them at a signal")


def _aggregates(method: str, effort: int) -> bool:
    """Whether the chain is solved by aggregation. A point at which that does not converge is eliminated after all."""
    return method == "fast" and effort == 0


def _chain_footprint(servers: int, capacity: int, method: str, effort: int) -> float:
    """Return about how many numbers one solution of the chain holds."""
    if _aggregates(method, effort):
        return by_aggregation.numbers_held(servers + 1, capacity + 1)
    return chains.numbers_held(servers + 1, capacity + 1)


def _chain_operations(servers: int, capacity: int, method: str, effort: int) -> float:
    """Return about how many operations one solution of the chain takes."""
    if _aggregates(method, effort):
        return by_aggregation.operations(servers + 1, capacity + 1)
    return 2 * chains.operations(servers + 1, capacity + 1)


CHAIN_DECLARATION: dict[str, Any] = {
    "guard": GUARD,
    "method": Choice("elimination solves the chain to round-off; fast iterates to about 1%", ("elimination", "fast")),
    "footprint": _chain_footprint,
    "operations": _chain_operations,
    # The rare states that the iteration divides by can be far below the range of float32.
    "efforts": Efforts(2, wants_float64=_aggregates),
    "tuning": Tuning(costly=True, preview={"method": "fast"}, cpu_options=LARGE_PRODUCTS | OLDER_EMITTERS),
    "implied_limits": {"blocking": 0.999},
}
"""The arguments of `model` for any model that is computed by `signals_chain.function`."""


@model(
    "resource.signals_chain",
    source=literature.system_of(literature.SIGNALS),
    **SIGNAL_PARAMETERS,
    **CHAIN_DECLARATION,
    example=_SIGNALS_EXAMPLE | {"servers": 8, "capacity": 24, "guard": 2},
)
def signals_chain(
    *,
    arrival_rate: Array,
    service_rate: Array,
    signal_rate: Array,
    demand: Discrete,
    signal_demand: Discrete,
    servers: Extent,
    capacity: Extent,
    guard: Extent = 0,  # type: ignore[assignment]
    method: str = "elimination",
    effort: int,
    for_float32: bool = False,
) -> Attempt[SignalsChain]:
    """Random demands with signals, by a chain that follows the real system. The one to plan with.

    The chain is on the number of customers and the units that they occupy. An arrival is let in only if it leaves
    `guard` units free, which trades blocking for fewer drops. Elimination takes O(servers × capacity³). Use
    `method="fast"` for sweeps and training: it solves the same chain to about 1%, many times faster.
    """
    load = ratio(towards_traffic(arrival_rate, servers, capacity), service_rate)
    aggregates = _aggregates(method, effort)

    def system_of(rates: Any, laws: Any, whole_sizes: Any) -> tuple[Cell, Traffic, Any]:
        whole_servers, whole_capacity, whole_guard = whole_sizes
        known_capacity = capacity.value if isinstance(capacity.value, int) else whole_capacity
        cell, demands = _at_whole(laws, whole_servers, known_capacity, servers, capacity)
        return cell, Traffic(*rates, *demands), whole_guard

    def at_whole(*whole_sizes: Any) -> Any:
        sizes = [jnp.asarray(size, float) for size in whole_sizes]
        numbers = (load, ratio(signal_rate, service_rate)), (demand, signal_demand), sizes
        return by_aggregation.solve(system_of, *numbers) if aggregates else by_elimination.solve(*system_of(*numbers))

    tables = [law.pmf(capacity.bound + 1) for law in (demand, signal_demand)]
    kept_off_zero = [arrival_rate, signal_rate, *tables]
    found = interpolate(at_whole, servers, capacity, guard, in_turn=True, kept_off_zero=kept_off_zero)
    if aggregates:
        return Attempt(found.result, (~found.converged).astype(jnp.int8))
    return Attempt(found, 0)
