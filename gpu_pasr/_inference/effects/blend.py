"""A blend of models that predicts each row, changed or not, from the folds that did not see it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import shuffled_places
from gpu_pasr._core.keys import derive, shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._inference.effects.ridge import Ridges, fit_ridges
from gpu_pasr._nuisance.boosting import MODELS, QUICK_MODELS, fit_boosted_trees
from gpu_pasr._nuisance.stack import blend_weights
from gpu_pasr._nuisance.terms import BoostedTerms, Terms
from gpu_pasr.backends.base import Backend
from gpu_pasr.backends.boosting import BoostedTrees, to_means

_CELLS_AT_ONCE = 2**21
_MOST_COPIES = 3  # on average, of a weighted row


@dataclass(frozen=True, eq=False)
class Rows:
    """How the rows count. Arrays have shape (n,); an independent row is a group of its own."""

    backend: Backend
    weights: Floats
    groups: Indices

    @classmethod
    def of(cls, backend: Backend, weights: Floats | None, groups: Indices | None) -> Rows:
        n_rows = len(backend.problem.X)
        weights = np.ones(n_rows) if weights is None else weights / weights.max()
        return cls(backend, weights, np.arange(n_rows) if groups is None else groups)

    def where(self, is_kept: np.ndarray) -> Rows:
        """The other rows stay, with no weight."""
        return dataclasses.replace(self, weights=self.weights * is_kept)

    @property
    def n_groups(self) -> int:
        """Those that have any weight."""
        return int(np.count_nonzero(np.bincount(self.groups, self.weights)))

    def mean(self, values: Any) -> Any:
        """Over the first axis. A row with no weight may hold NaN."""
        is_kept = self.weights > 0
        return np.average(values[is_kept], axis=0, weights=self.weights[is_kept])

    def repeated(self, key: int) -> Indices:
        """The rows, each repeated in proportion to its weight, for learners that take none."""
        positive = self.weights[self.weights > 0]
        step = max(positive.min(), positive.mean() / _MOST_COPIES)
        order = shuffled(key, len(self.weights))
        reached = np.rint(np.cumsum(self.weights[order] / step)).astype(np.intp)
        return np.sort(order.repeat(np.diff(reached, prepend=0)))


@dataclass(frozen=True, eq=False)
class HeldOutBlend:
    """``average + sum(share * (mean - average))`` over the `members`.

    Attributes
    ----------
    folds : ndarray of shape (n,)
    scores : tuple of ndarray of shape (n, width)
        Each member's held-out scores.
    """

    X: Floats
    folds: Indices
    members: tuple[Any, ...]
    scores: tuple[Floats, ...]
    shares: Floats
    average: Floats
    is_probability: bool

    @classmethod
    def fit(
        cls,
        rows: Rows,
        X: Floats,
        n_levels: Indices,
        targets: Floats,
        is_probability: bool,
        key: int,
        run: Run,
        *,
        quick_folds: int | None = None,
        boosted: Sequence[Any] = (),
    ) -> HeldOutBlend:
        """`targets` has shape (n, width). `n_levels` counts each column's categories, if any.

        `quick_folds` asks for so many folds and one boosted model. `boosted` holds the boosted
        models if `fit_stack` has already fitted them, to these rows and with this key.
        """
        average = rows.mean(targets)
        if X.shape[1] == 0 or not np.ptp(targets[rows.weights > 0], axis=0).any():
            return cls(X, np.zeros(len(X), np.intp), (), (), np.zeros(0), average, is_probability)
        seen = rows.repeated(derive(key, 1))
        groups = np.unique(rows.groups[seen], return_inverse=True)[1]
        sample, members = (X[seen], targets[seen], is_probability), list(boosted)
        if not members:
            models = QUICK_MODELS if quick_folds else MODELS
            dependent = None if np.array_equal(groups, np.arange(len(seen))) else groups
            fitted = fit_boosted_trees(
                rows.backend, *sample, derive(key, 0), run, dependent, models, quick_folds
            )
            members = [model for model, _ in fitted]
        fold_of_group = np.arange(rows.groups.max() + 1)
        fold_of_group[rows.groups[seen]] = shuffled_places(derive(key, 0), len(seen), groups)
        folds = fold_of_group[rows.groups] % members[0].n_folds
        members += fit_ridges(*sample, n_levels, folds[seen], derive(key, 2))

        scores = _scores(members, X, folds, targets.shape[1], run)
        shares = blend_weights(
            [to_means(own[seen], is_probability) for own in scores],
            targets[seen],
            average,
            # Stretched probabilities would reach 0, and effects divide by them.
            1.0 if is_probability else tuned.LARGEST_BLEND_WEIGHT,
        )
        used = np.flatnonzero(shares)
        kept = tuple(members[j] for j in used), tuple(scores[j] for j in used), shares[used]
        return cls(X, folds, *kept, average, is_probability)

    @property
    def held_out(self) -> Floats:
        """Shape (n, width)."""
        return self._blend(self.scores, (len(self.X),))

    def relative_error(self, rows: Rows, targets: Floats, run: Run) -> float:
        """About the squared error of `held_out`, as a share of that of the targets around it.

        This is the optimism: how far a row's own target draws a model that has seen it.
        """
        if not self.members:
            return 0.0
        others, held_out = (self.folds + 1) % self.members[0].n_folds, self.held_out
        scores = _scores(self.members, self.X, others, targets.shape[1], run)
        residuals = targets - held_out
        optimism = rows.mean((self._blend(scores, (len(self.X),)) - held_out) * residuals).sum()
        noise = rows.mean(residuals**2).sum()
        return float(np.clip(optimism / noise, 0, 1)) if noise > 0 else 0.0

    def with_values(self, columns: Sequence[int], values: Floats, run: Run) -> Floats:
        """The means, (k, n, width), when `columns` take each of k sets of `values`, (c, k, n)."""
        n_sets, columns = values.shape[1], list(columns)
        scores = [np.repeat(own[None], n_sets, axis=0) for own in self.scores]
        for fold, some in _batches(self.folds, (n_sets + 1) * self.X.shape[1]):
            table = np.repeat(self.X[some].T[:, None], n_sets + 1, axis=1)
            table[columns, 1:] = values[:, :, some]
            changed = table.reshape(len(table), -1).T
            for member, own in zip(self.members, scores, strict=True):
                found = _part(member, fold, columns).fold_scores(changed, run)
                found = found.reshape(n_sets + 1, len(some), -1)
                own[:, some] += found[1:] - found[0]
        return self._blend(scores, values.shape[1:])

    def _blend(self, scores: Sequence[Floats], shape: tuple[int, ...]) -> Floats:
        total = np.tile(self.average, (*shape, 1))
        for share, own in zip(self.shares, scores, strict=True):
            total += share * (to_means(own, self.is_probability) - self.average)
        return total


def _scores(
    members: Sequence[Any], X: Floats, folds: Indices, width: int, run: Run
) -> list[Floats]:
    """Each member's scores, (n, width), from the model that `folds` names for each row."""
    scores = [np.empty((len(X), width)) for _ in members]
    for fold, some in _batches(folds, X.shape[1]):
        for member, own in zip(members, scores, strict=True):
            own[some] = _part(member, fold, range(X.shape[1])).fold_scores(X[some], run)[0]
    return scores


def _batches(folds: Indices, cells_per_row: int) -> Iterator[tuple[int, Indices]]:
    size = max(1, _CELLS_AT_ONCE // cells_per_row)
    for fold in np.unique(folds).tolist():
        rows = np.flatnonzero(folds == fold)
        for start in range(0, len(rows), size):
            yield fold, rows[start : start + size]


def _part(model: Any, fold: int, columns: Sequence[int]) -> Any:
    """One fold's model, less the trees and terms that do not depend on any of `columns`."""
    if isinstance(model, Ridges):
        return model.part(fold, columns)
    if isinstance(model, BoostedTerms):
        terms = _some_terms(model.terms, fold, columns)
        return BoostedTerms(terms, _some_trees(model.trees, fold, columns))
    return _some_trees(model, fold, columns)


def _some_trees(trees: BoostedTrees, fold: int, columns: Sequence[int]) -> BoostedTrees:
    own = np.arange(trees.codes.shape[1]).reshape(trees.n_folds, -1)[fold]
    own = own[np.isin(trees.codes[:, own] // 2, columns).any(axis=(0, 2))]
    codes, thresholds, values = (
        part.take(own, axis=1) for part in (trees.codes, trees.thresholds, trees.values)
    )
    return BoostedTrees(trees.logistic, trees.start, codes, thresholds, values * trees.n_folds)


def _some_terms(terms: Terms, fold: int, columns: Sequence[int]) -> Terms:
    one = len(terms.columns)
    depends = np.append(np.isin(terms.columns, columns), False)[terms.factors].any(axis=1)
    is_kept = (depends | (terms.factors == one).all(axis=1)) & terms.coefficients[:, fold].any(1)
    curves = np.setdiff1d(terms.factors[is_kept], [one])
    return Terms(
        terms.columns[curves],
        terms.knots[curves],
        terms.curves[curves],
        np.searchsorted(curves, terms.factors[is_kept]),
        terms.coefficients[is_kept, fold : fold + 1],
    )
