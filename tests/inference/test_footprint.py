"""Rows beyond the training data, row numbers, and queries that are training rows."""

import pickle
import warnings
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, QuantileTransformer, StandardScaler

import gpu_pasr
from gpu_pasr import ForestDesign, PASRRegressor, PASRWarning
from gpu_pasr._inference.footprint.footprint import Footprint
from gpu_pasr._inference.footprint.outside import mark_outside
from gpu_pasr._inference.footprint.row_numbers import warn_of_row_numbers
from gpu_pasr._inference.footprint.seen import count_training_rows
from gpu_pasr._inference.footprint.view import View
from gpu_pasr._tables.columns import ColumnCoding
from tests.inference.kinds import KINDS, SMALL, fitted

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*floor estimates were negative")
RELEASE = Path(__file__).parents[1] / "promises" / "version_1"


def view(n_columns):
    names = tuple(f"x{j}" for j in range(n_columns))
    return View(tuple(range(n_columns)), names, (ColumnCoding(),) * n_columns)


def footprint(X, groups=None):
    return Footprint.measure(view(X.shape[1]), X, groups)


def homes(n, seed, first_day="2020-01-01"):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "area": rng.uniform(30, 200, n),
            "sold": pd.Timestamp(first_day) + pd.to_timedelta(rng.integers(0, 730, n), "D"),
            "town": rng.choice(["a", "b", "c"], n),
        }
    )
    return X, X["area"] + rng.normal(size=n)


@pytest.mark.parametrize("kind", KINDS)
def test_every_estimator_marks_and_names_what_lies_outside(kind):
    model, _, (X, *_) = fitted(kind)
    X = X[:30].copy()
    assert not model.predict_uncertainty(X).outside.any()
    X.iloc[3, 0], X.iloc[7, 2] = 2.5, -40
    with pytest.warns(PASRWarning, match="2 of 30 rows.*'a' reaches 2.5.*'c' reaches -40") as said:
        found = model.predict_uncertainty(X)
    assert len(said) == 1 and "'b'" not in str(said[0].message)
    assert_array_equal(np.flatnonzero(found.outside), [3, 7])
    assert "2 beyond the training data" in repr(found)


def test_every_kind_of_interval_warns_once():
    model, _, (X, _) = fitted("outcome")
    far = X[:4].assign(b=9.0)
    for ask in (
        lambda: model.predict_interval(far, [0.5, 0.9]),
        lambda: model.contrast(far, [1, -1, 0, 0]),
        lambda: model.partial_dependence(X[:4], "b", grid=[0.5, 9]),
    ):
        with pytest.warns(PASRWarning, match="'b' reaches 9") as said:
            ask()
        assert len(said) == 1


@pytest.mark.slow
def test_later_dates_are_outside_and_shown_as_dates():
    model = PASRRegressor(ForestDesign(30), **SMALL).fit(*homes(300, 0))
    assert not model.predict_uncertainty(homes(200, 1)[0]).outside.any()
    with pytest.warns(PASRWarning, match=r"'sold' reaches 202[34]-\d\d-\d\d, and was 2020-01"):
        assert model.predict_uncertainty(homes(200, 1, "2022-05-01")[0]).outside.all()


@pytest.mark.parametrize(
    "as_table", [pd.DataFrame, pytest.param(pl.from_pandas, marks=pytest.mark.slow)]
)
def test_a_pipeline_is_judged_by_the_columns_that_it_uses(as_table):
    (X, y), (new, _) = homes(200, 0), homes(20, 1, "2030-01-01")
    X["id"], new["id"] = np.arange(200), 10_000 + np.arange(20)
    # The quantiles hide how far out a value is, and the id and the date are dropped.
    steps = make_column_transformer(
        (QuantileTransformer(n_quantiles=20), ["area"]), (OneHotEncoder(), ["town"])
    )
    pipeline = make_pipeline(steps, RandomForestRegressor(20))
    model = pickle.loads(pickle.dumps(PASRRegressor(pipeline, **SMALL).fit(as_table(X), y)))
    model.predict_interval(as_table(new))
    new.loc[4, "area"] = 5000
    with pytest.warns(PASRWarning, match="data: 'area' reaches 5000, and was [^;]*training. A"):
        found = model.predict_uncertainty(as_table(new[new.columns[::-1]]))
    assert_array_equal(np.flatnonzero(found.outside), [4])
    with pytest.warns(PASRWarning, match="9 of 9 rows are training rows"):
        model.predict_interval(as_table(X[:9]))


def test_ordinary_rows_from_long_tails_are_not_outside():
    def draw(n):
        return np.column_stack(
            [
                rng.lognormal(0, 1.5, n),
                rng.pareto(1.5, n),
                rng.standard_t(3, n),
                rng.exponential(size=n),
                rng.poisson(0.2, n),
                rng.lognormal(size=n) * (rng.random(n) < 0.05),
                rng.random(n) < 0.005,
            ]
        )

    rng = np.random.default_rng(0)
    fresh = draw(100_000)
    for n in (30, 100, 400):
        training = draw(n)
        assert (fresh > training.max(axis=0)).any(axis=1).sum() > 500
        assert mark_outside(footprint(training), fresh).sum() <= 2


@pytest.mark.parametrize("shape", [(50_000, 10), (600, 300)])
@pytest.mark.slow
def test_a_long_or_wide_table_has_no_more_false_marks(shape):
    training, fresh = np.random.default_rng(0).normal(size=(2, *shape))
    assert not mark_outside(footprint(training), fresh).any()


def test_a_mark_does_not_depend_on_the_batch():
    rng = np.random.default_rng(0)
    known, rows = footprint(rng.random((300, 2))), rng.uniform(-0.3, 1.3, (200, 2))
    with warnings.catch_warnings(action="ignore"):
        marks, alone = mark_outside(known, rows), [mark_outside(known, r[None])[0] for r in rows]
    assert 0 < marks.sum() < 200
    assert_array_equal(marks, alone)


def test_a_batch_that_has_moved_is_named_though_no_row_is_clearly_out():
    rng = np.random.default_rng(0)
    known = footprint(rng.lognormal(size=(100, 1)))
    with pytest.warns(PASRWarning, match="50 of 50 rows.*marks the 0 that"):
        assert not mark_outside(known, known.limits[2] + rng.random((50, 1))).any()
    mark_outside(known, known.limits[2] + np.ones((50, 1)))  # one value, seen 50 times


def test_the_next_year_is_outside_but_a_missing_one_is_not():
    known = footprint(np.random.default_rng(0).integers(2015, 2021, (600, 1)).astype(float))
    with pytest.warns(PASRWarning, match="reaches 2021, and was 2015 to 2020"):
        assert_array_equal(mark_outside(known, np.array([[2020], [2021], [np.nan]])), [0, 1, 0])


def test_released_models_and_results_still_work():
    model = gpu_pasr.load(RELEASE / "regressor.pasr")
    stored = joblib.load(RELEASE / "results.joblib")["uncertainty"]
    assert stored.outside is None and "rows" in repr(stored)
    X = model._fitted.backend.problem.X[:2] + np.array([[0], [1e9]])
    with warnings.catch_warnings(action="ignore"):
        assert_array_equal(mark_outside(model._fitted.footprint, X), [False, True])


ORDER = np.random.default_rng(0).permutation(400)


@pytest.mark.parametrize(
    ("column", "is_number"),
    [
        (np.arange(12), True),
        (ORDER[:300] + 50_001, True),
        (np.arange(400)[::-1], True),
        (np.arange(1950, 2020), False),
        (ORDER // 2, False),
        (ORDER + 0.5, False),
        (ORDER * 997, False),
        (ORDER[:20], False),
    ],
)
def test_row_numbers_are_told_from_measurements(column, is_number):
    with warnings.catch_warnings(record=True, action="always") as said:
        warn_of_row_numbers(view(1), 1.0 * column[:, None])
    assert len(said) == is_number


@pytest.mark.slow
def test_fit_names_a_row_number_even_behind_a_pipeline():
    X, y = homes(60, 0)
    X = X[["area"]].assign(line=np.arange(60))
    for forest in (ForestDesign(10), make_pipeline(StandardScaler(), RandomForestRegressor(10))):
        with pytest.warns(PASRWarning, match="In X, 'line' looks like a row number"):
            PASRRegressor(forest, **SMALL).fit(X, y)


def test_outcome_intervals_at_training_rows_point_out_of_bag():
    model, (X, _), (new, _) = fitted("outcome")
    for rows, n_seen in ((X, len(X)), (X[5:6], 1), (pd.concat([new[:30], X[::-10]]), len(X) // 10)):
        with pytest.warns(PASRWarning, match=f"^{n_seen} of .* training rows.*oob_uncertainty"):
            model.predict_interval(rows)
    model.predict_interval(X[:20], target="mean")


@pytest.mark.parametrize("n_levels", [2, 6, 12, 40, 100])
def test_fresh_rows_that_repeat_a_discrete_table_are_not_training_rows(n_levels):
    rng = np.random.default_rng(n_levels)
    X, fresh = (1.0 * rng.integers(n_levels, size=(n, 3)) for n in (500, 50_000))
    known = footprint(X)
    assert [count_training_rows(known, fresh[:m]) for m in (1, 20, 500, 50_000)] == [0] * 4
    assert count_training_rows(known, X) == 500


def test_the_visits_of_a_training_group_are_training_rows():
    groups = np.arange(300) // 5
    X = np.random.default_rng(0).random((60, 2))[groups]
    assert count_training_rows(footprint(X, groups), X[100:150]) == 50
