"""The parts of the variance."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr.plot import _common as common

_MOST_STEPS = 2000


class VarianceDisplay(common.Display):
    """Each row's variance, stacked by its source, in the order of the totals.

    The legend gives each part's share of the sum over rows. Build one with `from_estimator` or
    `from_predictions`.

    Parameters
    ----------
    covariance_floor, monte_carlo_variance : ndarray of shape (m,)
    noise_variance : ndarray of shape (m,) or None
    name : str
        What the variance is of.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(
        self,
        *,
        covariance_floor: Floats,
        monte_carlo_variance: Floats,
        noise_variance: Floats | None,
        name: str,
    ) -> None:
        self.covariance_floor, self.monte_carlo_variance = covariance_floor, monte_carlo_variance
        self.noise_variance, self.name = noise_variance, name

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, *, label: Any = None, noise: bool = True, ax: Any = None
    ) -> Self:
        """Plot the parts of a fitted model's variance.

        Parameters
        ----------
        estimator : fitted PASR estimator
        X : array-like or data frame of shape (m, p)
        label, noise, ax
            As in `from_predictions`.

        Returns
        -------
        VarianceDisplay
        """
        uncertainty = estimator.predict_uncertainty(X)
        return cls.from_predictions(uncertainty, label=label, noise=noise, ax=ax)

    @classmethod
    def from_predictions(
        cls, uncertainty: Uncertainty, *, label: Any = None, noise: bool = True, ax: Any = None
    ) -> Self:
        """Plot the result of `predict_uncertainty`.

        Parameters
        ----------
        uncertainty : Uncertainty
        label : optional
            The class, quantile level or time to show. Of two classes, the second by default.
        noise : bool, default=True
            Whether to show a regression's noise, which often dwarfs the other parts.
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        VarianceDisplay
        """
        column, name = common.pick_column(uncertainty, label)
        own_noise = uncertainty.noise_variance if noise else None
        return cls(
            covariance_floor=uncertainty.covariance_floor[column],
            monte_carlo_variance=uncertainty.monte_carlo_variance[column],
            noise_variance=None if own_noise is None else own_noise[column],
            name=name if own_noise is None else "prediction error",
        ).plot(ax)

    def _draw(self, ax: Any) -> None:
        parts = [
            ("covariance floor", self.covariance_floor, common.BLUE),
            ("finite number of trees", self.monte_carlo_variance, common.ORANGE),
        ]
        if self.noise_variance is not None:
            parts.append(("the outcome's noise", self.noise_variance, common.GREY))
        total = np.sum([values for _, values, _ in parts], axis=0)
        rows = common.spread_evenly(np.argsort(total, kind="stable"), _MOST_STEPS)
        edges, bottom = np.linspace(0, len(total), len(rows) + 1), np.zeros(len(rows))
        for words, values, colour in parts:
            share = f" ({values.sum() / total.sum():.1%})" if total.any() else ""
            top = bottom + values[rows]
            ax.stairs(top, edges, baseline=bottom, fill=True, color=colour, label=words + share)
            bottom = top
        ax.set(xlim=(0, len(total)), ylim=(0, None))
        ax.locator_params(axis="x", integer=True)
        common.finish(
            ax, "rows in order of total variance", f"variance of the {self.name}", "upper left"
        )
