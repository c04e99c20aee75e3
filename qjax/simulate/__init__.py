"""Event simulators of the real systems, which check the models at your own parameters.

Each takes a PRNG key, its model's arguments, `events` and `replications`, and returns a `Simulation`.
"""

from qjax.simulate.cell import cell
from qjax.simulate.declare import SimulationWarning
from qjax.simulate.estimates import Simulation
from qjax.simulate.fractional import fractional
from qjax.simulate.network import network
from qjax.simulate.overflow import overflow
from qjax.simulate.priority import priority
from qjax.simulate.queue import queue
from qjax.simulate.retrial import retrial
from qjax.simulate.signals import signals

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
