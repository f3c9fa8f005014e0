"""Shallow boosted trees: what a backend is asked to grow, and the model that they make."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit

from gpu_pasr import _kernels
from gpu_pasr._core.arrays import Floats, Indices, Keys
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved


@dataclass(frozen=True)
class TreeStyle:
    depth: int
    learning_rate: float
    random_splits: bool
    min_samples_leaf: int


@dataclass(frozen=True, eq=False)
class BoostingPlan:
    """A model of each of k `targets`, (k, n), on each of f `pools` of rows; `keys` is (k, f).

    Each tree is grown on half of its pool. `ridge` is added to each leaf's curvature.
    """

    targets: Floats
    pools: list[Indices]
    keys: Keys
    style: TreeStyle
    max_features: int
    logistic: bool
    ridge: float


class Booster(ABC):
    """Grows boosted trees on one X."""

    @abstractmethod
    def advance(
        self, plan: BoostingPlan, scores: Floats, rounds: range, run: Run
    ) -> tuple[Floats, list[Any]]:
        """Add `rounds` to models whose scores are `scores`, (k, f, n).

        Returns the new scores, and the trees' codes, thresholds and values, (k, f, rounds, nodes).
        """


@saved
@dataclass(frozen=True, eq=False)
class BoostedTrees:
    """The average of the folds' models, for each of `width` targets.

    `start` has shape (width,), and the trees' arrays have shape (width, n_trees, nodes). The trees
    lie fold after fold, with their values divided by `n_folds`.
    """

    logistic: bool
    start: Floats
    codes: NDArray[np.uint32]
    thresholds: Floats
    values: Floats
    n_folds: int = 1

    def fold_scores(self, X: Floats, run: Run) -> Floats:
        """Each fold's model alone: shape (n_folds, m, width)."""
        columns, native_run = np.ascontiguousarray(X.T), _kernels.Run(run.n_threads)
        parts = (
            part.reshape(len(part) * self.n_folds, part.shape[1] // self.n_folds, part.shape[2])
            for part in (self.codes, self.thresholds, self.values)
        )
        sums = [
            _kernels.sum_trees(codes, thresholds, values, columns, native_run)
            for codes, thresholds, values in zip(*parts, strict=True)
        ]
        by_fold = np.reshape(sums, (len(self.start), self.n_folds, len(X)))
        return self.start + self.n_folds * np.moveaxis(by_fold, 0, 2)

    def predict(self, X: Floats, run: Run) -> Floats:
        """Means or probabilities of shape (m, width)."""
        return mean_of_folds(self.fold_scores(X, run), self.logistic)


def mean_of_folds(scores: Floats, logistic: bool) -> Floats:
    """From (f, m, width) to (m, width), adding in one order whatever m is."""
    return to_means(sum(scores[1:], scores[0]) / len(scores), logistic)


def to_means(scores: Floats, logistic: bool) -> Floats:
    if not logistic:
        return scores
    # Each class is boosted against the rest.
    shares = expit(scores)
    return shares if shares.shape[-1] == 1 else shares / shares.sum(axis=-1, keepdims=True)
