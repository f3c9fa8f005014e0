"""What a forest predicts, and the units in which the package works on it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.utils import column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._core.stored import saved

_LARGEST_SCALE = 1e150  # variances must stay finite


@saved
@dataclass(frozen=True)
class Task:
    """The kind of forest.

    Backends and laws see outcomes as float64 in working units: class codes, or
    ``(y - centre) / scale``, which keeps float32 steps accurate.

    Attributes
    ----------
    kind : str
        "mean" or "classes", or an extension's own kind.
    points : tuple of float
        Where an extension's predictions are made, such as quantile levels or times.
    """

    kind: str = "mean"
    n_classes: int = 0
    centre: float = 0.0
    scale: float = 1.0
    points: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        """Columns in a prediction. Two classes need only one, the second's probability."""
        return self.n_classes if self.n_classes > 2 else len(self.points) or 1

    @property
    def is_probability(self) -> bool:
        return self.kind in ("classes", "survival")

    def to_working_units(self, values: Floats) -> Floats:
        return (values - self.centre) / self.scale

    def to_original_units(self, values: Floats) -> Floats:
        return values * self.scale + self.centre

    def targets(self, y: Floats) -> Floats:
        """What the predictions estimate the mean of: (n,) outcomes as (n, width)."""
        if self.n_classes > 2:
            return (y[:, None] == np.arange(self.n_classes)).astype(np.float64)
        return y[:, None]


def mean_task(y: Floats) -> Task:
    """The regression task whose working units suit `y`, of any shape."""
    centre = float(np.median(y))
    with np.errstate(over="ignore"):
        reach = float(np.abs(y - centre).max())
    if not reach < _LARGEST_SCALE:
        raise ValueError(f"y spans {reach:.3g}, too much for its variance to be finite. Rescale y.")
    return Task(centre=centre, scale=reach * float(np.std((y - centre) / reach)) if reach else 1.0)


def classes_task(n_classes: int) -> Task:
    if n_classes < 2:
        raise ValueError("y has only one class, but probabilities need at least two classes.")
    if n_classes > _kernels.MAX_CLASSES:
        raise ValueError(
            f"y has {n_classes:,} classes, but at most {_kernels.MAX_CLASSES} are supported. "
            "Merge rare classes, or use PASRRegressor if y is a quantity."
        )
    return Task("classes", n_classes)


def read_numbers(y: Any, n_rows: int, name: str = "y") -> Floats:
    """Return a numeric outcome as finite float64 of shape (n_rows,)."""
    column = read_column(y, n_rows, name)
    if column.dtype.kind in "cmM":
        raise ValueError(f"{name} must hold real numbers; got values of type {column.dtype}.")
    try:
        values = column.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must hold numbers ({error}). For classes, use PASRClassifier."
        ) from None
    if not np.isfinite(values).all():
        raise ValueError(
            f"{name} contains infinity or NaN, first at row {np.argmin(np.isfinite(values))}. "
            "Drop or correct those rows."
        )
    return values


def read_classes(y: Any, n_rows: int) -> tuple[np.ndarray, Floats]:
    """Return the sorted labels, and each row's position among them."""
    column = read_column(y, n_rows, "y")
    if column.dtype.kind == "f":
        read_numbers(column, n_rows)
    if column.dtype.kind in "fc":
        check_classification_targets(column)
    try:
        labels, codes = np.unique(column, return_inverse=True)
    except TypeError:
        raise ValueError(
            "The labels in y cannot be sorted, because they mix types. Convert them to one type."
        ) from None
    return labels, codes.astype(np.float64)


def read_column(y: Any, n_rows: int, name: str) -> np.ndarray:
    if y is None:
        raise ValueError(f"fit requires {name} to be passed, but the target {name} is None.")
    if sparse.issparse(y):
        raise TypeError(f"{name} is sparse; pass {name}.toarray().ravel().")
    column = from_any_library(y)
    if column.ndim == 2 and column.shape[1] == 1 and column.dtype.kind != "c":
        column = column_or_1d(column, warn=True)
    if column.ndim != 1:
        raise ValueError(
            f"{name} should be a 1d array with one value for each row; got shape {column.shape}. "
            "Fit one model for each outcome."
        )
    if len(column) != n_rows:
        raise ValueError(f"X has {n_rows:,} rows, but {name} has {len(column):,} values.")
    missing = pd.isna(column)
    if np.ma.isMaskedArray(y):
        missing |= np.ma.getmaskarray(y).ravel()
    if missing.any():
        raise ValueError(
            f"{name} is missing (NaN) in {missing.sum():,} rows, first at row {missing.argmax()}. "
            "Drop those rows."
        )
    return column
