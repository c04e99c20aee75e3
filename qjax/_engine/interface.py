"""What the engine asks of the function that it evaluates. `Model` and `PlainFunction` both provide it."""

import inspect
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jax import Array

from qjax._declare import AllSizes, Efforts, Field, Parameter, Size, Tuning
from qjax._engine.rows import Rows


class Point(NamedTuple):
    """The outcome of a model at one point."""

    result: Any
    """The model's result, which is NaN if the point is out of range."""
    in_range: Array | None
    """None for a plain function, which can show that its input is out of range by NaN alone."""
    needs: Array | None
    """The effort that the point needs; see `Attempt`. None for a plain function."""


class AnyModel(Protocol):
    """A declared model, or a plain function that `as_model` has wrapped. The latter declares nothing.

    A point's arguments fall into two parts. The `setup` is hashable and shapes the compiled code. The `operands` are
    arrays that the compiled code takes as input.
    """

    name: str
    __signature__: inspect.Signature
    parameters: dict[str, Parameter]
    sizes: dict[str, Size]
    fields: dict[str, Field]
    bare: Field
    """Describes a result that is a single array."""
    tuning: Tuning
    efforts: Efforts | None
    all_sizes: AllSizes | None
    implied_limits: Mapping[str, float]
    is_declared: bool
    """Whether the kinds and ranges of the arguments are known."""

    @property
    def function(self) -> Callable[..., Any]:
        """The function of one point."""

    @property
    def result_name(self) -> str:
        """The name of a result that is a single array."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        """Call the function as a user would."""

    def call_once(self, **kwargs: Any) -> Any:
        """Return the result of a call that will not be repeated. Keys may be dotted."""

    def accepts(self, name: str) -> bool:
        """Whether the function takes an argument of this name."""

    def without_compiled_code(self) -> "AnyModel":
        """Return an equivalent that shares no code compiled earlier, which would not see a global that has changed."""

    def static_keys(
        self, fixed: Mapping[str, Any], columns: Rows, dtype: np.dtype, named: Collection[str]
    ) -> list[str]:
        """Return the columns whose values each need a setup of their own. The user has `named` some as static."""

    def as_operand(self, key: str, column: Any, dtype: np.dtype) -> Any:
        """Return a column that is not static, in the type that compiled code takes."""

    def prepare(
        self, fixed: Mapping[str, Any], columns: Rows, gradients: Sequence[str] = (), rounded: Collection[str] = ()
    ) -> tuple[Hashable, dict[str, Any]]:
        """Check the `fixed` values, and return the setup and the fixed operands for rows with these traced `columns`.

        `gradients` are the keys to differentiate by. The array bounds of the sizes named in `rounded` are rounded up.
        """

    def arguments(self, setup: Any, operands: dict[str, Any]) -> dict[str, Any]:
        """Return the values into which the keys of a row are put, to make what `point` takes."""

    def point(self, setup: Any, operands: Mapping[str, Any]) -> Point:
        """Evaluate one point, under tracing."""

    def footprint(self, setup: Any) -> float:
        """Return about how many bytes one point holds while it is computed, or 0 if that is not known."""

    def operations(self, setup: Any, values: Mapping[str, Any]) -> float:
        """Return about how many operations a point with these values takes, or 0 if not known or too few to matter."""

    def require_room(self, setup: Any, values: Mapping[str, Any]) -> None:
        """Raise a TooLargeError if a point with these values cannot fit in memory, or takes too long."""

    def shares_work(self, varying: Collection[str]) -> bool:
        """Whether points that differ in just these arguments cost about as much together as one does."""

    def complaint(self, fixed: Mapping[str, Any], point: Mapping[str, Any]) -> str:
        """Return why a point is out of range, or "" if it is not or the function cannot tell."""
