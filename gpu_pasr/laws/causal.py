"""The law of a binary treatment and the outcome that follows it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.laws.base import Law, uniform_draws


def effect_columns(treatment: Floats, outcome: Floats) -> Floats:
    """What an effect forest is grown on, (..., 2, n), from centred values of shape (..., n)."""
    return np.stack([treatment * outcome, treatment**2], axis=-2)


@saved
@dataclass(frozen=True, eq=False)
class ArmNoise:
    """One arm's noise: a row's `scale`, (n,), times a draw from `residuals`, which average zero."""

    scale: Floats
    residuals: Floats

    def at(self, uniforms: Floats) -> Floats:
        places = (uniforms * len(self.residuals)).astype(np.intp)
        return self.scale * self.residuals.take(places, mode="clip")


@saved
@dataclass(frozen=True, eq=False)
class CausalLaw(Law):
    """A Bernoulli treatment, then that arm's outcome. `propensity` and `effect` have shape (n,).

    With w the treatment less its propensity, the outcome less its mean given x is ``effect * w``
    plus the arm's noise. The mean itself cancels, because the replicates are centred on it.
    """

    propensity: Floats
    effect: Floats
    control: ArmNoise
    treated: ArmNoise

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        n_rows = len(self.effect)
        is_treated = uniform_draws(derive(key, 0), replicates, n_rows, run) < self.propensity
        uniforms = uniform_draws(derive(key, 1), replicates, n_rows, run)
        noise = np.where(is_treated, self.treated.at(uniforms), self.control.at(uniforms))
        treatment = is_treated - self.propensity
        return effect_columns(treatment, self.effect * treatment + noise)

    def take(self, rows: Indices) -> CausalLaw:
        arms = (ArmNoise(arm.scale[rows], arm.residuals) for arm in (self.control, self.treated))
        return CausalLaw(self.propensity[rows], self.effect[rows], *arms)
