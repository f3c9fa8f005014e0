"""Survival curves with their bands."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr.plot._common import BLUE, INK, ORANGE, SKY, VERMILION, Display, finish

_COLOURS = (BLUE, ORANGE, INK, VERMILION, SKY)
_MARKERS = "os"
_MOST_ROWS = len(_COLOURS) * len(_MARKERS)
_MOST_TIMES_AS_POINTS = 4


class SurvivalDisplay(Display):
    """Each row's survival curve, with its pointwise confidence band.

    Times are joined by straight lines; four times or fewer are drawn as points with bars.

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

    def _draw(self, ax: Any) -> None:
        result = self.uncertainty
        times, n_rows = np.asarray(result.labels), len(result.prediction)
        names = [f"Row {row}" for row in range(n_rows)] if result.index is None else result.index
        as_points = len(times) <= _MOST_TIMES_AS_POINTS
        draw = ax.vlines if as_points else ax.fill_between
        # Bars at one time stand side by side.
        offsets = as_points * 0.015 * times[-1] * (np.arange(n_rows) - (n_rows - 1) / 2)
        for row, (name, offset) in enumerate(zip(names, offsets, strict=True)):
            x, colour = times + offset, _COLOURS[row % len(_COLOURS)]
            style = _MARKERS[row // len(_COLOURS)] + ("" if as_points else "-")
            # A legend leaves out a label that starts with an underscore.
            label = f" {name}" if str(name).startswith("_") else str(name)
            size = 6 if as_points else 3
            ax.plot(x, result.prediction[row], style, color=colour, markersize=size, label=label)
            band = {"color": colour, "alpha": 0.25, "linewidth": 5 if as_points else 0}
            draw(x, result.lower[row], result.upper[row], **band)
        ax.set_ylim(-0.02, 1.02)
        ax.set_xlim(left=min(0, times[0] + offsets[0]))
        level = f"{100 * result.confidence_level:g}%"
        finish(ax, "Time", f"Survival probability, with {level} pointwise bounds", "best")
