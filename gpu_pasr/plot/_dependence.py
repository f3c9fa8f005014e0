"""A partial-dependence curve with its bands."""

from __future__ import annotations

from typing import Any, Self

import numpy as np
import pandas as pd

from gpu_pasr._inference.joint.results import PartialDependence
from gpu_pasr.plot import _common as common

_COLOURS = (common.BLUE, common.VERMILION, common.ORANGE, common.SKY, common.INK)
_LETTERS_ACROSS = 36


class PartialDependenceDisplay(common.Display):
    """A partial-dependence curve, with its pointwise and simultaneous bands.

    Categories get a point with bars each. There is one curve for each label.

    Parameters
    ----------
    dependence : PartialDependence
        The result of an estimator's `partial_dependence`.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(self, dependence: PartialDependence) -> None:
        if not isinstance(dependence, PartialDependence):
            raise TypeError(
                "dependence must be the result of model.partial_dependence(X, feature); got "
                f"{type(dependence).__name__}."
            )
        self.dependence = dependence

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        feature: str | int,
        confidence_level: float = 0.95,
        *,
        grid: Any = 20,
        ax: Any = None,
    ) -> Self:
        """Compute the curve, with the arguments of `partial_dependence`, and draw it.

        Parameters
        ----------
        estimator : a fitted gpu_pasr estimator
        X : array-like or data frame of shape (m, p)
        feature : str or int
        confidence_level : float, default=0.95
        grid : int or array-like of shape (g,), default=20
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        PartialDependenceDisplay
        """
        return cls(estimator.partial_dependence(X, feature, confidence_level, grid=grid)).plot(ax)

    def _draw(self, ax: Any) -> None:
        result = self.dependence
        labels = ["partial dependence"] if result.labels is None else list(map(str, result.labels))
        as_points = result.is_categorical or not _fits_an_axis(result.grid)
        order = np.arange(len(result.grid)) if as_points else np.argsort(result.grid)
        curve = "estimate" if result.corrected is None else "corrected"
        names = (curve, "lower", "upper", "simultaneous_lower", "simultaneous_upper")
        arrays = np.reshape([getattr(result, name)[order] for name in names], (5, len(order), -1))
        draw, width = (ax.vlines, 8) if as_points else (ax.fill_between, 0)
        for column, label in enumerate(labels):
            estimate, lower, upper, lowest, highest = arrays[..., column]
            offset = 0.6 * ((column + 0.5) / len(labels) - 0.5)
            x = order + offset if as_points else result.grid[order]
            colour = _COLOURS[column] if len(labels) <= len(_COLOURS) else f"C{column}"
            # The space keeps a label that starts with an underscore in the legend.
            ax.plot(x, estimate, "o" if as_points else "-", color=colour, label=f" {label}")
            pointwise = draw(x, lower, upper, color=colour, alpha=0.35, lw=width)
            simultaneous = draw(x, lowest, highest, color=colour, alpha=0.15, lw=width)
        pointwise.set_label(f" {100 * result.confidence_level:g}% pointwise")
        simultaneous.set_label(f" {100 * result.confidence_level:g}% simultaneous")
        if as_points:
            levels = list(map(str, result.grid))
            is_long = len(levels) * max(map(len, levels)) > _LETTERS_ACROSS
            ax.set_xticks(order, levels, rotation=90 if is_long else 0, **common.LITERAL)
            ax.set_xlim(-0.5, len(order) - 0.5)
        elif ax.xaxis.have_units():  # dates
            ax.tick_params(axis="x", labelrotation=90)
        name = result.feature if isinstance(result.feature, str) else f"feature {result.feature}"
        is_crowded = as_points or len(labels) > 1
        common.finish(ax, name, "partial dependence", "beside" if is_crowded else "best")


def _fits_an_axis(grid: np.ndarray) -> bool:
    """Whether there are several values, all of them numbers or dates."""
    is_text = isinstance(grid[0], str)
    return len(grid) > 1 and not (pd.isna(grid).any() or grid.dtype.kind == "m" or is_text)
