"""The law of a class label."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import added, saved
from gpu_pasr.laws.base import Law, uniform_draws
from gpu_pasr.laws.group_effect import GroupEffect, take_effect


@saved
@dataclass(frozen=True, eq=False)
class CategoricalLaw(Law):
    """Class codes.

    `probabilities` has shape (n, n_classes), or (n, 1) for a Bernoulli law, where it is the
    probability of class 1. Under a group effect, each class in turn is taken or passed over on a
    stream of its own, so that a group can lean toward any of them.
    """

    probabilities: Floats
    group_effect: GroupEffect | None = added()

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        if self.group_effect is not None:
            return self._draw_in_turn(self.group_effect, key, replicates, run)
        uniforms = uniform_draws(key, replicates, len(self.probabilities), run)
        if self.probabilities.shape[1] == 1:
            return (uniforms < self.probabilities[:, 0]).astype(np.float64)
        codes = np.zeros_like(uniforms)
        for cumulative in np.cumsum(self.probabilities[:, :-1], axis=1).T:
            codes += uniforms >= cumulative
        return codes

    def _draw_in_turn(self, effect: GroupEffect, key: int, replicates: range, run: Run) -> Floats:
        codes = np.zeros((len(replicates), len(self.probabilities)))
        for code, chance in enumerate(self._chances_of_passing):
            codes += (codes == code) & (effect.uniforms(code, key, replicates, run) < chance)
        return codes

    @property
    def _chances_of_passing(self) -> Floats:
        """Of each class but the last, once the earlier ones are passed: (n_classes - 1, n)."""
        if self.probabilities.shape[1] == 1:
            return self.probabilities.T
        left = np.cumsum(self.probabilities.T[::-1], axis=0)[::-1]
        return left[1:] / np.where(left[:-1] > 0, left[:-1], 1)

    def residuals(self, observed: Floats) -> Floats:
        chances = self._chances_of_passing
        beyond = observed[:, None] - np.arange(len(chances))[:, None]
        return (beyond >= 0) * ((beyond > 0) - chances)

    def take(self, rows: Indices) -> CategoricalLaw:
        return CategoricalLaw(self.probabilities[rows], take_effect(self.group_effect, rows))

    @property
    def expectation(self) -> Floats:
        return self.probabilities

    @property
    def variance(self) -> Floats:
        return self.probabilities * (1 - self.probabilities)
