"""`fit`: a model's parameters from measurements of its metrics."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from numpy.typing import ArrayLike

from qjax._backend.executables import stored_jit
from qjax._declare import Field, keys
from qjax._limits import LimitsLike, Sides, gather
from qjax._numerics.ranges import PROBABILITY, REAL, Range, as_numbers
from qjax.design.descent.variables import Bounded, Encoded, Simplex, Whole, each, shrink
from qjax.design.problems import (
    ByProblem,
    GridValues,
    Headers,
    ModelLike,
    PointsLike,
    Problems,
    PyTree,
    Rows,
    Values,
    read_problems,
)
from qjax.design.problems.given import not_a_number, range_of
from qjax.design.problems.limits import TableLimits, Violation
from qjax.design.reports.progress import watching
from qjax.design.reports.results import Design, History
from qjax.design.tasks.scope import in_float64
from qjax.dist import Law, Table

_CLOUD = 128  # scattered starts that are evaluated
_DESCENTS = 6  # how many of the best of them are followed
_EXACT = 1e-10  # a relative error this small is round-off, so no other start can do better


@dataclasses.dataclass(kw_only=True, repr=False)
class Fit(Design):
    """The result of `fit`."""

    parameters: dict[str, ByProblem]
    error: ByProblem
    """The root mean square of the relative errors."""
    unique: ByProblem
    """Whether every small change of the parameters shows in the measured metrics."""

    @property
    def decision(self) -> dict[str, tuple[ByProblem, Field]]:
        values = self.parameters | {"error": self.error, "unique": self.unique}
        return {name: (value, Field()) for name, value in values.items()}

    @property
    def message(self) -> str:
        """The verdict in words."""
        worst = [
            f"{v.metric} is measured as {v.limit:.6g}, and the best fit gives {v.reached:.6g}" for v in self.violations
        ]
        return "\n".join(worst) or "the model reproduces the measurements"


@dataclasses.dataclass(frozen=True)
class _Residuals:
    """log(model/measured) for every measurement, or about (model − measured)/scale for one that is not positive."""

    program: Callable[[PyTree, Rows], dict[str, Array]]
    sides: Sides
    count: int
    """The number of observations."""

    def __call__(
        self, flat: Array, variables: PyTree, start: PyTree, operands: PyTree, rows: Rows, measured: Array, scale: Array
    ) -> tuple[Array, tuple[Array, PyTree]]:
        """Return the residuals at the encoded parameters `flat`, and beside them a copy and the decoded parameters.

        `measured` and `scale` have axes (observation, measurement). `start` gives `flat` its structure.
        """
        _, unflatten = ravel_pytree(start)
        values = each("decode", variables, each("confine", variables, unflatten(flat)))

        def predict(row: Rows) -> Array:
            return gather(self.sides, self.program(operands, row | values))

        predicted = jax.vmap(predict, axis_size=self.count)(rows)
        relative = jnp.log(jnp.maximum(predicted, 1e-300)) - jnp.log(jnp.where(measured > 0, measured, 1.0))
        absolute = jnp.arcsinh((predicted - jnp.nan_to_num(measured)) / scale)
        residuals = jnp.where(measured > 0, relative, absolute)
        residuals = jnp.where(jnp.isnan(measured), 0.0, residuals).ravel()
        return residuals, (residuals, values)


@functools.partial(stored_jit, description="the Jacobian of a fit", static_argnums=(0,))
def _linearise(residuals: _Residuals, *operands: PyTree) -> tuple[Array, tuple[Array, PyTree]]:
    """Return the Jacobian of the residuals, and a pair of the residuals and the decoded parameters."""
    return jax.jacfwd(residuals, has_aux=True)(*operands)


def _variable(problems: Problems, key: str, guess: ArrayLike | Encoded | None) -> Encoded:
    """Return the variable that stands for one parameter, starting at the user's guess or else at its given value."""
    parameters = problems.model.parameters
    given = keys.get(problems.values, key)
    if isinstance(given, Law | str) or isinstance(guess, Law):
        raise not_a_number(key)
    if keys.root(key) in parameters and parameters[keys.root(key)].static:
        raise ValueError(f"{key} fixes array shapes, so fit cannot estimate it: fit once for each value of it")
    if isinstance(guess, Encoded) and not isinstance(guess, Whole):
        return guess
    start = given if guess is None or isinstance(guess, Whole) else guess
    start = as_numbers(key, start) + np.zeros(np.shape(given))
    # A plain function declares no range, so its parameter stays positive if it starts so.
    allowed = range_of(parameters, problems.values, key) or (Range() if np.all(start > 0) else REAL)
    if allowed.whole or isinstance(guess, Whole):
        raise ValueError(f"{key} is a whole number, which fit cannot estimate: fit once for each value of it")
    allowed.check(key, start)
    return Simplex(start) if key.endswith(".probabilities") else Bounded(start, allowed.low, allowed.high)


def _least_squares(
    linearise: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], start: np.ndarray
) -> tuple[Any, list[float]]:
    """Return the best of several trust-region descents from the best of a cloud of starts, and its costs step by step.

    `linearise` gives the residuals and their Jacobian at a point.
    """
    from scipy.optimize import least_squares

    @functools.lru_cache(maxsize=1)  # SciPy asks for the residuals and then the Jacobian of the same point
    def at(point: bytes) -> tuple[np.ndarray, np.ndarray]:
        return linearise(np.frombuffer(point))  # type: ignore[no-any-return]

    def residuals(point: np.ndarray) -> np.ndarray:
        found, _ = at(point.tobytes())
        costs.append(float(np.square(found).sum()))
        return found

    def jacobian(point: np.ndarray) -> np.ndarray:
        return at(point.tobytes())[1]

    spread = np.linspace(0, shrink(8.0), _CLOUD)[:, None]
    cloud = start + spread * np.random.default_rng(0).uniform(-1, 1, (_CLOUD, len(start)))
    costs: list[float] = []
    for point in cloud:
        residuals(point)
    guess_and_best = dict.fromkeys([0, *np.argsort(costs)[:_DESCENTS]])
    followed = [i for i in guess_and_best if np.isfinite(costs[i])]
    if not followed:
        raise ValueError("the model has no finite value near these parameters: check the guesses and the fixed values")
    runs = []
    for i in followed:
        costs = []
        with np.errstate(all="ignore"):  # SciPy divides by the zero derivative of a metric that has saturated
            run = least_squares(residuals, cloud[i], jacobian, ftol=1e-14, xtol=1e-14, gtol=1e-15)
        runs.append((run, np.fmin.accumulate(costs).tolist()))
        if run.cost < _EXACT**2:
            break
    return min(runs, key=lambda pair: pair[0].cost)


def _checked_targets(problems: Problems, measured: TableLimits) -> np.ndarray:
    """Return the measurements with axes (observation, measurement), NaN where one is missing."""
    targets = measured.bounds(problems.layout)
    if np.isnan(targets).all():
        raise ValueError(f"measurements is empty: give values of at least one of {', '.join(problems.shapes)}")
    for label, column in zip(measured.labels, targets.T, strict=True):
        field = problems.model.fields.get(keys.root(label))
        allowed = PROBABILITY if field and field.probability else REAL
        allowed.check(f"measured {label}", column[~np.isnan(column)])
    return targets


def _scales(targets: np.ndarray) -> np.ndarray:
    """Return the unit of each error that cannot be relative: the size of its measurement, or for 0 the least size."""
    sizes = abs(targets)[abs(targets) > 0]
    return np.where(targets < 0, -targets, sizes.min() if len(sizes) else 1.0)


@in_float64
def fit(
    model: ModelLike,
    measurements: LimitsLike | None = None,
    parameters: str | Sequence[str] | Mapping[str, Any] = (),
    fixed: Values | None = None,
    *,
    tolerance: float = 0.25,
    grid: GridValues | None = None,
    points: PointsLike | None = None,
    columns: Headers | None = None,
    progress: bool | None = None,
) -> Fit:
    """Return the parameters at which a model best reproduces measured metrics, by least squares on relative errors.

    Args:
        model: a qjax model, its dotted name, or a JAX function of keyword arguments.
        measurements: values by metric. Leading axes, which broadcast with those in `fixed`, hold several observations
            of one system. NaN marks a missing one.
        parameters: the arguments to estimate, or parts of them such as `"demand.mean"`: a list of names, or a dict
            with a guess for each. A guess may be a `Bounded` or a `Simplex`.
        fixed: the other arguments.
        tolerance: the fit is `feasible` if the root mean square of the relative errors is no larger.
        grid: the conditions, as in `sweep`, if every combination was observed. `measurements` then has their axes.
        points, columns: a table with an observation in each row: its conditions, and keys such as
            `measurements.mean_wait`. See `smallest`.
        progress: show a bar. By default on in a terminal or notebook.
    """
    names = [parameters] if isinstance(parameters, str) else parameters
    guesses = dict(names) if isinstance(names, Mapping) else dict.fromkeys(names)
    if not guesses:
        raise ValueError("parameters is empty: name the arguments to estimate")
    guessed = {key: guess for key, guess in guesses.items() if guess is not None and "." not in key}
    fixed = {**(fixed or {}), **{key: getattr(guess, "start", guess) for key, guess in guessed.items()}}
    problems = read_problems(model, fixed, dict.fromkeys(guesses, 1.0), points, columns, ["measurements"], grid=grid)
    measured = problems.limits(measurements, "measurement")
    for key in guesses.keys() & problems.batched.keys():
        column, axes = problems.batched[key]
        extra = jax.tree.leaves(column)[0].shape[:axes]
        raise ValueError(f"{key} has extra axes {extra}, but fit gives all observations one value")
    problems = problems.broadcast_with(measured.batched, [name for name, _ in measured.sides])
    problems.warn_of_skipped()
    layout, targets = problems.layout, _checked_targets(problems, measured)
    num_measured = (~np.isnan(targets)).sum()

    is_table = {key: isinstance(keys.get(problems.values, key), Table) for key in guesses}
    places = {key: f"{key}.probabilities" if is_table[key] else key for key in guesses}
    variables = {places[key]: _variable(problems, places[key], guess) for key, guess in guesses.items()}
    program, operands = problems.differentiable(variables)
    start = each("encode", variables)
    data = jax.device_put((variables, start, operands, problems.columns, targets, _scales(targets)))
    residuals = _Residuals(program, measured.sides, layout.count)

    with watching("fit", progress) as watch:

        def linearise(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            jacobian, (found, values) = jax.tree.map(np.array, _linearise(residuals, point, *data))
            error = np.sqrt(np.square(found).sum() / num_measured)
            if error < (watch.best or {}).get("relative error", np.inf):
                best = {key: values[place] for key, place in places.items()}
                watch.record(best | {"relative error": error})
            watch.advance()
            return found, np.clip(np.nan_to_num(jacobian), -1e100, 1e100)

        run, costs = _least_squares(linearise, np.asarray(ravel_pytree(start)[0]))

    _, (_, values) = jax.tree.map(np.asarray, _linearise(residuals, run.x, *data))
    output = problems.results(jax.tree.map(lambda leaf: layout.per_row(leaf, 0), values))
    error = np.sqrt(2 * run.cost / num_measured)
    row, entry = np.unravel_index(abs(run.fun).argmax(), targets.shape)
    reached = measured.values(problems.named(output), layout.count)[row, entry]
    worst = Violation(measured.labels[entry], float(targets[row, entry]), float(reached), layout.place(row))
    sums_to_one = sum(variable.start[..., 0].size for variable in variables.values() if isinstance(variable, Simplex))
    errors = np.sqrt(np.array(costs) / num_measured)
    return Fit(
        parameters={key: values[place] for key, place in places.items()},
        error=error,
        headline=("relative error", error),
        unique=np.linalg.matrix_rank(run.jac, rtol=1e-9) >= run.x.size - sums_to_one,
        metrics=layout.shaped(output),
        layout=layout,
        feasible=error <= tolerance,
        violations=[] if error <= tolerance else [worst],
        converged=run.status > 0,
        history=History(errors, np.zeros_like(errors)),
    )
