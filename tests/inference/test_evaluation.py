"""Checks of a model against outcomes, their page, and the scorer."""

import os
import pickle
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.metrics import brier_score_loss, mean_pinball_loss
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import gpu_pasr
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning, interval_scorer
from gpu_pasr._inference.evaluation import evidence, slices
from gpu_pasr._inference.evaluation.table import tabulate
from gpu_pasr._inference.evaluation.words import Findings
from gpu_pasr._tables.columns import ColumnCoding
from tests.inference.kinds import QUANTILES, SMALL, SOME_SLOW, TIMES, draw, fitted, unfitted

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*floor estimates were negative")


def whole(found):
    return found.to_frame().query("slice == 'all rows'")


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.attributes, self.text = set(), set(), ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_the_figures_for_outcomes_are_those_of_the_intervals():
    model, _, (X, y) = fitted("outcome")
    table = model.evaluate(X, y, confidence_level=[0.9, 0.5]).to_frame()
    for row, level in zip(table[:2].itertuples(), (0.5, 0.9), strict=True):
        lower, upper = model.predict_interval(X, level).T
        tail = (1 - level) / 2
        losses = (
            mean_pinball_loss(y, lower, alpha=tail),
            mean_pinball_loss(y, upper, alpha=1 - tail),
        )
        assert row.coverage == pytest.approx(np.mean((lower <= y) & (y <= upper)))
        assert row.width == pytest.approx(np.mean(upper - lower))
        assert row.interval_score == pytest.approx(sum(losses) / tail)
        chance = np.divide(stats.binom.interval(0.95, 600, level), 600)
        assert_allclose([row.chance_lower, row.chance_upper], chance)
    assert interval_scorer(0.9)(model, X, y) == pytest.approx(-row.interval_score)
    parts = table.query("by == \"'b'\" and confidence_level == 0.9")
    assert list(parts["rows"]) == [150] * 4
    assert parts["coverage"].mean() == pytest.approx(row.coverage)


@pytest.mark.slow
def test_the_figures_for_classes_quantiles_and_survival():
    model, _, (X, y) = fitted("probability")
    (row,) = whole(model.evaluate(X, y)).itertuples()
    assert (row.label, row.observed) == ("yes", pytest.approx(np.mean(y == "yes")))
    assert row.brier_score == pytest.approx(
        brier_score_loss(y == "yes", model.predict_proba(X)[:, 1])
    )

    model, _, (X, y) = fitted("quantile")
    table, predicted = whole(model.evaluate(X, y)), model.predict(X)
    assert_allclose(table["observed"], np.mean(y[:, None] <= predicted, axis=0))
    losses = [
        mean_pinball_loss(y, own, alpha=q) for q, own in zip(QUANTILES, predicted.T, strict=True)
    ]
    assert_allclose(table["pinball_loss"], losses)

    model, _, (X, time, event) = fitted("survival")
    time = np.ceil(time * 8) / 8  # ties, also at the times that are checked
    curve = stats.ecdf(stats.CensoredData.right_censored(time, ~event)).sf
    assert_allclose(whole(model.evaluate(X, time, event))["observed"], curve.evaluate(TIMES))


@pytest.mark.parametrize("kind", SOME_SLOW)
def test_a_sound_model_passes_and_one_for_other_data_fails(kind, tmp_path):
    model, _, (X, *outcome) = fitted(kind)
    sound, out_of_bag = model.evaluate(X, *outcome), model.evaluate()
    assert sound.passed and out_of_bag.passed
    assert (sound.n_rows, out_of_bag.n_rows, out_of_bag.is_out_of_bag) == (600, 200, True)
    if kind == "probability":  # its intervals are wide enough for a mere reversal to be unclear
        outcome = [np.where(X["a"] > 0.5, "yes", "no")]
    wrong = model.evaluate(X.assign(a=1 - X["a"]), *outcome)
    assert not wrong.passed and wrong.worst_slice.startswith(("'a'", "prediction"))
    assert wrong.worst_slice in repr(pickle.loads(pickle.dumps(wrong))).replace("\n", " ")
    wrong.to_html(tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert "circle" in page.tags and wrong.verdict.split("\n")[0] in page.text


def test_a_low_level_that_falls_short_is_named_without_failing_the_model():
    y = np.random.default_rng(0).normal(size=2000)
    bounds = np.broadcast_to([[-0.5, -1.96], [0.5, 1.96]], (2000, 2, 2))
    table = tabulate(evidence.of_outcomes(y, 0 * y, bounds, [0.5, 0.95], np.ones(2000)), [], None)
    reading = Findings("outcome", table)
    assert list(table["finding"]) == ["low", "ok"] and not reading.is_fault(table).any()
    assert "narrower ones cover too rarely" in reading.headline()
    assert "The 50% intervals held only 3" in reading.of_whole()


def test_the_one_bad_slice_is_named():
    model, _, (X, y) = fitted("outcome")
    found = model.evaluate(X, y + np.where(X["c"] > 0.75, 2.0, 0) * np.resize([1, -1], 600))
    assert found.worst_slice.startswith("'c' from 0.7") and not found.passed


@pytest.mark.parametrize(("size", "is_counted"), [(1, False), (10, True), (10, False)])
@pytest.mark.slow
def test_true_intervals_seldom_raise_an_alarm_unless_groups_are_hidden(size, is_counted):
    rng, groups, n_alarms = np.random.default_rng(0), np.arange(600) // size, 0
    bounds = np.broadcast_to([[-1.645], [1.645]], (600, 2, 1))
    for _ in range(20):
        X = rng.random((600 // size, 6))[groups]
        y = 0.9 * rng.normal(size=600 // size)[groups] + 0.436 * rng.normal(size=600)
        columns = (slices.Column(str(j), ColumnCoding(), x) for j, x in enumerate(X.T))
        found = evidence.of_outcomes(y, 0 * y, bounds, [0.9], np.ones(600))
        table = tabulate(found, slices.by_features(columns, 0 * y), groups if is_counted else None)
        n_alarms += (table["finding"] != "ok").any()
    # More than 3 of 20 has a chance of 1.6% at a rate of 5%.
    assert n_alarms <= 3 if size == 1 or is_counted else n_alarms >= 10


@pytest.mark.slow
def test_copies_of_a_row_count_once_in_their_group():
    model, _, (X, y) = fitted("outcome")
    rows = np.arange(200).repeat(5)
    once, copied = (
        model.evaluate(X[:200], y[:200]),
        model.evaluate(X.iloc[rows], y[rows], groups=rows),
    )
    names = ["coverage", "chance_lower", "chance_upper"]
    assert_allclose(whole(copied)[names], whole(once)[names], atol=0.007)
    assert copied.n_groups == 200


@pytest.mark.slow
def test_weights_count_as_copies_do():
    model, _, (X, y) = fitted("outcome")
    weights = np.resize([0, 1, 3], 600)
    rows, names = np.arange(600).repeat(weights), ["coverage", "width", "interval_score"]
    weighted = model.evaluate(X, y, sample_weight=weights)
    assert_allclose(whole(weighted)[names], whole(model.evaluate(X.iloc[rows], y[rows]))[names])


@pytest.mark.slow
def test_tied_outcomes_do_not_count_against_a_quantile():
    rng = np.random.default_rng(0)
    X, y = rng.random((900, 2)), rng.choice([0.1, 0.7, 1.9], 900, p=[0.5, 0.45, 0.05])
    found = (
        unfitted("quantile").set_params(quantiles=0.25, trees_per_forest=30).fit(X[:300], y[:300])
    )
    assert list(whole(found.evaluate(X[300:], y[300:]))["finding"]) == ["ok"]


def test_training_rows_and_few_rows_get_no_clean_bill():
    model, training, (X, y) = fitted("outcome")
    with pytest.warns(PASRWarning, match="200 of 200 rows are training rows"):
        found = model.evaluate(*training)
    assert not found.passed and "trained on these rows" in found.verdict
    found = model.evaluate(X[:1], y[:1])
    assert "too little data" in found.verdict and found.worst_slice is None


def test_users_text_stays_text_and_warnings_reach_the_page(tmp_path):
    name, label = "<script>alert(1)</script> $a_$", '"><img src=x onerror=f()> $5 & $6 é'
    X, y = draw("probability", 200, 0)
    X, y = X.rename(columns={"a": name}).assign(line=range(200)), np.where(y == "yes", label, "!")
    with pytest.warns(PASRWarning, match="row number"):
        PASRClassifier(ForestDesign(20), **SMALL).fit(X, y).save(tmp_path / "model.pasr")
    gpu_pasr.load(tmp_path / "model.pasr").evaluate().to_html(tmp_path / "page.html")
    page = Page(tmp_path / "page.html")
    assert name in page.text and label in page.text and "'line' looks like a row" in page.text
    assert not page.tags & {"script", "img", "link"}
    assert not page.attributes & {"src", "href", "onerror"}


def test_a_failed_write_leaves_the_old_page(tmp_path, monkeypatch):
    def fail(_):
        raise OSError("The disk is full")

    found, path = fitted("outcome")[0].evaluate(), tmp_path / "page.html"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(OSError, match="full"):
        found.to_html(path)
    assert path.read_text() == "old" and os.listdir(tmp_path) == ["page.html"]


def test_bad_arguments_are_explained():
    model, _, (X, y) = fitted("probability")
    for arguments, message in (
        ({"X": X}, "needs y"),
        ({"y": y}, "given no X"),
        ({"X": X, "y": y[:5]}, "600 rows, but y has 5"),
        ({"X": X, "y": y, "groups": [1, 2]}, "600 rows, but groups has 2"),
        ({"X": X, "y": y == "yes"}, "not among the classes 'no', 'yes'"),
        ({"confidence_level": 95}, "pass 0.95"),
    ):
        with pytest.raises(ValueError, match=message):
            model.evaluate(**arguments)
    with pytest.warns(PASRWarning, match="'maybe'. Those rows count against"):
        model.evaluate(X, ["maybe", *y[1:]])
    with pytest.raises(ValueError, match=r"evaluate\(X, y, treatment\)"):
        fitted("effect")[0].evaluate(X, X["a"])
    with pytest.raises(TypeError, match="needs a PASRRegressor"):
        interval_scorer()(model, X, y)


@pytest.mark.slow
def test_a_search_chooses_by_interval_score_through_a_pipeline():
    X, y = draw("outcome", 150, 0)
    pipeline = make_pipeline(StandardScaler(), PASRRegressor(ForestDesign(20), **SMALL))
    grid = {"pasrregressor__forest__min_samples_leaf": [70, 5]}
    scorer = pickle.loads(pickle.dumps(interval_scorer(0.8)))
    search = GridSearchCV(pipeline, grid, scoring=scorer, cv=2).fit(X, y + 9 * X["a"])
    assert search.best_index_ == 1 and search.best_score_ < 0


class MeanEncoder(TransformerMixin, BaseEstimator):
    def fit(self, X, y):
        self.means_ = pd.Series(y).groupby(X["shop"].to_numpy()).mean()
        return self

    def transform(self, X):
        return np.column_stack([X["a"], X["shop"].map(self.means_).fillna(0)])


@pytest.mark.slow
def test_out_of_bag_slices_are_the_users_columns_and_no_encoder_leaks_into_them():
    X, y = draw("outcome", 300, 0)
    X["shop"] = [f"shop {row % 150}" for row in range(300)]
    pipeline = make_pipeline(MeanEncoder(), RandomForestRegressor(30, min_samples_leaf=3))
    model = PASRRegressor(pipeline, **SMALL).fit(X, y)
    found, held_out = model.evaluate(), model._fitted.training
    assert found.passed and set(found.to_frame()["by"]) >= {"all rows", "'a'", "prediction"}
    assert "'b'" not in set(found.to_frame()["by"])
    # The deployed encoding, the mean of two outcomes, has a correlation of 0.7 with each.
    assert abs(np.corrcoef(held_out.queries(model._fitted.backend.problem)[:, 1], y)[0, 1]) < 0.25
