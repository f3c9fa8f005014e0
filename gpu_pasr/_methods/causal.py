"""Intervals for treatment effects that allow for the forest's bias."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpu_pasr._arrays import Floats
from gpu_pasr._keys import Purpose, derive
from gpu_pasr._methods.base import Margins, Method, Parts, Training
from gpu_pasr._methods.bias import SurfaceError, bias_aware_margins
from gpu_pasr._methods.centring import Centring, grow_helper
from gpu_pasr._methods.spread import SpreadFitter
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._methods.surface import Surface, fit_stack
from gpu_pasr._replicates.pilot import Pilot
from gpu_pasr._run import Run
from gpu_pasr.laws.causal import ArmNoise, CausalLaw

# Scores divide by the treatment's variance, but by no less than this much of its mean.
_SMALLEST_VARIANCE_SHARE = 0.4
# Centring leaves a bias only so far as its two models err at the same rows.
_ERROR_CORRELATION = 0.15


@dataclass(frozen=True, eq=False)
class CausalMethod(Method):
    needs_pilot: ClassVar[bool] = True

    law: CausalLaw
    surface: Surface
    surface_error: SurfaceError
    sum_allowance: SumAllowance

    @classmethod
    def fit(cls, centring: Centring, training: Training) -> CausalMethod:
        key, run = derive(training.key, Purpose.NUISANCE), training.run
        X, forest = training.backend.host_X, training.held_out.mean
        scores = _effect_scores(centring)[:, None]
        forest = np.clip(forest, scores.min(), scores.max())
        surface, held_out = fit_stack(X, scores, forest, False, derive(key, 0), run)
        effect = surface.predict(X, forest, run)
        error = SurfaceError.measure(surface, scores, effect, held_out, forest)

        noise = centring.residual - held_out[:, 0] * (centring.treatment - centring.propensity)
        arms = (
            _fit_arm(training, centring.treatment == arm, noise, derive(key, 1, arm))
            for arm in (0, 1)
        )
        law = CausalLaw(centring.propensity, effect[:, 0], *arms)
        confounding = (_ERROR_CORRELATION * centring.largest_bias) ** 2
        return cls(law, surface, error, SumAllowance.fit(X, error.noise / len(X), confounding))

    @property
    def fewest_trees(self) -> int:
        """A forest is a ratio of two averages over trees, which a few trees would bias."""
        return 16

    def after_pilot(self, pilot: Pilot) -> CausalMethod:
        error = self.surface_error.with_pooled_bias(pilot, self.law.effect[:, None])
        return dataclasses.replace(self, surface_error=error)

    def allowance_for_sums(self) -> SumAllowance:
        return self.sum_allowance

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        surface = self.surface.predict(parts.queries, parts.deployed.mean, run)
        allowance = (
            self.surface_error.variance(self.surface_error.noise) + self.sum_allowance.common
        )
        reach = bias_aware_margins(parts, surface, allowance, levels)
        return Margins(*reach, bias=parts.replicate_mean - surface)


def _effect_scores(centring: Centring) -> Floats:
    """A noisy value for each row, whose mean given x is the effect there."""
    treatment = centring.treatment - centring.propensity
    overall = np.sum(treatment * centring.residual) / np.sum(treatment**2)
    variance = centring.propensity * (1 - centring.propensity)
    variance = np.maximum(variance, _SMALLEST_VARIANCE_SHARE * variance.mean())
    return overall + treatment * (centring.residual - overall * treatment) / variance


def _fit_arm(training: Training, in_arm: np.ndarray, noise: Floats, key: int) -> ArmNoise:
    """The noise that every row would have in one arm, from the rows that were in it."""
    X, run, noise = training.backend.host_X, training.run, noise[in_arm]
    arm = grow_helper(training.backend, X[in_arm], noise, derive(key, 0), run)
    spread, held_out = SpreadFitter(arm).fit(noise, derive(key, 1))
    scale = np.empty(len(X))
    scale[in_arm] = held_out
    scale[~in_arm] = spread.predict(X[~in_arm], arm.deployed.predict(X[~in_arm], run), run)
    residuals = noise / held_out
    residuals -= residuals.mean()
    # Dividing by a noisy scale inflates the residuals, so their mean square is matched afresh.
    if size := np.mean(residuals**2) * np.mean(held_out**2):
        residuals *= np.sqrt(np.var(noise) / size)
    return ArmNoise(scale, residuals)
