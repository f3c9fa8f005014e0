"""Conditional quantiles."""

from __future__ import annotations

import math
import os
from typing import Any, ClassVar, Self, cast

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import check_sample_weight, is_integer
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.limits import Limits
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import Task, mean_task, read_numbers
from gpu_pasr._core.warnings import warn
from gpu_pasr._estimators.base import PASREstimator
from gpu_pasr._estimators.checking import remembers_warnings
from gpu_pasr._estimators.inputs import native_design, read_points
from gpu_pasr._estimators.options import document_shared_options
from gpu_pasr._inference.scores import pinball_score
from gpu_pasr._methods.base import Method
from gpu_pasr._methods.quantile import QuantileMethod
from gpu_pasr._methods.weighted import warn_if_weights_follow_outcome
from gpu_pasr._nuisance.training import Training

_QUANTILES = (
    "a number strictly between 0 and 1, such as 0.9 for the 90th percentile, or a sequence of them"
)
_FEWEST_ROWS_BEYOND = 5
# Beyond this many deviations from zero, uncentred outcomes would lose digits in float32 sums.
_FAR_FROM_ZERO = 16


@saved
@document_shared_options
class PASRQuantileRegressor(PASREstimator):
    """A quantile regression forest, with confidence intervals for the conditional quantiles.

    Each prediction is one of the training outcomes. The intervals bound the quantiles themselves,
    and not a new outcome. Predictions and bounds are in increasing order along the quantiles.

    Parameters
    ----------
    forest : ForestDesign or None
        None is ``ForestDesign(min_samples_leaf=5)``. Only the native backend grows this forest.
    quantiles : float or increasing sequence of float, default=(0.1, 0.5, 0.9)
        The levels, each between 0 and 1. With one number, results have no axis for the levels.
    {shared_parameters}

    Attributes
    ----------
    quantiles_ : ndarray of shape (k,), or of shape () for one number
    {shared_attributes}
    """

    _target = "quantile"
    _own_settings: ClassVar = {"min_samples_leaf": 5}
    quantiles: Any

    def __init__(
        self,
        forest: ForestDesign | None = None,
        *,
        quantiles: Any = (0.1, 0.5, 0.9),
        n_replicates: int | str = "auto",
        trees_per_forest: int | str = "auto",
        rtol: float | str = "auto",
        floor: str = "auto",
        backend: str = "auto",
        n_jobs: int | None = -1,
        memory_limit: int | str = "auto",
        progress: bool | str = "auto",
        random_state: Any = None,
        keep_forests: bool = False,
        checkpoint: str | os.PathLike[str] | None = None,
        client: Any = None,
    ) -> None:
        self._store_arguments(locals())

    @remembers_warnings
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Grow the forest, fit the outcome's law, and settle the number of replicates.

        Parameters
        ----------
        X : array-like or data frame of shape (n, p)
        y : array-like of shape (n,)
            Continuous, discrete or a mixture of the two.
        sample_weight : array-like of shape (n,), optional
            Weights for the forest. The intervals still concern the real, unweighted outcomes.
        groups : array-like of shape (n,), optional
            A label for each row. Rows of one group may be dependent, and intervals are then for a
            row of a new group.

        Returns
        -------
        self
        """
        levels = read_points(self.quantiles, "quantiles", lambda q: 0 < q < 1, _QUANTILES)
        design = native_design(self._given_or_own_forest, "quantile")
        intake = self._take_in(design, X, y, sample_weight, groups)
        outcomes = read_numbers(y, len(intake.X))
        task = _quantile_task(outcomes, levels)
        problem = intake.problem(task, check_sample_weight(sample_weight, len(outcomes)))
        self._fit(intake, problem, task.to_working_units(outcomes), Limits.of(outcomes))
        self.quantiles_ = levels
        self._warn_of_thin_tails(len(outcomes))
        return self

    def _fit_method(self, training: Training) -> Method:
        remedy = "PASRRegressor(population='weighted') gives that population's outcome intervals."
        warn_if_weights_follow_outcome(training, remedy)
        return QuantileMethod.fit(training)

    @property
    def _method(self) -> QuantileMethod:
        return cast(QuantileMethod, self._fitted.method)

    @property
    def _labels(self) -> np.ndarray | None:
        return self.quantiles_ if self.quantiles_.ndim else None

    def _warn_of_thin_tails(self, n_rows: int) -> None:
        for level in self.quantiles_.ravel():
            if round(n_rows * min(level, 1 - level), 9) < _FEWEST_ROWS_BEYOND:
                warn(
                    f"Fewer than {_FEWEST_ROWS_BEYOND} of the {n_rows:,} rows are expected beyond "
                    f"the {level:g} quantile, so its intervals may cover too rarely. Use more rows "
                    "or a less extreme level."
                )
                break
        needed = self._method.fewest_trees
        if is_integer(self.trees_per_forest) and 2 * self.trees_per_forest_ < needed:
            warn(
                f"trees_per_forest={self.trees_per_forest_} pools too few outcomes for these "
                f"quantiles, which biases the floor and the intervals. Use at least {needed}, or "
                "'auto'."
            )

    def _tidy(self, bounds: Floats) -> Floats:
        """Round bounds to tied outcomes, and sort them along the quantiles.

        The predictions and the truth are in order, so sorting keeps the former inside the bounds,
        and the latter too if it was inside them all.
        """
        task = self._fitted.task
        working = task.to_working_units(bounds)
        rounded = self._method.round_to_ties(working)
        bounds = np.where(rounded == working, bounds, task.to_original_units(rounded))
        return bounds if self._labels is None else np.sort(bounds, axis=1)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of a constant's pinball loss that the forest removes, over the levels.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        y : array-like of shape (m,)
        sample_weight : array-like of shape (m,), optional

        Returns
        -------
        float
            The mean of scikit-learn's `d2_pinball_score` at each level. 1 is perfect.
        """
        predictions = self.predict(X)
        outcomes = read_numbers(y, len(predictions))
        weights = check_sample_weight(sample_weight, len(outcomes))
        columns = predictions.reshape(len(outcomes), -1)
        return pinball_score(outcomes, columns, self.quantiles_.ravel(), weights)


def _quantile_task(y: Floats, levels: Floats) -> Task:
    """Working units that convert without rounding, so that a predicted 3 is exactly 3."""
    deviation = mean_task(y).scale
    middle = float(np.quantile(y, 0.5, method="lower"))
    # The difference of two numbers within a factor of two of each other is exact.
    centre = middle if abs(middle) > _FAR_FROM_ZERO * deviation else 0.0
    scale = math.ldexp(1, math.frexp(deviation)[1] - 1)
    return Task("quantiles", centre=centre, scale=scale, points=tuple(levels.ravel().tolist()))
