"""Survival curves with their bands."""

from __future__ import annotations

from typing import Any, Self

import matplotlib.pyplot as plt
import numpy as np

from gpu_pasr._uncertainty import Uncertainty

_MOST_ROWS = 10  # the colours repeat after this
_MOST_TIMES_AS_POINTS = 4


class SurvivalDisplay:
    """Each row's survival curve, with its pointwise confidence band.

    Parameters
    ----------
    uncertainty : Uncertainty
        The result of `PASRSurvival.predict_uncertainty` on at most 10 rows, for a sequence of
        times. The legend names the rows by their index.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(self, uncertainty: Uncertainty) -> None:
        if not isinstance(uncertainty, Uncertainty) or uncertainty.target != "survival":
            raise TypeError("uncertainty must be the result of PASRSurvival.predict_uncertainty.")
        if uncertainty.labels is None:
            raise ValueError("A curve needs a sequence of times. Fit with times=[...] or None.")
        if (n_rows := len(uncertainty.prediction)) > _MOST_ROWS:
            raise ValueError(
                f"At most {_MOST_ROWS} curves can be told apart; got {n_rows:,} rows. Choose a few."
            )
        self.uncertainty = uncertainty

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, confidence_level: float = 0.95, *, ax: Any = None
    ) -> Self:
        """Compute the curves of a few rows, and draw them.

        Parameters
        ----------
        estimator : a fitted PASRSurvival
        X : array-like or data frame of shape (m, p)
            At most 10 rows.
        confidence_level : float, default=0.95
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        SurvivalDisplay
        """
        return cls(estimator.predict_uncertainty(X, confidence_level)).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw the curves, joined by straight lines; with four times or fewer, points with bars.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            By default a new figure is made.

        Returns
        -------
        self
        """
        result = self.uncertainty
        if ax is None:
            _, ax = plt.subplots(layout="constrained")
        times, n_rows = np.asarray(result.labels), len(result.prediction)
        as_points = len(times) <= _MOST_TIMES_AS_POINTS
        draw = ax.vlines if as_points else ax.fill_between
        lines = []
        for row in range(n_rows):
            # Bars at one time stand side by side.
            x = times + as_points * 0.015 * times[-1] * (row - (n_rows - 1) / 2)
            lines += ax.plot(x, result.prediction[row], "o" if as_points else ".-")
            style = {"color": lines[-1].get_color(), "linewidth": 5 if as_points else 0}
            draw(x, result.lower[row], result.upper[row], alpha=0.25, **style)
        names = [f"Row {row}" for row in range(n_rows)] if result.index is None else result.index
        title = f"{100 * result.confidence_level:g}% pointwise"
        for text in ax.legend(lines, list(map(str, names)), title=title).get_texts():
            text.set_parse_math(False)
        ax.set(xlabel="Time", ylabel="Survival probability", ylim=(-0.02, 1.02))
        ax.set_xlim(left=min(0, lines[0].get_xdata()[0]))
        self.ax_, self.figure_ = ax, ax.figure
        return self
