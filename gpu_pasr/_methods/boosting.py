"""Shallow boosted trees on the native engine, with the number of rounds cross-validated."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

from gpu_pasr import _kernels
from gpu_pasr._arrays import Floats
from gpu_pasr._keys import derive, derive_each, shuffled
from gpu_pasr._run import Run

_MOST_ROWS = 100_000
_MOST_ROUNDS = 1000
_MOST_FEATURES = 20


@dataclass(frozen=True)
class TreeStyle:
    depth: int
    learning_rate: float
    random_splits: bool
    min_samples_leaf: int


#: Exact cuts find steps; random cuts add up to smooth surfaces. Neither wins everywhere.
STYLES = (TreeStyle(2, 0.15, False, 5), TreeStyle(4, 0.15, True, 1))


@dataclass(frozen=True, eq=False)
class BoostedTrees:
    """The average of the folds' models, for each of `width` targets.

    `start` has shape (width,), and the trees' arrays have shape (width, n_trees, nodes).
    """

    logistic: bool
    start: Floats
    codes: NDArray[np.uint32]
    thresholds: Floats
    values: Floats

    def predict(self, X: Floats, run: Run) -> Floats:
        """Means or probabilities of shape (m, width)."""
        columns, native_run = np.ascontiguousarray(X.T), _kernels.Run(run.n_threads)
        sums = [
            _kernels.sum_trees(*trees, columns, native_run)
            for trees in zip(self.codes, self.thresholds, self.values, strict=True)
        ]
        return _to_means(self.start + np.column_stack(sums), self.logistic)


def _to_means(scores: Floats, logistic: bool) -> Floats:
    if not logistic:
        return scores
    # Each class is boosted against the rest.
    shares = expit(scores)
    return shares if shares.shape[1] == 1 else shares / shares.sum(axis=1, keepdims=True)


def fit_boosted_trees(
    X: Floats, targets: Floats, logistic: bool, key: int, run: Run
) -> list[tuple[BoostedTrees, Floats]]:
    """For each style, the model of `targets`, (n, width), and its held-out predictions there."""
    order = shuffled(key, len(X))
    seen, unseen = order[:_MOST_ROWS], order[_MOST_ROWS:]
    folds = _Folds(X[seen], targets[seen], logistic, run)
    fitted = []
    for number, style in enumerate(STYLES):
        model, held_out_scores = folds.boost(style, derive(key, number))
        held_out = np.empty_like(targets)
        held_out[seen] = _to_means(held_out_scores, logistic)
        for rows in np.array_split(unseen, 1 + len(unseen) // _MOST_ROWS):
            held_out[rows] = model.predict(X[rows], run)
        fitted.append((model, held_out))
    return fitted


class _Folds:
    """Shuffled rows, boosted on every fold's complement in step."""

    def __init__(self, X: Floats, targets: Floats, logistic: bool, run: Run) -> None:
        self.run = _kernels.Run(run.n_threads)
        self.matrix = _kernels.RankedMatrix(X, self.run)
        self.columns, self.targets = np.ascontiguousarray(X.T), np.ascontiguousarray(targets.T)
        self.logistic = logistic
        self.n_folds = 4 if len(X) > 2000 else 6
        self.rows = np.arange(len(X))
        self.fold_of_row = self.rows % self.n_folds

    def boost(self, style: TreeStyle, key: int) -> tuple[BoostedTrees, Floats]:
        width, n_rows = self.targets.shape
        start = self.targets.mean(axis=1)
        if self.logistic:
            start = logit(np.clip(start, 0.5 / n_rows, 1 - 0.5 / n_rows))
        engines = [self._engine(style, fold) for fold in range(self.n_folds)]
        keys = derive_each(key, range(width * self.n_folds)).reshape(width, -1)
        ridge = 1.0 if self.logistic else 3.0

        scores = np.tile(start[:, None, None], (1, self.n_folds, n_rows))
        best_scores = self._held_out(scores)
        best_loss, best_round, n_rounds = self._loss(best_scores), 0, 0
        steps = []
        while n_rounds < min(_MOST_ROUNDS, 1.2 * best_round + 12):
            step = max(4, n_rounds // 6)
            scores, *trees = _kernels.boost(
                engines, self.columns, self.targets, scores, keys, self.logistic,
                style.learning_rate, ridge, n_rounds, step, self.run,
            )  # fmt: skip
            steps.append(trees)
            n_rounds += step
            held_out = self._held_out(scores)
            if (loss := self._loss(held_out)) < best_loss:
                best_loss, best_round, best_scores = loss, n_rounds, held_out

        kept = (
            np.concatenate(part, axis=2)[:, :, :best_round] for part in zip(*steps, strict=True)
        )
        codes, thresholds, values = (
            np.ascontiguousarray(part).reshape(width, -1, part.shape[-1]) for part in kept
        )
        model = BoostedTrees(self.logistic, start, codes, thresholds, values / self.n_folds)
        return model, best_scores.T

    def _engine(self, style: TreeStyle, fold: int) -> _kernels.Engine:
        pool = np.flatnonzero(self.fold_of_row != fold)
        n_features = len(self.columns)
        procedure = _kernels.Procedure()
        procedure.split_kind = (
            _kernels.SplitKind.ratio if self.logistic else _kernels.SplitKind.mean
        )
        procedure.pool = pool.astype(np.uint32)
        procedure.bootstrap = False
        procedure.n_samples = len(pool) // 2
        share = 1 if style.random_splits else 1 / 2
        most = max(_MOST_FEATURES, n_features // 5)
        procedure.max_features = min(math.ceil(share * n_features), most)
        procedure.max_depth = style.depth
        procedure.random_splits = style.random_splits
        procedure.min_samples_leaf = style.min_samples_leaf
        return _kernels.Engine(self.matrix, procedure)

    def _held_out(self, scores: Floats) -> Floats:
        return scores[:, self.fold_of_row, self.rows]

    def _loss(self, scores: Floats) -> float:
        if self.logistic:
            return float(np.mean(np.logaddexp(0, scores) - self.targets * scores))
        return float(np.mean((self.targets - scores) ** 2))
