"""From the members' predictions to the ensemble's, for live trees and stored ones alike."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr.backends.base import Predictions


def average_members(
    answers: Iterable[tuple[Any, Floats, Any]], n_rows: int, width: int
) -> Predictions:
    """The members' weighted mean, and the variance of one member's influence on it.

    With equal weights that is the plain variance between members. An answer is the rows that a
    member was asked about, its predictions there, and their weights.
    """
    count, weight, weight_squares = np.zeros((3, n_rows, 1))
    first, total, cross, squares = np.zeros((4, n_rows, width))
    for rows, values, weights in answers:
        # Sums are taken around a row's first value, so that they do not cancel.
        first[rows] = np.where(count[rows] == 0, values, first[rows])
        gaps = weights * (values - first[rows])
        count[rows] += 1
        weight[rows] += weights
        weight_squares[rows] += weights**2
        total[rows] += gaps
        cross[rows] += weights * gaps
        squares[rows] += gaps**2
    divisor = np.maximum(weight, 1)
    shift = total / divisor
    spread = np.maximum(squares - 2 * shift * cross + shift**2 * weight_squares, 0)
    variance = spread * (count / divisor) ** 2 / np.maximum(count - 1, 1)
    return Predictions(np.where(weight > 0, first + shift, np.nan), variance)


def checked_float32(X: Floats) -> Any:
    """Converted once, since the trees then do not check their input."""
    with np.errstate(over="ignore"):
        single = np.ascontiguousarray(X, dtype=np.float32)
    if np.isinf(single).any():
        raise ValueError("X has values too large for scikit-learn's float32. Rescale them.")
    return single
