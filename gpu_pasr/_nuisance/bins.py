"""The distribution of a number at each row, from a probability forest of its bins.

Such a forest splits wherever the shape changes, sees only ranks, and gives every quantile for about
the cost of a mean. Any backend can grow it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import Task
from gpu_pasr._nuisance.training import Training, helper_backend
from gpu_pasr.backends.base import Backend, Forest

_ROWS_IN_END_BIN = 8
# A value that this share of the rows have is a bin of its own.
_COMMON_SHARE = 0.03
# With fewer, a forest would give only the last bin's probability.
_FEWEST_BINS = 3
_MOST_SAMPLES = 2500


@saved
@dataclass(frozen=True, eq=False)
class BinForest:
    """Within a bin, every row has the distribution of the training values there.

    Attributes
    ----------
    values : ndarray of shape (n,)
        In increasing order.
    edges : ndarray of shape (k + 1,)
        Where each bin starts in `values`, and then n.
    """

    forest: Forest
    values: Floats
    edges: Indices

    @classmethod
    def fit(
        cls,
        parent: Backend,
        features: Floats,
        rows: Indices,
        target: Floats,
        n_bins: int,
        key: int,
        run: Run,
    ) -> tuple[BinForest, Floats]:
        """Fit on some `rows` of `parent`. Also return their held-out chances of the bins."""
        values = np.sort(target)
        codes = np.searchsorted(_cuts(values, n_bins), target)
        sizes = np.bincount(codes, minlength=_FEWEST_BINS)
        backend = helper_backend(
            parent,
            features,
            Task("classes", len(sizes)),
            root_share=1 / 2,
            rounds_features_up=True,
            most_samples=_MOST_SAMPLES,
            rows=rows,
        )
        grown = Training.grow(backend, codes.astype(np.float64), key, run)
        return cls(grown.deployed, values, np.r_[0, np.cumsum(sizes)]), grown.held_out.mean

    def chances(self, features: Floats, run: Run) -> Floats:
        """Shape (m, k)."""
        return self.forest.predict(features, run).mean

    def quantiles(self, chances: Floats, levels: Floats) -> Floats:
        """Shape (m, *levels.shape)."""
        rows, last = np.arange(len(chances)), len(self.values) - 1
        chances = np.maximum(chances, 0)
        through, found = np.cumsum(chances, axis=1), []
        for level in levels.flat:
            bins = np.sum(through[:, :-1] < level, axis=1)
            left_above = (through[rows, bins] - level) / np.maximum(chances[rows, bins], 1e-12)
            start, end = self.edges[bins], self.edges[bins + 1]
            place = np.clip(end - left_above * (end - start), start, end - 1)
            found.append(self.values[np.clip(place.astype(np.intp), 0, last)])
        return np.stack(found, axis=1).reshape(len(chances), *levels.shape)


def _cuts(values: Floats, n_bins: int) -> Floats:
    """The top of each bin but the last. Bins shrink toward the tails, where bounds lie."""
    n = len(values)
    reach = math.log(max(2, min(n, _MOST_SAMPLES) / _ROWS_IN_END_BIN))
    tops = values[(n * expit(np.linspace(-reach, reach, n_bins - 1))).astype(np.intp)]
    distinct, counts = np.unique(values, return_counts=True)
    common = np.flatnonzero(counts >= max(2, _COMMON_SHARE * n))
    cuts = np.unique(np.r_[tops, distinct[common], distinct[common - 1]])
    return cuts[cuts < values[-1]]
