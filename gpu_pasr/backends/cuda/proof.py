"""The device's trees are compared with the CPU's before they are trusted."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats
from gpu_pasr.backends.cuda.forests import DeviceForests
from gpu_pasr.backends.cuda.matrix import DeviceMatrix
from gpu_pasr.backends.cuda.sizes import Tuning

_GINI = _kernels.SplitKind.gini
#: Rows, trees and settings. Together they reach every kernel and every branch of the rules.
TRIALS: dict[str, tuple[int, int, dict[str, Any]]] = {
    "small regression trees": (300, 6, {}),
    "large regression trees": (5000, 2, {"min_samples_leaf": 2, "n_delegates": 2}),
    "honest trees of three classes": (
        1500,
        2,
        {
            "n_classes": 3,
            "split_kind": _GINI,
            "leaf_kind": _kernels.LeafKind.class_shares,
            "honesty_fraction": 0.5,
            "bootstrap": False,
            "n_samples": 1000,
        },
    ),
    "random splits of two classes": (
        900,
        2,
        {"n_classes": 2, "split_kind": _GINI, "random_splits": True, "ranger_rules": True},
    ),
}


class MismatchError(RuntimeError):
    """The device grew other trees than the CPU."""


def require_same_trees() -> None:
    """Raise MismatchError unless the current device has passed the trials, which run once."""
    import cupy

    if (trial := find_mismatch(cupy.cuda.runtime.getDevice())) is not None:
        raise MismatchError(
            f"The GPU and the CPU grew different {trial}, so the GPU cannot be trusted. Use "
            "backend='native', and please report this with the output of gpu-pasr doctor."
        )


@functools.cache
def find_mismatch(device: int) -> str | None:
    """The first trial that `device`, which must be the current one, fails."""
    return next((name for name, trial in TRIALS.items() if not _agrees(*trial)), None)


def trial_outcome(X: Floats, n_classes: int) -> Floats:
    """Noise and a step in each of a few columns, as numbers or as equally common classes."""
    columns = np.nan_to_num(X[:, :4])
    noise = np.random.default_rng(0).normal(size=len(X))
    y = np.sum(columns > np.median(columns, axis=0), axis=1) + noise
    return (np.argsort(np.argsort(y)) * n_classes // len(y)).astype(np.float64) if n_classes else y


def _agrees(n_rows: int, n_trees: int, settings: dict[str, Any]) -> bool:
    X = np.random.default_rng(n_rows).normal(size=(n_rows, 6))
    X[:, 1], X[:, 2], X[:, 5] = np.round(X[:, 1]), X[:, 2] > 0, 0
    X[::5, 3] = np.nan
    procedure, run = _kernels.Procedure(), _kernels.Run(1)
    for name, value in ({"n_samples": n_rows, "max_features": 2} | settings).items():
        setattr(procedure, name, value)
    matrix = _kernels.RankedMatrix(X, run)
    batch = trial_outcome(X, procedure.n_classes)[None, None], np.ones((1, 1), np.uint64), n_trees

    def products(forests: _kernels.Forests) -> list[bytes]:
        queries = np.ascontiguousarray(X.T)
        delegates = np.empty((n_trees, n_rows, procedure.n_delegates), np.uint32)
        if procedure.n_delegates:
            found = forests.tree_moments(queries, None, run, delegates)[:3]
        else:
            found = forests.tree_moments(queries, np.arange(n_rows, dtype=np.int32), run)[:3]
        return [
            array.tobytes() for array in (*found, delegates, forests.grow_part(0, n_trees, run))
        ]

    expected = products(_kernels.Forests(_kernels.Engine(matrix, procedure), *batch))
    on_device = DeviceForests(DeviceMatrix(matrix, X.shape), procedure, *batch, Tuning())
    return products(on_device) == expected
