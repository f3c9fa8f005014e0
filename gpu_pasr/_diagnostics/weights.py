"""A deployed forest's weights on its training rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._arrays import Floats
from gpu_pasr._diagnostics.engine import BYTES_PER_WEIGHT, bytes_per_query, grow_weights, slices
from gpu_pasr._run import Run
from gpu_pasr.backends.base import Forest
from gpu_pasr.backends.native import NativeBackend, NativeForest
from gpu_pasr.backends.sklearn_precision import as_float32

_MOST_BYTES_AT_ONCE = 2**29


def forest_weights(
    backend: NativeBackend, forest: Forest, queries: Floats, run: Run
) -> sparse.csr_array:
    """Shape (m, n)."""
    parts, n_weights, n_done = [], 0, 0
    for part in _in_chunks(backend, forest, queries, run):
        parts.append(part)
        n_weights, n_done = n_weights + part.nnz, n_done + part.shape[0]
        run.reserve(32 * n_weights * len(queries) // n_done, f"Weighting {len(queries):,} rows")
    return sparse.vstack(parts, format="csr")


def effective_neighbors(
    backend: NativeBackend, forest: Forest, queries: Floats, run: Run
) -> Floats:
    """One over the sum of squared weights, of shape (m,)."""
    parts = _in_chunks(backend, forest, queries, run)
    return np.concatenate([1 / part.power(2).sum(axis=1) for part in parts])


def _in_chunks(
    backend: NativeBackend, forest: Any, queries: Floats, run: Run
) -> Iterator[sparse.csr_array]:
    room = min(run.memory // 2, _MOST_BYTES_AT_ONCE)
    if not isinstance(forest, NativeForest):
        for chunk in slices(len(queries), BYTES_PER_WEIGHT * len(backend.problem.X) // 2, room):
            yield _sklearn_weights(backend, forest.fitted, queries[chunk])
        return
    keys = np.array([[forest.key]], dtype=np.uint64)
    chunks = slices(len(queries), bytes_per_query(backend, forest.y, forest.n_trees, queries), room)
    with run.phase("Forest weights", len(chunks) * forest.n_trees) as run:
        for chunk in chunks:
            yield grow_weights(backend, forest.y[None], keys, forest.n_trees, queries[chunk], run)


def _sklearn_weights(backend: NativeBackend, ensemble: Any, queries: Floats) -> sparse.csr_array:
    """The weights of the user's own trees, which the native engine did not grow."""
    X, n_trees = backend.problem.X, len(ensemble.estimators_)
    total = sparse.csr_array((len(queries), len(X)))
    features = getattr(ensemble, "estimators_features_", [slice(None)] * n_trees)
    for tree, drawn, columns in zip(
        ensemble.estimators_, ensemble.estimators_samples_, features, strict=True
    ):
        rows, counts = np.unique(drawn, return_counts=True)
        shares = counts.astype(np.float64)
        if backend.problem.sample_weight is not None and not backend.weights_are_draws:
            shares *= backend.problem.sample_weight[rows]
        leaves = tree.apply(as_float32(X[rows][:, columns]))
        recorded = tree.tree_.weighted_n_node_samples
        if not np.allclose(np.bincount(leaves, shares)[leaves], recorded[leaves], atol=0):
            raise ValueError(
                "This scikit-learn forest's leaves cannot be rebuilt from the data given to fit: "
                "it has class weights, or its pipeline gave it other features in training, as "
                "TargetEncoder does. For weights and diagnostics, pass prefit=False."
            )
        members = sparse.csr_array(
            (shares / recorded[leaves], (leaves, rows)), shape=(len(recorded), len(X))
        )
        total += members[tree.apply(as_float32(queries[:, columns]))]
    return total / n_trees
