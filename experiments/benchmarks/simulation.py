"""Events per second of qjax, Ciw and a plain Numba loop on the Erlang loss system, which all three can express.

An event is an arrival or a departure. qjax runs its general simulator of signals, with a signal rate of 0, and is not
credited for its warm-up or charged for compiling. The Numba loop keeps only a count of customers, on one core.
"""

from collections.abc import Callable
from functools import partial

import ciw
import jax
import numba
import numpy as np

import qjax
from experiments.benchmarks.timing import timed
from qjax.simulate.declare import EVENTS, REPLICATIONS

LOAD, SERVERS = 9.0, 10
CIW_TIME, NUMBA_EVENTS = 10_000, 20_000_000


def with_qjax(seed: int) -> tuple[int, float]:
    """The events of a run at the default settings, and its blocking."""
    one = qjax.dist.Geometric(mean=1)
    system = {"service_rate": 1, "signal_rate": 0, "demand": one, "signal_demand": one}
    found = qjax.simulate.signals(seed, arrival_rate=LOAD, servers=SERVERS, capacity=SERVERS, **system)
    return EVENTS * REPLICATIONS, float(found.mean.blocking)


def with_ciw(seed: int) -> tuple[int, float]:
    """The same, from Ciw's records."""
    ciw.seed(seed)
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(LOAD)],
        service_distributions=[ciw.dists.Exponential(1.0)],
        number_of_servers=[SERVERS],
        queue_capacities=[0],
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(CIW_TIME)
    arrivals, accepted = simulation.nodes[0].number_of_individuals, simulation.nodes[0].number_accepted_individuals
    return arrivals + accepted, 1 - accepted / arrivals


@numba.njit(fastmath=True)
def with_numba(seed: int) -> tuple[int, float]:
    """The same, from the jump chain."""
    np.random.seed(seed)
    busy = arrivals = blocked = 0
    for _ in range(NUMBA_EVENTS):
        if np.random.random() * (LOAD + busy) >= LOAD:
            busy -= 1
        else:
            arrivals += 1
            blocked += busy == SERVERS
            busy += busy < SERVERS
    return NUMBA_EVENTS, blocked / arrivals


def _rate(simulate: Callable[[int], tuple[int, float]], exact: float) -> float:
    """The best of three runs, of which the first may compile. Each must find Erlang's blocking."""
    rates = []
    for seed in range(3):
        seconds, (events, blocking) = timed(partial(simulate, seed))
        rates.append(events / seconds)
        np.testing.assert_allclose(blocking, exact, rtol=0.06)
    return max(rates)


def run() -> list[tuple[str, str]]:
    """Rows of label and figure."""
    with jax.enable_x64(True):
        exact = float(qjax.erlang_b(LOAD, SERVERS))
    ours, theirs, loop = (_rate(simulate, exact) for simulate in (with_qjax, with_ciw, with_numba))
    return [
        (f"simulate.signals, {LOAD:g} erlangs on {SERVERS} servers", f"{ours:,.0f} events/s"),
        ("Ciw", f"{theirs:,.0f} events/s"),
        ("a plain Numba loop", f"{loop:,.0f} events/s"),
        ("qjax against Ciw (target 30×)", f"{ours / theirs:.0f}×"),
        ("qjax against the Numba loop", f"{ours / loop:.2f}×"),
    ]
