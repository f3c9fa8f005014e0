"""The default method: a smoother law, conformal outcome intervals and bias-aware bounds."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from gpu_pasr._arrays import Floats
from gpu_pasr._keys import Purpose, derive
from gpu_pasr._methods.base import Margins, Method, Parts, Training
from gpu_pasr._methods.bias import SurfaceError, bias_aware_margins
from gpu_pasr._methods.conformal import ScaledResiduals
from gpu_pasr._methods.noise import SpreadNoise, UserNoise, fit_noise
from gpu_pasr._methods.spread import SpreadFitter
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._methods.surface import Surface, fit_surface
from gpu_pasr._replicates.pilot import Pilot
from gpu_pasr._run import Run
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw


def _fit_mean(training: Training, mean_model: Any) -> tuple[Surface, Floats, Floats, SurfaceError]:
    """The surface, its fitted and its held-out values at the training rows, and its error."""
    surface, held_out = fit_surface(training, mean_model)
    forest = training.held_out.mean
    fitted = surface.predict(training.backend.problem.X, forest, training.run)
    targets = training.task.targets(training.y)
    error = SurfaceError.measure(surface, targets, fitted, held_out, forest)
    return surface, fitted, held_out, error


def _fit_allowance(training: Training, error: SurfaceError) -> SumAllowance:
    return SumAllowance.fit(training.backend.host_X, error.noise / error.n_rows)


@dataclass(frozen=True, eq=False)
class CalibratedRegression(Method):
    needs_pilot: ClassVar[bool] = True

    law: GaussianLaw
    surface: Surface
    surface_error: SurfaceError
    sum_allowance: SumAllowance
    noise: SpreadNoise | UserNoise
    residuals: ScaledResiduals

    @classmethod
    def fit(cls, training: Training, mean_model: Any, variance_model: Any) -> CalibratedRegression:
        key = derive(training.key, Purpose.NUISANCE)
        surface, mean, held_out, surface_error = _fit_mean(training, mean_model)
        # Held-out residuals overstate the noise by about as much as fitted ones understate it. A
        # user's model might interpolate, so only its held-out residuals are used.
        centre = held_out if mean_model is not None else (held_out + mean) / 2
        errors, fitter = training.y - centre[:, 0], SpreadFitter(training)
        noise, variance = fit_noise(training, fitter, errors, variance_model, derive(key, 0))
        residuals = training.y - training.held_out.mean[:, 0]
        spread, scale = fitter.fit(residuals, derive(key, 1))
        scaled = ScaledResiduals(spread, np.sort(residuals / scale))
        law = GaussianLaw(mean[:, 0], np.sqrt(variance))
        return cls(
            law, surface, surface_error, _fit_allowance(training, surface_error), noise, scaled
        )

    def needs_replicates(self, target: str) -> bool:
        return target != "outcome"

    def allowance_for_sums(self) -> SumAllowance:
        return self.sum_allowance

    def after_pilot(self, pilot: Pilot) -> CalibratedRegression:
        error = self.surface_error.with_pooled_bias(pilot, self.law.mean[:, None])
        return dataclasses.replace(self, surface_error=error)

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        if parts.variance is None:
            return Margins(*self.residuals.margins(parts, levels, run))
        surface = self.surface.predict(parts.queries, parts.deployed.mean, run)
        noise = self.noise.predict(parts, run)
        if target == "outcome":
            reach = self.residuals.margins(parts, levels, run)
        else:
            reach = bias_aware_margins(parts, surface, self.surface_error.variance(noise), levels)
        return Margins(*reach, noise_variance=noise, bias=parts.replicate_mean - surface)


@dataclass(frozen=True, eq=False)
class CalibratedClassification(Method):
    needs_pilot: ClassVar[bool] = True

    law: CategoricalLaw
    surface: Surface
    surface_error: SurfaceError
    sum_allowance: SumAllowance

    @classmethod
    def fit(cls, training: Training, mean_model: Any) -> CalibratedClassification:
        surface, probabilities, _, surface_error = _fit_mean(training, mean_model)
        allowance = _fit_allowance(training, surface_error)
        return cls(CategoricalLaw(probabilities), surface, surface_error, allowance)

    def allowance_for_sums(self) -> SumAllowance:
        return self.sum_allowance

    def after_pilot(self, pilot: Pilot) -> CalibratedClassification:
        error = self.surface_error.with_pooled_bias(pilot, self.law.probabilities)
        return dataclasses.replace(self, surface_error=error)

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        forest = parts.deployed.mean
        surface = self.surface.predict(parts.queries, forest, run)
        # A class never seen near x could still have a probability of a few in n.
        noise = np.maximum(surface * (1 - surface), forest * (1 - forest))
        noise = np.maximum(noise, 3 / self.surface_error.n_rows)
        reach = bias_aware_margins(parts, surface, self.surface_error.variance(noise), levels)
        return Margins(*reach, bias=parts.replicate_mean - surface)
