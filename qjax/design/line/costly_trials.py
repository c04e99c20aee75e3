"""Trials of a costly model or function: each made once, within a budget, and by a preview where that will do."""

import collections
import copy

import numpy as np

from qjax._limits import excess
from qjax.design.line.trials import Trials
from qjax.design.problems import Problems

_CLOSE_CALL = 0.1  # a preview whose metric lies within about this share of its limit does not decide a trial
_SHARED_BOUNDS = (256, 128, 64)  # array bounds that many trials can share, the most generous first
_LIKELY_SIZE = 128  # that the search for a size must be ready to reach
_QUICK_OPERATIONS = 1.5e8  # a dozen trials of this cost take about as long as one compilation

Memory = dict[int, dict[float, np.ndarray]]
"""The signed values that the limits bear on, by problem and by the number that was tried."""


class CostlyTrials(Trials):
    """Trials that are evaluated without padding, and remembered.

    Args:
        trials: what is searched.
        budget: the most evaluations for one problem. Any further value counts as failing.
        preview: the problems by a fast approximation, which decides each trial that is not a close call.
    """

    one_by_one = True

    def __init__(self, trials: Trials, budget: float, preview: Problems | None = None) -> None:
        super().__init__(trials.problems, trials.name, trials.whole, trials.pattern, trials.limits, trials.bounds)
        self.on_trials, self.budget, self.preview = trials.on_trials, budget, preview
        self._known: Memory = collections.defaultdict(dict)
        self._previewed: Memory = collections.defaultdict(dict)
        self._distrusted: set[int] = set()  # problems whose preview has proved far off; they get no further trials

    def tried(self, problem: int) -> list[float]:
        """Return the numbers at which the model itself has been evaluated for a problem."""
        return list(self._known[problem])

    def cannot_afford(self, problems: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        trials = zip(problems.tolist(), numbers.tolist(), strict=True)
        return np.array([self._is_new(*trial) and not self._within_budget([trial]) for trial in trials], bool)

    def without_preview(self) -> "CostlyTrials":
        trials = copy.copy(self)
        trials.preview, trials._previewed, trials._distrusted = None, collections.defaultdict(dict), set()
        return trials

    def misled_by_preview(self, problems: np.ndarray, answers: np.ndarray, sign: int) -> np.ndarray:
        """Return whether the model contradicts its preview at each problem's answer, or at the next trial beyond it."""
        to_confirm = set()
        for problem, answer in zip(problems.tolist(), answers.tolist(), strict=True):
            tried = self._previewed[problem].keys()
            beyond = [sign * number for number in tried if sign * number < sign * answer]
            neighbour = sign * max(beyond, default=sign * answer)
            to_confirm |= {(problem, number) for number in {answer, neighbour} & (tried - self._known[problem].keys())}
        self._evaluate_into(self._known, self.problems, sorted(to_confirm))

        def holds(memory: Memory, problem: int, number: float) -> bool:
            return bool((memory[problem][number] <= self.bounds[problem]).all())

        misled = [trial[0] for trial in to_confirm if holds(self._known, *trial) != holds(self._previewed, *trial)]
        return np.isin(problems, [*misled, *self._distrusted])

    def values(self, problems: np.ndarray, numbers: np.ndarray) -> np.ndarray:
        trials = list(zip(problems.tolist(), numbers.tolist(), strict=True))
        new = self._within_budget([trial for trial in dict.fromkeys(trials) if self._is_new(*trial)])
        preview = self.preview if new and not self._is_quick(max(number for _, number in new)) else None
        if preview:
            self._evaluate_into(self._previewed, preview, new)
            new = self._within_budget([trial for trial in new if self._is_close_call(*trial)])
        self._evaluate_into(self._known, self.problems, new)
        if preview:
            self._distrusted.update(trial[0] for trial in new if self._preview_is_far_off(*trial))
        untried = np.full(self.limit_count, np.nan)
        return np.stack([self._known[p].get(n, self._previewed[p].get(n, untried)) for p, n in trials])

    def with_bound_for(self, table: Problems, numbers: np.ndarray) -> Problems:
        """Return `table` with a generous array bound on the searched size, if a trial under it is still quick.

        All the small trials of a search then share one compilation.
        """
        if not self.bound_keyword:
            return table
        for bound in [bound for bound in _SHARED_BOUNDS if bound >= numbers.max()]:
            if self.cost(bound, table)[1] * table.layout.count <= _QUICK_OPERATIONS:
                return table.with_values({self.bound_keyword: bound})
        return table

    def _is_quick(self, number: float) -> bool:
        """Return whether trials up to `number` by the model itself take less time than compiling its preview would."""
        if self.bound_keyword:
            number = max(number, _LIKELY_SIZE)
        return 0 < self.cost(number)[1] * self.problems.layout.count <= _QUICK_OPERATIONS

    def _is_new(self, problem: int, number: float) -> bool:
        return number not in self._known[problem] and number not in self._previewed[problem]

    def _within_budget(self, trials: list[tuple[int, float]]) -> list[tuple[int, float]]:
        """Return as many of each problem's trials, from the first on, as its budget allows."""
        added: collections.Counter[int] = collections.Counter()
        allowed = []
        for problem, number in trials:
            added[problem] += 1
            spent = len(self._known[problem]) + len(self._previewed[problem])
            if spent + added[problem] <= self.budget and problem not in self._distrusted:
                allowed.append((problem, number))
        return allowed

    def _is_close_call(self, problem: int, number: float) -> bool:
        """Return whether the preview's error could change the verdict on a trial, or the preview has failed there."""
        values = self._previewed[problem][number]
        return bool(np.isnan(values).any() or abs(excess(values, self.bounds[problem]).max()) < _CLOSE_CALL)

    def _preview_is_far_off(self, problem: int, number: float) -> bool:
        """Return whether the model and its preview, where it has not failed, differ by more than a close call."""
        by_preview, by_model = (
            excess(memory[problem][number], self.bounds[problem]).max() for memory in (self._previewed, self._known)
        )
        return bool(np.isfinite(by_preview) and abs(by_model - by_preview) > _CLOSE_CALL)

    def _evaluate_into(self, memory: Memory, table: Problems, trials: list[tuple[int, float]]) -> None:
        """Evaluate trials, each a problem and a number, by the model of `table`, and keep their values in `memory`."""
        if not trials:
            return
        problems, numbers = map(np.array, zip(*trials, strict=True))
        values = self.evaluate(self.with_bound_for(table, numbers), problems, numbers)
        for (problem, number), found in zip(trials, values, strict=True):
            memory[problem][number] = found
