"""Narrows a bracket to the value at which limits change from failing to holding, by Chandrupatla's rule.

The rule interpolates where the last three trials show a smooth curve, and else bisects, so it needs no derivative and
a step function costs it no more than bisection does. Each function here takes one step, on NumPy's arrays or on JAX's,
for one problem or for many. The caller owns the loop, and makes the trials.
"""

from typing import NamedTuple

import numpy as np

from qjax._limits import Numbers, namespace

_WIDE_RATIO = 16  # ends further apart than this factor are halved in the logarithm, so 1e-30 is found as fast as 1
_MIN_STEP = 0.45  # of the resolution. Just under half, so that a step from either end leaves a narrow enough bracket


class Trial(NamedTuple):
    """A value of the searched number, and there the excess of each limit along a last axis. NaN counts as failing."""

    value: Numbers
    excess: Numbers

    def where(self, condition: Numbers, otherwise: "Trial") -> "Trial":
        """Return this trial for the problems where `condition` holds, and `otherwise` for the rest."""
        xp = namespace(condition, *self)
        value = xp.where(condition, self.value, otherwise.value)
        return Trial(value, xp.where(condition[..., None], self.excess, otherwise.excess))


class Resolution(NamedTuple):
    """How narrow a bracket must get."""

    relative: float = 0.0
    absolute: float = 0.0
    whole: bool = False
    """Whether only whole values are tried, so that the ends become neighbours."""

    def at(self, value: Numbers) -> Numbers | float:
        """Return the width that is narrow enough near `value`."""
        return 1.0 if self.whole else self.absolute + self.relative * namespace(value).abs(value)


class Bracket(NamedTuple):
    """Two trials between which the answer lies. Either may have the greater value."""

    failing: Trial
    holding: Trial
    dropped: Trial
    """The end that the last trial replaced. At first it is either end."""

    @property
    def ends(self) -> tuple[Numbers, Numbers]:
        """The lower and the upper value."""
        values = self.failing.value, self.holding.value
        xp = namespace(*values)
        return xp.minimum(*values), xp.maximum(*values)

    def is_wide(self, resolution: Resolution) -> Numbers:
        """Return whether values worth trying are left between the ends."""
        low, high = self.ends
        return high - low > resolution.at(high)

    def after(self, trial: Trial, holds: Numbers) -> "Bracket":
        """Return the bracket with `trial` in place of the end that has the same verdict."""
        dropped = self.holding.where(holds, self.failing)
        return Bracket(self.failing.where(holds, trial), trial.where(holds, self.holding), dropped)

    def crossing(self) -> tuple[Numbers, Numbers]:
        """Return where the last limit starts to hold on straight lines between the ends, or NaN; and which limit."""
        return self._last_to_hold(_zeros_of_lines(self.failing, self.holding))

    def next_value(self, resolution: Resolution, top: float) -> Numbers:
        """Return the value to try next, strictly between the ends. `top` is the greatest value of the whole search."""
        xp = namespace(self.failing.value, self.holding.value)
        low, high = self.ends
        with np.errstate(all="ignore"):  # an infinite or repeated excess gives NaN, which asks for the middle
            guess, _ = self._last_to_hold(self._zeros())
            floor = xp.maximum(low, 1) if resolution.whole else low
            spans_decades = (low >= 0) & (high > _WIDE_RATIO * floor)
            guess = xp.where(xp.isnan(guess), low / 2 + high / 2, guess)
            guess = xp.where(spans_decades, _geometric_middle(floor, high, top), guess)
        if resolution.whole:
            return xp.clip(xp.round(guess), low + 1, high - 1)
        # After a trial that hits the answer, this step lands just beyond it, which closes the bracket.
        step = _MIN_STEP * resolution.at(guess)
        return xp.clip(guess, low + step, high - step)

    def _zeros(self) -> Numbers:
        """Return where each limit's excess is expected to be 0: on a line at first, and then on a parabola."""
        failing, holding, dropped = self
        xp = namespace(failing.value, holding.value)
        holding_is_newest = xp.abs(dropped.value - holding.value) < xp.abs(dropped.value - failing.value)
        newest, other = holding.where(holding_is_newest, failing), failing.where(holding_is_newest, holding)
        is_first_step = (dropped.value == newest.value)[..., None]
        return xp.where(is_first_step, _zeros_of_lines(failing, holding), _zeros_of_parabolas(newest, other, dropped))

    def _last_to_hold(self, zeros: Numbers) -> tuple[Numbers, Numbers]:
        """Return, of the limits that start to hold inside the bracket, the last one's zero and its index."""
        xp = namespace(zeros)
        direction = xp.sign(self.holding.value - self.failing.value)
        starts_to_hold = ~(self.failing.excess <= 0) & ~(self.holding.excess > 0)
        progress = xp.where(starts_to_hold, direction[..., None] * zeros, -np.inf)
        last = xp.where(starts_to_hold.any(-1), direction * progress.max(-1), np.nan)
        return last, progress.argmax(-1)  # NaN counts as the greatest in both


def _zeros_of_lines(first: Trial, second: Trial) -> Numbers:
    """Return where the straight line through two trials is 0, for each limit. NaN if it is level or infinite."""
    xp = namespace(*first, *second)
    rise = second.excess - first.excess
    zeros = second.value[..., None] - second.excess * (second.value - first.value)[..., None] / rise
    return xp.where(xp.isfinite(rise) & (rise != 0), zeros, np.nan)


def _zeros_of_parabolas(newest: Trial, other: Trial, dropped: Trial) -> Numbers:
    """Return the value at an excess of 0 by inverse quadratic interpolation, for each limit.

    It is NaN unless the parabola is monotone between the trials, which is Chandrupatla's test.
    """
    a, b, c = (trial.value[..., None] for trial in (newest, other, dropped))
    at_a, at_b, at_c = newest.excess, other.excess, dropped.excess
    place = (a - b) / (c - b)
    level = (at_a - at_b) / (at_c - at_b)
    is_monotone = (level**2 < place) & ((1 - level) ** 2 < 1 - place)
    weight_b = at_a / (at_b - at_a) * at_c / (at_b - at_c)
    weight_c = at_a / (at_c - at_a) * at_b / (at_c - at_b)
    return namespace(level).where(is_monotone, a + weight_b * (b - a) + weight_c * (c - a), np.nan)


def _geometric_middle(low: Numbers, high: Numbers, top: float) -> Numbers:
    """Return the middle of a range on a log scale. Towards 0, each step squares the distance below `top`."""
    xp = namespace(low, high)
    towards_zero = xp.maximum(high * xp.minimum(0.5, high / top), np.finfo(high.dtype).tiny)
    return xp.where(low > 0, xp.sqrt(abs(low)) * xp.sqrt(abs(high)), towards_zero)
