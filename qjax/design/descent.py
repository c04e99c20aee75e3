"""The one compiled driver: an optax optimiser inside the exponential method of multipliers.

Each round descends on the objective plus Σ λ ψ(κ c)/κ over the constraints c <= 0, where ψ′(t) is e^t inside and 1 + t
outside. It then multiplies each λ by ψ′(κ c), and stiffens each κ whose constraint has stalled. Both updates are
factors, so neither needs to know the scale of the objective or of a constraint.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from qjax._declare import Static
from qjax.design.variables import each

ROUNDS = 50
_SETTLED = 1e-4  # the most that the objective may still gain in the last rounds, as a share of its scale
_STIFFNESS = 10.0

Problem = Callable[[Any, Any], tuple[Array, Array]]
"""From the variables' values and the problem's data to the objective and a vector of constraints. Hashable."""


class Point(NamedTuple):
    """Values of the variables, with the objective there and the sum of the constraints that are broken."""

    values: Any
    objective: Any
    violation: Any


class Descent(NamedTuple):
    """The outcome for each problem and start."""

    best: Point
    objective: Any
    """After each round, as is `violation`."""
    violation: Any
    converged: Any

    def winners(self) -> "Descent":
        """The best start of each problem."""
        first = np.lexsort((self.best.objective, self.best.violation))[:, 0]
        return jax.tree.map(lambda leaf: leaf[np.arange(len(first)), first], self)


class _State(NamedTuple):
    free: Any
    defined: Any  # the last free numbers at which the problem had a value
    optimizer: Any
    best: Point
    objective: Array
    constraints: Array


class _Penalty(NamedTuple):
    scale: Array  # of the objective
    multipliers: Array
    stiffness: Array
    damping: Array  # the power of a multiplier's factor; it falls while the constraint swings from side to side


def _default_optimizer(steps: Array) -> optax.GradientTransformation:
    """Adam with a short memory and no floor, so that a slope of 1e-50 moves a variable as fast as a slope of 1."""
    return optax.adam(lambda step: 0.1 * 1e-4 ** ((step / steps) ** 4), b1=0.8, b2=0.9, eps=1e-150)


def _pressure(constraints: Array, penalty: _Penalty) -> Array:
    return jnp.clip(penalty.stiffness * constraints, -700, 1e100) + 1e-7  # aims just inside


def _adapt(penalty: _Penalty, before: _State, after: _State) -> _Penalty:
    t, c = _pressure(after.constraints, penalty), after.constraints
    factor = jnp.clip(jnp.where(t < 0, jnp.exp(t), 1 + t), 0.1, 10)
    stalled = (c * before.constraints > 0) & (abs(c) > abs(before.constraints) / 2) & (abs(t) < 1)
    damping = jnp.clip(penalty.damping * jnp.where(c * before.constraints < 0, 0.6, 1.5), 0.1, 1.0)
    scale = jnp.fmax(abs(after.objective), abs(after.objective - before.objective))
    return _Penalty(
        jnp.where((scale > 0) & (scale < jnp.inf), scale, penalty.scale),
        jnp.clip(penalty.multipliers * factor**damping, 1e-12, 1e12),
        penalty.stiffness * jnp.where(stalled, 2.0, 1.0),
        damping,
    )


def _descend(
    problem: Problem, optimizer: Any, positive: bool, steps: Array, variables: Any, data: Any, free: Any
) -> Descent:
    """One problem from one start."""
    optimizer = optax.with_extra_args_support(optimizer or _default_optimizer(steps * ROUNDS))
    evaluate = jax.jit(lambda values: problem(values, data))  # traced once, however often it is used

    def merit(free: Any, penalty: _Penalty) -> tuple[Array, Any]:
        values = each("decode", variables, free)
        objective, constraints = evaluate(values)
        t = _pressure(constraints, penalty)
        terms = jnp.where(t < 0, jnp.expm1(jnp.minimum(t, 0)), t + t**2 / 2) * penalty.multipliers / penalty.stiffness
        scaled = jnp.log(jnp.maximum(objective, 1e-300)) if positive else jnp.arcsinh(objective / penalty.scale)
        return scaled + terms.sum(), (values, objective, constraints)

    def step(penalty: _Penalty, state: _State) -> _State:
        (value, (values, objective, constraints)), slope = jax.value_and_grad(merit, has_aux=True)(state.free, penalty)
        slope = jax.tree.map(lambda g: jnp.clip(jnp.nan_to_num(g), -1e100, 1e100), slope)
        updates, inner = optimizer.update(
            slope, state.optimizer, state.free, value=value, grad=slope, value_fn=lambda x: merit(x, penalty)[0]
        )
        free = each("confine", variables, optax.apply_updates(state.free, updates))
        here, best = Point(values, objective, jnp.maximum(constraints, 0).sum()), state.best
        better = (here.violation < best.violation) | ((here.violation == best.violation) & (objective < best.objective))
        onward = _State(free, state.free, inner, optax.tree.where(better, here, best), objective, constraints)
        # Where the problem is undefined, as beyond the stability of a queue, go halfway back.
        back = state._replace(free=jax.tree.map(lambda a, b: (a + b) / 2, state.free, state.defined))
        return optax.tree.where(jnp.isfinite(objective) & jnp.isfinite(here.violation), onward, back)

    def one_round(carry: tuple[_State, _Penalty], count: Array) -> tuple[tuple[_State, _Penalty], Any]:
        before, penalty = carry
        after = lax.fori_loop(0, count, lambda _, state: step(penalty, state), before)
        trace = after.objective, jnp.maximum(after.constraints, 0).sum(), after.best.objective
        return (after, _adapt(penalty, before, after)), trace

    values, worst = each("decode", variables, free), jnp.array(jnp.inf, float)
    zeros = jnp.zeros(jax.eval_shape(evaluate, values)[1].shape)
    state = _State(free, free, optimizer.init(free), Point(values, worst, worst), jnp.zeros(()), zeros)
    penalty = _Penalty(jnp.ones(()), zeros + 1, zeros + _STIFFNESS, zeros + 1)
    # A first round of one step finds the objective's scale.
    (last, _), (objectives, violations, bests) = lax.scan(
        one_round, (state, penalty), jnp.full(ROUNDS + 1, steps).at[0].set(1)
    )
    size = abs(bests[-1]) if positive else jnp.maximum(abs(bests[-1]), _SETTLED * abs(objectives[0]))
    recent = jnp.append(objectives[-2:], bests[-4])
    settled = (abs(recent - bests[-1]) <= _SETTLED * size).all() & (size < jnp.inf)
    return Descent(last.best, objectives, violations, settled)


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _descend_all(problem: Problem, optimizer: Any, positive: bool, steps: Array, *operands: Any) -> Descent:
    one = functools.partial(_descend, problem, optimizer, positive, steps)
    return jax.vmap(jax.vmap(one, (None, None, 0)))(*operands)


def descend(
    problem: Problem, variables: Any, data: Any, free: Any, steps: int, optimizer: Any = None, positive: bool = False
) -> Descent:
    """Solve a batch of problems, each from several starts, and keep the best feasible point that each run visits.

    `variables` and `data` lead with the problem axis; `free`, the encoded starts, with problem and start. A `positive`
    objective is descended in its logarithm.
    """
    per_round = -(-Static("").read("steps", steps) // ROUNDS)
    return jax.tree.map(np.asarray, _descend_all(problem, optimizer, positive, per_round, variables, data, free))
