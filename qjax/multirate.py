"""Links that classes of calls share, and groups of them that overflow to a secondary link."""

from qjax.models.multirate import (
    AllocationUnits,
    BurstyLink,
    Link,
    Overflow,
    OverflowChain,
    allocation_units,
    bursty,
    link,
    overflow,
    overflow_chain,
)

__all__ = [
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
