"""Radio cells: from a link budget or CQI counters to the resource blocks that users need, and to blocking and drops."""

from qjax.models.radio import Coverage, RadioDemand, block_rates, cell, coverage, demand
from qjax.models.resource import SignalsChain

__all__ = ["Coverage", "RadioDemand", "SignalsChain", "block_rates", "cell", "coverage", "demand"]
