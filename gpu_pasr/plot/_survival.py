"""Survival curves with their bands."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr.plot import _common as common

_COLOURS = (common.BLUE, common.ORANGE, common.INK, common.GREEN, common.PURPLE)
_MARKERS, _OUTLINES = "os", ("--", ":")
_TOTAL_SHADE = 0.18
_MOST_ROWS = len(_COLOURS) * len(_MARKERS)
_MOST_TIMES_AS_POINTS = 4


class SurvivalDisplay(common.Display):
    """Each row's survival curve, with its pointwise confidence band.

    Curves start from 1 at time 0, and times are joined by straight lines. A band is outlined in
    its curve's colour. Four times or fewer get bars instead.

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
        # Bars at one time stand side by side.
        offsets = as_points * 0.015 * times[-1] * (np.arange(n_rows) - (n_rows - 1) / 2)
        for row, (name, offset) in enumerate(zip(names, offsets, strict=True)):
            x, colour = np.r_[0, times + offset], _COLOURS[row % len(_COLOURS)]
            curve, lower, upper = (
                np.r_[1, values[row]] for values in (result.prediction, result.lower, result.upper)
            )
            lap = row // len(_COLOURS)
            ax.plot(
                x,
                curve,
                color=colour,
                linestyle=":" if as_points else "-",
                linewidth=1 if as_points else 2,
                marker=_MARKERS[lap],
                markersize=6 if as_points else 4,
                markevery=slice(1, None),
                # The space keeps a label that starts with an underscore in the legend.
                label=" " + common.wrapped(name).replace("\n", "\n "),
            )
            if as_points:
                ax.vlines(x[1:], lower[1:], upper[1:], color=colour, alpha=0.5, linewidth=3)
                continue
            # Shades that overlap make new colours, so together they stay faint.
            ax.fill_between(x, lower, upper, color=colour, alpha=_TOTAL_SHADE / n_rows, lw=0)
            ax.plot(x, np.c_[lower, upper], color=colour, linestyle=_OUTLINES[lap], linewidth=1)
        ax.set_ylim(-0.02, 1.02)
        ax.set_xlim(left=min(0, times[0] + offsets[0]))
        level = f"{100 * result.confidence_level:g}%"
        common.finish(ax, "Time", f"Survival, with {level} pointwise bounds", "beside")
