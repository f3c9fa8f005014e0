"""How large residuals are at each row."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._arrays import Floats, to_host
from gpu_pasr._design import ForestDesign
from gpu_pasr._methods.base import Training
from gpu_pasr._run import Run
from gpu_pasr.backends.base import Backend, Forest, Predictions

_TREES = 100
_MOST_SAMPLES = 50_000
# Keeps a region whose residuals happen to vanish from getting an interval of no width.
_SMALLEST_SHARE = 0.01
_POWERS = np.arange(0, 1.6, 0.1)


@dataclass(frozen=True, eq=False)
class Spread:
    """A scale at each row: a forest of absolute residuals, relative to their mean, to a power.

    Absolute residuals keep a heavy tail from swamping a leaf. The power, chosen out of bag, is
    near 0 when the forest finds only noise and above 1 when it smooths too much.
    """

    forest: Forest
    power: float
    uses_tree_variance: bool

    def predict(self, queries: Any, deployed: Predictions, run: Run) -> Floats:
        """Shape (m,)."""
        features = _with_forest(to_host(queries), deployed, self.uses_tree_variance)
        return _scale(self.forest.predict(features, run).mean[:, 0], self.power)


def _scale(relative_size: Floats, power: float) -> Floats:
    return (np.maximum(relative_size, 0) + _SMALLEST_SHARE) ** power


def _with_forest(X: Floats, forest: Predictions, uses_tree_variance: bool) -> Floats:
    extra: list[Any] = [forest.mean, forest.tree_variance] if uses_tree_variance else [forest.mean]
    return np.column_stack([X, *extra])


def _even_out_repeats(features: Floats, n_own: int, fewest: int) -> None:
    """Average the added features over each `fewest` or more rows that share the first `n_own`.

    Among identical rows, a held-out prediction is the mean of the others, and so gives the row's
    own outcome away. The spread would then be learned from the very residuals that calibrate it.
    """
    hashes = pd.util.hash_pandas_object(pd.DataFrame(features[:, :n_own]), index=False)
    groups, _ = pd.factorize(hashes)
    sizes = np.bincount(groups)
    repeated = sizes[groups] >= fewest
    for added in features[:, n_own:].T:
        added[repeated] = (np.bincount(groups, added) / sizes)[groups[repeated]]


class SpreadFitter:
    """Fits spreads on X with the deployed forest's held-out prediction and variance added."""

    def __init__(self, training: Training) -> None:
        held_out = training.held_out
        # A handful of out-of-bag trees gives a variance unlike the whole forest's.
        self.uses_tree_variance = (
            held_out.tree_variance is not None and training.backend.n_estimators >= 30
        )
        features = _with_forest(training.backend.host_X, held_out, self.uses_tree_variance)
        n_samples = min(training.n_rows, _MOST_SAMPLES)
        leaf = max(3, round(math.sqrt(n_samples) / 2))
        _even_out_repeats(features, training.backend.problem.X.shape[1], max(5, leaf // 2))
        design = ForestDesign(
            _TREES,
            max_features=math.ceil(features.shape[1] / 3),
            max_samples=n_samples,
            min_samples_leaf=leaf,
        )
        self.backend: Backend = training.backend.nuisance(design, features)
        self.run = training.run

    def fit(self, residuals: Floats, key: int) -> tuple[Spread, Floats]:
        """Return the spread of `residuals`, (n,), and its held-out values there."""
        size = np.abs(residuals)
        size = size / size.mean() if size.any() else np.ones_like(size)
        forest = self.backend.fit(size, key, _TREES, self.run)
        held_out = Training(self.backend, forest, size, key, self.run).held_out.mean[:, 0]

        def laplace_loss(power: float) -> float:
            scale = _scale(held_out, power)
            return math.log(np.mean(size / scale)) + float(np.mean(np.log(scale)))

        power = float(min(_POWERS, key=laplace_loss))
        return Spread(forest, power, self.uses_tree_variance), _scale(held_out, power)
