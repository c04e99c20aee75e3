"""Writes strict JSON, in which a number that is not finite is null."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from qjax._tables.cells import cell_text
from qjax._tables.disk import whole_file
from qjax._tables.results import ResultTable

_MAX_INDENTED_ROWS = 10_000  # the `json` module indents in Python, several times slower than it writes one line


def json_data(value: Any) -> Any:
    """Return arrays, lists and mappings as plain data that strict JSON can hold."""
    if isinstance(value, Mapping):
        return {str(key): json_data(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [json_data(entry) for entry in value]
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype.kind == "f":
            return np.where(np.isfinite(array), array, None).tolist()  # type: ignore[call-overload]
        return array.tolist() if array.dtype.kind in "iub" else json_data(array.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else cell_text(value)


def write(path: Path, table: ResultTable) -> None:
    """Write the table's own `document` if it has one, and otherwise an object with a list for each column."""
    data = table.document or {column.header: column.cells for column in table.columns}
    indent = 1 if table.row_count <= _MAX_INDENTED_ROWS else None
    with whole_file(path) as partial:
        partial.write_text(json.dumps(json_data(data), indent=indent), encoding="utf-8")
