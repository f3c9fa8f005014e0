"""Weighted averages over rows, with standard errors that treat each group as one observation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.groups import sum_by_group
from gpu_pasr._inference.effects.blend import Rows

FEWEST_ROWS, FEWEST_GROUPS = 20, 5
_LARGEST_LEVERAGE = 0.75


@dataclass(frozen=True, eq=False)
class Average:
    """Estimates that are, to first order, sums of independent terms.

    Attributes
    ----------
    value : ndarray of shape (k,)
    influence : ndarray of shape (n_groups, k)
        Each group's term.
    load : ndarray of shape (n_groups,)
        The variance that each term would have if every row were equally noisy, up to a factor.
    """

    value: Floats
    influence: Floats
    load: Floats

    @classmethod
    def of(cls, rows: Rows, values: Floats, tilts: Any = 1.0, steps: Any = 1.0) -> Average:
        """``sum(weight * tilt * value) / sum(weight * tilt * step)``, for `values` of (n, k)."""
        factors = rows.weights * tilts
        factors = factors / np.sum(factors * steps)
        value = factors @ values
        terms = factors[:, None] * (values - np.multiply.outer(steps, value))
        influence = sum_by_group(terms, rows.groups)
        # A group pulls the average toward itself, which shrinks its own term.
        leverage = np.clip(np.bincount(rows.groups, factors * steps), 0, _LARGEST_LEVERAGE)
        load = np.asarray(np.bincount(rows.groups, factors**2), float)
        return cls(value, influence / np.sqrt(1 - leverage)[:, None], load)

    def __add__(self, other: Average) -> Average:
        influence = self.influence + other.influence
        return Average(self.value + other.value, influence, self.load + other.load)

    def __sub__(self, other: Average) -> Average:
        return self + other.mapped(-other.value, -1)

    def mapped(self, value: Floats, derivative: Any) -> Average:
        """A smooth function of these estimates, given its `value` and `derivative` at them."""
        return Average(value, self.influence * derivative, self.load)

    @property
    def standard_error(self) -> Floats:
        return np.sqrt(np.sum(self.influence**2, axis=0))

    @property
    def degrees_of_freedom(self) -> float:
        """Satterthwaite's, which are few if a few groups carry the estimate."""
        shares = self.load / self.load.sum()
        return max(1.0, 1 / np.sum(shares**2) - 1)


def t_tests(averages: Sequence[Average], level: float) -> tuple[Floats, Floats, Floats, Floats]:
    """The estimates end to end, their standard errors, half-widths and two-sided p-values."""
    value = np.concatenate([average.value for average in averages])
    error = np.concatenate([average.standard_error for average in averages])
    degrees = np.repeat([each.degrees_of_freedom for each in averages], len(averages[0].value))
    ratio = np.abs(value) / np.maximum(error, 1e-12)  # values are in working units
    margin = error * stats.t.isf((1 - level) / 2, degrees)
    return value, error, margin, 2 * stats.t.sf(ratio, degrees)


def equality_p_value(by_subgroup: Sequence[Sequence[Average]]) -> float:
    """Wald's test that every subgroup's estimates equal the first's."""
    first, *others = by_subgroup
    gaps = [own - base for found in others for own, base in zip(found, first, strict=True)]
    value = np.concatenate([gap.value for gap in gaps])
    influence = np.column_stack([gap.influence for gap in gaps])
    # The effects on several classes add up to zero, so the covariance can be singular.
    variances, axes = np.linalg.eigh(influence.T @ influence)
    is_kept = variances > max(1e-6 * variances.max(), 1e-24)
    if not (rank := int(is_kept.sum())):
        return float(np.abs(value).max() < 1e-9)
    statistic = np.sum((value @ axes[:, is_kept]) ** 2 / variances[is_kept])
    degrees = max(sum(gap.degrees_of_freedom for gap in gaps) / len(gaps), rank)
    spare = degrees - rank + 1  # as in Hotelling's test
    return float(stats.f.sf(statistic * spare / (degrees * rank), rank, spare))


def has_enough(rows: Rows) -> bool:
    return bool(np.count_nonzero(rows.weights) >= FEWEST_ROWS) and rows.n_groups >= FEWEST_GROUPS


def require_enough(rows: Rows, purpose: str) -> None:
    if not has_enough(rows):
        raise ValueError(
            f"{purpose} needs at least {FEWEST_ROWS} usable rows, in at least {FEWEST_GROUPS} "
            f"groups if there are any; found {np.count_nonzero(rows.weights)} rows in "
            f"{rows.n_groups}. Fit on more data."
        )
