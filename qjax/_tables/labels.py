"""Users' labels and headers in the forms that a Dataset, a NetCDF file and a Zarr store can hold."""

import datetime
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from qjax._tables.cells import is_all_text, is_missing, object_array

_DURATIONS = datetime.timedelta | np.timedelta64
_DATES = datetime.date | np.datetime64
_MAX_SECONDS = 2**63 // 10**9  # xarray reads times back in nanoseconds, which reach 292 years either side of 1970


def as_text(value: Any) -> str:
    """Return a swept value that is no plain number as a label. A gap is ""."""
    if is_missing(value):
        return ""
    return str(value.tolist() if isinstance(value, np.ndarray) else value)


def as_times(column: np.ndarray) -> np.ndarray | None:
    """Return objects as NumPy's dates or durations, or None unless all are of one of these kinds or missing.

    NumPy has no time zones, so dates with a zone give None too.
    """
    if not any(isinstance(value, _DATES | _DURATIONS) for value in column):
        return None
    missing = np.fromiter(map(is_missing, column), bool, len(column))
    given = column[~missing]
    if all(isinstance(value, _DURATIONS) for value in given):
        kind = "m"
    elif all(isinstance(value, _DATES) and getattr(value, "tzinfo", None) is None for value in given):
        kind = "M"
    else:
        return None
    times = np.full(len(column), "NaT", f"{kind}8[us]")
    times[~missing] = given
    if not can_be_stored(times):
        return times
    exact = np.full(len(column), "NaT", f"{kind}8[ns]")
    exact[~missing] = [value.to_numpy() if hasattr(value, "to_numpy") else value for value in given]
    return exact


def can_be_stored(times: np.ndarray) -> bool:
    """Return whether xarray can read these dates or durations back from a file. It cannot read 9999-12-31."""
    seconds = times[~np.isnat(times)].astype(f"{times.dtype.kind}8[s]").view(np.int64)
    return bool(np.all(abs(seconds) < _MAX_SECONDS))


def as_labels(column: np.ndarray) -> np.ndarray:
    """Return a column as an array that every file can hold: of numbers, of dates or durations, or else of text."""
    if column.dtype.kind in "iufb" or is_all_text(column):
        return column
    times = column if column.dtype.kind in "Mm" else as_times(column)
    if times is not None and can_be_stored(times):
        return times
    return object_array(map(as_text, column))


def storable_names(names: Iterable[str]) -> dict[str, str]:
    """Return for each name a distinct one that is safe as a folder of a store or a variable of a NetCDF file."""
    found = {name: name for name in names}
    for name in found:
        safe = re.sub(r'[/\\:*?"<>|\x00-\x1f]|^\.|^__|^$|(?<=^zarr)\.', "_", name)[:200]
        if safe != name:
            while safe in found.values():
                safe += "_"
            found[name] = safe
    return found


def folder_names(names: Iterable[str]) -> dict[str, str]:
    """Return `storable_names` that stay distinct on a disk that ignores letter case or how accents are composed."""

    def folded(name: str) -> str:
        return unicodedata.normalize("NFD", name).casefold()

    found = storable_names(names)
    taken = {"zarr.json"}
    for name in sorted(found, key=lambda name: name != "status"):  # `status` chooses first, so it keeps its name
        while folded(found[name]) in taken:
            found[name] += "_"
        taken.add(folded(found[name]))
    return found
