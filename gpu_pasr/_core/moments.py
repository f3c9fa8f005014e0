"""Running moments of paired predictions, which can be merged in any grouping."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from gpu_pasr._core.arrays import Floats


class Floors(NamedTuple):
    """What replicates tell of some rows, however it was found. Arrays have shape (m, width).

    Attributes
    ----------
    floor : ndarray
        It may be negative.
    mean : ndarray
        The mean prediction under the law.
    tree_variance : ndarray
        The variance between trees.
    shared_noise : ndarray or 0
        The variance of what a forest's trees share, which more trees do not remove.
    """

    floor: Floats
    floor_standard_error: Floats
    mean: Floats
    tree_variance: Floats
    shared_noise: Floats | float = 0.0


@dataclass(frozen=True)
class PairMoments:
    """Moments over replicates of the two forests' predictions, A and B.

    With a and b the deviations from `mean_a` and `mean_b`, the field ``aab`` is the sum of
    ``a * a * b``, and so on. `tree_variance` is the mean between-tree variance, or zero if the
    backend did not report it. Every array has shape (m, width).
    """

    count: int
    mean_a: Floats
    mean_b: Floats
    tree_variance: Floats
    aa: Floats
    bb: Floats
    ab: Floats
    aab: Floats
    abb: Floats
    aabb: Floats

    @classmethod
    def from_pairs(cls, pairs: Floats, tree_variance: Floats | None = None) -> PairMoments:
        """Reduce predictions, and between-tree variances, of shape (R, 2, m, width)."""
        # NumPy adds along a slow axis in order. The second axis keeps the first one slow even for a
        # single query, so a row's sums do not depend on the other rows.
        count = len(pairs)
        offsets = pairs - pairs[0]
        mean_offset = offsets.sum(axis=0) / count
        deviations = offsets - mean_offset
        terms = np.empty((count, 7, *pairs.shape[2:]))
        np.square(deviations, out=terms[:, :2])
        product = np.multiply(deviations[:, 0], deviations[:, 1], out=terms[:, 2])
        np.multiply(deviations, product[:, None], out=terms[:, 3:5])
        np.square(product, out=terms[:, 5])
        terms[:, 6] = 0 if tree_variance is None else tree_variance[:, 0] + tree_variance[:, 1]
        *sums, variance_sum = terms.sum(axis=0)
        mean_a, mean_b = pairs[0] + mean_offset
        return cls(count, mean_a, mean_b, variance_sum / (2 * count), *sums)

    @classmethod
    def side_by_side(cls, parts: list[PairMoments]) -> PairMoments:
        """Join moments at different rows, each from the same number of replicates."""
        return cls(parts[0].count, *np.concatenate([part.arrays for part in parts], axis=1))

    @property
    def arrays(self) -> list[Floats]:
        """Every field but `count`, in order."""
        return [getattr(self, field.name) for field in fields(self)[1:]]

    def merge(self, other: PairMoments) -> PairMoments:
        """The moments of both sets of replicates."""
        count = self.count + other.count
        share = other.count / count
        mean_a = self.mean_a + share * (other.mean_a - self.mean_a)
        mean_b = self.mean_b + share * (other.mean_b - self.mean_b)
        tree_variance = self.tree_variance + share * (other.tree_variance - self.tree_variance)
        sums = map(np.add, self._sums_about(mean_a, mean_b), other._sums_about(mean_a, mean_b))
        return PairMoments(count, mean_a, mean_b, tree_variance, *sums)

    def _sums_about(self, centre_a: Floats, centre_b: Floats) -> tuple[Floats, ...]:
        """The six sums with a + u and b + v in place of a and b; sums of a and of b are zero."""
        u, v = self.mean_a - centre_a, self.mean_b - centre_b
        aa = self.aa + self.count * u * u
        ab = self.ab + self.count * u * v
        aab = self.aab + 2 * u * self.ab + v * aa
        abb = self.abb + v * (self.ab + ab) + u * self.bb
        aabb = self.aabb + u * (2 * self.abb + u * self.bb) + v * (2 * aab - v * aa)
        return aa, self.bb + self.count * v * v, ab, aab, abb, aabb

    @property
    def mean(self) -> Floats:
        """The mean prediction under the law."""
        return (self.mean_a + self.mean_b) / 2

    @property
    def floor(self) -> Floats:
        """The sample covariance of A and B, which is unbiased for the floor; it may be negative."""
        return self.ab / (self.count - 1)

    @property
    def floor_standard_error(self) -> Floats:
        """From the exact variance of a sample covariance, with sample moments put in."""
        count = self.count
        product_variance = np.maximum(self.aabb - self.ab**2 / count, 0) / (count - 1)
        small_sample = (self.aa * self.bb + self.ab**2) / (count - 1) ** 3
        return np.sqrt((product_variance + small_sample) / count)

    @property
    def forest_noise(self) -> Floats:
        """The variance of one replicate forest at fixed outcomes: half the variance of A - B."""
        return np.maximum(self.aa + self.bb - 2 * self.ab, 0) / (2 * (self.count - 1))

    def floors(self, n_trees: int) -> Floors:
        """`n_trees` is the size of each forest."""
        noise = self.forest_noise
        shared = np.maximum(noise - self.tree_variance / n_trees, 0)
        return Floors(self.floor, self.floor_standard_error, self.mean, noise * n_trees, shared)


def pooled_gap_squared(pairs: Floats, tree_variance: Floats, n_trees: int) -> Floats:
    """The variance of the mean of each replicate's trees, from all of them: see `pool_trees`."""
    within = (tree_variance[:, 0] + tree_variance[:, 1]) * ((n_trees - 1) / (2 * n_trees))
    return (within + ((pairs[:, 0] - pairs[:, 1]) / 2) ** 2) / (2 * n_trees - 1)


def pool_trees(pairs: Floats, tree_variance: Floats, n_trees: int, signs: Floats) -> Floats:
    """Rewrite pairs so that their covariance uses every pair of trees within a replicate.

    With S = (A + B) / 2 and D = (A - B) / 2, cov(A, B) = var(S) - var(D). If the 2 B_mc trees are
    independent given the outcomes, their pooled variance over 2 B_mc has the same expectation as
    D^2 and far less noise. Its root, with a random sign, takes the place of D; the covariance is
    then the one-way analysis of variance estimate, and stays unbiased.

    `pairs` and `tree_variance` have shape (R, 2, m, width), and `signs` has shape (R,).
    """
    centre = (pairs[:, 0] + pairs[:, 1]) / 2
    half_gap = np.sqrt(pooled_gap_squared(pairs, tree_variance, n_trees)) * signs[:, None, None]
    return np.stack([centre + half_gap, centre - half_gap], axis=1)
