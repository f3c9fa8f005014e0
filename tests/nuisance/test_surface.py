"""The surface that bias is judged against, and the spread that scales residuals."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

from gpu_pasr import ForestDesign, PASRCausal, PASRRegressor, load
from gpu_pasr._nuisance.levels import fit_level_effects
from gpu_pasr._nuisance.stack import blend_models

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
BUDGET = {"n_replicates": 32, "trees_per_forest": 8, "random_state": 0}


@pytest.mark.parametrize("sign", [-1, 1])
def test_a_model_that_learned_nothing_does_not_drown_the_others(sign):
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(500, 1))
    y = signal + rng.normal(size=(500, 1))
    y -= y.mean()
    blank = np.full_like(y, y.mean() + sign * 1e-17)
    good = signal - sign  # its offset is what the blank column could make up for
    surface, _ = blend_models(signal, [(None, blank)], good, y, False)
    slope = np.linalg.lstsq(good, y)[0].item()
    assert_allclose(surface.weights, [0, slope], atol=1e-4)


def test_level_effects_are_the_best_linear_unbiased_predictions():
    rng, n_levels, size = np.random.default_rng(0), 2000, 4
    codes = np.repeat(np.arange(n_levels), size)
    y = (rng.normal(size=n_levels)[codes] + rng.normal(size=len(codes)))[:, None]
    (found,), held_out = fit_level_effects(1.0 * codes[:, None], y, np.zeros_like(y), False)
    # Both variances are 1. Their estimates are good to about sqrt(2 / n_levels).
    rtol, sums = 3 * np.sqrt(2 / n_levels), np.bincount(codes, y[:, 0])
    assert_allclose(found.effects[:, 0], sums / (size + 1), rtol=rtol)
    assert_allclose(held_out[:, 0], (sums[codes] - y[:, 0]) / size, rtol=rtol)
    assert_allclose(found.error, 1 / (size + 1), rtol=rtol)
    assert_array_equal(found.at(np.array([-1, 0.5, np.nan, 1e9])), 0)


def test_columns_without_level_effects_change_nothing():
    rng = np.random.default_rng(1)
    X, y = 1.0 * rng.integers(0, 50, (1000, 20)), rng.standard_t(2, (1000, 1))
    assert fit_level_effects(X, y, np.zeros_like(y), False)[0] == ()


@pytest.mark.parametrize("width", [1, 3])
def test_probabilities_stay_probabilities_and_get_nearer_the_truth(width):
    rng = np.random.default_rng(2)
    codes = rng.integers(0, 40, 4000)
    logits = rng.normal(size=(40, width))[codes]
    truth = expit(logits) if width == 1 else softmax(logits, axis=1)
    below = rng.random((4000, 1)) < truth.cumsum(axis=1)
    y = 1.0 * np.diff(below, axis=1, prepend=False)
    blind = np.tile(y.mean(axis=0), (4000, 1))
    X = np.where(codes == 0, np.nan, codes)[:, None]
    (found,), held_out = fit_level_effects(X, y, blind, True)
    assert found.at(np.array([np.nan])).all()
    assert held_out.min() > 0 and held_out.sum(axis=1).max() < 1 + 1e-12
    # A level's 100 rows leave a squared error of at most 1 / 400, against about 1 / 25 without.
    assert np.mean((held_out - truth) ** 2) < 2 / 400 < np.mean((blind - truth) ** 2) / 4


def many_levels(rng, n):
    codes = rng.integers(0, 100, n)
    X = pd.DataFrame({"x": rng.normal(size=n), "site": [f"s{code}" for code in codes]})
    return X, rng.normal(size=100)[codes]


@pytest.mark.slow
def test_intervals_for_means_cover_across_many_levels(tmp_path):
    rng = np.random.default_rng(3)
    X, effect = many_levels(rng, 1900)
    mean = X.x.to_numpy() + effect
    model = PASRRegressor(ForestDesign(100, min_samples_leaf=20), **BUDGET)
    model.fit(X[:1500], mean[:1500] + rng.normal(size=1500))
    lower, upper = model.predict_interval(X[1500:], target="mean").T
    # The 100 levels are the independent units.
    covered = np.mean((lower <= mean[1500:]) & (mean[1500:] <= upper))
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100)
    model.save(tmp_path / "model")
    assert_array_equal(
        load(tmp_path / "model").predict_interval(X[1500:], target="mean").T[0], lower
    )


@pytest.mark.slow
def test_a_confounder_with_many_levels_is_adjusted_for():
    rng, n = np.random.default_rng(4), 3000
    X, effect = many_levels(rng, n)
    treated = rng.random(n) < expit(effect)
    y = effect + treated + rng.normal(size=n)
    model = PASRCausal(ForestDesign(100, honest=True, min_samples_leaf=5), **BUDGET)
    standard_error = 1 / np.sqrt(np.sum(expit(effect) * expit(-effect)))
    assert abs(model.fit(X, y, treated).predict(X).mean() - 1) < 4 * standard_error


def test_outcome_intervals_cover_when_rows_repeat():
    n, n_sets, shares = 1000, 4, []
    for seed in range(n_sets):
        rng = np.random.default_rng(seed)
        X = rng.integers(0, 10, (n + 4000, 1))
        y = X[:, 0] / 5 + rng.normal(size=len(X))
        model = PASRRegressor(ForestDesign(200), **BUDGET).fit(X[:n], y[:n])
        lower, upper = model.predict_interval(X[n:]).T
        shares.append(np.mean((lower <= y[n:]) & (y[n:] <= upper)))
    assert abs(np.mean(shares) - 0.95) < 4 * np.sqrt(0.95 * 0.05 * (1 / n + 1 / 4000) / n_sets)
