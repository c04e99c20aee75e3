"""Reads a points file for a command.

`formats.read_sheet` finds the table, `headers` says which column sets which key, `margins` drops rows of units and
totals, and `values` reads each column. The result is a `PointsFile`. For a replay, `log_in` makes one log of it.
"""

from qjax._tables.reading.headers import Wanted
from qjax._tables.reading.log_file import log_in
from qjax._tables.reading.points_file import PointsFile
from qjax._tables.reading.steps import FileOptions, read_file

__all__ = ["FileOptions", "PointsFile", "Wanted", "log_in", "read_file"]
