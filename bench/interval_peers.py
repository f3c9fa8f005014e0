"""Other libraries' intervals for a new outcome, each tuned and conformalised on its training rows.

Each peer takes (X, y, X_new, level, seed) and returns bounds of shape (m, 2).
"""

from __future__ import annotations

import math

import lightgbm
import numpy as np
from quantile_forest import RandomForestQuantileRegressor
from sklearn.model_selection import KFold

from bench.real_tables import interval_score

TREES = 200


def conformal_shifts(held_out: np.ndarray, y: np.ndarray, level: float) -> np.ndarray:
    """What to add to each bound: conformalised quantile regression, a tail at a time."""
    rank = min(math.ceil((1 + level) / 2 * (len(y) + 1)), len(y)) - 1
    signs = np.array([-1, 1])
    return signs * np.sort(signs * (y[:, None] - held_out), axis=0)[rank]


def quantile_forest(X, y, X_new, level: float, seed: int) -> np.ndarray:
    """Leaves and then features are chosen out of bag, and the bounds are calibrated there."""
    quantiles = [(1 - level) / 2, (1 + level) / 2]

    def grow(n_trees: int, leaf: int, share: float) -> tuple:
        forest = RandomForestQuantileRegressor(
            n_trees,
            min_samples_leaf=leaf,
            max_features=share,
            max_samples_leaf=None,
            random_state=seed,
        ).fit(X, y)
        held_out = forest.predict(X, quantiles, oob_score=True)
        shifts = conformal_shifts(held_out, y, level)
        return interval_score(held_out + shifts, y, level), forest, shifts

    scores = {(leaf, 1 / 3): grow(100, leaf, 1 / 3)[0] for leaf in (2, 6, 15, 40)}
    leaf, _ = min(scores, key=scores.get)
    scores[leaf, 2 / 3] = grow(100, leaf, 2 / 3)[0]
    _, forest, shifts = grow(TREES, *min(scores, key=scores.get))
    return forest.predict(X_new, quantiles) + shifts


def quantile_boosting(X, y, X_new, level: float, seed: int) -> np.ndarray:
    """LightGBM. Five folds choose each tail's leaves and rounds, and calibrate their average."""
    folds = list(KFold(5, shuffle=True, random_state=seed).split(X))
    held_out, bounds = np.empty((len(X), 2)), np.empty((len(X_new), 2))
    for side, quantile in enumerate([(1 - level) / 2, (1 + level) / 2]):
        settings = {
            "objective": "quantile", "alpha": quantile, "learning_rate": 0.07, "seed": seed,
            "feature_fraction": 0.7, "num_threads": 1, "force_col_wise": True, "verbose": -1,
        }  # fmt: skip
        trials = [
            lightgbm.cv(
                settings | {"num_leaves": leaves},
                lightgbm.Dataset(X, y),
                num_boost_round=1000,
                folds=folds,
                callbacks=[lightgbm.early_stopping(30, verbose=False)],
                return_cvbooster=True,
            )
            for leaves in (4, 12)
        ]
        best = min(trials, key=lambda trial: trial["valid quantile-mean"][-1])["cvbooster"]
        options = {"num_iteration": best.best_iteration, "num_threads": 1}
        for booster, (_, rows) in zip(best.boosters, folds, strict=True):
            held_out[rows, side] = booster.predict(X[rows], **options)
        bounds[:, side] = np.mean(best.predict(X_new, **options), axis=0)
    return bounds + conformal_shifts(held_out, y, level)
