"""Confidence intervals for conditional quantiles.

They are built as for a mean (see bias.py), with the law's own quantile as the surface. Two things
differ. A quantile of few pooled outcomes is biased toward the middle and has too low a floor, so
replicate forests have a least size. And where outcomes are tied, so may the true quantile be.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from gpu_pasr._arrays import Floats, to_host
from gpu_pasr._design import count_design
from gpu_pasr._keys import Purpose, derive
from gpu_pasr._methods.base import Margins, Method, Parts, Training
from gpu_pasr._methods.bias import bias_aware_margins
from gpu_pasr._methods.shape import ShapeModel
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._replicates.pilot import Pilot
from gpu_pasr._run import Run
from gpu_pasr.backends.base import Problem
from gpu_pasr.laws.shaped import LatentLaw, ShapedLaw

# bench/quantile.py measures the bias that these leave.
_FEWEST_TREES, _FEWEST_TREES_IF_DISCRETE = 32, 200
_TREES_BEYOND = 6
_MOST_TREES = 2000
_COMMON_SHARE = 0.05


def _is_common(counts: np.ndarray) -> np.ndarray:
    """Which outcomes are a mass of their own, from the number of rows that have each."""
    return counts >= max(2, _COMMON_SHARE * counts.sum())


def trees_needed(problem: Problem, y: Floats) -> int:
    """The fewest trees at which a forest's quantiles behave as the deployed forest's do."""
    sizes = count_design(problem.forest, problem.X.shape, problem.task)
    tail = min(problem.task.points[0], 1 - problem.task.points[-1])
    # Tree noise blurs a discrete quantile's jumps, and that bias falls only as the root of B.
    is_discrete = _is_common(np.unique_counts(y).counts).any()
    fewest = _FEWEST_TREES_IF_DISCRETE if is_discrete else _FEWEST_TREES
    # A leaf's rows recur in other trees' leaves, so they count for less than their number.
    needed = max(fewest, _TREES_BEYOND / (tail * math.sqrt(sizes.min_samples_leaf)))
    return round(min(needed, sizes.n_estimators, _MOST_TREES))


@dataclass(frozen=True, eq=False)
class QuantileMethod(Method):
    """The law of laws/shaped.py, and intervals that allow for the forest's bias against it.

    Attributes
    ----------
    quantiles : ndarray of shape (k,)
    counts : ndarray
        How many rows have each of ``law.values``.
    inherited : ndarray of shape (k,)
        The part of the forest's mean squared bias that the law is taken to share.
    """

    needs_pilot: ClassVar[bool] = True

    law: ShapedLaw
    model: ShapeModel
    sum_allowance: SumAllowance
    quantiles: Floats
    counts: np.ndarray
    inherited: Floats
    n_trees_needed: int

    @classmethod
    def fit(cls, training: Training) -> QuantileMethod:
        model, latent = ShapeModel.fit(training)
        key = derive(training.key, Purpose.NUISANCE, 4)
        law = ShapedLaw.matching(latent, training.y, key, training.run)
        quantiles = np.array(training.task.points)
        for_sums = SumAllowance.fit(
            training.backend.host_X, model.pooled_variance(latent, quantiles)
        )
        _, counts = np.unique(training.y, return_counts=True)
        n_trees = trees_needed(training.backend.problem, training.y)
        return cls(law, model, for_sums, quantiles, counts, np.zeros_like(quantiles), n_trees)

    @property
    def fewest_trees(self) -> int:
        return self.n_trees_needed

    def allowance_for_sums(self) -> SumAllowance:
        return self.sum_allowance

    def true_quantiles(self, latent: LatentLaw) -> Floats:
        """The law's own quantiles at `latent`'s rows, of shape (m, k)."""
        return self.law.outcomes(latent.quantiles(self.quantiles[:, None])).T

    def after_pilot(self, pilot: Pilot) -> QuantileMethod:
        truth, error = self.true_quantiles(self.law.latent), self.model.location.error
        inherited = error.with_pooled_bias(pilot, truth).inherited - error.inherited
        return dataclasses.replace(self, inherited=inherited)

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        latent = self.model.predict(to_host(parts.queries), run)
        surface = self.true_quantiles(latent)
        allowance = self.model.squared_error(latent, self.quantiles, self.inherited)
        reach = bias_aware_margins(parts, surface, allowance, levels)
        return Margins(*reach, bias=parts.replicate_mean - surface)

    def round_to_ties(self, bounds: Floats) -> Floats:
        """Move each bound to the nearest outcome, if that is a tied one.

        This is a continuity correction. It never decreases with its argument and leaves outcomes as
        they are, so bounds stay in order and on their side of the prediction.
        """
        values = self.law.values
        nearest = np.searchsorted((values[:-1] + values[1:]) / 2, bounds)
        is_inside = (values[0] <= bounds) & (bounds <= values[-1])
        # A common smallest or largest outcome is taken for a hard limit.
        is_rounded = np.where(is_inside, self.counts[nearest] > 1, _is_common(self.counts)[nearest])
        return np.where(is_rounded, values[nearest], bounds)
