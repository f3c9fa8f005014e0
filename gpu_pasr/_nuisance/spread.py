"""How large residuals are at each row."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._nuisance.training import Training, helper_backend
from gpu_pasr.backends.base import Forest, Predictions

# Keeps a region whose residuals happen to vanish from getting an interval of no width.
_SMALLEST_SHARE = 0.01
_POWERS = np.arange(0, 1.6, 0.1)


@saved
@dataclass(frozen=True, eq=False)
class Spread:
    """A scale at each row: a forest of absolute residuals, relative to their mean, to a power.

    Absolute residuals keep a heavy tail from swamping a leaf. The power, chosen out of bag, is
    near 0 when the forest finds only noise and above 1 when it smooths too much.
    """

    forest: Forest
    power: float
    uses_tree_variance: bool

    def predict(self, queries: Floats, deployed: Predictions, run: Run) -> Floats:
        """Shape (m,)."""
        features = with_forest(queries, deployed, self.uses_tree_variance)
        return _scale(self.forest.predict(features, run).mean[:, 0], self.power)


def _scale(relative_size: Floats, power: float) -> Floats:
    return (np.maximum(relative_size, 0) + _SMALLEST_SHARE) ** power


def with_forest(X: Floats, forest: Predictions, uses_tree_variance: bool, *more: Floats) -> Floats:
    """X, with the deployed forest's prediction, perhaps its variance, and any `more` columns."""
    extra: list[Any] = [forest.mean, forest.tree_variance] if uses_tree_variance else [forest.mean]
    return np.column_stack([X, *extra, *more])


def held_out_features(
    training: Training, rows: Any = slice(None), *more: Floats
) -> tuple[Floats, bool]:
    """What `with_forest` gives at training `rows`, and whether that has the variance."""
    # A handful of out-of-bag trees gives a variance unlike the whole forest's.
    uses_tree_variance = (
        training.held_out.tree_variance is not None and training.backend.traits.n_estimators >= 30
    )
    forest = training.held_out.take(rows)
    return with_forest(training.X[rows], forest, uses_tree_variance, *more), uses_tree_variance


def even_out_repeats(features: Floats, n_own: int, fewest: int) -> None:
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
        features, self.uses_tree_variance = held_out_features(training)
        self.backend = helper_backend(
            training.backend, features, root_share=1 / 2, rounds_features_up=True
        )
        leaf = self.backend.problem.forest.min_samples_leaf
        even_out_repeats(features, training.X.shape[1], max(5, leaf // 2))
        self.run = training.run

    def fit(self, residuals: Floats, key: int) -> tuple[Spread, Floats]:
        """Return the spread of `residuals`, (n,), and its held-out values there."""
        size = np.abs(residuals)
        size = size / size.mean() if size.any() else np.ones_like(size)
        grown = Training.grow(self.backend, size, key, self.run)
        held_out = grown.held_out.mean[:, 0]

        def laplace_loss(power: float) -> float:
            scale = _scale(held_out, power)
            return math.log(np.mean(size / scale)) + float(np.mean(np.log(scale)))

        power = float(min(_POWERS, key=laplace_loss))
        return Spread(grown.deployed, power, self.uses_tree_variance), _scale(held_out, power)
