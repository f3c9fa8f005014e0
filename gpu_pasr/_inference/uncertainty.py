"""The result of `predict_uncertainty`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.stored import pickled

_MEANINGS = {
    "outcome": "prediction intervals for a new outcome",
    "mean": "confidence intervals for the conditional mean",
    "probability": "confidence intervals for the class probabilities",
    "quantile": "confidence intervals for the conditional quantiles",
    "survival": "confidence intervals for the survival probabilities",
    "effect": "confidence intervals for the conditional treatment effect",
}
_COLUMNS = (
    "prediction",
    "lower",
    "upper",
    "standard_error",
    "covariance_floor",
    "floor_standard_error",
    "monte_carlo_variance",
    "noise_variance",
    "bias",
)


@pickled
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Uncertainty:
    """Predictions, their intervals, and where their variance comes from.

    Arrays have shape (m,), or (m, k) for k classes, quantiles or times.

    Attributes
    ----------
    prediction : ndarray
        The deployed forest's own prediction.
    lower, upper : ndarray
        The interval for `target`.
    standard_error : ndarray
        Of the prediction: the root of `covariance_floor` plus `monte_carlo_variance`.
    covariance_floor : ndarray
        The variance that no number of trees removes. A negative estimate is reported as zero.
    floor_standard_error : ndarray
        The floor's error from using finitely many replicates, and from a learned floor's misfit.
        It leaves out any error in the fitted law of the outcome.
    monte_carlo_variance : ndarray
        The variance that more trees would remove.
    noise_variance : ndarray or None
        The outcome's own variance at each row. Regression only.
    bias : ndarray or None
        The estimated expected prediction less the truth. None under ``method="paper"``.
    confidence_level : float
    target : str
        What the interval is for: "outcome", "mean", "probability", "quantile", "survival" or
        "effect".
    n_clipped : int
        How many floors were estimated below zero.
    labels : ndarray of shape (k,) or None
        The class, quantile level or time of each column.
    index : pandas.Index or None
        The index of X, if it had one.
    outside : ndarray of shape (m,) or None
        True where a row lies clearly beyond the training data in some column, so that its interval
        cannot be trusted. None only in a result that the first release pickled.
    """

    prediction: Floats
    lower: Floats
    upper: Floats
    standard_error: Floats
    covariance_floor: Floats
    floor_standard_error: Floats
    monte_carlo_variance: Floats
    noise_variance: Floats | None
    bias: Floats | None
    confidence_level: float
    target: str
    n_clipped: int
    labels: np.ndarray | None = None
    index: Any = None
    outside: np.ndarray | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return the arrays as a table.

        Returns
        -------
        pandas.DataFrame of m rows
            It has the index of X. With `labels`, columns are named like ``lower_<label>``.
            The kind of interval is printed in its corner, as the name of its columns, and `attrs`
            holds `target` and `confidence_level`.
        """
        arrays = self._arrays()
        if self.labels is not None:
            arrays = {
                f"{name}_{label}": array[:, column]
                for column, label in enumerate(self.labels)
                for name, array in arrays.items()
            }
        frame = pd.DataFrame(arrays, index=self.index)
        frame.columns.name = f"{100 * self.confidence_level:g}% for {self.target}"
        frame.attrs = {"target": self.target, "confidence_level": self.confidence_level}
        return frame

    def _arrays(self) -> dict[str, Floats]:
        return {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}

    def __repr__(self) -> str:
        n_rows = len(self.prediction)
        clipped = f", {self.n_clipped:,} negative floors set to zero" if self.n_clipped else ""
        n_outside = 0 if self.outside is None else int(self.outside.sum())
        outside = f", {n_outside:,} beyond the training data" if n_outside else ""
        return (
            f"Uncertainty({100 * self.confidence_level:g}% {_MEANINGS[self.target]}, "
            f"{n_rows:,} {'row' if n_rows == 1 else 'rows'}{outside}{clipped})"
        )
