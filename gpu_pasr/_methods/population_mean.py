"""Means and outcomes in the population that the weights describe.

There the mean is m = E[w y | x] / E[w | x]. For any guess f, the pseudo-outcome
f + (y - f) w / E[w | x] has that mean in the sample, so the usual method is fitted to it. Its bias
is the product of the errors in f and in E[w | x]. Replicates are still drawn from the sample's law.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Margins, Parts
from gpu_pasr._methods.bias import BiasAwareMethod
from gpu_pasr._methods.calibrated import CalibratedRegression
from gpu_pasr._methods.conformal import tail_shares, upper_tail
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._nuisance.noise import SpreadNoise
from gpu_pasr._nuisance.spread import SpreadFitter, with_forest
from gpu_pasr._nuisance.stack import fit_surface
from gpu_pasr._nuisance.surface import Surface
from gpu_pasr._nuisance.training import Training, helper_backend
from gpu_pasr.laws.gaussian import GaussianLaw

# A heavy row among light ones, whose mean weight is then misjudged, counts for no more rows.
_LARGEST_RATIO = 100.0


@saved
@dataclass(frozen=True, eq=False)
class WeightedResiduals:
    """Outcome intervals from weighted quantiles of a surface's scaled, held-out residuals.

    Attributes
    ----------
    held_out : ndarray of shape (2, n)
        The surface and the noise's variance at the training rows.
    scores, weights : ndarray of shape (n,)
    """

    surface: Surface
    noise: SpreadNoise
    held_out: Floats
    scores: Floats
    weights: Floats

    @classmethod
    def fit(
        cls, training: Training, y: Floats, weights: Floats, ratios: Floats
    ) -> WeightedResiduals:
        """`y` is tamed, and `ratios` are the `weights` over their mean at each row's features."""
        forest = training.held_out.mean[:, 0]
        # A deep forest is noisy, and barely moved by weights, so the first guess is a line in it.
        line, roots = np.column_stack([np.ones_like(y), forest]), np.sqrt(weights)
        guess = line @ np.linalg.lstsq(line * roots[:, None], y * roots, rcond=None)[0].round(4)
        found = fit_surface(training.with_outcome(guess + ratios * (y - guess)))
        centre = found.held_out[:, 0]
        key = derive(training.key, Purpose.WEIGHTS, 3)
        spread, scale = SpreadFitter(training).fit(ratios * (y - centre), key)
        factor = float(weights @ (y - centre) ** 2 / (weights @ scale**2))
        variance = factor * scale**2
        scores = (training.y - centre) / np.sqrt(np.where(variance > 0, variance, 1))
        noise, held_out = SpreadNoise(spread, factor), np.stack([centre, variance])
        return cls(found.surface, noise, held_out, scores, weights / weights.max())

    def margins(self, parts: Parts, levels: Floats, run: Run) -> Margins:
        if parts.training_rows is None:
            centre = self.surface.predict(parts.queries, parts.deployed.mean, run)
            variance = self.noise.predict(parts.queries, parts.deployed, run)
        else:
            centre, variance = self.held_out[:, parts.training_rows, None]
        tails = tail_shares(levels, int(self.weights.sum() ** 2 / np.sum(self.weights**2)))
        order = np.argsort(self.scores, kind="stable")
        scores, weights = (
            part[order[self.weights[order] > 0]] for part in (self.scores, self.weights)
        )
        gap, scale = (centre - parts.deployed.mean)[..., None], np.sqrt(variance)[..., None]
        below = scale * upper_tail(-scores[::-1], tails, weights[::-1]) - gap
        above = scale * upper_tail(scores, tails, weights) + gap
        return Margins(np.maximum(below, 0), np.maximum(above, 0), variance)


@saved
@dataclass(frozen=True, eq=False)
class PopulationRegression(BiasAwareMethod):
    """`means` is the usual method, fitted to the pseudo-outcomes. `law` is the sample's."""

    law: GaussianLaw
    means: CalibratedRegression
    outcomes: WeightedResiduals

    @classmethod
    def fit(
        cls, training: Training, y: Floats, weights: Floats, law: GaussianLaw, mean_model: Any
    ) -> PopulationRegression:
        """`y` is the outcome with any wild value tamed."""
        weights = weights / weights.mean()
        ratios = _over_local_mean(training, weights)
        outcomes = WeightedResiduals.fit(training, y, weights, ratios)
        guess = outcomes.held_out[0]
        pseudo = training.with_outcome(guess + ratios * (y - guess))
        # A heavy row's pseudo-outcome is far out, and rightly so.
        return cls(law, CalibratedRegression.fit(pseudo, mean_model, None, is_tame=True), outcomes)

    @property
    def sum_allowance(self) -> SumAllowance:  # type: ignore[override]
        return self.means.sum_allowance

    @property
    def truth(self) -> Floats:
        return self.means.truth

    @property
    def population_weights(self) -> Floats:
        return self.outcomes.weights

    def needs_replicates(self, target: str) -> bool:
        return self.means.needs_replicates(target)

    def with_bias(self, squared_bias: Floats) -> PopulationRegression:
        means: Any = self.means.with_bias(squared_bias)
        return dataclasses.replace(self, means=means)

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        return self.means.reference(parts, run)

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        of_outcomes = self.outcomes.margins(
            parts, levels if target == "outcome" else np.zeros(1), run
        )
        if target == "outcome" and parts.variance is None:
            return of_outcomes
        of_means = self.means.margins(parts, levels, "mean", run)
        found = of_outcomes if target == "outcome" else of_means
        return Margins(found.below, found.above, of_outcomes.noise_variance, of_means.bias)


def _over_local_mean(training: Training, weights: Floats) -> Floats:
    """Each weight over a held-out estimate of E[w | x]."""
    features = with_forest(training.X, training.held_out, False)
    backend = helper_backend(training.backend, features, root_share=1 / 2, rounds_features_up=True)
    key = derive(training.key, Purpose.WEIGHTS, 2)
    local = Training.grow(backend, weights, key, training.run).held_out.mean[:, 0]
    return weights / np.where(weights > 0, np.maximum(local, weights / _LARGEST_RATIO), 1)
