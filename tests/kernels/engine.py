"""Calls into the engine for its tests."""

import numpy as np

from gpu_pasr import _kernels

RUN = _kernels.Run(1)
KEY = 2024
PATHS = ["baseline"] + ["avx2"] * _kernels.has_avx2() + ["avx512"] * _kernels.has_avx512()
STRATEGIES = ["fastest", "all_pairs", "buckets", "masked_sums"]
_ENUMS = {
    "split_kind": _kernels.SplitKind,
    "leaf_kind": _kernels.LeafKind,
    "strategy": _kernels.SearchStrategy,
    "vector_path": _kernels.VectorPath,
}


def make_procedure(X, **settings):
    procedure = _kernels.Procedure()
    for name, value in ({"n_samples": len(X), "max_features": X.shape[1]} | settings).items():
        setattr(procedure, name, _ENUMS[name][value] if name in _ENUMS else value)
    return procedure


def make_engine(X, **settings):
    return _kernels.Engine(_kernels.RankedMatrix(X, RUN), make_procedure(X, **settings))


def make_forest(X, outcome, n_trees=1, **settings):
    outcomes = np.ascontiguousarray(outcome, dtype=float).reshape(1, -1, len(X))
    keys = np.array([[KEY]], dtype=np.uint64)
    return _kernels.Forests(make_engine(X, **settings), outcomes, keys, n_trees)


def columns(queries):
    return np.ascontiguousarray(queries.T)


def predict(forest, queries, run=RUN):
    return forest.tree_moments(columns(queries), None, run)[0][0]


def awkward_features(rng, n):
    """Continuous, tied, binary, constant and partly missing columns."""
    X = rng.normal(size=(n, 8))
    X[:, 1] = np.round(2 * X[:, 1])
    X[:, 2] = X[:, 2] > 0.5
    X[:, 3] = 7
    X[:, 4] = np.where(rng.random(n) < 0.25, np.nan, X[:, 4])
    X[:, 5] = np.where(rng.random(n) < 0.4, np.nan, 1)
    X[:, 6] = np.exp(3 * X[:, 6])
    return X


def signal(rng, X):
    return X[:, 0] + 0.5 * X[:, 1] + np.isnan(X[:, 4]) + X[:, 2] + rng.normal(size=len(X))
