"""Shallow boosted trees, with the number of rounds cross-validated."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import logit

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import shuffled_places, take_groups
from gpu_pasr._core.keys import derive, derive_each, shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._nuisance.term_search import MOST_FEATURES, fit_terms
from gpu_pasr._nuisance.terms import BoostedTerms
from gpu_pasr.backends.base import Backend
from gpu_pasr.backends.boosting import BoostedTrees, Booster, BoostingPlan, TreeStyle, to_means

_MOST_ROWS = 100_000
_MOST_ROUNDS = 1000
_MOST_TRIED = 20


#: Exact cuts find steps; random cuts add up to smooth surfaces. Neither wins everywhere.
_EXACT, _RANDOM = TreeStyle(2, 0.15, False, 5), TreeStyle(4, 0.15, True, 1)
#: Each model's style, and whether it starts from terms.
MODELS = ((_EXACT, True), (_RANDOM, False))
#: The one to fit where time counts for more.
QUICK_MODELS = MODELS[:1]


def fit_boosted_trees(
    backend: Backend,
    X: Floats,
    targets: Floats,
    logistic: bool,
    key: int,
    run: Run,
    groups: Indices | None = None,
    models: tuple[tuple[TreeStyle, bool], ...] = MODELS,
    n_folds: int | None = None,
) -> list[tuple[BoostedTrees | BoostedTerms, Floats]]:
    """Each model of `targets`, (n, width), and its held-out predictions there."""
    order = np.argsort(shuffled(key, len(X)))
    seen, unseen = order[:_MOST_ROWS], order[_MOST_ROWS:]
    folds = shuffled_places(key, len(X), groups) % (n_folds or (4 if len(X) > 2000 else 6))
    booster, terms = backend.booster(X[seen], run), None
    if X.shape[1] <= MOST_FEATURES:
        own_groups = take_groups(groups, seen)
        terms = fit_terms(X[seen], targets[seen], folds[seen], logistic, own_groups, run.n_threads)
    fitted: list[tuple[BoostedTrees | BoostedTerms, Floats]] = []
    for number, (style, has_terms) in enumerate(models):
        plan = _plan(targets[seen], folds[seen], X.shape[1], logistic, style, derive(key, number))
        start = terms.scores(X[seen]) if terms and has_terms else None
        scores = np.empty_like(targets)
        trees, scores[seen] = _cross_validate(booster, plan, folds[seen], start, run)
        model = BoostedTerms(terms, trees) if terms and has_terms else trees
        for at in range(0, len(unseen), _MOST_ROWS):
            rows = unseen[at : at + _MOST_ROWS]
            own = np.minimum(folds[rows], trees.n_folds - 1)
            scores[rows] = model.fold_scores(X[rows], run)[own, np.arange(len(rows))]
        fitted.append((model, to_means(scores, logistic)))
    return fitted


def _plan(
    targets: Floats, folds: Indices, n_features: int, logistic: bool, style: TreeStyle, key: int
) -> BoostingPlan:
    """Each row of `targets` is held out of the pool that `folds` names."""
    width, n_folds = targets.shape[1], folds.max() + 1
    wanted = n_features if style.random_splits else math.ceil(n_features / 2)
    return BoostingPlan(
        targets=np.ascontiguousarray(targets.T),
        pools=[np.flatnonzero(folds != fold) for fold in range(n_folds)],
        keys=derive_each(key, range(width * n_folds)).reshape(width, -1),
        style=style,
        max_features=min(wanted, max(_MOST_TRIED, n_features // 5)),
        logistic=logistic,
        ridge=1.0 if logistic else 3.0,
    )


def _cross_validate(
    booster: Booster, plan: BoostingPlan, folds: Indices, given: Floats | None, run: Run
) -> tuple[BoostedTrees, Floats]:
    """Boost every fold in step. Return the model at its best round, and its held-out scores.

    The folds start from the `given` scores, (f, n, width), or else from the mean.
    """
    (width, n_rows), n_folds = plan.targets.shape, len(plan.pools)
    start, rows = plan.targets.mean(axis=1), np.arange(n_rows)
    if plan.logistic:
        start = logit(np.clip(start, 0.5 / n_rows, 1 - 0.5 / n_rows))
    scores = np.tile(start[:, None, None], (1, n_folds, n_rows))
    if given is not None:
        start, scores = np.zeros(width), np.ascontiguousarray(np.moveaxis(given, 2, 0))
    best_scores = scores[:, folds, rows]
    best_loss, best_round, n_rounds = _loss(plan, best_scores), 0, 0
    steps = []
    while n_rounds < min(_MOST_ROUNDS, 1.2 * best_round + 12):
        rounds = range(n_rounds, n_rounds + max(4, n_rounds // 6))
        scores, trees = booster.advance(plan, scores, rounds, run)
        steps.append(trees)
        n_rounds, held_out = rounds.stop, scores[:, folds, rows]
        if (loss := _loss(plan, held_out)) < best_loss:
            best_loss, best_round, best_scores = loss, n_rounds, held_out

    kept = (np.concatenate(part, axis=2)[:, :, :best_round] for part in zip(*steps, strict=True))
    codes, thresholds, values = (
        np.ascontiguousarray(part).reshape(width, -1, part.shape[-1]) for part in kept
    )
    model = BoostedTrees(plan.logistic, start, codes, thresholds, values / n_folds, n_folds)
    return model, best_scores.T


def _loss(plan: BoostingPlan, scores: Floats) -> float:
    if plan.logistic:
        return float(np.mean(np.logaddexp(0, scores) - plan.targets * scores))
    return float(np.mean((plan.targets - scores) ** 2))
