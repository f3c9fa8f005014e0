"""Intervals for treatment effects that allow for the forest's bias."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Parts
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._methods.surfaced import SurfaceMethod
from gpu_pasr._nuisance.centring import Centring, grow_mean_forest
from gpu_pasr._nuisance.dependence import with_group_effect
from gpu_pasr._nuisance.spread import SpreadFitter
from gpu_pasr._nuisance.stack import fit_stack
from gpu_pasr._nuisance.surface import Surface
from gpu_pasr._nuisance.surface_error import SurfaceError
from gpu_pasr._nuisance.training import Training
from gpu_pasr.laws.causal import ArmNoise, CausalLaw


@saved
@dataclass(frozen=True, eq=False)
class CausalMethod(SurfaceMethod):
    law: CausalLaw
    surface: Surface
    surface_error: SurfaceError
    sum_allowance: SumAllowance
    held_out: Floats | None = None
    #: The outcomes and the treatments, (2, n). The first release did not keep them.
    observed: Floats | None = None
    targets: Floats | None = None

    @classmethod
    def fit(cls, centring: Centring, training: Training) -> CausalMethod:
        key, run = derive(training.key, Purpose.NUISANCE), training.run
        X, forest = training.X, training.held_out.mean
        scores = _effect_scores(centring)[:, None]
        forest = np.clip(forest, scores.min(), scores.max())
        surface, error, effect, held_out = fit_stack(
            training.backend, X, scores, forest, False, derive(key, 0), run, training.groups
        )

        noise = centring.residual - held_out[:, 0] * (centring.treatment - centring.propensity)
        control, treated = (
            _fit_arm(training, centring.treatment == arm, noise, derive(key, 1, arm))
            for arm in (0, 1)
        )
        law = CausalLaw(centring.propensity, effect[:, 0], control, treated)
        observed = np.stack([centring.treatment - centring.propensity, centring.residual])
        law = with_group_effect(law, replace(law, effect=held_out[:, 0]), observed, training)
        confounding = (tuned.CENTRING_ERROR_CORRELATION * centring.largest_bias) ** 2
        for_sums = SumAllowance.fit(X, error.noise / len(X), confounding)
        for_sums = for_sums.for_groups(training, scores - held_out)
        data = np.stack([centring.outcome, centring.treatment])
        return cls(law, surface, error, for_sums, held_out, data, scores)

    @property
    def fewest_trees(self) -> int:
        return tuned.FEWEST_CAUSAL_TREES

    @property
    def truth(self) -> Floats:
        return self.law.effect[:, None]

    @property
    def row_noise(self) -> Floats:
        law = self.law
        treated, control = (
            arm.scale**2 * arm.residuals.var() for arm in (law.treated, law.control)
        )
        return (treated / law.propensity + control / (1 - law.propensity))[:, None]

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        error, effects = self.surface_error, self.read(parts, run).value
        allowance = error.variance(error.noise) + self.sum_allowance.common
        return effects, np.broadcast_to(allowance, effects.shape)


def _effect_scores(centring: Centring) -> Floats:
    """A noisy value for each row, whose mean given x is the effect there."""
    treatment = centring.treatment - centring.propensity
    overall = np.sum(treatment * centring.residual) / np.sum(treatment**2)
    variance = centring.propensity * (1 - centring.propensity)
    variance = np.maximum(variance, tuned.SMALLEST_TREATMENT_VARIANCE * variance.mean())
    return overall + treatment * (centring.residual - overall * treatment) / variance


def _fit_arm(training: Training, in_arm: np.ndarray, noise: Floats, key: int) -> ArmNoise:
    """The noise that every row would have in one arm, from the rows that were in it."""
    X, run, noise = training.X, training.run, noise[in_arm]
    arm = grow_mean_forest(training.backend, X[in_arm], noise, derive(key, 0), run, in_arm)
    spread, held_out = SpreadFitter(arm).fit(noise, derive(key, 1))
    scale = np.empty(len(X))
    scale[in_arm] = held_out
    scale[~in_arm] = spread.predict(X[~in_arm], arm.deployed.predict(X[~in_arm], run), run)
    residuals = noise / held_out
    residuals -= residuals.mean()
    # Dividing by a noisy scale inflates the residuals, so their mean square is matched afresh.
    if size := np.mean(residuals**2) * np.mean(held_out**2):
        residuals *= np.sqrt(np.var(noise) / size)
    return ArmNoise(scale, residuals if training.groups is None else np.sort(residuals))
