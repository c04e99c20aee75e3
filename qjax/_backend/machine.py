"""What the machine offers, and refusing work that cannot fit."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

from qjax._errors import TooLargeError
from qjax._messages import readable_bytes

OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_ALWAYS_THERE = 2**26  # bytes that are granted without asking the system
WORK_LIMIT = 1e11
"""The most operations for one point: a minute or two on one core. The variable QJAX_WORK_LIMIT sets another."""


def _group_folders(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's Linux control group and of all groups above it. Each may set a limit."""
    with contextlib.suppress(OSError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # version 2 has one tree for all controllers
                root = GROUPS
            elif controller in controllers.split(","):
                root = GROUPS / controller
            else:
                continue
            own = Path(group.lstrip("/"))
            yield from (root / part for part in (own, *own.parents))


def _numbers(*files: Path) -> list[float]:
    """Return the numbers in a control group's files, or an empty list if a file is missing or sets no limit."""
    try:
        numbers = [float(word) for file in files for word in file.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


@functools.cache
def _quota() -> float:
    """Return how many cores' worth of time a container or a batch system grants; infinite if there is no limit."""
    quota = math.inf
    for folder in _group_folders("cpu"):
        found = _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        if len(found) == 2:
            granted_time, period = found
            quota = min(quota, granted_time / period)
    return quota


def cores() -> int:
    """Return the number of processor cores that this process may use."""
    visible = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(visible, _quota()))


@functools.cache
def _granted_memory() -> float:
    """Return the bytes of the machine's memory, or fewer if a control group sets a limit."""
    limits = [psutil.virtual_memory().total]
    for folder in _group_folders("memory"):
        limits += _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes")
    return min(limits)


def _address_space() -> float:
    """Return the bytes that `ulimit -v` leaves for data; infinite if it sets no limit."""
    if not hasattr(psutil, "RLIMIT_AS"):
        return math.inf
    limit, _ = psutil.Process().rlimit(psutil.RLIMIT_AS)
    if limit < 0:
        return math.inf
    taken = psutil.Process().memory_info()
    untouched = taken.vms - taken.rss  # libraries and threads reserve much address space that they never use
    return max(limit - untouched, _ALWAYS_THERE)


def memory_limit() -> int:
    """Return the bytes of host memory that this process may use, under any container, batch system or `ulimit -v`."""
    return int(min(_granted_memory(), _address_space()))


def require_memory(needed: float, what: str, advice: str) -> None:
    """Raise a TooLargeError if `needed` bytes exceed three quarters of the host's memory.

    The message begins with `what` and ends with `advice`.
    """
    if needed > _ALWAYS_THERE and needed > 0.75 * memory_limit():
        raise TooLargeError(
            f"{what} would need about {readable_bytes(needed)} of memory, and this process may use "
            f"{readable_bytes(memory_limit())}. {advice}"
        )


def work_limit() -> float:
    """Return the most operations that one point may take."""
    text = os.environ.get("QJAX_WORK_LIMIT") or WORK_LIMIT
    try:
        limit = float(text)
    except ValueError:
        limit = math.nan
    if not limit > 0:
        raise ValueError(f"QJAX_WORK_LIMIT must be a number of operations above 0, or inf, got {text!r}")
    return limit


def require_work(operations: float, what: str) -> None:
    """Raise a TooLargeError that names `what` if one point takes more `operations` than `work_limit` allows."""
    limit = work_limit()
    if operations > limit:
        raise TooLargeError(
            f"{what} would take about {operations:.1g} operations a point, some {operations / 6e10:,.1f} minutes, and "
            f"the limit is {limit:.3g}. Use smaller sizes or a coarser unit, or lift it with QJAX_WORK_LIMIT=inf."
        )
