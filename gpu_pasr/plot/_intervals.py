"""Intervals against observations."""

from __future__ import annotations

from typing import Any, Self

import numpy as np

from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._core.checks import check_count, check_level
from gpu_pasr._estimators.regressor import PASRRegressor
from gpu_pasr._inference.uncertainty import Uncertainty
from gpu_pasr.plot import _common as common

_INTERVAL_WORDS = {"outcome": "a new outcome", "effect": "the effect"}


class IntervalDisplay:
    """Each row's interval, in the order of the predictions, with what was observed.

    Build one with `from_estimator` or `from_predictions`.

    Parameters
    ----------
    prediction, lower, upper : ndarray of shape (m,)
    y : ndarray of shape (m,) or None
        The outcomes; for a class, whether each row had it.
    confidence_level : float
    target : str
        As in `Uncertainty`. Only for "outcome" are observations counted as inside or outside.
    name : str
        The label of the vertical axis.

    Attributes
    ----------
    ax_ : matplotlib.axes.Axes
    figure_ : matplotlib.figure.Figure
    """

    def __init__(
        self,
        *,
        prediction: Floats,
        lower: Floats,
        upper: Floats,
        y: Floats | None,
        confidence_level: float,
        target: str,
        name: str,
    ) -> None:
        self.prediction, self.lower, self.upper, self.y = prediction, lower, upper, y
        self.confidence_level, self.target, self.name = confidence_level, target, name

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        confidence_level: float = 0.95,
        label: Any = None,
        max_rows: int = 150,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted model's intervals.

        Parameters
        ----------
        estimator : fitted PASR estimator
        X : array-like or data frame of shape (m, p)
            Rows that the model was not fitted on.
        y : array-like of shape (m,), optional
        confidence_level : float, default=0.95
        label, max_rows, ax
            As in `from_predictions`.

        Returns
        -------
        IntervalDisplay
        """
        level = check_level(confidence_level)
        if not isinstance(estimator, PASRRegressor) or label is not None:
            uncertainty = estimator.predict_uncertainty(X, level)
            return cls.from_predictions(y, uncertainty, label=label, max_rows=max_rows, ax=ax)
        # These bounds usually need no replicates, unlike the parts of the variance.
        lower, upper = estimator.predict_interval(X, level).T
        return cls(
            prediction=estimator.predict(X),
            lower=lower,
            upper=upper,
            y=None if y is None else common.read_values(y, lower.shape, "y"),
            confidence_level=level,
            target="outcome",
            name=_name_of(y),
        ).plot(ax, max_rows=max_rows)

    @classmethod
    def from_predictions(
        cls,
        y: Any,
        uncertainty: Uncertainty,
        *,
        label: Any = None,
        max_rows: int = 150,
        ax: Any = None,
    ) -> Self:
        """Plot the result of `predict_uncertainty`.

        Parameters
        ----------
        y : array-like of shape (m,) or None
        uncertainty : Uncertainty
        label : optional
            The class, quantile level or time to show. Of two classes, the second by default.
        max_rows, ax
            As in `plot`.

        Returns
        -------
        IntervalDisplay
        """
        column, name = common.pick_column(uncertainty, label)
        prediction, target = uncertainty.prediction[column], uncertainty.target
        if uncertainty.prediction.ndim == 1:
            name = "treatment effect" if target == "effect" else _name_of(y)
        if y is not None:
            if target in ("survival", "effect"):
                raise ValueError(f"No row's {target} is observed, so pass y=None.")
            if target == "probability" and uncertainty.labels is not None:
                y = _has_class(y, uncertainty.labels, column[1])
            y = common.read_values(y, prediction.shape, "y")
        return cls(
            prediction=prediction,
            lower=uncertainty.lower[column],
            upper=uncertainty.upper[column],
            y=y,
            confidence_level=uncertainty.confidence_level,
            target=target,
            name=name,
        ).plot(ax, max_rows=max_rows)

    def plot(self, ax: Any = None, *, max_rows: int = 150) -> Self:
        """Draw the picture.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
        max_rows : int, default=150
            The most rows to draw, evenly spaced in rank. The legend's shares count every row.

        Returns
        -------
        self
        """
        order = np.argsort(self.prediction, kind="stable")
        ranks = common.spread_evenly(np.arange(len(order)), check_count("max_rows", max_rows, 1))
        rows, places = order[ranks], ranks + 1
        ax = common.get_axes(ax)
        subject = _INTERVAL_WORDS.get(self.target, f"the {self.target}")
        ax.vlines(
            places,
            self.lower[rows],
            self.upper[rows],
            color=common.SKY,
            alpha=0.6,
            linewidth=np.clip(250 / len(rows), 0.5, 6),
            label=f"{100 * self.confidence_level:g}% interval for {subject}",
        )
        marker = "_" if len(rows) < 30 else ""
        ax.plot(places, self.prediction[rows], color=common.BLUE, marker=marker, label="prediction")
        if self.y is not None:
            self._draw_observations(ax, self.y, rows, places)
        ax.locator_params(axis="x", integer=True)
        shown = f" ({len(rows):,} of {len(order):,} drawn)" if len(rows) < len(order) else ""
        is_probability = self.target == "probability"
        legend_at = "best" if is_probability else "upper left"
        common.finish(ax, f"rows in order of prediction{shown}", self.name, legend_at)
        self.ax_, self.figure_ = ax, ax.figure
        return self

    def _draw_observations(self, ax: Any, y: Floats, rows: Any, places: Any) -> None:
        dots = {"s": 9, "color": common.INK, "linewidths": 0, "zorder": 3}
        if self.target != "outcome":
            words = "observed (1 yes, 0 no)" if self.target == "probability" else "observed"
            ax.scatter(places, y[rows], label=words, **dots)
            return
        inside = (self.lower <= y) & (y <= self.upper)
        crosses = dots | {"s": 22, "color": common.VERMILION, "marker": "x", "linewidths": 1.3}
        for word, chosen, style in (("inside", inside, dots), ("outside", ~inside, crosses)):
            words = f"observed {word} ({chosen.mean():.1%})"
            ax.scatter(places[chosen[rows]], y[rows][chosen[rows]], label=words, **style)


def _name_of(y: Any) -> str:
    name = getattr(y, "name", None)
    return name if isinstance(name, str) and name else "outcome"


def _has_class(y: Any, labels: np.ndarray, position: int) -> np.ndarray:
    observed = from_any_library(y)
    matches = [observed == label for label in labels]
    if not np.any(matches):
        raise ValueError(
            "y holds none of the model's classes. Pass the labels as they were in fit."
        )
    return matches[position]
