import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import gpu_pasr
from gpu_pasr import ForestDesign, PASRRegressor
from gpu_pasr._methods import tails
from gpu_pasr._nuisance.bins import BinForest
from tests.methods.test_calibrated import assert_rate

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
BUDGET = {"n_replicates": 2, "trees_per_forest": 1, "random_state": 0, "n_jobs": 1}


def fit(X, y, **design):
    return PASRRegressor(ForestDesign(60, **design), **BUDGET).fit(X, y)


def covers(bounds, y):
    return (bounds[:, 0] <= y) & (y <= bounds[:, 1])


@pytest.fixture(scope="module")
def flipped():
    """The mean and the variance are the same everywhere, and only the skew changes."""
    rng = np.random.default_rng(0)
    X = rng.random((2000, 2))
    y = np.sign(X[:, 0] - 0.5) * (rng.exponential(size=2000) - 1)
    return fit(X, y, min_samples_leaf=30), X, y


def test_each_tail_follows_a_skew_that_changes_sides(flipped):
    queries = np.random.default_rng(1).random((200, 2)) * [0.4, 1]
    left, right = (flipped[0].predict_interval(X).mean(axis=0) for X in (queries, 1 - queries))
    # The 97.5% point of 1,000 exponentials has an error of 0.2. One shape for all would be 1 off.
    for bounds in (right, -left[::-1]):
        assert_allclose(bounds, stats.expon(-1).interval(0.95), atol=0.6)


def test_levels_nest_around_the_prediction_in_any_batch(flipped, tmp_path, monkeypatch):
    model, queries = flipped[0], np.random.default_rng(2).random((30, 2))
    levels = [0.01, 0.3, 0.8, 0.95, 0.951, 0.999, 0.999999]
    bounds = model.predict_interval(queries, levels)
    ladder = np.column_stack([bounds[:, 0, ::-1], model.predict(queries), bounds[:, 1]])
    assert np.all(np.diff(ladder) >= 0)
    assert np.all(bounds[:, 1, -1] > bounds[:, 1, -2])
    assert_array_equal(model.predict_interval(queries[7:8], 0.95), bounds[7:8, :, 3])
    model.save(tmp_path / "model")
    monkeypatch.setattr(tails, "_ROWS_AT_ONCE", 7)
    assert_array_equal(gpu_pasr.load(tmp_path / "model").predict_interval(queries, levels), bounds)


def test_training_rows_are_covered_at_exactly_their_rank(flipped):
    model, _, y = flipped
    found = model.oob_uncertainty(0.9)
    assert_allclose([np.sum(y < found.lower), np.sum(y > found.upper)], 100, atol=1)


def test_a_bins_quantiles_are_those_of_its_values():
    bins = BinForest(None, np.r_[np.zeros(4), 1:5, 10:14], np.array([0, 4, 8, 12]))
    chances = np.array([[0.8, 0.2, 0], [0, 0.5, 0.5]])
    found = bins.quantiles(chances, np.array([0.05, 0.4, 0.79, 0.86, 0.999]))
    assert_array_equal(found, [[0, 0, 0, 2, 4], [1, 4, 12, 12, 13]])


def test_zeros_are_covered_from_zero_and_no_further_than_needed(monkeypatch):
    monkeypatch.setattr(tails, "_MOST_ROWS", 900)
    rng = np.random.default_rng(0)
    X = rng.random((2200, 3))
    y = (rng.random(2200) < np.where(X[:, 0] > 0.5, 0.6, 0.005)) * rng.lognormal(3, 1, 2200)
    bounds = fit(X[:1200], y[:1200]).predict_interval(X[1200:])
    assert np.all(bounds[:, 0] >= 0)
    # Only the upper tail can be missed: 2.5%, with a standard error of 0.7 points.
    assert abs(covers(bounds, y[1200:]).mean() - 0.975) < 0.021
    # The true upper bounds are 0 and 113.
    assert np.median(bounds[X[1200:, 0] < 0.45, 1]) < 10
    assert 75 < np.median(bounds[X[1200:, 0] > 0.55, 1]) < 170


def test_one_gross_outlier_leaves_most_intervals_alone():
    rng = np.random.default_rng(0)
    X = rng.random((900, 4))
    y = 4 * X[:, 0] + np.sin(6 * X[:, 1]) + rng.normal(size=900)
    clean, dirty = (
        np.median(np.diff(fit(X[:500], np.r_[first, y[1:500]]).predict_interval(X[500:])))
        for first in (y[0], 9999)
    )
    assert 0.8 < dirty / clean < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("n_cells", [12, 50])
def test_identical_rows_do_not_give_their_outcomes_away(n_cells):
    rates = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.random((n_cells, 3))[rng.integers(n_cells, size=2400)]
        y = X[:, 0] + rng.normal(size=2400)
        bounds = fit(X[:400], y[:400]).predict_interval(X[400:], 0.8)
        rates.append(covers(bounds, y[400:]).mean())
    assert_rate(rates, 0.8)
