"""What a search shows while it runs, and what it leaves behind on Ctrl-C."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qjax._engine import progress_bar
from qjax.design.problems import ByProblem


def _as_text(value: ArrayLike) -> str:
    """Return a number or an array on one line, with six digits."""
    style: Any = {"float_kind": lambda number: format(number, ".6g")}
    text = np.array2string(np.asarray(value), separator=", ", threshold=100, formatter=style)
    return " ".join(text.split())


class Watch:
    """The progress bar of one search, and the best answer that the search has found so far."""

    def __init__(self, advance_bar: Callable[..., object]) -> None:
        self._advance_bar = advance_bar
        self.best: dict[str, ByProblem] | None = None
        self.feasible = True
        self._note = ""

    def advance(self, count: int = 1) -> None:
        """Move the bar on by `count` units of work, and show beside it the single numbers of the best answer."""
        self._advance_bar(count, self._note)

    def record(self, best: Mapping[str, ByProblem], feasible: bool = True) -> None:
        """Remember the best answer so far, as values by name, and whether it meets the limits."""
        self.best = dict(best)
        self.feasible = bool(feasible)
        self._note = ", ".join(f"{name} {value:.6g}" for name, value in best.items() if isinstance(value, int | float))

    def describe_best(self) -> str:
        """Return a sentence that states the best answer so far."""
        if self.best is None:
            return "The search had no answer yet."
        values = ", ".join(f"{name} = {_as_text(value)}" for name, value in self.best.items())
        verdict = "" if self.feasible else " It does not meet the limits."
        return f"Best answer so far: {values}.{verdict}"


@contextlib.contextmanager
def watching(name: str, shown: bool | None, total: int | None = None, unit: str = "trials") -> Iterator[Watch]:
    """Yield the `Watch` of a search. `shown` is the user's `progress=`, and `total` is None if it is not known.

    A `KeyboardInterrupt` passes through. It gains the best answer so far, as its attribute `best` and as a note.
    """
    with progress_bar(name, total, unit, shown) as advance_bar:
        watch = Watch(advance_bar)
        try:
            yield watch
        except KeyboardInterrupt as interrupt:
            vars(interrupt)["best"] = watch.best
            interrupt.add_note(watch.describe_best())
            raise
