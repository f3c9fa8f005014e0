"""A cross-fitted ridge model, with effects for the levels of any large category.

Weak signals are often nearly linear, and there trees alone leave a bias as large as the standard
error.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression, Ridge

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import shuffled_places
from gpu_pasr._core.keys import shuffled
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._nuisance.levels import LevelEffects, apply_level_effects, fit_level_effects

_FOLDS = 5
_MOST_ROWS = 50_000
# Fitted numbers are rounded, so that a linear-algebra library's last digits change no replicate.
_DIGITS = 4
_NEWTON_STEPS, _SMALL_STEP = 12, 1e-2
# Newton's method costs as the square of the features. Past this, scikit-learn is quicker.
_MOST_NEWTON_FEATURES = 40


@saved
@dataclass(frozen=True, eq=False)
class LinearModel:
    """Linear in features that are clipped to a range, and replaced by a middle value if missing.

    `limits` has shape (3, p): the lowest, middle and highest values. `slopes` has shape (p,).
    """

    logistic: bool
    limits: Floats
    slopes: Floats
    intercept: float
    level_effects: tuple[LevelEffects, ...] = ()

    def predict(self, X: Floats, run: Run) -> Floats:
        """Shape (m, 1). A matrix product's rounding would depend on the other rows."""
        scores = np.full(len(X), self.intercept)
        for column, limits, slope in zip(X.T, self.limits.T, self.slopes, strict=True):
            scores += slope * _rescale(column, limits)
        means = (expit(scores) if self.logistic else scores)[:, None]
        return apply_level_effects(self.level_effects, X, means, self.logistic)


def _rescale(values: Floats, limits: Floats) -> Floats:
    """Values within [-1, 1]. Halving first keeps the widest range finite."""
    low, middle, high = limits / 2
    offsets = np.nan_to_num(np.clip(values / 2, low, high) - middle)
    return offsets / np.where(high > low, high - low, 1)


def fit_linear(
    X: Floats, outcomes: Floats, logistic: bool, key: int, groups: Indices | None = None
) -> tuple[LinearModel, Floats]:
    """The average of the folds' ridge models, and their held-out predictions, (n, 1)."""
    seen = shuffled(key, len(X)) < _MOST_ROWS
    fold_of_row = shuffled_places(key, len(X), groups) % _FOLDS
    sample, target = X[seen], outcomes[seen]
    sample[:, np.isnan(sample).all(axis=0)] = 0
    limits = np.nanquantile(sample, [0.002, 0.5, 0.998], axis=0, method="nearest")
    sample = _rescale(sample, limits)
    deviations = np.maximum(sample.std(axis=0), 0.01)
    sample /= deviations

    models, held_out = [], np.empty((len(X), 1))
    for fold in range(_FOLDS):
        kept = fold_of_row[seen] != fold
        if logistic and np.ptp(target[kept]) == 0:
            intercept, slopes = 10 * (2 * target[kept][0] - 1), np.zeros(X.shape[1])
        else:
            intercept, slopes = _fit_fold(sample[kept], target[kept], logistic)
            slopes = slopes / deviations
        model = LinearModel(logistic, limits, slopes.round(_DIGITS), round(intercept, _DIGITS))
        held_out[fold_of_row == fold] = model.predict(X[fold_of_row == fold], Run())
        models.append(model)
    slopes = np.mean([model.slopes for model in models], axis=0)
    intercept = float(np.mean([model.intercept for model in models]))
    effects, held_out = fit_level_effects(X, outcomes[:, None], held_out, logistic, groups)
    return LinearModel(logistic, limits, slopes, intercept, effects), held_out


def _fit_fold(X: Floats, target: Floats, logistic: bool) -> tuple[float, Floats]:
    """The intercept and the slopes, from standardised features."""
    n_rows, n_features = X.shape
    # The penalty expects all the features together to explain about as much as the noise.
    penalty = n_features / (2 if logistic else 1)
    if n_features <= _MOST_NEWTON_FEATURES:
        design, penalties = np.column_stack([np.ones(n_rows), X]), np.full(n_features, penalty)
        found = solve_ridge(design, target, np.append(0, penalties), logistic)
        return found[0], found[1:]
    solver = LogisticRegression() if logistic else Ridge()
    # Light rows stand for a heavy penalty, whose argument differs between releases.
    solver.fit(X, target, np.full(n_rows, 1 / penalty))
    return np.ravel(solver.intercept_)[0], solver.coef_.ravel()


def solve_ridge(design: Floats, target: Floats, penalties: Floats, logistic: bool) -> Floats:
    """By Newton's method. scikit-learn takes one penalty, and its checks outlast a small fit."""
    coefficients = np.zeros(design.shape[1])
    for _ in range(_NEWTON_STEPS if logistic else 1):
        means = expit(design @ coefficients) if logistic else np.zeros(len(design))
        weighted = design.T * (means * (1 - means)) if logistic else design.T
        pull = design.T @ (target - means) - penalties * coefficients
        step = np.linalg.solve(weighted @ design + np.diag(penalties), pull)
        coefficients += step
        if np.abs(step).max() < _SMALL_STEP:
            break
    return coefficients
