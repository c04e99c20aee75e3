"""`minimize`: any objective over bounded, simplex and whole variables."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._declare import Static, named_leaves
from qjax._engine import in_blocks, take
from qjax._limits import Sides, excess, gather
from qjax.design.descent import neighbours
from qjax.design.descent.driver import ROUNDS, Candidate, Descent, descend
from qjax.design.descent.variables import Bounded, Whole, each, is_variable
from qjax.design.problems.layout import Layout
from qjax.design.problems.limits import TableLimits, Violation
from qjax.design.reports.progress import Watch, watching
from qjax.design.reports.results import Design, History
from qjax.design.tasks.scope import in_float64

_BLOCK = 64
_PATIENCE = 2000
_MAX_PAIRED = 40  # whole numbers up to which two may move at once


@dataclasses.dataclass(kw_only=True, repr=False)
class Optimum(Design):
    """The result of `minimize`."""

    variables: Any
    objective: Any


@dataclasses.dataclass(frozen=True)
class _UserProblem:
    """A user's objective and constraints, in the form that `descend` takes."""

    objective: Callable[..., Any]
    constraints: tuple[Callable[..., Any], ...]
    sides: Sides = ()

    def parts(self, values: Any, args: tuple[Any, ...]) -> tuple[Array, Any, Array]:
        """Return the objective, the metrics that it gives beside it, and the user's constraints."""
        output = self.objective(values, *args)
        has_metrics = type(output) is tuple and len(output) == 2
        value, metrics = output if has_metrics else (output, {})
        if not isinstance(value, int | float | np.ndarray | np.generic | jax.Array) or np.size(value) != 1:
            raise ValueError(f"objective must return one number, or a pair (number, metrics), got {value!r:.80}")
        return jnp.asarray(value, float).reshape(()), metrics, self.plain(values, args)

    def plain(self, values: Any, args: tuple[Any, ...]) -> Array:
        """Return every entry of every constraint function, as one vector."""
        leaves = jax.tree.leaves([constraint(values, *args) for constraint in self.constraints])
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])

    def __call__(self, values: Any, data: Any) -> tuple[Array, Array]:
        args, bounds, scales = data
        value, metrics, plain = self.parts(values, args)
        limited = excess(gather(self.sides, _named(metrics)), bounds)
        return value, jnp.concatenate([limited, excess(plain / scales, jnp.zeros_like(plain))])


def _named(metrics: Any) -> dict[str, Any]:
    return {name: value for name, value, _ in named_leaves(metrics, "value")}


@functools.partial(jax.jit, static_argnums=0)
def _scores(problem: _UserProblem, data: Any, values: Any) -> tuple[Array, Array]:
    """Return the violation and the objective of each row of `values`."""
    objective, constraints = jax.vmap(problem, (0, None))(values, data)
    return jnp.maximum(constraints, 0).sum(1), objective


@functools.partial(jax.jit, static_argnums=0)
def _constraints(problem: _UserProblem, variables: Any, args: Any, free: Any) -> Array:
    """Return the user's constraints at each row of encoded values, with axes (row, constraint)."""
    return jax.vmap(lambda one: problem.plain(each("decode", variables, one), args))(free)


def _as_variable(node: Any) -> Any:
    return node if is_variable(node) else Bounded(node)


def _is_leaf(node: Any) -> bool:
    """Return whether a node of the user's pytree is one variable. A list of numbers is."""
    return is_variable(node) or (isinstance(node, list) and all(isinstance(entry, int | float) for entry in node))


def _repeat(tree: Any, count: int) -> Any:
    """Return a pytree whose leaves are repeated `count` times along a new first axis."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def _scatter(free: Any, count: int, seed: int) -> Any:
    """Return `count` starts along a new first axis: `free`, and pairs on opposite sides of it, ever further away.

    `free` is the pytree of the variables as unconstrained numbers, which is how the optimiser sees them.
    """
    rng = np.random.default_rng(seed)
    pair = (np.arange(count) + 1) // 2
    signed_distance = 2 * pair / max(pair[-1], 1) * (-1) ** np.arange(count)

    def around(start: np.ndarray) -> np.ndarray:
        directions = rng.standard_normal((count, *np.shape(start)))[pair]
        return start + (directions.T * signed_distance).T  # type: ignore[no-any-return]

    return jax.tree.map(around, free)


def _scales(problem: _UserProblem, variables: Any, args: Any, free: Any) -> np.ndarray:
    """Return the typical size of each of the user's constraints near the start, to make its units of no account."""
    if not problem.constraints:
        return np.zeros(0)
    sizes = abs(np.asarray(_constraints(problem, variables, args, _scatter(free, 9, 0))))
    usable = [seen[(seen > 0) & (seen < np.inf)] for seen in sizes.T]
    return np.array([np.median(seen) if len(seen) else 1.0 for seen in usable])


def _record(watch: Watch, best: Candidate) -> None:
    """Tell `watch` the best candidate of one problem, with each variable under its place in the pytree."""
    leaves = jax.tree.leaves_with_path(best.values)
    values = {"variables" + jax.tree_util.keystr(path): value for path, value in leaves}
    watch.record(values | {"objective": best.objective}, best.violation == 0)


def _make_whole(
    problem: _UserProblem, data: Any, variables: Any, optima: Any, solve: Callable[..., Descent], watch: Watch
) -> Any:
    """Return the best values whose `Whole` variables are whole, near the real `optima`, which have a row per start.

    A point is all the whole numbers in one vector. At each point tried, any real variables are solved for again.
    """
    structure: Any
    kinds, structure = jax.tree.flatten(variables, is_variable)
    whole = [i for i, kind in enumerate(kinds) if isinstance(kind, Whole)]
    has_reals = len(whole) < len(kinds)
    ends = np.cumsum([kinds[i].start.size for i in whole])
    low = np.concatenate([kinds[i].low.ravel() for i in whole])
    high = np.concatenate([kinds[i].high.ravel() for i in whole])
    best_seen = [Candidate(None, np.inf, np.inf)]

    def by_variable(points: np.ndarray) -> dict[int, np.ndarray]:
        columns = np.split(points.astype(float), ends[:-1], 1)
        return {i: column.reshape(-1, *kinds[i].start.shape) for i, column in zip(whole, columns, strict=True)}

    def complete(points: np.ndarray) -> Candidate:
        if not has_reals:
            values = structure.unflatten(by_variable(points).values())
            violation, objective = _scores(problem, data, values)
            return Candidate(values, objective, violation)
        pinned = _repeat(kinds, len(points))
        for i, column in by_variable(points).items():
            pinned[i] = pinned[i].replace(low=column, high=column)
        one_start_each = _repeat(_repeat(each("encode", variables), 1), len(points))
        return solve(structure.unflatten(pinned), _repeat(data, len(points)), one_start_each).winners().best

    def evaluate(points: np.ndarray) -> Any:
        return in_blocks(complete, points, len(points), _BLOCK // 8 if has_reals else _BLOCK)

    def score(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = evaluate(points)
        best = take(found, np.lexsort((found.objective, found.violation))[0])
        if (best.violation, best.objective) < (best_seen[0].violation, best_seen[0].objective):
            best_seen[0] = best
            _record(watch, best)
        watch.advance(len(points))
        return found.violation, found.objective

    def around(point: np.ndarray) -> np.ndarray:
        near = neighbours.steps(point)
        if not has_reals and len(point) <= _MAX_PAIRED:
            near = np.vstack([near, *map(neighbours.steps, near)])
        return np.clip(near, low, high).astype(int)

    by_kind = structure.flatten_up_to(optima)
    real = np.concatenate([by_kind[i].reshape(len(by_kind[i]), -1) for i in whole], 1)
    starts = np.vstack([np.round(real), np.ceil(real), np.floor(real)])
    starts = np.clip(starts, np.fmax(low, -1e15), np.fmin(high, 1e15)).astype(int)
    point = neighbours.explore(starts, around, score, patience=4 * len(low) if has_reals else _PATIENCE)
    values = structure.flatten_up_to(take(evaluate(point[None]).values, 0))
    return structure.unflatten([value.astype(int) if i in whole else value for i, value in enumerate(values)])


@in_float64
def minimize(
    objective: Callable[..., Any],
    variables: Any,
    constraints: Any = (),
    *,
    limits: Any = None,
    args: tuple[Any, ...] = (),
    optimizer: Any = None,
    steps: int = 3000,
    starts: int = 8,
    seed: int = 0,
    progress: bool | None = None,
) -> Optimum:
    """Minimise a JAX function by gradient, from several starts at once, under inequality constraints.

    Args:
        objective: called as `objective(values, *args)`. It returns a number, or a pair of that number and metrics,
            which are a model's result or a dict.
        variables: a pytree of `Bounded`, `Simplex` and `Whole`. A plain number or array starts a free variable.
        constraints: a function, or a list of them, called like `objective`; every number returned must be <= 0.
        limits: the most for each of the metrics, or `at_least(x)`. Limits are relative, so they suit small chances.
        args: arrays for the functions. New values of these, or of limits and bounds, compile nothing.
        optimizer: any optax optimiser, in place of the default.
        steps, starts, seed: evaluations of the gradient in each descent, how many descents, and what scatters them.
        progress: show a bar. By default on in a terminal or notebook.
    """
    variables = jax.tree.map(_as_variable, variables, is_leaf=_is_leaf)
    if not jax.tree.leaves(variables):
        raise ValueError("variables is empty: give a Bounded, a Simplex or a Whole, or a dict of them")
    problem = _UserProblem(objective, (constraints,) if callable(constraints) else tuple(constraints or ()))
    args = jax.tree.map(np.asarray, tuple(args))
    start = each("encode", variables)
    _, metrics, _ = jax.eval_shape(lambda *given: problem.parts(each("decode", variables, start), given), *args)
    limited = TableLimits(limits, {name: leaf.shape for name, leaf in _named(metrics).items()})
    for name, (bounds, axes) in limited.batched.items():
        if axes:
            raise ValueError(f"{name} has extra axes {bounds.shape[:axes]}, but minimize solves one problem")
    problem = dataclasses.replace(problem, sides=limited.sides)
    bounds, scales = limited.bounds(Layout())[0], _scales(problem, variables, args, start)
    data = args, bounds, scales
    solve = functools.partial(
        descend, problem, num_constraints=len(bounds) + len(scales), steps=steps, optimizer=optimizer
    )
    scattered = _scatter(start, Static("").read("starts", starts), seed)
    has_whole = any(isinstance(variable, Whole) for variable in jax.tree.leaves(variables, is_variable))

    with watching("minimize", progress, None if has_whole else ROUNDS, "rounds") as watch:

        def after_round(best: Candidate) -> None:
            _record(watch, take(best, 0))
            watch.advance()

        runs = solve(*_repeat((variables, data, scattered), 1), after_round=after_round)
        run = take(runs.winners(), 0)
        if np.isinf(run.best.objective):
            raise ValueError("the objective or a constraint is NaN or infinite at every start; choose another")
        values = run.best.values
        if has_whole:
            values = _make_whole(problem, data, variables, take(runs.best.values, 0), solve, watch)

    value, metrics, plain = problem.parts(jax.tree.map(lambda leaf: jnp.asarray(leaf, float), values), args)
    violations = limited.judge(_named(metrics), Layout())["violations"]
    violations += [Violation(f"constraint {i}", 0.0, size) for i, size in enumerate(plain.tolist()) if not size <= 0]
    return Optimum(
        variables=values,
        objective=value,
        headline=("objective", value),
        metrics=metrics,
        feasible=not violations,
        violations=violations,
        converged=run.converged,
        history=History(run.objective, run.violation),
    )
