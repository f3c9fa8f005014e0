"""The law of a right-censored time."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.laws.base import Law, uniform_draws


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
        reached = np.r_[0, self.baseline][np.searchsorted(self.times, times, side="right")]
        total = np.zeros((len(self.risks), len(times)))
        for start, end, risk in zip(np.r_[0, self.ends[:-1]], self.ends, self.risks.T, strict=True):
            total += risk[:, None] * (np.clip(reached, start, end) - start)
        return total

    def survival(self, times: Floats) -> Floats:
        return np.exp(-self.cumulative(times))

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        """Times of shape (len(replicates), n); infinite for a row that outlasts them all."""
        left = -np.log(uniform_draws(key, replicates, len(self.risks), run))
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

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        event = self.event.draw(derive(key, 0), replicates, run)
        censoring = self.censoring.draw(derive(key, 1), replicates, run)
        censoring = np.minimum(censoring, self.censoring.times[-1])
        return np.stack([np.minimum(event, censoring), event <= censoring], axis=1)

    def take(self, rows: Indices) -> SurvivalLaw:
        return SurvivalLaw(
            *(part.with_risks(part.risks[rows]) for part in (self.event, self.censoring))
        )
