"""The default method: a smoother law, conformal outcome intervals and bias-aware bounds."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Margins, Parts
from gpu_pasr._methods.bias import BiasAwareMethod, bias_aware_margins
from gpu_pasr._methods.conformal import ScaledResiduals
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._methods.tails import BlendedTails
from gpu_pasr._nuisance.dependence import with_group_effect
from gpu_pasr._nuisance.noise import SpreadNoise, UserNoise, fit_noise
from gpu_pasr._nuisance.spread import SpreadFitter
from gpu_pasr._nuisance.stack import fit_surface
from gpu_pasr._nuisance.surface import Surface
from gpu_pasr._nuisance.surface_error import SurfaceError
from gpu_pasr._nuisance.training import Training
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw


def _fit_allowance(training: Training, error: SurfaceError, held_out: Floats) -> SumAllowance:
    allowance = SumAllowance.fit(training.X, error.noise / training.n_rows)
    return allowance.for_groups(training, training.task.targets(training.y) - held_out)


@saved
@dataclass(frozen=True, eq=False)
class CalibratedRegression(BiasAwareMethod):
    law: GaussianLaw
    surface: Surface
    surface_error: SurfaceError
    sum_allowance: SumAllowance
    noise: SpreadNoise | UserNoise
    residuals: BlendedTails | ScaledResiduals

    @classmethod
    def fit(cls, training: Training, mean_model: Any, variance_model: Any) -> CalibratedRegression:
        key = derive(training.key, Purpose.NUISANCE)
        surface, surface_error, mean, held_out = fit_surface(training, mean_model)
        # Held-out residuals overstate the noise by about as much as fitted ones understate it. A
        # user's model might interpolate, so only its held-out residuals are used.
        centre = held_out if mean_model is not None else (held_out + mean) / 2
        errors, fitter = training.y - centre[:, 0], SpreadFitter(training)
        noise, variance = fit_noise(training, fitter, errors, variance_model, derive(key, 0))
        tails = BlendedTails.fit(training, held_out[:, 0], np.sqrt(variance), derive(key, 1))
        law = GaussianLaw(mean[:, 0], np.sqrt(variance))
        law = with_group_effect(
            law, GaussianLaw(held_out[:, 0], law.deviation), training.y, training
        )
        allowance = _fit_allowance(training, surface_error, held_out)
        return cls(law, surface, surface_error, allowance, noise, tails)

    def needs_replicates(self, target: str) -> bool:
        return target != "outcome"

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        return self._reference(parts, self.noise.predict(parts.queries, parts.deployed, run), run)

    def _reference(self, parts: Parts, noise: Floats, run: Run) -> tuple[Floats, Floats]:
        surface = self.surface.predict(parts.queries, parts.deployed.mean, run)
        return surface, self.surface_error.variance(noise)

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        noise = self.noise.predict(parts.queries, parts.deployed, run)
        surface, allowance = self._reference(parts, noise, run)
        bias = None if parts.variance is None else parts.replicate_mean - surface
        if target == "outcome":
            reach = self.residuals.margins(parts, surface[:, 0], np.sqrt(noise[:, 0]), levels, run)
            return Margins(*reach, noise, bias)
        found = bias_aware_margins(parts, surface, allowance, levels)
        return Margins(found.below, found.above, noise, found.bias)


@saved
@dataclass(frozen=True, eq=False)
class CalibratedClassification(BiasAwareMethod):
    law: CategoricalLaw
    surface: Surface
    surface_error: SurfaceError
    sum_allowance: SumAllowance

    @classmethod
    def fit(cls, training: Training, mean_model: Any) -> CalibratedClassification:
        surface, surface_error, probabilities, held_out = fit_surface(training, mean_model)
        allowance = _fit_allowance(training, surface_error, held_out)
        law = with_group_effect(
            CategoricalLaw(probabilities), CategoricalLaw(held_out), training.y, training
        )
        return cls(law, surface, surface_error, allowance)

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        forest, error = parts.deployed.mean, self.surface_error
        surface = self.surface.predict(parts.queries, forest, run)
        noise = np.maximum(surface * (1 - surface), forest * (1 - forest))
        return surface, error.variance(np.maximum(noise, tuned.UNSEEN_CLASS_ROWS / error.n_rows))
