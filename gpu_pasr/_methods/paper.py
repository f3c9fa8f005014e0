"""The method as the paper's estimation section gives it."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.groups import shuffled_places
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._methods.base import Margins, Method, Parts, normal_margin
from gpu_pasr._nuisance.dependence import with_group_effect
from gpu_pasr._nuisance.training import Training
from gpu_pasr._nuisance.wild import tame_training
from gpu_pasr.backends.base import Backend, Forest, Problem
from gpu_pasr.laws.base import Law
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw

_HALVINGS = 5
# With every feature and every row, trees differ only in how ties are broken, so few are needed.
_MEAN_DESIGN = ForestDesign(8, max_features=None, bootstrap=False)
_VARIANCE_DESIGN = ForestDesign(200, max_features=None)
# Relative to the variance of y, which is 1 in working units.
_SMALLEST_VARIANCE = 1e-8


@saved
@dataclass(frozen=True, eq=False)
class PaperRegression(Method):
    """A normal law with cross-fitted means, and a variance forest on the residual product."""

    law: GaussianLaw
    variance_forest: Forest
    smallest_variance: float

    @classmethod
    def fit(cls, training: Training) -> PaperRegression:
        key, y = derive(training.key, Purpose.NUISANCE), training.y
        tame_training(training)  # only to name wild outcomes; the paper's law keeps them
        first, second = (_cross_fitted_mean(training, derive(key, side)) for side in range(2))
        backend = _helper(training, _VARIANCE_DESIGN)
        product = (y - first) * (y - second)
        forest = backend.fit(product, derive(key, 2), backend.traits.n_estimators, training.run)
        smallest = _SMALLEST_VARIANCE * float(np.var(y))
        variance = forest.predict(training.X, training.run).mean[:, 0]
        law = GaussianLaw((first + second) / 2, np.sqrt(np.maximum(variance, smallest)))
        return cls(with_group_effect(law, law, y, training), forest, smallest)

    def for_fold(self, kept: Indices, others: Callable[[], Training]) -> tuple[Method, Law]:
        fold = PaperRegression.fit(others())
        return fold, fold.law

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        noise = self.variance_forest.predict(parts.queries, run).mean
        noise = np.maximum(noise, self.smallest_variance)
        margin = normal_margin(
            noise + parts.variance if target == "outcome" else parts.variance, levels
        )
        return Margins(margin, margin, noise_variance=noise)


def _helper(training: Training, design: ForestDesign) -> Backend:
    backend = training.backend
    X = backend.problem.X if training.cross_fit is None else training.X  # maybe on a device
    return backend.helper(Problem(X, design, groups=training.groups))


def _cross_fitted_mean(training: Training, key: int) -> Floats:
    """Average, over random halvings, each half's predictions of the other."""
    backend = _helper(training, _MEAN_DESIGN)
    total = np.zeros(training.n_rows)
    for halving in range(_HALVINGS):
        side_of_row = shuffled_places(derive(key, halving), training.n_rows, training.groups) % 2
        for side in range(2):
            seen, unseen = np.flatnonzero(side_of_row == side), np.flatnonzero(side_of_row != side)
            total[unseen] += (
                backend.like(backend.problem.take(seen))
                .predict_forests(
                    training.y[None, seen],
                    np.array([[derive(key, halving, side)]], dtype=np.uint64),
                    backend.traits.n_estimators,
                    training.X[unseen],
                    training.run,
                )
                .mean[0, 0, :, 0]
            )
    return total / _HALVINGS


@saved
@dataclass(frozen=True, eq=False)
class PaperClassification(Method):
    """Classes drawn with the forest's out-of-bag probabilities."""

    law: CategoricalLaw

    @classmethod
    def fit(cls, training: Training) -> PaperClassification:
        if training.backend.problem.is_weighted:
            # Weights move the forest's probabilities away from those of the real outcomes.
            backend = training.backend.like(training.backend.problem.unweighted)
            key = derive(training.key, Purpose.NUISANCE)
            forest = backend.fit(training.y, key, backend.traits.n_estimators, training.run)
            training = dataclasses.replace(training, backend=backend, deployed=forest)
        law = CategoricalLaw(np.clip(training.held_out.mean, 0, 1))
        return cls(with_group_effect(law, law, training.y, training))

    def margins(self, parts: Parts, levels: Floats, target: str, run: Run) -> Margins:
        margin = normal_margin(parts.variance, levels)
        return Margins(margin, margin)
