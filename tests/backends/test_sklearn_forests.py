"""Which engine a scikit-learn forest runs on, and that both grow one law."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from quantile_forest import ExtraTreesQuantileRegressor, RandomForestQuantileRegressor
from sklearn.base import clone, is_classifier
from sklearn.ensemble import (
    BaggingClassifier,
    BaggingRegressor,
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.neighbors import KNeighborsRegressor
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor, ExtraTreeRegressor

from gpu_pasr import PASRWarning
from gpu_pasr._core.run import Run
from gpu_pasr._core.sklearn_releases import MISROUTES_MISSING_VALUES, RELEASE
from gpu_pasr.backends.base import UnsupportedForestError
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.backends.sklearn.routing import _setting_obstacles
from tests.backends.sklearn_cases import assert_same_law, make_data, problem_for
from tests.marks import first_is_quick


class Subclass(RandomForestRegressor):
    pass


@pytest.mark.parametrize(
    ("forest", "has_gaps"),
    first_is_quick([
        (RandomForestRegressor(), False),
        (RandomForestRegressor(max_features=1, min_samples_leaf=0.06, max_samples=0.8), True),
        (RandomForestRegressor(max_features="log2", min_samples_split=12, bootstrap=False), False),
        (ExtraTreesRegressor(max_features=0.5, min_samples_leaf=3), False),
        (ExtraTreesRegressor(max_depth=3), True),
        (BaggingRegressor(DecisionTreeRegressor(max_depth=2), max_samples=0.5), False),
        (BaggingRegressor(ExtraTreeRegressor(), bootstrap=False, max_samples=20), False),
        (RandomForestClassifier(min_samples_leaf=2), False),
        (ExtraTreesClassifier(bootstrap=True), False),
        (BaggingClassifier(), False),
        (RandomForestQuantileRegressor(max_features=2), False),
    ]),
    ids=str,
)  # fmt: skip
def test_the_native_engine_grows_the_forests_own_law(forest, has_gaps):
    if has_gaps and MISROUTES_MISSING_VALUES:
        pytest.skip("this scikit-learn misroutes missing values")
    X, y = make_data(is_classifier(forest), has_gaps)
    assert_same_law(*problem_for(forest, X, y))


def test_the_comparison_notices_a_near_law():
    X, y = make_data()
    near, _ = problem_for(RandomForestRegressor(min_samples_split=5), X, y)
    with pytest.raises(AssertionError):
        assert_same_law(*problem_for(RandomForestRegressor(min_samples_leaf=5), X, y), near)


@pytest.mark.parametrize("kind", [RandomForestRegressor, BaggingRegressor])
@pytest.mark.parametrize("size", [0.33, 0.495, 0.51, 1.0, 17])
def test_max_samples_is_rounded_as_the_library_rounds_it(kind, size):
    X, y = make_data()
    forest = kind(n_estimators=1, max_samples=size)
    backend, _, _ = choose_backend(problem_for(forest, X, y)[0], "native")
    assert backend.grower.counts.n_samples == len(forest.fit(X, y).estimators_samples_[0])


@pytest.mark.parametrize(
    ("forest", "named"),
    [
        (RandomForestRegressor(criterion="absolute_error"), "criterion='absolute_error'"),
        (RandomForestClassifier(criterion="entropy"), "criterion='entropy'"),
        (RandomForestRegressor(ccp_alpha=0.1, max_leaf_nodes=4), "ccp_alpha.*max_leaf_nodes=4"),
        (RandomForestRegressor(monotonic_cst=np.array([1, 0, 0, 0])), "monotonic_cst"),
        (ExtraTreesRegressor(min_weight_fraction_leaf=0.1), "min_weight_fraction_leaf"),
        (ExtraTreesRegressor(min_impurity_decrease=0.1), "min_impurity_decrease"),
        (RandomForestClassifier(class_weight="balanced_subsample"), "balanced_subsample"),
        (BaggingRegressor(max_features=0.5), "max_features=0.5"),
        (BaggingRegressor(bootstrap_features=True), "bootstrap_features"),
        (BaggingRegressor(DecisionTreeRegressor(max_leaf_nodes=3)), "max_leaf_nodes"),
        (BaggingRegressor(KNeighborsRegressor()), "KNeighborsRegressor"),
        (BaggingClassifier(DecisionTreeClassifier(class_weight="balanced")), "class_weight"),
        (RandomForestQuantileRegressor(min_samples_leaf=3), "max_samples_leaf=1"),
        (ExtraTreesQuantileRegressor(max_samples_leaf=None), "max_samples_leaf=None"),
        (Subclass(), "subclass Subclass"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_setting_is_never_dropped(forest, named):
    problem, _ = problem_for(forest, *make_data(is_classifier(forest)))
    with pytest.warns(PASRWarning, match=f"{named}.*longer"):
        backend, _, reason = choose_backend(problem, "auto")
    assert backend.traits.family == "sklearn"
    assert "cannot follow" in reason
    with pytest.raises(UnsupportedForestError, match=named):
        choose_backend(problem, "native")


def test_a_parameter_from_a_later_release_is_not_ignored(monkeypatch):
    problem, _ = problem_for(RandomForestRegressor(), *make_data())
    known = problem.forest.get_params()
    monkeypatch.setattr(problem.forest, "get_params", lambda deep: known | {"max_bins": None})
    with pytest.raises(UnsupportedForestError, match="max_bins=None"):
        choose_backend(problem, "native")


@pytest.mark.parametrize(("value", "expected"), [(None, []), (64, ["max_bins=64"])])
def test_a_later_feature_that_is_off_by_default_costs_nothing(monkeypatch, value, expected):
    get_params = RandomForestRegressor.get_params
    problem, _ = problem_for(RandomForestRegressor(), *make_data())

    def with_bins(self, deep=True):
        return get_params(self, deep) | {"max_bins": value if self is problem.forest else None}

    monkeypatch.setattr(RandomForestRegressor, "get_params", with_bins)
    assert list(_setting_obstacles(problem.forest)) == expected


@pytest.mark.skipif(RELEASE < (1, 8), reason="these releases do not apply the feature tolerance")
def test_data_under_the_librarys_tolerances_stay_with_the_library():
    X, y = make_data()
    forest = RandomForestRegressor(1, bootstrap=False)
    for features, outcome, named in [(1e-9 * X, y, "column 0"), (X, 1e-9 * y, "pure")]:
        assert clone(forest).fit(features, outcome).estimators_[0].tree_.node_count == 1
        with pytest.raises(UnsupportedForestError, match=named):
            choose_backend(problem_for(forest, features, outcome)[0], "native")


@pytest.mark.parametrize(("misroutes", "expected"), [(True, "sklearn"), (False, "native")])
@pytest.mark.filterwarnings("ignore:.*missing values as scikit-learn before")
def test_missing_cells_stay_with_a_release_that_treats_them_otherwise(
    monkeypatch, misroutes, expected
):
    monkeypatch.setattr("gpu_pasr.backends.sklearn.routing.MISROUTES_MISSING_VALUES", misroutes)
    problem, _ = problem_for(RandomForestRegressor(), *make_data(has_gaps=True))
    assert choose_backend(problem, "auto").name == expected


def test_a_few_near_ties_in_a_large_table_do_not_matter():
    X = np.random.default_rng(0).uniform(size=(50_000, 2))
    gaps = np.diff(np.unique(X[:, 0].astype(np.float32)))
    assert gaps.min() < 1e-7
    problem, _ = problem_for(RandomForestRegressor(), X, X[:, 0])
    assert choose_backend(problem, "auto").name == "native"


def test_features_are_rounded_to_float32_as_the_library_rounds_them():
    X = np.repeat([[1.0], [1 + 1e-9]], 10, axis=0)
    problem, y = problem_for(RandomForestRegressor(bootstrap=False), X, np.repeat([-1.0, 1], 10))
    forest = choose_backend(problem, "native")[0].fit(y, 0, 1, Run())
    assert_allclose(forest.predict(X, Run()).mean, 0, atol=1e-12)
