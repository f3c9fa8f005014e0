"""Forests that users bring: fitted or not, bare or inside pipelines and searches."""

import pickle
import warnings

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from quantile_forest import RandomForestQuantileRegressor
from sklearn import config_context, ensemble
from sklearn.base import BaseEstimator, clone, is_classifier
from sklearn.compose import make_column_transformer
from sklearn.ensemble import (
    BaggingClassifier,
    BaggingRegressor,
    ExtraTreesClassifier,
    ExtraTreesRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
)
from sklearn.exceptions import NotFittedError
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import LinearRegression, RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning, covariance_floor
from gpu_pasr._core.run import Run
from gpu_pasr._core.sklearn_releases import RELEASE
from tests.backends.sklearn_cases import CLIPPED_FLOORS, TINY, make_data
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings(
    "error", CLIPPED_FLOORS, "ignore:The native engine cannot follow", "ignore:When fitting Bagging"
)
X, Y = make_data()
LABELS = np.array(["low", "mid", "high"])[make_data(classes=True)[1]]
QUERIES = X[:8] + 0.25
WEIGHTS = 1.0 + 4 * (np.arange(60) % 3)


def wrap(model, prefit=True, **options):
    kind = PASRClassifier if is_classifier(model) else PASRRegressor
    return kind(model, prefit=prefit, **TINY, **options)


def forest(n_estimators=15, **settings):
    return RandomForestRegressor(n_estimators, random_state=0, **settings)


def seeded(model):
    return clone(model).set_params(n_estimators=15, random_state=0)


def table():
    colours = np.array(["red", "blue", None], dtype=object)[np.arange(60) % 3]
    return pd.DataFrame({"size": np.where(X[:, 1] > 1, np.nan, X[:, 0]), "colour": colours})


def encoding_pipeline(last):
    text = make_pipeline(SimpleImputer(strategy="constant"), OneHotEncoder(handle_unknown="ignore"))
    columns = make_column_transformer((text, ["colour"]), (SimpleImputer(), ["size"]))
    return make_pipeline(columns, "passthrough", make_pipeline(StandardScaler(), last))


@pytest.mark.parametrize(
    "model",
    [
        RandomForestRegressor(oob_score=False, max_samples=0.8),
        RandomForestRegressor(criterion="absolute_error", min_samples_leaf=4),
        RandomForestRegressor(criterion="poisson", min_samples_leaf=4),
        RandomForestRegressor(monotonic_cst=[-1, 1, 0, 0]),
        RandomForestRegressor(ccp_alpha=0.05),
        ExtraTreesRegressor(),
        BaggingRegressor(max_features=0.5, bootstrap_features=True),
        BaggingRegressor(bootstrap=False, max_samples=48),
        RandomForestClassifier(class_weight={"high": 5}, min_samples_leaf=3),
        RandomForestClassifier(class_weight="balanced", max_samples=0.7),
        RandomForestClassifier(class_weight="balanced_subsample", min_samples_leaf=3),
        ExtraTreesClassifier(class_weight="balanced", max_depth=3),
        BaggingClassifier(DecisionTreeClassifier(class_weight="balanced", max_depth=3)),
        BaggingClassifier(RidgeClassifier()),
        RandomForestQuantileRegressor(min_samples_leaf=4),
        RandomForestQuantileRegressor(min_samples_leaf=4, monotonic_cst=[-1, 0, 0, 0]),
        RandomForestQuantileRegressor(min_samples_leaf=4, max_samples_leaf=None),
        RandomForestQuantileRegressor(min_samples_leaf=4, max_samples_leaf=3),
    ],
    ids=str,
)
@pytest.mark.parametrize("weights", first_is_quick([None, WEIGHTS]), ids=["", "weighted"])
def test_a_fitted_forest_keeps_its_predictions_and_is_not_altered(model, weights):
    y = LABELS if is_classifier(model) else np.maximum(Y, 0)
    fitted = seeded(model).fit(X, y, sample_weight=weights)
    before = joblib.hash(fitted)
    wrapped = wrap(fitted).fit(X, y, weights)
    assert joblib.hash(fitted) == before
    found = wrapped.predict_uncertainty(QUERIES)
    if is_classifier(model):
        own = fitted.predict_proba(QUERIES)
        assert_array_equal(wrapped.predict(QUERIES), fitted.predict(QUERIES))
    elif isinstance(model, RandomForestQuantileRegressor):
        own = fitted.predict(QUERIES, quantiles="mean")
    else:
        own = fitted.predict(QUERIES)
    assert_array_equal(found.prediction, own)
    assert np.all((found.lower <= own) & (own <= found.upper) & (found.lower < found.upper))
    # The variance must be that of the same average.
    by_members = wrapped._fitted.deployed.predict(QUERIES, Run()).mean
    assert_allclose(wrapped._fitted.task.to_original_units(by_members).squeeze(), own, atol=1e-6)


@pytest.mark.parametrize("prefit", [False, True])
def test_bagging_of_something_other_than_trees(prefit):
    bagging = seeded(BaggingRegressor(KNeighborsRegressor(), max_features=3)).fit(X, Y)
    model = wrap(bagging, prefit).fit(X, Y)
    assert model.backend_ == "sklearn"
    assert np.corrcoef(model.predict(X), bagging.predict(X))[0, 1] > 0.9
    assert np.all(np.diff(model.predict_interval(QUERIES, target="mean")) > 0)


def test_a_fitted_forest_has_native_replicates_and_outlives_the_users_refit():
    fitted = forest(warm_start=True).fit(X, Y)
    model, own = wrap(fitted).fit(X, Y), fitted.predict(QUERIES)
    fitted.set_params(n_estimators=20).fit(X, -Y)
    assert model.backend_ == "native"
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(QUERIES), own)


def test_columns_match_the_forests_by_name_and_keep_their_values():
    frame = pd.DataFrame(X, columns=list("abcd"))
    frame["a"], frame["b"] = pd.Categorical(10 * (X[:, 0] // 1)), X[:, 1] > 0
    fitted = forest().fit(frame, Y)
    model = wrap(fitted).fit(frame[list("dcba")], Y)
    assert_array_equal(model.predict(frame[list("badc")].assign(id="x")), fitted.predict(frame))
    with pytest.raises(ValueError, match=r"lacks columns.*'c'"):
        model.predict(frame.drop(columns="c"))


def test_a_forest_fitted_on_an_array_takes_a_frame():
    fitted, frame = forest().fit(X, Y), pd.DataFrame(X, columns=list("abcd"))
    assert_array_equal(wrap(fitted).fit(frame, Y).predict(frame[list("dcba")]), fitted.predict(X))


@pytest.mark.parametrize("prefit", [False, True])
def test_a_pipelines_own_encoder_sees_the_table(prefit):
    frame = table().fillna({"colour": np.nan})
    pipeline = encoding_pipeline(forest()).fit(frame, Y)
    before = joblib.hash(pipeline)
    model = wrap(pipeline, prefit).fit(frame, Y)
    new = pd.DataFrame({"colour": ["green", np.nan], "size": [np.nan, 1.0]}, index=[7, 9])
    found = model.predict_uncertainty(new).to_frame()
    assert joblib.hash(pipeline) == before
    assert list(found.index) == [7, 9]
    assert np.all(found.lower < found.upper)
    assert list(model.feature_names_in_) == ["size", "colour"]
    assert model._fitted.backend.problem.X.shape == (60, 4)
    if prefit:
        assert_array_equal(found.prediction, pipeline.predict(new))
    with pytest.raises(ValueError, match=r"lacks columns.*'size'"):
        model.predict(new[["colour"]])


def test_a_pipeline_takes_polars_and_plain_documents():
    frame = pl.DataFrame({"a": X[:, 0], "b": X[:, 1]})
    pipeline = make_pipeline(StandardScaler(), forest()).fit(frame, Y)
    model = wrap(pipeline).fit(frame, Y)
    assert_array_equal(model.predict(frame.select("b", "a")), pipeline.predict(frame))
    documents = [f"{label} word{row % 7}" for row, label in enumerate(LABELS)]
    pipeline = make_pipeline(CountVectorizer(), forest()).fit(documents, Y)
    assert_array_equal(wrap(pipeline).fit(documents, Y).predict(["low"]), pipeline.predict(["low"]))


class Doubler(BaseEstimator):
    """Has no state, and so never looks fitted."""

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        X *= 2
        return X


def test_steps_neither_write_to_the_users_table_nor_keep_it():
    mine, queries = X.copy(), np.where(QUERIES > 1, np.nan, QUERIES)
    pipeline = make_pipeline(KNNImputer(copy=False), Doubler(), ForestDesign(10))
    model = PASRRegressor(pipeline, **TINY).fit(mine, Y)
    before = model.predict(queries)
    assert_array_equal(mine, X)
    assert np.isnan(queries).any()
    mine[:] = 0
    assert_array_equal(model.predict(queries), before)


def test_a_search_gives_its_best_forest():
    grid = {"randomforestregressor__min_samples_leaf": [30, 3]}
    search = GridSearchCV(make_pipeline(StandardScaler(), forest(5)), grid, cv=2)
    for each, weights in [(search, WEIGHTS), (clone(search).set_params(refit=False), None)]:
        model = wrap(each, prefit=False).fit(X, Y, weights)
        assert model._fitted.backend.grower.counts.min_samples_leaf == 3
        assert not hasattr(each, "best_params_")
    search.fit(X, Y)
    assert_array_equal(wrap(search).fit(X, Y).predict(QUERIES), search.predict(QUERIES))
    with pytest.raises(ValueError, match="refit=False"):
        wrap(clone(search).set_params(refit=False).fit(X, Y)).fit(X, Y)


def test_a_frozen_forest_is_prefit_and_survives_cloning():
    fitted = forest().fit(X, Y)
    model = clone(PASRRegressor(FrozenEstimator(fitted), **TINY)).fit(X, Y)
    assert_array_equal(model.predict(QUERIES), fitted.predict(QUERIES))


def test_covariance_floor_takes_a_pipeline():
    outcomes = np.random.default_rng(0).normal(size=(4, 60))
    bare, piped = (
        covariance_floor(X, outcomes, QUERIES, model, trees_per_forest=2, random_state=0).estimate
        for model in (forest(), make_pipeline(Doubler(), forest()))
    )
    assert_array_equal(bare, piped)


class MedianForest(RandomForestRegressor):
    def predict(self, X):
        return np.median([tree.predict(X) for tree in self.estimators_], axis=0)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ensemble.GradientBoostingRegressor(), "boosting: each tree"),
        (ensemble.HistGradientBoostingRegressor(), "boosting: each tree"),
        (make_pipeline(StandardScaler(), ensemble.AdaBoostRegressor()), "boosting: each tree"),
        (DecisionTreeRegressor(), "single tree"),
        (LinearRegression(), "got LinearRegression"),
        (ensemble.IsolationForest(), "got IsolationForest"),
        (ensemble.VotingRegressor([("a", forest())]), "got VotingRegressor"),
        ("forest", "got str"),
        (RandomForestClassifier(), "goes with PASRClassifier"),
        (MedianForest(5), "average of its members"),
        (forest(criterion="poisson"), "negative"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_no_bagged_regressor_is_refused(model, message):
    with pytest.raises(ValueError, match=message):
        PASRRegressor(model, **TINY).fit(X, Y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"boosting_type": "gbdt"}, "is boosting"), ({"boosting": "rf"}, "is a random forest")],
)
def test_lightgbm_is_refused_for_the_true_reason(settings, message):
    members = {"__module__": "lightgbm.sklearn", "get_params": lambda _: settings}
    with pytest.raises(ValueError, match=message):
        PASRRegressor(type("LGBMRegressor", (), members)(), **TINY).fit(X, Y)


def test_other_refusals():
    with pytest.raises(ValueError, match="goes with PASRRegressor"):
        PASRClassifier(forest(), **TINY).fit(X, LABELS)
    with pytest.raises(ValueError, match="2 outputs"):
        wrap(forest().fit(X, X[:, :2])).fit(X, Y)
    with pytest.raises(ValueError, match="only settings"):
        PASRRegressor(prefit=True).fit(X, Y)
    with pytest.raises(TypeError, match="instance"):
        PASRRegressor(RandomForestRegressor).fit(X, Y)
    for model in forest(), make_pipeline(StandardScaler(), forest()), GridSearchCV(forest(), {}):
        with pytest.raises(NotFittedError, match="prefit=True"):
            wrap(model).fit(X, Y)


ORDER = np.random.default_rng(0).permutation(60)
OTHER_DATA = {
    "other X": (X + np.random.default_rng(1).normal(size=X.shape), Y, None),
    "swapped columns": (X[:, ::-1], Y, None),
    "other y": (X, Y + 0.01, None),
    "shuffled y": (X, Y[ORDER], None),
    "fewer rows": (X[:50], Y[:50], None),
    "more rows": (np.vstack([X, X]), np.r_[Y, Y], None),
    "weights": (X, Y, WEIGHTS),
}


@pytest.mark.parametrize("change", OTHER_DATA)
@pytest.mark.parametrize(
    "model",
    [
        RandomForestRegressor(max_samples=40, min_samples_leaf=3),
        ExtraTreesRegressor(max_depth=3),
        BaggingRegressor(DecisionTreeRegressor(criterion="absolute_error", max_depth=3)),
    ],
    ids=["forest", "extra", "bagging"],
)
def test_data_that_are_not_the_forests_own_are_detected(model, change):
    with pytest.raises(ValueError, match="not the data that the forest was fitted on"):
        wrap(seeded(model).fit(X, Y)).fit(*OTHER_DATA[change])


def test_reordered_rows_forgotten_weights_and_other_labels_are_detected():
    for fitted, data in [
        (forest(max_depth=1).fit(X, Y), (X[ORDER], Y[ORDER])),
        (forest().fit(X, Y, WEIGHTS), (X, Y)),
        (seeded(RandomForestClassifier()).fit(X, LABELS), (X, np.char.upper(LABELS))),
        (seeded(RandomForestClassifier()).fit(X, LABELS), (X, LABELS[ORDER])),
        (make_pipeline(StandardScaler(), forest()).fit(X, Y), (X[ORDER], Y)),
    ]:
        with pytest.raises(ValueError, match="not the data"):
            wrap(fitted).fit(*data)


@pytest.mark.parametrize("kind", [RandomForestRegressor, ExtraTreesRegressor, BaggingRegressor])
def test_rounding_missing_cells_and_warm_starts_raise_no_alarm(kind):
    gappy = make_data(has_gaps=True)[0]
    fitted = seeded(kind(warm_start=True)).fit(gappy, Y).set_params(n_estimators=17).fit(gappy, Y)
    model = wrap(fitted).fit(gappy.round(9), Y.astype(np.float32))
    assert_array_equal(model.predict(gappy), fitted.predict(gappy))


@pytest.mark.skipif(RELEASE < (1, 10), reason="this scikit-learn has no categorical splits")
@pytest.mark.parametrize("prefit", [False, True])
def test_categorical_splits_are_refused_only_where_they_would_be_made(prefit):
    def fit(table, chosen):
        made = RandomForestRegressor(10, categorical_features=chosen, random_state=0)
        if prefit:
            with warnings.catch_warnings(action="ignore"):  # the library's, about feature names
                made.fit(table, Y)
        return wrap(made, prefit).fit(table, Y)

    numbers = pd.DataFrame({"size": X[:, 0], "kind": 10 * (np.arange(len(X)) % 3)})
    assert fit(numbers, "from_dtype").backend_ == "native"
    for table, chosen in [
        (numbers.astype({"kind": "category"}), "from_dtype"),
        (numbers, ["kind"]),
    ]:
        with pytest.raises(ValueError, match="categorical_features=None"):
            fit(table, chosen)


def test_bagging_under_metadata_routing_raises_no_alarm():
    with config_context(enable_metadata_routing=True):
        fitted = seeded(BaggingRegressor(DecisionTreeRegressor(min_samples_leaf=3))).fit(X, Y)
        assert_array_equal(wrap(fitted).fit(X, Y).predict(X), fitted.predict(X))


def test_the_trees_settings_count_and_not_those_set_afterwards():
    fitted = forest(max_depth=2).fit(X, Y).set_params(max_depth=9, n_estimators=99)
    counts = wrap(fitted).fit(X, Y)._fitted.backend.grower.counts
    assert (counts.max_depth, counts.n_estimators) == (2, 15)
    with pytest.raises(ValueError, match="trees differ in max_depth"):
        wrap(fitted.set_params(warm_start=True, n_estimators=16).fit(X, Y)).fit(X, Y)
    fitted = forest(warm_start=True).fit(X, -Y).set_params(n_estimators=30).fit(X, Y)
    with pytest.raises(ValueError, match="warm start"):
        wrap(fitted).fit(X, Y)


def test_target_encoding_raises_no_alarm_and_does_not_leak_the_outcome():
    ids = np.arange(400)[:, None] // 2
    noise = np.random.default_rng(0).normal(size=400)
    pipeline = make_pipeline(TargetEncoder(), forest()).fit(ids, noise)
    model = wrap(pipeline).fit(ids, noise)
    assert_array_equal(model.predict(ids), pipeline.predict(ids))
    assert np.corrcoef(pipeline[0].transform(ids)[:, 0], noise)[0, 1] > 0.5
    seen = model._fitted.backend.problem.X[:, 0]
    assert abs(np.corrcoef(seen, noise)[0, 1]) < 4 / np.sqrt(200)
    with pytest.warns(PASRWarning, match="could not be checked"):
        wrap(pipeline).fit(ids[::-1], noise)
