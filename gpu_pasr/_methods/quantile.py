"""Confidence intervals for conditional quantiles.

They are built as for a mean (see bias.py), with the law's own quantile as the surface. Two things
differ. A quantile of few pooled outcomes is biased toward the middle and has too low a floor, so
replicate forests have a least size. And where outcomes are tied, so may the true quantile be.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.design import count_design
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Method, Parts
from gpu_pasr._methods.bias import BiasAwareMethod
from gpu_pasr._methods.strata import SumAllowance
from gpu_pasr._nuisance.dependence import with_group_effect
from gpu_pasr._nuisance.shape import ShapeModel
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Problem
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.shaped import LatentLaw, ShapedLaw

_MOST_TREES = 2000
_COMMON_SHARE = 0.05
# Tied outcomes can have no slope, and still vary a little.
_LATENT_SHARE = 0.1


def _is_common(counts: np.ndarray) -> np.ndarray:
    """Which outcomes are a mass of their own, from the number of rows that have each."""
    return counts >= max(2, _COMMON_SHARE * counts.sum())


def trees_needed(problem: Problem, y: Floats) -> int:
    """The fewest trees at which a forest's quantiles behave as the deployed forest's do."""
    sizes = count_design(problem.forest, problem.X.shape, problem.task)
    tail = min(problem.task.points[0], 1 - problem.task.points[-1])
    is_discrete = _is_common(np.unique_counts(y).counts).any()
    fewest = tuned.FEWEST_DISCRETE_QUANTILE_TREES if is_discrete else tuned.FEWEST_QUANTILE_TREES
    # A leaf's rows recur in other trees' leaves, so they count for less than their number.
    needed = max(fewest, tuned.TREES_BEYOND_QUANTILE / (tail * math.sqrt(sizes.min_samples_leaf)))
    return round(min(needed, sizes.n_estimators, _MOST_TREES))


@saved
@dataclass(frozen=True, eq=False)
class QuantileMethod(BiasAwareMethod):
    """The law of laws/shaped.py, and intervals that allow for the forest's bias against it.

    Attributes
    ----------
    quantiles : ndarray of shape (k,)
    counts : ndarray
        How many rows have each of ``law.values``.
    inherited : ndarray of shape (k,)
        The part of the forest's mean squared bias that the law is taken to share.
    """

    law: ShapedLaw
    model: ShapeModel
    sum_allowance: SumAllowance
    quantiles: Floats
    counts: np.ndarray
    inherited: Floats
    n_trees_needed: int

    @classmethod
    def fit(cls, training: Training) -> QuantileMethod:
        model, latent, held_out = ShapeModel.fit(training)
        key = derive(training.key, Purpose.NUISANCE, 4)
        law = ShapedLaw.matching(latent, training.y, key, training.run)
        quantiles = np.array(training.task.points)
        for_sums = SumAllowance.fit(training.X, model.pooled_variance(latent, quantiles))
        if training.groups is not None:
            unseen = ShapedLaw.matching(held_out, training.y, key, training.run)
            law = with_group_effect(law, unseen, training.y, training)
            is_below = training.y <= unseen.outcomes(held_out.quantiles(quantiles[:, None]))
            for_sums = for_sums.for_groups(training, is_below.T.astype(np.float64))
        _, counts = np.unique(training.y, return_counts=True)
        n_trees = trees_needed(training.backend.problem, training.y)
        return cls(law, model, for_sums, quantiles, counts, np.zeros_like(quantiles), n_trees)

    @property
    def fewest_trees(self) -> int:
        return self.n_trees_needed

    def true_quantiles(self, latent: LatentLaw) -> Floats:
        """The law's own quantiles at `latent`'s rows, of shape (m, k)."""
        return self.law.outcomes(latent.quantiles(self.quantiles[:, None])).T

    @property
    def truth(self) -> Floats:
        return self.true_quantiles(self.law.latent)

    @property
    def row_noise(self) -> Floats:
        # A sample quantile's variance goes as the squared slope of the quantile function.
        reach = np.minimum(self.quantiles, 1 - self.quantiles) / 2
        low, high = (
            self.law.latent.quantiles(q[:, None])
            for q in (self.quantiles - reach, self.quantiles + reach)
        )
        steps = self.law.outcomes(high) - self.law.outcomes(low)
        return (steps**2 + _LATENT_SHARE * (high - low) ** 2).T

    def with_bias(self, squared_bias: Floats) -> QuantileMethod:
        error = self.model.location.error
        inherited = error.with_bias(squared_bias).inherited - error.inherited
        return dataclasses.replace(self, inherited=inherited)

    def for_fold(self, kept: Indices, others: Callable[[], Training]) -> tuple[Method, Law]:
        fold = QuantileMethod.fit(others())
        return dataclasses.replace(self, law=fold.law, model=fold.model), fold.law

    def reference(self, parts: Parts, run: Run) -> tuple[Floats, Floats]:
        latent = self.model.predict(parts.queries, run)
        allowance = self.model.squared_error(latent, self.quantiles, self.inherited)
        return self.true_quantiles(latent), allowance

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
