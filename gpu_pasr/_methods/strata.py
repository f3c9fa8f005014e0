"""How precisely any method could know a weighted sum of the truth.

A forest flattens a weak signal, the law's surface misses it too, and a difference between subgroups
then has a small variance about the wrong value. So a sum's interval allows for the variance of a
plain estimate: an unpenalised additive model in the deciles of the two features that the weights
vary with most.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.groups import degrees_of_freedom, design_effect
from gpu_pasr._core.stored import added, saved
from gpu_pasr._nuisance.training import Training

_CUTS = np.arange(1, 10) / 10
_N_STRATA = len(_CUTS) + 2  # the last is for missing values
# More would only add up the chance imbalance of the queries.
_N_FEATURES = 2
# A forest pools a rare stratum with its neighbours.
_SMALLEST_SHARE = 0.05


@saved
@dataclass(frozen=True, eq=False)
class SumAllowance:
    """Variances are in working units.

    Attributes
    ----------
    cuts : ndarray of shape (p, 9)
        Each feature's deciles.
    shares : ndarray of shape (p, 11)
        The share of the training rows in each stratum.
    mean_variance : ndarray of shape (width,)
        The variance of the plain estimate over all rows.
    common : float
        The square of a bias that every row may share.
    by_feature : ndarray of shape (p,) or None
        With groups, the factor on `mean_variance` for a comparison along each feature. It is about
        1 for a feature that a group's rows share, and less for one that varies within groups.
    degrees : ndarray of shape (width,) or None
        With groups, the degrees of freedom that they give any variance.
    """

    cuts: Floats
    shares: Floats
    mean_variance: Floats
    common: float
    by_feature: Floats | None = added()
    degrees: Floats | None = added()

    @classmethod
    def fit(cls, X: Floats, mean_variance: Floats, common: float = 0.0) -> SumAllowance:
        cuts, shares = [], []
        for column in X.T:
            known = column[~np.isnan(column)]
            cuts.append(np.quantile(known if len(known) else [0.0], _CUTS, method="lower"))
            shares.append(_memberships(column, cuts[-1]).sum(axis=0) / len(X))
        return cls(np.array(cuts), np.maximum(shares, _SMALLEST_SHARE), mean_variance, common)

    def for_groups(self, training: Training, residuals: Floats) -> SumAllowance:
        """The allowance that counts groups, from held-out `residuals`: (n, width) or (n, 1)."""
        if (groups := training.groups) is None:
            return self
        residuals = residuals - residuals.mean(axis=0)
        overall, by_feature = design_effect(residuals, groups), []
        for column, cuts in zip(training.X.T, self.cuts, strict=True):
            strata = _strata(column, cuts)
            slopes = (strata - strata.mean())[:, None] * residuals
            by_feature.append(np.max(design_effect(slopes - slopes.mean(axis=0), groups) / overall))
        return replace(
            self,
            mean_variance=self.mean_variance * overall,
            by_feature=np.array(by_feature),
            degrees=degrees_of_freedom(residuals, groups) * np.ones_like(self.mean_variance),
        )

    def totals(self, queries: Floats, weights: Any) -> Floats:
        """Each stratum's weight, (k, p, 11), from sparse `weights`, (k, m). They add over rows."""
        by_feature = (
            (weights @ _memberships(column, cuts)).toarray()
            for column, cuts in zip(queries.T, self.cuts, strict=True)
        )
        return np.stack(list(by_feature), axis=1)

    def widen(self, variance: Floats, totals: Floats) -> Floats:
        """The variance for the sums' intervals, from the forest's own. Both are (k, width)."""
        overall = totals[:, 0].sum(axis=1, keepdims=True) ** 2
        by_feature = np.maximum(np.sum(totals**2 / self.shares, axis=2) - overall, 0)
        if self.by_feature is not None:
            by_feature *= self.by_feature
        uneven = np.sort(by_feature)[:, -_N_FEATURES:].sum(axis=1, keepdims=True)
        # A forest keeps the overall level, so the surface's error there does not add to its own.
        level = np.maximum(variance, overall * self.mean_variance) + overall * self.common
        return level + uneven * self.mean_variance


def _strata(values: Floats, cuts: Floats) -> np.ndarray:
    return np.where(np.isnan(values), _N_STRATA - 1, np.searchsorted(cuts, values))


def _memberships(values: Floats, cuts: Floats) -> sparse.csr_array:
    """Shape (m, 11). A value passes gradually into its stratum, so that no width jumps at a cut."""
    strata, halves, rows = _strata(values, cuts), cuts / 2, np.arange(len(values))
    ends = np.r_[halves, halves[-1] + np.ptp(halves) / len(cuts)]
    own, before = np.minimum(strata, len(cuts)), np.clip(strata - 1, 0, len(cuts) - 1)
    with np.errstate(all="ignore"):
        shares = (values / 2 - ends[before]) / (ends[own] - ends[before])
    shares = np.where((strata > 0) & (shares < 1), shares, 1)
    places = np.r_[rows, rows], np.r_[strata, _strata(cuts[before], cuts)]
    return sparse.csr_array((np.r_[shares, 1 - shares], places), shape=(len(rows), _N_STRATA))
