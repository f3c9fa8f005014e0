import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.model_selection import RepeatedKFold

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor

OPTIONS = {"method": "paper", "n_replicates": 100, "trees_per_forest": 8, "random_state": 0}


def test_intervals_are_the_papers_formulas(paper, continuous, binary):
    model = PASRRegressor(**OPTIONS).fit(paper.X, continuous)
    for target, has_noise in (("outcome", 1), ("mean", 0)):
        found = model.predict_uncertainty(paper.X_query, 0.9, target=target)
        variance = found.covariance_floor + found.monte_carlo_variance
        expected = norm.interval(
            0.9, found.prediction, np.sqrt(variance + has_noise * found.noise_variance)
        )
        assert_allclose([found.lower, found.upper], expected)

    found = PASRClassifier(**OPTIONS).fit(paper.X, binary).predict_uncertainty(paper.X_query)
    expected = norm.interval(0.95, found.prediction, found.standard_error)
    assert_allclose([found.lower, found.upper], np.clip(expected, 0, 1), atol=1e-12)
    assert found.bias is None


def test_the_monte_carlo_term_by_hand_from_pure_leaves(paper, binary):
    # Every tree votes 0 or 1, so the trees' sample variance is p (1 - p) B / (B - 1).
    model = PASRClassifier(ForestDesign(51), **OPTIONS).fit(paper.X, binary)
    found = model.predict_uncertainty(paper.X_query)
    assert_allclose(found.monte_carlo_variance, found.prediction * (1 - found.prediction) / 50)


def test_the_law_finds_each_groups_mean_and_variance():
    # With one binary feature every tree is a group average, so cross-fitting leaves no bias.
    rng, size = np.random.default_rng(0), 2000
    group = np.repeat([0, 1], size)
    y = rng.normal(10 * group, 1 + 2 * group)
    model = PASRRegressor(**OPTIONS | {"n_replicates": 400}).fit(group[:, None], y)
    found = model.predict_uncertainty([[0], [1]])
    assert_allclose(found.noise_variance, [1, 9], rtol=4 * np.sqrt(2 / size))
    gap = found.covariance_floor - found.noise_variance / size
    assert np.all(np.abs(gap) < 4 * found.floor_standard_error)


@pytest.mark.slow
def test_the_noise_is_the_product_of_two_cross_fitted_residuals():
    # Deep trees are noisy, so a squared residual would come out well above the product.
    rng, n = np.random.default_rng(0), 2000
    X, y = rng.random((n, 4)), rng.normal(size=n)

    def residuals():
        halves = RepeatedKFold(n_splits=2, n_repeats=5, random_state=rng.integers(2**31))
        total = np.zeros(n)
        for seen, unseen in halves.split(X):
            trees = RandomForestRegressor(8, bootstrap=False, random_state=0).fit(X[seen], y[seen])
            total[unseen] += trees.predict(X[unseen])
        return y - total / 5

    first, second = residuals(), residuals()
    ours = PASRRegressor(**OPTIONS).fit(X, y)._fitted.method.variance_forest.y * y.var()
    gaps = ours - first * second
    tolerance = 4 * gaps.std() / np.sqrt(n)
    assert abs(gaps.mean()) < tolerance < np.mean(first**2 - first * second)


@pytest.mark.parametrize("cuts", [[0], [-0.5, 1]])
@pytest.mark.slow
def test_the_class_law_is_scikit_learns_out_of_bag_probability(paper, continuous, cuts):
    y, n_trees = np.digitize(continuous, cuts), 1000
    model = PASRClassifier(ForestDesign(n_trees), **OPTIONS).fit(paper.X, y)
    ours = model._fitted.method.law.probabilities
    theirs = RandomForestClassifier(n_trees, oob_score=True, random_state=0).fit(paper.X, y)
    gaps = ours - theirs.oob_decision_function_[:, -ours.shape[1] :]
    # Each side averages about n_trees / e votes, of variance at most 1 / 4.
    assert np.abs(gaps).max() < 4.5 * np.sqrt(2 * 0.25 * np.e / n_trees)
