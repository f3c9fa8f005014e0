"""The law of a continuous outcome."""

from __future__ import annotations

from dataclasses import dataclass

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.laws.base import Law, normal_draws


@saved
@dataclass(frozen=True, eq=False)
class GaussianLaw(Law):
    """Independent normal outcomes; `mean` and `deviation` have shape (n,)."""

    mean: Floats
    deviation: Floats

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        outcomes = normal_draws(key, replicates, len(self.mean), run)
        outcomes *= self.deviation
        outcomes += self.mean
        return outcomes

    def take(self, rows: Indices) -> GaussianLaw:
        return GaussianLaw(self.mean[rows], self.deviation[rows])

    @property
    def expectation(self) -> Floats:
        return self.mean[:, None]

    @property
    def variance(self) -> Floats:
        return self.deviation[:, None] ** 2
