"""The result of `diagnose`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.checks import is_real
from gpu_pasr._core.stored import pickled
from gpu_pasr._inference.columns import long_frame

_COLUMNS = (
    "effective_neighbors",
    "covariance_floor",
    "floor_standard_error",
    "reuse",
    "alignment",
    "single_tree_variance",
    "within_resample",
    "between_resample",
)


@pickled
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Diagnostics:
    """Why the forest is uncertain at each row.

    Arrays have shape (m,), or (m, k) for k > 2 classes. Two classes have the same variances.

    Attributes
    ----------
    effective_neighbors : ndarray of shape (m,)
        One over the sum of the deployed forest's squared weights. Fewer is a finer resolution.
    covariance_floor, floor_standard_error : ndarray
        As in `Uncertainty`.
    reuse : ndarray
        The part of the floor that comes from trees averaging the same outcomes.
    alignment : ndarray
        The floor less `reuse`: the part that comes from splits reacting to the outcomes. It can be
        negative, and its error is about `floor_standard_error`.
    single_tree_variance : ndarray
        The variance of one tree given X, over outcomes and the tree's own randomness.
    within_resample : ndarray
        The part of that which is left when the tree's rows are fixed: outcome noise and splits.
    between_resample : ndarray
        The part that comes from which rows are drawn. A negative estimate is reported as zero.
    labels : ndarray of shape (k,) or None
        The class of each column.
    index : pandas.Index or None
        The index of X, if it had one.
    """

    effective_neighbors: Floats
    covariance_floor: Floats
    floor_standard_error: Floats
    reuse: Floats
    alignment: Floats
    single_tree_variance: Floats
    within_resample: Floats
    between_resample: Floats
    labels: np.ndarray | None = None
    index: Any = None

    def trees_needed(self, share: float = 0.1) -> Floats:
        """Return the fewest trees whose Monte Carlo variance is at most `share` of the floor.

        Parameters
        ----------
        share : float, default=0.1
            At 0.1, the standard error is within 5% of an infinite forest's.

        Returns
        -------
        ndarray of the shape of `covariance_floor`
            Whole numbers, or infinity where trees differ and the floor is estimated at zero.
        """
        if not is_real(share) or not 0 < share < np.inf:
            raise ValueError(f"share must be a positive number, such as 0.1; got {share!r}.")
        between_trees = self.single_tree_variance - self.covariance_floor
        with np.errstate(divide="ignore", invalid="ignore"):
            needed = np.ceil(between_trees / (share * self.covariance_floor))
        return np.where(between_trees > 0, needed, 1.0)

    def to_frame(self) -> pd.DataFrame:
        """Return the arrays as a table.

        Returns
        -------
        pandas.DataFrame
            It has the index of X. With `labels`, it has a row for each and a column "label".
        """
        index = pd.RangeIndex(len(self.reuse)) if self.index is None else self.index
        return long_frame(self, _COLUMNS, index)

    def __repr__(self) -> str:
        n_rows = len(self.reuse)
        return (
            f"Diagnostics({n_rows:,} {'row' if n_rows == 1 else 'rows'}; "
            f"median effective neighbors {np.median(self.effective_neighbors):.3g}, "
            f"mean floor {self.covariance_floor.mean():.3g}, mean reuse {self.reuse.mean():.3g})"
        )
