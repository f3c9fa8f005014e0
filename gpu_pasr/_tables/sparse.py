"""Sparse matrices. Trees are grown on dense ones, so the cost is checked first."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._core.run import Run


def densify(table: Any, run: Run | None = None, absent_is_missing: bool = False) -> Any:
    """A sparse `table` as an array, if it fits in `run`'s memory. Any other comes back as it is."""
    if not sparse.issparse(table):
        return table
    n_bytes = 8 * int(np.prod(table.shape, dtype=object)) + 24 * table.nnz
    purpose = f"A dense copy of the sparse matrix of shape {table.shape}"
    (run or Run.from_options(None)).reserve(n_bytes, purpose)
    cells = sparse.coo_array(table, copy=True)
    cells.sum_duplicates()
    dtype = np.result_type(cells.dtype, np.float64)
    dense = np.full(table.shape, np.nan if absent_is_missing else 0, dtype)
    dense[cells.coords] = cells.data
    return dense
