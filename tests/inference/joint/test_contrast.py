import dataclasses

import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import NotFittedError

from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr._inference.joint.sums import Sums, _variance
from gpu_pasr.backends.base import Forest, Predictions

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
WEIGHTS = np.vstack([np.full(30, 1 / 30), np.eye(30)[:10] - np.eye(30)[10:20]])


def test_estimate_and_bias_are_the_weighted_sums(regressor, paper):
    result = regressor.contrast(paper.X_query, WEIGHTS)
    rows = regressor.predict_uncertainty(paper.X_query, target="mean")
    np.testing.assert_allclose(result.estimate, WEIGHTS @ rows.prediction)
    np.testing.assert_allclose(result.bias, WEIGHTS @ rows.bias)
    np.testing.assert_allclose(result.corrected, (result.lower + result.upper) / 2)


def test_standard_errors_agree_with_refits(fit_with_true_law, paper, refits):
    result = fit_with_true_law(n_replicates=1000).contrast(paper.X_query, WEIGHTS)
    ratios = result.standard_error / (refits @ WEIGHTS.T).std(axis=0, ddof=1)
    errors = np.sqrt(1 / 2000 + 1 / (2 * result.degrees_of_freedom))
    assert (np.abs(ratios - 1) < 4 * errors).all()


def test_nearly_identical_rows_differ_far_more_certainly_than_either_is_known(regressor, paper):
    rows = np.vstack([paper.X_query[0], paper.X_query[0] + 0.01 * np.eye(10)[0]])
    difference, first, second = regressor.contrast(rows, [[1, -1], [1, 0], [0, 1]]).standard_error
    assert difference < 0.2 * min(first, second)


@pytest.mark.parametrize("n_replicates", [16, 100])
@pytest.mark.parametrize("rho", [0, 10, 40, 300])
def test_the_t_reference_holds_its_level(n_replicates, rho):
    rng, n_tests = np.random.default_rng(0), 4000
    pairs = rng.normal(size=(n_replicates, 1, n_tests))
    pairs = pairs + np.sqrt(rho / 16) * rng.normal(size=(n_replicates, 2, n_tests))
    variance, degrees = _variance(pairs, 16 / 500)
    estimate = np.sqrt(1 + rho / 500) * rng.normal(size=n_tests)
    spread = np.sqrt(variance)
    sums = Sums(estimate, estimate, (estimate, estimate), spread, spread, degrees, None, pairs, ())
    rate = np.mean(sums.p_value() < 0.05)
    error = np.sqrt(0.05 * 0.95 / n_tests)
    assert (variance > 0).all()
    assert rate < 0.05 + 3 * error
    assert rho > 0 or rate > 0.05 - 3 * error


@pytest.mark.slow
def test_true_nulls_are_seldom_rejected(fit, paper):
    rng, rates = np.random.default_rng(0), []
    pairs = np.eye(30)[:15] - np.eye(30)[15:]
    for seed in range(30):
        model = fit(paper.X, rng.normal(size=120), random_state=seed)
        rates.append(np.mean(model.contrast(paper.X_query, pairs).p_value < 0.05))
    assert 0 < np.mean(rates) < 0.05 + 3 * np.std(rates) / np.sqrt(30)


def test_a_strong_effect_is_found_although_the_forest_shrinks_it(fit, paper, continuous):
    model = fit(paper.X, continuous + 3 * paper.X[:, 0], forest=ForestDesign(100, max_features=1))
    rows = np.zeros((2, 10))
    rows[:, 0] = 1.5, -1.5
    result = model.contrast(rows, [1, -1])
    assert result.bias < -2 * result.standard_error
    assert result.p_value < 0.01


def test_an_effect_that_the_forest_smooths_away_still_has_its_uncertainty(fit, paper, continuous):
    model = fit(paper.X, continuous, forest=ForestDesign(5, min_samples_leaf=100))
    group = paper.X[:, 6] > 0
    result = model.contrast(paper.X, np.where(group, 1 / group.sum(), -1 / (~group).sum()))
    assert (result.estimate, result.standard_error) == (0, 0)
    two_sample_error = np.sqrt(paper.variance.mean() * (1 / group.sum() + 1 / (~group).sum()))
    # A standard error from 120 rows is good to 7%.
    assert result.upper - result.lower == pytest.approx(2 * 1.96 * two_sample_error, rel=0.28)


def test_the_interval_reaches_zero_at_the_p_value(regressor, paper):
    p_values = regressor.contrast(paper.X_query, WEIGHTS).p_value
    place = np.argmin(np.abs(p_values - 0.2))
    result = regressor.contrast(paper.X_query, WEIGHTS[place], 1 - p_values[place])
    assert min(abs(result.lower), abs(result.upper)) < 1e-7


@pytest.mark.parametrize("factor", [-2, 1e-200, 1e200])
def test_scaling_the_weights(regressor, paper, factor):
    one, scaled = (regressor.contrast(paper.X_query, k * WEIGHTS) for k in (1, factor))
    np.testing.assert_allclose(scaled.standard_error, abs(factor) * one.standard_error)
    np.testing.assert_allclose(scaled.p_value, one.p_value)


def test_forms_of_weights(regressor, paper):
    table = regressor.contrast(paper.X_query, WEIGHTS).to_frame()
    assert regressor.contrast(paper.X_query, sparse.csr_matrix(WEIGHTS)).to_frame().equals(table)
    single = regressor.contrast(paper.X_query, list(WEIGHTS[3]))
    assert isinstance(single.p_value, float)
    np.testing.assert_allclose(single.to_frame(), table.iloc[[3]])


@pytest.mark.parametrize("weights", [[0.1, 0.2, -0.3], [1, -1, 0], [0, 0, 0]])
def test_a_sum_that_is_always_zero(regressor, paper, weights):
    result = regressor.contrast(paper.X_query[[0, 0, 0]], weights)
    assert (result.estimate, result.standard_error, result.p_value) == (0, 0, 1)
    assert (result.lower, result.upper) == (0, 0)


def test_a_difference_that_no_replicate_shows_is_not_certain(fit, paper, continuous):
    class WithOneRareSplit(Forest):
        def predict(self, queries, run):
            return Predictions(np.array([[0.01], [0.0]]), np.zeros((2, 1)))

    model = fit(paper.X, continuous, method="paper")
    model._fitted = dataclasses.replace(model._fitted, deployed=WithOneRareSplit())
    result = model.contrast(paper.X_query[[0, 0]], [1, -1])
    assert result.standard_error == pytest.approx(result.estimate)
    assert result.p_value > 0.3


def test_noise_that_trees_share_does_not_shrink_with_more_of_them(fit, paper, continuous):
    model = fit(paper.X, continuous, forest=ForestDesign(400), n_replicates=400)
    backend, grow = model._fitted.backend, model._fitted.backend.predict_forests
    plain = model.contrast(paper.X_query, np.eye(30)).standard_error ** 2
    rng = np.random.default_rng(0)

    def with_shared_noise(*arguments):
        found = grow(*arguments)
        return Predictions(found.mean + rng.normal(size=found.mean.shape), found.tree_variance)

    backend.predict_forests = with_shared_noise
    backend.traits = dataclasses.replace(backend.traits, shares_noise=True)
    added = model.contrast(paper.X_query, np.eye(30)).standard_error ** 2 - plain
    added /= model._fitted.task.scale**2
    assert added.mean() == pytest.approx(1, abs=4 * added.std() / np.sqrt(30))


def test_classes(classifier, three_classes, paper):
    result = classifier.contrast(paper.X_query, np.eye(30))
    np.testing.assert_allclose(result.estimate, classifier.predict_proba(paper.X_query)[:, 1])
    assert result.lower.min() == 0
    assert result.upper.max() <= 1
    result = three_classes.contrast(paper.X_query, WEIGHTS)
    np.testing.assert_allclose(
        result.estimate, WEIGHTS @ three_classes.predict_proba(paper.X_query)
    )
    table = result.to_frame()
    assert list(table.loc[4, "label"]) == ["a", "b", "c"]
    np.testing.assert_array_equal(table.loc[4, "upper"], result.upper[4])
    assert three_classes.contrast(paper.X_query, WEIGHTS[0]).to_frame().shape == (3, 9)


def test_the_repr_says_what_is_tested(regressor, fit, paper, continuous):
    assert "about the truth" in repr(regressor.contrast(paper.X_query, WEIGHTS))
    result = fit(paper.X, continuous, method="paper").contrast(paper.X_query, WEIGHTS[1])
    assert result.bias is None
    assert "forest's target (its expectation given X), not the truth" in repr(result)


@pytest.mark.parametrize(
    "weights",
    [1, None, [1], [1, np.nan], [1, np.inf], ["a", "b"], [1j, 1], [[1, 2], [3]], np.ones((0, 2))],
)
def test_bad_weights(regressor, paper, weights):
    with pytest.raises(ValueError, match="weights"):
        regressor.contrast(paper.X_query[:2], weights)


def test_bad_calls(regressor, paper):
    with pytest.raises(ValueError, match=r"pass 0\.95"):
        regressor.contrast(paper.X_query[:2], [1, -1], 95)
    with pytest.raises(NotFittedError):
        PASRRegressor().contrast(paper.X_query[:2], [1, -1])
