"""The floor at any row, from stored trees.

A survey measures the floor at a row directly, but too noisily to use. It also shows, far more
precisely, what the forest's weights look like there. A regression of the one on the other gives the
floor, which is then moved toward the direct measurement as far as that can be trusted.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_pasr._core import tuned
from gpu_pasr._core.arrays import Floats
from gpu_pasr._core.moments import Floors, pooled_gap_squared
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import saved
from gpu_pasr._floor.regression import Basis
from gpu_pasr._floor.survey import Survey
from gpu_pasr.backends.base import Predictions
from gpu_pasr.backends.delegates import Delegates, Neighbourhoods

N_FEATURES = 10
N_TERMS = math.comb(N_FEATURES + 2, 2)
_NO_GROUPS = (slice(0, 0),)
# In units of the mean noise. It keeps logarithms finite where the outcome is certain.
_SMALLEST_NOISE = 1e-6
# Direct measurements can be negative, so they may lower the model's floor only to this share.
_SMALLEST_SHARE = 1 / 3


class Surroundings(NamedTuple):
    """What the weights look like at m rows.

    Attributes
    ----------
    logs : ndarray of shape (f, width, m)
    reuse, noise : ndarray of shape (width, m)
        As in `Neighbourhoods`, but positive.
    """

    logs: Floats
    reuse: Floats
    noise: Floats


@saved
@dataclass(frozen=True, eq=False)
class Surveyor:
    """The stored trees, and each training row's law.

    Attributes
    ----------
    laws : ndarray of shape (n, width, 2)
        The outcome's mean and variance, scaled so that each column's variances average 1.
    units : ndarray of shape (width,)
        The mean variance that was divided out.
    """

    survey: Survey
    neighbours: Survey
    laws: NDArray[np.float32]
    units: Floats

    def read(
        self, queries: Floats, run: Run, left_out: Sequence[slice] = _NO_GROUPS
    ) -> tuple[Predictions, list[Surroundings]]:
        """The paired predictions, and the features without each of the groups `left_out`."""
        pairs, delegates = self.survey.look(queries, run)
        nearest = self._describe(self.neighbours.look(queries, run)[1], _NO_GROUPS[0], run)
        features = [_features(self._describe(delegates, part, run), nearest) for part in left_out]
        return pairs, features

    def _describe(self, delegates: Delegates, left_out: slice, run: Run) -> Neighbourhoods:
        """With two imagined matches between delegates, which stand in where there were none."""
        found = delegates.describe(self.laws, run, left_out)
        unseen = 4 / delegates.words[:, 0].size ** 2
        overlap = found.overlap + unseen
        return found._replace(
            overlap=overlap,
            shared_rows=found.shared_rows + unseen * np.exp2(2 * found.log_size),
            reuse=found.reuse + unseen * found.noise + _SMALLEST_NOISE * overlap,
            noise=found.noise + _SMALLEST_NOISE,
        )

    def terms(self, pairs: Predictions) -> Floats:
        """Each replicate's unbiased floor, mean and variance at fixed y: (R, 3, m, width)."""
        n_replicates, n_trees = self.survey.plan.n_replicates, self.survey.plan.n_trees
        terms = np.empty((n_replicates, 3, *pairs.mean.shape[2:]))
        terms[:, 1] = centres = (pairs.mean[:, 0] + pairs.mean[:, 1]) / 2
        if self.survey.backend.traits.independent_trees:
            assert pairs.tree_variance is not None
            gaps = pooled_gap_squared(pairs.mean, pairs.tree_variance, n_trees)
        else:
            gaps = (pairs.mean[:, 0] - centres) ** 2
        terms[:, 2] = 2 * gaps
        # With a second term beside it, NumPy adds in the same order for one row as for many.
        centres -= terms[:, 1:].mean(axis=0)[0]
        terms[:, 0] = centres**2 * (n_replicates / (n_replicates - 1)) - gaps
        return terms


def _features(found: Neighbourhoods, nearest: Neighbourhoods) -> Surroundings:
    """None uses the synthetic outcomes' values, whose noise the direct measurement shares."""
    least_spread = tuned.LEAST_SIGNAL_SPREAD * found.noise * found.inverse_size
    features = np.broadcast_arrays(
        found.reuse,
        found.noise,
        found.overlap,
        found.shared_rows / found.overlap,
        found.inverse_size,
        np.exp2(found.log_size),
        found.tree_spread + least_spread,
        found.signal_spread + least_spread,
        nearest.overlap + tuned.DISTANT_OVERLAP,
        nearest.reuse,
    )
    return Surroundings(np.log(np.stack(features)), found.reuse, found.noise)


@saved
@dataclass(frozen=True, eq=False)
class LearnedFloor:
    """Errors are relative variances of shape (width, 1).

    Attributes
    ----------
    coefficients : ndarray of shape (n_terms, width)
        For the log of the floor over the reuse.
    error_coefficients : ndarray of shape (1 + f, width)
        For the log of a direct measurement's standard error over the noise.
    misfit : ndarray
        How far the true floors lie from the regression.
    fit_error : ndarray
        How far the regression would move with other synthetic outcomes.
    """

    surveyor: Surveyor
    basis: Basis
    coefficients: Floats
    error_coefficients: Floats
    misfit: Floats
    fit_error: Floats

    def floors(self, queries: Floats, run: Run) -> Iterator[tuple[slice, Floors]]:
        """Yield each chunk of `queries` with its floors."""
        for chunk in self.surveyor.survey.chunks(len(queries), run):
            pairs, (features,) = self.surveyor.read(queries[chunk], run)
            yield chunk, self.estimate(pairs, features)

    def estimate(self, pairs: Predictions, features: Surroundings) -> Floors:
        direct, mean, forest_noise = self.surveyor.terms(pairs).mean(axis=0)
        modelled = features.reuse * self.basis.factor(features.logs, self.coefficients)
        error = features.noise * self.basis.factor(features.logs, self.error_coefficients)
        trust = self.misfit / (self.misfit + (error / modelled) ** 2)
        modelled *= self.surveyor.units[:, None]
        floor = np.maximum(modelled + trust * (direct.T - modelled), _SMALLEST_SHARE * modelled)
        standard_error = floor * np.sqrt((1 - trust) * self.misfit + self.fit_error)
        tree_variance = forest_noise * self.surveyor.survey.plan.n_trees
        return Floors(floor.T, standard_error.T, mean, tree_variance)
