"""The figures of the command line. They are drawn from plain arrays, and matplotlib is imported on first use."""

from qjax._tables.plots.comparison import comparison_figure
from qjax._tables.plots.figures import FIGURE_SUFFIXES, MAX_PANELS, new_figure, new_panels, save_figure
from qjax._tables.plots.rows import RowSeries, rows_figure

__all__ = [
    "FIGURE_SUFFIXES",
    "MAX_PANELS",
    "RowSeries",
    "comparison_figure",
    "new_figure",
    "new_panels",
    "rows_figure",
    "save_figure",
]
