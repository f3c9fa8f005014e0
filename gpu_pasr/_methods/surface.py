"""The calibrated law's mean: the best estimate of E[Y | X] that is cheap to get.

The bias of a forest shows only against a surface that is sharper than the forest itself. This one
blends boosted trees with the forest, by non-negative least squares on held-out predictions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import nnls

from gpu_pasr._arrays import Floats, to_host
from gpu_pasr._keys import Purpose, derive
from gpu_pasr._methods.base import Training
from gpu_pasr._methods.boosting import fit_boosted_trees
from gpu_pasr._methods.user_models import CrossFitted
from gpu_pasr._run import Run

_ROWS_AT_ONCE = 2**16
_LARGEST_TOTAL_WEIGHT = 1.2


@dataclass(frozen=True, eq=False)
class Surface:
    """``average + sum(weight * (prediction - average))`` over the models and then the forest."""

    models: tuple[Any, ...]
    weights: Floats
    average: Floats
    is_probability: bool

    def predict(self, X: Any, forest_predictions: Floats, run: Run) -> Floats:
        """Shape (m, width), given the forest's predictions at the same rows."""
        chunks = [X[start : start + _ROWS_AT_ONCE] for start in range(0, len(X), _ROWS_AT_ONCE)]
        predictions = [
            np.concatenate([model.predict(to_host(chunk), run) for chunk in chunks])
            for model in self.models
        ]
        return self.blend([*predictions, forest_predictions])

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

    boosted = fit_boosted_trees(X, targets, is_probability, key, training.run)
    return blend_models(boosted, training.held_out.mean, targets, is_probability)


def blend_models(
    fitted: Sequence[tuple[Any, Floats]], forest: Floats, targets: Floats, is_probability: bool
) -> tuple[Surface, Floats]:
    """Blend (model, held-out predictions) pairs with a forest's predictions. All are (n, width)."""
    average = targets.mean(axis=0)
    candidates = [held_out for _, held_out in fitted] + [forest]
    design = np.column_stack([(values - average).ravel() for values in candidates])
    # Rounded, so that the last digits of a linear-algebra library cannot change the replicates.
    weights = nnls(design, (targets - average).ravel())[0].round(4)
    weights /= max(1, weights.sum() / _LARGEST_TOTAL_WEIGHT)
    surface = Surface(tuple(model for model, _ in fitted), weights, average, is_probability)
    return surface, surface.blend(candidates)
