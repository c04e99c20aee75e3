"""What a search is asked: a model, a table of its arguments, and limits on its metrics."""

from qjax.design.problems.table import FEW_ROWS, Batched, Problems, Rows, read_problems
from qjax.design.problems.types import ByProblem, GridValues, Headers, ModelLike, PointsLike, PyTree, RowMetrics, Values

__all__ = [
    "FEW_ROWS",
    "Batched",
    "ByProblem",
    "GridValues",
    "Headers",
    "ModelLike",
    "PointsLike",
    "Problems",
    "PyTree",
    "RowMetrics",
    "Rows",
    "Values",
    "read_problems",
]
