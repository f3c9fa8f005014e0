"""The results of `contrast` and `partial_dependence`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.stored import pickled
from gpu_pasr._inference.columns import long_frame

_TARGET = "the forest's target (its expectation given X)"


def _subject(bias: Any) -> str:
    if bias is None:
        return f"{_TARGET}, not the truth"
    return "the truth, allowing for the forest's bias"


@pickled
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Contrast:
    """Weighted sums of predictions, each with an interval and a test of zero.

    Values are floats for one sum, or have shape (k,) for k sums. With `labels` they have a further
    axis, last.

    Attributes
    ----------
    corrected : float or ndarray
        The number to report: the estimated sum of the true values, with the forest's smoothing bias
        taken out. Under ``method="paper"`` it is `estimate`.
    lower, upper : float or ndarray
        An interval around `corrected`. For quantile and survival forests it is widened to hold
        `estimate` too. Under ``method="paper"`` it concerns only the forest's own expectation.
    estimate : float or ndarray
        The weighted sum of the deployed forest's predictions. It may lie outside the interval.
    standard_error : float or ndarray
        Of `estimate`, from the covariance floor and the Monte Carlo term.
    p_value : float or ndarray
        Two-sided. It is below ``1 - confidence_level`` when the interval excludes zero.
    degrees_of_freedom : float or ndarray
        Of the t reference.
    bias : float, ndarray or None
        The forest's expectation less the truth, as the replicates show it. None under
        ``method="paper"``.
    confidence_level : float
    labels : ndarray or None
        The class, quantile level or time along the last axis.
    """

    estimate: Any
    standard_error: Any
    lower: Any
    upper: Any
    p_value: Any
    degrees_of_freedom: Any
    bias: Any
    confidence_level: float
    labels: np.ndarray | None = None
    corrected: Any = None

    def to_frame(self) -> pd.DataFrame:
        """Return the values as a table.

        Returns
        -------
        pandas.DataFrame
            A row for each sum, or for each sum and label with a column "label".
        """
        names = ("estimate", "standard_error", "lower", "upper", "p_value")
        n_sums = np.size(self.estimate) // (1 if self.labels is None else len(self.labels))
        return long_frame(
            self, (*names, "degrees_of_freedom", "bias", "corrected"), pd.RangeIndex(n_sums)
        )

    def __repr__(self) -> str:
        level = f"{100 * self.confidence_level:g}%"
        values = f"shape {np.shape(self.estimate)}, {level} intervals and tests"
        if np.ndim(self.estimate) == 0:
            best = self.estimate if self.corrected is None else self.corrected
            values = (
                f"{best:.4g}, {level} interval [{self.lower:.4g}, {self.upper:.4g}], "
                f"p = {self.p_value:.2g}"
            )
        return f"Contrast({values}; about {_subject(self.bias)})"


@pickled
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PartialDependence:
    """The mean prediction as one feature is set to each value of a grid.

    Arrays have shape (g,) for g grid values, or (g, k) with k `labels`. The bands have the meaning
    of a `Contrast`'s interval. The rows that were averaged over count as fixed.

    Attributes
    ----------
    feature : str or int
    grid : ndarray of shape (g,)
    is_categorical : bool
        Whether the grid holds categories, with nothing in between them.
    corrected : ndarray
        The curve to report, with the forest's smoothing bias taken out.
    estimate, standard_error : ndarray
        The forest's own curve.
    lower, upper : ndarray
        The pointwise band.
    simultaneous_lower, simultaneous_upper : ndarray
        The band that holds at all grid values and labels together.
    bias : ndarray or None
        The forest's expectation less the truth, as the replicates show it. None under
        ``method="paper"``.
    confidence_level : float
    labels : ndarray of shape (k,) or None
    """

    feature: str | int
    grid: np.ndarray
    is_categorical: bool
    estimate: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats
    simultaneous_lower: Floats
    simultaneous_upper: Floats
    bias: Floats | None
    confidence_level: float
    labels: np.ndarray | None = None
    corrected: Any = None

    def to_frame(self) -> pd.DataFrame:
        """Return the arrays as a table.

        Returns
        -------
        pandas.DataFrame
            Indexed by `grid`. With `labels`, it has a row for each and a column "label".
        """
        bands = ("lower", "upper", "simultaneous_lower", "simultaneous_upper")
        names = ("estimate", "standard_error", *bands, "bias", "corrected")
        return long_frame(self, names, pd.Index(self.grid, name=self.feature))

    def __repr__(self) -> str:
        return (
            f"PartialDependence(feature {self.feature!r} at {len(self.grid)} values, "
            f"{100 * self.confidence_level:g}% bands; about {_subject(self.bias)})"
        )
