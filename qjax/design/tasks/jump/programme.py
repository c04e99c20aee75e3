"""The search for a jump table, written as a linear programme.

Losses, mean lengths and throughputs are linear in the frequencies with which a table takes each action in each state.
They are called *sums* here. A delay is one sum over another, so a limit on it is linear once it is multiplied out. An
objective may be such a quotient too: dividing all frequencies by its denominator makes it linear (Charnes and Cooper).
"""

from typing import NamedTuple

import numpy as np

from qjax._limits import excess
from qjax.design.problems.goal import Goal

NEGLIGIBLE = 1e-12
"""A gain below this share of a cost is round-off, and so is an excess below this share of a limit."""

SUMS = ("high_loss", "low_loss", "mean_high", "mean_low", "high_throughput", "low_throughput")
"""A vector of sums holds these metrics, and then the constant 1."""

_UNIT = dict(zip((*SUMS, "one"), np.eye(len(SUMS) + 1), strict=True))
_QUOTIENTS = {name: (_UNIT[name], _UNIT["one"]) for name in SUMS} | {
    "high_delay": (_UNIT["mean_high"], _UNIT["high_throughput"]),
    "low_delay": (_UNIT["mean_low"], _UNIT["low_throughput"]),
    "overall_delay": (_UNIT["mean_high"] + _UNIT["mean_low"], _UNIT["high_throughput"] + _UNIT["low_throughput"]),
}
"""The numerator and the denominator of each metric, as coefficients of the sums. Delays follow Little's law."""


class Programme(NamedTuple):
    """To minimise (`objective` · sums)/(`denominator` · sums) under limits. Every array has the rows first."""

    rates: np.ndarray
    """With axes (row, 3): `high_rate`, `low_rate` and `service_rate`."""
    objective: np.ndarray
    denominator: np.ndarray
    limited: np.ndarray
    """With axes (row, limit, 2, sum): the numerator and the denominator of each limit's signed metric."""
    bounds: np.ndarray
    """With axes (row, limit): the signed bounds."""

    @property
    def units(self) -> np.ndarray:
        """The size of each bound, in which its excess is measured. With axes (row, limit)."""
        return np.where(np.isinf(self.bounds) | (self.bounds == 0), 1.0, abs(self.bounds))

    @property
    def constraints(self) -> np.ndarray:
        """With axes (row, limit, sum): coefficients whose product with the sums is at most 0 where a limit holds."""
        is_set = np.isfinite(self.bounds)[..., None]
        multiplied_out = self.limited[:, :, 0] - np.where(is_set, self.bounds[..., None], 0) * self.limited[:, :, 1]
        return np.where(is_set, multiplied_out / self.units[..., None], -_UNIT["one"])

    def outcome(self, sums: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the objective and the violation of each row at sums with axes (row, sum)."""
        numerators, denominators = np.einsum("rlks,rs->krl", self.limited, sums)
        values = np.divide(numerators, denominators, where=denominators > 0, out=self.bounds.copy())
        violation = np.maximum(excess(values, self.bounds, -NEGLIGIBLE), 0).sum(1)
        return (self.objective * sums).sum(1) / (self.denominator * sums).sum(1), violation


def _quotients(goal: Goal, names: list[str]) -> np.ndarray:
    """Return the numerator and the denominator of each metric, with axes (metric, 2, sum)."""
    quotients = dict(_QUOTIENTS)
    if goal.problems.values["low_buffer"] == 0:  # nothing flows through it, so its delay is one service
        del quotients["low_delay"]
    return np.reshape([quotients[name] for name in names], (len(names), 2, len(_UNIT)))


def as_programme(goal: Goal) -> Programme | None:
    """Return the goal as a linear programme, or None if it is none, as when it weighs a delay against a loss."""
    try:
        terms, limited = _quotients(goal, goal.terms.labels), _quotients(goal, goal.limits.labels)
    except KeyError:
        return None
    denominators = np.unique(terms[:, 1], axis=0)
    if len(denominators) > 1:
        return None

    limited[:, 0] *= goal.limits.signs[:, None]
    rates = [goal.problems.argument(name) for name in ("high_rate", "low_rate", "service_rate")]
    count = len(goal.bounds)
    return Programme(
        rates=np.column_stack(rates).astype(float),
        objective=goal.weights @ terms[:, 0],
        denominator=np.repeat(denominators, count, 0),
        limited=np.broadcast_to(limited, (count, *limited.shape)),
        bounds=goal.bounds,
    )
