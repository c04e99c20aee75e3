"""True optima by independent methods: linear programmes for jump tables and allocations, and enumeration for splits."""

import functools
import itertools
from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

import qjax

_INFEASIBLE = 2  # a status of `linprog`


def best_low_loss(high_rate: float, low_rate: float, high_buffer: int, low_buffer: int, limit: float) -> float:
    """Return the least `low_loss` at service rate 1 with `high_loss <= limit`."""
    return jump_programme(high_rate, low_rate, high_buffer, low_buffer, limit)[0]


def jump_programme(
    high_rate: float, low_rate: float, high_buffer: int, low_buffer: int, limit: float
) -> tuple[float, float]:
    """Return the least `low_loss` and its derivative in the limit on `high_loss`; NaN if that cannot be met."""
    limits = [("high_loss", 1, limit)]
    objective, prices = any_jump_programme(high_rate, low_rate, high_buffer, low_buffer, {"low_loss": 1}, limits)
    return objective, prices[0]


def _jump_chain(
    high_rate: float, low_rate: float, high_buffer: int, low_buffer: int
) -> tuple[sparse.csr_array, dict[str, tuple[np.ndarray, np.ndarray]]]:
    """Return the balance equations, and each metric's numerator and denominator, on state-action frequencies."""
    h, low, jumps = (axis.ravel() for axis in np.indices((high_buffer + 1, low_buffer + 1, 2)))
    state, columns = h * (low_buffer + 1) + low, np.arange(len(h))
    jumps, room = (jumps == 1) & (h < high_buffer), h < high_buffer
    to_high, to_low = high_rate * room + low_rate * jumps, low_rate * (~jumps & (low < low_buffer))
    moves = [
        (to_high, state + room * (low_buffer + 1)),
        (to_low, state + (low < low_buffer)),
        (1.0 * (state > 0), np.where(h > 0, state - (low_buffer + 1), np.maximum(state - 1, 0))),
    ]
    rates, targets = (np.concatenate(part) for part in zip(*moves, strict=True))
    places = np.append(targets, np.tile(state, 3)), np.tile(columns, 6)
    balance = sparse.csr_array((np.append(rates, -rates), places), (state[-1] + 1, len(h)))
    sums = {"high_loss": ~room, "low_loss": ~jumps & (low == low_buffer), "mean_high": h, "mean_low": low}
    sums |= {"high_throughput": to_high, "low_throughput": to_low}
    delays = {"high_delay": (h, to_high), "low_delay": (low, to_low), "overall_delay": (h + low, to_high + to_low)}
    return balance[1:], {name: (1.0 * values, np.ones(len(h))) for name, values in sums.items()} | delays


def any_jump_programme(
    high_rate: float,
    low_rate: float,
    high_buffer: int,
    low_buffer: int,
    weights: dict[str, float],
    limits: list[tuple[str, int, float]],
) -> tuple[float, np.ndarray]:
    """Return the least weighted sum at service rate 1, and its derivative in each limit; NaN if they cannot be met.

    A limit is a metric, 1 for at most or −1 for at least, and the bound. A delay may be weighted only alone.
    """
    balance, metrics = _jump_chain(high_rate, low_rate, high_buffer, low_buffer)
    total = 1e4  # frequencies that sum to this keep small ones clear of the solver's absolute tolerance
    rows = [sign * (metrics[name][0] - bound * metrics[name][1]) for name, sign, bound in limits]
    programme = {
        "c": sum(weight * metrics[name][0] for name, weight in weights.items()),
        "A_ub": np.reshape(rows, (len(rows), balance.shape[1])),
        "b_ub": np.zeros(len(rows)),
        "A_eq": sparse.vstack([balance, metrics[next(iter(weights))][1][None]]),
        "b_eq": np.append(np.zeros(balance.shape[0]), total),
    }
    for tolerance, presolve in itertools.product((1e-9, 1e-7), (True, False)):  # HiGHS gives up on some at first
        options = {"primal_feasibility_tolerance": tolerance, "dual_feasibility_tolerance": tolerance}
        found = linprog(**programme, options=options | {"presolve": presolve})
        if found.success:
            per_bound = [sign * metrics[name][1] @ found.x / total for name, sign, _ in limits]
            return found.fun / total, found.ineqlin.marginals * per_bound
        if found.status == _INFEASIBLE:
            return np.nan, np.full(len(limits), np.nan)
    raise ValueError(f"the linear programme failed: {found.message}")


def best_allocation(prices: np.ndarray, losses: np.ndarray, budget: float, **options: float) -> float:
    """Return the least total loss of one option for each row, by an integer programme with these `options` of `milp`.

    Both arrays have axes (row, option). An option of infinite loss is left out.
    """
    rows, places = np.nonzero(np.isfinite(losses))
    one_each = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))))
    constraints = [LinearConstraint(one_each, 1, 1), LinearConstraint(prices[rows, places], ub=budget)]
    options = {"mip_rel_gap": 0} | options
    found = milp(losses[rows, places], integrality=1, bounds=Bounds(0, 1), constraints=constraints, options=options)
    return np.inf if found.x is None else found.fun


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
