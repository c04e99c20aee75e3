"""A user's plain function, wrapped once so that sweeps and searches treat it as they treat a declared model."""

import functools
import hashlib
import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qjax._declare import AllSizes, Efforts, Field, Parameter, Size, Tuning, keys, named_leaves
from qjax._engine.interface import AnyModel, Point
from qjax._engine.model import Model
from qjax._engine.probing import REFUSALS, annotations_of, numeric_arrays, taken_one_by_one
from qjax._engine.rows import Rows


class Constants:
    """The setup of a plain function: the arguments that it gets as they are. Equal values share compiled code."""

    def __init__(self, values: Mapping[str, Any]) -> None:
        leaves, structure = jax.tree.flatten(dict(values))
        copies = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
        self.values = jax.tree.unflatten(structure, copies)
        self._identity = (structure, tuple(_identity(leaf) for leaf in leaves))

    def __hash__(self) -> int:
        return hash(self._identity)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constants) and self._identity == other._identity


def _identity(leaf: Any) -> Any:
    """Return something hashable that is equal for equal values. An unhashable object equals nothing."""
    if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    if hasattr(leaf, "__array__"):
        array = np.asarray(leaf)
        if array.dtype != object:
            return array.shape, array.dtype.str, hashlib.sha256(array.tobytes()).digest()
    try:
        hash(leaf)
    except TypeError:
        return object()
    return type(leaf), leaf


class PlainFunction:
    """A function of keyword arguments, with the interface of a model: `AnyModel` describes each method.

    Wrappers of the same function are equal, so that they share compiled code.
    """

    is_declared = False
    efforts: Efforts | None = None
    all_sizes: AllSizes | None = None

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.name: str = getattr(function, "name", None) or getattr(function, "__name__", "function")
        own_name = getattr(function, "__name__", "")
        self.result_name = own_name if own_name.isidentifier() else "value"
        self.__signature__ = inspect.signature(function)
        self.annotations = annotations_of(function)
        """`int`, `float` or `list` for each argument that is annotated as one such number, or as a sequence."""
        self.parameters: dict[str, Parameter] = {}
        self.sizes: dict[str, Size] = {}
        self.fields: dict[str, Field] = {}
        self.implied_limits: Mapping[str, float] = {}
        self.bare, self.tuning = Field(), Tuning()
        self.mappers: dict[Any, Callable[..., Any]] = {}
        """How a search calls the function on many rows, once `evaluate` has found that out for a set of keys."""

    def __hash__(self) -> int:
        return hash(self.function)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PlainFunction) and self.function == other.function

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.function(*args, **kwargs)

    def call_once(self, **kwargs: Any) -> Any:
        """Return the function's result, with dotted keys put in place and each list of numbers as an array."""
        values = keys.put({}, kwargs)
        try:
            self.__signature__.bind(**values)
        except TypeError as error:
            raise ValueError(f"{self.name}{self.__signature__}: {error}") from None
        return self.function(**values | numeric_arrays(values))

    def accepts(self, name: str) -> bool:
        parameters = self.__signature__.parameters
        return name in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())

    def without_compiled_code(self) -> "PlainFunction":
        distinct = functools.update_wrapper(functools.partial(self.function), self.function, updated=())
        return PlainFunction(distinct)

    def static_keys(
        self, fixed: Mapping[str, Any], columns: Rows, dtype: np.dtype, named: Collection[str]
    ) -> list[str]:
        static = [key for key, column in columns.items() if key in named or column.dtype.kind in "Ob"]
        if named:
            return static
        first_values = {key: columns[key][:1].tolist()[0] for key in static}
        traced = {key: self.as_operand(key, column, dtype) for key, column in columns.items() if key not in static}
        return static + self._needed_as_python({**fixed, **first_values}, traced)

    def _needed_as_python(self, values: Mapping[str, Any], columns: Rows) -> list[str]:
        """Return the fewest columns of whole numbers that cannot be traced, as when they shape an array."""
        whole = [key for key, column in columns.items() if column.dtype.kind in "iu"]

        def traces_without(static: list[str]) -> bool:
            last = {key: columns[key][-1].tolist() for key in static}  # the last value is least likely to be an edge
            try:
                self._result_shapes({**values, **last}, {key: columns[key] for key in columns if key not in static})
            except REFUSALS:
                return False
            return True

        if not whole or traces_without([]) or not traces_without(whole):
            return []
        needed = whole
        for key in whole:
            others = [other for other in needed if other != key]
            if traces_without(others):
                needed = others
        return needed

    def _result_shapes(self, values: Mapping[str, Any], columns: Rows) -> dict[str, tuple[int, ...]]:
        """Return the shape of each result, by tracing the function with a placeholder for one row of each column."""
        row = {key: jax.ShapeDtypeStruct(column.shape[1:], column.dtype) for key, column in columns.items()}

        def results(row: Rows) -> dict[str, Any]:
            result = self.function(**keys.put(keys.put({}, values), row))
            return {name: leaf for name, leaf, _ in named_leaves(result, "value")}

        return {name: leaf.shape for name, leaf in jax.eval_shape(results, row).items()}

    def as_operand(self, key: str, column: Any, dtype: np.dtype) -> Any:
        """Return the column in the precision of `dtype`. Whole numbers stay integers."""
        return column.astype(f"i{dtype.itemsize}" if column.dtype.kind in "iu" else dtype, copy=False)

    def prepare(
        self, fixed: Mapping[str, Any], columns: Rows, gradients: Sequence[str] = (), rounded: Collection[str] = ()
    ) -> tuple[Constants, dict[str, Any]]:
        """Return the fixed values as constants, and no operands. Refuse an array given for a single number."""
        varying = set(map(keys.root, columns))
        arrays = numeric_arrays({key: value for key, value in fixed.items() if key not in varying})

        def shapes_with(changes: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
            return self._result_shapes({**fixed, **changes}, columns)

        for key in taken_one_by_one(shapes_with, arrays, self.annotations):
            raise ValueError(
                f"{key} has extra axes {arrays[key].shape}: the function takes one value, so sweep it in grid or "
                f"points. If it does take this vector whole, annotate the argument, as in `{key}: Sequence[float]`."
            )
        return Constants(keys.put({}, fixed)), {}

    def arguments(self, setup: Constants, operands: dict[str, Any]) -> dict[str, Any]:
        return setup.values  # type: ignore[no-any-return]

    def point(self, setup: Constants, operands: Mapping[str, Any]) -> Point:
        return Point(self.function(**operands), None, None)

    def footprint(self, setup: Constants) -> float:
        return 0.0

    def operations(self, setup: Constants, values: Mapping[str, Any]) -> float:
        return 0.0

    def require_room(self, setup: Constants, values: Mapping[str, Any]) -> None:
        """Do nothing: a model that the function calls refuses for itself what is too large."""

    def shares_work(self, varying: Collection[str]) -> bool:
        return False

    def complaint(self, fixed: Mapping[str, Any], point: Mapping[str, Any]) -> str:
        return ""


def as_model(function: Callable[..., Any]) -> AnyModel:
    """Return a declared model as it is, and wrap any other function so that it has a model's interface."""
    return function if isinstance(function, Model | PlainFunction) else PlainFunction(function)
