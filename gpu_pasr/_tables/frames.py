"""Any table that a pipeline may take as a pandas frame, and back in its own type."""

from __future__ import annotations

from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from gpu_pasr._core.arrays import to_host


def as_frame(table: Any) -> pd.DataFrame:
    """A plain list of documents becomes one column."""
    if sparse.issparse(table):
        return pd.DataFrame(table.toarray())
    if isinstance(table, pd.DataFrame | pd.Series | list | tuple):
        return pd.DataFrame(table if _is_matrix(table) else pd.Series(list(table)))
    wrapped = nw.from_native(table, pass_through=True)
    if isinstance(wrapped, nw.DataFrame):
        return wrapped.to_pandas()
    return pd.DataFrame(to_host(table) if hasattr(table, "__cuda_array_interface__") else table)


def in_type_of(table: Any, frame: pd.DataFrame) -> Any:
    """`frame` as the kind of table that `table` is."""
    if isinstance(table, pd.DataFrame):
        return frame
    if sparse.issparse(table):
        return type(table)(frame.to_numpy())
    wrapped = nw.from_native(table, pass_through=True)
    if isinstance(wrapped, nw.DataFrame):
        return nw.from_arrow(frame, backend=wrapped.implementation).to_native()
    return frame.to_numpy() if _is_matrix(table) else frame.iloc[:, 0]


def _is_matrix(table: Any) -> bool:
    return isinstance(table, pd.DataFrame) or np.asarray(table[:1], dtype=object).ndim == 2
