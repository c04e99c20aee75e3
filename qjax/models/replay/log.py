"""A log of requests, and the order of its events."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_EPS = np.finfo(np.float64).eps
_MAX_TIE = 1e-3  # of the mean duration


class RequestLog(NamedTuple):
    """Requests in any order. The first three arrays are (request,)."""

    arrivals: Array
    durations: Array
    demands: Array
    growth: Array
    """Divides the times between arrivals."""

    @property
    def starts(self) -> Array:
        """The arrival times as they are replayed: from the first, and divided by the growth."""
        return (self.arrivals - self.arrivals.min()) / self.growth

    @property
    def work(self) -> Array:
        """The units times the time that each request asks for."""
        return self.demands * self.durations

    @property
    def tie(self) -> Array:
        """Replayed times that are this close count as equal, so that 0.1 + 0.2 is 0.3, be it in 1970 or today."""
        mean_duration = self.durations.mean()
        of_stamps = _EPS * (abs(self.arrivals).max() + 4 * jnp.ptp(self.arrivals)) / self.growth
        return lax.stop_gradient(jnp.minimum(of_stamps + 1e-12 * mean_duration, _MAX_TIE * mean_duration))

    def event_order(self) -> Array:
        """Return the events in order of time: i for the arrival of request i, and i + requests for its ending.

        At one instant, the requests that came earlier end first. The arrivals then follow in the order given, and a
        request of no duration ends right after its own arrival.
        """
        count = len(self.arrivals)
        starts = self.starts
        ends = starts + jnp.maximum(self.durations - self.tie, self.durations / 2)
        arrival_ranks = 2 * jnp.arange(count, dtype=jnp.int32)
        lasting_ranks = jnp.where(ends > starts, -1, 2 * count)  # a duration may be lost in the round-off of its start
        end_ranks = jnp.where(self.durations > 0, lasting_ranks, arrival_ranks + 1)
        times = lax.stop_gradient(jnp.append(starts, ends))
        ranks = jnp.append(arrival_ranks, end_ranks)
        return lax.sort((times, ranks, jnp.arange(2 * count, dtype=jnp.int32)), num_keys=2, is_stable=False)[2]
