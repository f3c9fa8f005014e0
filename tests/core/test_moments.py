import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpu_pasr._core.moments import PairMoments, pool_trees

SUMS = {"aa": (2, 0), "bb": (0, 2), "ab": (1, 1), "aab": (2, 1), "abb": (1, 2), "aabb": (2, 2)}


@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize("cuts", [[], [1], [3, 4, 20], list(range(1, 37))])
def test_merged_moments_match_their_definitions(cuts, offset):
    rng = np.random.default_rng(0)
    pairs = offset + rng.exponential(size=(37, 1, 5, 2)) + rng.exponential(size=(37, 2, 5, 2))
    variances = rng.random(pairs.shape)
    parts = map(PairMoments.from_pairs, np.split(pairs, cuts), np.split(variances, cuts))
    moments = functools.reduce(PairMoments.merge, parts)
    a, b = np.moveaxis((pairs - offset) - (pairs - offset).mean(axis=0), 1, 0)
    for name, (power_a, power_b) in SUMS.items():
        expected = np.sum(a**power_a * b**power_b, axis=0)
        assert_allclose(getattr(moments, name), expected, atol=1e-3 if offset else 1e-10)
    assert_allclose(moments.floor[0, 0], np.cov(a[:, 0, 0], b[:, 0, 0])[0, 1], atol=1e-6)
    assert_allclose(moments.tree_variance, variances.mean(axis=(0, 1)))


def simulate(n_replicates, n_trees, n_runs=20_000):
    """Runs of skewed trees with a floor of 1 and a between-tree variance of 9, as columns."""
    rng = np.random.default_rng(1)
    shared = rng.exponential(size=(n_replicates, 1, n_runs, 1, 1))
    trees = shared + 3 * rng.exponential(size=(n_replicates, 2, n_runs, 1, n_trees))
    variance = trees.var(axis=-1, ddof=1) if n_trees > 1 else np.zeros(trees.shape[:-1])
    return trees, trees.mean(axis=-1), variance


@pytest.mark.parametrize("n_trees", [1, 4])
def test_pooling_the_trees_is_unbiased(n_trees):
    _, pairs, variance = simulate(8, n_trees, n_runs=4000)
    # The signs are shared by a run's queries, so each sign pattern is used equally often.
    patterns = np.where(np.arange(256)[:, None] >> np.arange(8) & 1, 1.0, -1.0)
    floors = [
        PairMoments.from_pairs(pool_trees(pairs, variance, n_trees, s)).floor for s in patterns
    ]
    floor = np.mean(floors, axis=0)
    assert abs(floor.mean() - 1) < 4 * floor.std() / np.sqrt(floor.size)


def test_pooling_gives_the_analysis_of_variance_estimate_with_less_noise():
    trees, pairs, variance = simulate(64, 4, n_runs=4000)
    signs = np.random.default_rng(2).choice([-1.0, 1.0], 64)
    pooled = PairMoments.from_pairs(pool_trees(pairs, variance, 4, signs)).floor
    anova = trees.mean(axis=(1, 4)).var(axis=0, ddof=1) - trees.var(axis=(1, 4), ddof=1).mean(0) / 8
    assert np.corrcoef(pooled.ravel(), anova.ravel())[0, 1] > 0.99
    assert pooled.var() < 0.95 * PairMoments.from_pairs(pairs).floor.var()


def test_the_standard_error_matches_the_spread_of_the_floor():
    moments = PairMoments.from_pairs(simulate(100, 4, n_runs=4000)[1])
    gaps = moments.floor_standard_error**2 - (moments.floor - 1) ** 2
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(gaps.size)
