"""A law with the mean and the variance of a normal one, and the shape of the real residuals.

Where weights follow a numeric outcome, a forest's variance depends on how many rows fall among the
heavy weights, and how far out. Such a sample is lopsided, and a normal law misses both.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr.laws.gaussian import GaussianLaw

_MOST_STRATA, _MOST_DEVIATIONS = 32, 6


@saved
@dataclass(frozen=True, eq=False, kw_only=True)
class ResampledLaw(GaussianLaw):
    """Each normal draw is replaced by the residual of the same rank in its row's stratum.

    Attributes
    ----------
    strata : ndarray of shape (n,)
        Rows of one stratum have similar means.
    shapes : ndarray of shape (n_strata, size)
        Each stratum's standardised residuals, sorted.
    """

    strata: Indices
    shapes: Floats

    @classmethod
    def matching(cls, normal: GaussianLaw, y: Floats) -> ResampledLaw:
        n_strata = min(max(1, math.isqrt(len(y)) // 3), _MOST_STRATA)
        strata = np.argsort(np.argsort(normal.mean, kind="stable")) * n_strata // len(y)
        scores = np.clip(_standardise(y, normal), -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
        size = len(y) // n_strata
        levels = (np.arange(size) + 0.5) / size
        shapes = np.array(
            [np.quantile(scores[strata == s], levels, method="hazen") for s in range(n_strata)]
        )
        shapes -= shapes.mean(axis=1, keepdims=True)
        deviations = shapes.std(axis=1, keepdims=True)
        return cls(
            **vars(normal), strata=strata, shapes=shapes / np.where(deviations > 0, deviations, 1)
        )

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        outcomes, size = super().draw(key, replicates, run), self.shapes.shape[1]
        for values in outcomes:
            ranks = (ndtr(_standardise(values, self)) * size).astype(np.intp)
            scores = self.shapes[self.strata, np.minimum(ranks, size - 1)]
            values[:] = self.mean + self.deviation * scores
        return outcomes

    def take(self, rows: Indices) -> ResampledLaw:
        return ResampledLaw(
            **vars(super().take(rows)), strata=self.strata[rows], shapes=self.shapes
        )


def _standardise(y: Floats, normal: GaussianLaw) -> Floats:
    return (y - normal.mean) / np.where(normal.deviation > 0, normal.deviation, np.inf)
