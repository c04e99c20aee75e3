"""The one compiled driver: an optax optimiser inside the exponential method of multipliers.

Each round descends on the objective plus Σ λ ψ(κ c)/κ over the constraints c <= 0, where ψ′(t) is e^t inside and 1 + t
outside. It then multiplies each multiplier λ by ψ′(κ c), and doubles the stiffness κ of each constraint that has
stalled. Both updates are factors, so neither needs to know the scale of the objective or of a constraint.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from qjax._backend.executables import stored_jit
from qjax._declare import Static
from qjax.design.descent.variables import each
from qjax.design.problems import ByProblem, PyTree

ROUNDS = 50
"""Updates of the multipliers. At tenfold a round, this crosses their range and leaves time to settle."""
_SETTLED = 1e-4  # the most that the objective may still gain in the last rounds, as a share of its size
_STIFFNESS = 10.0  # at first, so that a limit starts to push when its metric comes within about a tenth of it

Problem = Callable[[PyTree, PyTree], tuple[Array, Array]]
"""Takes the variables' values and a problem's data, and returns the objective and a vector of constraints. Hashable."""


class Candidate(NamedTuple):
    """Values of the variables, with the objective there and the sum of the constraints that are broken."""

    values: PyTree
    objective: ByProblem
    violation: ByProblem


class Descent(NamedTuple):
    """The outcome of `descend`. Every array leads with the axes (problem, start)."""

    best: Candidate
    objective: np.ndarray
    """The objective after each round, along the last axis."""
    violation: np.ndarray
    """The sum of the broken constraints after each round."""
    converged: np.ndarray
    multipliers: np.ndarray
    """For each constraint c <= 0, by how much the best objective falls per unit that c may rise."""

    def winners(self) -> "Descent":
        """Return the outcome of each problem's best start, without the axis of starts."""
        return best_starts(self.best, self)


def best_starts(best: Candidate, tree: PyTree) -> PyTree:
    """Return the part of `tree`, with axes (problem, start, ...), that belongs to each problem's best start."""
    winner = np.lexsort((best.objective, best.violation))[:, 0]
    return jax.tree.map(lambda leaf: leaf[np.arange(len(winner)), winner], tree)


class _Walker(NamedTuple):
    """Where one descent stands."""

    free: PyTree  # the unconstrained numbers that encode the variables
    last_defined: PyTree  # the last free numbers at which the problem had a value
    optimizer_state: list[Array]  # only the leaves, since a stored program cannot name optax's types
    best: Candidate
    objective: Array
    constraints: Array
    multiplier_sum: Array  # over the steps of this round


class _Penalty(NamedTuple):
    """What turns the objective and the constraints into one number to descend on. It is constant within a round."""

    objective_scale: Array
    multipliers: Array
    stiffness: Array
    damping: Array  # the power of a multiplier's factor; it falls while the constraint swings from side to side


def _optimizer(given: optax.GradientTransformation | None, steps: Array | int) -> optax.GradientTransformationExtraArgs:
    """Return the user's optimiser, or by default Adam with a learning rate that falls over all the `steps`.

    That Adam has a short memory and no floor, so that a gradient of 1e-50 moves a variable as fast as one of 1.
    """
    default = optax.adam(lambda step: 0.1 * 1e-4 ** ((step / steps) ** 4), b1=0.8, b2=0.9, eps=1e-150)
    return optax.with_extra_args_support(given or default)


def _pressure(constraints: Array, penalty: _Penalty) -> Array:
    """Return κ c for each constraint, shifted so that the descent aims just inside it."""
    return jnp.clip(penalty.stiffness * constraints, -700, 1e100) + 1e-7  # exp and the square stay within float64


def _push(pressure: Array) -> Array:
    """Return ψ′, the derivative of the penalty in the pressure."""
    return jnp.where(pressure < 0, jnp.exp(pressure), 1 + pressure)


def _violation(constraints: Array) -> Array:
    return jnp.maximum(constraints, 0).sum()


def _adapt(penalty: _Penalty, before: _Walker, after: _Walker) -> _Penalty:
    """Return the penalty for the next round, from where the descent stood before and after this one."""
    pressure = _pressure(after.constraints, penalty)
    sides = after.constraints * before.constraints  # negative if the constraint changed sides
    not_halved = abs(after.constraints) > abs(before.constraints) / 2
    stalled = (sides > 0) & not_halved & (abs(pressure) < 1)
    # A swinging constraint has its updates damped, and no multiplier moves more than tenfold in a round.
    damping = jnp.clip(penalty.damping * jnp.where(sides < 0, 0.6, 1.5), 0.1, 1.0)
    factor = jnp.clip(_push(pressure), 0.1, 10) ** damping
    scale = jnp.fmax(abs(after.objective), abs(after.objective - before.objective))
    return _Penalty(
        objective_scale=jnp.where((scale > 0) & (scale < jnp.inf), scale, penalty.objective_scale),
        multipliers=jnp.clip(penalty.multipliers * factor, 1e-12, 1e12),
        stiffness=penalty.stiffness * jnp.where(stalled, 2.0, 1.0),
        damping=damping,
    )


def _one_round(
    problem: Problem,
    optimizer: optax.GradientTransformationExtraArgs,
    positive: bool,
    steps: Array,
    variables: PyTree,
    data: PyTree,
    before: _Walker,
    penalty: _Penalty,
) -> tuple[_Walker, _Penalty]:
    """Take so many steps on one problem from one start, and adapt the penalty."""
    evaluate = jax.jit(lambda values: problem(values, data))  # traced once, however often a line search calls it
    state_structure: Any = jax.tree.structure(optimizer.init(before.free))

    def merit(free: PyTree) -> tuple[Array, tuple[PyTree, Array, Array]]:
        values = each("decode", variables, free)
        objective, constraints = evaluate(values)
        pressure = _pressure(constraints, penalty)
        psi = jnp.where(pressure < 0, jnp.expm1(jnp.minimum(pressure, 0)), pressure + pressure**2 / 2)
        if positive:
            scaled = jnp.log(jnp.maximum(objective, 1e-300))
        else:
            scaled = jnp.arcsinh(objective / penalty.objective_scale)
        return scaled + (psi * penalty.multipliers / penalty.stiffness).sum(), (values, objective, constraints)

    def step(_: Array, walker: _Walker) -> _Walker:
        """Return the walker after one step of the optimizer, with the best point that it has seen."""
        (value, (values, objective, constraints)), gradient = jax.value_and_grad(merit, has_aux=True)(walker.free)
        gradient = jax.tree.map(lambda leaf: jnp.clip(jnp.nan_to_num(leaf), -1e100, 1e100), gradient)
        optimizer_state = jax.tree.unflatten(state_structure, walker.optimizer_state)
        updates, optimizer_state = optimizer.update(
            gradient, optimizer_state, walker.free, value=value, grad=gradient, value_fn=lambda x: merit(x)[0]
        )
        free = each("confine", variables, optax.apply_updates(walker.free, updates))

        here, best = Candidate(values, objective, _violation(constraints)), walker.best
        better = (here.violation < best.violation) | ((here.violation == best.violation) & (objective < best.objective))
        objective_per_merit = objective if positive else jnp.hypot(objective, penalty.objective_scale)
        multipliers = objective_per_merit * penalty.multipliers * _push(_pressure(constraints, penalty))
        onward = _Walker(
            free=free,
            last_defined=walker.free,
            optimizer_state=jax.tree.leaves(optimizer_state),
            best=optax.tree.where(better, here, best),
            objective=objective,
            constraints=constraints,
            multiplier_sum=walker.multiplier_sum + multipliers,
        )
        # Where the problem is undefined, as beyond the stability of a queue, go halfway back.
        back = walker._replace(free=jax.tree.map(lambda a, b: (a + b) / 2, walker.free, walker.last_defined))
        return optax.tree.where(jnp.isfinite(objective) & jnp.isfinite(here.violation), onward, back)

    after = lax.fori_loop(0, steps, step, before._replace(multiplier_sum=jnp.zeros_like(before.multiplier_sum)))
    return after, _adapt(penalty, before, after)


@functools.partial(stored_jit, description="a round of descent", static_argnums=(0, 1, 2))
def _round_of_all(
    problem: Problem,
    optimizer: optax.GradientTransformation | None,
    positive: bool,
    steps: Array,
    total_steps: Array,
    *operands: PyTree,
) -> tuple[_Walker, _Penalty]:
    """Run `_one_round` for every problem and start. The operands are its variables, data, walker and penalty."""
    one = functools.partial(_one_round, problem, _optimizer(optimizer, total_steps), positive, steps)
    return jax.vmap(jax.vmap(one, (None, None, 0, 0)))(*operands)


@functools.partial(stored_jit, description="the start of a descent", static_argnums=(0, 1))
def _begin_all(
    optimizer: optax.GradientTransformation | None, num_constraints: int, variables: PyTree, free: PyTree
) -> tuple[_Walker, _Penalty]:
    """Return the walker and the penalty with which every problem begins from every start."""

    def begin(variables: PyTree, free: PyTree) -> tuple[_Walker, _Penalty]:
        zeros, worst = jnp.zeros(num_constraints), jnp.array(jnp.inf, float)
        best = Candidate(each("decode", variables, free), worst, worst)
        optimizer_state = jax.tree.leaves(_optimizer(optimizer, 1).init(free))
        walker = _Walker(free, free, optimizer_state, best, jnp.zeros(()), zeros, zeros)
        return walker, _Penalty(jnp.ones(()), zeros + 1, zeros + _STIFFNESS, zeros + 1)

    return jax.vmap(jax.vmap(begin, (None, 0)))(variables, free)


def _has_settled(objectives: np.ndarray, bests: np.ndarray, positive: bool) -> np.ndarray:
    """Return whether the last rounds stayed at the best objective. Both arrays have the rounds on their last axis."""
    final = bests[..., -1:]
    size = abs(final) if positive else np.maximum(abs(final), _SETTLED * abs(objectives[..., :1]))
    recent = np.concatenate([objectives[..., -2:], bests[..., -4:-3]], -1)
    with np.errstate(invalid="ignore"):  # a start that never had a value is infinite
        return ((abs(recent - final) <= _SETTLED * size) & (size < np.inf)).all(-1)  # type: ignore[no-any-return]


def descend(
    problem: Problem,
    variables: PyTree,
    data: PyTree,
    free: PyTree,
    *,
    num_constraints: int,
    steps: int,
    optimizer: optax.GradientTransformation | None = None,
    positive: bool = False,
    after_round: Callable[[Candidate], None] = lambda _: None,
) -> Descent:
    """Solve a batch of problems, each from several starts, and keep the best feasible point that each run visits.

    Args:
        problem: the function to minimise, which returns `num_constraints` constraints.
        variables, data: pytrees with axes (problem, ...).
        free: the encoded starts, with axes (problem, start, ...).
        steps, optimizer: the evaluations of the gradient over all `ROUNDS`, and an optax optimiser.
        positive: whether the objective is positive, and so is descended in its logarithm.
        after_round: is given each problem's best candidate so far after each round. Ctrl-C takes effect there.
    """
    per_round = math.ceil(Static("").read("steps", steps) / ROUNDS)
    variables, data = jax.device_put((variables, data))
    state = jax.tree.map(np.asarray, _begin_all(optimizer, num_constraints, variables, free))
    objectives, violations, bests = [], [], []
    for number, count in enumerate([1] + [per_round] * ROUNDS):  # a first round of one step finds the objective's scale
        state = _round_of_all(problem, optimizer, positive, count, per_round * ROUNDS, variables, data, *state)
        state = jax.tree.map(np.asarray, state)
        walker = state[0]
        objectives.append(walker.objective)
        violations.append(np.maximum(walker.constraints, 0).sum(-1))
        bests.append(walker.best.objective)
        if number > 0:
            after_round(best_starts(walker.best, walker.best))

    objective = np.stack(objectives, -1)
    converged = _has_settled(objective, np.stack(bests, -1), positive)
    return Descent(walker.best, objective, np.stack(violations, -1), converged, walker.multiplier_sum / per_round)
