"""The training rows, judged by models that did not see them."""

import copy
import dataclasses
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import ExtraTreesRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor

import gpu_pasr
from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from tests.inference.kinds import KINDS, SMALL, SOME_SLOW, draw, fitted, truth, unfitted

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*floor estimates were negative")


@pytest.mark.parametrize("kind", SOME_SLOW)
def test_the_result_is_like_that_at_new_rows_and_survives_saving(kind, tmp_path):
    model, (X, *_), (new, *_) = fitted(kind)
    found, fresh = model.oob_uncertainty(0.9), model.predict_uncertainty(new[:200], 0.9)
    table = found.to_frame()
    assert table.index.equals(X.index) and list(table) == list(fresh.to_frame())
    assert np.all((found.lower <= found.prediction) & (found.prediction <= found.upper))
    assert not found.outside.any()
    assert 0.7 < np.mean(found.upper - found.lower) / np.mean(fresh.upper - fresh.lower) < 1.4
    model.save(tmp_path / "model.pasr")
    loaded = gpu_pasr.load(tmp_path / "model.pasr")
    assert loaded.oob_score_ == model.oob_score_
    if kind not in ("quantile", "survival"):  # these keep nothing more, and are slower
        assert loaded.oob_uncertainty(0.9).to_frame().equals(table)


def test_a_warning_is_not_repeated_for_each_fold():
    X = np.random.default_rng(0).normal(size=(30, 3))
    model = PASRRegressor(ForestDesign(20), n_replicates=4, trees_per_forest=2, random_state=0)
    model.fit(X[:, 1:], X[:, 0])
    with pytest.warns(gpu_pasr.PASRWarning) as said:
        model.oob_uncertainty(0.99)
    assert sum("too few to calibrate" in str(warning.message) for warning in said) == 1


@pytest.mark.slow
def test_predictions_and_scores_are_scikit_learns_own():
    for kind, forest, make, name in (
        ("outcome", RandomForestRegressor, PASRRegressor, "oob_prediction_"),
        ("probability", RandomForestClassifier, PASRClassifier, "oob_decision_function_"),
    ):
        X, y = draw(kind, 100, 0)
        forest = forest(30, oob_score=True, random_state=0).fit(X, y)
        model = make(forest, prefit=True, **SMALL).fit(X, y)
        assert_allclose(model.oob_uncertainty().prediction, getattr(forest, name), atol=1e-6)
        assert model.oob_score_ == pytest.approx(forest.oob_score_, abs=1e-6)


@pytest.mark.parametrize("kind", ["quantile", "survival"])
def test_the_score_is_that_of_new_rows(kind):
    model, training, new = fitted(kind)
    # Either has a standard error of about 0.03.
    assert model.oob_score_ == pytest.approx(model.score(*new), abs=0.09)
    assert model.oob_score_ < model.score(*training) - 0.04


@pytest.mark.slow
def test_the_score_of_effects_is_the_share_of_a_constants_error():
    # The effects' variance of 0.75 counts a quarter, beside noise of variance 1.
    model = unfitted("effect").fit(*draw("effect", 1500, 0))
    assert model.oob_score_ == pytest.approx(0.1875 / 1.1875, abs=0.06)


@pytest.mark.parametrize("forest", [ForestDesign(2), ExtraTreesRegressor(10)])
@pytest.mark.slow
def test_rows_that_every_tree_drew_are_held_out_too(forest):
    X, _ = draw("outcome", 150, 0)
    model = PASRRegressor(forest, **SMALL).fit(X, np.random.default_rng(1).normal(size=150))
    assert model.oob_score_ < 0
    assert np.isfinite(model.oob_uncertainty().to_frame()).all(axis=None)


@pytest.mark.slow
def test_an_index_that_a_file_cannot_hold_does_not_stop_saving(tmp_path):
    X, y = draw("outcome", 60, 0)
    model = unfitted("outcome").fit(X.set_axis([object() for _ in y]), y)
    model.save(tmp_path / "model.pasr")
    assert_array_equal(model.oob_uncertainty().to_frame().index, range(60))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [*KINDS, "mean", "paper"])
def test_coverage_is_that_of_new_rows_and_no_row_sees_its_own_noise(kind):
    """Deep trees remember their rows, so any leak shows."""
    drawn = "outcome" if kind in ("mean", "paper") else kind
    target = {"target": "mean"} if kind == "mean" else {}
    gaps, leaks, n = [], [], 300
    for seed in range(3):
        (X, y, *more), (new, new_y, *_) = draw(drawn, n, seed), draw(drawn, n, 100 + seed)
        model = unfitted(drawn, random_state=seed, **({"method": kind} if kind == "paper" else {}))
        model.set_params(forest__min_samples_leaf=2, forest__n_estimators=150).fit(X, y, *more)
        found, fresh = (
            model.oob_uncertainty(0.8, **target),
            model.predict_uncertainty(new, 0.8, **target),
        )
        wanted = (
            (y, new_y) if kind in ("outcome", "paper") else (truth(drawn, X), truth(drawn, new))
        )
        inside = [
            np.mean((result.lower <= own) & (own <= result.upper))
            for result, values in zip((found, fresh), wanted, strict=True)
            for own in [values.reshape(result.lower.shape)]
        ]
        gaps.append(inside[0] - inside[1])
        if kind == "outcome":
            assert abs(inside[0] - 0.8) < 3 * np.sqrt(0.8 * 0.2 / n)

        signal = truth("outcome", X)[:, 0]
        if kind == "probability":
            noise = (y == "yes") - truth(kind, X)[:, 1]
        elif kind == "survival":
            noise = y * np.exp(signal) - more[0]
        elif kind == "effect":
            noise = (y - signal * more[0] - X["b"].to_numpy()) * (more[0] - 0.5)
        else:
            noise = y - signal
        centre = (found.lower + found.upper).reshape(n, -1)[:, -1] / 2
        width = (found.upper - found.lower).reshape(n, -1)[:, -1]
        pairs = [(centre - truth(drawn, X)[:, -1], noise)]
        if drawn == "outcome":  # the noise has one size throughout
            pairs.append((width, np.abs(noise)))
        leaks.append([np.corrcoef(*pair)[0, 1] for pair in pairs])
    assert abs(np.mean(gaps)) < 4 * np.sqrt(2 * 0.8 * 0.2 / (3 * n))
    assert np.abs(np.mean(leaks, axis=0)).max() < 4 / np.sqrt(3 * n)


@pytest.mark.parametrize("kind", ["outcome", "probability"])
def test_helper_models_that_memorise_their_rows_give_nothing_away(kind):
    n, rng = 300, np.random.default_rng(0)
    X, y = rng.random((n, 3)), rng.normal(size=n)
    if kind == "probability":
        y = 1.0 * (y > 0)
        found = unfitted(kind, mean_model=KNeighborsClassifier(2)).fit(X, y).oob_uncertainty()
        pairs = [(found.bias[:, 0], y)]
    else:
        models = {"mean_model": KNeighborsRegressor(2), "variance_model": KNeighborsRegressor(2)}
        found = unfitted(kind, **models).fit(X, y).oob_uncertainty(target="mean")
        pairs = [(-found.bias, y), (found.noise_variance, np.abs(y))]
    assert max(np.corrcoef(*pair)[0, 1] for pair in pairs) < 3 / np.sqrt(n)


def test_effects_are_judged_against_their_held_out_surface():
    model = copy.copy(fitted("effect")[0])
    before, fit = model.oob_uncertainty(), model._fitted
    moved = dataclasses.replace(fit.method, held_out=fit.method.held_out + 1)
    model._fitted = dataclasses.replace(fit, method=moved)
    assert_allclose(before.bias - model.oob_uncertainty().bias, fit.task.scale)


def test_a_released_model_says_what_it_lacks():
    model = gpu_pasr.load(Path(__file__).parents[1] / "promises" / "version_1" / "regressor.pasr")
    assert not hasattr(model, "oob_score_")
    for ask in (model.oob_uncertainty, model.evaluate):
        with pytest.raises(ValueError, match="Fit the model again"):
            ask()
