"""A law that keeps the outcome's shape: its skew, tails, modes, bounds and ties.

A latent value is ``location + scale * residual``. The residual comes from the observed ones, whose
ranks are cut into bins, and each row has its own chance of each bin. One increasing step function
then takes latent values to observed outcomes, so that over all rows each is drawn as often as it
was seen.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import added, saved
from gpu_pasr.laws.base import Law, uniform_draws
from gpu_pasr.laws.group_effect import GroupEffect, take_effect

#: The ranks, as shares, that separate the bins of residuals. Bins are narrow in the tails.
BIN_EDGES = np.array([0, 0.04, 0.12, 0.28, 0.5, 0.72, 0.88, 0.96, 1])
_MOST_MATCHING_REPLICATES = 32
_MATCHING_DRAWS = 2**18
_LEVELS = (np.arange(16) + 0.5) / 16


@saved
@dataclass(frozen=True, eq=False)
class LatentLaw:
    """The latent value's law at m rows.

    Attributes
    ----------
    location, scale : ndarray of shape (m,)
    chances : ndarray of shape (m, n_bins)
        Positive, and each row sums to 1.
    residuals : ndarray
        Standardised and sorted. All rows share them.
    """

    location: Floats
    scale: Floats
    chances: Floats
    residuals: Floats

    def ranks(self, levels: Floats) -> Floats:
        """Where each row's quantiles lie among the residuals. `levels` broadcasts to (k, m)."""
        ranks, below = 0.0, 0.0
        for chance, width in zip(self.chances.T, np.diff(BIN_EDGES), strict=True):
            ranks = ranks + width * np.clip((levels - below) / chance, 0, 1)
            below = below + chance
        return np.asarray(ranks)

    def residual_at(self, ranks: Floats) -> Floats:
        count = len(self.residuals)
        return self.residuals[np.clip((ranks * count).astype(np.intp), 0, count - 1)]

    def quantiles(self, levels: Floats) -> Floats:
        """Shape (k, m)."""
        return self.location + self.scale * self.residual_at(self.ranks(levels))


@saved
@dataclass(frozen=True, eq=False)
class ShapedLaw(Law):
    """Outcomes are values[j] wherever the latent value is in (cuts[j - 1], cuts[j]]."""

    latent: LatentLaw
    cuts: Floats
    values: Floats
    group_effect: GroupEffect | None = added()

    @classmethod
    def matching(cls, latent: LatentLaw, y: Floats, key: int, run: Run) -> ShapedLaw:
        """The law whose outcomes, pooled over the rows, are distributed as `y` is."""
        values, counts = np.unique(y, return_counts=True)
        repeats = int(np.clip(_MATCHING_DRAWS // len(y), 1, _MOST_MATCHING_REPLICATES))
        # Each row's levels are evenly spaced, which takes out most of the sampling noise.
        levels = (uniform_draws(key, range(1), len(y), run) + np.arange(repeats)[:, None]) / repeats
        pooled = np.sort(latent.quantiles(levels), axis=None)
        ends = repeats * np.cumsum(counts[:-1])
        return cls(latent, (pooled[ends - 1] + pooled[ends]) / 2, values)

    def outcomes(self, latent_values: Floats) -> Floats:
        return self.values[np.searchsorted(self.cuts, latent_values)]

    def draw(self, key: int, replicates: range, run: Run) -> Floats:
        if self.group_effect is None:
            draws = uniform_draws(key, replicates, len(self.latent.location), run)
        else:
            draws = self.group_effect.uniforms(0, key, replicates, run)
        for levels in draws:
            levels[:] = self.outcomes(self.latent.quantiles(levels))
        return draws

    def residuals(self, observed: Floats) -> Floats:
        """Each outcome's place among `values`, less the place expected. No tail can sway these."""
        places = (np.searchsorted(self.cuts, self.latent.quantiles(level)) for level in _LEVELS)
        expected = np.asarray(sum(places), np.float64) / len(_LEVELS)
        return (np.searchsorted(self.values, observed).astype(np.float64) - expected)[:, None]

    def take(self, rows: Indices) -> ShapedLaw:
        old = self.latent
        latent = LatentLaw(old.location[rows], old.scale[rows], old.chances[rows], old.residuals)
        return dataclasses.replace(
            self, latent=latent, group_effect=take_effect(self.group_effect, rows)
        )
