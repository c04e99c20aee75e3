"""What the machine offers, and refusing work that cannot fit."""

import functools
import os
from pathlib import Path

import psutil

from qjax._messages import readable_bytes


def cores() -> int:
    """The processor cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def memory_limit() -> int:
    """The bytes of host memory that this process may use, a container's limit included."""
    total = int(psutil.virtual_memory().total)
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


class TooLargeError(ValueError):
    """A request needs more memory or disk than there is. Raised before anything is allocated."""


def require_memory(needed: float, what: str, advice: str) -> None:
    """Refuse `what` if its `needed` bytes exceed three quarters of the memory."""
    if needed > 2**26 and needed > 0.75 * (limit := memory_limit()):
        raise TooLargeError(
            f"{what} would need about {readable_bytes(needed)} of memory, and this machine has "
            f"{readable_bytes(limit)}. {advice}"
        )
