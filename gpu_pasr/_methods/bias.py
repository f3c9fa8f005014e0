"""Intervals for a mean or a probability that allow for the forest's bias.

The replicates are drawn around a known surface, so their mean prediction less that surface
estimates the forest's bias. The interval is moved by it, widened by the surface's own error, and
then stretched, if need be, to contain the prediction. docs/method.md explains each term.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import numpy as np

from gpu_pasr._arrays import Floats
from gpu_pasr._methods.base import Parts, normal_margin
from gpu_pasr._methods.surface import Surface
from gpu_pasr._replicates.pilot import Pilot


def _optimism_share(n_rows: int) -> float:
    """How much of the optimism to count. The form and its constants are fitted to simulations.

    Optimism overstates a boosted model's squared error, the more so the larger the sample, and part
    of that error is already in the forest's own variance.
    """
    return max(0.3, 0.45 * (1000 / n_rows) ** 0.2)


@dataclass(frozen=True, eq=False)
class SurfaceError:
    """What is known of the surface's squared error. Arrays have shape (width,).

    Attributes
    ----------
    noise : ndarray
        The held-out mean squared residual.
    optimism : ndarray
        The mean covariance of a row's fitted value with its own outcome. For a smoother tuned to
        balance bias and variance, this is about its mean squared error (Wahba, 1983).
    forest_share : float
        How much of the forest's own bias the surface is taken to have.
    inherited : ndarray
        Squared error that the surface has in common with the forest or in excess of it, and that of
        its level effects.
    """

    n_rows: int
    noise: Floats
    optimism: Floats
    forest_share: float
    inherited: Floats

    @classmethod
    def measure(
        cls, surface: Surface, targets: Floats, fitted: Floats, held_out: Floats, forest: Floats
    ) -> SurfaceError:
        """From the surface's and the forest's predictions at the training rows, all (n, width)."""
        residuals = targets - held_out
        noise = np.mean(residuals**2, axis=0)
        optimism = np.maximum(np.mean((fitted - held_out) * residuals, axis=0), 0)
        excess = np.maximum(noise - np.mean((targets - forest) ** 2, axis=0), 0)
        # The error of level effects is known, and equals their optimism, so all of it counts.
        of_levels = (1 - _optimism_share(len(targets))) * surface.level_error
        inherited = surface.forest_share * excess + of_levels
        return cls(len(targets), noise, optimism, surface.forest_share, inherited)

    def with_pooled_bias(self, pilot: Pilot, law_mean: Floats) -> SurfaceError:
        """Add the surface's share of the forest's mean squared bias over the pilot's rows."""
        moments = pilot.moments
        chance = (moments.floor + moments.forest_noise / 2) / moments.count
        squares = np.mean((moments.mean - law_mean[pilot.rows]) ** 2 - chance, axis=0)
        pooled = self.forest_share * np.maximum(squares, 0)
        return dataclasses.replace(self, inherited=self.inherited + pooled)

    def variance(self, local_noise: Floats) -> Floats:
        """The allowance at rows whose outcomes have variance `local_noise`, (m, width)."""
        relative = local_noise / np.where(self.noise > 0, self.noise, np.inf)
        # Bias below the standard error of an overall mean is too small for any model to detect.
        undetectable = np.maximum(local_noise, self.noise / 4) / self.n_rows
        return (
            _optimism_share(self.n_rows) * self.optimism * relative + self.inherited + undetectable
        )


def bias_aware_margins(
    parts: Parts, surface: Floats, allowance: Floats, levels: Floats
) -> tuple[Floats, Floats]:
    """The reach below and above the prediction, each of shape (m, width, n_levels).

    `surface` is the law's true value at the queries and `allowance` its squared error.
    """
    # The replicates' gap to the surface misses this forest's luck; its own gap has the surface's.
    shift = ((parts.replicate_mean + parts.deployed.mean) / 2 - surface)[..., None]
    half_width = normal_margin(parts.variance + allowance, levels)
    return np.maximum(half_width + shift, 0), np.maximum(half_width - shift, 0)
