"""The outcome's location, scale and shape at any row, for the law in laws/shaped.py.

Location and scale are surfaces like the calibrated mean, so both are sharper than a forest. Every
residual is held out.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.keys import Purpose, derive
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._core.task import Task
from gpu_pasr._nuisance.stack import fit_surface
from gpu_pasr._nuisance.surface import Surface
from gpu_pasr._nuisance.surface_error import SurfaceError
from gpu_pasr._nuisance.training import Training, helper_backend
from gpu_pasr.backends.base import Forest
from gpu_pasr.laws.shaped import BIN_EDGES, LatentLaw

_FENCE = 1.5
# Keeps a region whose residuals happen to vanish from making other residuals enormous.
_SMALLEST_ROOT_SHARE = 0.1
_TRUST = np.arange(0, 1, 0.05)
_BIN_WIDTHS = np.diff(BIN_EDGES)


def _grow(
    training: Training, X: Floats, targets: Floats, task: Task, leaf_size: float, stage: int
) -> Training:
    """A nuisance forest. `leaf_size` is in units of the root of the number of rows."""
    backend = helper_backend(
        training.backend, X, task, root_share=leaf_size, rounds_features_up=True
    )
    key = derive(training.key, Purpose.NUISANCE, stage)
    # The model's forests share the room of one.
    run = dataclasses.replace(training.run, cache=training.run.cache // 4)
    return Training.grow(backend, targets, key, run)


@saved
@dataclass(frozen=True, eq=False)
class Smoother:
    """A surface, with the forest that it blends in and what is known of its error."""

    forest: Forest
    surface: Surface
    error: SurfaceError

    @classmethod
    def fit(cls, grown: Training) -> tuple[Smoother, Floats, Floats]:
        """Return the smoother, and its fitted and held-out values at the training rows, (n,)."""
        surface, error, fitted, held_out = fit_surface(grown)
        return cls(grown.deployed, surface, error), fitted[:, 0], held_out[:, 0]

    def predict(self, X: Floats, run: Run) -> Floats:
        """Shape (m,)."""
        return self.surface.predict(X, self.forest.predict(X, run).mean, run)[:, 0]

    @property
    def mean_squared_error(self) -> float:
        return float(self.error.variance(self.error.noise)[0])


@saved
@dataclass(frozen=True, eq=False)
class ShapeModel:
    """Gives the latent law at any rows.

    Attributes
    ----------
    root : Smoother
        The root of the scale, from X and the location. It is fitted to the roots of the residuals'
        sizes, whose spread varies less from row to row than that of the sizes.
    bins : Forest
        A probability forest of the residuals' bins, from X and the location.
    trust : float
        The weight of `bins` against equal chances for all rows. It is near 0 if location and scale
        leave nothing to explain.
    mean_square_scale : float
        Over the training rows.
    """

    location: Smoother
    root: Smoother
    bins: Forest
    trust: float
    residuals: Floats
    mean_square_scale: float

    @classmethod
    def fit(cls, training: Training) -> tuple[ShapeModel, LatentLaw, LatentLaw]:
        """Return the model, and the latent law at the training rows: fitted, and held out."""
        X, fenced = training.X, _fenced(training)
        location, centres, held_centres = Smoother.fit(_grow(training, X, fenced, Task(), 0, 1))
        features, sizes = np.column_stack([X, held_centres]), np.abs(fenced - held_centres)
        root, roots, held_roots = Smoother.fit(
            _grow(training, features, np.sqrt(sizes), Task(), 1 / 2, 2)
        )
        residuals = (training.y - held_centres) / _to_scale(held_roots, root)

        ranks = (np.argsort(np.argsort(residuals, kind="stable")) + 0.5) / len(residuals)
        codes = np.searchsorted(BIN_EDGES[1:-1], ranks)
        task = Task("classes", len(_BIN_WIDTHS))
        bins = _grow(training, features, codes.astype(np.float64), task, 1, 3)
        own = bins.held_out.mean[np.arange(len(codes)), codes] / _BIN_WIDTHS[codes]
        trust = float(max(_TRUST, key=lambda trust: np.sum(np.log1p(trust * (own - 1)))))

        scale, residuals = _to_scale(roots, root), np.sort(residuals)
        model = cls(location, root, bins.deployed, trust, residuals, float(np.mean(scale**2)))
        chances = model._chances(bins.held_out.mean)
        held_out = LatentLaw(held_centres, _to_scale(held_roots, root), chances, residuals)
        return model, LatentLaw(centres, scale, chances, residuals), held_out

    def predict(self, X: Floats, run: Run) -> LatentLaw:
        centres = self.location.predict(X, run)
        features = np.column_stack([X, centres])
        scale = _to_scale(self.root.predict(features, run), self.root)
        chances = self._chances(self.bins.predict(features, run).mean)
        return LatentLaw(centres, scale, chances, self.residuals)

    def squared_error(self, latent: LatentLaw, levels: Floats, inherited: Floats) -> Floats:
        """An allowance for the error of `latent`'s quantiles at `levels`, of shape (m, k).

        It adds up the errors of the location, the scale and the shape. `inherited`, of shape (k,),
        is further error at a row of average scale.
        """
        levels, n_rows = levels[:, None], len(self.residuals)
        ranks = latent.ranks(levels)
        of_location = self.location.mean_squared_error + inherited[:, None]
        # The scale is the root squared, and so has twice its relative error.
        of_scale = self.root.mean_squared_error * (2 / _typical(self.root)) ** 2
        # A rank is a share among all rows, moved by a share among the row's neighbours in `bins`.
        neighbours = tuned.LEAVES_OF_NEIGHBOURS * math.sqrt(n_rows)
        of_rank = levels * (1 - levels) * (1 / n_rows + self.trust**2 / neighbours)
        relative = (
            of_location / self.mean_square_scale
            + of_scale * latent.residual_at(ranks) ** 2
            + _residual_variance(latent, ranks, of_rank)
        )
        return (latent.scale**2 * relative).T

    def pooled_variance(self, latent: LatentLaw, levels: Floats) -> Floats:
        """The variance, (k,), of quantiles at `levels` that are estimated from every row alike."""
        n_rows = len(self.residuals)
        of_residual = _residual_variance(latent, levels, levels * (1 - levels) / n_rows)
        # Tied residuals hide the error of the location.
        return np.maximum(self.mean_square_scale * of_residual, self.location.error.noise / n_rows)

    def _chances(self, shares: Floats) -> Floats:
        return self.trust * np.maximum(shares, 0) + (1 - self.trust) * _BIN_WIDTHS


def _residual_variance(latent: LatentLaw, ranks: Floats, rank_variance: Floats) -> Floats:
    """Carry a rank's variance over to the residual there, by the slope across two deviations."""
    reach = 2 * np.sqrt(rank_variance)
    return ((latent.residual_at(ranks + reach) - latent.residual_at(ranks - reach)) / 4) ** 2


def _typical(root: Smoother) -> float:
    return float(root.surface.average[0]) or 1.0


def _to_scale(roots: Floats, root: Smoother) -> Floats:
    return np.maximum(roots, _SMALLEST_ROOT_SHARE * _typical(root)) ** 2


def _fenced(training: Training) -> Floats:
    """The outcomes, with those far outside their row's held-out deciles pulled in.

    The residuals carry the tails, so location and scale need not be moments, which may not exist.
    """
    deciles = Task("quantiles", points=(0.1, 0.9))
    grown = _grow(training, training.X, training.y, deciles, 1 / 4, 0)
    low, high = grown.held_out.mean.T
    # Where nearly every outcome is the same, the rare ones are all that there is to locate.
    reach = np.where(high > low, _FENCE * (high - low), np.inf)
    return np.clip(training.y, low - reach, high + reach)
