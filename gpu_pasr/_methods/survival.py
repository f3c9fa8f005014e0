"""Bands for survival probabilities that allow for the forest's bias."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Method, Parts
from gpu_pasr._methods.bias import BiasAwareMethod
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._nuisance.dependence import with_group_effect
from gpu_pasr._nuisance.hazards import HazardModel, fit_hazards, greenwood_variance, risks_of
from gpu_pasr._nuisance.surface_error import SurfaceError
from gpu_pasr._nuisance.training import Training
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.survival import SurvivalLaw


@saved
@dataclass(frozen=True, eq=False)
class SurvivalMethod(BiasAwareMethod):
    """`curve_error` is the part of the law's error at `times` that `model` cannot measure."""

    law: SurvivalLaw
    model: HazardModel
    times: Floats
    curve_error: SurfaceError
    sum_allowance: SumAllowance

    @classmethod
    def fit(cls, training: Training) -> SurvivalMethod:
        key, (time, event) = derive(training.key, Purpose.NUISANCE), training.y
        model, events, held_events = fit_hazards(training, time, event, derive(key, 0))
        # Follow-up ends at the last time. In a tie, an event comes just before the censoring.
        censored = (event == 0) | (time == time.max())
        followed = np.where(censored, time, np.nextafter(time, -np.inf))
        _, censoring, held_censoring = fit_hazards(
            training, followed, 1.0 * censored, derive(key, 1)
        )

        times = np.array(training.task.points)
        curves, none = events.survival(times), np.zeros(len(times))
        noise = np.mean(curves * (1 - curves), axis=0)
        curve_error = SurfaceError(len(time), noise, none, model.error.forest_share, none)
        sums = SumAllowance.fit(training.X, greenwood_variance(time, event, times))
        law, held_out = SurvivalLaw(events, censoring), SurvivalLaw(held_events, held_censoring)
        if training.groups is not None:
            law = with_group_effect(law, held_out, training.y, training)
            sums = sums.for_groups(training, held_out.residuals(training.y[None])[0, :1].T)
        return cls(law, model, times, curve_error, sums)

    @property
    def truth(self) -> Floats:
        return self.law.event.survival(self.times)

    @property
    def row_noise(self) -> Floats:
        return (curves := self.truth) * (1 - curves)

    def with_bias(self, squared_bias: Floats) -> SurvivalMethod:
        return dataclasses.replace(self, curve_error=self.curve_error.with_bias(squared_bias))

    def for_fold(self, kept: Indices, others: Callable[[], Training]) -> tuple[Method, Law]:
        if not (training := others()).y[1].any():
            raise ValueError("There are too few events to hold any out. Use more data.")
        fold = SurvivalMethod.fit(training)
        return dataclasses.replace(self, law=fold.law, model=fold.model), fold.law

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        chances, hazards = self.model.chances(parts.queries, run), self.law.event
        curves = hazards.with_risks(risks_of(chances)).survival(self.times)
        # The delta method. The periods share their trees, so their errors are taken to add up.
        risk_errors = np.sqrt(self.model.error.variance(chances * (1 - chances))) / (1 - chances)
        allowance = (curves * hazards.with_risks(risk_errors).cumulative(self.times)) ** 2
        noise = np.maximum(curves * (1 - curves), tuned.UNSEEN_EVENT_ROWS / self.curve_error.n_rows)
        return curves, allowance + self.curve_error.variance(noise)
