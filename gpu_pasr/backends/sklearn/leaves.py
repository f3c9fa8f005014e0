"""The weights that a fitted ensemble's own trees give the training rows."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._core.arrays import Floats, as_float32
from gpu_pasr.backends.base import Problem


def ensemble_weights(ensemble: Any, problem: Problem, queries: Floats) -> sparse.csr_array:
    """Shape (m, n)."""
    X, n_trees = problem.X, len(ensemble.estimators_)
    are_draws = problem.draws_by_weight and ensemble.bootstrap
    total = sparse.csr_array((len(queries), len(X)))
    features = getattr(ensemble, "estimators_features_", [slice(None)] * n_trees)
    for tree, drawn, columns in zip(
        ensemble.estimators_, ensemble.estimators_samples_, features, strict=True
    ):
        rows, counts = np.unique(drawn, return_counts=True)
        shares = counts.astype(np.float64)
        if problem.sample_weight is not None and not are_draws:
            shares *= problem.sample_weight[rows]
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
