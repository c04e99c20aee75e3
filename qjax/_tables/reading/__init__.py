"""Reads a points file for a command.

`formats.read_sheet` finds the table, `headers` says which column sets which key, `margins` drops rows of units and
totals, and `values` reads each column. The result is a `PointsFile`.
"""

from qjax._tables.reading.headers import Wanted
from qjax._tables.reading.points_file import PointsFile
from qjax._tables.reading.steps import FileOptions, read_file

__all__ = ["FileOptions", "PointsFile", "Wanted", "read_file"]
