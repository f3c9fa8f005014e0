"""The calibrated law's mean: the best estimate of E[Y | X] that is cheap to get.

The bias of a forest shows only against a surface that is sharper than the forest itself. This one
blends boosted trees, a linear model and the forest, by non-negative least squares on held-out
predictions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import nnls

from gpu_pasr._arrays import Floats, to_host
from gpu_pasr._keys import Purpose, derive
from gpu_pasr._methods.base import Training
from gpu_pasr._methods.boosting import fit_boosted_trees
from gpu_pasr._methods.levels import LevelEffects, apply_level_effects, fit_level_effects
from gpu_pasr._methods.linear import LinearModel, fit_linear
from gpu_pasr._methods.user_models import CrossFitted
from gpu_pasr._run import Run

_ROWS_AT_ONCE = 2**16
_LARGEST_TOTAL_WEIGHT = 1.2
_ROUNDING = 1e-9
_FEWEST_ROWS = 10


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
    def level_error(self) -> Any:
        """The squared error, (width,), that level effects bring in; 0 if there are none."""
        total: Any = sum(effects.error for effects in self.level_effects)
        for weight, model in zip(self.weights, self.models, strict=False):
            if isinstance(model, LinearModel):
                total += weight * sum(effects.error for effects in model.level_effects)
        return total

    def predict(self, X: Any, forest_predictions: Floats, run: Run) -> Floats:
        """Shape (m, width), given the forest's predictions at the same rows."""
        chunks = [X[start : start + _ROWS_AT_ONCE] for start in range(0, len(X), _ROWS_AT_ONCE)]
        predictions = [
            np.concatenate([model.predict(to_host(chunk), run) for chunk in chunks])
            for model in self.models
        ]
        total = self.blend([*predictions, forest_predictions])
        return apply_level_effects(self.level_effects, X, total, self.is_probability)

    def blend(self, predictions: list[Floats]) -> Floats:
        total = np.tile(self.average, (len(predictions[0]), 1))
        for weight, values in zip(self.weights, predictions, strict=True):
            total += weight * (values - self.average)
        if not self.is_probability:
            return total
        total = np.clip(total, 0, 1)
        return total if total.shape[1] == 1 else total / total.sum(axis=1, keepdims=True)


def fit_surface(training: Training, user_model: Any = None) -> tuple[Surface, Floats]:
    """Return the surface, and its held-out predictions at the training rows, (n, width)."""
    task, X = training.task, training.backend.host_X
    key = derive(training.key, Purpose.BOOSTING)
    targets, is_probability = task.targets(training.y), task.n_classes > 0
    if user_model is not None:
        model, held_out = CrossFitted.fit("mean_model", user_model, X, training.y, task, key)
        return Surface(
            (model,), np.array([1.0, 0.0]), targets.mean(axis=0), is_probability
        ), held_out

    return fit_stack(X, targets, training.held_out.mean, is_probability, key, training.run)


def fit_stack(
    X: Floats, targets: Floats, forest: Floats, is_probability: bool, key: int, run: Run
) -> tuple[Surface, Floats]:
    """Return the surface of `targets` and its held-out values, given a forest's: (n, width)."""
    fitted: list[tuple[Any, Floats]] = []
    if len(X) >= _FEWEST_ROWS:
        fitted += fit_boosted_trees(X, targets, is_probability, derive(key, 0), run)
        if targets.shape[1] == 1:
            fitted.append(fit_linear(X, targets[:, 0], is_probability, derive(key, 1)))
    return blend_models(X, fitted, forest, targets, is_probability)


def blend_models(
    X: Floats,
    fitted: Sequence[tuple[Any, Floats]],
    forest: Floats,
    targets: Floats,
    is_probability: bool,
) -> tuple[Surface, Floats]:
    """Blend (model, held-out predictions) pairs with a forest's predictions. All are (n, width)."""
    average = targets.mean(axis=0)
    candidates = [held_out for _, held_out in fitted] + [forest]
    design = np.column_stack([(values - average).ravel() for values in candidates])
    # A model that learned nothing leaves only rounding errors, which would get a huge weight.
    design[:, np.abs(design).max(axis=0) <= _ROUNDING * np.abs(targets).max()] = 0
    # Rounded, so that the last digits of a linear-algebra library cannot change the replicates.
    weights = nnls(design, (targets - average).ravel())[0].round(4)
    weights /= max(1, weights.sum() / _LARGEST_TOTAL_WEIGHT)
    surface = Surface(tuple(model for model, _ in fitted), weights, average, is_probability)
    effects, held_out = fit_level_effects(X, targets, surface.blend(candidates), is_probability)
    return replace(surface, level_effects=effects), held_out
