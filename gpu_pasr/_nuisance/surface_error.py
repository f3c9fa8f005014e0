"""How far a surface is from the truth. docs/method.md explains each term."""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats, Indices
from gpu_pasr._core.groups import design_effect
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._core.tuned import optimism_share
from gpu_pasr._nuisance.surface import Surface


@saved
@dataclass(frozen=True, eq=False)
class SurfaceError:
    """What is known of the surface's squared error. Arrays have shape (width,).

    Attributes
    ----------
    n_rows : int
        As many independent rows as the data are worth.
    noise : ndarray
        The held-out mean squared residual.
    optimism : ndarray
        The mean covariance of a row's fitted value with its own outcome. For a smoother tuned to
        balance bias and variance, this is about its mean squared error (Wahba, 1983).
    forest_share : float
        How much of the forest's own bias the surface is taken to have.
    inherited : ndarray
        Squared error that the surface has in common with the forest or in excess of it, and that of
        its level effects. A `measured_share` makes it needless.
    measured_share : ndarray or None
        The squared error over the optimism, from rehearsal.py. Without it, a constant is used.
    of_steps : ndarray or None
        The squared error of a pipeline's steps that were fitted to y, from steps_error.py.
    """

    n_rows: int
    noise: Floats
    optimism: Floats
    forest_share: float
    inherited: Floats
    measured_share: Floats | None = None
    of_steps: Floats | None = None

    def with_bias(self, squared_bias: Floats) -> SurfaceError:
        """Add the surface's share of the forest's mean squared bias."""
        return dataclasses.replace(
            self, inherited=self.inherited + self.forest_share * squared_bias
        )

    def variance(self, local_noise: Floats, n_features: int = 1) -> Floats:
        """The allowance at rows whose outcomes have variance `local_noise`, (m, width)."""
        relative = local_noise / np.where(self.noise > 0, self.noise, np.inf)
        # Bias below the standard error of an overall mean is too small for any model to detect.
        undetectable = np.maximum(local_noise, self.noise / 4) / self.n_rows
        of_steps = 0 if self.of_steps is None else self.of_steps * relative
        if self.measured_share is None:
            own = optimism_share(self.n_rows) * self.optimism * relative
            return own + self.inherited + undetectable + of_steps
        # The law lacks the terms that were too weak to be chosen, so no rehearsal misses them.
        missed = tuned.MISSED_TERMS * math.log(1 + n_features) * undetectable
        return self.measured_share * self.optimism * relative + missed + of_steps


class FittedSurface(NamedTuple):
    """A surface with its error, and its values at the training rows, (n, width)."""

    surface: Surface
    error: SurfaceError
    fitted: Floats
    held_out: Floats

    @classmethod
    def measure(
        cls,
        surface: Surface,
        held_out: Floats,
        X: Floats,
        targets: Floats,
        forest: Floats,
        run: Run,
        groups: Indices | None,
    ) -> FittedSurface:
        """`forest` holds the held-out predictions of the forest that the surface blends in."""
        fitted, residuals = surface.predict(X, forest, run), targets - held_out
        noise = np.mean(residuals**2, axis=0)
        optimism = np.maximum(np.mean((fitted - held_out) * residuals, axis=0), 0)
        excess = np.maximum(noise - np.mean((targets - forest) ** 2, axis=0), 0)
        companions = design_effect(residuals - residuals.mean(axis=0), groups).max()
        n_rows = math.ceil(len(targets) / companions)
        # The error of level effects is known, and equals their optimism, so all of it counts.
        of_levels = (1 - optimism_share(n_rows)) * surface.level_error
        inherited = surface.forest_share * excess + of_levels
        error = SurfaceError(n_rows, noise, optimism, surface.forest_share, inherited)
        return cls(surface, error, fitted, held_out)
