"""Counts the points whose status is not OK, for one warning at the end."""

import collections
import threading
import warnings
from collections.abc import Mapping

import numpy as np

from qjax._engine.grid import Region
from qjax.sweep.job import Job
from qjax.sweep.status import Status, SweepWarning


class Trouble:
    """How many points have each bad status, and which is the first."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.counts: collections.Counter[int] = collections.Counter()
        self.first: tuple[int, ...] | None = None
        self._lock = threading.Lock()

    def add(self, region: Region, status: np.ndarray) -> None:
        """Count the statuses of one region. Any thread may call this."""
        if np.count_nonzero(status):
            bad = status != Status.OK
            codes, counts = np.unique(status[bad], return_counts=True)
            inside = np.unravel_index(np.argmax(bad), status.shape) if region else ()
            index = tuple(part.start + int(offset) for part, offset in zip(region, inside, strict=True))
            self.count(dict(zip(codes.tolist(), counts.tolist(), strict=True)), index)

    def count(self, counts: Mapping[int, int], first: tuple[int, ...]) -> None:
        """Add so many points with each bad status, of which the first is at this index."""
        with self._lock:
            self.counts.update(counts)
            self.first = min(self.first or first, first)

    def warn(self, variable: str = "status") -> None:
        """Issue one warning, at the user's own line, if any point is in trouble. It names the result's `variable`."""
        if self.first is not None:
            counts = sorted(self.counts.items())
            kinds = ", ".join(f"{n:,} {Status(code).words}" for code, n in counts)
            warnings.warn(
                f"{self.counts.total():,} of {self.job.space.size:,} points are in trouble ({kinds}); "
                f"see `{variable}`. The first is at {self.job.explain(self.first)}",
                SweepWarning,
                stacklevel=3,
            )
