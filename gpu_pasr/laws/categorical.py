"""The law of a class label."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.laws.base import Law, uniform_draws


@saved
@dataclass(frozen=True, eq=False)
class CategoricalLaw(Law):
    """Independent class codes.

    `probabilities` has shape (n, n_classes), or (n, 1) for a Bernoulli law, where it is the
    probability of class 1.
    """

    probabilities: Floats

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        uniforms = uniform_draws(key, replicates, len(self.probabilities), run)
        if self.probabilities.shape[1] == 1:
            return (uniforms < self.probabilities[:, 0]).astype(np.float64)
        codes = np.zeros_like(uniforms)
        for cumulative in np.cumsum(self.probabilities[:, :-1], axis=1).T:
            codes += uniforms >= cumulative
        return codes

    def take(self, rows: Indices) -> CategoricalLaw:
        return CategoricalLaw(self.probabilities[rows])

    @property
    def expectation(self) -> Floats:
        return self.probabilities

    @property
    def variance(self) -> Floats:
        return self.probabilities * (1 - self.probabilities)
