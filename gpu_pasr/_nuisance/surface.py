"""The calibrated law's mean: the best estimate of E[Y | X] that is cheap to get.

The bias of a forest shows only against a surface that is sharper than the forest itself. This one
blends boosted trees, a linear model and the forest, by non-negative least squares on held-out
predictions.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._nuisance.levels import LevelEffects, apply_level_effects
from gpu_pasr._nuisance.linear import LinearModel
from gpu_pasr._nuisance.terms import BoostedTerms
from gpu_pasr._nuisance.user_models import CrossFitted
from gpu_pasr.backends.boosting import BoostedTrees, mean_of_folds, to_means

_ROWS_AT_ONCE = 2**14


class Reading(NamedTuple):
    """A surface at m rows.

    Attributes
    ----------
    value : ndarray of shape (m, width)
    by_fold : ndarray of shape (f, m, width)
        How far each fold's boosted models move it. Their squares add up to a jackknife variance.
    doubt : ndarray of shape (m, width)
        Half of the gap between the two boosted models. It is large beside steps and sharp bends.
    """

    value: Floats
    by_fold: Floats
    doubt: Floats

    @property
    def disagreements(self) -> Floats:
        """Between the folds, and between the boosted models: (f + 1, m, width)."""
        return np.concatenate([self.by_fold, self.doubt[None]])


@saved
@dataclass(frozen=True, eq=False)
class Surface:
    """``average + sum(weight * (prediction - average))`` over the models and then the forest.

    `level_effects` are added to that.
    """

    models: tuple[Any, ...]
    weights: Floats
    average: Floats
    is_probability: bool
    level_effects: tuple[LevelEffects, ...] = ()

    @property
    def forest_share(self) -> float:
        """How much of the forest's own bias the surface is taken to have."""
        # Nothing says that a user's model is any sharper than the forest.
        is_users = any(isinstance(model, CrossFitted) for model in self.models)
        return 1.0 if is_users else min(1.0, float(self.weights[-1]))

    @property
    def balance(self) -> float:
        """1 if the two boosted models weigh the same, and 0 if the blend has no use for one."""
        first, second = np.r_[self.weights, 0][:2]
        return float(4 * first * second / (first + second) ** 2) if first + second > 0 else 1.0

    @property
    def level_error(self) -> Any:
        """The squared error, (width,), that level effects bring in; 0 if there are none."""
        total: Any = sum(effects.error for effects in self.level_effects)
        for weight, model in zip(self.weights, self.models, strict=False):
            if isinstance(model, LinearModel):
                total += weight * sum(effects.error for effects in model.level_effects)
        return total

    def predict(self, X: Floats, forest_predictions: Floats, run: Run) -> Floats:
        """Shape (m, width), given the forest's predictions at the same rows."""
        return self.read(X, forest_predictions, run).value

    def read(self, X: Floats, forest_predictions: Floats, run: Run) -> Reading:
        """As `predict`, with the members' disagreements."""
        chunks = (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(X), _ROWS_AT_ONCE))
        parts = [self._read(X[chunk], forest_predictions[chunk], run) for chunk in chunks]
        return Reading(*(np.concatenate(part, axis=-2) for part in zip(*parts, strict=True)))

    def _read(self, X: Floats, forest: Floats, run: Run) -> Reading:
        predictions, boosted, by_fold = [], [], np.zeros((1, *forest.shape))
        for weight, model in zip(self.weights, self.models, strict=False):
            if not isinstance(model, BoostedTrees | BoostedTerms):
                predictions.append(model.predict(X, run))
                continue
            scores = model.fold_scores(X, run)
            predictions.append(mean_of_folds(scores, model.logistic))
            gaps = to_means(scores, model.logistic) - predictions[-1]
            by_fold = by_fold + weight * math.sqrt(1 - 1 / len(gaps)) * gaps
            boosted.append(predictions[-1])
        total = self.blend([*predictions, forest])
        value = apply_level_effects(self.level_effects, X, total, self.is_probability)
        first, second = boosted if len(boosted) == 2 else (forest, forest)
        return Reading(value, by_fold, (first - second) / 2)

    def blend(self, predictions: list[Floats]) -> Floats:
        total = np.tile(self.average, (len(predictions[0]), 1))
        for weight, values in zip(self.weights, predictions, strict=True):
            total += weight * (values - self.average)
        if not self.is_probability:
            return total
        total = np.clip(total, 0, 1)
        return total if total.shape[1] == 1 else total / total.sum(axis=1, keepdims=True)
