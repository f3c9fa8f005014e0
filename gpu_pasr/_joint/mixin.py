"""The estimators' methods for joint inference."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._arrays import Floats, from_any_library
from gpu_pasr._checks import check_level
from gpu_pasr._joint.bands import joint_levels
from gpu_pasr._joint.columns import FittedEstimator
from gpu_pasr._joint.covariance import covariance
from gpu_pasr._joint.grid import lay_grid
from gpu_pasr._joint.results import Contrast, PartialDependence
from gpu_pasr._joint.sums import weighted_sums


class JointInferenceMixin(FittedEstimator):
    """Covariances and contrasts of predictions."""

    def predict_covariance(self, X: Any) -> Floats:
        """Return the covariance of the predictions: the floor plus the Monte Carlo term.

        It is symmetric and positive semi-definite, and its diagonal is the square of
        `predict_uncertainty`'s `standard_error`. For the variance of a weighted sum, `contrast` is
        cheaper and more accurate.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)

        Returns
        -------
        ndarray of shape (m, m)
            Two classes share one matrix. For k > 2 classes, or k quantiles or times, the shape is
            (m, m, k).

        Raises
        ------
        MemoryError
            Before any work, if the matrix would not fit in `memory_limit`.
        """
        queries, run = self._prepare(X)
        return self._columns.shape(covariance(self._fitted, queries, self._job(run), run))

    def contrast(self, X: Any, weights: Any, confidence_level: float = 0.95) -> Contrast:
        """Estimate a weighted sum of predictions, and test whether it is zero.

        The interval and the test concern the forest's target, which is the sum's expectation given
        the training X. Under ``method="calibrated"`` they also allow for the estimated gap between
        that target and the truth.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
        weights : array-like of shape (m,), or array-like or sparse matrix of shape (k, m)
            ``[1, -1]`` compares two rows, and ``1 / m`` in every place gives their mean. They are
            matched to the rows by position. k sums cost about as much as one.
        confidence_level : float, default=0.95

        Returns
        -------
        Contrast
            With two classes it concerns the probability of ``classes_[1]``. More classes, and
            quantiles or times, add a last axis.
        """
        level = check_level(confidence_level)
        queries, run = self._prepare(X)
        if hasattr(weights, "__cuda_array_interface__"):
            weights = from_any_library(weights)
        matrix = _read_weights(weights, len(queries))
        sums = weighted_sums(self._fitted, queries, matrix, self._job(run), run)

        def shaped(values: Floats) -> Any:
            values = self._columns.shape(values)
            return values if np.ndim(weights) == 2 else values[0]

        lower, upper = sums.bounds(level)
        return Contrast(
            estimate=shaped(sums.estimate),
            standard_error=shaped(sums.standard_error),
            lower=shaped(lower),
            upper=shaped(upper),
            p_value=shaped(sums.p_value()),
            degrees_of_freedom=shaped(sums.degrees),
            bias=None if sums.bias is None else shaped(sums.bias),
            confidence_level=level,
            labels=self._columns.labels,
        )

    def partial_dependence(
        self, X: Any, feature: str | int, confidence_level: float = 0.95, *, grid: Any = 20
    ) -> PartialDependence:
        """Return the mean prediction over X as one feature is varied, with confidence bands.

        Parameters
        ----------
        X : array-like or data frame of shape (m, p)
            The rows to average over. Each is predicted at every grid value, so a few hundred are
            usually enough.
        feature : str or int
            The label of a column that `fit` was given, or else its position.
        confidence_level : float, default=0.95
        grid : int or array-like of shape (g,), default=20
            The values to set the feature to. A number takes at most that many of its values in X,
            between the 5th and 95th percentiles if there are more; or all of its categories.

        Returns
        -------
        PartialDependence
            Classes are treated as in `contrast`.
        """
        level = check_level(confidence_level)
        rows, run = self._prepare(X)
        fitted, shape = self._fitted, self._columns.shape
        laid = lay_grid(X, feature, grid, fitted.features, type(self).__name__, run)
        queries, run = self._prepare(laid.table)
        means = sparse.kron(sparse.identity(len(laid.values)), np.full(len(rows), 1 / len(rows)))
        sums = weighted_sums(fitted, queries, means, self._job(run), run)
        lower, upper = sums.bounds(level)
        lowest, highest = sums.bounds(
            *joint_levels([sums.replicates], [level], fitted.plan.key, run)
        )
        return PartialDependence(
            feature=laid.feature,
            grid=laid.values,
            is_categorical=laid.is_categorical,
            estimate=shape(sums.estimate),
            standard_error=shape(sums.standard_error),
            lower=shape(lower),
            upper=shape(upper),
            simultaneous_lower=shape(lowest),
            simultaneous_upper=shape(highest),
            bias=None if sums.bias is None else shape(sums.bias),
            confidence_level=level,
            labels=self._columns.labels,
        )


def _read_weights(weights: Any, n_rows: int) -> sparse.csc_array:
    """Return shape (k, n_rows)."""
    try:
        if np.iscomplexobj(weights) or np.ma.is_masked(weights):
            raise TypeError("they are complex or masked")
        values = weights if sparse.issparse(weights) else np.asarray(weights, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"weights must be an array of real numbers ({error}).") from None
    if values.ndim not in (1, 2) or values.shape[-1] != n_rows or 0 in values.shape:
        raise ValueError(
            f"weights must have shape ({n_rows},) or (k, {n_rows}), one for each row of X; got "
            f"shape {values.shape}."
        )
    matrix = sparse.csc_array(values.reshape(-1, n_rows), dtype=np.float64)
    if not np.isfinite(matrix.data).all():
        raise ValueError("weights contains NaN or infinity. Give a row weight 0 to leave it out.")
    return matrix
