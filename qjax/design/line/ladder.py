"""The line along which `smallest` and `largest` search: its range, its ladder of values, and what a trial costs."""

import dataclasses
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from qjax._backend.machine import work_limit
from qjax._declare import Number, Size, Static, keys, log_arguments
from qjax._numerics.ranges import as_numbers
from qjax.design.line.trials import Trials
from qjax.design.problems import Values
from qjax.design.problems.given import require_range
from qjax.dist import Table

DENSE = 64
"""A cheap search tries every whole size up to this one."""
CHEAP_WINDOW = 512
"""The whole values that a cheap search scans for ripples."""

COSTLY_OPERATIONS = 1e7
"""From here on a trial takes milliseconds."""

_BUDGET = 54  # costly trials in a given range, which leaves room under 60 for finding the shapes and for the result
_MAX_VALUE = 2.0**50  # float64 still holds every whole number here, with room for sums
_MAX_ARRAY_SIZE = 2.0**20  # of a size that shapes arrays, unless the user's range goes further
_MAX_ONE_PASS_SIZE = 1024  # of a size that shapes no array; beyond it a few single points cost less than a pass
_MAX_BYTES = 2**30  # that one trial may hold, so that a hopeless search cannot fill the memory
_MIN_POWER = -70  # the ladder of a real number starts at this power of two, below a rate in any unit of time
_MAX_COSTLY_RUNGS = 16  # in a given range, which leaves most of the budget for narrowing
# The costly ladder in a given range of reals, crowded at the bottom since a user's `high` is often far too high.
_RANGE_SHARES = np.array([0, 2.0**-40, 2.0**-24, 2.0**-14, 2.0**-8, 2.0**-5, 0.125, 0.25, 0.5, 0.75, 1])
_USUAL_DEMAND = 4  # in units, where the model's arguments do not show the widest
_RESERVE_WINDOW = 64  # for a guard, whose effect may turn anywhere between 0 and the capacity
_COSTLY_PATIENCE, _CHEAP_PATIENCE = 256, 4096  # the sizes from which climbing further would take minutes


@dataclasses.dataclass(frozen=True)
class Line:
    """The values that a search may try, from `low` to `high`."""

    low: float
    high: float
    whole: bool
    has_range: bool
    """Whether the user gave `high`."""
    costly: bool = False
    """Whether each trial compiles or takes long, so that few are made."""
    window: int = 0
    """How many whole values beyond the answer are scanned for ripples."""
    patience: float = np.inf
    """From this value on, a failing metric that has improved and then levelled off ends the search."""
    plateau: float = np.inf
    """From this value on, metrics that do not change at all end the search."""
    one_pass_high: float = -np.inf
    """Up to this value, the model gives its metrics at every size from one pass."""

    @property
    def budget(self) -> float:
        """The most trials that a costly search makes for one problem."""
        return _BUDGET if self.has_range else np.inf

    @property
    def negligible(self) -> float:
        """A bracket of real values that lies this close to 0 is not narrowed."""
        return float(2.0**_MIN_POWER * min(max(self.high, -self.low), 1))

    def rounded(self, values: np.ndarray) -> np.ndarray:
        """Return `values`, rounded if the line is of whole numbers."""
        return np.round(values) if self.whole else values

    @property
    def ladder(self) -> list[np.ndarray]:
        """The values to try first, rising from `low` to `high`, in stages that are each evaluated at once."""
        if self.costly and self.has_range and not self.whole:
            offsets = (self.high - self.low) * _RANGE_SHARES
            matters = (offsets >= self.low / 2) | (_RANGE_SHARES >= 0.125) | (offsets == 0)
            return [np.unique(np.minimum(self.low + offsets[matters], self.high))]
        stages = self._rising(max(self.low, 0), self.high) if self.high >= 0 else []
        if self.low < 0:  # the mirror image of a rising ladder
            mirrored = [-rungs[::-1] for rungs in self._rising(max(-self.high, 0), -self.low)[::-1]]
            stages = [rungs[rungs < 0] for rungs in mirrored if rungs[0] < 0] + stages
        if self.costly and self.has_range and len(stages) > _MAX_COSTLY_RUNGS:
            stages = [stages[i] for i in np.linspace(0, len(stages) - 1, _MAX_COSTLY_RUNGS).astype(int)]
        return stages

    def _rising(self, low: float, high: float) -> list[np.ndarray]:
        """Return the stages of a ladder from `low`, which is not negative, to `high`."""
        stages, done = [], -np.inf
        for rungs in _stages(self.whole, self.costly):
            if rungs[-1] >= low:
                rungs = np.unique(np.clip(np.append(low, self.rounded(rungs)), low, high))
                stages.append(rungs[rungs > done])
                done = rungs[-1]
            if done >= high:
                break
        return stages


def _stages(whole: bool, costly: bool) -> Iterator[np.ndarray]:
    """Yield rising values without regard to a range, in stages whose values share their array bounds."""
    # Each stage goes two powers of two further, or half of one, and the last ends at float64's greatest: 2^1024.
    if not costly:
        yield np.arange(DENSE + 1.0) if whole else np.append(0, 2 ** np.arange(_MIN_POWER, 6.1, 0.5))
        yield from (DENSE * 4 ** (k + np.linspace(0.125, 1, 8)) for k in range(508))
    elif whole:
        yield np.array([0.0, 4.0])
        powers = itertools.chain(range(3, 7), np.arange(7, 1024, 0.5))
        yield from (np.array([np.floor(2.0**power)]) for power in powers)
    else:
        yield np.append(0, 2.0 ** np.arange(_MIN_POWER, 0, 6))
        yield from (np.array([2.0**power]) for power in range(0, 1024, 2))


def ripple_width(values: Values) -> int:
    """Return how far apart two sizes with the same verdict may be, with the opposite between: twice the widest call."""
    demands = values.get("demands")
    demands = demands if isinstance(demands, tuple) else ()  # by class: numbers of units, or laws
    widths = [demand for demand in demands if isinstance(demand, int)] or [_USUAL_DEMAND]
    for law in [*values.values(), *demands]:
        if isinstance(law, Table):
            widths.append(int(np.nonzero(np.asarray(law.probabilities))[-1].max(initial=0)))
    return 2 * max(widths)


def _read_range(
    name: str, low: float | None, high: float | None, allowed: tuple[float, float], whole: bool
) -> tuple[float, float]:
    """Return the part of the `allowed` range that lies between the user's `low` and `high`, which may be None."""
    low = allowed[0] if low is None else max(float(as_numbers("low and high", low)), allowed[0])
    high = allowed[1] if high is None else min(float(as_numbers("low and high", high)), allowed[1])
    if whole:
        low, high = np.ceil(low), np.floor(high)
    require_range(name, low, high)
    return float(low), float(high)


def _affordable(line: Line, cost: Callable[[float], tuple[float, float]]) -> Line:
    """Return the line up to the last stage of its ladder at which a trial fits in memory and within the work limit."""
    high = None
    for rungs in line.ladder:
        held, operations = cost(rungs[-1])
        if held > _MAX_BYTES or operations > work_limit():
            break
        high = float(rungs[-1])
    if high is None:
        raise ValueError(f"the search cannot start: a size of {line.low:g} is already too large to evaluate")
    return dataclasses.replace(line, high=high)


def _patience(line: Line) -> float:
    """Return the `patience` for a size that shapes arrays. A range that the user gave is searched to its end."""
    if line.has_range:
        return np.inf
    return _COSTLY_PATIENCE if line.costly else _CHEAP_PATIENCE


def _end_of_steps(trials: Trials) -> float:
    """Return the size up to which a replay's results may stand still, and yet improve once larger requests fit."""
    problems = trials.problems
    if "demands" not in log_arguments(problems.model.parameters):
        return 0.0
    return 4 * float(problems.argument("demands").max())  # a size is compared with one down to a quarter of it


def function_line(trials: Trials, low: float | None, high: float | None, costly: bool, window: int) -> Line:
    """Return the line for an argument of a plain function. A whole one is taken to shape arrays and to ripple."""
    max_value = _MAX_ARRAY_SIZE if trials.whole and high is None else _MAX_VALUE
    min_value = 0.0 if low is None else -_MAX_VALUE
    ends = _read_range(trials.name, low, high, (min_value, max_value), trials.whole)
    line = Line(*ends, trials.whole, has_range=high is not None, costly=costly, window=window)
    return dataclasses.replace(line, patience=_patience(line)) if trials.whole else line


def model_line(trials: Trials, low: float | None, high: float | None, costly: bool | None) -> Line:
    """Return the line for an argument of a declared model. `low`, `high` and `costly` are the user's, or None."""
    problems, name = trials.problems, trials.name
    model, values = problems.model, problems.values
    kind = model.parameters[keys.root(name)]
    if kind.static and not trials.whole:
        raise ValueError(f"{name} is always a whole number")
    bound_keywords = kind.bounds if isinstance(kind, Size) else ()
    shapes_arrays = kind.static or bool(bound_keywords)

    min_value = kind.range.low if isinstance(kind, Static | Size) else 0.0
    if isinstance(kind, Number) and trials.pattern.ndim == 1 and kind.range.low < 0:  # such as a level in dB
        min_value = max(kind.range.low, -_MAX_VALUE)
    max_value = _MAX_ARRAY_SIZE if shapes_arrays and high is None else _MAX_VALUE
    if bound_keywords:
        max_value = values.get(bound_keywords[0], max_value)
    line = Line(*_read_range(name, low, high, (min_value, max_value), trials.whole), trials.whole, high is not None)

    is_one_size = trials.whole and trials.pattern.ndim == 1
    has_one_pass = is_one_size and not costly and problems.has_one_pass(name)
    if costly is None:
        is_slow = not shapes_arrays and not trials.whole and trials.cost(line.low)[1] > COSTLY_OPERATIONS
        costly = not has_one_pass and (kind.static or model.tuning.costly or is_slow)
    line = dataclasses.replace(line, costly=costly)

    if shapes_arrays:
        line = dataclasses.replace(line, patience=max(_patience(line), _end_of_steps(trials)))
        line = line if line.has_range else _affordable(line, trials.cost)
    if has_one_pass:
        one_pass_high = line.high if shapes_arrays else min(line.high, _MAX_ONE_PASS_SIZE)
        line = dataclasses.replace(line, one_pass_high=one_pass_high)
    return _with_window(line, trials) if isinstance(kind, Size) and kind.ripples and trials.whole else line


def _with_window(line: Line, trials: Trials) -> Line:
    """Return the line of a size that may ripple, with the window in which ripples are looked for.

    A size that shapes no array ripples only if it counts units within one that does, as a guard does within a capacity.
    """
    problems = trials.problems
    window = ripple_width(problems.values)
    if not line.costly:
        window = max(window, CHEAP_WINDOW)
    if problems.model.sizes[keys.root(trials.name)].bounds:
        return dataclasses.replace(line, window=window)
    outer_sizes = [key for key, size in problems.model.sizes.items() if size.bounds and size.ripples]
    if not outer_sizes:
        return line
    plateau = sum(problems.argument(key).max() for key in outer_sizes)
    return dataclasses.replace(line, window=max(window, _RESERVE_WINDOW), plateau=plateau)
