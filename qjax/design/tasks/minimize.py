"""`minimize`: any objective over bounded, simplex and whole variables."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from qjax._declare import Field, Static, named_leaves
from qjax._engine import in_blocks, take
from qjax._limits import LimitsLike, Sides, excess, gather
from qjax.design.descent import neighbours
from qjax.design.descent.driver import ROUNDS, Candidate, Descent, descend
from qjax.design.descent.variables import Bounded, Whole, each, is_variable
from qjax.design.problems import ByProblem, PyTree
from qjax.design.problems.layout import Layout
from qjax.design.problems.limits import TableLimits, Violation
from qjax.design.problems.types import GridValues
from qjax.design.reports.progress import Watch, watching
from qjax.design.reports.results import Design, History
from qjax.design.tasks.over_grid import solve_each, split_limits
from qjax.design.tasks.scope import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLOCK = 64  # whole points that are evaluated at once; a fixed number, so that they compile once
_SOLVED_BLOCK = 8  # likewise, where each needs a descent of its own for the real variables
_PATIENCE = 2000  # whole points in a row without gain: enough to cross a ripple in a few variables at once
_MAX_WHOLE = 1e15  # float64 holds every whole number up to here
_MAX_PAIRED = 40  # whole numbers up to which two may move at once


@dataclasses.dataclass(kw_only=True, repr=False)
class Optimum(Design):
    """The result of `minimize`."""

    variables: PyTree
    objective: ByProblem

    @property
    def decision(self) -> dict[str, tuple[ByProblem, Field]]:
        """Each variable, and the objective."""
        named = {name: (value, field) for name, value, field in named_leaves(self.variables, "variables")}
        return named | {"objective": (self.objective, Field())}

    def plot(self, axes: "Axes | None" = None) -> "Figure":
        """Draw the least objective over the keys of `grid`, or without one round by round."""
        return self.plot_over_grid(axes) if self.layout.grid else self.plot_convergence(axes)


@dataclasses.dataclass(frozen=True)
class _UserProblem:
    """A user's objective and constraints, in the form that `descend` takes."""

    objective: Callable[..., PyTree]
    constraints: tuple[Callable[..., PyTree], ...]
    sides: Sides = ()

    def parts(self, values: PyTree, args: tuple[PyTree, ...]) -> tuple[Array, PyTree, Array]:
        """Return the objective, the metrics that it gives beside it, and the user's constraints."""
        output = self.objective(values, *args)
        has_metrics = type(output) is tuple and len(output) == 2
        value, metrics = output if has_metrics else (output, {})
        if not isinstance(value, int | float | np.ndarray | np.generic | jax.Array) or np.size(value) != 1:
            raise ValueError(f"objective must return one number, or a pair (number, metrics), got {value!r:.80}")
        return jnp.asarray(value, float).reshape(()), metrics, self.plain(values, args)

    def plain(self, values: PyTree, args: tuple[PyTree, ...]) -> Array:
        """Return every entry of every constraint function, as one vector."""
        leaves = jax.tree.leaves([constraint(values, *args) for constraint in self.constraints])
        return jnp.concatenate([jnp.zeros(0), *map(jnp.ravel, leaves)])

    def __call__(self, values: PyTree, data: PyTree) -> tuple[Array, Array]:
        args, bounds, scales = data
        value, metrics, plain = self.parts(values, args)
        limited = excess(gather(self.sides, _named(metrics)), bounds)
        return value, jnp.concatenate([limited, excess(plain / scales, jnp.zeros_like(plain))])


def _named(metrics: PyTree) -> dict[str, Array]:
    return {name: value for name, value, _ in named_leaves(metrics, "value")}


@functools.partial(jax.jit, static_argnums=0)
def _scores(problem: _UserProblem, data: PyTree, values: PyTree) -> tuple[Array, Array]:
    """Return the violation and the objective of each row of `values`."""
    objective, constraints = jax.vmap(problem, (0, None))(values, data)
    return jnp.maximum(constraints, 0).sum(1), objective


@functools.partial(jax.jit, static_argnums=0)
def _constraints(problem: _UserProblem, variables: PyTree, args: PyTree, free: PyTree) -> Array:
    """Return the user's constraints at each row of encoded values, with axes (row, constraint)."""
    return jax.vmap(lambda one: problem.plain(each("decode", variables, one), args))(free)


def _as_variable(node: PyTree) -> PyTree:
    return node if is_variable(node) else Bounded(node)


def _is_leaf(node: PyTree) -> bool:
    """Return whether a node of the user's pytree is one variable. A list of numbers is."""
    return is_variable(node) or (isinstance(node, list) and all(isinstance(entry, int | float) for entry in node))


def _repeat(tree: PyTree, count: int) -> PyTree:
    """Return a pytree whose leaves are repeated `count` times along a new first axis."""
    return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *np.shape(leaf))), tree)


def _scatter(free: PyTree, count: int, seed: int) -> PyTree:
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


def _scales(problem: _UserProblem, variables: PyTree, args: PyTree, free: PyTree) -> np.ndarray:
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


class _WholeSearch:
    """The search among whole values of the `Whole` variables. A *point* is all those numbers in one vector.

    At each point that is tried, `solve` finds the best values of any real variables again.
    """

    def __init__(
        self, problem: _UserProblem, data: PyTree, variables: PyTree, solve: Callable[..., Descent], watch: Watch
    ) -> None:
        self.problem, self.data, self.variables, self.solve, self.watch = problem, data, variables, solve, watch
        self.kinds = jax.tree.leaves(variables, is_variable)
        self.whole = {place: kind for place, kind in enumerate(self.kinds) if isinstance(kind, Whole)}
        self.has_reals = len(self.whole) < len(self.kinds)
        self.low = np.concatenate([kind.low.ravel() for kind in self.whole.values()])
        self.high = np.concatenate([kind.high.ravel() for kind in self.whole.values()])
        self.best = Candidate(None, np.inf, np.inf)

    def run(self, optima: PyTree) -> PyTree:
        """Return the best values near the real `optima`, which have a row for each start."""
        by_variable = jax.tree.leaves(optima)
        real = np.concatenate([by_variable[place].reshape(len(by_variable[place]), -1) for place in self.whole], 1)
        starts = np.vstack([np.round(real), np.ceil(real), np.floor(real)])
        starts = np.clip(starts, np.fmax(self.low, -_MAX_WHOLE), np.fmin(self.high, _MAX_WHOLE)).astype(int)
        patience = 4 * len(self.low) if self.has_reals else _PATIENCE  # with descents, the neighbours of two points
        point = neighbours.explore(starts, self._around, self._score, patience)
        values = jax.tree.leaves(take(self._evaluate(point[None]).values, 0))
        return self._as_tree(
            [value.astype(int) if place in self.whole else value for place, value in enumerate(values)]
        )

    def _as_tree(self, leaves: Sequence[PyTree]) -> PyTree:
        """Return something for each variable, in the nesting of the user's own."""
        return jax.tree.unflatten(jax.tree.structure(self.variables, is_variable), leaves)

    def _around(self, point: np.ndarray) -> np.ndarray:
        """Return the points one step away, and two steps away if that is affordable."""
        near = neighbours.steps(point)
        if not self.has_reals and len(point) <= _MAX_PAIRED:
            near = np.vstack([near, *map(neighbours.steps, near)])
        return np.clip(near, self.low, self.high).astype(int)

    def _score(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the violation and the objective of each point, and tell the watch of a new best."""
        found = self._evaluate(points)
        best = take(found, np.lexsort((found.objective, found.violation))[0])
        if (best.violation, best.objective) < (self.best.violation, self.best.objective):
            self.best = best
            _record(self.watch, best)
        self.watch.advance(len(points))
        return found.violation, found.objective

    def _evaluate(self, points: np.ndarray) -> Candidate:
        return in_blocks(self._completed, points, len(points), _SOLVED_BLOCK if self.has_reals else _BLOCK)

    def _completed(self, points: np.ndarray) -> Candidate:
        """Return the values of all variables at each of a block of points, with the real ones at their best."""
        count = len(points)
        ends = np.cumsum([kind.start.size for kind in self.whole.values()])
        columns = zip(self.whole.items(), np.split(points.astype(float), ends[:-1], 1), strict=True)
        fixed = {place: column.reshape(count, *kind.start.shape) for (place, kind), column in columns}
        if not self.has_reals:
            values = self._as_tree(list(fixed.values()))
            violation, objective = _scores(self.problem, self.data, values)
            return Candidate(values, objective, violation)
        kinds = _repeat(self.kinds, count)
        for place, column in fixed.items():  # equal bounds hold a variable still
            kinds[place] = kinds[place].replace(low=column, high=column)
        one_start_each = _repeat(_repeat(each("encode", self.variables), 1), count)
        return self.solve(self._as_tree(kinds), _repeat(self.data, count), one_start_each).winners().best


def _taking_point(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Return the function with a last argument that holds its keywords, so that a grid's points share compiled code."""
    return lambda *given: function(*given[:-1], **given[-1])


@in_float64
def minimize(
    objective: Callable[..., PyTree],
    variables: PyTree,
    constraints: Callable[..., PyTree] | Sequence[Callable[..., PyTree]] | None = (),
    *,
    limits: LimitsLike | None = None,
    args: tuple[PyTree, ...] = (),
    grid: GridValues | None = None,
    optimizer: optax.GradientTransformation | None = None,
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
        grid: solve at every combination of these values. A key is a keyword of all the functions, or `limits.METRIC`.
        optimizer: any optax optimiser, in place of the default.
        steps, starts, seed: evaluations of the gradient in each descent, how many descents, and what scatters them.
        progress: show a bar. By default on in a terminal or notebook.
    """
    constraints = (constraints,) if callable(constraints) else tuple(constraints or ())
    if grid:
        at_point = _taking_point(objective), variables, list(map(_taking_point, constraints))
        search = functools.partial(minimize, *at_point, optimizer=optimizer, steps=steps, starts=starts, seed=seed)

        def solve_at(point: dict[str, np.ndarray]) -> Optimum:
            keywords, own_limits = split_limits(point, limits)
            return search(limits=own_limits, args=(*args, keywords), progress=False)

        return solve_each("minimize", solve_at, grid, progress)
    variables = jax.tree.map(_as_variable, variables, is_leaf=_is_leaf)
    if not jax.tree.leaves(variables):
        raise ValueError("variables is empty: give a Bounded, a Simplex or a Whole, or a dict of them")
    problem = _UserProblem(objective, constraints)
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
            values = _WholeSearch(problem, data, variables, solve, watch).run(take(runs.best.values, 0))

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
