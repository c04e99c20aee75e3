"""What a search is asked: a model, a table of its arguments, and limits on its metrics."""

from qjax.design.problems.given import ModelLike, Values
from qjax.design.problems.grid import GridValues
from qjax.design.problems.table import FEW_ROWS, Batched, Problems, Rows, read_problems

__all__ = ["FEW_ROWS", "Batched", "GridValues", "ModelLike", "Problems", "Rows", "Values", "read_problems"]
