"""Bit rates as whole units of a link."""

from typing import Annotated, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from qjax._declare import Field, Number, result
from qjax._engine import model
from qjax._numerics import divisors
from qjax._numerics.ranges import POSITIVE
from qjax.models import literature


@result
class AllocationUnits(NamedTuple):
    """A link measured in its own unit."""

    unit: Annotated[Array, Field("the greatest bit rate that divides every class's")]
    demands: Annotated[Array, Field("t, units that a call of each class takes", ("class",))]
    capacity: Annotated[Array, Field("V, whole units of the link")]


@model(
    "multirate.allocation_units",
    source=literature.OVERFLOW,
    bitrates=Number("bit rate of a call", POSITIVE, ("class",)),
    capacity=Number("bit rate of the link, in the same measure"),
    example={"bitrates": [64.0, 128.0, 384.0], "capacity": 2000.0},
)
def allocation_units(*, bitrates: Array, capacity: Array) -> AllocationUnits:
    """Bit rates as whole units: equations (1) to (3). A part of a unit at the top of the link is dropped.

    Rates need not be whole: 12.2 is read as that decimal, and 1/3 as the simplest fraction that round-off allows.
    """
    rates = lax.stop_gradient(bitrates)
    count = divisors.parts_of_least(rates)
    unit = bitrates[jnp.argmin(rates)] / count
    return AllocationUnits(unit, jnp.round(rates / rates.min() * count), divisors.whole_steps(capacity, unit))
