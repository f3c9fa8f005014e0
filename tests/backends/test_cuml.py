# ruff: noqa: F811 (imported fixtures)
"""The cuML backend. Tests with `any_gpu` run on the stand-ins, and on a device if there is one."""

import functools
import gc
import pickle
import sys
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpu_pasr import (
    ForestDesign,
    PASRClassifier,
    PASRRegressor,
    covariance_floor,
    load,
)
from gpu_pasr._core.arrays import to_host
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task, classes_task
from gpu_pasr._gpu.detect import find_obstacle, require_gpu
from gpu_pasr._gpu.kernels import to_device
from gpu_pasr.backends.base import Backend, PairPlan, Problem, UnsupportedForestError
from gpu_pasr.backends.cuml import forest as cuml_forest
from gpu_pasr.backends.cuml.backend import CumlBackend
from gpu_pasr.backends.cuml.forest import upload_queries
from gpu_pasr.laws.gaussian import GaussianLaw
from tests.backends.suite import RUN, SMALL_BUDGET, BackendSuite
from tests.gpu.fixtures import any_gpu, pretend_gpu, real_gpu  # noqa: F401
from tests.gpu.stand_ins import cuml as stand_in
from tests.gpu.stand_ins import cupy

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:.*floor estimates were negative"),
    pytest.mark.filterwarnings("error:.*(Treelite|number of bins)"),
]
on_any_gpu = pytest.mark.usefixtures("any_gpu")
on_pretend_gpu = pytest.mark.usefixtures("pretend_gpu")


@on_pretend_gpu
class TestOnStandIn(BackendSuite):
    name = "cuml"


@pytest.mark.gpu
@pytest.mark.usefixtures("real_gpu")
class TestOnDevice(BackendSuite):
    name = "cuml"
    # cuML adds with atomics, so the last digits can differ, and break a tie in a deep tree.
    tolerance = 1e-6

    def design(self, n_estimators=20, **settings):
        return super().design(n_estimators, **{"min_samples_leaf": 5} | settings)


def regressor(**settings):
    return sys.modules["cuml"].ensemble.RandomForestRegressor(**{"n_estimators": 5} | settings)


def classifier(**settings):
    return sys.modules["cuml"].ensemble.RandomForestClassifier(**{"n_estimators": 5} | settings)


def call(method, *arrays):
    """Call a cuML forest's method on the device, as a user would."""
    on_device = [to_device(array) for array in arrays]
    sys.modules["cupy"].cuda.get_current_stream().synchronize()
    with warnings.catch_warnings(action="ignore"):
        return method(*on_device)


@pytest.fixture
def plan(paper):
    return PairPlan(GaussianLaw(paper.mean, np.sqrt(paper.variance)), 8, 2, 3)


def reduce(backend, plan, queries, run=RUN):
    blocks = backend.reduce_pairs(plan, range(plan.n_replicates), queries, run)
    return functools.reduce(PairMoments.merge, blocks)


@on_any_gpu
@pytest.mark.parametrize("n_bins", [8, 64])
def test_the_devices_reduction_is_the_hosts(paper, plan, n_bins):
    backend = CumlBackend(Problem(paper.X, regressor(n_bins=n_bins, min_samples_leaf=5)))
    queries = paper.X_query
    (expected,) = Backend.reduce_pairs(backend, plan, range(8), queries, RUN)
    found = reduce(backend, plan, queries)
    for name in ("mean", "floor", "floor_standard_error", "tree_variance", "forest_noise"):
        assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)


def test_every_fit_has_its_own_seed_and_its_streams(pretend_gpu, paper, plan):
    backend = CumlBackend(Problem(paper.X, regressor(random_state=1, oob_score=True, n_streams=8)))
    require_gpu()
    pretend_gpu.fits.clear()
    reduce(backend, plan, paper.X_query)
    assert len({fit["random_state"] for fit in pretend_gpu.fits} - {None}) == 16
    assert {(fit["n_streams"], fit["oob_score"]) for fit in pretend_gpu.fits} == {(8, False)}
    assert {fit["max_batch_size"] for fit in pretend_gpu.fits} == {len(paper.X)}
    gc.collect()
    kept = [o for o in gc.get_objects() if type(o) is stand_in.RandomForestRegressor]
    assert not any(hasattr(model, "_nvforest_model") for model in kept)


def test_data_cross_to_the_device_once(pretend_gpu, paper, plan):
    backend = CumlBackend(Problem(paper.X, ForestDesign()))
    queries = paper.X_query
    require_gpu()
    pretend_gpu.downloads.clear()
    for span in (range(4), range(4, 8)):
        backend.reduce_pairs(plan, span, queries, RUN)
    backend.helper(Problem(backend.problem.X, ForestDesign())).fit(paper.mean, 0, 1, RUN)
    n, m = len(paper.X), len(paper.X_query)
    counts = [pretend_gpu.uploads.count(shape) for shape in [(n, 10), (m, 10), (n,)]]
    assert counts == [1, 2, 3]  # X once; the queries for each span; the law, and the helper's y
    assert pretend_gpu.downloads == [(9, m, 1)] * 2


def test_max_features_survives_cumls_rounding():
    n_wrong_without_the_guard = 0
    for p in range(1, 60):
        for k in range(1, p + 1):
            backend = CumlBackend(Problem(np.zeros((1, p)), ForestDesign(max_features=k)))
            assert stand_in.features_per_node(backend.settings["max_features"], p) == k
            n_wrong_without_the_guard += stand_in.features_per_node(k, p) != k
    assert n_wrong_without_the_guard > 0


@on_any_gpu
@pytest.mark.parametrize("make", [ForestDesign, regressor])
def test_numpy_integers_are_counts(paper, continuous, make):
    settings = {"min_samples_leaf": 5, "min_samples_split": 12, "max_features": 3, "max_depth": 4}
    plain, numpy = (
        CumlBackend(Problem(paper.X, make(**{name: kind(v) for name, v in settings.items()})))
        .fit(continuous, 0, 2, RUN)
        .predict(paper.X_query, RUN)
        .mean
        for kind in (int, np.int64)
    )
    assert_allclose(numpy, plain, atol=1e-9)
    assert plain.std() > 0.1


@pytest.mark.parametrize(("n_rows", "is_shared"), [(512, False), (513, True)])
def test_trees_are_pooled_only_if_their_bin_edges_are_fixed(n_rows, is_shared):
    backend = CumlBackend(Problem(np.zeros((n_rows, 1)), ForestDesign()))
    assert (backend.traits.shares_noise, backend.traits.independent_trees) == (
        is_shared,
        not is_shared,
    )


@on_any_gpu
def test_random_bin_edges_are_monte_carlo_error_and_not_floor():
    # Without row or feature sampling, a forest's trees are equal, and only its bin edges vary.
    X = np.linspace(0, 1, 200)[:, None]
    y, queries = X[:, 0], X[20:180:40]
    forest = regressor(n_estimators=2, bootstrap=False, n_bins=4)
    fixed = covariance_floor(X, np.tile(y, (60, 1)), queries, forest, trees_per_forest=2)
    assert np.all(fixed.standard_error > 0)
    assert np.all(np.abs(fixed.estimate) < 4 * fixed.standard_error)

    model = PASRRegressor(forest, n_replicates=60, trees_per_forest=2, random_state=0).fit(X, y)
    found = model.predict_uncertainty(queries).monte_carlo_variance.mean()
    backend = CumlBackend(Problem(X, forest))
    refits = np.array([backend.fit(y, k, 1, RUN).predict(queries, RUN).mean for k in range(100)])
    squares = np.mean((refits - refits.mean(axis=0)) ** 2, axis=(1, 2))
    assert abs(found - squares.mean()) < 4 * squares.std() * np.sqrt(1 / 100 + 1 / 60)
    assert found > squares.mean() / 2


@pytest.mark.parametrize(
    "settings",
    [
        {"bootstrap": False, "max_samples": 0.5},
        {"max_samples": 1000},
        {"splitter": "random"},
        {"honest": True},
        {"rules": "sklearn"},
        {"rules": "ranger"},
    ],
    ids=str,
)
def test_other_designs_are_refused_but_serve_as_nuisances(paper, settings):
    with pytest.raises(UnsupportedForestError, match="backend='native'"):
        CumlBackend(Problem(paper.X, ForestDesign(**settings)))
    backend = CumlBackend(Problem(paper.X, ForestDesign()))
    assert backend.helper(Problem(paper.X, ForestDesign(**settings))).traits.family == "cuml"


@on_pretend_gpu
@pytest.mark.parametrize(
    ("forest", "task", "message"),
    [
        (ForestDesign(), Task("survival", points=(0.5,)), "backend='native'"),
        (stand_in.RandomForestRegressor(split_criterion="poisson"), Task(), "can be negative"),
        (stand_in.RandomForestRegressor(n_bins=2000), Task(), "at most 1024"),
        (stand_in.RandomForestRegressor(), classes_task(2), "goes with PASRRegressor"),
        (stand_in.RandomForestClassifier(), Task(), "goes with PASRClassifier"),
    ],
)
def test_refusals(paper, forest, task, message):
    with pytest.raises(ValueError, match=message):
        CumlBackend(Problem(paper.X, forest, task))


@on_any_gpu
@pytest.mark.parametrize("place", [np.asarray, to_device])
def test_missing_values_are_refused(paper, place):
    holed = place(np.where(paper.X > 2, np.nan, paper.X))
    with pytest.raises(UnsupportedForestError, match="missing values"):
        CumlBackend(Problem(holed, ForestDesign()))
    with pytest.raises(ValueError, match="missing values"):
        upload_queries(to_host(holed))


@on_any_gpu
def test_a_users_threshold_stays_in_the_units_of_y(paper, continuous):
    y, task = 1000 * continuous, Task(centre=5.0, scale=1000.0)
    forest = regressor(min_impurity_decrease=4e4, min_samples_leaf=8, random_state=7, n_bins=64)
    expected = call(call(forest.fit, paper.X, y).predict, paper.X_query)
    grown = CumlBackend(Problem(paper.X, forest, task)).fit(task.to_working_units(y), 7, 5, RUN)
    found = task.to_original_units(grown.predict(paper.X_query, RUN).mean[:, 0])
    assert_allclose(found, expected.get(), atol=1e-6)


@on_any_gpu
@pytest.mark.parametrize("cuts", [None, [0], [-0.5, 1]])
def test_a_fitted_forest_keeps_its_predictions(paper, continuous, cuts):
    if cuts is None:
        estimator, forest, y, name = PASRRegressor, regressor(), 50 + 9 * continuous, "predict"
    else:
        y = 3 + 2 * np.digitize(continuous, cuts)
        estimator, forest, name = PASRClassifier, classifier(), "predict_proba"
    expected = call(getattr(call(forest.fit, paper.X, y), name), paper.X_query).get()
    model = estimator(forest, prefit=True, method="paper" if cuts else "calibrated", **SMALL_BUDGET)
    model = pickle.loads(pickle.dumps(model.fit(to_device(paper.X), y)))
    assert model.backend_ == "cuml"
    assert_array_equal(model.predict_uncertainty(paper.X_query).prediction, expected)
    deployed = model._fitted.deployed.predict(paper.X_query, RUN)
    in_units = model._fitted.task.to_original_units(deployed.mean)
    assert_allclose(in_units, deployed.own[:, -in_units.shape[1] :], atol=1e-9)


@on_pretend_gpu
def test_a_fitted_forest_that_cannot_be_matched_is_refused(paper, continuous):
    stumps = call(regressor(min_samples_leaf=np.int64(5)).fit, paper.X, continuous)
    with pytest.raises(UnsupportedForestError, match="NumPy integer"):
        CumlBackend.adopt(stumps, Problem(paper.X, stumps))
    narrow = call(regressor().fit, paper.X[:, :3], continuous)
    with pytest.raises(ValueError, match="fitted on 3 features"):
        CumlBackend.adopt(narrow, Problem(paper.X, narrow))


@on_pretend_gpu
def test_a_fitted_classifiers_columns_are_never_given_other_labels(paper, binary):
    forest = call(classifier(n_estimators=5).fit, paper.X, 1 + 4 * binary)
    model = PASRClassifier(forest, prefit=True, method="paper", **SMALL_BUDGET)
    with pytest.raises(ValueError, match="its classes are"):
        model.fit(paper.X, 1 - binary)
    forest.classes_ = forest.classes_[::-1]  # as from a cuDF column with its own category order
    with pytest.raises(ValueError, match="not in sorted order"):
        model.fit(paper.X, 1 + 4 * binary)


def test_the_workspace_does_not_grow_with_the_classes():
    for n_classes in (2, 10, 256):
        problem = Problem(np.zeros((10_000, 1)), ForestDesign(), classes_task(n_classes))
        assert 2000 < CumlBackend(problem, 1024).settings["max_batch_size"] * n_classes <= 2048


def test_weights_keep_one_meaning_on_every_backend(paper):
    weighted = functools.partial(Problem, paper.X, ForestDesign(), sample_weight=1 + paper.variance)
    assert CumlBackend(weighted(draws_by_weight=True)).settings["bootstrap"]
    with pytest.raises(UnsupportedForestError, match="weights in the criterion"):
        CumlBackend(weighted(draws_by_weight=False))


@on_any_gpu
def test_weights_reach_the_forest():
    X, y = np.zeros((40, 1)), np.repeat([0.0, 2.0], [30, 10])

    def shares(**weights):
        problem = Problem(X, ForestDesign(bootstrap=False), classes_task(3), **weights)
        return CumlBackend(problem).fit(y, 0, 1, RUN).predict(X[:1], RUN).mean[0]

    assert_allclose(shares(), [0.75, 0, 0.25])
    assert_allclose(shares(sample_weight=1 + y), [0.5, 0, 0.5])
    assert_allclose(shares(class_weight="balanced"), [0.5, 0, 0.5])
    assert_allclose(shares(class_weight=(1.0, 5.0, 9.0)), [0.25, 0, 0.75])


@on_any_gpu
def test_a_users_class_weights_are_by_label():
    X, y = np.zeros((20, 1)), np.repeat(["no", "yes"], 10)
    forest = classifier(bootstrap=False, class_weight={"yes": 3, "no": 1})
    model = PASRClassifier(forest, method="paper", **SMALL_BUDGET).fit(X, y)
    assert_allclose(model.predict_proba(X[:1]), [[0.25, 0.75]])
    with pytest.raises(UnsupportedForestError, match="balanced_subsample"):
        PASRClassifier(classifier(class_weight="balanced_subsample")).fit(X, y)


@on_any_gpu
def test_per_tree_values_are_taken_in_chunks(paper, continuous, monkeypatch):
    forest = CumlBackend(Problem(paper.X, ForestDesign())).fit(continuous, 0, 4, RUN)
    whole = forest.predict(paper.X_query, RUN)
    monkeypatch.setattr(cuml_forest, "_MOST_TREE_BYTES", 8 * 4 * 7)
    assert_array_equal(forest.predict(paper.X_query, RUN).tree_variance, whole.tree_variance)


def test_batches_follow_free_memory(pretend_gpu, paper, plan):
    backend = CumlBackend(Problem(paper.X, regressor(n_bins=4)))
    queries = np.tile(paper.X_query, (20, 1))
    require_gpu()
    pretend_gpu.free_bytes = 14 * 8 * (len(paper.X) + 4 * len(queries))
    assert [part.count for part in backend.reduce_pairs(plan, range(8), queries, RUN)] == [3, 3, 2]


def test_out_of_memory_halves_the_batch_and_then_explains(pretend_gpu, paper, plan):
    backend = CumlBackend(Problem(paper.X, ForestDesign()))
    queries = paper.X_query
    expected = reduce(backend, plan, queries)
    pretend_gpu.largest_allocation = 3 * 8 * len(paper.X)
    parts = backend.reduce_pairs(plan, range(8), queries, RUN)
    assert [part.count for part in parts] == [2, 2, 2, 2]
    assert_allclose(functools.reduce(PairMoments.merge, parts).floor, expected.floor, atol=1e-12)
    pretend_gpu.largest_allocation = 100
    with pytest.raises(MemoryError, match=r"even one replicate.*backend='native'"):
        reduce(backend, plan, queries[:1])


@pytest.mark.parametrize("message", ["CUDA error: cudaErrorMemoryAllocation", "illegal address"])
def test_only_memory_errors_are_retried(pretend_gpu, paper, plan, monkeypatch, message):
    backend = CumlBackend(Problem(paper.X, ForestDesign()))
    queries, real_fit, calls = (
        paper.X_query,
        stand_in.RandomForestRegressor.fit,
        [],
    )

    def fit_failing_once(*arguments, **options):
        calls.append(None)
        if len(calls) == 3:
            raise RuntimeError(message)
        return real_fit(*arguments, **options)

    monkeypatch.setattr(stand_in.RandomForestRegressor, "fit", fit_failing_once)
    if "Memory" not in message:
        with pytest.raises(RuntimeError, match=message):
            reduce(backend, plan, queries)
        return
    with Run(bar_delay=1e9).phase("Replicates") as run:
        assert reduce(backend, plan, queries, run).count == 8
        assert run.bar.n == 2 * 8 * plan.n_trees


def test_a_model_on_device_data_pickles_without_it(pretend_gpu, paper, binary):
    model = PASRClassifier(ForestDesign(5), method="paper", backend="cuml", **SMALL_BUDGET)
    model.fit(to_device(paper.X), to_device(binary))
    model.predict_interval(to_device(paper.X_query))
    pretend_gpu.downloads.clear()  # the checks of the data have read X on the host by now
    expected = model.predict_interval(to_device(paper.X_query))
    assert isinstance(model._fitted.backend.problem.X, cupy.ndarray)
    assert paper.X.shape not in pretend_gpu.downloads
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_interval(paper.X_query), expected)


def test_a_saved_model_opens_without_a_gpu_and_predicts_with_one(pretend_gpu, paper, tmp_path):
    model = PASRRegressor(ForestDesign(5), backend="cuml", **SMALL_BUDGET)
    expected = model.fit(to_device(paper.X), paper.mean).predict_uncertainty(paper.X_query).upper
    model.save(tmp_path / "model")
    pretend_gpu.count = 0
    find_obstacle.cache_clear()
    loaded = load(tmp_path / "model").set_params(checkpoint=tmp_path / "progress")
    with pytest.raises(RuntimeError, match="No CUDA device"):
        loaded.predict(paper.X_query)
    pretend_gpu.count = 1
    find_obstacle.cache_clear()
    assert_array_equal(loaded.predict_uncertainty(to_device(paper.X_query)).upper, expected)


@on_any_gpu
def test_joint_inference_agrees_with_the_pointwise_variance(paper, continuous):
    model = PASRRegressor(ForestDesign(5, min_samples_leaf=5), backend="cuml", **SMALL_BUDGET)
    model.set_params(method="paper", n_replicates=8, trees_per_forest=20).fit(paper.X, continuous)
    queries = to_device(paper.X_query[:3])
    found = model.predict_uncertainty(queries, target="mean")
    assert_allclose(np.diag(model.predict_covariance(queries)), found.standard_error**2, rtol=1e-6)


@on_pretend_gpu
def test_forests_cannot_be_kept(paper, continuous):
    with pytest.raises(UnsupportedForestError, match="backend='native'"):
        PASRRegressor(backend="cuml", keep_forests=True).fit(paper.X, continuous)
