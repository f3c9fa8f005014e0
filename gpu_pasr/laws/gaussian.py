"""The law of a continuous outcome."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import added, saved
from gpu_pasr.laws.base import Law, normal_draws
from gpu_pasr.laws.group_effect import GroupEffect, take_effect

_MOST_DEVIATIONS = 6


@saved
@dataclass(frozen=True, eq=False)
class GaussianLaw(Law):
    """Normal outcomes; `mean` and `deviation` have shape (n,)."""

    mean: Floats
    deviation: Floats
    group_effect: GroupEffect | None = added()

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        if self.group_effect is None:
            outcomes = normal_draws(key, replicates, len(self.mean), run)
        else:
            outcomes = self.group_effect.normals(0, key, replicates, run)
        outcomes *= self.deviation
        outcomes += self.mean
        return outcomes

    def take(self, rows: Indices) -> GaussianLaw:
        return GaussianLaw(
            self.mean[rows], self.deviation[rows], take_effect(self.group_effect, rows)
        )

    def residuals(self, observed: Floats) -> Floats:
        # An outcome that the law could never draw must not hide how the others agree.
        limit = _MOST_DEVIATIONS * np.sqrt(np.mean(self.deviation**2))
        return np.clip(observed - self.mean, -limit, limit)[:, None]

    @property
    def expectation(self) -> Floats:
        return self.mean[:, None]

    @property
    def variance(self) -> Floats:
        return self.deviation[:, None] ** 2
