"""Data so finely spaced that scikit-learn's absolute tolerances shape its trees."""

from __future__ import annotations

import numpy as np

from gpu_pasr._core.arrays import Floats, as_float32
from gpu_pasr._core.task import Task

# scikit-learn makes no split between features this close.
_TIE = np.float32(1e-7)
# Any large continuous column has a few such neighbours. They matter once a run of them holds more
# rows than both of these.
_HARMLESS_ROWS, _HARMLESS_SHARE = 2, 1e-3
# A node with a variance under 2e-16, or under its rounding error, is a leaf. That is a standard
# deviation of 1.5e-8, which must be under a thousandth of the outcome's.
_SMALLEST_SCALE = 1.5e-5


def describe_blurred_column(X: Floats) -> str | None:
    """Name a column in which scikit-learn cannot part rows that float32 can, if there is one."""
    for position in range(X.shape[1]):
        column = as_float32(X[:, position])
        values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
        starts = np.flatnonzero(np.r_[True, values[1:] > values[:-1] + _TIE])
        if len(starts) < len(values):
            merged = np.add.reduceat(counts, starts) - np.maximum.reduceat(counts, starts)
            if merged.max() > max(_HARMLESS_ROWS, _HARMLESS_SHARE * len(X)):
                return (
                    f"column {position} of X, whose values within 1e-7 scikit-learn takes as tied"
                )
    return None


def describe_blurred_outcome(task: Task) -> str | None:
    if task.scale >= _SMALLEST_SCALE * max(1, abs(task.centre)):
        return None
    return (
        f"a y that varies by only {task.scale:.2g} around {task.centre:.2g}, so that scikit-learn "
        "takes nodes as pure"
    )
