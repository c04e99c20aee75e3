"""What all figures share: a grid of titled panels, users' text kept as text, and saving."""

import math
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from qjax._declare import Field
from qjax._errors import SweepWarning
from qjax._tables.disk import whole_file

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_SUFFIXES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
MAX_PANELS = 12


def plot_text(text: object) -> str:
    """Return `text` escaped for a figure, where a pair of dollar signs would otherwise start a formula."""
    return str(text).replace("$", r"\$")


def evenly_spaced(length: int, max_count: int) -> np.ndarray:
    """Return at most `max_count` evenly spaced indices below `length`, the first and the last among them."""
    return np.linspace(0, length - 1, min(length, max_count)).round().astype(int)


def new_figure(width: float, height: float) -> "Figure":
    """Return an empty figure of this size in inches. It needs no display and changes no setting of matplotlib."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def new_panels(count: int, width: float = 4.6, height: float = 3.5) -> tuple["Figure", list[Any]]:
    """Return a figure and its `count` empty panels, each about this size in inches."""
    across = 2 if count == 4 else min(count, 3)
    down = math.ceil(count / across)
    figure = new_figure(max(width * across, 6.4), max(height * down, 4.2))
    return figure, [figure.add_subplot(down, across, i + 1) for i in range(count)]


def set_title(panel: Any, name: str, field: Field) -> None:
    """Head a panel with a result's name and description."""
    description = textwrap.wrap(field.doc, 52, max_lines=2)
    panel.set_title(plot_text("\n".join([name, *description])), fontsize=9)


def warn_of_left_out(names: Sequence[str]) -> None:
    """Warn that the figure has no panel for these results, if there are any."""
    if names:
        message = f"the figure has no room for {', '.join(names):.200}; choose what it shows with metrics = [...]"
        warnings.warn(message, SweepWarning, stacklevel=1)


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure in the format that its name ends with."""
    with whole_file(path) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower(), dpi=120)
