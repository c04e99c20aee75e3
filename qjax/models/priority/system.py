"""The arguments and the result that the two priority models share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.tracing import is_traced
from qjax._declare import Extent, Field, Number, Requirement, Size, Static, interpolate, result, towards_traffic
from qjax._errors import OutOfRangeError
from qjax._numerics.ranges import POSITIVE, PROBABILITY, WHOLE, Range
from qjax.models.priority.rows import Buffers


@result
class Priority(NamedTuple):
    """The stationary behaviour of the two buffers."""

    distribution: Annotated[Array, Field("chance of each state", ("high", "low"), probability=True, distribution=True)]
    high_loss: Annotated[Array, Field("chance that an H-call is lost", probability=True)]
    low_loss: Annotated[Array, Field("chance that an L-call is lost", probability=True)]
    mean_high: Annotated[Array, Field("mean number of calls in the H-buffer")]
    mean_low: Annotated[Array, Field("mean number of calls in the L-buffer")]
    high_throughput: Annotated[Array, Field("rate of calls through the H-buffer, jumpers included")]
    low_throughput: Annotated[Array, Field("rate of calls through the L-buffer")]
    high_delay: Annotated[Array, Field("mean time in the H-buffer, service included")]
    low_delay: Annotated[Array, Field("mean time in the L-buffer, service included")]
    overall_delay: Annotated[Array, Field("mean time in the system of all accepted calls")]


def is_table(jump: Any) -> bool:
    """Return whether `jump` depends on the state. A number does not, nor does a batch of shape (..., 1, 1)."""
    return np.ndim(jump) >= 2 and np.shape(jump)[-2:] != (1, 1)


def _require_table_shape(jump: Any, high_buffer: float, low_buffer: float) -> None:
    """Raise an OutOfRangeError if `jump` is a table for buffers of other sizes."""
    if is_table(jump) and jump.shape[-2:] != (high_buffer, low_buffer + 1):
        raise OutOfRangeError(
            "jump must be a number or a table of shape (high_buffer, low_buffer + 1) = "
            f"({high_buffer:.15g}, {low_buffer + 1:.15g}), got shape {jump.shape}"
        )


def _table_fits(jump: Any, high_buffer: Any, low_buffer: Any) -> Any:
    """Return whether `jump` suits traced buffers. For concrete ones, raise the error that names both shapes."""
    if not is_table(jump):
        return True
    if is_traced((high_buffer, low_buffer)):
        return (high_buffer == jump.shape[-2]) & (low_buffer + 1 == jump.shape[-1])
    for high, low in np.broadcast(high_buffer, low_buffer):
        _require_table_shape(jump, high, low)
    return True


@dataclass(frozen=True)
class Jump(Number):
    """A probability, or a table `jump[h, l]`. Two or more axes mean a table; (..., 1, 1) is a batch of numbers."""

    range: Range = PROBABILITY

    def fit(self, name: str, value: Any, lengths: dict[str, int], static: dict[str, Any]) -> Any:
        # Static buffers are Python ints. Others may yet be replaced by swept values, so `REQUIRES` checks those.
        if isinstance(static["high_buffer"], int):
            _require_table_shape(value, static["high_buffer"], static["low_buffer"])
        return value

    def leaf_axes(self, value: Any) -> list[int]:
        return [2 if value.ndim >= 2 else 0]

    def accepts(self) -> str:
        return f"{self.range}, or a table of them of shape (high_buffer, low_buffer + 1)"


PARAMETERS: dict[str, Any] = {
    "high_rate": Number("λ1, arrival rate of H-calls", traffic=True),
    "low_rate": Number("λ2, arrival rate of L-calls", traffic=True),
    "service_rate": Number("μ, service rate", POSITIVE),
    "high_buffer": Static("R1, places in the H-buffer"),
    "low_buffer": Static("R2, places in the L-buffer", WHOLE),
    "jump": Jump("α, chance that an L-call arriving in state (h, l) jumps to the H-buffer"),
}
"""The arguments with static buffers, as the simulator takes them."""
SIZED_PARAMETERS: dict[str, Any] = PARAMETERS | {
    "high_buffer": Size(PARAMETERS["high_buffer"].doc, Range(1), bounds=("max_high_buffer",)),
    "low_buffer": Size(PARAMETERS["low_buffer"].doc, bounds=("max_low_buffer",)),
}
"""The arguments as the models take them, with buffers that may be batched, traced or real."""
REQUIRES = [Requirement("jump", "be a number or a table of shape (high_buffer, low_buffer + 1)", _table_fits)]


def at_buffers(
    solve: Callable[[Buffers], Priority], loads: tuple[Array, Array], jump: Array, high: Extent, low: Extent
) -> Priority:
    """Return `solve(system)` for the H- and L-calls' `loads`, interpolated between whole sizes of the two buffers."""
    high_load, low_load = loads
    if not is_table(jump):
        high_load = towards_traffic(high_load, high, low)

        def at_whole(high_buffer: Any, low_buffer: Any) -> Priority:
            if not high.whole:  # under a bound of 1 the lower neighbour is 0, with no weight
                high_buffer = jnp.maximum(high_buffer, 1)
            return solve(Buffers(high_load, low_load, jump, high_buffer, low_buffer, high.bound, low.bound))

        return interpolate(at_whole, high, low, in_turn=True, kept_off_zero=loads[:1])

    if not (high.whole and low.whole):
        raise ValueError(
            "with a table as jump, high_buffer and low_buffer must be the whole numbers of its shape, and have no "
            "gradient. Pass them as integers, or pass one number as jump."
        )
    if isinstance(high.value, int) and isinstance(low.value, int):
        _require_table_shape(jump, high.value, low.value)
    # The table sets the sizes. A point with other buffers breaks `REQUIRES`, so its result is not used.
    high_buffer, low_buffer = jump.shape[0], jump.shape[1] - 1
    found = solve(Buffers(high_load, low_load, jump, high_buffer, low_buffer, high_buffer, low_buffer))
    spare = [(0, max(high.bound - high_buffer, 0)), (0, max(low.bound - low_buffer, 0))]
    return found._replace(distribution=jnp.pad(found.distribution, spare))
