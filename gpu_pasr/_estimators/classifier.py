"""Class probabilities."""

from __future__ import annotations

import os
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin

from gpu_pasr._core.arrays import Floats, Indices, from_any_library
from gpu_pasr._core.checks import check_choice, check_sample_weight
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import classes_task, read_classes, read_column
from gpu_pasr._core.warnings import warn
from gpu_pasr._estimators.base import PASREstimator
from gpu_pasr._estimators.checking import remembers_warnings
from gpu_pasr._estimators.diagnostics import DiagnosticsMixin
from gpu_pasr._estimators.effects import EffectsMixin
from gpu_pasr._estimators.options import document_shared_options
from gpu_pasr._inference import pointwise
from gpu_pasr._methods.base import Method
from gpu_pasr._methods.paper import PaperClassification
from gpu_pasr._methods.weighted import check_population, fit_classes
from gpu_pasr._nuisance.training import Training
from gpu_pasr._nuisance.user_models import check_user_model
from gpu_pasr._tables.columns import quoted_list


@saved
@document_shared_options
class PASRClassifier(ClassifierMixin, DiagnosticsMixin, EffectsMixin, PASREstimator):
    """A probability forest with intervals for its probabilities.

    Parameters
    ----------
    forest : ForestDesign, a scikit-learn, cuML or XGBoost forest, or None
        None is ``ForestDesign()``. A pipeline or search object that ends in a forest also works.
    method : {"calibrated", "paper"}, default="calibrated"
        "paper" follows the paper's text, and its intervals cover too rarely at new rows.
    prefit : bool, default=False
        Whether `forest` is already fitted, on the data that `fit` will be given.
    {shared_parameters}
    class_weight : dict, "balanced" or None
        As in scikit-learn's forests, for a `ForestDesign`. A library's forest brings its own.
    mean_model : scikit-learn classifier or None
        A model for the calibrated law's probabilities, in place of the built-in one. It is cloned
        and cross-fitted on the forest's features.
    population : {"sample", "weighted"} or None, default=None
        What the intervals are for, if there are weights: rows like the training rows, or the
        population that the weights describe. None is "sample", with a warning if `sample_weight`
        depends on y.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
    {shared_attributes}
    """

    _target = "probability"
    method: str
    prefit: bool
    population: str | None = None  # as a default too, for pickles from before it existed
    class_weight: dict[Any, float] | str | None
    mean_model: Any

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
        class_weight: dict[Any, float] | str | None = None,
        mean_model: Any = None,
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
            Labels of any one type.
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
        if self.method == "paper" and self.mean_model is not None:
            raise ValueError("mean_model needs method='calibrated'.")
        check_user_model("mean_model", self.mean_model, "predict_proba")
        check_population(self.population, self.method)
        intake = self._take_in(self.forest, X, y, sample_weight, groups, self.prefit)
        labels, codes = read_classes(y, len(intake.X))
        weights = check_sample_weight(sample_weight, len(codes))
        problem = intake.problem(classes_task(len(labels)), weights, labels, self.class_weight)
        self._fit(intake, problem, codes)
        self.classes_ = labels
        return self

    def _fit_method(self, training: Training) -> Method:
        if self.method == "paper":
            return PaperClassification.fit(training)
        return fit_classes(training, self.population, self.mean_model)

    @property
    def _labels(self) -> np.ndarray:
        return self.classes_

    def _read_held_out(
        self, outcome: tuple[Any, ...], queries: Floats, groups: Indices | None
    ) -> Floats:
        """A class that was not in training gets the code -1."""
        labels = read_column(outcome[0], len(queries), "y")
        codes = pd.Index(self.classes_.tolist(), dtype=object).get_indexer(labels.tolist())
        if unseen := pd.unique(labels[codes < 0]).tolist():
            message = (
                f"y has labels that are not among the classes {quoted_list(self.classes_.tolist())}"
                f": {quoted_list(unseen)}."
            )
            if (codes < 0).all():
                raise ValueError(f"{message} Give y the labels and the type that it had in fit.")
            warn(f"{message} Those rows count against every class.")
        return codes.astype(np.float64)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        ndarray of shape (m,)
        """
        most_probable = pointwise.predict(self._call(), X).argmax(axis=1)
        return self.classes_[most_probable]

    def predict_proba(self, X: Any) -> Floats:
        """Return the deployed forest's probabilities, in the order of `classes_`.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        ndarray of shape (m, n_classes)
        """
        return pointwise.predict(self._call(), X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of rows whose class `predict` gets right.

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
