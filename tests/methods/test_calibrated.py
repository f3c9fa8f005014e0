import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MinMaxScaler

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning, covariance_floor
from gpu_pasr._methods.conformal import upper_tail
from gpu_pasr.datasets import make_paper_data
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
BUDGET = {"n_replicates": 48, "trees_per_forest": 8}
NOISES = {
    "normal": lambda rng, size: rng.normal(size=size),
    "skewed": lambda rng, size: rng.exponential(size=size) - 1,
    "cauchy": lambda rng, size: rng.standard_cauchy(size),
}


def assert_rate(rates, expected):
    """`rates` come from independent data sets."""
    assert abs(np.mean(rates) - expected) < 4 * np.std(rates, ddof=1) / np.sqrt(len(rates))


@pytest.mark.parametrize(
    ("noise", "design"),
    [
        *((noise, ForestDesign(150)) for noise in NOISES),
        ("normal", ForestDesign(40, bootstrap=False, splitter="random")),  # no row is left out
    ],
    ids=[*NOISES, "cross-fitted"],
)
@pytest.mark.slow
def test_each_tail_of_the_outcome_interval_has_its_share(noise, design):
    misses = []
    for seed in range(24):
        rng = np.random.default_rng(seed)
        X = rng.random((1200, 3))
        y = 2 * X[:, 0] + (0.2 + X[:, 1]) * NOISES[noise](rng, 1200)
        model = PASRRegressor(design, n_replicates=2, trees_per_forest=1, random_state=seed)
        lower, upper = model.fit(X[:200], y[:200]).predict_interval(X[200:], 0.9).T
        misses.append([np.mean(y[200:] < lower), np.mean(y[200:] > upper)])
    for tail in np.transpose(misses):
        assert_rate(tail, 0.05)


def test_outcome_intervals_follow_the_local_noise_and_its_skew():
    rng = np.random.default_rng(0)
    X = rng.random((3000, 2))
    y = np.where(X[:, 0] > 0.5, 5, 1) * (rng.exponential(size=3000) - 1)
    model = PASRRegressor(ForestDesign(100, min_samples_leaf=50), random_state=0, **BUDGET).fit(
        X, y
    )
    queries = rng.random((400, 2)) * [0.4, 1] + np.repeat([[0, 0], [0.6, 0]], 200, axis=0)
    found = model.predict_uncertainty(queries)
    # The exponential's 97.5% point less its mean; an estimate from 1,500 rows has an error of 6%.
    assert_allclose(found.upper.reshape(2, -1).mean(axis=1), [2.69, 13.4], rtol=0.24)
    assert np.median((found.upper - found.prediction) / (found.prediction - found.lower)) > 2
    assert_allclose(found.noise_variance.reshape(2, -1).mean(axis=1), [1, 25], rtol=0.3)


def test_conformal_ranks_are_exact_where_they_can_be():
    scores = np.arange(1.0, 200)
    assert_allclose(upper_tail(scores, np.array([0.025, 0.005, 0.5])), [195, 199, 100])
    assert upper_tail(scores, np.array([0.0005])) > 199


def test_too_few_rows_for_the_level_is_a_warning(paper, continuous):
    model = PASRRegressor(random_state=0, **BUDGET).fit(paper.X[:30], continuous[:30])
    with pytest.warns(PASRWarning, match="30 training rows .* takes 39"):
        assert np.isfinite(model.predict_interval(paper.X_query)).all()


@pytest.mark.slow
def test_the_bias_is_the_forests_true_bias():
    # Leaves of 100 rows flatten a line. Brute force under the true law says by how much.
    rng = np.random.default_rng(0)
    X, queries = rng.random((600, 1)), np.array([[0.05], [0.5], [0.95]])
    design = ForestDesign(100, min_samples_leaf=100)
    truth, found = [], []
    for seed in range(20):
        y = rng.normal(4 * X[:, 0], 0.5)
        model = PASRRegressor(design, random_state=seed, **BUDGET).fit(X, y)
        result = model.predict_uncertainty(queries, target="mean")
        truth.append(result.prediction - 4 * queries[:, 0])
        found.append(result.bias)
    assert np.mean(truth, axis=0)[0] > 0.3
    for gaps in np.subtract(found, truth).T:
        assert_rate(gaps, 0)


@pytest.mark.parametrize("is_binary", first_is_quick([False, True]))
@pytest.mark.slow
def test_bias_aware_intervals_cover_where_the_papers_do_not(is_binary):
    covered = {"paper": [], "calibrated": []}
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (1200, 5))
        truth = np.sin(3 * X[:, 0]) + X[:, 1] + 2 * X[:, 2] * X[:, 3]
        truth = expit(1.5 * truth) if is_binary else truth
        y = rng.random(1200) < truth if is_binary else rng.normal(truth, 0.7)
        for method, rates in covered.items():
            estimator = PASRClassifier if is_binary else PASRRegressor
            design = ForestDesign(100, min_samples_leaf=20)
            model = estimator(design, method=method, random_state=seed, **BUDGET)
            model.fit(X[:1000], y[:1000])
            if is_binary:
                lower, upper = model.predict_interval(X[1000:])[:, 1].T
            else:
                lower, upper = model.predict_interval(X[1000:], target="mean").T
            rates.append(np.mean((lower <= truth[1000:]) & (truth[1000:] <= upper)))
    rates = covered["calibrated"]
    assert np.mean(rates) > 0.95 - 4 * np.std(rates, ddof=1) / np.sqrt(6)
    assert np.mean(covered["paper"]) < 0.7


def test_a_certain_prediction_keeps_some_width():
    X = np.repeat([[0.0], [1.0]], 150, axis=0)
    found = PASRClassifier(random_state=0).fit(X, X[:, 0]).predict_uncertainty([[0.0]])
    assert_array_equal(found.prediction, [[1, 0]])
    # No event in 150 rows leaves room for a probability of about one in a hundred.
    assert 0.005 < found.upper[0, 1] < 0.05
    assert_allclose(found.lower[0, 0], 1 - found.upper[0, 1])


@pytest.mark.slow
def test_one_runs_floor_is_nearer_the_truth_than_the_papers():
    data = make_paper_data(queries="jittered", n_queries=100, random_state=0)
    design, Y = ForestDesign(100, max_features=4), data.draw_continuous(600, random_state=1)
    truth = covariance_floor(data.X, Y, data.X_query, design, trees_per_forest=3, random_state=0)
    errors = {}
    for method in ("paper", "calibrated"):
        model = PASRRegressor(design, method=method, rtol=0.15, random_state=0)
        floors = [model.fit(data.X, y).predict_uncertainty(data.X_query) for y in Y[:3]]
        errors[method] = np.mean([(f.covariance_floor / truth.estimate - 1) ** 2 for f in floors])
    assert np.sqrt(errors["calibrated"]) < 0.6 * np.sqrt(errors["paper"])


def test_users_models_define_the_law_in_the_users_units():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 2))
    y = 1000 + 30 * X[:, 0] + rng.normal(0, 5, 300)
    mean_model, variance_model = (
        LinearRegression(),
        DummyRegressor(strategy="constant", constant=49),
    )
    model = PASRRegressor(
        mean_model=mean_model, variance_model=variance_model, random_state=0, **BUDGET
    ).fit(X, y)
    assert_allclose(model.predict_uncertainty(X[:3]).noise_variance, 49)
    task, law = model._fitted.task, model._fitted.method.law
    assert_allclose(law.deviation * task.scale, 7)
    assert_allclose(
        task.to_original_units(law.mean), LinearRegression().fit(X, y).predict(X), atol=0.2
    )
    assert not hasattr(mean_model, "coef_")


def test_a_users_classifier_defines_the_class_law(paper, continuous):
    y = np.array(["a", "b", "c"])[np.digitize(continuous, [-0.5, 1])]
    smooth = make_pipeline(MinMaxScaler(), LogisticRegression())
    model = PASRClassifier(mean_model=smooth, random_state=0, **BUDGET)
    law = model.fit(paper.X, y)._fitted.method.law
    expected = smooth.fit(paper.X, y).predict_proba(paper.X)
    assert_allclose(law.probabilities, expected, atol=0.05)


def test_unsuitable_models_are_refused(paper, binary):
    with pytest.raises(TypeError, match=r"mean_model .* predict_proba"):
        PASRClassifier(mean_model=LinearRegression()).fit(paper.X, binary)
    with pytest.raises(ValueError, match="method='calibrated'"):
        PASRRegressor(method="paper", variance_model=LinearRegression()).fit(paper.X, binary)
