# ruff: noqa: F811 (imported fixtures)
import json
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xgboost
from numpy.testing import assert_allclose, assert_array_equal
from xgboost import XGBClassifier, XGBRegressor, XGBRFClassifier, XGBRFRegressor

from bench.xgboost_batch import plain_loop_floor
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, covariance_floor, load
from gpu_pasr._core.task import Task, classes_task
from gpu_pasr.backends.base import Problem, UnsupportedForestError
from gpu_pasr.backends.xgboost import settings as xgboost_settings
from gpu_pasr.backends.xgboost.backend import XGBoostBackend
from tests.backends.suite import RUN, SMALL_BUDGET, BackendSuite
from tests.gpu.fixtures import pretend_gpu  # noqa: F401
from tests.gpu.stand_ins import cupy

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*floor estimates were negative"),
    pytest.mark.filterwarnings("ignore:.*XGBRF.*:FutureWarning"),
]
HAS_CUDA = xgboost_settings.find_cuda_obstacle() is None


@pytest.fixture(autouse=True)
def one_thread(monkeypatch):
    """On data this small, XGBoost's threads would mostly wait for each other."""
    monkeypatch.setattr("joblib.cpu_count", lambda: 1)


def design(n_estimators=10, **settings):
    return ForestDesign(n_estimators, **{"bootstrap": False, "max_samples": 0.6} | settings)


def grow(X, y, forest, n_trees=1, queries=None, **problem):
    grown = XGBoostBackend(Problem(X, forest, **problem)).fit(y, 0, n_trees, RUN)
    return grown.predict(X if queries is None else queries, RUN)


class TestXGBoost(BackendSuite):
    name = "xgboost"
    sampling = (("bootstrap", False), ("max_samples", 0.6), ("min_samples_leaf", 6))

    # More than two classes are refused.
    def test_probabilities_survive_a_missing_class(self, paper):
        super().test_probabilities_survive_a_missing_class(paper, 2)

    @pytest.mark.parametrize("n_classes", [0, 2])
    def test_replicates_do_not_depend_on_their_grouping(self, paper, n_classes):
        super().test_replicates_do_not_depend_on_their_grouping(paper, n_classes)

    @pytest.mark.parametrize("method", ["paper", "calibrated"])
    def test_classifier_end_to_end(self, paper, continuous, method):
        super().test_classifier_end_to_end(paper, continuous, method, [0])


def test_batched_floors_agree_with_a_plain_loop(paper):
    # On the same outcomes the two differ only by their trees' noise, which the loop measures.
    Y = np.array([paper.draw_continuous(random_state=seed) for seed in range(24)])
    forest = design(max_samples=0.9, max_features=9, min_samples_leaf=20)
    batched = covariance_floor(
        paper.X, Y, paper.X_query, forest, trees_per_forest=8, backend="xgboost", n_jobs=1,
        random_state=0,
    )  # fmt: skip
    plain, gap_error = plain_loop_floor(paper.X, Y, paper.X_query, forest, 8, 1)
    # Each row's error comes from 24 pairs, so single ratios have heavy tails.
    assert np.mean((batched.estimate - plain) ** 2) < 2 * np.mean(gap_error**2)
    assert abs(batched.estimate.mean() - plain.mean()) < 2 * gap_error.mean() < 0.5 * plain.mean()


def test_leaves_are_plain_averages_of_enough_rows(paper, continuous):
    found = grow(paper.X, continuous, design(max_samples=None, min_samples_leaf=5)).mean[:, 0]
    values, leaf_of_row, sizes = np.unique(found, return_inverse=True, return_counts=True)
    assert sizes.min() == 5
    assert_allclose(values, np.bincount(leaf_of_row, continuous) / sizes, atol=1e-6)


def test_pure_leaves_give_probabilities_of_zero_and_one():
    y = np.repeat([0.0, 1.0], 20)
    assert_allclose(grow(y[:, None], y, design(), 4, task=classes_task(2)).mean[:, 0], y)


@pytest.mark.parametrize(("shift", "scale"), [(1e6, 1), (0, 1e-5)])
def test_the_units_of_y_do_not_stunt_the_trees(paper, continuous, shift, scale):
    y = shift + scale * continuous
    model = PASRRegressor(design(1, max_samples=None, max_features=None), backend="xgboost")
    model.set_params(method="paper", **SMALL_BUDGET).fit(paper.X, y)
    assert_allclose(model.predict(paper.X), y, rtol=0, atol=5e-3 * scale)


def test_the_first_rows_are_sampled_like_the_rest():
    # With nothing to split on, a tree predicts 1 / (its rows) if it drew the one nonzero row.
    backend = XGBoostBackend(Problem(np.zeros((40, 1)), design(max_samples=0.5)))
    keys = np.zeros((4, 1), np.uint64)
    found = backend.predict_forests(np.eye(40)[:4], keys, 300, np.zeros((1, 1)), RUN)
    assert np.all(np.abs(found.mean - 1 / 40) < 4 * np.sqrt(found.tree_variance / 300))


def test_tree_variance_is_that_of_the_trees_in_the_model(paper, continuous):
    forest = XGBoostBackend(Problem(paper.X, design())).fit(continuous, 0, 6, RUN)
    booster = xgboost.Booster(model_file=bytearray(forest.model))
    trees = json.loads(booster.save_raw("json"))["learner"]["gradient_booster"]["model"]["trees"]

    def walk(tree, row, node=0):
        if tree["left_children"][node] < 0:
            return 6 * tree["split_conditions"][node]
        goes_left = row[tree["split_indices"][node]] < np.float32(tree["split_conditions"][node])
        return walk(tree, row, tree["left_children" if goes_left else "right_children"][node])

    values = np.array([[walk(t, row) for t in trees] for row in np.float32(paper.X_query)])
    found = forest.predict(paper.X_query, RUN)
    assert_allclose(found.mean[:, 0], values.mean(axis=1), atol=1e-5)
    assert_allclose(found.tree_variance[:, 0], values.var(axis=1, ddof=1), atol=1e-5)


def test_max_features_survives_xgboosts_rounding():
    for p in range(1, 60):
        for k in range(1, p + 1):
            backend = XGBoostBackend(Problem(np.zeros((9, p)), design(max_features=k)))
            assert int(np.float32(backend.settings["colsample_bynode"]) * np.float32(p)) == k


def test_a_node_whose_features_cannot_split_is_a_leaf():
    # This is why rules="sklearn", under which such a node draws more features, is refused.
    y = np.repeat([0.0, 1.0], 20)
    X = np.column_stack([y, np.zeros((40, 3))])
    found = grow(X, y, design(max_samples=None, max_features=1), 200, X[-1:])
    assert abs(found.mean - (1 / 4 + 3 / 4 * 0.5)) < 4 * np.sqrt(found.tree_variance / 200) < 0.1


def test_threads_do_not_share_labels(monkeypatch):
    backend = XGBoostBackend(Problem(np.zeros((20, 1)), design()))
    backend.fit(np.zeros(20), 0, 1, RUN)
    both_labelled, train = threading.Barrier(2, timeout=30), xgboost.train

    def train_together(*arguments, **options):
        both_labelled.wait()
        return train(*arguments, **options)

    monkeypatch.setattr(xgboost, "train", train_together)

    def constant(value):
        return backend.fit(np.full(20, float(value)), 0, 1, RUN).predict(np.zeros((1, 1)), RUN).mean

    with ThreadPoolExecutor(2) as pool:
        assert_allclose(np.ravel(list(pool.map(constant, [1, 2]))), [1, 2])


def test_weights_missing_values_and_huge_values():
    X = np.repeat([[np.nan], [1.0], [1e300]], 4, axis=0)
    y, weights = np.arange(12.0), 1e-9 * np.tile([0, 1, 1, 6], 3)
    found = grow(X, y, design(max_samples=None), queries=X[::4], sample_weight=weights)
    assert_allclose(found.mean[:, 0], np.array([0, 4, 8]) + 21 / 8, rtol=1e-6)


@pytest.mark.parametrize(
    ("forest", "problem", "message"),
    [
        (ForestDesign(), {}, "bootstrap=False.*backend='native'"),
        (design(honest=True), {}, "honest"),
        (design(splitter="random"), {}, "random splits"),
        (design(rules="sklearn"), {}, "rules"),
        (design(min_samples_split=5), {}, "min_samples_split"),
        (design(min_samples_leaf=100), {}, "too small to split"),
        (design(min_samples_leaf=2), {"sample_weight": np.ones(120)}, "counts weight"),
        (design(), {"task": classes_task(3)}, "more than two classes"),
        (design(), {"task": classes_task(2), "class_weight": "balanced"}, "class_weight"),
        (design(), {"task": Task("survival", points=(0.5,))}, "survival"),
        (XGBRegressor(), {}, "not exchangeable"),
        (XGBClassifier(n_estimators=2, num_parallel_tree=9), {"task": classes_task(2)}, "boosted"),
        (XGBRFRegressor(objective="count:poisson"), {}, "objective"),
        (XGBRFRegressor(booster="gblinear"), {}, "no forest"),
        (XGBRFRegressor(feature_types=["c"] * 10), {}, "categorical"),
        (XGBRFClassifier(), {}, "goes with PASRClassifier"),
        (xgboost.Booster(), {}, "does not record"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(paper, forest, problem, message):
    with pytest.raises(UnsupportedForestError, match=message):
        XGBoostBackend(Problem(paper.X, forest, **problem))


def test_a_fitted_model_that_went_on_boosting_is_refused(paper, continuous):
    boosted = XGBRegressor(n_estimators=2, n_jobs=1).fit(paper.X, continuous)
    with pytest.raises(UnsupportedForestError, match="not exchangeable"):
        XGBoostBackend.adopt(boosted.set_params(n_estimators=1), Problem(paper.X, None))


def test_a_loaded_forest_needs_its_settings_back(paper, continuous):
    settings = {"n_estimators": 3, "subsample": 0.5, "n_jobs": 1}
    saved = XGBRFRegressor(**settings).fit(paper.X, continuous).get_booster().save_raw()
    loaded = XGBRFRegressor()
    loaded.load_model(saved)
    model = PASRRegressor(loaded, method="paper", prefit=True, **SMALL_BUDGET)
    with pytest.raises(UnsupportedForestError, match="load_model"):
        model.fit(paper.X, continuous)
    loaded.set_params(**settings)
    assert_array_equal(model.fit(paper.X, continuous).predict(paper.X), loaded.predict(paper.X))


@pytest.mark.parametrize(
    "forest",
    [
        XGBRFRegressor(n_estimators=4, gamma=900.0, reg_lambda=2.0, max_bin=16, missing=0.0),
        XGBRegressor(n_estimators=1, num_parallel_tree=4, subsample=0.5, tree_method="exact"),
        XGBRFRegressor(n_estimators=4, colsample_bynode=0.3, feature_weights=np.arange(10.0)),
    ],
    ids=["penalised", "one round", "feature weights"],
)
def test_a_users_forest_is_grown_as_xgboost_grows_it(paper, continuous, forest):
    y, task = 64 * continuous + 8, Task(centre=8.0, scale=64.0)
    found = grow(paper.X, continuous, forest, 4, paper.X_query, task=task)
    expected = forest.set_params(random_state=0, n_jobs=1).fit(paper.X, y).predict(paper.X_query)
    assert_allclose(task.to_original_units(found.mean[:, 0]), expected, atol=1e-4)


def test_a_logistic_forests_tree_variance_predicts_its_spread(paper, binary):
    forest = XGBRFClassifier(max_depth=2, subsample=0.5)
    backend = XGBoostBackend(Problem(paper.X, forest, classes_task(2)))
    keys = np.arange(60, dtype=np.uint64)[None]
    found = backend.predict_forests(binary[None], keys, 10, paper.X_query, RUN)
    observed = np.mean((found.mean[0] - found.mean[0].mean(axis=0)) ** 2, axis=(1, 2)) * 60 / 59
    gaps = observed - found.tree_variance[0].mean(axis=(1, 2)) / 10
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(60)
    assert not backend.traits.independent_trees
    assert grow(paper.X, 0 * binary, forest, task=classes_task(2)).mean.max() < 1e-3


@pytest.mark.parametrize("is_classes", [False, True])
def test_a_fitted_forest_keeps_its_predictions(paper, continuous, binary, is_classes):
    estimator, kind, y, name = PASRRegressor, XGBRFRegressor, 50 + 9 * continuous, "predict"
    if is_classes:
        estimator, kind, y, name = PASRClassifier, XGBRFClassifier, binary, "predict_proba"
    forest = kind(n_estimators=6, n_jobs=1).fit(paper.X, y)
    model = estimator(forest, prefit=True, **SMALL_BUDGET).fit(paper.X, y)
    found = pickle.loads(pickle.dumps(model)).predict_uncertainty(paper.X_query)
    assert model.backend_ == "xgboost"
    assert_array_equal(found.prediction, getattr(forest, name)(paper.X_query))


@pytest.mark.skipif(HAS_CUDA, reason="XGBoost has a GPU here")
@pytest.mark.parametrize("claims_cuda", [False, True])
def test_cuda_without_a_gpu_is_an_error(paper, continuous, monkeypatch, pretend_gpu, claims_cuda):
    monkeypatch.setattr(xgboost, "build_info", lambda: {"USE_CUDA": claims_cuda})
    xgboost_settings.find_cuda_obstacle.cache_clear()
    message = "finds no CUDA device" if claims_cuda else "built without CUDA"
    with pytest.raises(RuntimeError, match=message):
        PASRRegressor(XGBRFRegressor(device="cuda")).fit(paper.X, continuous)
    with pytest.raises(RuntimeError, match=message):
        PASRRegressor(design(), backend="xgboost").fit(cupy.asarray(paper.X), continuous)
    xgboost_settings.find_cuda_obstacle.cache_clear()


@pytest.mark.gpu
@pytest.mark.skipif(not HAS_CUDA, reason="needs a GPU, and XGBoost built with CUDA")
class TestOnDevice(TestXGBoost):
    tolerance = 1e-6

    @pytest.fixture(autouse=True)
    def on_cuda(self, monkeypatch):
        build = XGBoostBackend.__init__
        monkeypatch.setattr(XGBoostBackend, "__init__", lambda s, p, _=None: build(s, p, "cuda"))


def test_a_saved_model_gives_the_same_intervals(paper, continuous, tmp_path):
    model = PASRRegressor(design(min_samples_leaf=9), backend="xgboost", **SMALL_BUDGET)
    expected = model.fit(paper.X, continuous).predict_uncertainty(paper.X_query)
    model.save(tmp_path / "model")
    found = load(tmp_path / "model").predict_uncertainty(paper.X_query)
    assert_array_equal(found.to_frame(), expected.to_frame())


def test_a_missing_library_names_the_extra(paper, continuous, monkeypatch):
    monkeypatch.setitem(sys.modules, "xgboost", None)
    with pytest.raises(ImportError, match=r"gpu-pasr\[xgboost\]"):
        PASRRegressor(design(), backend="xgboost").fit(paper.X, continuous)


def test_a_release_that_would_misread_saved_trees_is_refused(monkeypatch):
    monkeypatch.setattr(xgboost, "__version__", "3.0.5")
    with pytest.raises(ImportError, match=r"3\.1 or later, not 3\.0\.5"):
        xgboost_settings.import_xgboost()
