"""Multirate links with a queue, and groups of them that overflow to a shared secondary link.

Głąbowski, Kmiecik and Stasiak, "Modelling overflow systems with queuing in primary resources" (QShine 2018,
doi:10.1007/978-3-030-14413-5_12). Equation numbers are the paper's.
"""

from qjax.models.multirate.bursts import BurstyLink, bursty
from qjax.models.multirate.hayward import OVERFLOW_PARAMETERS, Overflow, overflow
from qjax.models.multirate.secondary import OverflowChain, overflow_chain
from qjax.models.multirate.single import Link, link
from qjax.models.multirate.units import AllocationUnits, allocation_units

__all__ = [
    "OVERFLOW_PARAMETERS",
    "AllocationUnits",
    "BurstyLink",
    "Link",
    "Overflow",
    "OverflowChain",
    "allocation_units",
    "bursty",
    "link",
    "overflow",
    "overflow_chain",
]
