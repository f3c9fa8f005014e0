"""Local centring: the treatment and the outcome, less their cross-fitted means given X."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._nuisance.stack import fit_stack
from gpu_pasr._nuisance.training import Training, helper_backend
from gpu_pasr._nuisance.wild import tame_training
from gpu_pasr.backends.base import Backend
from gpu_pasr.laws.causal import effect_columns

_LEAF = 5
# No row is taken to be certain of its arm: its chance of either is at least this much of the mean.
_SMALLEST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Centring:
    """Arrays have shape (n,). `residual` is the outcome less its mean given X.

    The part of an outcome that is `wild` is left out of it, and only the deployed forest sees it.
    `largest_bias` is the bias in every effect if the two models' errors were wholly correlated.
    """

    outcome: Floats
    treatment: Floats
    propensity: Floats
    residual: Floats
    wild: Floats
    largest_bias: float

    @classmethod
    def fit(cls, backend: Backend, y: Floats, treatment: Floats, key: int, run: Run) -> Centring:
        of_treatment, of_outcome = (
            grow_mean_forest(backend, backend.problem.X, target, derive(key, number, 0), run)
            for number, target in enumerate((treatment, y))
        )
        propensity, propensity_error = _cross_fit(backend, of_treatment, True, derive(key, 0))
        share = treatment.mean()
        propensity = np.clip(propensity, _SMALLEST_SHARE * share, 1 - _SMALLEST_SHARE * (1 - share))
        tamed = tame_training(of_outcome, backend.problem.task)
        mean, mean_error = _cross_fit(backend, tamed, False, derive(key, 1))
        bias = np.sqrt(propensity_error * mean_error) / np.mean((treatment - propensity) ** 2)
        return cls(y, treatment, propensity, tamed.y - mean, y - tamed.y, float(bias))

    @property
    def columns(self) -> Floats:
        """What the forest is grown on, of shape (2, n)."""
        return effect_columns(self.treatment - self.propensity, self.residual + self.wild)


def grow_mean_forest(
    backend: Backend, X: Floats, y: Floats, key: int, run: Run, rows: Any = None
) -> Training:
    """`X` and `y` are at all of the backend's rows, or at those that `rows` selects."""
    return Training.grow(helper_backend(backend, X, leaf=_LEAF, rows=rows), y, key, run)


def _cross_fit(
    backend: Backend, grown: Training, is_probability: bool, key: int
) -> tuple[Floats, float]:
    """Each row's mean from models that did not see it, and an estimate of their squared error."""
    X, groups = backend.problem.X, backend.problem.groups
    target, forest, run = grown.y, grown.held_out.mean, grown.run
    found = fit_stack(
        backend, X, target[:, None], forest, is_probability, derive(key, 1), run, groups
    )
    return found.held_out[:, 0], float(found.error.optimism[0])
