"""Every search strategy on every vector path grows the twin's tree."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse import csr_array

from tests.kernels.engine import (
    KEY,
    PATHS,
    RUN,
    STRATEGIES,
    awkward_features,
    columns,
    make_forest,
    predict,
    signal,
)
from tests.kernels.twin import Twin, derive

N = 150
DESIGNS = {
    "bootstrap": {"max_features": 3},
    "one feature": {"max_features": 1},
    "all features, all rows": {"max_features": 8, "bootstrap": False},
    "subsample": {"max_features": 4, "bootstrap": False, "n_samples": 90},
    "oversample": {"max_features": 3, "n_samples": 700},
    "leaf limit": {"max_features": 3, "min_samples_leaf": 5},
    "split limit and depth": {"max_features": 3, "min_samples_split": 9, "max_depth": 4},
    "ranger": {"max_features": 1, "ranger_rules": True, "min_samples_split": 6},
    "ranger leaf limit": {"max_features": 3, "ranger_rules": True, "min_samples_leaf": 3},
    "random splits": {"max_features": 3, "random_splits": True},
    "random splits, leaf limit": {"max_features": 2, "random_splits": True, "min_samples_leaf": 4},
    "honest": {"max_features": 3, "honesty_fraction": 0.5},
}
KINDS = {
    "mean": {},
    "binary": {"split_kind": "gini", "n_classes": 2},
    "four classes": {"split_kind": "gini", "leaf_kind": "class_shares", "n_classes": 4},
}
# Real hessians are rounded to fixed point, so tied gains need not stay tied. A leaf limit keeps
# clear of the tiny nodes where different cuts tie.
REAL_KINDS = {
    "weighted": {"row_weights": np.linspace(0.1, 3, N)},
    "weighted classes": KINDS["four classes"] | {"row_weights": np.linspace(0.1, 3, N)},
    "ratio": {"split_kind": "ratio", "leaf_kind": "ratio"},
    "survival": {"split_kind": "log_rank", "leaf_kind": "survival", "times": np.r_[0.5, 1, 3, 99]},
}
CASES = [
    *(pytest.param(DESIGNS[d] | KINDS[k], id=f"{k}, {d}") for k in KINDS for d in DESIGNS),
    *(
        pytest.param({"max_features": 3, "min_samples_leaf": 8} | extra | REAL_KINDS[k], id=k)
        for k in REAL_KINDS
        for extra in ({}, {"honesty_fraction": 0.6})
    ),
]


def make_case(settings, n=N, seed=0):
    rng = np.random.default_rng(seed)
    X, queries = awkward_features(rng, n), awkward_features(rng, 60)
    queries[::7, 0] = np.nan  # missing only at query time
    y = signal(rng, X)
    if n_classes := settings.get("n_classes"):
        y = np.digitize(y, np.quantile(y, np.arange(1, n_classes) / n_classes)).astype(float)
    outcome = y[None]
    if settings.get("split_kind") == "ratio":
        outcome = np.array([y, rng.uniform(0.05, 1, n)])
    if settings.get("split_kind") == "log_rank":
        outcome = np.array([np.round(np.exp(y / 2), 1), rng.random(n) < 0.75])
    return X, outcome, np.vstack([queries, X[:20]])


@pytest.mark.parametrize("settings", CASES)
def test_every_strategy_and_path_matches_the_twin(settings):
    settings = {"n_samples": N} | settings
    X, outcome, queries = make_case(settings)
    twin = Twin(**settings)
    expected = np.mean(
        [twin.predict(X, outcome, derive(KEY, t), queries) for t in range(2)], axis=0
    )
    for strategy, path in itertools.product(STRATEGIES, PATHS):
        forest = make_forest(X, outcome, 2, strategy=strategy, vector_path=path, **settings)
        assert_allclose(
            predict(forest, queries), expected, atol=1e-12, err_msg=f"{strategy} {path}"
        )


@pytest.mark.parametrize("settings", CASES)
def test_growing_toward_the_queries_equals_growing_whole(settings):
    X, outcome, queries = make_case(settings)
    forest = make_forest(X, outcome, 12, **settings)
    directed, one_row = predict(forest, queries), predict(forest, queries[3:4])
    assert forest.store(10**9, RUN)
    assert_array_equal(predict(forest, queries), directed)
    assert_array_equal(one_row[0], directed[3])


@pytest.mark.parametrize("kind", [*KINDS, "ratio", "survival"])
@pytest.mark.parametrize("shape", ["signal", "noise", "heavy tail", "alternating"])
def test_pruned_search_is_exact_in_large_nodes(kind, shape):
    # Large enough for the bucket search to recurse; the exhaustive search is the reference.
    settings = (KINDS | REAL_KINDS)[kind] | {"max_features": 3, "max_depth": 6}
    X, outcome, queries = make_case(settings, n=3000, seed=1)
    rng = np.random.default_rng(2)
    if shape == "noise":
        outcome = rng.permuted(outcome, axis=1)
    elif shape == "heavy tail" and "n_classes" not in settings:
        outcome[0] = np.abs(outcome[0] * rng.standard_cauchy(len(X)))
    elif shape == "alternating":
        outcome[0, np.argsort(X[:, 0])] = np.arange(len(X)) % 2
    expected = predict(make_forest(X, outcome, strategy="all_pairs", **settings), queries)
    for path in PATHS:
        found = predict(make_forest(X, outcome, vector_path=path, **settings), queries)
        assert_array_equal(found, expected)


@pytest.mark.parametrize("n", [1, 2, 3, 7, 8, 9, 17, 33, 41, 254, 255, 256])
def test_awkward_sizes_match_the_twin(n):
    X, outcome, queries = make_case({}, n=n, seed=n)
    settings = {"n_samples": n, "max_features": 2, "bootstrap": False}
    expected = Twin(**settings).predict(X, outcome, derive(KEY, 0), queries)
    for path in PATHS:
        found = predict(make_forest(X, outcome, vector_path=path, **settings), queries)
        assert_allclose(found, expected, atol=1e-12)


def test_ranks_wider_than_two_bytes():
    x = np.random.default_rng(0).permutation(70_000).astype(float)
    forest = make_forest(x[:, None], x >= 68_000, bootstrap=False)
    assert_array_equal(predict(forest, np.array([[67_999.4], [67_999.6], [3.0]])), [[0], [1], [0]])


def test_a_tiny_tree_by_hand():
    # x <= 2.5 separates (0, 0) from (4, 4, 10), and x <= 4.5 then takes off the 10.
    forest = make_forest(np.arange(1.0, 6)[:, None], [0, 0, 4, 4, 10], bootstrap=False)
    queries = np.array([[2.5], [2.6], [4.5], [4.6]])
    assert_array_equal(predict(forest, queries)[:, 0], [0, 4, 4, 10])


@pytest.mark.parametrize("stored", [False, True])
def test_out_of_bag_moments_match_the_twin(stored):
    X, outcome, _ = make_case({}, n=40)
    twin, keys = Twin(40, 3), [derive(KEY, tree) for tree in range(6)]
    values = np.ma.array(
        [twin.predict(X, outcome, key, X)[:, 0] for key in keys],
        mask=[twin.draw_counts(key, 40) > 0 for key in keys],
    )
    forest = make_forest(X, outcome, 6, max_features=3)
    assert not stored or forest.store(10**9, RUN)
    mean, variance, count, _ = forest.tree_moments(columns(X), np.arange(40, dtype=np.int32), RUN)
    assert_array_equal(count[0], values.count(axis=0))
    assert_allclose(mean[0, :, 0], values.mean(axis=0).filled(np.nan), atol=1e-12)
    assert_allclose(variance[0, :, 0], values.var(axis=0, ddof=1).filled(0), atol=1e-12)


def test_weights_and_quantiles_match_the_twin():
    settings = {"n_samples": N, "max_features": 3, "min_samples_leaf": 4}
    X, outcome, queries = make_case(settings)
    twin, expected = Twin(**settings), np.zeros((len(queries), N))
    for tree in range(5):
        for query, rows in enumerate(twin.leaves(X, outcome, derive(KEY, tree), queries)):
            expected[query, rows] += twin.counts[rows] / twin.counts[rows].sum() / 5

    listed = make_forest(X, outcome, 5, leaf_kind="rows", **settings)
    found = csr_array(listed.weights(columns(queries), None, RUN), shape=expected.shape)
    assert_allclose(found.toarray(), expected, atol=1e-14)

    levels = [0.1037, 0.5011, 0.9013]
    valued = make_forest(X, outcome, 5, leaf_kind="values", **settings)
    by_numpy = [np.quantile(outcome[0], levels, weights=w, method="inverted_cdf") for w in expected]
    assert_array_equal(valued.quantiles(columns(queries), None, levels, RUN)[0][0], by_numpy)


@pytest.mark.parametrize("offset", [0, 1e9, -1e9])
def test_long_columns_are_ranked_by_every_bit(offset):
    # Far from zero the values share their top bits, which is all that the radix sort looks at.
    rng = np.random.default_rng(0)
    x = offset + np.r_[rng.normal(size=5000), -0.0, 0.0, -5e-324, 5e-324]
    distinct, y = np.unique(x, return_inverse=True)
    forest = make_forest(x[:, None], y, bootstrap=False)
    assert_array_equal(predict(forest, distinct[:, None])[:, 0], np.arange(len(distinct)))
