"""How a learned floor is chosen, and what it promises once it is."""

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from sklearn.ensemble import RandomForestRegressor

import gpu_pasr
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, PASRWarning
from gpu_pasr._inference import fitting, floor_choice
from gpu_pasr.backends.native.grower import Grower
from tests.marks import first_is_quick

pytestmark = pytest.mark.usefixtures("small_surveys")
RNG = np.random.default_rng(0)
X, QUERIES = np.split(np.where(RNG.random((170, 3)) < 0.03, np.nan, RNG.random((170, 3))), [150])
Y = 3 * np.nan_to_num(X[:, 0]) + RNG.normal(size=150)
FLAGS = RNG.random(150) < 0.6
DESIGN = ForestDesign(30, min_samples_leaf=3)
HONEST = ForestDesign(30, honest=True, min_samples_leaf=2)
KINDS = {
    "mean": lambda: (PASRRegressor(ForestDesign(30)), Y),
    "weighted": lambda: (PASRRegressor(DESIGN), Y, 1.0 * FLAGS),
    "paper": lambda: (PASRRegressor(ForestDesign(1), method="paper"), Y),
    "honest": lambda: (PASRRegressor(HONEST), Y),
    "balanced": lambda: (PASRClassifier(DESIGN, class_weight="balanced"), Y > 2.5),
    "classes": lambda: (PASRClassifier(ForestDesign(30)), np.digitize(Y, [1, 2])),
    "quantile": lambda: (gpu_pasr.PASRQuantileRegressor(DESIGN, quantiles=[0.3, 0.7]), Y.round()),
    "survival": lambda: (gpu_pasr.PASRSurvival(DESIGN, times=[0, 2, 5]), np.exp(Y), FLAGS),
    "causal": lambda: (gpu_pasr.PASRCausal(HONEST), Y + FLAGS, FLAGS),
}


def learned(model, *data, **options):
    return model.set_params(floor="learned", random_state=0, n_jobs=1, **options).fit(X, *data)


def answers(model, queries=QUERIES):
    return model.predict_uncertainty(queries).to_frame().reset_index(drop=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", first_is_quick(KINDS))
def test_answers_grow_no_tree_and_depend_on_the_row_alone(kind, monkeypatch, tmp_path):
    model = learned(*KINDS[kind]())
    assert model.floor_ == "learned"
    with monkeypatch.context() as patch:
        patch.delattr(Grower, "forests")
        found = answers(model)
        alone = answers(model.set_params(n_jobs=2), QUERIES[7:8])
        model.predict_interval(QUERIES, simultaneous=kind in ("classes", "causal"))
    assert_frame_equal(alone, found[7:8].reset_index(drop=True), check_exact=True)
    assert np.isfinite(found).all(axis=None)
    assert (found.filter(like="floor") >= 0).all(axis=None)
    assert (found.filter(like="covariance_floor").iloc[:, -1] > 0).all()
    model.save(tmp_path / "model")
    assert_frame_equal(answers(gpu_pasr.load(tmp_path / "model")), found, check_exact=True)


def test_a_users_fitted_forest_keeps_its_predictions(monkeypatch):
    forest = RandomForestRegressor(30, random_state=0).fit(np.nan_to_num(X), Y)
    model = PASRRegressor(forest, prefit=True, floor="learned").fit(np.nan_to_num(X), Y)
    monkeypatch.delattr(Grower, "forests")
    found = model.predict_uncertainty(np.nan_to_num(QUERIES), target="mean")
    assert (found.prediction == forest.predict(np.nan_to_num(QUERIES))).all()
    assert (found.covariance_floor > 0).all()


def test_too_little_memory_is_reported_and_changes_no_answer():
    expected = answers(learned(PASRRegressor(ForestDesign(30)), Y))
    with pytest.warns(PASRWarning, match="grow them again.*memory_limit"):
        model = learned(PASRRegressor(ForestDesign(30)), Y, memory_limit=7_200_000)
    assert_frame_equal(answers(model), expected, check_exact=True)


def test_the_floor_scales_with_y_and_vanishes_without_noise():
    plain, scaled, constant = (
        answers(learned(PASRRegressor(DESIGN), y)).covariance_floor for y in (Y, Y * 2**40, 0 * Y)
    )
    np.testing.assert_allclose(scaled, plain * 2.0**80, rtol=1e-6)
    assert (constant == 0).all()


@pytest.mark.parametrize(
    ("options", "floor", "reason"),
    [
        ({}, "learned", "would be slow"),
        ({"rtol": 0.9}, "learned", "would be slow"),
        ({"rtol": 0.1}, "replicates", "cannot meet rtol=0.1"),
        ({"rtol": 0.11}, "replicates", "missed rtol=0.11"),
        ({"method": "paper"}, "replicates", "paper"),
        ({"n_replicates": 4}, "replicates", "n_replicates"),
        ({"trees_per_forest": 2}, "replicates", "trees_per_forest"),
        ({"keep_forests": True, "rtol": 1}, "replicates", "keep_forests"),
        ({"checkpoint": "progress"}, "replicates", "checkpoint"),
        ({"floor": "replicates"}, "replicates", "asked for"),
        ({"floor": "learned", "n_replicates": 4}, "learned", "asked for"),
        (
            {"backend": "sklearn", "n_replicates": 2, "trees_per_forest": 1},
            "replicates",
            "sklearn backend has no learned floor",
        ),
    ],
    ids=str,
)
def test_what_a_large_job_gets(options, floor, reason, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(floor_choice, "SMALL_JOB_VISITS", 1)
    model = PASRRegressor(DESIGN, random_state=0, n_jobs=1, **options).fit(X, Y)
    assert model.floor_ == floor
    assert reason in model.floor_reason_


def test_a_small_job_gets_the_replicates_that_were_released():
    auto, stated = (
        PASRRegressor(DESIGN, random_state=0, **options).fit(X, Y)
        for options in ({}, {"rtol": 0.1})
    )
    assert (auto.floor_, auto.floor_reason_) == ("replicates", "the job is small")
    assert_frame_equal(answers(auto), answers(stated), check_exact=True)


def test_requests_that_cannot_be_met_are_not_passed_over(tmp_path):
    with pytest.warns(PASRWarning, match="does nothing for a learned floor"):
        learned(PASRRegressor(DESIGN), Y, checkpoint=tmp_path / "progress")
    with pytest.warns(PASRWarning, match="missed rtol=0.05"):
        assert learned(PASRRegressor(DESIGN), Y, rtol=0.05).floor_ == "replicates"
    with pytest.raises(ValueError, match=r"no learned floor.*floor='replicates'"):
        learned(PASRRegressor(DESIGN), Y, backend="sklearn")
    with pytest.raises(ValueError, match="floor must be one of"):
        PASRRegressor(floor="learnt").fit(X, Y)


def test_a_poor_fit_is_measured_and_reported(monkeypatch):
    monkeypatch.setattr(fitting, "_LARGE_MISFIT", 0.5)
    monkeypatch.setattr("gpu_pasr._core.tuned.MOST_SURVEY_TREES", 1000)
    y = np.where(FLAGS, 1, 20) * RNG.normal(size=150)
    groups = np.column_stack([FLAGS, np.arange(150) % 3])
    model = PASRRegressor(DESIGN, floor="learned", random_state=0)
    sound = model.fit(groups, y).predict_uncertainty(groups)
    # With the noise hidden from the features, nothing tells the groups' floors apart.
    monkeypatch.setattr(gpu_pasr._methods.base.Method, "row_noise", np.ones((150, 1)))
    monkeypatch.setattr("gpu_pasr._floor.regression._SMALLEST_SCALE", 1e6)
    with pytest.warns(PASRWarning, match="fits these data poorly.*floor='replicates'"):
        poor = model.fit(groups, y).predict_uncertainty(groups)
    relative = [np.mean(u.floor_standard_error / u.covariance_floor) for u in (sound, poor)]
    assert relative[1] > relative[0]
