"""The descent towards a `Goal`: a weighted sum of a model's metrics, under limits on others."""

import dataclasses
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from jax import Array

from qjax._limits import Sides, excess, gather
from qjax.design.descent.driver import Descent, descend
from qjax.design.problems import PyTree, Rows
from qjax.design.problems.goal import Goal, with_stand_ins


@dataclasses.dataclass(frozen=True)
class _WeightedSum:
    """The objective and the constraints of one problem, as `descend` takes them."""

    program: Callable[[PyTree, Rows], dict[str, Array]]
    decide: Callable[[PyTree, PyTree], Rows]
    terms: Sides
    sides: Sides
    stand_ins: tuple[tuple[str, str], ...]

    def __call__(self, values: PyTree, data: PyTree) -> tuple[Array, Array]:
        operands, row, extra, weights, bounds = data
        metrics = with_stand_ins(self.program(operands, row | self.decide(values, extra)), self.stand_ins)
        return (weights * gather(self.terms, metrics)).sum(), excess(gather(self.sides, metrics), bounds)


def descend_to(
    goal: Goal,
    decide: Callable[[PyTree, PyTree], Rows],
    decided: Collection[str],
    extra: PyTree,
    variables: PyTree,
    free: PyTree,
    **options: Any,
) -> Descent:
    """Run `descend` on a goal. `decide` turns the variables' values and a row of `extra` into the `decided` keys."""
    problems = goal.problems
    program, operands = problems.differentiable(decided)
    operands = jax.tree.map(lambda leaf: problems.layout.per_row(np.asarray(leaf), 0), operands)
    problem = _WeightedSum(program, decide, goal.terms.sides, goal.limits.sides, goal.stand_ins)
    data = operands, problems.columns, extra, goal.weights, goal.bounds
    positive = bool((goal.weights >= 0).all())
    return descend(problem, variables, data, free, num_constraints=goal.bounds.shape[1], positive=positive, **options)
