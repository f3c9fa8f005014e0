"""The law of a continuous outcome."""

from __future__ import annotations

from dataclasses import dataclass

from gpu_pasr._arrays import Floats, Indices
from gpu_pasr._run import Run
from gpu_pasr.laws.base import Law, normal_draws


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
