"""Counts the points whose status is not OK, for one warning at the end."""

import collections
import threading
import warnings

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
            with self._lock:
                self.counts.update(dict(zip(codes.tolist(), counts.tolist(), strict=True)))
                self.first = min(self.first or index, index)

    def warn(self) -> None:
        """Issue one warning if any point is in trouble. It points at the line that called `qjax.sweep`."""
        if self.first is not None:
            counts = sorted(self.counts.items())
            kinds = ", ".join(f"{n:,} {Status(code).words}" for code, n in counts)
            warnings.warn(
                f"{self.counts.total():,} of {self.job.space.size:,} points are in trouble ({kinds}); see `status`. "
                f"The first is at {self.job.explain(self.first)}",
                SweepWarning,
                stacklevel=3,
            )
