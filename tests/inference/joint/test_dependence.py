import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.inspection import partial_dependence
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from gpu_pasr import PASRRegressor


@pytest.fixture(scope="module")
def frame(paper):
    return pd.DataFrame(
        {
            "dose": paper.X[:, 0],
            "site": np.array(["north", "east", "south"])[paper.X[:, 7].astype(int)],
            "grade": pd.cut(paper.X[:, 1], [-9, 0, 1, 9], labels=["low", "mid", "high"]),
            "seen": pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(120), "D"),
            "smokes": paper.X[:, 5] > 0,
            "visits": np.arange(120) % 4,
        }
    ).set_axis(np.arange(120) % 7)


@pytest.fixture(scope="module")
def on_frame(fit, frame, continuous):
    return fit(frame, continuous, n_replicates=8)


def mean_predictions(model, frame, name, values):
    return [model.predict(frame.assign(**{name: value})).mean() for value in values]


def test_the_curve_is_scikit_learns_and_its_bands_are_contrasts(regressor, paper):
    result = regressor.partial_dependence(paper.X_query, 2, 0.9, grid=5)
    expected = partial_dependence(regressor, paper.X_query, [2], grid_resolution=5)
    again = regressor.partial_dependence(paper.X_query, 2, grid=expected["grid_values"][0])
    np.testing.assert_allclose(again.estimate, expected["average"][0])

    rows = paper.X_query.copy()
    rows[:, 2] = result.grid[3]
    contrast = regressor.contrast(rows, np.full(30, 1 / 30), 0.9)
    for name in ("estimate", "standard_error", "lower", "upper", "bias"):
        assert getattr(result, name)[3] == pytest.approx(getattr(contrast, name))
    assert (result.simultaneous_lower < result.lower).all()
    assert (result.simultaneous_upper > result.upper).all()


@pytest.mark.parametrize(
    ("name", "grid", "is_categorical"),
    [
        ("site", ["east", "north", "south"], True),
        ("grade", ["low", "mid", "high"], True),
        ("smokes", [False, True], True),
        ("visits", [0, 1, 2, 3], False),
        ("seen", pd.to_datetime(["2020-01-07", "2020-02-12", "2020-03-18", "2020-04-23"]), False),
    ],
)
def test_kinds_of_feature(on_frame, frame, name, grid, is_categorical):
    result = on_frame.partial_dependence(frame, name, grid=4)
    assert list(result.to_frame().index) == list(grid)
    assert result.is_categorical == is_categorical
    np.testing.assert_allclose(result.estimate, mean_predictions(on_frame, frame, name, grid))
    given = on_frame.partial_dependence(frame, name, grid=grid)
    np.testing.assert_allclose(given.upper, result.upper)


def test_forms_of_table(on_frame, frame):
    before, expected = frame.copy(), on_frame.partial_dependence(frame, "site").to_frame()
    for table in (frame.iloc[:, ::-1], pl.from_pandas(frame)):
        pd.testing.assert_frame_equal(on_frame.partial_dependence(table, 1).to_frame(), expected)
    pd.testing.assert_frame_equal(frame, before)


def test_a_fractional_grid_on_integers_is_not_rounded(on_frame, frame):
    result = on_frame.partial_dependence(frame, "visits", grid=[0.9, np.nan])
    expected = mean_predictions(on_frame, frame, "visits", [0.9, np.nan])
    np.testing.assert_allclose(result.estimate, expected)


def test_a_feature_that_is_nearly_constant_still_gets_a_curve(regressor, paper):
    rows = paper.X.copy()
    rows[4:, 0] = 0
    assert len(regressor.partial_dependence(rows, 0, grid=3).grid) == 3


@pytest.mark.parametrize("name", ["dose", "site"])
def test_pipelines_vary_the_users_column(fit, frame, continuous, name):
    steps = make_column_transformer((StandardScaler(), ["dose"]), (OneHotEncoder(), ["site"]))
    pipeline = make_pipeline(steps, RandomForestRegressor(10))
    model = fit(frame, continuous, forest=pipeline, n_replicates=4, trees_per_forest=2)
    result = model.partial_dependence(frame, name, grid=3)
    np.testing.assert_allclose(result.estimate, mean_predictions(model, frame, name, result.grid))


def test_classes(classifier, three_classes, paper):
    assert classifier.partial_dependence(paper.X_query, 0, grid=4).lower.shape == (4,)
    result = three_classes.partial_dependence(paper.X_query, 0, grid=4)
    np.testing.assert_allclose(result.estimate.sum(axis=1), 1)
    assert result.simultaneous_lower.min() >= 0
    assert len(result.to_frame()) == 12


@pytest.mark.parametrize(
    ("feature", "grid", "message"),
    [
        ("weight", 5, "one of the names 'dose'"),
        (6, 5, "from 0 to 5"),
        (["dose"], 5, "feature must be"),
        ("dose", 1, "grid must be"),
        ("dose", [], "grid must be"),
        ("dose", [[1, 2]], "grid must be"),
        ("dose", ["high"], "should hold numbers"),
        ("dose", [np.inf], "infinity"),
    ],
)
def test_bad_arguments(on_frame, frame, feature, grid, message):
    with pytest.raises(ValueError, match=message):
        on_frame.partial_dependence(frame, feature, grid=grid)


def test_a_feature_with_no_values_needs_a_grid(on_frame, frame):
    with pytest.raises(ValueError, match="missing in every row"):
        on_frame.partial_dependence(frame.assign(dose=np.nan), "dose")


def test_an_integer_is_a_label_before_it_is_a_position(paper, continuous):
    table = pd.DataFrame(paper.X[:, :3], columns=[1, 2, 3])
    forest = RandomForestRegressor(5, random_state=0).fit(table, continuous)
    model = PASRRegressor(forest, prefit=True, n_replicates=4, trees_per_forest=9)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*feature names")
        curve = model.fit(table, continuous).partial_dependence(table, 1, grid=[-1, 1])
    by_hand = [forest.predict(np.c_[[value] * 120, paper.X[:, 1:3]]).mean() for value in (-1, 1)]
    np.testing.assert_allclose(curve.estimate, by_hand)
