"""The declaration of a fused kernel: a model's whole recursion in a form that one thread of a GPU can hold."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple


@dataclass(frozen=True)
class Fused:
    """A second form of a model for large sweeps, in which each point keeps its whole state in registers.

    It is used only where every size is one whole number. A direct call never uses it.
    """

    function: Callable[..., Any]
    """Takes the model's arguments and returns its result, in plain JAX on vectors with one entry for each point. A size
    is a Python int, and an argument or a field with an axis of its own is a list of such vectors. It may use `+`, `-`,
    `*`, comparisons, `where`, `maximum`, `ratio`, `stop_gradient` and `fori_loop`, and `/` where no derivative passes.
    A point at which it gives NaN is computed again by the model, so it may give up on extreme ones."""
    fields: tuple[str, ...]
    """The result fields that `function` gives. The others are None."""
    state: Callable[..., float]
    """About how many numbers one point holds at once. Takes static arguments and sizes by name."""
    applies: Callable[..., bool] = lambda: True
    """Whether `function` is right for some points. Takes any arguments by name. Those that are neither static nor sizes
    differ from point to point, so only their shapes may count."""
    for_cpu: bool = False
    """Whether `function` is faster than the model on a CPU too. Gradients come from the model there."""


class Fusion(NamedTuple):
    """How one program uses a model's `Fused` function."""

    fields: tuple[str, ...]
    """The result fields that the program needs."""
    for_gpu: bool
    """Whether the function becomes a GPU kernel. Otherwise XLA compiles it as it is."""
