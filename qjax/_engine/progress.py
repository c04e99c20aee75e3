"""The progress bar of a long run."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from typing import Any


def _is_watched() -> bool:
    """Whether a person is likely to see a bar: standard error is a terminal, or this is a notebook."""
    in_terminal = sys.stderr is not None and sys.stderr.isatty()
    return in_terminal or "ipykernel" in sys.modules


@contextlib.contextmanager
def progress_bar(
    name: str, total: int | None, unit: str, shown: bool | None, done: int = 0
) -> Iterator[Callable[..., Any]]:
    """Show a progress bar, and yield `advance(units, note="")`, which moves it on and shows the note beside it.

    Args:
        name: the text before the bar.
        total: the units of work in all, or None if that is not known.
        unit: what is counted, in the plural.
        shown: True or False decides. With None the bar shows in a terminal or notebook, after half a second.
        done: the units that were finished earlier.
    """
    if not (_is_watched() if shown is None else shown):
        yield lambda units, note="": None
        return
    from tqdm import tqdm

    delay = 0 if shown else 0.5
    abbreviates = total is None or total >= 10_000  # as in 1.2M; it would write 5 as 5.00
    with tqdm(total=total, initial=done, desc=name, unit=f" {unit}", unit_scale=abbreviates, delay=delay) as bar:

        def advance(units: int, note: str = "") -> None:
            if note:
                bar.set_postfix_str(note, refresh=False)
            bar.update(units)

        yield advance
