"""The calibrated law's variance, fitted to the surface's residuals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import pickled, saved
from gpu_pasr._core.task import Task
from gpu_pasr._nuisance.spread import Spread, SpreadFitter
from gpu_pasr._nuisance.training import Training
from gpu_pasr._nuisance.user_models import CrossFitted
from gpu_pasr.backends.base import Predictions

_SMALLEST_VARIANCE_SHARE = 1e-4


@saved
@dataclass(frozen=True, eq=False)
class SpreadNoise:
    """The outcome's variance as a multiple of the squared spread."""

    spread: Spread
    factor: float

    def predict(self, queries: Floats, deployed: Predictions, run: Run) -> Floats:
        return self.factor * self.spread.predict(queries, deployed, run)[:, None] ** 2


@pickled
@dataclass(frozen=True, eq=False)
class UserNoise:
    """The outcome's variance from the user's model of the squared residuals."""

    model: CrossFitted
    smallest: float

    def predict(self, queries: Floats, deployed: Predictions, run: Run) -> Floats:
        return np.maximum(self.model.predict(queries, run), self.smallest)


def fit_noise(
    training: Training, fitter: SpreadFitter, errors: Floats, user_model: Any, key: int
) -> tuple[SpreadNoise | UserNoise, Floats]:
    """Return the model, and its held-out variance at the training rows, (n,)."""
    mean_square = float(np.mean(errors**2))
    if user_model is None:
        spread, scale = fitter.fit(errors, key)
        factor = mean_square / float(np.mean(scale**2))
        return SpreadNoise(spread, factor), factor * scale**2
    squared_units = Task(scale=training.task.scale**2)
    model, variance = CrossFitted.fit(
        "variance_model", user_model, training.X, errors**2, squared_units, key, training.groups
    )
    noise = UserNoise(model, _SMALLEST_VARIANCE_SHARE * mean_square)
    return noise, np.maximum(variance[:, 0], noise.smallest)
