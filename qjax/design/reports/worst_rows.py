"""`worst_by=`: of each group of problems, such as the hours of a sector, keep the most demanding one."""

from typing import Any

import numpy as np

from qjax._errors import DesignWarning, warn_caller
from qjax._tables.cells import is_missing
from qjax.design.problems.layout import Layout


def read_groups(worst_by: Any, layout: Layout) -> np.ndarray:
    """Return the number of each row's group, counted in the order in which the groups first appear.

    `worst_by` is a header of the table of points, a list of headers, or a label for each row. Skipped rows have a
    group too. A row with no label is a group of its own, so that it is never lost. With a grid, each of its points
    has its own groups.
    """
    import pandas

    if len(layout.batch) - len(layout.grid) != 1:
        raise ValueError("worst_by groups the rows of a table of problems: pass points=, or arrays with one axis")
    points, num_rows, grid_size = layout.points, layout.batch[0], layout.grid_size
    headers = [worst_by] if isinstance(worst_by, str) else worst_by
    if isinstance(worst_by, str) and not points:
        raise ValueError(f"worst_by={worst_by!r} names a column of points, and there are no points")
    one_for_each_row = not isinstance(worst_by, str) and np.shape(worst_by) == (num_rows,)
    all_headers = points is not None and np.ndim(headers) == 1 and all(str(name) in points.columns for name in headers)
    if one_for_each_row and not all_headers:
        columns = [np.asarray(worst_by)]
    elif points and np.ndim(headers) == 1 and len(headers):
        columns = [points.label(header)[::grid_size] for header in headers]
    else:
        raise ValueError(f"worst_by must be a header, a list of headers or {num_rows:,} labels, one for each row")

    groups = np.zeros(num_rows, int)
    unlabelled = np.zeros(num_rows, bool)
    for labels in columns:
        codes, distinct = pandas.factorize(labels, use_na_sentinel=False)
        groups, _ = pandas.factorize(groups * len(distinct) + codes)
        unlabelled |= np.array([is_missing(label) or not str(label).strip() for label in distinct])[codes]
    if unlabelled.any():
        warn_caller(
            f"worst_by: {unlabelled.sum():,} of {len(groups):,} rows lack a label, and each is kept by itself. If they "
            "belong to the label above them, as under a merged cell, fill it in, or its group misses their traffic",
            DesignWarning,
        )
        groups, _ = pandas.factorize(np.where(unlabelled, -1 - np.arange(len(groups)), groups))
    return np.ravel(groups[:, None] * grid_size + np.arange(grid_size))


def worst_of_groups(groups: np.ndarray, layout: Layout, demand: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Return the places in the table of the rows to keep, group by group.

    Each group keeps its most demanding solved row. A row that fails its limits comes first, then the greatest
    `demand`, then the greatest `excess` over a limit; both have one entry for each solved row. Skipped rows are all
    kept, since any of them may be the busy hour.
    """
    solved_groups = groups[layout.kept]
    worst_first = np.lexsort((-excess, -demand, -np.maximum(excess, 0), solved_groups))
    _, group_starts = np.unique(solved_groups[worst_first], return_index=True)
    places = np.append(layout.kept[worst_first[group_starts]], list(layout.skipped)).astype(int)
    return places[np.argsort(groups[places], kind="stable")]
