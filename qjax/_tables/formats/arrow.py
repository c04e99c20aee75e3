"""NumPy vectors as Arrow arrays, whose kernels format and join a million cells at once.

`pyarrow.array` and `to_numpy` would import pandas, which takes longer than a small command does. So the buffers are
built and read directly.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

Text: TypeAlias = pa.Array
"""An Arrow array of `large_string`."""


def text_array(texts: Sequence[str] | np.ndarray) -> Text:
    """Return strings as an Arrow array, without the import of pandas that `pyarrow.array` would cause.

    A lone surrogate, which UTF-8 cannot hold, becomes `?`.
    """
    strings = list(texts)
    joined = "".join(strings)
    encoded = strings if joined.isascii() else [text.encode(errors="replace") for text in strings]
    ends = np.zeros(len(strings) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, encoded), np.int64, len(strings)), out=ends[1:])
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(joined.encode(errors="replace"))]
    return pa.Array.from_buffers(pa.large_string(), len(strings), buffers)


def number_array(values: np.ndarray) -> pa.Array:
    """Return a vector of numbers, booleans, dates or durations as an Arrow array."""
    if values.dtype.kind in "Mm":
        return pa.array(values)
    data = np.packbits(values, bitorder="little") if values.dtype == bool else np.ascontiguousarray(values)
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), [None, pa.py_buffer(data)])


def number_text(values: np.ndarray) -> Text:
    """Return each number with the fewest digits that read back as the same number."""
    return number_array(values).cast(pa.large_string())


def constant(text: str) -> pa.Scalar:
    """Return one string in the form that Arrow's kernels repeat for every row."""
    return text_array([text])[0]


def joined(parts: Sequence[Text | str], separator: str = "") -> Text:
    """Return the parts joined row by row. A plain string is the same in every row."""
    arrays = [constant(part) if isinstance(part, str) else part for part in parts]
    return pc.binary_join_element_wise(*arrays, constant(separator))


def as_bytes(texts: Text) -> pa.Buffer:
    """Return all the strings of an array one after the other, in UTF-8, without a copy."""
    _, ends, data = texts.buffers()
    offsets = np.frombuffer(ends, np.int64)
    return data[offsets[texts.offset] : offsets[texts.offset + len(texts)]]
