"""True optima by other methods than descent: a linear programme for jump tables, and enumeration for splits."""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import linprog

import qjax


def best_low_loss(high_rate: float, low_rate: float, high_buffer: int, low_buffer: int, limit: float) -> float:
    """Return the least `low_loss` at service rate 1 with `high_loss <= limit`."""
    return jump_programme(high_rate, low_rate, high_buffer, low_buffer, limit)[0]


def jump_programme(
    high_rate: float, low_rate: float, high_buffer: int, low_buffer: int, limit: float
) -> tuple[float, float]:
    """Return the least `low_loss` and its derivative in the limit, by a programme in state-action frequencies."""
    h, low, jumps = (axis.ravel() for axis in np.indices((high_buffer + 1, low_buffer + 1, 2)))
    state, columns = h * (low_buffer + 1) + low, np.arange(len(h))
    jumps, room = (jumps == 1) & (h < high_buffer), h < high_buffer
    moves = [
        (high_rate * room + low_rate * jumps, state + room * (low_buffer + 1)),
        (low_rate * (~jumps & (low < low_buffer)), state + (low < low_buffer)),
        (1.0 * (state > 0), np.where(h > 0, state - (low_buffer + 1), np.maximum(state - 1, 0))),
    ]
    shape = (state[-1] + 1, len(h))
    balance = sum(
        sparse.coo_array((rate, (to, columns)), shape) - sparse.coo_array((rate, (state, columns)), shape)
        for rate, to in moves
    )
    total = 1e4  # frequencies that sum to this keep small ones clear of the solver's absolute tolerance
    programme = {
        "c": 1.0 * (~jumps & (low == low_buffer)),
        "A_ub": 1.0 * ~room[None],
        "b_ub": [limit * total],
        "A_eq": sparse.vstack([sparse.csr_array(balance)[1:], np.ones((1, len(h)))]),
        "b_eq": np.append(np.zeros(shape[0] - 1), total),
    }
    for tolerance, presolve in itertools.product((1e-9, 1e-7), (True, False)):  # HiGHS gives up on some at first
        options = {"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance}
        if (found := linprog(**programme, options=options | {"presolve": presolve})).success:
            return found.fun / total, found.ineqlin.marginals[0]
    raise ValueError(f"the linear programme failed: {found.message}")


def affordable(costs: np.ndarray, budget: float, least: int) -> np.ndarray:
    """Every whole split within the budget, a row each."""
    points = np.zeros((1, 0), int)
    for link, cost in enumerate(costs):
        units = np.arange(least, int(budget / cost) + 2)
        points = np.column_stack([np.repeat(points, len(units), 0), np.tile(units, len(points))])
        points = points[points @ costs[: link + 1] + least * costs[link + 1 :].sum() <= budget + 1e-9]
    return points


@functools.partial(jax.jit, static_argnums=(0, 1))
def _overflow(demands: tuple[int, ...], bound: int, loads: Any, queues: Any, points: Any) -> Any:
    sizes = {"capacities": points[:, :-1], "secondary_capacity": points[:, -1], "max_capacity": bound}
    return qjax.multirate.overflow(loads=loads, demands=demands, queues=queues, **sizes)


def best_lost_share(
    loads: Any, demands: tuple[int, ...], queues: Any, budget: float, costs: np.ndarray, limits: dict[str, Any]
) -> float:
    """The least `lost_share` of all splits that meet the limits; infinite if none does."""
    points, best = affordable(costs, budget, max(demands)), np.inf
    bound = 2 ** int(np.ceil(np.log2(max(points.max(), np.max(queues), 64))))
    for block in np.resize(points, (-(-len(points) // 256), 256, len(costs))):
        found = jax.tree.map(np.asarray, _overflow(demands, bound, loads, queues, block))
        met = [(getattr(found, name) <= limit).reshape(len(block), -1).all(1) for name, limit in limits.items()]
        best = found.lost_share[np.all([np.ones(len(block), bool), *met], 0)].min(initial=best)
    return best
