"""The results of `effect`, `average_effect` and `importance`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.stored import pickled

_FIELDS = ("estimate", "standard_error", "lower", "upper", "p_value")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Estimates:
    estimate: Floats
    standard_error: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    confidence_level: float

    def _frame(self, index: pd.Index) -> pd.DataFrame:
        return pd.DataFrame({name: getattr(self, name) for name in _FIELDS}, index=index)

    def _show(self, title: str, frame: pd.DataFrame) -> str:
        table = frame.to_string(float_format="{:.4g}".format, max_rows=60)
        return f"{title}, with {100 * self.confidence_level:g}% intervals\n{table}"


@pickled
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Effect(_Estimates):
    """A feature's average effect on the outcome, adjusted for the other features.

    Arrays have shape (e,), with an entry for each level against the first, or for the one slope.
    The entries are repeated for each subgroup, and for each class if there are more than two.

    Attributes
    ----------
    feature : str or int
    scale : {"difference", "risk_ratio", "odds_ratio"}
    estimate, standard_error, lower, upper : ndarray
        A ratio's interval and test are worked out on its logarithm.
    p_value : ndarray
        Two-sided, against no effect. It is below ``1 - confidence_level`` when the interval
        excludes that.
    confidence_level : float
    levels : ndarray or None
        Each entry's level. None for a slope.
    reference : object or None
        The level that the others are compared with.
    by : str, int or None
        What the subgroups are of.
    subgroups : ndarray or None
        Each entry's subgroup.
    heterogeneity_p_value : float or None
        Against the same effects in every subgroup, on this scale.
    labels : ndarray or None
        Each entry's class, if there are more than two.
    """

    feature: str | int
    scale: str
    levels: np.ndarray | None = None
    reference: Any = None
    by: str | int | None = None
    subgroups: np.ndarray | None = None
    heterogeneity_p_value: float | None = None
    labels: np.ndarray | None = None

    def to_frame(self) -> pd.DataFrame:
        """Return the entries as a table.

        Returns
        -------
        pandas.DataFrame
            Indexed by "level", which is "slope" for a number, and before that by "subgroup" if
            there are any. With `labels`, it has a column "label".
        """
        levels = ["slope"] * len(self.estimate) if self.levels is None else list(self.levels)
        index = pd.Index(levels, name="level")
        if self.subgroups is not None:
            index = pd.MultiIndex.from_arrays([self.subgroups, index], names=["subgroup", "level"])
        frame = self._frame(index)
        if self.labels is not None:
            frame.insert(0, "label", self.labels)
        return frame

    def __repr__(self) -> str:
        against = "per unit" if self.levels is None else f"against {self.reference!r}"
        title = f"Effect of {self.feature!r}: {self.scale.replace('_', ' ')} {against}"
        shown = self._show(title, self.to_frame())
        if self.heterogeneity_p_value is None:
            return shown
        return (
            f"{shown}\nAgainst equal effects by {self.by!r}: p = {self.heterogeneity_p_value:.2g}"
        )


@pickled
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Importance(_Estimates):
    """The held-out loss that each feature or group of features saves, given the others.

    The loss is the squared error of the outcome, or of the classes' probabilities (the Brier
    score). Arrays have shape (e,), with an entry for each feature or group.

    Attributes
    ----------
    features : ndarray
        Each entry's name, or its position if the columns have no names.
    estimate, standard_error, lower, upper : ndarray
        None is negative. What the helper models miss of a feature is not counted.
    p_value : ndarray
        Against saving nothing. It is below ``1 - confidence_level`` when `lower` is above zero.
    confidence_level : float
    loss : float
        The held-out loss with every feature, for comparison.
    """

    features: np.ndarray
    loss: float

    def to_frame(self) -> pd.DataFrame:
        """Return the entries as a table.

        Returns
        -------
        pandas.DataFrame
            Indexed by "feature", in the order asked for.
        """
        return self._frame(pd.Index(list(self.features), name="feature", tupleize_cols=False))

    def __repr__(self) -> str:
        return self._show(f"Importance: loss saved, beside {self.loss:.4g} left", self.to_frame())
