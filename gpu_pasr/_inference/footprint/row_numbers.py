"""Features that only number the rows."""

from __future__ import annotations

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.warnings import warn
from gpu_pasr._inference.footprint.view import View
from gpu_pasr._tables.columns import CATEGORY, NUMBER

# Measurements that would be expected to tie this often, and never do, are no measurements.
_EXPECTED_TIES = 14
# A sample of a numbered table still fills this share of its range.
_SMALLEST_FILL = 0.02
_YEARS = 1800, 2100
_ROWS_TRIED_FIRST = 64


def warn_of_row_numbers(view: View, values: Floats) -> None:
    """`values` are the training rows in `view`."""
    head = values[:_ROWS_TRIED_FIRST]
    found = [
        view.labels[j]
        for j in np.flatnonzero((head == np.round(head)).all(axis=0))
        if view.codings[j].kind in (NUMBER, CATEGORY) and _numbers_the_rows(values[:, j])
    ]
    if found:
        verb = "looks" if len(found) == 1 else "each look"
        warn(
            f"In X, {' and '.join(found)} {verb} like a row number or an id, with another value in "
            "every row. If the rows were ever sorted, the forest learns their order, which new "
            "rows lack, and the intervals are then far too narrow. Leave it out of the features, "
            "unless it measures something."
        )


def _numbers_the_rows(column: Floats) -> bool:
    n_rows, smallest, largest = len(column), float(column.min()), float(column.max())
    fill = n_rows / (largest - smallest + 1)
    if not _SMALLEST_FILL <= fill <= 1 or _YEARS[0] <= smallest <= largest <= _YEARS[1]:
        return False
    if (column != np.round(column)).any() or len(np.unique(column)) < n_rows:
        return False
    return fill * (n_rows - 1) / 2 > _EXPECTED_TIES or bool((np.diff(column) == 1).all())
