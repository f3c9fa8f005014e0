"""Coverage against the confidence level."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
from scipy.stats import binom
from sklearn.base import is_classifier

from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._core.checks import check_levels
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr.plot import _common as common

_LEVELS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)


class CoverageDisplay(common.Display):
    """The share of values inside their intervals, at each confidence level.

    Build one with `from_estimator` or `from_predictions`.

    Parameters
    ----------
    confidence_levels, coverage : ndarray of shape (n_levels,)
    n_rows : int or None
        The number of independent values, for a band that shows chance. None draws no band.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(self, *, confidence_levels: Floats, coverage: Floats, n_rows: int | None) -> None:
        self.confidence_levels, self.coverage, self.n_rows = confidence_levels, coverage, n_rows

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, confidence_levels: Any = _LEVELS, ax: Any = None
    ) -> Self:
        """Plot how often a regressor's intervals hold new outcomes.

        Parameters
        ----------
        estimator : fitted PASRRegressor
        X : array-like or data frame of shape (m, p)
            Rows that the model was not fitted on.
        y : array-like of shape (m,)
        confidence_levels : sequence of float, default=(0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.95)
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        CoverageDisplay
        """
        if not isinstance(estimator, PASRRegressor):
            subject = "a probability" if is_classifier(estimator) else "a quantity"
            raise ValueError(
                f"{type(estimator).__name__}'s intervals are for {subject} that is never observed, "
                "so y cannot show their coverage. If a simulation gives you the true values, pass "
                "them to CoverageDisplay.from_predictions."
            )
        levels = check_levels(confidence_levels)
        return cls.from_predictions(y, estimator.predict_interval(X, levels), levels, ax=ax)

    @classmethod
    def from_predictions(
        cls, y: Any, intervals: Any, confidence_levels: Any, *, band: bool = True, ax: Any = None
    ) -> Self:
        """Plot the result of ``predict_interval(X, confidence_levels)``.

        Parameters
        ----------
        y : array-like of shape (m,) or (m, k)
            What the intervals are for: outcomes, or a simulation's true means or probabilities.
        intervals : array-like of shape (m, 2, n_levels) or (m, k, 2, n_levels)
        confidence_levels : sequence of float
        band : bool, default=True
            Whether to show the range of chance for independent rows. One forest's errors in a mean
            or a probability are not independent, so pass False for those.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        CoverageDisplay
        """
        levels, bounds = np.array(check_levels(confidence_levels)), from_any_library(intervals)
        if bounds.ndim not in (3, 4) or bounds.shape[-2:] != (2, len(levels)) or not len(bounds):
            raise ValueError(
                f"intervals must have shape (m, 2, {len(levels)}) or (m, k, 2, {len(levels)}), as "
                f"predict_interval gives for a list of levels; got {bounds.shape}."
            )
        bounds = common.read_values(bounds, bounds.shape, "intervals")
        name = "y" if bounds.ndim == 3 else "y, the true value for each column and not a label,"
        truth = common.read_values(y, bounds.shape[:-2], name)[..., None]
        inside = (bounds[..., 0, :] <= truth) & (truth <= bounds[..., 1, :])
        order = np.argsort(levels)
        return cls(
            confidence_levels=levels[order],
            coverage=inside.reshape(-1, len(levels)).mean(axis=0)[order],
            n_rows=len(bounds) if band and bounds.ndim == 3 else None,
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        grid = np.linspace(max(0, self.confidence_levels.min() - 0.05), 1, 100)
        if self.n_rows is not None:
            lower, upper = np.divide(binom.interval(0.95, self.n_rows, grid), self.n_rows)
            words = f"95% range of chance for {self.n_rows:,} rows"
            ax.fill_between(grid, lower, upper, color=common.GREY, alpha=0.4, lw=0, label=words)
        ax.plot(grid, grid, color=common.INK, linestyle="--", linewidth=1, label="as promised")
        ax.plot(self.confidence_levels, self.coverage, "o-", color=common.BLUE, label="observed")
        ax.set_xlim(grid[0], 1)
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
        common.finish(ax, "confidence level", "share inside the interval", "best")
