"""Honest forests through the estimators. tests/kernels compares their trees with a twin's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, covariance_floor, load

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
SMALL = {"n_replicates": 32, "trees_per_forest": 8, "random_state": 0, "n_jobs": 1}


def honest(n_trees=60, **settings):
    return ForestDesign(n_trees, **{"honest": True, "bootstrap": False} | settings)


@pytest.mark.parametrize(("fraction", "n_filling"), [(0.5, 60), (0.8, 24), (0.999, 1)])
def test_every_leaf_is_filled_from_the_rows_held_back(paper, continuous, fraction, n_filling):
    model = PASRRegressor(honest(1, honesty_fraction=fraction), **SMALL).fit(paper.X, continuous)
    queries = np.vstack([paper.X, 3 * np.random.default_rng(0).normal(size=(500, 10))])
    weights = model.forest_weights(queries).toarray()
    assert np.count_nonzero(weights.any(axis=0)) == n_filling
    assert_allclose(weights.sum(axis=1), 1)
    assert_allclose(model.predict(queries), weights @ continuous)
    # Empty leaves are merged away, so every query shares its leaf with a row held back.
    own_leaves = weights[:120][np.diagonal(weights) > 0]
    assert_array_equal(np.unique(weights, axis=0), np.unique(own_leaves, axis=0))


def test_the_outcomes_that_fill_the_leaves_do_not_move_the_splits(paper, continuous):
    def weights(y):
        return PASRRegressor(honest(1), **SMALL).fit(paper.X, y).forest_weights(paper.X).toarray()

    expected = weights(continuous)
    fills = expected.any(axis=0)
    for rows, is_same in ((fills, True), (~fills, False)):
        # Swapping outcomes among rows keeps the working units.
        y = continuous.copy()
        y[rows] = y[rows][::-1]
        assert np.array_equal(weights(y), expected) == is_same


def test_an_outlier_does_not_draw_a_leaf_around_itself():
    X, y = np.arange(100.0)[:, None], np.zeros(100)
    y[50] = 1
    adaptive, held_back = (
        PASRRegressor(honest(400, honest=flag), **SMALL).fit(X, y).predict(X[50:51])[0]
        for flag in (False, True)
    )
    # Half of the trees fill their leaves with it, and those have one leaf of 50 rows.
    assert adaptive == pytest.approx(1)
    assert held_back == pytest.approx(0.01, abs=4 * 0.01 / np.sqrt(400))


def test_with_no_splits_the_floor_is_the_variance_of_the_mean(paper):
    outcomes = np.random.default_rng(0).normal(size=(2000, 120))
    design = honest(min_samples_split=1000)
    found = covariance_floor(
        paper.X, outcomes, paper.X_query[:1], design, trees_per_forest=4, random_state=0
    )
    assert found.standard_error[0] < 0.05 / 120
    assert found.estimate[0] == pytest.approx(1 / 120, abs=4 * found.standard_error[0])


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.slow
def test_intervals_cover_the_truth_despite_the_smoothing(is_binary):
    rng, covered, plain = np.random.default_rng(0), [], []
    for _ in range(16):
        X = rng.uniform(-1, 1, (800, 4))
        truth = 0.5 + 0.3 * X[:, 0] + 0.2 * np.sin(3 * X[:, 1])
        design = honest(100, max_samples=0.5, min_samples_leaf=10)
        if is_binary:
            model = PASRClassifier(design, **SMALL).fit(X[:600], rng.random(600) < truth[:600])
            found = model.predict_uncertainty(X[600:])
        else:
            model = PASRRegressor(design, **SMALL).fit(X[:600], rng.normal(truth[:600], 0.2))
            found = model.predict_uncertainty(X[600:], target="mean")
        point, lower, upper, error = (
            values[:, 1] if is_binary else values
            for values in (found.prediction, found.lower, found.upper, found.standard_error)
        )
        covered.append((lower <= truth[600:]) & (truth[600:] <= upper))
        plain.append(np.abs(point - truth[600:]) <= 1.96 * error)
    # Rows share their errors, so only the data sets are independent.
    shares = np.mean(covered, axis=1)
    assert shares.mean() > 0.95 - 3 * shares.std(ddof=1) / np.sqrt(len(shares))
    assert np.mean(plain) < 0.75


@pytest.mark.parametrize("bootstrap", [False, True])
def test_class_shares_are_the_weighted_labels_however_the_work_is_shared(
    paper, continuous, tmp_path, bootstrap
):
    labels, design = np.digitize(continuous, [0, 1]), honest(bootstrap=bootstrap)
    model = PASRClassifier(design, **SMALL).fit(paper.X, labels)
    expected = model.forest_weights(paper.X_query) @ np.eye(3)[labels]
    assert_allclose(model.predict_proba(paper.X_query), expected, atol=1e-12)
    other = PASRClassifier(design, **SMALL | {"n_jobs": 2, "keep_forests": True})
    model.save(tmp_path / "model")
    for copy in (other.fit(paper.X, labels), load(tmp_path / "model")):
        found = copy.predict_interval(paper.X_query[3:9])
        assert_array_equal(found, model.predict_interval(paper.X_query)[3:9])


def test_a_backend_without_honesty_refuses(paper, continuous):
    with pytest.raises(ValueError, match=r"honest.*backend='native'"):
        PASRRegressor(honest(), backend="sklearn").fit(paper.X, continuous)


@pytest.mark.parametrize("fraction", [0, 1, -0.5, np.nan, "half", None])
def test_a_bad_fraction_is_refused(paper, continuous, fraction):
    with pytest.raises(ValueError, match="honesty_fraction must be between 0 and 1"):
        PASRRegressor(honest(honesty_fraction=fraction)).fit(paper.X, continuous)


def test_the_leaf_limit_binds_the_held_back_rows_too(paper, continuous):
    model = PASRRegressor(honest(1, min_samples_leaf=7), n_replicates=2, trees_per_forest=1)
    weights = model.set_params(random_state=0).fit(paper.X, continuous).forest_weights(paper.X)
    sizes = np.count_nonzero(weights.toarray(), axis=1)
    assert 7 <= sizes.min() <= sizes.max() < 60
