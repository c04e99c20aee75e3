"""Draws a `Comparison` of models with a simulation."""

from typing import TYPE_CHECKING

from qjax._tables.plots import comparison_figure
from qjax.cli.comparison import RARE, Comparison

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figure(comparison: Comparison) -> "Figure":
    """Return the figure of a comparison, with a panel for each result."""
    table = comparison.table
    return comparison_figure(table, comparison.axes, comparison.models, comparison.fields, table.note == RARE)
