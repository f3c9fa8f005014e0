"""Pipelines whose steps have seen y."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.feature_selection import SelectFdr, SelectKBest, f_regression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import OneHotEncoder, StandardScaler, TargetEncoder

from bench.leaks import MeanEncoder, draw_postcodes, encode_postcodes
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning, compare_designs
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task
from gpu_pasr._intake.alignment import align_columns
from gpu_pasr._intake.cross_fitting import cross_fit_steps
from gpu_pasr._intake.intake import take_in
from gpu_pasr._intake.steps import reads_outcome
from gpu_pasr.backends.choice import choose_backend
from tests.backends.sklearn_cases import CLIPPED_FLOORS, TINY

pytestmark = pytest.mark.filterwarnings("error", CLIPPED_FLOORS)
RNG = np.random.default_rng(0)
NOISE = RNG.normal(size=300)
WIDE = RNG.normal(size=(300, 150))
CODES = pd.DataFrame({"postcode": [f"p{row // 2}" for row in range(300)], "a": WIDE[:, 0]})


def cross_fit(steps, X, y=NOISE, groups=None):
    """The cross-fit of a pipeline, and its held-out predictions."""
    pipeline = make_pipeline(*steps, ForestDesign(20, max_features=1))
    intake = take_in(pipeline, X, y, None, prefit=False, owner="the test", groups=groups)
    problem = intake.problem(Task(), None)
    found = cross_fit_steps(intake, problem, 0, Run())
    backend = choose_backend(problem, "native").backend
    return found, found.held_out(backend, np.asarray(y), 0, Run()).mean[:, 0]


def is_unrelated(values, y=NOISE):
    return abs(np.corrcoef(values, y)[0, 1]) < 3.5 / np.sqrt(len(y))


@pytest.mark.parametrize(
    ("step", "table", "expected"),
    [
        (StandardScaler(), WIDE, False),
        (PCA(120), WIDE, False),  # needs more rows than the probe's few
        (CountVectorizer(), list(CODES.postcode), False),
        (make_column_transformer((OneHotEncoder(), ["postcode"])), pl.from_pandas(CODES), False),
        (SelectKBest(f_regression), WIDE, True),
        (make_union(PCA(2), make_pipeline(StandardScaler(), SelectKBest())), WIDE, True),
        (encode_postcodes(TargetEncoder()), CODES, True),
        (encode_postcodes(MeanEncoder()), CODES, True),
    ],
)
def test_a_steps_use_of_y_is_found_from_its_behaviour(step, table, expected):
    assert reads_outcome(step, table) is expected


class CountingScaler(StandardScaler):
    rows_fitted = 0

    def fit(self, X, y=None):
        type(self).rows_fitted += len(X)
        return super().fit(X)


@pytest.mark.parametrize("rest", [(), (SelectKBest(f_regression, k=1),)])
def test_steps_before_any_that_reads_y_are_fitted_once(rest, monkeypatch):
    monkeypatch.setattr(CountingScaler, "rows_fitted", 0)
    pipeline = make_pipeline(CountingScaler(), *rest, ForestDesign(5))
    PASRRegressor(pipeline, **TINY).fit(WIDE[:, :2], NOISE)
    assert CountingScaler.rows_fitted == 300 + 100


@pytest.mark.parametrize("refuses_unseen", [False, True])
def test_an_encoder_does_not_show_a_row_its_own_outcome(refuses_unseen):
    columns = [(MeanEncoder(), ["postcode"]), ("passthrough", ["a"])]
    columns += [(OneHotEncoder(max_categories=2), ["postcode"])] * refuses_unseen
    found, held_out = cross_fit([make_column_transformer(*columns)], CODES, pd.Series(NOISE))
    assert not is_unrelated(found.seen_X[:, 0])
    assert is_unrelated(found.X[:, 0])
    assert is_unrelated(held_out)
    assert_array_equal(found.X[:, 1], CODES.a)


def test_rows_of_a_group_are_held_out_together():
    y = np.repeat(NOISE[:150], 2)
    steps = [encode_postcodes(MeanEncoder())]
    assert not is_unrelated(cross_fit(steps, CODES, y)[1][::2], y[::2])
    assert is_unrelated(cross_fit(steps, CODES, y, CODES.postcode)[1][::2], y[::2])


def test_selected_noise_predicts_nothing():
    found, held_out = cross_fit([SelectKBest(f_regression, k=15)], WIDE)
    fit = np.linalg.lstsq(found.seen_X, NOISE, rcond=None)[0]
    assert not is_unrelated(found.seen_X @ fit)
    assert is_unrelated(held_out)


def test_folds_may_select_other_numbers_of_features_or_none():
    y = NOISE + 0.22 * WIDE[:, 0] + 0.2 * WIDE[:, 1]
    strongest = np.sort(f_regression(WIDE, y)[1])[0]
    found, held_out = cross_fit([SelectFdr(f_regression, alpha=151 * strongest)], WIDE, y)
    assert any(not fold.training.any() for fold in found.folds)
    assert np.isfinite(held_out).all()


def test_columns_are_matched_whatever_their_order_sign_and_units():
    deployed, held = WIDE[:, :3], np.arange(200, 300)
    refitted = np.column_stack([WIDE[:, 9], 5 - 3 * WIDE[:, 2], WIDE[:, 0]])
    aligned, n_unmatched = align_columns(refitted, deployed, np.arange(200), held)
    assert n_unmatched == 1
    assert_allclose(aligned[:, [0, 2]], deployed[held][:, [0, 2]], atol=1e-12)
    assert_allclose(aligned[:, 1], np.median(deployed[:, 1]), atol=0.02)


class Unclonable(MeanEncoder):
    def __init__(self, setting=None):
        self.setting = [setting]


def test_steps_that_cannot_be_refitted_are_announced():
    pipeline = make_pipeline(Unclonable(), RandomForestRegressor(5)).fit(CODES, NOISE)
    with pytest.warns(PASRWarning, match="could not be fitted again"):
        PASRRegressor(pipeline, prefit=True, **TINY).fit(CODES, NOISE)


@pytest.mark.parametrize("prefit", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_intervals_after_a_mean_encoder_cover(prefit):
    rng = np.random.default_rng(1)
    effects = 0.5 * rng.normal(size=400)
    (X, mean), (new, new_mean) = (draw_postcodes(rng, size, effects) for size in (800, 2000))
    y, new_y = mean + rng.normal(size=800), new_mean + rng.normal(size=2000)
    forest = make_pipeline(encode_postcodes(MeanEncoder()), RandomForestRegressor(30))
    if prefit:
        forest = GridSearchCV(forest, {"randomforestregressor__random_state": [0]}, cv=2).fit(X, y)
    model = PASRRegressor(forest, prefit=prefit, **TINY).fit(X, y)
    low, high = pickle.loads(pickle.dumps(model)).predict_interval(new).T
    error = np.sqrt(0.95 * 0.05 * (1 / 800 + 1 / 2000))
    assert abs(np.mean((low <= new_y) & (new_y <= high)) - 0.95) < 3 * error
    low, high = model.predict_interval(new, target="mean").T
    assert np.mean((low <= new_mean) & (new_mean <= high)) > 0.9
    # No wider than the forest's own errors would make an interval that is centred on it.
    assert np.mean(high - low) < 2 * 1.96 * np.std(model.predict(new) - new_mean)


@pytest.mark.parametrize("method", ["calibrated", pytest.param("paper", marks=pytest.mark.slow)])
def test_the_law_of_classes_does_not_believe_an_encoder(method):
    labels = NOISE > 0
    pipeline = make_pipeline(encode_postcodes(MeanEncoder()), RandomForestClassifier(20))
    model = PASRClassifier(pipeline, method=method, **TINY).fit(CODES, labels)
    assert np.corrcoef(model._fitted.plan.law.probabilities[:, 0], labels)[0, 1] < 0.25


def test_designs_are_compared_on_rows_that_the_steps_did_not_see():
    model = PASRRegressor(make_pipeline(encode_postcodes(MeanEncoder()), ForestDesign(5)), **TINY)
    table = compare_designs(model, CODES, NOISE, {"noisy": (ForestDesign(20), 2)})
    assert table.oob_error.item() > NOISE.var()  # nothing can predict noise


def test_a_contrast_does_not_find_the_encoders_leak():
    pipeline = make_pipeline(encode_postcodes(MeanEncoder()), ForestDesign(20))
    model = PASRRegressor(pipeline, **TINY).fit(CODES, NOISE)
    is_high = np.repeat(NOISE.reshape(-1, 2).mean(axis=1) > 0, 2)
    found = model.contrast(CODES, is_high / is_high.sum() - ~is_high / np.sum(~is_high), 0.999)
    assert found.lower < 0 < found.upper < found.estimate
