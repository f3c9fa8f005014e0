"""The estimators' methods for joint inference."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from gpu_pasr._core.arrays import Floats
from gpu_pasr._inference.fitted import Call
from gpu_pasr._inference.joint import contrasts
from gpu_pasr._inference.joint.covariance import covariance
from gpu_pasr._inference.joint.results import Contrast, PartialDependence


class JointInferenceMixin:
    """Covariances and contrasts of predictions."""

    _call: Callable[[], Call]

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
        return covariance(self._call(), X)

    def contrast(self, X: Any, weights: Any, confidence_level: float = 0.95) -> Contrast:
        """Estimate a weighted sum of predictions, and test whether it is zero.

        Report the result's `corrected`, from which the forest's smoothing bias is taken out. The
        interval and the test concern the same sum of the true values.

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
        return contrasts.contrast(self._call(), X, weights, confidence_level)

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
        return contrasts.partial_dependence(self._call(), X, feature, confidence_level, grid)
