"""Regression."""

from __future__ import annotations

import copy
import dataclasses
import os
from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.utils.validation import check_is_fitted

from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._core.checks import check_choice, check_sample_weight
from gpu_pasr._core.limits import Limits
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import mean_task, read_numbers
from gpu_pasr._estimators.base import PASREstimator
from gpu_pasr._estimators.checking import remembers_warnings
from gpu_pasr._estimators.diagnostics import DiagnosticsMixin
from gpu_pasr._estimators.effects import EffectsMixin
from gpu_pasr._estimators.options import document_shared_options
from gpu_pasr._inference import out_of_bag, pointwise
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr._methods.base import Method
from gpu_pasr._methods.paper import PaperRegression
from gpu_pasr._methods.weighted import check_population, fit_regression
from gpu_pasr._nuisance.training import Training
from gpu_pasr._nuisance.user_models import check_user_model

_TARGETS = ("outcome", "mean")


@saved
@document_shared_options
class PASRRegressor(RegressorMixin, DiagnosticsMixin, EffectsMixin, PASREstimator):
    """A regression forest with intervals, and the parts of its variance.

    Parameters
    ----------
    forest : ForestDesign, a scikit-learn, cuML or XGBoost forest, or None
        None is ``ForestDesign()``. It may be in a pipeline, a search object or a
        `TransformedTargetRegressor`.
    method : {"calibrated", "paper"}, default="calibrated"
        "paper" follows the paper's text, and its intervals cover too rarely at new rows.
    prefit : bool, default=False
        Whether `forest` is already fitted, on the data that `fit` will be given.
    {shared_parameters}
    mean_model, variance_model : scikit-learn regressor or None
        Models for the calibrated law's mean and variance, in place of the built-in ones. They are
        cloned and cross-fitted on the forest's features: one to y, one to its squared residuals.
    population : {"sample", "weighted"} or None, default=None
        What the intervals are for, if there are weights: rows like the training rows, or the
        population that the weights describe. None is "sample", with a warning if `sample_weight`
        depends on y.

    Attributes
    ----------
    {shared_attributes}
    """

    _target = "outcome"
    method: str
    prefit: bool
    population: str | None = None  # as a default too, for pickles from before it existed
    mean_model: Any
    variance_model: Any

    def __init__(
        self,
        forest: Any = None,
        *,
        method: str = "calibrated",
        prefit: bool = False,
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
        mean_model: Any = None,
        variance_model: Any = None,
        population: str | None = None,
    ) -> None:
        self._store_arguments(locals())

    @remembers_warnings
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Grow the forest, fit the outcome's law, and settle the number of replicates.

        Parameters
        ----------
        X : array-like or data frame of shape (n, p)
        y : array-like of shape (n,)
        sample_weight : array-like of shape (n,), optional
            Weights for the forest. `population` says whether the intervals follow them too.
        groups : array-like of shape (n,), optional
            A label for each row. Rows of one group may be dependent, and intervals are then for a
            row of a new group.

        Returns
        -------
        self
        """
        check_choice("method", self.method, ("calibrated", "paper"))
        if self.method == "paper" and (self.mean_model, self.variance_model) != (None, None):
            raise ValueError("mean_model and variance_model need method='calibrated'.")
        check_user_model("mean_model", self.mean_model, "predict")
        check_user_model("variance_model", self.variance_model, "predict")
        check_population(self.population, self.method)
        intake = self._take_in(self.forest, X, y, sample_weight, groups, self.prefit)
        outcomes = read_numbers(intake.y, len(intake.X))
        task = mean_task(outcomes)
        problem = intake.problem(task, check_sample_weight(sample_weight, len(outcomes)))
        self._fit(intake, problem, task.to_working_units(outcomes), Limits.of(outcomes))
        return self

    def _fit_method(self, training: Training) -> Method:
        if self.method == "paper":
            return PaperRegression.fit(training)
        return fit_regression(training, self.population, self.mean_model, self.variance_model)

    def on_transformed_scale(self) -> Self:
        """Return this model with its results on the scale that the forest is grown on.

        Inside a `TransformedTargetRegressor`, means and contrasts are known only on that scale.

        Returns
        -------
        PASRRegressor
            Fitted, and sharing this one's forests. Its `score` and `evaluate` take a transformed y.
        """
        check_is_fitted(self)
        model = copy.copy(self)
        model.client = self.client
        model._fitted = dataclasses.replace(self._fitted, target_scale=None)
        return model

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the coefficient of determination of `predict`.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        y : array-like of shape (m,)
        sample_weight : array-like of shape (m,), optional

        Returns
        -------
        float
        """
        y = from_any_library(y)  # scikit-learn cannot read a device array
        return super().score(X, y, check_sample_weight(sample_weight, len(y)))

    def predict_interval(
        self,
        X: Any,
        confidence_level: Any = 0.95,
        *,
        target: str = "outcome",
        simultaneous: bool = False,
    ) -> Floats:
        """Return lower and upper bounds.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        confidence_level : float or sequence of float, default=0.95
        target : {"outcome", "mean"}, default="outcome"
            A new outcome at each row, or the conditional mean there.
        simultaneous : bool, default=False
            Whether the level holds for all rows at once. Needs ``target="mean"``.

        Returns
        -------
        ndarray of shape (m, 2), or (m, 2, n_levels) for a sequence of levels
        """
        check_choice("target", target, _TARGETS)
        if simultaneous and target == "outcome":
            raise ValueError("Simultaneous bands are for the conditional mean; pass target='mean'.")
        return pointwise.interval(self._call(target), X, confidence_level, target, simultaneous)

    def predict_uncertainty(
        self, X: Any, confidence_level: float = 0.95, *, target: str = "outcome"
    ) -> Uncertainty:
        """Return predictions, bounds and the parts of the variance.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        confidence_level : float, default=0.95
        target : {"outcome", "mean"}, default="outcome"

        Returns
        -------
        Uncertainty
            With arrays of shape (m,).
        """
        check_choice("target", target, _TARGETS)
        return pointwise.uncertainty(self._call(target), X, confidence_level, target)

    def oob_uncertainty(
        self, confidence_level: float = 0.95, *, target: str = "outcome"
    ) -> Uncertainty:
        """Return `predict_uncertainty` for the training rows, each judged as if it were new.

        It grows the replicates once for each of five folds, even if the floor is learned.

        Parameters
        ----------
        confidence_level : float, default=0.95
        target : {"outcome", "mean"}, default="outcome"

        Returns
        -------
        Uncertainty
            With arrays of shape (n,), in the order of the training rows and with their index.
        """
        check_choice("target", target, _TARGETS)
        return out_of_bag.uncertainty(self._call(target), confidence_level, target)
