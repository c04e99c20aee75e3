"""Names for what users pass to the searches, and for what the searches pass to each other."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from qjax._tables.points import Points


class HasColumns(Protocol):
    """A DataFrame, or a dict of columns."""

    def items(self) -> Iterable[tuple[Any, Any]]:
        """Return each header with its column."""


ModelLike = str | Callable[..., object]
"""A qjax model, its dotted name, or a function of keyword arguments."""

Values = Mapping[str, Any]
"""Arguments by dotted key: numbers, arrays, laws or words."""

GridValues = Mapping[str, object]
"""The values of each key of a grid, as the user lists them."""

PointsLike = HasColumns | Sequence[Mapping[str, object]] | Points
"""A table with a problem in each row."""

Headers = Mapping[str, object]
"""The user's `columns=`: for each key, a header of the table of points, a list of them, or a dict with a unit."""

RowMetrics = Mapping[str, np.ndarray]
"""Metrics by name, each with the rows first."""

PyTree = Any
"""Arrays in any nesting that JAX can flatten, such as a model's result or a dict of variables."""

ByProblem = Any
"""A field of a result: a plain number or flag for one problem, and an array for a table of them."""
