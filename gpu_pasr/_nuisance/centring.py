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
from gpu_pasr.backends.base import Backend
from gpu_pasr.laws.causal import effect_columns

_LEAF = 5
# No row is taken to be certain of its arm: its chance of either is at least this much of the mean.
_SMALLEST_SHARE = 0.02


@dataclass(frozen=True, eq=False)
class Centring:
    """Arrays have shape (n,). `residual` is the outcome less its mean given X.

    `largest_bias` is the bias in every effect if the two models' errors were wholly correlated.
    """

    outcome: Floats
    treatment: Floats
    propensity: Floats
    residual: Floats
    largest_bias: float

    @classmethod
    def fit(cls, backend: Backend, y: Floats, treatment: Floats, key: int, run: Run) -> Centring:
        propensity, propensity_error = _cross_fit(backend, treatment, True, derive(key, 0), run)
        share = treatment.mean()
        propensity = np.clip(propensity, _SMALLEST_SHARE * share, 1 - _SMALLEST_SHARE * (1 - share))
        mean, mean_error = _cross_fit(backend, y, False, derive(key, 1), run)
        bias = np.sqrt(propensity_error * mean_error) / np.mean((treatment - propensity) ** 2)
        return cls(y, treatment, propensity, y - mean, float(bias))

    @property
    def columns(self) -> Floats:
        """What the forest is grown on, of shape (2, n)."""
        return effect_columns(self.treatment - self.propensity, self.residual)


def grow_mean_forest(
    backend: Backend, X: Floats, y: Floats, key: int, run: Run, rows: Any = None
) -> Training:
    """`X` and `y` are at all of the backend's rows, or at those that `rows` selects."""
    return Training.grow(helper_backend(backend, X, leaf=_LEAF, rows=rows), y, key, run)


def _cross_fit(
    backend: Backend, target: Floats, is_probability: bool, key: int, run: Run
) -> tuple[Floats, float]:
    """Each row's mean from models that did not see it, and an estimate of their squared error."""
    X, groups = backend.problem.X, backend.problem.groups
    forest = grow_mean_forest(backend, X, target, derive(key, 0), run).held_out.mean
    found = fit_stack(
        backend, X, target[:, None], forest, is_probability, derive(key, 1), run, groups
    )
    return found.held_out[:, 0], float(found.error.optimism[0])
