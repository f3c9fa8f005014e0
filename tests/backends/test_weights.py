import dataclasses
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone, is_classifier
from sklearn.ensemble import (
    BaggingClassifier,
    BaggingRegressor,
    ExtraTreesClassifier,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.tree import DecisionTreeClassifier

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning
from gpu_pasr._core.run import Run
from gpu_pasr._core.sklearn_releases import bootstrap_draws_by_weight
from gpu_pasr.backends.base import UnsupportedForestError
from gpu_pasr.backends.choice import choose_backend
from tests.backends.sklearn_cases import TINY, assert_same_law, make_data, problem_for
from tests.marks import first_is_quick

WEIGHTS = np.random.default_rng(1).exponential(size=60) ** 2 + 0.05
WEIGHTED_CLASSIFIERS = [
    RandomForestClassifier(min_samples_leaf=5, class_weight={0: 1, 2: 8}),
    RandomForestClassifier(min_samples_leaf=5, class_weight="balanced"),
    RandomForestClassifier(min_samples_leaf=5, class_weight="balanced_subsample"),
    BaggingClassifier(DecisionTreeClassifier(min_samples_leaf=5, class_weight={0: 1, 1: 1, 2: 8})),
]


@pytest.mark.parametrize(
    ("forest", "weights"),
    first_is_quick([
        (RandomForestRegressor(min_samples_leaf=4, max_samples=0.4), WEIGHTS),
        (
            RandomForestRegressor(max_features=1, max_depth=3, bootstrap=False),
            WEIGHTS * (WEIGHTS > 0.1),
        ),
        (BaggingRegressor(), WEIGHTS),
        (WEIGHTED_CLASSIFIERS[0], None),
        (WEIGHTED_CLASSIFIERS[1], WEIGHTS),
        (ExtraTreesClassifier(max_depth=3, class_weight="balanced_subsample"), WEIGHTS),
    ]),
    ids=lambda value: str(value) if hasattr(value, "fit") else "",
)  # fmt: skip
def test_native_and_library_agree_under_weights(forest, weights):
    if isinstance(forest, BaggingRegressor) and (
        bootstrap_draws_by_weight(True) != bootstrap_draws_by_weight()
    ):
        pytest.skip("this release's bagging and forests weight rows differently")
    assert_same_law(*problem_for(forest, *make_data(is_classifier(forest)), weights))


def test_the_comparison_notices_dropped_weights():
    forest, data = RandomForestRegressor(min_samples_leaf=4), make_data()
    with pytest.raises(AssertionError):
        assert_same_law(*problem_for(forest, *data, WEIGHTS), problem_for(forest, *data)[0])


def test_zero_weights_run_natively_only_where_their_rows_are_never_drawn():
    problem, y = problem_for(RandomForestRegressor(), *make_data(), WEIGHTS * (WEIGHTS > 0.1))
    if bootstrap_draws_by_weight():
        assert_same_law(problem, y)
    else:
        with pytest.raises(UnsupportedForestError, match="weights of zero"):
            choose_backend(problem, "native")


@pytest.mark.parametrize("forest", WEIGHTED_CLASSIFIERS, ids=str)
def test_the_library_backend_applies_class_weights_and_can_drop_them(forest):
    X, y = make_data(classes=True)
    problem, codes = problem_for(forest, X, y)
    backend, _, _ = choose_backend(problem, "sklearn")
    weighted = clone(forest).set_params(n_estimators=5, random_state=7)
    name = "estimator__class_weight" if isinstance(forest, BaggingClassifier) else "class_weight"
    plain = clone(weighted).set_params(**{name: None})
    for each, expected in [
        (backend, weighted),
        (backend.like(dataclasses.replace(problem, class_weight=None)), plain),
    ]:
        found = each.fit(codes, 7, 5, Run()).predict(X, Run()).mean
        assert_allclose(found, expected.fit(X, y).predict_proba(X), atol=1e-12)


@pytest.mark.parametrize("backend", ["native", "sklearn"])
def test_balanced_weights_follow_each_synthetic_outcome(backend):
    X, y = make_data(classes=True)
    stump = ForestDesign(bootstrap=False, min_samples_split=100)
    chosen, _, _ = choose_backend(problem_for(stump, X, y, class_weight="balanced")[0], backend)
    outcomes = np.array([np.repeat([0.0, 1, 2], [50, 5, 5]), np.repeat([0.0, 2], [10, 50])])
    found = chosen.predict_forests(outcomes, np.ones((2, 1), np.uint64), 1, X[:1], Run()).mean
    assert_allclose(found[:, 0, 0], [[1 / 3] * 3, [0.5, 0, 0.5]], atol=1e-6)


@pytest.mark.parametrize("backend", ["native", "sklearn"])
def test_class_weights_are_keyed_by_the_users_labels(backend):
    X, y = make_data()[0], np.repeat(["yes", "no"], 30)
    stump = ForestDesign(1, bootstrap=False, min_samples_split=100)
    model = PASRClassifier(stump, class_weight={"yes": 3}, backend=backend, **TINY).fit(X, y)
    assert_allclose(model.predict_proba(X[:1]), [[0.25, 0.75]], atol=1e-6)


def test_balanced_subsample_sends_a_design_to_the_library():
    model = PASRClassifier(ForestDesign(10), class_weight="balanced_subsample", **TINY)
    with pytest.warns(PASRWarning, match="balanced_subsample"):
        model.fit(*make_data(classes=True))
    assert model.backend_ == "sklearn"


@pytest.mark.parametrize(
    ("forest", "class_weight", "message"),
    [
        (None, {"0": 2}, "classes in y are"),
        (None, {0: -1}, "not negative"),
        (None, {0: np.nan}, "finite"),
        (None, dict.fromkeys(range(3), 0), "not all zero"),
        (None, "even", "must be None"),
        (None, [{0: 1}], "must be None"),
        (RandomForestClassifier(), "balanced", "Set it on the RandomForestClassifier"),
    ],
)
def test_bad_class_weights_are_refused(forest, class_weight, message):
    with pytest.raises(ValueError, match=message):
        PASRClassifier(forest, class_weight=class_weight, **TINY).fit(*make_data(classes=True))


@pytest.mark.parametrize("method", ["paper", "calibrated"])
@pytest.mark.parametrize("by_class", [True, False])
def test_the_law_of_a_weighted_classifier_has_the_real_prevalence(method, by_class):
    rng = np.random.default_rng(2)
    X = rng.normal(size=(800, 3))
    y = rng.uniform(size=800) < expit(X[:, 0] - 2.5)
    forest = RandomForestClassifier(60, min_samples_leaf=20)
    forest.set_params(class_weight="balanced" if by_class else None)
    model = PASRClassifier(forest, method=method, population="sample", **TINY)
    model.fit(X, y, None if by_class else np.where(y, 9.0, 1.0))
    error = y.std() / np.sqrt(len(y))
    assert model.predict_proba(X)[:, 1].mean() > y.mean() + 10 * error
    assert abs(model._fitted.plan.law.probabilities.mean() - y.mean()) < 3 * error


@pytest.mark.parametrize("method", ["paper", "calibrated"])
def test_the_law_of_a_weighted_regressor_has_the_real_mean(method):
    rng = np.random.default_rng(3)
    X, noise = rng.normal(size=(800, 3)), rng.normal(size=800)
    y = X[:, 0] + noise
    model = PASRRegressor(
        RandomForestRegressor(60, min_samples_leaf=20), method=method, population="sample", **TINY
    )
    fitted = model.fit(X, y, np.where(noise > 0, 9.0, 1.0))._fitted
    error = 1 / np.sqrt(len(y))
    assert model.predict(X).mean() > y.mean() + 10 * error
    assert abs(fitted.task.to_original_units(fitted.plan.law.mean).mean() - y.mean()) < 3 * error


def test_the_users_weights_are_not_kept():
    X, y = make_data()
    weights = WEIGHTS.copy()
    model = PASRRegressor(RandomForestRegressor(10), **TINY).fit(X, y, weights)
    with warnings.catch_warnings(action="ignore", category=PASRWarning):
        before = model.predict_interval(X, target="mean")
        weights[:] = 1
        assert_array_equal(model.predict_interval(X, target="mean"), before)


@pytest.mark.skipif(not bootstrap_draws_by_weight(), reason="weights do not set the sample size")
@pytest.mark.parametrize("forest", [ForestDesign(5), RandomForestRegressor(5)], ids=str)
def test_weights_that_shrink_the_sample_are_announced(forest):
    X, y = make_data()
    model = PASRRegressor(clone(forest).set_params(max_samples=0.5), **TINY)
    with pytest.warns(PASRWarning, match="draws only 1 of 60 rows"):
        model.fit(X, y, np.full(60, 1 / 60))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*total weight")
        model.fit(X, y, WEIGHTS / WEIGHTS.mean())
