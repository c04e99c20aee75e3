"""What a budget can buy. A split is the units of each link: the primaries, and then the secondary."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from qjax._declare import keys
from qjax._numerics.ranges import NON_NEGATIVE, POSITIVE, as_numbers
from qjax.design.problems import Batched, Problems

_ROUND_OFF = 1e-13  # ten units at 0.1 fit a budget of 1


class Budget(NamedTuple):
    """The money of one problem, and its prices and bounds by link. For a table, each array has the rows first."""

    total: Any
    costs: Any
    min_units: Any
    max_units: Any

    @property
    def spare(self) -> Any:
        """The money that is left when each link has its least size, or 0."""
        return np.maximum(self.total - (self.min_units * self.costs).sum(-1), 0)

    def bought(self, money: Any) -> Any:
        """Return the real units of each link if it gets this much of the spare money. JAX can trace it."""
        return jnp.minimum(self.min_units + money / self.costs, self.max_units)

    def _left(self, splits: np.ndarray) -> Any:
        return self.total * (1 + _ROUND_OFF) - splits @ self.costs

    def room(self, splits: np.ndarray) -> np.ndarray:
        """Return how many more units of each link the money left by each split buys. Negative if it overspends."""
        return np.floor(np.clip(self._left(splits)[..., None] / self.costs, -1e15, 1e15)).astype(int)

    def allows(self, splits: np.ndarray) -> Any:
        """Return whether each split is affordable and within the bounds."""
        return ((splits >= self.min_units) & (splits <= self.max_units)).all(-1) & (self._left(splits) >= 0)

    def rounded(self, real: np.ndarray) -> np.ndarray:
        """Round a real split down, and then up where the remainder is largest while the money lasts."""
        split = np.clip(np.floor(real), self.min_units, self.max_units).astype(int)
        for link in np.argsort(split - real):
            if self.room(split)[link] > 0 and split[link] < self.max_units[link]:
                split[link] += 1
        return split

    def with_secondary(self, secondary: float, like: np.ndarray) -> np.ndarray:
        """Return the split with this secondary, whose primaries share the other spare money as in the split `like`."""
        proportions = ((like - self.min_units) * self.costs)[:-1]
        spent = np.clip((secondary - self.min_units[-1]) * self.costs[-1], 0, self.spare)
        shares = (proportions + 1e-9) / (proportions + 1e-9).sum()
        money = np.append((self.spare - spent) * shares, spent)
        return self.rounded(self.min_units + money / self.costs)

    def in_proportion(self, offered: np.ndarray) -> np.ndarray:
        """Return the split whose primaries' units are in proportion to `offered`, with the least secondary."""
        low, high = 0.0, self.total / max(offered @ self.costs[:-1], 1e-100)
        for _ in range(60):  # bisect on the units per offered unit, since small primaries stay at their least size
            middle = (low + high) / 2
            if self.room(np.maximum(np.append(middle * offered, 0), self.min_units))[0] >= 0:
                low = middle
            else:
                high = middle
        return self.rounded(np.maximum(np.append(low * offered, 0), self.min_units))

    def trades(self, split: np.ndarray, lengths: np.ndarray, balanced_only: bool = False) -> np.ndarray:
        """Return the splits that change one link by one of `lengths` either way, with another or none to balance it.

        With `balanced_only`, the other link always takes the money that is left.
        """
        unit = np.eye(len(split), dtype=int)
        changes = np.append(lengths, -lengths)[:, None, None] * unit
        moved = np.clip(split + changes, self.min_units, self.max_units).reshape(-1, len(split))
        balanced = (moved[:, None] + self.room(moved)[:, :, None] * unit).reshape(-1, len(split))
        splits = np.clip(balanced if balanced_only else np.vstack([balanced, moved]), self.min_units, self.max_units)
        return splits[self._left(splits) >= 0]

    def one_unit_away(self, split: np.ndarray) -> np.ndarray:
        """Return the allowed splits with one unit added, one removed, or both, as when one moves between two links."""
        unit = np.vstack([np.eye(len(split), dtype=int), np.zeros(len(split), int)])
        changes = (unit[:, None] - unit).reshape(-1, len(split))
        splits = split + changes[changes.any(1)]
        return splits[self.allows(splits)]  # type: ignore[no-any-return]

    def near(self, split: np.ndarray, radius: int) -> "Budget":
        """Return this budget with each link held within `radius` units of a split."""
        return self._replace(
            min_units=np.maximum(self.min_units, split - radius), max_units=np.minimum(self.max_units, split + radius)
        )

    def enlarged(self) -> "Budget":
        """Return this budget with the price of one more of the cheapest unit."""
        return self._replace(total=self.total + self.costs.min(), max_units=self.max_units + 1)


def read_money(problems: Problems, budget: Any, costs: Any) -> Batched:
    """Return the budget and the price of each link, from the arguments or from the table of points."""
    links = len(problems.values["loads"]) + 1
    options: Mapping[str, np.ndarray] = problems.options
    budget = as_numbers("budget", options.get("budget", budget)).astype(float)
    costs = as_numbers("costs", costs)
    if costs.ndim and costs.shape[-1] != links:
        raise ValueError(f"costs needs {links} entries, for each primary and then the secondary, got {costs.shape[-1]}")
    costs = costs + np.zeros(links)
    columns = {key: as_numbers(key, column) for key, column in options.items() if keys.root(key) == "costs"}
    if columns:
        count = len(next(iter(columns.values())))
        costs = keys.put_rows({"costs": costs}, columns, count)["costs"].reshape(count, -1) + np.zeros(links)
    # NaN in a table only sets its row aside.
    NON_NEGATIVE.check("budget", budget[~np.isnan(budget)] if budget.ndim else budget)
    POSITIVE.check("costs", costs[~np.isnan(costs)] if costs.ndim > 1 else costs)
    return {"budget": (budget, budget.ndim), "costs": (costs, costs.ndim - 1)}


def budgets_of(problems: Problems, money: Batched, offered: np.ndarray) -> Budget:
    """Return the budget of each row. `offered` holds each primary's offered units, with axes (row, primary)."""
    total, costs = (problems.layout.per_row(*money[name]) for name in ("budget", "costs"))
    widest = max(problems.values["demands"])
    spare = np.maximum(total - widest * costs.sum(1), 0)
    affordable = widest + (spare + total * _ROUND_OFF)[:, None] / costs
    mean = np.append(offered, offered.sum(1, keepdims=True), 1)
    ample = mean + 40 * np.sqrt(widest * mean) + 200 * widest  # no blocking is left in float64 beyond this
    max_units = np.floor(np.minimum(affordable, ample)).astype(int)
    return Budget(total, costs, np.full(max_units.shape, widest), max_units)
