"""A check of a fitted forest whose trees cannot be read: its procedure is run on the data again."""

from __future__ import annotations

from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats, to_host
from gpu_pasr._core.keys import Purpose, derive, derive_each, shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._intake.prefit import OtherDataError
from gpu_pasr.backends.base import Backend, Forest
from gpu_pasr.backends.sklearn import kinds

_ROWS, _TREES = 500, 25
_STANDARD_ERRORS, _STRAY_SHARE = 4, 0.2
# Of the outcome's standard deviation. Bins can differ a little between devices and releases.
_SLACK = 0.05


def has_readable_trees(fitted: Any) -> bool:
    """Whether the checks in prefit.py have compared the forest's trees with the data."""
    return kinds.is_stock(fitted) and all(
        kinds.is_tree(member) and kinds.is_stock(member) for member in fitted.estimators_
    )


def check_against_regrown(
    deployed: Forest, backend: Backend, y: Floats, key: int, run: Run
) -> None:
    """Raise if `deployed` is further from new forests on `y` than their randomness explains."""
    key, problem = derive(key, Purpose.REGROWN), backend.problem
    queries = to_host(problem.X[shuffled(key, len(y))[:_ROWS]])
    keys = derive_each(key, range(2))[None]
    pair = backend.predict_forests(y[None], keys, _TREES, queries, run)
    one, two = pair.mean[0]
    of_tree = np.zeros_like(one) if pair.tree_variance is None else pair.tree_variance[0].mean(0)
    # What a forest's trees share, such as random bins, shows only between forests.
    shared = np.maximum(np.mean((one - two) ** 2 / 2 - of_tree / _TREES, axis=0), 0)
    theirs = deployed.predict(queries, run)
    assert theirs.tree_variance is not None
    # A rare vote can be missing from either side's trees.
    of_tree = np.maximum(of_tree, theirs.tree_variance)
    variance = of_tree * (1 / backend.traits.n_estimators + 1 / (2 * _TREES)) + 1.5 * shared
    allowed = _STANDARD_ERRORS * np.sqrt(variance) + _SLACK * problem.task.targets(y).std(axis=0)
    gaps = np.abs(theirs.mean - (one + two) / 2)
    if (share := np.mean(np.any(gaps > np.maximum(allowed, 1e-4), axis=1))) > _STRAY_SHARE:
        raise OtherDataError(
            f"at {share:.0%} of the rows compared, it predicts far from new forests with its "
            "settings, so X, y or the weights differ"
        )
