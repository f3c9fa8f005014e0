"""The parts of the variance."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from gpu_pasr._core.arrays import Floats
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr.plot import _common as common

_MOST_STEPS = 2000
_LIGHT_GREY = "#DDDDDD"


class VarianceDisplay(common.Display):
    """Each source's share of each row's variance, and the totals as a line, in their order.

    The totals have a log axis of their own, since they often differ a thousandfold. The legend
    gives each part's share of the sum over rows. Build one with `from_estimator` or
    `from_predictions`.

    Parameters
    ----------
    covariance_floor, monte_carlo_variance : ndarray of shape (m,)
    noise_variance : ndarray of shape (m,) or None
    name : str
        What the variance is of.

    Attributes
    ----------
    ax_, total_ax_ : matplotlib.axes.Axes
        The shares, and the totals.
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
            ("covariance floor", self.covariance_floor, common.SKY),
            ("finite number of trees", self.monte_carlo_variance, common.ORANGE),
        ]
        if self.noise_variance is not None:
            parts.append(("the outcome's noise", self.noise_variance, _LIGHT_GREY))
        total = np.sum([values for _, values, _ in parts], axis=0)
        rows = common.spread_evenly(np.argsort(total, kind="stable"), _MOST_STEPS)
        edges, bottom = np.linspace(0, len(total), len(rows) + 1), np.zeros(len(rows))
        totals = np.where(total[rows] > 0, total[rows], np.nan)
        for words, values, colour in parts:
            share = f" ({values.sum() / total.sum():.1%})" if total.any() else ""
            top = bottom + np.nan_to_num(values[rows] / totals)
            ax.stairs(top, edges, baseline=bottom, fill=True, color=colour, label=words + share)
            bottom = top
        ax.set(xlim=(0, len(total)), ylim=(0, 1))
        ax.yaxis.set_major_formatter("{x:.0%}")
        ax.locator_params(axis="x", integer=True)

        self.total_ax_ = ax.twinx()
        line = self.total_ax_.stairs(totals, edges, baseline=None, color=common.INK, linewidth=1.5)
        line.set_label("total (right axis)")
        if total.any():
            self.total_ax_.set_ylim(np.nanmin(totals) / 2.5, 2.5 * np.nanmax(totals))
            common.use_log_axis(self.total_ax_)
        self.total_ax_.set_ylabel("total variance")
        self.total_ax_.spines["top"].set_visible(False)
        n_zero = np.count_nonzero(total == 0)
        common.finish(
            ax,
            "rows in order of total variance" + (f" ({n_zero:,} with none)" if n_zero else ""),
            f"share of the variance\nof the {self.name}",
            "above",
            handles=[*ax.get_legend_handles_labels()[0], line],
            ncols=2,
            fontsize="small",
            columnspacing=1,
            handlelength=1.2,
        )
