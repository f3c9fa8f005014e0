import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse, stats
from scipy.special import expit, logit
from sklearn.compose import TransformedTargetRegressor, make_column_transformer
from sklearn.ensemble import RandomForestRegressor
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler, OneHotEncoder, StandardScaler

import gpu_pasr
from gpu_pasr import ForestDesign, PASRCausal, PASRClassifier, PASRWarning
from gpu_pasr._core.run import Run
from gpu_pasr._inference.effects.averages import Average
from gpu_pasr._inference.effects.blend import HeldOutBlend, Rows
from gpu_pasr._inference.effects.study import study_of
from gpu_pasr._replicates.job import Job
from tests.inference.effects.cases import BUDGET, assert_near, confounded, fit

pytestmark = pytest.mark.filterwarnings("error")


def least_squares(design, y):
    """Coefficients and their classical standard errors, after an intercept."""
    design = np.column_stack([np.ones(len(y)), design]).astype(float)
    coefficients, squares, *_ = np.linalg.lstsq(design, y)
    variances = np.diag(np.linalg.inv(design.T @ design)) * squares / (len(y) - design.shape[1])
    return coefficients[1:], np.sqrt(variances[1:])


def test_a_slope_is_as_sharp_as_the_right_regression(model, data, monkeypatch):
    monkeypatch.delattr(Job, "moments")  # no replicate may be grown
    X, y = data
    known = [X["dose"], X["cause"], X["treated"], X["treated"] * X["old"], X["kind"] == "c"]
    (slope, *_), (error, *_) = least_squares(np.column_stack(known), y)
    found = model.effect("dose")
    assert abs(found.estimate[0] - slope) < error
    assert 0.85 < found.standard_error[0] / error < 1.25
    assert found.levels is None and list(found.to_frame().index) == ["slope"]
    assert_near(model.effect("twin"), [0], 0.08)


def test_levels_are_compared_with_the_first(model):
    found = model.effect("kind")
    assert_near(found, [0, -1], 0.09)
    assert (found.reference, list(found.to_frame().index)) == ("a", ["b", "c"])
    at_the_edge = model.effect("kind", confidence_level=1 - min(found.p_value[0], 0.7))
    assert (abs(at_the_edge.lower[0] * at_the_edge.upper[0]) < 1e-9) == (found.p_value[0] < 0.7)


def test_subgroups_that_differ_and_that_do_not(model, data):
    found = model.effect("treated", by="old")
    assert_near(found, [1, 2], 0.1)
    assert list(found.to_frame().index) == [(0, True), (1, True)]
    assert found.heterogeneity_p_value < 1e-6
    alike = model.effect("dose", by="cause")
    assert_near(alike, [0.5] * 4, 0.07)
    assert alike.heterogeneity_p_value > 0.01
    given = model.effect("treated", by=np.where(data[0]["old"], "older", "younger"))
    assert_near(given, [2, 1], 0.1)
    assert list(given.subgroups) == ["older", "younger"]


@pytest.mark.slow
def test_ratios_are_those_of_the_average_risks():
    rng = np.random.default_rng(1)
    cause, dose = rng.normal(size=(2, 1500))
    treated = rng.random(1500) < expit(cause)
    risk = lambda treated, dose: expit(cause + treated + 0.5 * dose - 1.5)  # noqa: E731
    y = np.where(rng.random(1500) < risk(treated, dose), "yes", "no")
    model = fit(np.column_stack([cause, treated, dose]), y, PASRClassifier)
    for scale, link in (("risk_ratio", np.log), ("odds_ratio", logit)):
        found = model.effect(1, scale=scale)
        truth = np.exp(link(risk(1, dose).mean()) - link(risk(0, dose).mean()))
        assert_near(found, [truth], 0.16 * truth)
        assert found.lower * found.upper == pytest.approx(found.estimate**2)
        rise = link(risk(treated, dose + 0.01).mean()) - link(risk(treated, dose).mean())
        assert_near(model.effect(2, scale=scale), [np.exp(100 * rise)], 0.1)


@pytest.mark.slow
def test_effects_on_several_classes_add_up_to_zero(data):
    X, y = data
    model = fit(X[["cause", "dose"]], np.digitize(y, [-1, 2]), PASRClassifier)
    found = model.effect("dose")
    assert list(found.to_frame()["label"]) == [0, 1, 2]
    assert found.upper[0] < 0 < found.lower[2] and abs(found.estimate.sum()) < 1e-9
    with pytest.raises(ValueError, match="two classes"):
        model.effect("dose", scale="odds_ratio")


@pytest.mark.slow
def test_weights_undo_sampling_on_the_outcome():
    rng = np.random.default_rng(2)
    cause = rng.normal(size=4000)
    treated = rng.random(4000) < expit(cause)
    y = rng.random(4000) < expit(cause + treated - 3)
    kept = y | (rng.random(4000) < 0.1)
    X, weights = np.column_stack([cause, treated])[kept], np.where(y, 1, 10)[kept]
    model = PASRClassifier(ForestDesign(20), population="weighted", **BUDGET)
    found = model.fit(X, y[kept], weights).effect(1)
    assert_near(found, [np.mean(expit(cause - 2) - expit(cause - 3))], 0.025)
    as_sampled = model.set_params(population="sample").fit(X, y[kept], weights).effect(1)
    assert as_sampled.estimate == fit(X, y[kept], PASRClassifier).effect(1).estimate


@pytest.mark.slow
def test_copies_of_a_row_add_nothing_if_they_are_grouped():
    X, y = confounded(150)
    X, copies = X[["cause", "dose"]], np.arange(150).repeat(4)
    once = fit(X, y).effect("dose")
    repeated = fit(X.iloc[copies], y[copies], groups=copies).effect("dose")
    assert 0.8 < repeated.standard_error[0] / once.standard_error[0] < 1.25


def test_an_average_has_the_textbook_error_and_degrees_of_freedom():
    values = np.random.default_rng(0).normal(size=(12, 5))
    found = Average.of(Rows(None, np.ones(60), np.arange(60) // 5), values.reshape(60, 1))
    assert found.standard_error == pytest.approx(values.mean(axis=1).std(ddof=1) / np.sqrt(12))
    assert found.degrees_of_freedom == pytest.approx(11)


@pytest.mark.parametrize("weighted", [False, True])
def test_no_row_is_predicted_by_a_model_that_saw_its_group(model, weighted):
    """Each group's outcome is pure noise, and its feature gives it away."""
    rng, groups = np.random.default_rng(0), np.arange(500) // 10
    X, y = rng.normal(size=(50, 2))[groups], rng.normal(size=(50, 1))[groups]
    rows = Rows.of(model._fitted.backend, rng.integers(0, 4, 500) if weighted else None, groups)
    found = HeldOutBlend.fit(rows, X, np.zeros(2, int), y + 3 * X[:, :1], False, 1, Run())
    assert np.mean((found.held_out - y - 3 * X[:, :1]) ** 2) > 0.85 * y.var()


def test_changed_rows_get_what_the_whole_fold_model_gives(model):
    study = study_of(model._call())
    outcome, values = study.outcome_model(Run()), study.X[::-1, :2]
    changed = np.column_stack([values, study.X[:, 2:]])
    own = outcome.folds, np.arange(len(changed))
    scores = [member.fold_scores(changed, Run())[own] for member in outcome.members]
    whole = outcome.average + np.tensordot(outcome.shares, scores - outcome.average, 1)
    assert outcome.with_values([0, 1], values.T[:, None], Run())[0] == pytest.approx(whole)


def test_a_pipeline_keeps_the_users_columns_and_units(data, model):
    """It also fits the outcome's model afresh, where `model` reuses its surface's."""
    X, y = data
    steps = make_column_transformer(
        (StandardScaler(), ["cause", "dose", "twin"]),
        (OneHotEncoder(), ["kind"]),
        ("passthrough", ["treated", "old"]),
    )
    piped = fit(X.assign(answer=y), y, forest=make_pipeline(steps, ForestDesign(20, max_depth=3)))
    for feature in ("dose", "kind"):
        assert np.array_equal(piped.effect(feature).estimate, model.effect(feature).estimate)
    with pytest.raises(ValueError, match="pipeline drops"):
        piped.effect("answer")


def test_free_text_is_adjusted_for_through_the_pipeline():
    rng = np.random.default_rng(0)
    is_urgent = rng.random(200) < 0.5
    notes = [f"{'urgent' if flag else 'routine'} {row}" for row, flag in enumerate(is_urgent)]
    X = pd.DataFrame({"note": notes, "dose": is_urgent + rng.normal(size=200)})
    words = CountVectorizer(vocabulary=["urgent"])
    steps = make_column_transformer((words, "note"), remainder="passthrough")
    y = 5 * is_urgent + rng.normal(size=200)
    model = fit(X, y, forest=make_pipeline(steps, ForestDesign(20)))
    assert_near(model.effect("dose"), [0], 0.1)
    assert model.importance("note").p_value < 1e-6
    with pytest.raises(ValueError, match="neither a number nor a category"):
        model.effect("note")


@pytest.mark.slow
def test_the_causal_forests_average_and_saved_models(data, model, tmp_path):
    X, y = data
    causal = PASRCausal(**BUDGET).fit(X.drop(columns="treated"), 10 * y + 99, X["treated"])
    assert_near(causal.average_effect(by="old"), [10, 20], 1)
    assert not hasattr(causal, "effect")
    for fitted, ask in ((causal, PASRCausal.average_effect), (model, lambda m: m.effect(1))):
        fitted.save(tmp_path / "model")
        again = ask(gpu_pasr.load(tmp_path / "model").set_params(n_jobs=2))
        assert repr(pickle.loads(pickle.dumps(again))) == repr(ask(fitted))
        assert np.array_equal(again.upper, ask(fitted).upper)


@pytest.fixture(scope="module")
def awkward():
    rng = np.random.default_rng(0)
    x, days = rng.normal(size=200), rng.integers(0, 100, 200)
    X = pd.DataFrame(
        {
            "x": x,
            "copy": x + 0.05 * rng.normal(size=200),
            "sign": x > 0,
            "same": 1,
            "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"),
            "rare": ["z", *rng.choice(["u", "v"], 199)],
            "gaps": np.where(rng.random(200) < 0.3, np.nan, 1e200 * rng.normal(size=200)),
            "empty": np.nan,
        }
    )
    return fit(X, x + 0.1 * days + X["gaps"].fillna(0) / 1e200 + 0.3 * rng.normal(size=200))


def test_dates_are_per_day_and_missing_values_are_left_out(awkward):
    assert_near(awkward.effect("day"), [0.1], 0.002)
    assert_near(awkward.effect("gaps"), [1e-200], 1e-201)
    found = awkward.importance(["same", "rare", "gaps", "empty"])
    assert np.isfinite(found.to_frame()).all(axis=None) and found.p_value.argmin() == 2


@pytest.mark.parametrize(
    ("feature", "words"), [("copy", "Poor overlap"), ("sign", "Poor overlap"), ("rare", "'z'")]
)
def test_warnings(awkward, feature, words):
    with pytest.warns(PASRWarning, match=words):
        assert np.isfinite(awkward.effect(feature).to_frame()).all(axis=None)


@pytest.mark.parametrize(
    ("feature", "options", "words"),
    [
        ("y", {}, "one of the names 'x'"),
        (8, {}, "from 0 to 7"),
        ("same", {}, "one value"),
        ("empty", {}, "at least 20 usable rows"),
        ("day", {"scale": "ratio"}, "scale must be one of"),
        ("day", {"scale": "risk_ratio"}, "two classes"),
        ("day", {"by": "day"}, "other than the feature"),
        ("day", {"by": ["x", "sign"]}, "each of the 200 training rows"),
        ("day", {"by": "same"}, "two subgroups"),
        ("day", {"confidence_level": 95}, "pass 0.95"),
    ],
)
def test_refusals(awkward, feature, options, words):
    with pytest.raises(ValueError, match=words):
        awkward.effect(feature, **options)


@pytest.mark.slow
def test_intervals_and_the_test_of_subgroups_are_calibrated():
    """Standardised errors should be standard normal, and null p-values uniform."""
    errors, p_values = [], []
    for seed in range(16):
        model = fit(*confounded(400, seed + 1))
        for feature, truth in (("dose", 0.5), ("treated", [1, 2]), ("kind", [0, -1, 0, -1])):
            found = model.effect(feature, by="old")
            errors += list((found.estimate - truth) / found.standard_error)
            p_values += [found.heterogeneity_p_value] * (feature != "treated")
    assert abs(np.sqrt(np.mean(np.square(errors))) - 1) < 3.5 / np.sqrt(2 * len(errors))
    assert abs(np.mean(p_values) - 0.5) < 3.5 / np.sqrt(12 * len(p_values))


@pytest.mark.slow
@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist, sparse.csr_array, pl.DataFrame])
def test_other_tables_and_a_transformed_outcome(convert):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 2))
    y = 50 + 3 * X[:, 0] + rng.normal(size=100)
    steps = make_pipeline(MaxAbsScaler(), RandomForestRegressor(10))
    forest = TransformedTargetRegressor(steps, func=np.log, inverse_func=np.exp)
    assert_near(fit(convert(X), y, forest=forest).effect(0), [3], 0.2)


@pytest.mark.slow
def test_one_feature_and_a_constant_outcome():
    treated, y = np.arange(60) % 2, np.random.default_rng(0).normal(size=60)
    found, welch = fit(treated[:, None], y).effect(0), stats.ttest_ind(y[1::2], y[::2])
    assert found.estimate == pytest.approx(y[1::2].mean() - y[::2].mean(), abs=0.03)
    assert found.estimate / found.standard_error == pytest.approx(welch.statistic, rel=0.1)
    flat = fit(np.column_stack([treated, y]), np.ones(60))
    for found in (flat.effect(0), flat.effect(1, by=0), flat.importance()):
        assert np.all(found.upper == 0) and np.all(found.p_value == 1)
