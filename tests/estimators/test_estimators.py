"""What both estimators promise, under both methods."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning
from gpu_pasr.backends.native.grower import Grower

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
SMALL = {"n_replicates": 40, "trees_per_forest": 4, "random_state": 0}
both_methods = pytest.mark.parametrize("method", ["paper", "calibrated"])


def regressor(forest=None, **options):
    return PASRRegressor(forest or ForestDesign(60), **SMALL | options)


def classifier(forest=None, **options):
    return PASRClassifier(forest or ForestDesign(60), **SMALL | options)


def table(model, X):
    return model.predict_uncertainty(X).to_frame().to_numpy()


@both_methods
@pytest.mark.parametrize("n_classes", [0, 2, 3])
@pytest.mark.slow
def test_a_rows_answer_ignores_threads_memory_storage_and_other_rows(
    paper, continuous, method, n_classes
):
    make = classifier if n_classes else regressor
    y = np.digitize(continuous, [0, 1][: n_classes - 1]) if n_classes else continuous
    queries = np.random.default_rng(0).normal(size=(500, 10))
    options = {"method": method, "n_replicates": "auto", "rtol": 0.4}
    model = make(n_jobs=1, **options).fit(paper.X, y)
    expected = table(model, queries)
    for size in (1, 20, 21):
        assert_array_equal(table(model, queries[7 : 7 + size]), expected[7 : 7 + size])
    for other in ({"n_jobs": 3}, {"n_jobs": 1, "memory_limit": "7MB"}, {"keep_forests": True}):
        assert_array_equal(table(make(**options | other).fit(paper.X, y), queries), expected)
    assert not np.array_equal(
        table(make(**options, random_state=1).fit(paper.X, y), queries), expected
    )


@both_methods
def test_predictions_ignore_the_method_and_lie_in_their_intervals(paper, continuous, method):
    model = regressor(method=method).fit(paper.X, continuous)
    expected = regressor(n_replicates=2).fit(paper.X, continuous).predict(paper.X_query)
    for target in ("outcome", "mean"):
        found = model.predict_uncertainty(paper.X_query, target=target)
        assert_array_equal(found.prediction, expected)
        assert np.all((found.lower <= expected) & (expected <= found.upper))
        bounds = model.predict_interval(paper.X_query, [0.8, 0.95], target=target)
        assert_array_equal(bounds[..., 1], np.column_stack([found.lower, found.upper]))
        assert np.all(np.diff(np.diff(bounds, axis=1), axis=2) > 0)
    assert_allclose(found.standard_error**2, found.covariance_floor + found.monte_carlo_variance)


@both_methods
@pytest.mark.parametrize(("scale", "shift"), [(1e-8, 0), (1, 1e9), (1e100, 0)])
def test_intervals_follow_the_units_of_y(paper, continuous, method, scale, shift):
    y = np.round(continuous * 1024) / 1024  # exact when shifted
    plain = regressor(method=method).fit(paper.X, y).predict_uncertainty(paper.X_query)
    moved = (
        regressor(method=method).fit(paper.X, y * scale + shift).predict_uncertainty(paper.X_query)
    )
    assert_allclose((moved.upper - shift) / scale, plain.upper, atol=1e-5)
    assert_allclose(moved.covariance_floor / scale**2, plain.covariance_floor, atol=1e-9)


@both_methods
@pytest.mark.parametrize("target", ["outcome", "mean"])
def test_a_constant_outcome_has_intervals_of_no_width(paper, method, target):
    with warnings.catch_warnings(action="error"):
        model = regressor(method=method, n_replicates="auto").fit(paper.X, np.full(120, 0.1))
        found = model.predict_uncertainty(paper.X_query, target=target)
    assert_array_equal([found.lower, found.prediction, found.upper], 0.1)
    assert_array_equal(found.covariance_floor, 0)


@both_methods
@pytest.mark.parametrize(
    "design",
    [
        ForestDesign(1),
        ForestDesign(3, max_samples=1),
        ForestDesign(10, bootstrap=False, max_features=None),
        ForestDesign(11, bootstrap=False, max_samples=0.95, splitter="random"),
        ForestDesign(10, min_samples_leaf=1000),
        ForestDesign(10, honest=True),
    ],
    ids=repr,
)
@pytest.mark.parametrize("n", [10, 60])
@pytest.mark.slow
def test_extreme_designs_give_finite_ordered_answers(paper, continuous, method, design, n):
    X = np.where(np.random.default_rng(0).random((n, 10)) < 0.2, np.nan, paper.X[:n])
    X[:, 0], X[:, 1] = np.nan, 3
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        for make, y in ((regressor, continuous[:n]), (classifier, np.arange(n) == 3)):
            model = make(design, method=method, n_replicates="auto", rtol=0.5).fit(X, y)
            found = model.predict_uncertainty(paper.X_query, 0.8)
            assert np.isfinite(found.to_frame().to_numpy()).all()
            assert np.all((found.lower <= found.upper) & (found.covariance_floor >= 0))


def test_negative_floors_are_clipped_and_counted(paper, continuous):
    model = regressor(n_replicates=3, trees_per_forest=1).fit(paper.X, continuous)
    with pytest.warns(PASRWarning, match=r"\d+ of 30 floor estimates were negative"):
        found = model.predict_uncertainty(paper.X_query)
    assert found.n_clipped == np.sum(found.covariance_floor == 0) > 0
    assert f"{found.n_clipped} negative floors" in repr(found)


def test_a_handful_of_negative_floors_is_only_counted(paper, continuous):
    model = regressor(n_replicates=3, trees_per_forest=1).fit(paper.X, continuous)
    with warnings.catch_warnings(action="error"):
        assert model.predict_uncertainty(paper.X_query[:5]).n_clipped > 0


def test_the_result_says_what_it_is_and_keeps_the_index(paper, continuous):
    frame = pd.DataFrame(paper.X).add_prefix("x").set_axis(range(1000, 1120))
    model = regressor().fit(frame, continuous)
    found = model.predict_uncertainty(frame[5:9])
    assert list(found.to_frame().index) == [1005, 1006, 1007, 1008]
    assert "95% for outcome" in repr(found.to_frame()[["lower", "upper"]].head())
    assert found.to_frame().attrs == {"target": "outcome", "confidence_level": 0.95}
    assert found.to_frame().to_csv().startswith(",prediction,lower,upper,")
    assert "95% prediction intervals for a new outcome" in repr(found)
    assert "conditional mean" in repr(model.predict_uncertainty(frame[:1], target="mean"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.lower = None


@pytest.mark.parametrize(
    "labels",
    [
        np.array(["no", "yes"]),
        np.array([False, True]),
        np.array([-7, 10**15]),
        np.array([2.0, 5.0]),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_labels_come_back_as_given_and_two_classes_mirror(paper, binary, labels):
    model = classifier().fit(paper.X, pd.Series(labels[binary.astype(int)]))
    assert_array_equal(model.classes_, labels)
    assert np.mean(model.predict(paper.X) == labels[binary.astype(int)]) > 0.95
    bounds = model.predict_interval(paper.X_query)
    assert bounds.shape == (30, 2, 2)
    assert_allclose(bounds[:, 0], 1 - bounds[:, 1, ::-1], atol=1e-12)


def test_changing_x_after_fitting_changes_nothing(paper, continuous):
    X = paper.X.copy()
    model = regressor().fit(X, continuous)
    expected = table(model, paper.X_query)
    X[:] = 0
    assert_array_equal(table(model, paper.X_query), expected)


def test_progress_goes_to_standard_error_only_when_asked_for(paper, continuous, capsys):
    regressor().fit(paper.X, continuous).predict_uncertainty(paper.X_query)
    assert capsys.readouterr() == ("", "")
    regressor(progress=True).fit(paper.X, continuous).predict_uncertainty(paper.X_query)
    out, err = capsys.readouterr()
    assert out == ""
    assert "60/60" in err
    assert "320/320" in err


@pytest.fixture
def no_trees(monkeypatch):
    def fail(*args, **kwargs):
        pytest.fail("heavy work began before the input was refused")

    monkeypatch.setattr(Grower, "matrix", fail)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "best"}, {"n_replicates": 1}, {"n_replicates": 2.5}, {"trees_per_forest": 0},
        {"rtol": 10}, {"rtol": np.nan}, {"backend": "gpu"}, {"n_jobs": 0}, {"progress": "yes"},
        {"memory_limit": "lots"}, {"random_state": -1}, {"prefit": "no"}, {"keep_forests": 2},
    ],
    ids=str,
)  # fmt: skip
def test_bad_options_are_named(paper, continuous, no_trees, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        regressor(**options).fit(paper.X, continuous)


@pytest.mark.parametrize(
    "settings",
    [
        {"n_estimators": 0}, {"max_features": 11}, {"max_features": 1.5}, {"max_features": "all"},
        {"max_samples": 121, "bootstrap": False}, {"max_samples": 0.0}, {"min_samples_split": 1},
        {"min_samples_leaf": 0}, {"min_samples_leaf": True}, {"max_depth": 0}, {"splitter": "any"},
        {"rules": "R"}, {"bootstrap": "no"}, {"honesty_fraction": 1},
    ],
    ids=str,
)  # fmt: skip
def test_impossible_designs_are_named(paper, continuous, no_trees, settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        regressor(ForestDesign(**settings)).fit(paper.X, continuous)


X20, Y20 = np.arange(40.0).reshape(20, 2), np.arange(20.0)


@pytest.mark.parametrize(
    ("make", "X", "y", "message"),
    [
        (regressor, X20[:, 0], Y20, "2D"),
        (regressor, X20, Y20[1:], "20 rows, but y has 19"),
        (regressor, X20, X20, "1d array"),
        (regressor, X20, None, "y is None"),
        (regressor, np.where(X20 == 3, np.inf, X20), Y20, "infinit"),
        (regressor, X20, np.r_[np.inf, Y20[1:]], "infinity"),
        (regressor, X20, np.r_[Y20[1:], np.nan], "missing .* row 19"),
        (regressor, X20, ["a", "b"] * 10, "PASRClassifier"),
        (regressor, X20, Y20 * 1e200, "Rescale"),
        (regressor, X20[:5], Y20[:5], "at least 10 rows"),
        (classifier, X20, np.ones(20), "one class"),
        (classifier, X20, ["a", "b", "a", None] * 5, "missing"),
        (classifier, X20, Y20 + 0.5, "continuous"),
        (classifier, X20, np.array(["a", 1] * 10, dtype=object), "mix types"),
        (classifier, np.zeros((600, 1)), np.arange(600) // 2, "at most 256"),
    ],
)
def test_bad_data_is_explained(no_trees, make, X, y, message):
    with pytest.raises(ValueError, match=message):
        make().fit(X, y)


def test_bad_levels_and_queries_are_explained(paper, continuous):
    with pytest.raises(NotFittedError):
        regressor().predict_interval(paper.X)
    model = regressor().fit(paper.X, continuous)
    with pytest.raises(ValueError, match=r"For 95%, pass 0\.95"):
        model.predict_interval(paper.X, 95)
    for level in (0, 1, np.nan, "0.9", [], [0.9, 2]):
        with pytest.raises(ValueError, match="confidence_level"):
            model.predict_interval(paper.X, level)
    with pytest.warns(PASRWarning, match=r"pass 0\.95"):
        model.predict_interval(paper.X, 0.05)
    with pytest.raises(ValueError, match="target"):
        model.predict_interval(paper.X, target="median")
    with pytest.raises(ValueError, match="3 features"):
        model.predict(paper.X[:, :3])


def test_a_failed_fit_leaves_the_model_as_it_was(paper, binary):
    model = classifier().fit(paper.X, binary)
    expected = model.predict(paper.X_query)
    with pytest.raises(ValueError, match="rtol"):
        model.set_params(rtol=-1).fit(paper.X[:, :3], binary + 5)
    assert_array_equal(model.predict(paper.X_query), expected)


def test_a_job_that_cannot_fit_is_refused_with_its_size(paper, continuous, no_trees):
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ MB"):
        regressor(memory_limit="1MB").fit(paper.X, continuous)


def test_forests_that_cannot_be_kept_are_refused_with_their_size(paper, continuous):
    model = regressor(keep_forests=True, trees_per_forest=200, memory_limit="10MB", n_jobs=1)
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ MB for 16,000 trees"):
        model.fit(paper.X, continuous)
    with pytest.raises(ValueError, match="keep_forests=False"):
        regressor(keep_forests=True, backend="sklearn").fit(paper.X, continuous)
