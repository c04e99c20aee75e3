"""The best jump table under limits, as a mixture of tables without randomness (Dantzig and Wolfe's decomposition).

The simplex method keeps a basis of one column more than there are limits. A column is a table, the slack of a limit, or
the excess over a limit that no table so far can meet. The basis sets a price on each limit, policy iteration finds the
best table at those prices, and that table enters the basis if it gains. With one limit, the basis is a table on either
side of it, and the price is the slope between the two.
"""

from typing import NamedTuple

import numpy as np

from qjax._engine import take
from qjax.design.reports.results import History
from qjax.design.tasks.jump.iteration import Cost, Policy, iterate
from qjax.design.tasks.jump.programme import NEGLIGIBLE, Programme

_TABLE, _SLACK, _EXCESS = range(3)
_ROUND_OFF = 1e-14  # of a sum of products, as a share of the sizes of its terms
_MAX_ROUNDS = 200  # for each limit; one limit takes about 5, and the bound ends a cycle among degenerate bases


class Mixture(NamedTuple):
    """The best table of each problem. Every array has the rows first."""

    jump: np.ndarray
    is_random: np.ndarray
    """With axes (row, h, l): whether the chance of a jump lies between 0 and 1, before it is rounded to a float."""
    prices: np.ndarray
    """With axes (row, limit): the change of the best objective per unit by which a signed bound rises."""
    converged: np.ndarray
    failed: np.ndarray
    """Whether the method broke down, as where the objective is a delay of calls that never come."""
    history: History


def _shares(matrices: np.ndarray) -> np.ndarray:
    """Return the share of each column in bases with axes (..., entry, column): the last entries of their inverses.

    A share of 1e-60 may decide a limit, and Cramer's rule keeps its digits.
    """
    minors = [np.linalg.det(np.delete(matrices[..., :-1, :], column, -1)) for column in range(matrices.shape[-1])]
    cofactors = np.stack(minors, -1) * (-1) ** np.arange(len(minors))
    return np.asarray(cofactors / (cofactors * matrices[..., -1, :]).sum(-1, keepdims=True))


class _Basis:
    """The columns of the simplex method for each row. Arrays have axes (row, column, ...)."""

    def __init__(self, programme: Programme, first: Policy) -> None:
        """Begin with the `first` tables, and the slack or the excess that they leave at each limit."""
        self.programme, self.constraints = programme, programme.constraints
        count, limits = programme.bounds.shape
        self.policies = Policy(*(np.repeat(field[:, None], limits + 1, 1) for field in first))
        self.kinds = np.full((count, limits + 1), _TABLE)
        self.entries = np.tile(np.eye(limits + 1), (count, 1, 1))
        """A column's entry for each limit, and then 1 for a table and 0 for the others."""
        self.costs = np.zeros((count, limits + 1))
        self.entries[:, -1], self.costs[:, -1] = self.column(np.arange(count), first.sums)
        is_broken = self.entries[:, -1, :-1] > 0
        self.kinds[:, :-1] = np.where(is_broken, _EXCESS, _SLACK)
        self.entries[:, :-1] *= np.where(is_broken, -1, 1)[..., None]

    def column(self, rows: np.ndarray, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the entries and the cost of a table with these sums, for each of `rows`."""
        denominator = (self.programme.denominator[rows] * sums).sum(1)
        terms = self.constraints[rows] * sums[:, None]
        ties = abs(terms.sum(2)) <= 10 * _ROUND_OFF * abs(terms).sum(2)  # a table that is just at a limit meets it
        entries = np.where(ties, 0.0, terms.sum(2)) / denominator[:, None]
        cost = (self.programme.objective[rows] * sums).sum(1) / denominator
        return np.column_stack([entries, np.ones(len(rows))]), cost

    def inverse(self, rows: np.ndarray) -> np.ndarray:
        """Return the inverse of each row's basis, with axes (row, column, entry). It is NaN if there is none."""
        matrices = self.entries[rows].swapaxes(1, 2)
        is_regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
        inverses = np.full(matrices.shape, np.nan)
        inverses[is_regular] = np.linalg.inv(matrices[is_regular])
        inverses[..., -1] = _shares(matrices)
        return inverses

    def seeks_feasibility(self, rows: np.ndarray) -> np.ndarray:
        """Return whether each row has an excess left. Such a row minimises that, and not its objective."""
        return np.asarray((self.kinds[rows] == _EXCESS).any(1))

    def duals(self, rows: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the price of each constraint, (row, limit), and what a table must cost at those prices to gain."""
        costs = np.where(self.seeks_feasibility(rows)[:, None], self.kinds[rows] == _EXCESS, self.costs[rows])
        duals = np.einsum("rc,rce->re", costs, inverse)
        is_slack = (self.kinds[rows] == _SLACK)[..., None] & (self.entries[rows] != 0)
        return np.where(is_slack.any(1), 0.0, -duals)[:, :-1], duals[:, -1]

    def exchange(self, rows: np.ndarray, inverse: np.ndarray, kind: int, entries: np.ndarray) -> np.ndarray:
        """Put a column in place of the one whose share it drives to 0 first, and return that place."""
        shares, falls = np.maximum(inverse[..., -1], 0), np.einsum("rce,re->rc", inverse, entries)
        does_fall = falls > NEGLIGIBLE * np.einsum("rce,re->rc", abs(inverse), abs(entries))
        reach = np.where(does_fall, shares / falls, np.inf)
        # Reaches may differ in their 30th digit, so the shares of each new basis count first. An excess loses a tie.
        replaced = np.eye(entries.shape[1], dtype=bool)[..., None]
        bases = np.where(replaced, entries[:, None, None], self.entries[rows, None])
        is_valid = does_fall & (_shares(bases.swapaxes(2, 3)) >= 0).all(2)
        places = np.lexsort((self.kinds[rows] != _EXCESS, reach, ~is_valid))[:, 0]
        self.kinds[rows, places], self.entries[rows, places], self.costs[rows, places] = kind, entries, 0.0
        return places

    def drop_spent_excess(self, rows: np.ndarray) -> None:
        """Turn each excess that has fallen to 0 into the slack of its limit."""
        is_spent = (self.kinds[rows] == _EXCESS) & (self.inverse(rows)[..., -1] <= 0)
        self.kinds[rows] = np.where(is_spent, _SLACK, self.kinds[rows])
        self.entries[rows] *= np.where(is_spent, -1, 1)[..., None]

    def time_shares(self, rows: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Return the weight of each column's frequencies in the mixture, which stays just inside its limits."""
        is_table, sums = self.kinds[rows] == _TABLE, self.policies.sums[rows]
        per_share = is_table / np.einsum("rs,rcs->rc", self.programme.denominator[rows], sums)
        sizes = np.einsum("rc,rcs,rls->rl", per_share * inverse[..., -1], sums, abs(self.constraints[rows]))
        shares = inverse[..., -1] - NEGLIGIBLE * np.einsum("rcl,rl->rc", inverse[..., :-1], sizes)
        weights = per_share * np.maximum(shares, 0)
        return np.asarray(weights / weights.sum(1, keepdims=True))


def _mixed(policies: Policy, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the table whose frequencies are the weighted sum of those of `policies`, and where it is random.

    Both arguments have axes (row, column, ...).
    """
    visits = weights[..., None, None] * policies.states
    jumping, staying = (visits * policies.table).sum(1), (visits * ~policies.table).sum(1)
    main = policies.table[np.arange(len(weights)), weights.argmax(1)].astype(float)
    return np.divide(jumping, jumping + staying, where=jumping + staying > 0, out=main), (jumping > 0) & (staying > 0)


class _Search:
    """The simplex method on a chunk of problems. `solve` describes the arguments."""

    def __init__(self, programme: Programme, shape: tuple[int, int], max_steps: int, block: int) -> None:
        self.programme, self.block = programme, block
        count = len(programme.rates)
        self.steps_left, self.at_rest = np.full(count, max_steps), np.zeros(count, bool)
        self.latest = np.zeros((count, *shape), bool)
        """The table from which each row's next policy iteration starts."""
        cost = Cost(programme.objective, programme.denominator, np.full(count, -np.inf))
        never, _, _ = iterate(programme.rates, self.latest, cost, np.ones(count, int), block)
        self.basis = _Basis(programme, never)

    def best_at(self, rows: np.ndarray, cost: Cost) -> Policy:
        """Return the policy of each of `rows` that minimises a cost, as far as its steps last."""
        rates, start = self.programme.rates[rows], self.latest[rows]
        policy, steps, self.at_rest[rows] = iterate(rates, start, cost, self.steps_left[rows], self.block)
        self.steps_left[rows] -= steps
        self.latest[rows] = policy.table
        return policy

    def one_round(self, rows: np.ndarray) -> np.ndarray:
        """Let one column enter the basis of each of `rows`, if any gains. Return whether one did."""
        basis = self.basis
        inverse = basis.inverse(rows)
        prices, to_beat = basis.duals(rows, inverse)
        gains = np.asarray((prices < 0).any(1))  # a limit with a negative price is better left slack
        if gains.any():
            slack = np.eye(inverse.shape[1])[prices[gains].argmin(1)]
            basis.exchange(rows[gains], inverse[gains], _SLACK, slack)
        priced = ~gains & np.isfinite(to_beat)
        if priced.any():
            gains[priced] = self._offer_table(rows[priced], inverse[priced], prices[priced], to_beat[priced])
        basis.drop_spent_excess(rows[gains & basis.seeks_feasibility(rows)])
        return np.asarray(gains)

    def _offer_table(
        self, rows: np.ndarray, inverse: np.ndarray, prices: np.ndarray, to_beat: np.ndarray
    ) -> np.ndarray:
        """Find the best table at these prices, and let it enter the basis if it gains. Return whether it did."""
        basis, programme = self.basis, self.programme
        counts = ~basis.seeks_feasibility(rows)
        penalty = np.einsum("rl,rls->rs", prices, basis.constraints[rows])
        numerator = counts[:, None] * programme.objective[rows] + penalty
        policy = self.best_at(rows, Cost(numerator, programme.denominator[rows], to_beat))
        entries, cost = basis.column(rows, policy.sums)
        terms = np.column_stack([counts * cost, prices * entries[:, :-1], -to_beat])
        is_held = (basis.entries[rows] == entries[:, None]).all(2) & (basis.costs[rows] <= cost[:, None])
        gains = (terms.sum(1) < -_ROUND_OFF * abs(terms).sum(1)) & ~is_held.any(1)

        places = basis.exchange(rows[gains], inverse[gains], _TABLE, entries[gains])
        basis.costs[rows[gains], places] = cost[gains]
        for held, new in zip(basis.policies, policy, strict=True):
            held[rows[gains], places] = new[gains]
        return np.asarray(gains)

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """Return the sums of the present mixture of each of `rows`."""
        weights = self.basis.time_shares(rows, self.basis.inverse(rows))
        return np.asarray(np.einsum("rc,rcs->rs", weights, self.basis.policies.sums[rows]))

    def come_nearer(self, rows: np.ndarray, jump: np.ndarray, sums: np.ndarray) -> None:
        """Change `jump` and `sums` at rows that cannot meet their limits, if the best table for one limit is nearer.

        The simplex method measures an excess multiplied out, so it need not end at the least value of a delay.
        """
        for limit in range(self.programme.bounds.shape[1]):
            rows = rows[self.steps_left[rows] > 0]
            own = take(self.programme, rows)
            numerator, denominator = own.limited[:, limit].swapaxes(0, 1)
            policy = self.best_at(rows, Cost(numerator, denominator, np.full(len(rows), -np.inf)))
            is_nearer = own.outcome(policy.sums)[1] < own.outcome(sums[rows])[1]
            jump[rows[is_nearer]], sums[rows[is_nearer]] = policy.table[is_nearer], policy.sums[is_nearer]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")  # a row that breaks down is NaN, and is reported
def solve(programme: Programme, shape: tuple[int, int], max_steps: int, block: int) -> Mixture:
    """Return the best table of each row, or the nearest if its limits cannot be met.

    Args:
        programme: the problems.
        shape: that of one table.
        max_steps: the most gradients for each row.
        block: the rows in one call of compiled code.
    """
    search = _Search(programme, shape, max_steps, block)
    basis, every = search.basis, np.arange(len(programme.rates))
    rows, sums, is_optimal = every, search.sums(every), np.zeros(len(every), bool)
    history = [programme.outcome(sums)]
    while len(rows) and len(history) < _MAX_ROUNDS * basis.kinds.shape[1]:
        gains = search.one_round(rows)
        is_optimal[rows] = ~gains & search.at_rest[rows]
        sums[rows] = search.sums(rows)
        history.append(programme.outcome(sums))
        rows = rows[gains & (search.steps_left[rows] > 0)]

    inverse = basis.inverse(every)
    jump, is_random = _mixed(basis.policies, basis.time_shares(every, inverse))
    search.come_nearer(every[basis.seeks_feasibility(every)], jump, sums)
    objective, violation = programme.outcome(sums)
    meets_limits = ~basis.seeks_feasibility(every)
    history[-1] = objective, np.where(meets_limits, 0.0, violation)
    has_stalled = ~is_optimal & (search.steps_left > 0)
    failed = ~np.isfinite(objective) | has_stalled | (meets_limits & (violation > NEGLIGIBLE))

    per_bound = np.einsum("rls,rs->rl", programme.limited[:, :, 1], sums) / programme.units
    prices = -basis.duals(every, inverse)[0] * per_bound / (programme.denominator * sums).sum(1, keepdims=True)
    return Mixture(jump, is_random, prices, is_optimal, failed, History(*np.stack(history, -1)))
