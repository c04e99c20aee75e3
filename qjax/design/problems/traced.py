"""A model or a plain function as a pure JAX function of one searched number, with arguments that may be traced."""

import dataclasses
import inspect
import math
from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from qjax._backend.sharding import without_explicit_mesh
from qjax._backend.tracing import is_traced, stand_in
from qjax._declare import Choice, Extent, LawOf, Number, Setup, interpolate, keys, named_leaves
from qjax._engine import AnyModel, Model, PlainFunction
from qjax._limits import Numbers
from qjax._numerics.ranges import NON_NEGATIVE, REAL, as_numbers
from qjax._numerics.special import precision
from qjax.design.problems.given import Given, not_a_number, range_of, read_given, require_range, traffic_keys
from qjax.design.problems.guesses import table_arguments
from qjax.design.problems.types import PyTree, Values
from qjax.dist import Law

Metrics = dict[str, Array]

Operands = tuple[PyTree, Mapping[str, Numbers]]
"""The numbers of a problem. For a model: its operands, and the values of dotted keys. For a plain function: what it
closes over, and its batched arguments."""

WholeNumbers = Literal["one pass", "one by one", "not needed"]
"""How to get the metrics at every whole value of a size, to see its ripples."""


@dataclasses.dataclass(frozen=True)
class Response:
    """How the metrics of one problem respond to the searched number."""

    name: str
    low: float
    high: float

    def metrics(self, operands: Operands, number: Array) -> Metrics:
        """Return the metrics by name, with the argument `name` set to `number`, or scaled by it if it is a vector."""
        raise NotImplementedError

    def is_valid(self, operands: Operands) -> Array:
        """Return whether the other arguments are in range."""
        return jnp.array(True)

    def is_idle(self, operands: Operands) -> Array:
        """Return whether a size is sought for no traffic at all."""
        return jnp.array(False)

    def at_whole_numbers(self, operands: Operands) -> Metrics | None:
        """Return the metrics at 0, 1, ..., ceil(high) along a first axis, or None to rely on root finding alone."""
        return None


class TracedProblems(NamedTuple):
    """A response with the numbers of a batch of problems."""

    response: Response
    operands: Operands
    leading: list[tuple[int, ...]]
    """The batch axes of each leaf of `operands`."""
    footprint: float
    """About how many bytes one problem holds."""

    def metric_shapes(self) -> dict[str, tuple[int, ...]]:
        """Return the shape of each metric of one problem."""
        leaves, structure = jax.tree.flatten(self.operands)
        pairs = zip(leaves, self.leading, strict=True)
        shapes = [jax.ShapeDtypeStruct(leaf.shape[len(axes) :], leaf.dtype) for leaf, axes in pairs]
        one = jax.tree.unflatten(structure, shapes)
        return {name: value.shape for name, value in jax.eval_shape(self.response.metrics, one, 1.0).items()}


def _scaled(values: Values, name: str, number: Array) -> dict[str, Any]:
    """Return `values` with the key `name` set to `number`, or multiplied by it if it holds a vector."""
    given = keys.get(values, name)
    is_vector = jnp.ndim(as_numbers(name, given)) > 0
    return keys.put(values, {name: number * jnp.asarray(given) if is_vector else number})


@dataclasses.dataclass(frozen=True)
class ModelResponse(Response):
    """A declared model. It is evaluated by `Model.point`, as in a direct call and in the engine."""

    model: Model
    setup: Setup
    whole_only: bool
    """Whether the model takes only whole values of `name`, so that the metrics are interpolated here."""
    whole_numbers: WholeNumbers

    def _named(self, result: PyTree) -> Metrics:
        return {name: value for name, value, _ in named_leaves(result, self.model.result_name)}

    def metrics(self, operands: Operands, number: Array) -> Metrics:
        def result_at(value: Array) -> PyTree:
            return self.model.point(self.setup, _scaled(keys.put(*operands), self.name, value)).result

        if self.whole_only:
            size = Extent(number, math.ceil(self.high), whole=False)
            return self._named(interpolate(result_at, size, field=self.model.bare))
        return self._named(result_at(number))

    def is_valid(self, operands: Operands) -> Array:
        values = keys.put(*operands)
        others = [key for key in values if key != keys.root(self.name)]
        return jnp.array([self.model.parameters[key].guard(values[key])[1] for key in others], bool).all()

    def is_idle(self, operands: Operands) -> Array:
        values = keys.put(*operands)
        traffic = traffic_keys(self.model)
        if not traffic or keys.root(self.name) not in self.model.sizes:
            return jnp.array(False)
        return jnp.array([jnp.all(values[key] == 0) for key in traffic]).all()

    def at_whole_numbers(self, operands: Operands) -> Metrics | None:
        top = math.ceil(self.high)
        if self.whole_numbers == "one pass":
            return self._named(self.model.point_at_all_sizes(self.setup, keys.put(*operands), top))
        if self.whole_numbers == "one by one":
            return lax.map(lambda size: self.metrics(operands, size), jnp.arange(top + 1.0))
        return None


def _read_arguments(model: Model, name: str, fixed: Values) -> Given:
    """Return the arguments of a search for `name`. Only the dotted keys that may be traced are left as parts."""
    kind = model.parameters.get(keys.root(name))
    if isinstance(kind, Choice):
        raise ValueError(f"{name} is not a number that {model.name} takes")
    if kind and kind.static:
        raise ValueError(f"{name} fixes array shapes, so it has no gradient: use design.smallest or design.largest")
    if isinstance(kind, LawOf) and "." not in name:
        raise not_a_number(name)
    # A value of `name` in `fixed` counts only if it is a vector, for its proportions.
    others = {key: value for key, value in fixed.items() if key != name}
    if name in fixed and "." not in name:
        is_vector = isinstance(kind, Number) and kind.axes and as_numbers(name, fixed[name]).ndim
        others[name] = kind.range.inside if isinstance(kind, Number) and not is_vector else fixed[name]
    values, parts, outline = read_given(model, others, {}, [name])
    if isinstance(keys.get(outline, name), Law):
        raise not_a_number(name)
    static = [key for key in parts if getattr(model.parameters.get(keys.root(key)), "static", False)]
    static_parts = {key: parts.pop(key) for key in static}
    return Given(model.read(keys.put(values, static_parts)), parts, outline)


def _check_known_values(model: Model, name: str, values: Values) -> None:
    """Raise a ValueError for a concrete value out of range. NaN in a batch spoils only its own problem."""
    with_nan = set()
    for key, shapes in model.batch_shapes(model.operands(values)).items():
        if any(shapes) and not is_traced(values[key]) and any(np.isnan(x).any() for x in jax.tree.leaves(values[key])):
            with_nan.add(key)
    model.check(values, varying={keys.root(name), *with_nan}, skipped=with_nan)


def _whole_number_method(model: Model, name: str, given: Given) -> WholeNumbers:
    """Return how to see the ripples of `name`. A size with a continuous form, such as Erlang B's, has none."""
    if model.all_sizes is None or model.all_sizes.size != name or not model.sizes[name].bounds:
        return "not needed"
    deciding = {key: given.values[key] for key in inspect.signature(model.all_sizes.applies).parameters}
    if not is_traced(deciding) and not any(keys.root(key) in deciding for key in given.parts):
        numbers = {key: value for key, value in deciding.items() if not model.parameters[key].static}
        greatest = jax.tree.map(lambda leaf: np.max(np.nan_to_num(leaf)), numbers)
        if model.all_sizes.applies(**deciding | greatest):
            return "one pass"
    return "one by one" if model.sizes[name].ripples else "not needed"


def _setup(model: Model, name: str, given: Given, high: float) -> Setup:
    """Return the setup whose array bounds cover `name` up to `high`, and the sizes that dotted keys set."""
    values, root = dict(given.values), keys.root(name)
    size = model.sizes.get(root)
    if size and size.bounds and size.bounds[0] not in values and not (size.axes and is_traced(values[root])):
        largest_given = np.nanmax(values[root]) if size.axes else 0
        top = high * largest_given if given.own_axes(name) else max(high, largest_given)
        values[size.bounds[0]] = max(math.ceil(top), 1)

    resized = {}
    for key in {keys.root(key) for key in given.parts} & model.sizes.keys():
        arrays = [values[key], *(part for dotted, part in given.parts.items() if keys.root(dotted) == key)]
        resized[key] = as_numbers(key, [(array + 0.0).max() for array in arrays])
    setup = model.setup(values, {root, *resized}, sizes=resized)
    model.require_room(setup, values)
    return setup


def _trace_model(model: Model, name: str, fixed: Values, low: float, high: float) -> TracedProblems:
    """Read and check the arguments of a model. `high` bounds its arrays if `name` is a size."""
    given = _read_arguments(model, name, fixed)
    _check_known_values(model, name, given.values)
    is_vector = given.own_axes(name) > 0
    allowed = NON_NEGATIVE if is_vector else range_of(model.parameters, given.outline, name) or REAL
    low, high = max(low, allowed.low), min(high, allowed.high)
    size = model.sizes.get(keys.root(name))
    if size and size.bounds and not is_vector:
        high = min(high, given.values.get(size.bounds[0], high))
    require_range(name, low, high)
    setup = _setup(model, name, given, high)

    operands = model.operands(given.values)
    parts = {key: part.astype(precision().dtype) for key, part in sorted(given.parts.items())}
    leading = model.leading(operands)
    leading += [part.shape[: max(part.ndim - given.own_axes(key), 0)] for key, part in parts.items()]
    response = ModelResponse(name, low, high, model, setup, allowed.whole, _whole_number_method(model, name, given))
    return TracedProblems(response, (operands, parts), leading, model.footprint(setup))


@dataclasses.dataclass(frozen=True)
class FunctionResponse(Response):
    """A plain function, traced once."""

    traced: Callable[[Operands, Array], Metrics]

    def metrics(self, operands: Operands, number: Array) -> Metrics:
        return self.traced(operands, number)

    def is_valid(self, operands: Operands) -> Array:
        return ~jnp.array([jnp.isnan(value) for value in operands[1].values()], bool).any()


def _trace_function(
    function: PlainFunction, name: str, fixed: Values, low: float, high: float, vectors: Collection[str] | None
) -> TracedProblems:
    """Return the batch of problems that a plain function and `fixed` describe, traced once for all of them.

    An array in `fixed` is a batch unless the function needs it whole. The number that is searched for replaces the
    argument `name`, or scales it if it is a vector.
    """
    require_range(name, low, high)
    values = keys.put({} if "." in name else {name: 1.0}, fixed)

    def metrics(changes: Values, number: Array) -> Metrics:
        result = function(**_scaled(keys.put(values, changes), name, number))
        leaves = named_leaves(result, function.result_name)
        return {key: jnp.asarray(value) for key, value, _ in leaves}

    def shapes_at(changes: Values) -> dict[str, tuple[int, ...]]:
        found = jax.eval_shape(lambda number: metrics(changes, number), 1.0)
        return {key: value.shape for key, value in found.items()}

    others = {key: _as_array(value) for key, value in fixed.items() if keys.root(key) != keys.root(name)}
    arrays = {key: array for key, array in others.items() if array is not None}
    stand_ins = {key: stand_in(array) if is_traced(array) else np.nan_to_num(array) for key, array in arrays.items()}
    for_traced = {key: stand_ins[key] for key, array in arrays.items() if is_traced(array)}
    batched, _ = table_arguments(
        function, values, stand_ins, vectors, shapes_with=lambda changes: shapes_at({**for_traced, **changes})
    )
    columns = {key: jnp.asarray(arrays[key]) for key in sorted(batched)}

    # Traced values that the function closes over become arguments, so that each problem can have its own derivative.
    one_row = {key: jax.ShapeDtypeStruct((), column.dtype) for key, column in columns.items()}
    try:
        with without_explicit_mesh():
            program, shapes = jax.make_jaxpr(metrics, return_shape=True)(one_row, jnp.ones(()))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        advice = "Write it with jax.numpy, or use design.smallest or design.largest, which take any function"
        raise ValueError(f"JAX cannot trace the function in {name}. {advice}.") from error

    def traced(operands: Operands, number: Array) -> Metrics:
        closed_over, row = operands
        results = jax.core.eval_jaxpr(program.jaxpr, closed_over, *jax.tree.leaves(row), number)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)  # type: ignore[no-any-return]

    operands = [jnp.asarray(constant) for constant in program.consts], columns
    leading = [()] * len(program.consts) + [column.shape for column in columns.values()]
    return TracedProblems(FunctionResponse(name, low, high, traced), operands, leading, 1.0)


def _as_array(value: object) -> Numbers | None:
    """Return a value as an array of numbers with at least one axis, or None if it is anything else."""
    try:
        array = as_numbers("", value)
    except ValueError:
        return None
    return array if array.ndim and array.size else None


def trace_problems(
    model: AnyModel, name: str, fixed: Values, span: tuple[float, float], vectors: Collection[str] | None
) -> TracedProblems:
    """Return the batch of problems in which `name` is searched over `span`. The arguments are those of `required`."""
    if isinstance(model, Model):
        return _trace_model(model, name, fixed, *span)
    assert isinstance(model, PlainFunction)
    return _trace_function(model, name, fixed, *span, vectors)
