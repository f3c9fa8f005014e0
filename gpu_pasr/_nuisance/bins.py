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
# A tree's cost goes as its rows times the features, so a wide table gives it fewer rows.
_MOST_CELLS, _FEWEST_SAMPLES = 30_000, 900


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
        n_samples = min(len(values), max(_FEWEST_SAMPLES, _MOST_CELLS // features.shape[1]))
        codes = np.searchsorted(_cuts(values, n_bins, n_samples), target)
        sizes = np.bincount(codes, minlength=_FEWEST_BINS)
        backend = helper_backend(
            parent,
            features,
            Task("classes", len(sizes)),
            root_share=1 / 2,
            rounds_features_up=True,
            most_samples=n_samples,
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
        by_bin = np.maximum(chances.T, 0, order="C")
        through, found = np.cumsum(by_bin, axis=0), []
        for level in levels.flat:
            bins = np.sum(through[:-1] < level, axis=0, dtype=np.uint8).astype(np.intp)
            left_above = (through[bins, rows] - level) / np.maximum(by_bin[bins, rows], 1e-12)
            start, end = self.edges[bins], self.edges[bins + 1]
            place = np.clip(end - left_above * (end - start), start, end - 1)
            found.append(self.values[np.clip(place.astype(np.intp), 0, last)])
        return np.stack(found, axis=1).reshape(len(chances), *levels.shape)


def _cuts(values: Floats, n_bins: int, n_samples: int) -> Floats:
    """The top of each bin but the last. Bins shrink toward the tails, where bounds lie."""
    n = len(values)
    reach = math.log(max(2, n_samples / _ROWS_IN_END_BIN))
    tops = values[(n * expit(np.linspace(-reach, reach, n_bins - 1))).astype(np.intp)]
    distinct, counts = np.unique(values, return_counts=True)
    common = np.flatnonzero(counts >= max(2, _COMMON_SHARE * n))
    cuts = np.unique(np.r_[tops, distinct[common], distinct[common - 1]])
    return cuts[cuts < values[-1]]
