"""The law of a binary treatment and the outcome that follows it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.keys import derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import added, saved
from gpu_pasr.laws.base import Law, uniform_draws
from gpu_pasr.laws.group_effect import GroupEffect, take_effect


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

    A group can share three streams: its treatment, its noise, and noise that moves its two arms
    apart, which is an effect of its own. The arms' residuals must then be sorted.
    """

    propensity: Floats
    effect: Floats
    control: ArmNoise
    treated: ArmNoise
    group_effect: GroupEffect | None = added()

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        return effect_columns(*self.draw_observed(key, replicates, run).swapaxes(0, 1))

    def draw_observed(self, key: int, replicates: range, run: Run) -> Floats:
        """Two columns: w, and the outcome less its mean given x."""
        n_rows, shared = len(self.effect), self.group_effect
        if shared is None:
            is_treated = uniform_draws(derive(key, 0), replicates, n_rows, run) < self.propensity
            uniforms = uniform_draws(derive(key, 1), replicates, n_rows, run)
        else:
            is_treated = shared.uniforms(0, key, replicates, run) < self.propensity
            by_arm = shared.normals(2, key, replicates, run) * (2.0 * is_treated - 1)
            uniforms = ndtr(shared.correlate(by_arm, 1, key, replicates, run))
        noise = np.where(is_treated, self.treated.at(uniforms), self.control.at(uniforms))
        treatment = is_treated - self.propensity
        return np.stack([treatment, self.effect * treatment + noise], axis=1)

    def residuals(self, observed: Floats) -> Floats:
        treatment, outcome = observed.swapaxes(0, 1)
        noise = outcome - self.effect * treatment
        return np.stack([treatment, noise, treatment * noise], axis=1)

    def take(self, rows: Indices) -> CausalLaw:
        control, treated = (
            ArmNoise(arm.scale[rows], arm.residuals) for arm in (self.control, self.treated)
        )
        shared = take_effect(self.group_effect, rows)
        return CausalLaw(self.propensity[rows], self.effect[rows], control, treated, shared)
