"""A deployed forest's weights on its training rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr._inference.fitted import Call
from gpu_pasr.backends.base import Backend, Forest


def open_backend(call: Call, method: str) -> Backend:
    """The model's backend, if it shows its trees."""
    backend = call.fitted.backend
    if not backend.traits.is_open:
        raise ValueError(
            f"{method} looks inside the trees, which needs the native backend, but this model "
            f"uses {backend.traits.family!r}. Fit a ForestDesign with backend='native'."
        )
    return backend


def forest_weights(call: Call, X: Any) -> sparse.csr_array:
    queries, run = call.queries(X), call.run
    open_backend(call, "forest_weights")
    parts, n_weights, n_done = [], 0, 0
    for part in call.fitted.deployed.weights(queries, run):
        parts.append(part)
        n_weights, n_done = n_weights + part.nnz, n_done + part.shape[0]
        run.reserve(32 * n_weights * len(queries) // n_done, f"Weighting {len(queries):,} rows")
    return sparse.vstack(parts, format="csr")


def effective_neighbors(forest: Forest, queries: Floats, run: Run) -> Floats:
    """One over the sum of squared weights, of shape (m,)."""
    return np.concatenate([1 / part.power(2).sum(axis=1) for part in forest.weights(queries, run)])
