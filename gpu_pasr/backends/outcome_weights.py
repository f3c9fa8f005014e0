"""Sample weights that follow the outcome, as those of a case-control sample do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.stored import saved


@saved
@dataclass(frozen=True, eq=False)
class OutcomeWeights:
    """The weight that each row would have with each outcome. With its real one, it has its own.

    Attributes
    ----------
    cuts : ndarray of shape (n_bins - 1,)
        In working units. They divide the outcomes into bins, which for classes are the classes.
    table : ndarray of shape (n, n_bins)
    """

    cuts: Floats
    table: Floats

    def at(self, y: Floats) -> Floats:
        """The weights, (n,), when the outcomes are `y`."""
        return self.table[np.arange(len(y)), np.searchsorted(self.cuts, y)]

    def take(self, rows: Indices) -> OutcomeWeights:
        return OutcomeWeights(self.cuts, self.table[rows])
