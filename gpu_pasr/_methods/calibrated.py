"""The default method: a smoother law, conformal outcome intervals and bias-aware bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Margins, Parts
from gpu_pasr._methods.conformal import ScaledResiduals
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._methods.surfaced import SurfaceMethod
from gpu_pasr._methods.tails import BlendedTails
from gpu_pasr._nuisance.dependence import with_group_effect
from gpu_pasr._nuisance.noise import SpreadNoise, UserNoise, fit_noise
from gpu_pasr._nuisance.rehearsal import rehearse
from gpu_pasr._nuisance.spread import SpreadFitter
from gpu_pasr._nuisance.stack import fit_surface
from gpu_pasr._nuisance.surface import Surface
from gpu_pasr._nuisance.surface_error import SurfaceError
from gpu_pasr._nuisance.training import Training
from gpu_pasr._nuisance.wild import tame_training
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw


def _fit_allowance(training: Training, error: SurfaceError, held_out: Floats) -> SumAllowance:
    allowance = SumAllowance.fit(training.X, error.noise / training.n_rows)
    return allowance.for_groups(training, training.task.targets(training.y) - held_out)


@saved
@dataclass(frozen=True, eq=False)
class CalibratedRegression(SurfaceMethod):
    law: GaussianLaw
    surface: Surface
    surface_error: SurfaceError
    sum_allowance: SumAllowance
    noise: SpreadNoise | UserNoise
    residuals: BlendedTails | ScaledResiduals
    held_out: Floats | None = None
    targets: Floats | None = None

    @classmethod
    def fit(
        cls, real: Training, mean_model: Any, variance_model: Any, *, is_tame: bool = False
    ) -> CalibratedRegression:
        """`is_tame` says that no outcome is to be taken for wild."""
        training, key = real if is_tame else tame_training(real), derive(real.key, Purpose.NUISANCE)
        surface, surface_error, mean, held_out = fit_surface(training, mean_model)
        # Held-out residuals overstate the noise by about as much as fitted ones understate it. A
        # user's model might interpolate, so only its held-out residuals are used.
        centre = held_out if mean_model is not None else (held_out + mean) / 2
        errors, fitter = training.y - centre[:, 0], SpreadFitter(training)
        noise, variance = fit_noise(training, fitter, errors, variance_model, derive(key, 0))
        tails = BlendedTails.fit(real, held_out[:, 0], np.sqrt(variance), derive(key, 1))
        law = GaussianLaw(mean[:, 0], np.sqrt(variance))
        law = with_group_effect(
            law, GaussianLaw(held_out[:, 0], law.deviation), training.y, training
        )
        allowance = _fit_allowance(training, surface_error, held_out)
        if mean_model is None:
            surface_error = rehearse(training, law, surface_error)
        targets = training.y[:, None]
        return cls(law, surface, surface_error, allowance, noise, tails, held_out, targets)

    def needs_replicates(self, target: str) -> bool:
        return target != "outcome"

    def _noise_at(self, parts: Parts, run: Run) -> Floats:
        if parts.training_rows is None:
            return self.noise.predict(parts.queries, parts.deployed, run)
        return self.law.deviation[parts.training_rows, None] ** 2  # which is held out

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        noise = self._noise_at(parts, run)
        allowance = self.surface_error.variance(noise, parts.queries.shape[1])
        return self.read(parts, run).value, allowance

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        noise = self._noise_at(parts, run)
        reading = self.read(parts, run)
        if target == "outcome":
            surface, scale = reading.value[:, 0], np.sqrt(noise[:, 0])
            bias = None if parts.variance is None else parts.replicate_mean - reading.value
            return Margins(*self.residuals.margins(parts, surface, scale, levels, run), noise, bias)
        allowance = self.surface_error.variance(noise, parts.queries.shape[1])
        return replace(self.truth_margins(parts, reading, allowance, levels), noise_variance=noise)


@saved
@dataclass(frozen=True, eq=False)
class CalibratedClassification(SurfaceMethod):
    law: CategoricalLaw
    surface: Surface
    surface_error: SurfaceError
    sum_allowance: SumAllowance
    held_out: Floats | None = None
    targets: Floats | None = None

    @classmethod
    def fit(cls, training: Training, mean_model: Any) -> CalibratedClassification:
        surface, surface_error, probabilities, held_out = fit_surface(training, mean_model)
        allowance = _fit_allowance(training, surface_error, held_out)
        law = with_group_effect(
            CategoricalLaw(probabilities), CategoricalLaw(held_out), training.y, training
        )
        if mean_model is None:
            surface_error = rehearse(training, law, surface_error)
        targets = training.task.targets(training.y)
        return cls(law, surface, surface_error, allowance, held_out, targets)

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        surface = self.read(parts, run).value
        return surface, self.allowance(parts, surface)

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        reading = self.read(parts, run)
        return self.truth_margins(parts, reading, self.allowance(parts, reading.value), levels)

    def allowance(self, parts: Parts, surface: Floats) -> Floats:
        """For the squared error of `surface`, (m, width)."""
        forest, error = parts.deployed.mean, self.surface_error
        noise = np.maximum(surface * (1 - surface), tuned.UNSEEN_CLASS_ROWS / error.n_rows)
        if error.measured_share is None:
            noise = np.maximum(noise, forest * (1 - forest))
        return error.variance(noise, parts.queries.shape[1])
