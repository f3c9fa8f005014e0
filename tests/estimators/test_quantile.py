"""Quantile forests: their predictions, their law, their floor and their intervals."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score

from gpu_pasr import ForestDesign, PASRQuantileRegressor, PASRWarning, load
from gpu_pasr._core.run import Run
from gpu_pasr.laws.shaped import BIN_EDGES, LatentLaw
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings(
    "error::RuntimeWarning",
    "ignore:.*floor estimates were negative",
    "ignore:.*pools too few outcomes",
    "ignore:.*rows are expected beyond",
)
LEVELS = np.array([0.1, 0.5, 0.9])
SMALL = {"n_replicates": 20, "trees_per_forest": 8, "random_state": 0, "n_jobs": 1}
ONE_LEAF = ForestDesign(1, bootstrap=False, min_samples_split=10**6)


def make(forest=None, **options):
    return PASRQuantileRegressor(forest or ForestDesign(40, min_samples_leaf=5), **SMALL | options)


def table(model, X):
    return model.predict_uncertainty(X).to_frame().to_numpy()


def draws(model, count):
    """Synthetic outcomes in the units of y, of shape (count, n)."""
    fitted = model._fitted
    return fitted.task.to_original_units(fitted.method.law.draw(1, range(count), Run()))


def is_ordered(found):
    cube = np.stack([found.lower, found.prediction, found.upper])
    return np.isfinite(cube).all() and all(np.all(np.diff(cube, axis=a) >= 0) for a in (0, 2))


@pytest.fixture(scope="module")
def model(paper, continuous):
    return make().fit(paper.X, continuous)


def test_one_leaf_gives_the_weighted_sample_quantiles(paper, continuous):
    weights = np.arange(1, len(continuous) + 1)
    for sample_weight in (None, weights):
        found = make(ONE_LEAF).fit(paper.X, continuous, sample_weight).predict(paper.X_query[:1])
        expected = np.quantile(continuous, LEVELS, method="inverted_cdf", weights=sample_weight)
        assert_array_equal(found[0], expected)


def test_one_tree_matches_scikit_learns_leaves():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3)).astype(np.float32)
    y = X[:, 0] + rng.exponential(size=300)
    settings = {"max_features": None, "bootstrap": False, "min_samples_leaf": 25}
    leaves = RandomForestRegressor(1, **settings).fit(X, y).apply(X)[:, 0]
    expected = [np.quantile(y[leaves == leaf], LEVELS, method="inverted_cdf") for leaf in leaves]
    assert_array_equal(make(ForestDesign(1, **settings)).fit(X, y).predict(X), expected)


@pytest.mark.slow
def test_the_floor_of_one_leaf_is_the_variance_of_a_sample_quantile_of_skewed_outcomes():
    n_rows, n_fits, rng = 500, 8, np.random.default_rng(0)
    X, floors = rng.normal(size=(n_rows, 1)), []
    for _ in range(n_fits):
        model = make(ONE_LEAF, n_replicates=100, trees_per_forest=1)
        model.fit(X, rng.exponential(size=n_rows))
        floors.append(model.predict_uncertainty(X[:1]).covariance_floor[0])
    # Renyi: exponential order statistics are sums of independent exponentials. A normal law would
    # give 26 times this at the first level and a third of it at the last.
    expected = np.cumsum(1 / np.arange(n_rows, 0, -1) ** 2)[[49, 249, 449]]
    error = np.std(floors, axis=0, ddof=1) / np.sqrt(n_fits)
    assert np.all(error < 0.25 * expected)
    assert np.all(np.abs(np.mean(floors, axis=0) - expected) < 3.5 * error)


def test_the_law_follows_a_skew_that_changes_with_x():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (1200, 2))
    side = np.sign(X[:, 0])
    y = side * (rng.exponential(size=1200) - 1)
    synthetic = draws(make().fit(X, y), 20)
    for sign in (-1, 1):
        # One shape for all rows would put half of them on each side; the standard error is 0.02.
        short_side = np.mean(sign * synthetic[:, side == sign] < 0)
        assert short_side == pytest.approx(stats.expon.cdf(1), abs=0.06)


def test_the_law_draws_only_observed_values_and_as_often_as_they_were_seen():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2))
    y = rng.poisson(np.exp(X[:, 0] / 2)) * 0.1
    synthetic = draws(make().fit(X, y), 100)
    assert np.isin(synthetic, y).all()
    for value in np.unique(y):
        error = 0.5 * np.sqrt(1 / synthetic.size + 1 / (32 * len(y)))
        assert np.mean(synthetic <= value) == pytest.approx(np.mean(y <= value), abs=4 * error)
    assert np.corrcoef(synthetic.mean(axis=0), np.exp(X[:, 0] / 2))[0, 1] > 0.8


def test_latent_quantiles_invert_the_mixture_of_bins():
    chances = np.random.default_rng(0).dirichlet(np.ones(len(BIN_EDGES) - 1), size=2)
    residuals = (np.arange(10_000) + 0.5) / 10_000
    law = LatentLaw(np.array([0.0, 5.0]), np.array([1.0, 2.0]), chances, residuals)
    for row, found in enumerate(law.quantiles(LEVELS[:, None]).T):
        mixture = stats.rv_histogram((chances[row], BIN_EDGES), density=False)
        assert_allclose(found, law.location[row] + law.scale[row] * mixture.ppf(LEVELS), atol=2e-4)


@pytest.mark.parametrize("outcome", first_is_quick(["skewed", "counts"]))
@pytest.mark.slow
def test_intervals_cover_the_true_quantiles_of_a_forest_that_smooths_too_much(outcome):
    rng, covered, plain, widths = np.random.default_rng(0), [], [], []
    for _ in range(3):
        X = rng.uniform(-1, 1, (750, 3))
        size = np.exp(1 + X[:, :1] + X[:, 1:2] / 2)
        law = stats.poisson(3 * size) if outcome == "counts" else stats.lognorm(0.4, scale=size)
        y, truth = law.ppf(rng.random((750, 1)))[:600, 0], law.ppf(LEVELS)[600:]
        model = make(ForestDesign(100, min_samples_leaf=30), trees_per_forest=16).fit(X[:600], y)
        found = model.predict_uncertainty(X[600:])
        covered.append((found.lower <= truth) & (truth <= found.upper))
        plain.append(np.abs(found.prediction - truth) <= 1.96 * found.standard_error)
        widths.append(np.mean(found.upper - found.lower) / np.std(found.prediction - truth))
    # Rows share their errors, so a level's coverage has a standard error of about 0.025.
    assert np.all(np.mean(covered, axis=(0, 1)) > 0.875)
    assert np.mean(plain) < 0.7
    assert np.mean(widths) < 2 * 1.96


OUTCOMES = {
    "continuous": lambda z: z,
    "constant": lambda z: 0 * z + 0.3,
    "binary": lambda z: z > 0,
    "tenths": lambda z: np.round(z, 1) + 0.7,
    "mostly zero": lambda z: np.maximum(z - 1, 0),
    "no mean": lambda z: 1 / z**3,
    "far from zero": lambda z: 1e9 + z,
    "tiny": lambda z: 1e-200 * z,
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_predictions_are_outcomes_and_everything_is_in_order(paper, continuous, name):
    y = OUTCOMES[name](continuous).astype(float)
    model = make(quantiles=np.linspace(0.05, 0.95, 19)).fit(paper.X, y)
    found = model.predict_uncertainty(paper.X_query)
    assert np.isin(found.prediction, y).all()
    assert is_ordered(found)
    bounds = model.predict_interval(paper.X_query, [0.8, 0.95])
    assert_array_equal(bounds[..., 1], np.stack([found.lower, found.upper], axis=2))
    assert np.all((found.lower <= bounds[..., 0, 0]) & (bounds[..., 1, 0] <= found.upper))
    if name in ("constant", "binary"):
        assert np.isin(bounds, y).all()
    if name == "mostly zero":
        assert bounds.min() == 0


def test_changing_units_changes_only_the_units(paper, continuous, model):
    found = make().fit(paper.X, 1024 * continuous).predict_uncertainty(paper.X_query)
    expected = model.predict_uncertainty(paper.X_query)
    assert_array_equal(found.upper, 1024 * expected.upper)
    assert_array_equal(found.covariance_floor, 1024**2 * expected.covariance_floor)


def test_a_rows_answer_ignores_threads_memory_storage_and_other_rows(paper, continuous, model):
    queries = np.random.default_rng(0).normal(size=(200, 10))
    expected = table(model, queries)
    for size in (1, 21):
        assert_array_equal(table(model, queries[7 : 7 + size]), expected[7 : 7 + size])
    for other in ({"n_jobs": 2}, {"memory_limit": "8MB"}, {"keep_forests": True}):
        assert_array_equal(table(make(**other).fit(paper.X, continuous), queries), expected)
    assert_array_equal(table(pickle.loads(pickle.dumps(model)), queries), expected)


@pytest.mark.parametrize("quantiles", [0.9, (0.1, 0.9)])
def test_saving_and_checkpoints_keep_the_answer(paper, continuous, tmp_path, quantiles):
    model = make(quantiles=quantiles).fit(paper.X, continuous)
    expected = model.predict_interval(paper.X_query)
    model.save(tmp_path / "model")
    assert_array_equal(load(tmp_path / "model").predict_interval(paper.X_query), expected)
    model.set_params(checkpoint=tmp_path / "progress")
    for is_resumed in (False, True):
        assert (tmp_path / "progress").exists() == is_resumed
        assert_array_equal(model.predict_interval(paper.X_query), expected)


def test_one_level_has_no_axis_and_ignores_the_other_levels(paper, continuous, model):
    single, queries = make(quantiles=0.9).fit(paper.X, continuous), paper.X_query
    assert single.predict_interval(queries).shape == (30, 2)
    assert single.predict_interval(queries, [0.8, 0.9, 0.95]).shape == (30, 2, 3)
    found, expected = single.predict_uncertainty(queries), model.predict_uncertainty(queries)
    assert_array_equal(found.prediction, expected.prediction[:, 2])
    assert_array_equal(found.covariance_floor, expected.covariance_floor[:, 2])
    assert make(quantiles=[0.9]).fit(paper.X, continuous).predict(queries).shape == (30, 1)


def test_tables_keep_their_index_and_show_progress(paper, continuous, capsys):
    X = pd.DataFrame({"size": paper.X[:, 0], "kind": np.where(paper.X[:, 1] > 0, "a", "b")})
    X.index, X.iloc[3, 0] = X.index + 1000, np.nan
    model = make(quantiles=(0.1, 0.9), progress=True).fit(X, pd.Series(continuous))
    found = model.predict_uncertainty(X[:5])
    assert list(found.to_frame().index) == list(range(1000, 1005))
    assert (found.to_frame()[["standard_error_0.1", "standard_error_0.9"]] > 0).all(axis=None)
    assert "conditional quantiles" in repr(found)
    assert "Replicates" in capsys.readouterr().err


def test_joint_inference_has_a_result_for_each_level(paper, model):
    queries = paper.X_query[:6]
    found = model.predict_uncertainty(queries)
    contrast = model.contrast(queries, [1, -1, 0, 0, 0, 0])
    assert_allclose(contrast.estimate, found.prediction[0] - found.prediction[1])
    assert_array_equal(contrast.labels, LEVELS)
    assert_allclose(np.diagonal(model.predict_covariance(queries)).T, found.standard_error**2)
    lower, upper = np.moveaxis(model.predict_interval(queries, simultaneous=True), 2, 0)
    assert is_ordered(dataclasses.replace(found, lower=lower, upper=upper))
    assert np.all((lower < found.lower) & (found.upper < upper))


def test_sums_are_allowed_the_variance_of_a_sample_quantile():
    rng = np.random.default_rng(0)
    model = make(ONE_LEAF, quantiles=0.9, trees_per_forest=1)
    model.fit(rng.random((2000, 1)), rng.exponential(size=2000))
    # The slope is measured across 54 outcomes, so its square has a relative error of 0.27.
    found = model._fitted.method.sum_allowance.mean_variance * model._fitted.task.scale**2
    assert abs(np.log(found[0] / (9 / 2000))) < 3 * 0.27


def test_the_score_ranks_forests_in_cross_validation(paper, continuous):
    forest, constant = (
        cross_val_score(make(design), paper.X, continuous, cv=2).mean()
        for design in (None, ONE_LEAF)
    )
    assert constant <= 0 < forest < 1


@pytest.mark.parametrize(
    ("quantiles", "leaf", "n_trees", "is_discrete", "least"),
    [
        (0.5, 5, 300, False, 32),
        (0.1, 1, 300, False, 60),
        (0.98, 4, 300, False, 150),
        (0.001, 1, 70, False, 70),
        (0.5, 5, 300, True, 200),
    ],
)
def test_automatic_replicate_forests_grow_with_the_tail_and_with_ties(
    quantiles, leaf, n_trees, is_discrete, least
):
    # Every tree is the same, so nothing else asks for more of them.
    design = ForestDesign(n_trees, bootstrap=False, min_samples_leaf=leaf, max_depth=1)
    X = np.arange(20.0)[:, None]
    model = make(design, quantiles=quantiles, trees_per_forest="auto")
    assert model.fit(X, X[:, 0] // 5 if is_discrete else X[:, 0]).trees_per_forest_ == least


def test_thin_tails_and_small_forests_get_warnings(paper, continuous):
    with pytest.warns(PASRWarning, match="Fewer than 5 of the 120 rows .* 0.99 quantile"):
        make(quantiles=[0.5, 0.99], trees_per_forest=40).fit(paper.X, continuous)
    with pytest.warns(PASRWarning, match="trees_per_forest=4 pools too few .* at least 32"):
        make(trees_per_forest=4).fit(paper.X, continuous)


@pytest.mark.parametrize(
    "quantiles", [0, 1, 90, np.nan, True, "0.5", None, [], [[0.5]], [0.5, [0.6]], {0.5}]
)
def test_bad_levels_are_refused(paper, continuous, quantiles):
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        make(quantiles=quantiles).fit(paper.X, continuous)


def test_other_bad_input_is_refused_and_leaves_the_model_unfitted(paper, continuous):
    for model, y, message in (
        (make(quantiles=[0.9, 0.1]), continuous, "increasing order"),
        (make(quantiles=[0.5, 0.5]), continuous, "without repeats"),
        (make(), np.column_stack([continuous] * 2), "one model for each outcome"),
        (make(), np.r_[np.nan, continuous[1:]], "missing"),
        (make(backend="sklearn"), continuous, "backend='native'"),
        (PASRQuantileRegressor(RandomForestRegressor()), continuous, "must be a ForestDesign"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(paper.X, y)
        with pytest.raises(NotFittedError):
            model.predict(paper.X)
