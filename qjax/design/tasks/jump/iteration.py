"""Policy iteration: the table without randomness that minimises one cost, for many problems at once.

The derivative of a cost in one state's jump is that state's probability times the advantage of jumping there. So a step
of policy iteration jumps wherever that derivative is negative, and needs nothing but the model's gradient.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qjax._backend.compiler import compiler_options
from qjax._backend.devices import devices, turn_to_launch
from qjax._backend.executables import stored_jit
from qjax._engine import in_blocks
from qjax.design.tasks.jump.programme import NEGLIGIBLE, SUMS
from qjax.models import priority

_BRIEF_STATES = 500  # in a block; the search for so few takes less time than optimising its code
_CLEARLY = 1e-9  # a share of a cost that is far above its round-off
_TRICKLE = 1e-20
"""The least `high_rate`, as a share of `low_rate`. At 0 some states may never be reached, and get no slope."""


class Cost(NamedTuple):
    """What policy iteration minimises: (`numerator` · sums)/(`denominator` · sums). Every array has the rows first."""

    numerator: np.ndarray
    denominator: np.ndarray
    enough: np.ndarray
    """A row that is clearly below this cost ends at its first step without a gain."""


class Policy(NamedTuple):
    """Tables without randomness, and what they lead to. Every array has the rows first."""

    table: np.ndarray
    """With axes (row, h, l): whether an L-call jumps."""
    states: np.ndarray
    """With axes (row, h, l): the chance of each state in which the H-buffer has room."""
    sums: np.ndarray
    """With axes (row, sum)."""


def _step(rates: Array, table: Array, numerator: Array, denominator: Array) -> tuple[Array, Array, Array]:
    """Return the chances of the states and the sums under one table, and the table after a step of policy iteration.

    The cost is (`numerator` · sums)/(`denominator` · sums).
    """
    arguments = dict(zip(("high_rate", "low_rate", "service_rate"), rates, strict=True))
    arguments |= {"high_buffer": table.shape[0], "low_buffer": table.shape[1] - 1}

    def evaluate(jump: Array) -> tuple[Array, Array]:
        found = priority.exact(**arguments, jump=jump)
        return jnp.stack([*(getattr(found, name) for name in SUMS), 1.0]), found.distribution[:-1]

    sums, pull_back, states = jax.vjp(evaluate, table.astype(float), has_aux=True)
    cost = (numerator * sums).sum() / (denominator * sums).sum()
    coefficients = (numerator - cost * denominator).at[-1].set(0.0)  # the slope of the cost, times its denominator
    (slope,) = pull_back(coefficients)
    round_off = NEGLIGIBLE * abs(coefficients * sums).sum() * states
    return states, sums, jnp.where(abs(slope) > round_off, slope < 0, table)


@functools.cache
def _compiled_step(is_brief: bool) -> Callable[..., tuple[Array, Array, Array]]:
    """Return `_step` for a block of rows. Work that `is_brief` is not worth optimising."""
    options = functools.partial(compiler_options, 0 if is_brief else math.inf, one_core=True)
    return stored_jit(jax.vmap(_step), ("policy iteration", is_brief), options=options, on_every_device=True)


def _step_of_rows(block: int, *operands: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return `_step` for each row of the operands, from calls on `block` rows each."""
    compiled = _compiled_step(block * operands[1][0].size <= _BRIEF_STATES)

    def call(some: tuple[np.ndarray, ...]) -> tuple[np.ndarray, ...]:
        with turn_to_launch(devices()[0]):
            return tuple(map(np.asarray, compiled(*some)))

    return in_blocks(call, operands, len(operands[0]), block)  # type: ignore[no-any-return]


def iterate(
    rates: np.ndarray, start: np.ndarray, cost: Cost, max_steps: np.ndarray, block: int
) -> tuple[Policy, np.ndarray, np.ndarray]:
    """Return each row's best policy, the gradients that it took, and whether it came to rest within `max_steps`.

    Args:
        rates: `high_rate`, `low_rate` and `service_rate`, with axes (row, 3).
        start: the first tables, with axes (row, h, l).
        cost: what to minimise.
        max_steps: the most gradients for each row, at least 1.
        block: the rows in one call of compiled code.
    """
    count, numerator, denominator, enough = len(rates), *cost
    trickling = rates.copy()
    trickling[:, 0] = np.maximum(rates[:, 0], _TRICKLE * rates[:, 1])
    policy = Policy(start.copy(), np.zeros(start.shape), np.zeros(numerator.shape))
    steps, idle_steps, at_rest = np.zeros(count, int), np.zeros(count, int), np.zeros(count, bool)
    # A change in a rare state gains nothing visible, yet may make another pay, and so on across the whole table.
    patience = sum(start.shape[1:])
    rows, tables, least = np.arange(count), start, np.full(count, np.inf)
    while len(rows):
        states, sums, improved = _step_of_rows(block, trickling[rows], tables, numerator[rows], denominator[rows])
        goes_back = (improved == policy.table[rows]).all((1, 2))  # round-off decides a tie one way and then the other
        policy.table[rows], policy.states[rows], policy.sums[rows] = tables, states, sums
        terms = numerator[rows] * sums / (denominator[rows] * sums).sum(1, keepdims=True)
        value = terms.sum(1)
        gains = value + NEGLIGIBLE * abs(value) < least[rows]
        least[rows] = np.fmin(least[rows], value)
        steps[rows] += 1
        idle_steps[rows] = np.where(gains, 0, idle_steps[rows] + 1)
        at_rest[rows] = (improved == tables).all((1, 2)) | goes_back | (idle_steps[rows] > patience)
        suffices = ~gains & (value + _CLEARLY * abs(terms).sum(1) < enough[rows])
        going = ~at_rest[rows] & ~suffices & (steps[rows] < max_steps[rows])
        rows, tables = rows[going], improved[going]

    rows = np.flatnonzero(trickling[:, 0] > rates[:, 0])
    if len(rows):
        operands = rates[rows], policy.table[rows], numerator[rows], denominator[rows]
        policy.states[rows], policy.sums[rows], _ = _step_of_rows(block, *operands)
    return policy, steps, at_rest
