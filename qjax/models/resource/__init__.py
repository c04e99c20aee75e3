"""A loss system whose customers each need a server and a random number of units, with or without signals.

Sopin, Ageev and Samouylov, "Approximate analysis of the limited resources queuing system with signals". Equation
numbers are the paper's.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from qjax._declare import Choice, Extent, LawOf, LawPerClass, Number, Size, interpolate, model
from qjax._numerics import tuning
from qjax._numerics.ranges import POSITIVE
from qjax._numerics.special import precision
from qjax.dist import Discrete, Geometric
from qjax.models.resource import solvers
from qjax.models.resource.product_form import Demand, System
from qjax.models.resource.solvers import Loss, Path, Signals, Traffic

_SIZES: dict[str, Any] = {
    "servers": Size("N, the most customers at once", bounds=("max_servers",)),
    "capacity": Size("R, units of the resource", bounds=("max_capacity",)),
}
SIGNAL_PARAMETERS: dict[str, Any] = {
    "arrival_rate": Number("λ, arrival rate"),
    "service_rate": Number("μ, service rate", POSITIVE),
    "signal_rate": Number("γ, rate of signals to each customer"),
    "demand": LawOf("units that an arrival needs"),
    "signal_demand": LawOf("units that a customer needs after a signal"),
    **_SIZES,
}
_SOLVER: dict[str, Any] = {
    "method": Choice("fft is fast and good to 1e-13; direct is good for any small value", ("auto", "fft", "direct")),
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


def _solve(
    solver: Callable[..., Any], laws: Sequence[Discrete], servers: Extent, capacity: Extent, method: str, hasty: bool
) -> Any:
    """`solver(system, demands, path)` at the whole sizes around the given ones."""
    tables = [(law.pmf(capacity.bound + 1), law.tail(capacity.bound + 1)) for law in laws]
    wanted = method == "fft" or (method == "auto" and capacity.bound >= tuning.LEAST_FFT_CAPACITY)
    path = Path.DIRECT if not wanted or precision().bits < 64 else Path.FFT_OR_NAN if hasty else Path.FFT

    def at_whole(most: Any, units: Any) -> Any:
        system = System(jnp.asarray(most, float), units, servers.bound, capacity.bound)
        demands = [Demand(system.within(pmf), tail) for pmf, tail in tables]
        return solver(system, demands, path)

    return interpolate(at_whole, servers, capacity)


@model(
    "resource.loss",
    loads=Number("ρ, offered erlangs", axes=("class",)),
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
    hasty: bool = False,
) -> Loss:
    """A loss system with random resource requirements: the exact product form, equations (1) to (8).

    A customer is lost if every server is busy or its demand exceeds the free units.
    """
    return _solve(
        lambda system, laws, path: solvers.loss(system, loads, laws, path), demands, servers, capacity, method, hasty
    )


@model("resource.signals", **SIGNAL_PARAMETERS, **_SOLVER, example=_SIGNALS_EXAMPLE)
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
    hasty: bool = False,
) -> Signals:
    """Random resource requirements with signals: the paper's two-flow approximation, equations (1) to (9).

    At a signal a customer frees its units and draws a new demand. The paper treats it as a fresh arrival of a second
    class, of load Ñγ/(μ + γ), which overstates B2 and B3; `resource.signals_refined` is closer.
    """
    rates = arrival_rate / service_rate, signal_rate / service_rate
    return _solve(
        lambda system, laws, path: solvers.two_flow(system, Traffic(*rates, *laws), path),
        (demand, signal_demand),
        servers,
        capacity,
        method,
        hasty,
    )


@model("resource.signals_refined", **SIGNAL_PARAMETERS, **_SOLVER, example=_SIGNALS_EXAMPLE)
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
    hasty: bool = False,
) -> Signals:
    """Random resource requirements with signals, allowing for the server and units that a signalled customer frees.

    It keeps the product form, with a weight w_j per holding size and g_j the chance that j more units fit, and solves
    (μ + γ) w_j = λ p1_j + γ p2_j Σ_i w_i g_max(i,j) / g_j.
    """
    rates = arrival_rate / service_rate, signal_rate / service_rate
    return _solve(
        lambda system, laws, path: solvers.refined(system, Traffic(*rates, *laws), path),
        (demand, signal_demand),
        servers,
        capacity,
        method,
        hasty,
    )
