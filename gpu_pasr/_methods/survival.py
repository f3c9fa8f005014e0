"""Bands for survival probabilities that allow for the forest's bias."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpu_pasr._arrays import Floats
from gpu_pasr._keys import Purpose, derive
from gpu_pasr._methods.base import Margins, Method, Parts, Training
from gpu_pasr._methods.bias import SurfaceError, bias_aware_margins
from gpu_pasr._methods.hazards import HazardModel, fit_hazards, greenwood_variance, risks_of
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._replicates.pilot import Pilot
from gpu_pasr._run import Run
from gpu_pasr.laws.survival import SurvivalLaw


@dataclass(frozen=True, eq=False)
class SurvivalMethod(Method):
    """`curve_error` is the part of the law's error at `times` that `model` cannot measure."""

    needs_pilot: ClassVar[bool] = True

    law: SurvivalLaw
    model: HazardModel
    times: Floats
    curve_error: SurfaceError
    sum_allowance: SumAllowance

    @classmethod
    def fit(cls, training: Training) -> SurvivalMethod:
        key, (time, event) = derive(training.key, Purpose.NUISANCE), training.y
        model, events = fit_hazards(training, time, event, derive(key, 0))
        # Follow-up ends at the last time. In a tie, an event comes just before the censoring.
        censored = (event == 0) | (time == time.max())
        followed = np.where(censored, time, np.nextafter(time, -np.inf))
        _, censoring = fit_hazards(training, followed, 1.0 * censored, derive(key, 1))

        times = np.array(training.task.points)
        curves, none = events.survival(times), np.zeros(len(times))
        noise = np.mean(curves * (1 - curves), axis=0)
        curve_error = SurfaceError(len(time), noise, none, model.error.forest_share, none)
        sums = SumAllowance.fit(training.backend.host_X, greenwood_variance(time, event, times))
        return cls(SurvivalLaw(events, censoring), model, times, curve_error, sums)

    def after_pilot(self, pilot: Pilot) -> SurvivalMethod:
        error = self.curve_error.with_pooled_bias(pilot, self.law.event.survival(self.times))
        return dataclasses.replace(self, curve_error=error)

    def allowance_for_sums(self) -> SumAllowance:
        return self.sum_allowance

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        chances, hazards = self.model.chances(parts.queries, run), self.law.event
        curves = hazards.with_risks(risks_of(chances)).survival(self.times)
        # The delta method. The periods share their trees, so their errors are taken to add up.
        risk_errors = np.sqrt(self.model.error.variance(chances * (1 - chances))) / (1 - chances)
        allowance = (curves * hazards.with_risks(risk_errors).cumulative(self.times)) ** 2
        # Before the first event, the chance of one could still be a few in n.
        noise = np.maximum(curves * (1 - curves), 2 / self.curve_error.n_rows)
        allowance += self.curve_error.variance(noise)
        reach = bias_aware_margins(parts, curves, allowance, levels)
        return Margins(*reach, bias=parts.replicate_mean - curves)
