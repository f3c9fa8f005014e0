"""A saved scikit-learn forest gives the same bits, and damaged trees are never walked."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn import ensemble
from sklearn.base import clone, is_classifier
from sklearn.frozen import FrozenEstimator
from sklearn.tree import DecisionTreeClassifier, ExtraTreeRegressor

import gpu_pasr
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._core.run import Run
from gpu_pasr._saving import model_file
from gpu_pasr.backends.sklearn.stored import StoredTrees
from tests.backends.sklearn_cases import TINY, make_data
from tests.marks import first_is_quick
from tests.saving.test_damage import read

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
ROWS, OUTCOMES = make_data(has_gaps=True, n_rows=90)
FRAME = pd.DataFrame(ROWS, columns=list("abcd"))
X, Y, QUERIES = FRAME[:60], 1000 + 7 * OUTCOMES[:60], FRAME[60:]
# Some trees draw no row of the first class.
LABELS = np.where(np.arange(60) < 2, "alone", np.where(Y > 1005, "high", "low"))
WEIGHTS = 1.0 + np.arange(60) % 3
SUBSPACES = {"max_features": 3, "bootstrap_features": True, "max_samples": 0.5}


def prefit(forest, y=Y, X=X, weights=None, wrap=lambda forest: forest, **options):
    forest = clone(forest).set_params(random_state=0).fit(X, y, sample_weight=weights)
    kind = PASRClassifier if is_classifier(forest) else PASRRegressor
    return kind(wrap(forest), prefit=True, **TINY | options).fit(X, y, weights)


def warm_started():
    forest = ensemble.BaggingRegressor(n_estimators=3, warm_start=True, random_state=0).fit(X, Y)
    return PASRRegressor(forest.set_params(n_estimators=6).fit(X, Y), prefit=True, **TINY).fit(X, Y)


def grown(kind, y, **options):
    return kind(ForestDesign(8), backend="sklearn", **TINY | options).fit(X, y)


MODELS = {
    "forest": lambda: prefit(ensemble.RandomForestRegressor(8), weights=WEIGHTS),
    "bagged classes": lambda: prefit(
        ensemble.BaggingClassifier(DecisionTreeClassifier(max_depth=3), 8, **SUBSPACES), LABELS
    ),
    "grown": lambda: grown(PASRRegressor, Y, method="paper"),
    "two classes": lambda: prefit(ensemble.RandomForestClassifier(8, min_samples_leaf=3), Y > 1005),
    "balanced": lambda: prefit(ensemble.RandomForestClassifier(8, class_weight="balanced"), LABELS),
    "extra trees": lambda: prefit(ensemble.ExtraTreesRegressor(8)),
    "extra classes": lambda: prefit(ensemble.ExtraTreesClassifier(8, max_leaf_nodes=6), LABELS),
    "bagged": lambda: prefit(ensemble.BaggingRegressor(n_estimators=8, bootstrap=False)),
    "frozen": lambda: prefit(ensemble.RandomForestRegressor(8), wrap=FrozenEstimator),
    "no splits": lambda: prefit(ensemble.RandomForestRegressor(3, min_samples_leaf=40)),
    "learned floor": lambda: prefit(
        ensemble.RandomForestRegressor(8),
        floor="learned",
        n_replicates="auto",
        trees_per_forest="auto",
    ),
    "warm start": warm_started,
    "grown classes": lambda: grown(PASRClassifier, LABELS),
}


def saved_and_loaded(model, path):
    model.save(path)
    return gpu_pasr.load(path)


@pytest.mark.parametrize("name", first_is_quick(list(MODELS)))
def test_the_answers_are_the_same_after_loading(tmp_path, name):
    model = MODELS[name]()
    loaded = saved_and_loaded(saved_and_loaded(model, tmp_path / "once"), tmp_path / "twice")
    assert repr(loaded) == repr(model)
    assert_array_equal(loaded.predict(QUERIES), model.predict(QUERIES))
    found, expected = (each.predict_uncertainty(QUERIES).to_frame() for each in (loaded, model))
    assert_frame_equal(found, expected, check_exact=True)
    found, expected = (each._fitted.deployed.out_of_bag(Run()) for each in (loaded, model))
    np.testing.assert_equal(found and vars(found), expected and vars(expected))


@pytest.fixture(scope="module")
def regressor():
    return MODELS["forest"]()


def test_the_weights_are_the_same_after_loading(tmp_path, regressor):
    loaded = saved_and_loaded(regressor, tmp_path / "model")
    assert_array_equal(*(each.forest_weights(QUERIES).toarray() for each in (loaded, regressor)))


def test_values_beside_a_threshold_go_the_forests_way(tmp_path, regressor):
    thresholds = np.concatenate([tree.tree_.threshold for tree in regressor.forest.estimators_])
    thresholds = thresholds[np.isfinite(thresholds)]
    values = np.r_[thresholds, np.nextafter(thresholds, 9), np.nextafter(thresholds, -9)]
    queries = pd.DataFrame(dict.fromkeys(X, values))
    loaded = saved_and_loaded(regressor, tmp_path / "model")
    assert_array_equal(loaded.predict(queries), regressor.forest.predict(queries))


def test_a_forest_that_refused_missing_values_still_does(tmp_path):
    bagging = ensemble.BaggingRegressor(ExtraTreeRegressor(splitter="best"), 4)
    model = prefit(bagging, X=X.fillna(0))
    with pytest.raises(ValueError, match="NaN"):
        model.predict(QUERIES)
    loaded = saved_and_loaded(model, tmp_path / "model")
    with pytest.raises(ValueError, match="missing values"):
        loaded.predict(QUERIES)


def test_a_copy_that_predicts_otherwise_is_not_written(tmp_path, regressor, monkeypatch):
    walk = StoredTrees.leaves
    monkeypatch.setattr(StoredTrees, "leaves", lambda self, trees, X: walk(self, trees, -X))
    with pytest.raises(TypeError, match=r"joblib\.dump"):
        regressor.save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def put(place, value):
    def change(array):
        array[place] = value(array) if callable(value) else value
        return array

    return change


def loop_apart_from_the_root(children):
    """Every node keeps one parent: the root adopts its child's child, and the child itself."""
    children[0, 0], children[1, 0] = children[1, 0], children[0, 0]
    return children


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("children", put((1, 0), 0)),
        ("children", put((0, 1), 10**9)),
        ("children", put((0, 1), -(10**9))),
        ("children", put((0, 1), lambda children: children[0, 0])),
        ("children", put(([0, -1], [0, 0]), lambda children: children[[-1, 0], 0])),
        ("children", loop_apart_from_the_root),
        ("children", lambda children: children[:-1]),
        ("children", lambda children: children.astype(float)),
        ("roots", lambda roots: roots[::-1]),
        ("features", put(0, 4)),
        ("features", put(0, -1)),
        ("thresholds", put(0, np.nan)),
        ("missing_go_right", lambda flags: flags[1:]),
        ("first_leaves", put(1, lambda first: first[1] + 1)),
        ("first_leaves", put(1, 2**62)),
        ("values", put(0, np.inf)),
        ("values", lambda values: np.tile(values, 2)),
        ("leaf_weights", lambda weights: weights[1:]),
        ("draws", lambda draws: draws[1:]),
        ("draws", lambda draws: draws[:, 1:]),
        ("draws", put(0, 0)),
    ],
)
def test_damaged_trees_are_refused_unwalked(whole_file, monkeypatch, field, change):
    document, arrays = read(whole_file)
    stored = (each["fields"] for each in document["objects"] if each["class"].startswith("Stored"))
    number = next(fields[field]["array"] for fields in stored if field in fields)
    monkeypatch.setattr(model_file, "read_archive", lambda *_: (document, arrays))
    monkeypatch.delattr(StoredTrees, "leaves")
    gpu_pasr.load(whole_file)
    arrays[number] = change(arrays[number])
    with pytest.raises(ValueError, match=r"is damaged.*Stored"):
        gpu_pasr.load(whole_file)


@pytest.fixture(scope="module")
def whole_file(regressor, tmp_path_factory):
    regressor.save(path := tmp_path_factory.mktemp("saved") / "model")
    return path
