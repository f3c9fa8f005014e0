"""Held-out features and predictions, for a pipeline whose steps have seen y.

A row that a tree did not draw is not held out if an encoder has put its outcome into its features.
So the steps and the forest are both fitted again without each fold of the rows.
"""

from __future__ import annotations

import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices, to_host
from gpu_pasr._core.checks import is_integer
from gpu_pasr._core.groups import shuffled_places
from gpu_pasr._core.keys import Purpose, derive, shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._core.warnings import warn
from gpu_pasr._intake.alignment import align_columns
from gpu_pasr._intake.intake import Features, Intake
from gpu_pasr._intake.steps import TrainingSteps
from gpu_pasr.backends.base import Backend, Predictions, Problem

_FOLDS, _TREES = 5, 100


@dataclass(frozen=True, eq=False)
class Fold:
    """What steps that were fitted on the rows `kept` give a forest, to train on and to predict."""

    kept: Indices
    held: Indices
    training: Floats
    queries: Floats


@dataclass(frozen=True, eq=False)
class CrossFit:
    """The training rows under refitted steps.

    Attributes
    ----------
    X : ndarray of shape (n, p)
        Each row from steps that did not see it, in the deployed columns.
    seen_X : ndarray of shape (n, p)
        Each row from the deployed steps, which did.
    n_unstable : float
        How many of the deployed columns a fold's steps did not give, on average.
    """

    X: Floats
    seen_X: Floats
    folds: tuple[Fold, ...]
    n_unstable: float

    def with_columns(self, extra: Floats) -> CrossFit:
        """The same, with the columns `extra`, (n, q), added."""
        folds = (
            Fold(
                fold.kept,
                fold.held,
                np.hstack([fold.training, extra[fold.kept]]),
                np.hstack([fold.queries, extra[fold.held]]),
            )
            for fold in self.folds
        )
        X, seen_X = np.hstack([self.X, extra]), np.hstack([self.seen_X, extra])
        return CrossFit(X, seen_X, tuple(folds), self.n_unstable)

    def held_out(self, backend: Backend, y: Floats, key: int, run: Run) -> Predictions:
        """Each row's prediction, (n, width), from steps and trees that did not see it."""
        n_trees, parts = min(backend.traits.n_estimators, _TREES), []
        for number, fold in enumerate(self.folds):
            keys = np.array([[derive(key, Purpose.HELD_OUT, number)]], dtype=np.uint64)
            grower = backend.like(_on_matrix(backend.problem.take(fold.kept), fold.training))
            parts.append(
                grower.predict_forests(y[None, fold.kept], keys, n_trees, fold.queries, run)
            )
        order = np.argsort(np.concatenate([fold.held for fold in self.folds]))
        found = Predictions.concatenate(parts, axis=2)
        assert found.tree_variance is not None
        return Predictions(found.mean[0, 0, order], found.tree_variance[0, 0, order])


def cross_fit_steps(intake: Intake, problem: Problem, key: int, run: Run) -> CrossFit | None:
    """None if no step has seen y. Rows of one group are held out together."""
    if (steps := intake.supervised) is None:
        return None
    features, key = intake.features, derive(key, Purpose.HELD_OUT, _FOLDS)
    run.reserve(8 * problem.X.size * (_FOLDS + 4), "Cross-fitting the pipeline's steps")
    seen_X = to_host(features.encode(steps.transform(), intake.owner, run))
    fold_of_row = shuffled_places(key, len(seen_X), problem.groups) % _FOLDS
    X, folds, unmatched = np.empty_like(seen_X), [], []
    for number in np.unique(fold_of_row):
        kept, held = np.flatnonzero(fold_of_row != number), np.flatnonzero(fold_of_row == number)
        try:
            with warnings.catch_warnings(action="ignore"):  # the real fit has given them
                training, every_row = _refit(steps, features, kept, held, derive(key, number), run)
        except MemoryError:
            raise
        except Exception as error:  # users' steps may raise anything
            warn(
                f"The pipeline's steps use y, but could not be fitted again ({error!r}), so the "
                "intervals may be much too narrow. Use steps that sklearn.clone can copy and refit."
            )
            return None
        X[held], n_unmatched = align_columns(every_row, seen_X, kept, held)
        unmatched.append(n_unmatched)
        folds.append(Fold(kept, held, training, every_row[held]))
    return CrossFit(X, seen_X, tuple(folds), float(np.mean(unmatched)))


def _refit(
    steps: TrainingSteps, features: Features, kept: Indices, held: Indices, key: int, run: Run
) -> tuple[Floats, Floats]:
    """The matrix to train on at the rows `kept`, and every row as a query."""
    rows = np.arange(len(kept) + len(held))
    try:
        refitted, training = steps.refit(kept, key)
        table, wanted = refitted.transform(), np.arange(len(kept))
    except Exception:
        # A step may refuse a category that it has not seen. It then sees the held-out rows too, but
        # each with the outcome of another.
        others, order = rows.copy(), held[shuffled(key, len(held))]
        others[order] = np.roll(order, 1)
        refitted, training = steps.refit(rows, key, others)
        table, wanted = refitted.transform(), kept
    if np.shape(table)[1] == 0:  # no feature was selected
        return np.zeros((len(kept), 1)), np.zeros((len(rows), 1))
    own, every_row = Features.fit(table, "the pipeline", run, features.absent_is_missing)
    return to_host(own.encode(training, "the pipeline", run))[wanted], to_host(every_row)


def _on_matrix(problem: Problem, X: Floats) -> Problem:
    """The same procedure on other columns. A count of features keeps its share of them."""
    forest, settings = problem.forest, problem.forest.get_params(deep=False)
    if is_integer(count := settings.get("max_features")):
        count = max(1, round(count * X.shape[1] / problem.X.shape[1]))
        forest = type(forest)(**settings | {"max_features": count})
    return dataclasses.replace(problem, X=X, forest=forest)
