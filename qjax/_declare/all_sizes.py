"""The declaration that one pass of a model's recursion gives its results at every whole size."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class AllSizes:
    """A function that returns a model's results at every whole value of one size, from 0 up to a bound.

    A recursion up to a capacity passes through every smaller capacity. With this declared, a grid or a search over
    that size runs the recursion once for each combination of the other arguments, and not once for each point.
    """

    size: str
    """The name of the `Size` argument."""
    function: Callable[..., Any]
    """Takes the model's arguments at one point, with the size replaced by its bound, a Python int. Returns the model's
    result with one more leading axis on each field, for the sizes 0 to the bound. A field may be None, as a whole
    distribution must be; a caller that wants such a field gets the model point by point."""
    applies: Callable[..., bool] = lambda: True
    """Whether `function` is right for some points. Takes any of the other arguments by name, as concrete values,
    each at its greatest over those points. A link's reservation, for one, must be 0."""
    cost: Callable[..., float] = lambda: 4
    """About how many single points at the greatest size take as long as one pass. Fewer sizes than this are evaluated
    one by one. Takes arguments as `applies` does, the size included."""
