"""Chooses one option for each row within a budget: the multiple-choice knapsack problem.

Blocking ripples with the capacity, so a row's next option may gain little and the one after it much. Each row's lower
convex hull steps over such options, and buying the hulls' steps in order of gain over price is optimal but for the last
step. Dynamic programming mends that, beginning with the rows whose choice is the closest call: Pisinger, "A minimal
algorithm for the multiple-choice knapsack problem" (1995).

`prices` and `losses` have axes (row, option). An option that may not be chosen has an infinite loss.
"""

from typing import NamedTuple

import numpy as np

_MAX_PLANS = 2**14  # that the mending carries from one row to the next
_MAX_TRIALS = 10**7  # plans that it tries in all, which takes a second or two
_NEGLIGIBLE = 1e-13  # a gain below this share of the total loss is round-off


class Steps(NamedTuple):
    """The steps along the hulls of all rows, in the order in which a growing budget buys them."""

    start: np.ndarray
    """The cheapest option of each row."""
    row: np.ndarray
    option: np.ndarray
    """The option that each step leads to."""
    rate: np.ndarray
    """The gain of each step per unit of its price."""
    cost: np.ndarray
    """The total price before any step, and after each."""
    loss: np.ndarray
    """The total loss before any step, and after each."""

    @property
    def rank(self) -> np.ndarray:
        """The place of each row, from 0, in the order of first steps. Rows with nothing to gain come last."""
        first_step = np.full(len(self.start), len(self.row))
        np.minimum.at(first_step, self.row, np.arange(len(self.row)))
        return np.argsort(np.argsort(first_step, kind="stable"))


class Purchase(NamedTuple):
    """The best plan within a budget."""

    option: np.ndarray
    """The option of each row."""
    rate: float
    """The gain per unit of price of the first step that the budget cannot buy, or 0."""
    gap: float
    """The most by which another plan's total loss can be lower."""


def _is_efficient(ordered_losses: np.ndarray) -> np.ndarray:
    """Return whether each loss is below all that come before it on the last axis, which is in order of price."""
    least = np.minimum.accumulate(ordered_losses, -1)
    return np.asarray(ordered_losses < np.insert(least[..., :-1], 0, np.inf, -1))


def hull_steps(prices: np.ndarray, losses: np.ndarray) -> Steps:
    """Return the steps of each row's lower convex hull of loss against price. Every row needs a finite loss."""
    order = np.lexsort((losses, prices))
    rows, places = np.nonzero(_is_efficient(np.take_along_axis(losses, order, 1)))
    options = order[rows, places]
    price, loss = prices[rows, options], losses[rows, options]
    while True:  # drop every corner that lies above the line between its neighbours
        is_step = rows[1:] == rows[:-1]
        rate = np.divide(-np.diff(loss), np.diff(price), where=is_step, out=np.full(len(is_step), np.nan))
        dents = 1 + np.flatnonzero(rate[:-1] < rate[1:])
        if not len(dents):
            break
        rows, options, price, loss = (np.delete(array, dents) for array in (rows, options, price, loss))

    is_first, is_last = np.append(True, ~is_step), np.append(~is_step, True)
    steps = np.flatnonzero(is_step)[np.argsort(-rate[is_step], kind="stable")]
    cost = price[is_first].sum() + np.append(0, np.cumsum(np.diff(price)[steps]))
    to_gain = np.append(np.cumsum(-np.diff(loss)[steps[::-1]])[::-1], 0)  # from the end, so small losses keep digits
    return Steps(
        options[is_first], rows[steps + 1], options[steps + 1], rate[steps], cost, loss[is_last].sum() + to_gain
    )


class _Mending:
    """The search for changes to a plan that lower its loss, within the money that it leaves.

    Args:
        extra, change: how each option's price and loss differ from those of the plan, with axes (row, option).
        spare: the money that the plan leaves.
        rate: what a unit of money is worth. No row can gain faster by spending more, or lose slower by spending less.
        negligible: a gain that is not worth looking for.
    """

    def __init__(self, extra: np.ndarray, change: np.ndarray, spare: float, rate: float, negligible: float) -> None:
        self._extra, self._change, self._spare, self._negligible = extra, change, spare, negligible
        self._floors = change + rate * (extra - spare)  # no plan with this option changes the loss by less
        slopes = np.divide(-change, extra, where=extra != 0, out=np.zeros(extra.shape))
        buying = slopes.max(1, where=extra > 0, initial=0)
        selling = slopes.min(1, where=(extra < 0) & (change < np.inf), initial=np.inf)
        rows = np.flatnonzero((self._floors < 0).sum(1) > 1)
        self._rows = rows[np.argsort(np.minimum(rate - buying, selling - rate)[rows], kind="stable")]
        # What money is worth to the rows that come after each: the best gain from more, and the least loss from less.
        self._buying = np.append(np.maximum.accumulate(buying[self._rows][::-1])[::-1], 0)[1:]
        self._selling = np.append(np.minimum.accumulate(selling[self._rows][::-1])[::-1], np.inf)[1:]

    def _floors_of_plans(self, turn: int, extra: np.ndarray, change: np.ndarray) -> np.ndarray:
        """Return the least change of the loss that each plan can reach by the rows after `turn`."""
        left = self._spare - extra
        return np.asarray(change - left * np.where(left >= 0, self._buying[turn], self._selling[turn]))

    def run(self) -> tuple[dict[int, int], float]:
        """Return the new option of each row that was looked at, and by how much a better plan may exist."""
        extra, change = np.zeros(1), np.zeros(1)  # of each plan that is carried on
        best, unexplored, trials = 0.0, 0.0, 0
        trail: list[tuple[int, np.ndarray, np.ndarray]] = []  # a row, and each plan's predecessor and option there
        answer: list[tuple[int, np.ndarray, np.ndarray]] = []
        for turn, row in enumerate(self._rows.tolist()):
            options = np.flatnonzero((self._floors[row] < best) | (self._extra[row] == 0))
            extra = np.ravel(extra[:, None] + self._extra[row, options])
            change = np.ravel(change[:, None] + self._change[row, options])
            trials += len(extra)

            affordable = np.where(extra <= self._spare, change, np.inf)
            if affordable.min() < best:
                best = affordable.min()
                predecessor, place = np.divmod([affordable.argmin()], len(options))
                answer = [*trail, (row, predecessor, options[place])]

            floors = self._floors_of_plans(turn, extra, change)
            kept = np.flatnonzero(floors < best - self._negligible)
            if len(kept):
                kept = kept[np.lexsort((change[kept], extra[kept]))]
                kept = kept[_is_efficient(change[kept])]
            room = _MAX_PLANS if trials < _MAX_TRIALS else 0
            if len(kept) > room:
                kept = kept[np.argsort(floors[kept], kind="stable")]
                kept, unexplored = kept[:room], min(unexplored, floors[kept[room]])
            if not len(kept):
                break
            extra, change = extra[kept], change[kept]
            trail.append((row, kept // len(options), options[kept % len(options)]))

        chosen, plan = {}, 0
        for row, predecessors, own_options in reversed(answer):
            chosen[row], plan = int(own_options[plan]), predecessors[plan]
        return chosen, float(max(best - unexplored, 0.0))


def choose(prices: np.ndarray, losses: np.ndarray, steps: Steps, budget: float) -> Purchase:
    """Return the plan of least total loss within a budget that covers the cheapest plan."""
    bought = int(np.searchsorted(steps.cost, budget, "right")) - 1
    option = steps.start.copy()
    rows, from_end = np.unique(steps.row[:bought][::-1], return_index=True)
    option[rows] = steps.option[bought - 1 - from_end]
    if bought == len(steps.row):
        return Purchase(option, 0.0, 0.0)

    price, loss = (np.take_along_axis(array, option[:, None], 1) for array in (prices, losses))
    rate, spare = float(steps.rate[bought]), max(budget - price.sum(), 0)
    changes, gap = _Mending(prices - price, losses - loss, spare, rate, _NEGLIGIBLE * abs(loss).sum()).run()
    option[list(changes)] = list(changes.values())
    return Purchase(option, rate, gap)
