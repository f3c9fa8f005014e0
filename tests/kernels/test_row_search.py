"""Searches that read ranks by row grow the trees of those that read them by column."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.kernels.engine import PATHS, RUN, make_forest, predict


def assert_all_paths_agree(X, y, **settings):
    expected = predict(make_forest(X, y, strategy="buckets", **settings), X[:1500])
    assert len(np.unique(expected)) > 1
    for path in PATHS:
        forest = make_forest(X, y, vector_path=path, **settings)
        assert forest.store(10**9, RUN)
        assert_array_equal(predict(forest, X[:1500]), expected, err_msg=path)


def mixed_features(n, p, missing=False):
    """Two of every three columns have distinct values, and the third has few."""
    rng = np.random.default_rng(p)
    X = rng.normal(size=(n, p))
    X[:, 1::3] = np.round(X[:, 1::3] * rng.uniform(0.3, 4, X[0, 1::3].shape))
    y = X[:, -1] + X[:, p // 2] + rng.normal(size=n)
    if missing:
        X[:, ::4] = np.where(rng.random(X[:, ::4].shape) < 0.2, np.nan, X[:, ::4])
    return X, y


# A row of ranks takes 8, 32, 64, 128 and 256 bytes, and is then too long to be kept.
@pytest.mark.parametrize(("p", "q"), [(4, 2), (18, 8), (36, 9), (70, 17), (150, 70), (160, 5)])
@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize("random_splits", [False, True])
def test_any_length_of_row_and_number_of_features(p, q, missing, random_splits):
    X, y = mixed_features(700, p, missing)
    assert_all_paths_agree(X, y, max_features=q, random_splits=random_splits)


@pytest.mark.parametrize(
    "settings",
    [{}, {"random_splits": True}, {"min_samples_leaf": 3, "ranger_rules": True}],
    ids=str,
)
def test_ranks_of_one_two_and_four_bytes_in_one_row(settings):
    X, y = mixed_features(66_000, 7)
    X[:, 2] = np.round(200 * X[:, 2])
    assert_all_paths_agree(X, y, n_samples=9000, max_features=5, **settings)


def test_counts_too_large_to_sort_with_their_ranks():
    # 66,000 rows leave 12 bits for a count, and the first row is drawn about 7,000 times.
    X, y = mixed_features(66_000, 6)
    pool, weights = np.arange(200, dtype=np.uint32), np.cumsum(np.r_[500.0, np.ones(199)])
    assert_all_paths_agree(X, y, n_samples=10_000, pool=pool, draw_weights=weights)
