"""The law of a right-censored time."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import added, saved
from gpu_pasr.laws.base import Law, uniform_draws
from gpu_pasr.laws.group_effect import GroupEffect, take_effect


@saved
@dataclass(frozen=True, eq=False)
class Hazards:
    """Hazards that are proportional within each of K periods, with jumps at T observed times.

    Attributes
    ----------
    times : ndarray of shape (T,)
    baseline : ndarray of shape (T,)
        The cumulative hazard at `times` of a row whose risks are all 1.
    ends : ndarray of shape (K,)
        The baseline at the end of each period.
    risks : ndarray of shape (n, K)
        Each row's positive multiple of the baseline's jumps in each period.
    """

    times: Floats
    baseline: Floats
    ends: Floats
    risks: Floats

    def with_risks(self, risks: Floats) -> Hazards:
        return dataclasses.replace(self, risks=risks)

    def cumulative(self, times: Floats) -> Floats:
        """Each row's cumulative hazard at `times`, of shape (n, len(times))."""
        return self._cumulative_by_row(times[:, None], "right").T.copy()

    def _cumulative_by_row(self, times: Floats, side: Literal["left", "right"]) -> Floats:
        """`times` broadcasts to (k, n). The left side leaves out a jump at the time itself."""
        reached = np.r_[0, self.baseline][np.searchsorted(self.times, times, side=side)]
        total = np.zeros((len(times), len(self.risks)))
        for start, end, risk in zip(np.r_[0, self.ends[:-1]], self.ends, self.risks.T, strict=True):
            total += risk * (np.clip(reached, start, end) - start)
        return total

    def survival_around(self, times: Floats) -> tuple[Floats, Floats]:
        """Each row's survival just before and just after its own `times`, (k, n)."""
        before, after = (
            self._cumulative_by_row(times, "left"),
            self._cumulative_by_row(times, "right"),
        )
        return np.exp(-before), np.exp(-after)

    def survival(self, times: Floats) -> Floats:
        return np.exp(-self.cumulative(times))

    def times_at(self, uniforms: Floats) -> Floats:
        """When survival falls to `uniforms`, (k, n); never, for a row that outlasts all times."""
        left = -np.log(uniforms)
        reached = np.zeros_like(left)
        for length, risk in zip(np.diff(self.ends, prepend=0), self.risks.T, strict=True):
            reached += np.clip(left / risk, 0, length)
            left -= risk * length
        # Rounding must not carry a row past the last time, nor hold one back.
        place = np.minimum(np.searchsorted(self.baseline, reached), len(self.times) - 1)
        return np.where(left > 0, np.inf, self.times[place])


@saved
@dataclass(frozen=True, eq=False)
class SurvivalLaw(Law):
    """An event time and a censoring time, independent given the row. The event wins a tie.

    Outcomes have two columns: the earlier time, and 1 if that was the event's.
    """

    event: Hazards
    censoring: Hazards
    group_effect: GroupEffect | None = added()

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        def uniforms(stream: int) -> Floats:
            if self.group_effect is None:
                return uniform_draws(derive(key, stream), replicates, len(self.event.risks), run)
            return self.group_effect.uniforms(stream, key, replicates, run)

        event, censoring = self.event.times_at(uniforms(0)), self.censoring.times_at(uniforms(1))
        censoring = np.minimum(censoring, self.censoring.times[-1])
        return np.stack([np.minimum(event, censoring), event <= censoring], axis=1)

    def residuals(self, observed: Floats) -> Floats:
        """Each time's rank in its own law, from -1 to 1. An unseen time has its expected rank."""
        time, event = observed.swapaxes(0, 1)
        before, after = self.event.survival_around(time)
        of_event = event * before + after - 1
        before, after = self.censoring.survival_around(time)
        return np.stack([of_event, before + (1 - event) * after - 1], axis=1)

    def take(self, rows: Indices) -> SurvivalLaw:
        event, censoring = (
            part.with_risks(part.risks[rows]) for part in (self.event, self.censoring)
        )
        return SurvivalLaw(event, censoring, take_effect(self.group_effect, rows))
