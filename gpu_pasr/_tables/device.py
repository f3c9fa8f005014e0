"""Inputs that are already on a GPU."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import import_cupy
from gpu_pasr._tables.columns import NUMBER
from gpu_pasr._tables.encoder import TableEncoder


def device_matrix(
    X: Any, encoder: TableEncoder | None = None, owner: str = "the model"
) -> tuple[Any, TableEncoder] | None:
    """Return `X` as a checked float64 matrix with its encoder, or None if it is not on a device.

    `encoder` is the training table's, when `X` holds queries. The matrix stays on the device if
    every column is a number. Other columns are coded on the host, and the matrix is then there.
    """
    is_frame = _is_cudf_frame(X)
    if not is_frame and not hasattr(X, "__cuda_array_interface__"):
        return None
    cupy = import_cupy()
    X = X if is_frame else cupy.asarray(X)
    if len(X.shape) != 2 or 0 in X.shape:
        raise ValueError(
            f"X must be 2D, with at least one row and one column; got shape {X.shape}."
        )
    is_training = encoder is None
    if encoder is None or all(column.kind == NUMBER for column in encoder.columns):
        # A one-row table of positions shows how the encoder matches columns, and what it refuses.
        probe: Any = np.arange(float(X.shape[1]))[None]
        probe = pd.DataFrame(probe, columns=list(X.columns)) if is_frame else probe
        numeric = encoder or TableEncoder.fit(probe, owner)
        positions = numeric.transform(probe, owner)[0].astype(int).tolist()
        if (matrix := _numbers(X.iloc[:, positions] if is_frame else X)) is not None:
            _refuse_infinity(matrix)
            # The model keeps a training matrix, so that must not be the user's own memory.
            return (cupy.array(matrix, order="F") if is_training else matrix), numeric
    table = X.to_pandas() if is_frame else X.get()
    encoder = encoder or TableEncoder.fit(table, owner)
    return encoder.transform(table, owner), encoder


def _is_cudf_frame(X: Any) -> bool:
    return any(
        kind.__module__.startswith("cudf.core.") and kind.__name__ == "DataFrame"
        for kind in type(X).__mro__
    )


def _numbers(X: Any) -> Any:
    """`X` as float64 on the device, with NaN for nulls; None if it holds anything but numbers."""
    if not _is_cudf_frame(X):
        return X.astype(np.float64, copy=False) if X.dtype.kind in "biuf" else None
    if not all(getattr(dtype, "kind", "O") in "iuf" for dtype in X.dtypes):
        return None
    # Integer columns cannot hold the NaN, so they are converted first.
    return X.astype(np.float64).to_cupy(na_value=np.nan)


def _refuse_infinity(matrix: Any) -> None:
    columns = np.flatnonzero(import_cupy().isinf(matrix).any(axis=0).get())
    if columns.size:
        raise ValueError(
            f"Column {columns[0]} of X (counting from 0) contains infinity. Replace it with a "
            "finite number."
        )
