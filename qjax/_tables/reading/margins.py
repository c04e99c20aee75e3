"""Tells the rows of units and totals that frame a table from its points."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from qjax._tables.cells import Uncalculated, cell_text, is_error_value

_UNIT = re.compile(
    r"""[(\[].*[)\]] | (1|[^\d\s]*)\s?(/|per\s)\s?\d*\s?[^\d\s]+ | [hms]+(:[hms]+)+ | % | \# | no\.
    | [kmg]?(bps|hz) | m?erl\.?(angs?)? | e | эрл
    | m?s | sec(ond)?s? | min(ute)?s? | h(ou)?r?s? | count | number | pcs | p?rbs? | ftes?
    | (call|unit|channel|circuit|line|trunk|agent|server|slot)s?""",
    re.VERBOSE,
)
_NUMBER_IN_BRACKETS = re.compile(r"^\W+\d+[\d.,\s]*\W*$|^\W+\d.*,")  # such as (12) or the list [1, 2]
_NO_VALUE = re.compile(r"[(\[]?(n/[acdrv]|н/д|k/a|s/d|na|nan|nil|none|null|blank|empty|missing|tb[acd]|\?+)[)\]]?")
_TOTAL = re.compile(r"(grand |overall )?(totals?|sum|summe|gesamt|totale|итого|всего|合計|合计)( \D.*)?:?")
_MEAN = re.compile(r"(average|avg\.?|mean):?")


def is_units(row: Mapping[str, Any], inputs: Collection[str]) -> bool:
    """Return whether a row, by header, has a unit under some input and a value under none, or has only dashes."""
    if not any(cell_text(cell).strip("-–—") for cell in row.values()):
        return True
    has_unit = False
    for header in inputs:
        text = cell_text(row[header]).lower()
        if isinstance(row[header], Uncalculated) or is_error_value(row[header]):
            return False
        if _UNIT.fullmatch(text) and not _NUMBER_IN_BRACKETS.search(text) and not _NO_VALUE.fullmatch(text):
            has_unit = True
        elif re.search(r"\d", text):
            return False
    return has_unit


def is_totals(labels: Sequence[Any], columns: Sequence[np.ndarray]) -> bool:
    """Return whether the last row holds the totals or the means of the rows above it.

    `columns` are the numeric columns down to that row, and `labels` are the row's other cells.
    """
    words = [cell_text(cell).lower() for cell in labels if cell != ""]
    if any(map(_MEAN.fullmatch, words)):
        return True
    if any(map(_TOTAL.fullmatch, words)):
        # It may be a place of that name, if each of its numbers is below that of some other row.
        return not columns or not all(column[-1] < np.fmax.reduce(column[:-1]) for column in columns)
    has_name = any(re.search(r"[^\d\W]|:", word) for word in words)
    if has_name or "" not in labels:
        return False
    return any(len(c) > 3 and c[-1] > 0 and np.isclose(c[-1], np.nansum(c[:-1]), rtol=1e-4) for c in columns)
