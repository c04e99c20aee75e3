"""A model or a plain function as a pure JAX function of one searched number, with arguments that may be traced."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.sharding import without_explicit_mesh
from qjax._backend.tracing import is_traced
from qjax._declare import Choice, Extent, LawOf, Number, Setup, interpolate, keys, named_leaves
from qjax._engine import AnyModel, Model
from qjax._numerics.ranges import NON_NEGATIVE, REAL, Range, as_numbers
from qjax.design.problems.guesses import table_arguments
from qjax.dist import Law

Metrics = dict[str, Array]


@dataclasses.dataclass(frozen=True)
class Response:
    """How the metrics of one problem respond to the searched number. `point` holds that problem's numbers."""

    name: str
    low: float
    high: float

    def metrics(self, point: Any, number: Array) -> Metrics:
        """Return the metrics by name, with the argument `name` set to `number`, or scaled by it if it is a vector."""
        raise NotImplementedError

    def is_valid(self, point: Any) -> Array:
        """Return whether the other arguments are in range."""
        return jnp.array(True)

    def is_idle(self, point: Any) -> Array:
        """Return whether a size is sought for no traffic at all."""
        return jnp.array(False)

    def at_whole_numbers(self, point: Any) -> Metrics | None:
        """Return the metrics at 0, 1, ..., ceil(high) along a first axis, or None to rely on root finding alone."""
        return None


class TracedProblems(NamedTuple):
    """A response with the numbers of a batch of problems."""

    response: Response
    points: Any
    """A pytree of arrays."""
    leading: list[tuple[int, ...]]
    """The batch axes of each leaf of `points`."""
    footprint: float
    """About how many bytes one problem holds."""
    implied_limits: Mapping[str, float]
    more_is_better: tuple[str, ...]
    """The metrics on which a plain limit is the least value."""

    def first_point(self) -> Any:
        """Return the shapes and types of one problem's `point`."""
        leaves, structure = jax.tree.flatten(self.points)
        own = [
            jax.ShapeDtypeStruct(x.shape[len(axes) :], x.dtype) for x, axes in zip(leaves, self.leading, strict=True)
        ]
        return jax.tree.unflatten(structure, own)


def _scaled(values: Mapping[str, Any], name: str, number: Array) -> dict[str, Any]:
    """Return `values` with the key `name` set to `number`, or multiplied by it if it holds a vector."""
    given = keys.get(values, name)
    is_vector = jnp.ndim(as_numbers(name, given)) > 0
    return keys.put(values, {name: number * jnp.asarray(given) if is_vector else number})


@dataclasses.dataclass(frozen=True)
class ModelResponse(Response):
    """A declared model. Its `point` is a pair of dicts: the model's operands, and the values of dotted keys."""

    model: Model
    setup: Setup
    whole_only: bool
    """Whether the model takes only whole values of `name`, so that the metrics are interpolated here."""
    whole_numbers: str
    """How to get the metrics at every whole number: "one pass", "one by one", or "" for not at all."""

    def _named(self, result: Any) -> Metrics:
        return {name: value for name, value, _ in named_leaves(result, self.model.result_name)}

    def metrics(self, point: Any, number: Array) -> Metrics:
        def result_at(value: Array) -> Any:
            return self.model.point(self.setup, _scaled(keys.put(*point), self.name, value)).result

        if self.whole_only:
            size = Extent(number, math.ceil(self.high), whole=False)
            return self._named(interpolate(result_at, size, field=self.model.bare))
        return self._named(result_at(number))

    def is_valid(self, point: Any) -> Array:
        operands = keys.put(*point)
        others = [key for key in operands if key != keys.root(self.name)]
        return jnp.array([self.model.parameters[key].guard(operands[key])[1] for key in others], bool).all()

    def is_idle(self, point: Any) -> Array:
        operands = keys.put(*point)
        traffic = [key for key, kind in self.model.parameters.items() if isinstance(kind, Number) and kind.traffic]
        if not traffic or keys.root(self.name) not in self.model.sizes:
            return jnp.array(False)
        return jnp.array([jnp.all(operands[key] == 0) for key in traffic]).all()

    def at_whole_numbers(self, point: Any) -> Metrics | None:
        top = math.ceil(self.high)
        if self.whole_numbers == "one pass":
            return self._named(self.model.point_at_all_sizes(self.setup, keys.put(*point), top))
        if self.whole_numbers == "one by one":
            return lax.map(lambda size: self.metrics(point, size), jnp.arange(top + 1.0))
        return None


def _model_arguments(model: Model, name: str, fixed: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the model's arguments in standard form, and the values of the dotted keys that each problem sets."""
    given = {key: value for key, value in fixed.items() if "." not in key}
    parts = {key: as_numbers(key, value) for key, value in fixed.items() if "." in key and key != name}
    for root in {keys.root(key) for key in (*parts, name)} - given.keys() - model.defaults.keys():
        only_parts = root != name or any(keys.root(key) == root for key in parts)
        kind = model.parameters.get(root)
        placeholder = kind.range.inside if isinstance(kind, Number) else None
        given[root] = keys.assembled(root, (*parts, name)) if only_parts else placeholder
    given = model.bind(**given)
    kind = model.parameters.get(keys.root(name))
    if kind is None or isinstance(kind, Choice):
        raise ValueError(f"{name} is not a number that {model.name} takes")
    if kind.static:
        raise ValueError(f"{name} fixes array shapes, so it has no gradient: use design.smallest or design.largest")
    if name in given and isinstance(kind, Number) and not (kind.axes and as_numbers(name, given[name]).ndim):
        given[name] = kind.range.inside  # only a vector's value in `fixed` counts, for its proportions
    if name in given and isinstance(kind, LawOf):
        raise ValueError(f"{name} is not a number; name one of its parameters instead, such as '{name}.mean'")
    values = model.read(given)
    static_parts = {key: parts.pop(key) for key in list(parts) if model.parameters[keys.root(key)].static}
    return model.read(keys.put(values, static_parts)), parts


def _check_known_values(model: Model, name: str, values: Mapping[str, Any]) -> None:
    """Raise a ValueError for a concrete value out of range. NaN in a batch spoils only its own problem."""
    with_nan = set()
    for key, shapes in model.batch_shapes(model.operands(values)).items():
        if any(shapes) and not is_traced(values[key]) and any(np.isnan(x).any() for x in jax.tree.leaves(values[key])):
            with_nan.add(key)
    model.check(values, varying={keys.root(name), *with_nan}, skipped=with_nan)


def range_of(parameters: Mapping[str, Any], values: Mapping[str, Any], key: str) -> Range | None:
    """Return the range that a model or a law declares for the number at a dotted key, or None if neither does."""
    parent, _, last = key.rpartition(".")
    owner = keys.get(values, parent) if parent else None
    if isinstance(owner, Law):
        return owner.ranges[last]
    kind = parameters.get(keys.root(key))
    return kind.range if isinstance(kind, Number) else None


def _whole_number_method(model: Model, name: str, values: Mapping[str, Any], parts: Mapping[str, Any]) -> str:
    """Return `ModelResponse.whole_numbers`. A size with a continuous form, such as Erlang B's, needs no such table."""
    if model.all_sizes is None or model.all_sizes.size != name or not model.sizes[name].bounds:
        return ""
    deciding = {key: values[key] for key in inspect.signature(model.all_sizes.applies).parameters}
    if not is_traced(deciding) and not any(keys.root(key) in deciding for key in parts):
        numbers = {key: value for key, value in deciding.items() if not model.parameters[key].static}
        greatest = jax.tree.map(lambda leaf: np.max(np.nan_to_num(leaf)), numbers)
        if model.all_sizes.applies(**deciding | greatest):
            return "one pass"
    return "one by one" if model.sizes[name].ripples else ""


def trace_model(model: Model, name: str, fixed: Mapping[str, Any], low: float, high: float) -> TracedProblems:
    """Read and check the arguments of a model. `high` bounds its arrays if `name` is a size."""
    values, parts = _model_arguments(model, name, fixed)
    _check_known_values(model, name, values)
    operands, root = model.operands(values), keys.root(name)
    leading = model.leading(operands)
    leaves, structure = jax.tree.flatten(operands)
    one_problem = jax.tree.unflatten(
        structure, [np.ones(leaf.shape[len(axes) :]) for leaf, axes in zip(leaves, leading, strict=True)]
    )
    if isinstance(keys.get(one_problem, name), Law):
        raise ValueError(f"{name} is not a number; name one of its parameters instead, such as '{name}.mean'")
    is_vector = np.ndim(keys.get(one_problem, name)) > 0
    allowed = range_of(model.parameters, one_problem, name) or REAL
    if is_vector:
        allowed = NON_NEGATIVE
    low, high = max(low, allowed.low), min(high, allowed.high)

    size = model.sizes.get(root)
    if size and size.bounds and size.bounds[0] in values and not is_vector:
        high = min(high, values[size.bounds[0]])
    elif size and size.bounds and size.bounds[0] not in values and not (size.axes and is_traced(values[root])):
        largest_given = np.nanmax(values[root]) if size.axes else 0
        top = high * largest_given if is_vector else max(high, largest_given)
        values[size.bounds[0]] = max(math.ceil(top), 1)
    if not low <= high:
        raise ValueError(f"no value of {name} lies between low={low:g} and high={high:g}")

    # Array bounds must also cover the sizes that dotted keys set.
    resized = {keys.root(key) for key in parts} & model.sizes.keys()
    seen = {key: [values[key], *(part for k, part in parts.items() if keys.root(k) == key)] for key in resized}
    swept = {key: as_numbers(key, [(x + 0.0).max() for x in arrays]) for key, arrays in seen.items()}
    setup = model.setup(values, {root, *resized}, sizes=swept)
    model.require_room(setup, values)
    for key, part in sorted(parts.items()):
        leading.append(part.shape[: max(part.ndim - np.ndim(keys.get(one_problem, key)), 0)])
    parts = {key: part.astype(jnp.result_type(float)) for key, part in parts.items()}

    method = _whole_number_method(model, name, values, parts)
    response = ModelResponse(name, low, high, model, setup, allowed.whole, method)
    implied_limits = model.implied_limits if name in model.sizes else {}
    more_is_better = tuple(key for key, field in model.fields.items() if field.more_is_better)
    return TracedProblems(response, (operands, parts), leading, model.footprint(setup), implied_limits, more_is_better)


@dataclasses.dataclass(frozen=True)
class FunctionResponse(Response):
    """A plain function, traced once. Its `point` is a pair: what it closes over, and its batched arguments."""

    traced: Callable[[Any, Array], Metrics]

    def metrics(self, point: Any, number: Array) -> Metrics:
        return self.traced(point, number)

    def is_valid(self, point: Any) -> Array:
        return ~jnp.array([jnp.isnan(value) for value in point[1].values()], bool).any()


def trace_function(
    function: AnyModel, name: str, fixed: Mapping[str, Any], low: float, high: float, vectors: Collection[str] | None
) -> TracedProblems:
    """Return the batch of problems that a plain function and `fixed` describe, traced once for all of them.

    An array in `fixed` is a batch unless the function needs it whole. The number that is searched for replaces the
    argument `name`, or scales it if it is a vector.
    """
    if not low <= high:
        raise ValueError(f"no value of {name} lies between low={low:g} and high={high:g}")
    values = keys.put({} if "." in name else {name: 1.0}, fixed)

    def metrics(changes: Mapping[str, Any], number: Array) -> Metrics:
        result = function(**_scaled(keys.put(values, changes), name, number))
        leaves = named_leaves(result, function.result_name)
        return {key: jnp.asarray(value) for key, value, _ in leaves}

    def shapes_at(changes: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
        found = jax.eval_shape(lambda number: metrics(changes, number), 1.0)
        return {key: value.shape for key, value in found.items()}

    arrays = {key: _as_array(value) for key, value in fixed.items() if keys.root(key) != keys.root(name)}
    arrays = {key: array for key, array in arrays.items() if array is not None}
    stand_ins = {key: np.ones(a.shape, a.dtype) if is_traced(a) else np.nan_to_num(a) for key, a in arrays.items()}
    batched, _ = table_arguments(function, values, stand_ins, vectors, shapes_with=shapes_at)
    columns = {key: jnp.asarray(arrays[key]) for key in sorted(batched)}

    # Traced values that the function closes over become arguments, so that each problem can have its own derivative.
    one_row = {key: jax.ShapeDtypeStruct((), column.dtype) for key, column in columns.items()}
    try:
        with without_explicit_mesh():
            program, shapes = jax.make_jaxpr(metrics, return_shape=True)(one_row, jnp.ones(()))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        advice = "Write it with jax.numpy, or use design.smallest or design.largest, which take any function"
        raise ValueError(f"JAX cannot trace the function in {name}. {advice}.") from error

    def traced(point: Any, number: Array) -> Metrics:
        closed_over, row = point
        results = jax.core.eval_jaxpr(program.jaxpr, closed_over, *jax.tree.leaves(row), number)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)  # type: ignore[no-any-return]

    points = [jnp.asarray(constant) for constant in program.consts], columns
    leading = [()] * len(program.consts) + [column.shape for column in columns.values()]
    return TracedProblems(FunctionResponse(name, low, high, traced), points, leading, 1.0, {}, ())


def _as_array(value: Any) -> Any:
    """Return a value as an array of numbers with at least one axis, or None if it is anything else."""
    try:
        array = as_numbers("", value)
    except ValueError:
        return None
    return array if array.ndim and array.size else None
