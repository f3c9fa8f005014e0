"""A few wild outcomes are named, and widen only the intervals that they affect."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpu_pasr import ForestDesign, PASRCausal, PASRRegressor, PASRWarning
from gpu_pasr._nuisance.wild import find_wild
from gpu_pasr.backends.base import Predictions

BUDGET = {"n_replicates": 16, "trees_per_forest": 6, "random_state": 0, "n_jobs": 1}
TAILS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "t3": lambda rng, n: rng.standard_t(3, n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "log-normal": lambda rng, n: rng.lognormal(0, 2, n),
    "mostly zero": lambda rng, n: rng.lognormal(size=n) * (rng.random(n) < 0.1),
    "counts": lambda rng, n: 1.0 * rng.poisson(0.3, n),
    "rare ones": lambda rng, n: 1.0 * (rng.random(n) < 0.01),
}


def blind(y):
    return Predictions(np.full((len(y), 1), np.median(y)))


@pytest.mark.parametrize("name", TAILS)
def test_a_long_tail_is_not_wild(name):
    rng = np.random.default_rng(0)
    samples = [TAILS[name](rng, n) for n in (10, 30, 200, 1000) for _ in range(50)]
    assert not any(len(find_wild(y, blind(y))) for y in samples)


def test_several_wild_values_of_any_size_and_sign_are_found():
    y = np.random.default_rng(1).normal(size=1000)
    y[[3, 40, 41, 900]] = 9999, -999, -999, 80
    assert_array_equal(find_wild(y, Predictions(np.zeros((1000, 1)))), [3, 40, 41, 900])


def test_large_values_that_the_features_explain_are_not_wild():
    y = np.random.default_rng(2).normal(size=1000)
    y[:8] += 500
    assert len(find_wild(y, Predictions(500.0 * (np.arange(1000) < 8)[:, None]))) == 0


@pytest.mark.parametrize("wild", [150, 9999])
def test_one_wild_outcome_is_named_and_widens_few_intervals(wild):
    rng = np.random.default_rng(0)
    X = rng.random((900, 4))
    mean = 10 + 4 * X[:, 0] + np.sin(6 * X[:, 1])
    y = (mean + rng.normal(size=900))[:500]
    model = PASRRegressor(ForestDesign(100), **BUDGET)
    clean = [model.fit(X[:500], y).predict_interval(X[500:], target=t) for t in ("mean", "outcome")]
    y[7] = wild
    with pytest.warns(PASRWarning, match=rf"wild values.* at row 7 \({wild}\);"):
        model.fit(X[:500], y)
    found = [model.predict_interval(X[500:], target=t) for t in ("mean", "outcome")]
    assert np.all(np.median(np.diff(found), axis=1) < 1.5 * np.median(np.diff(clean), axis=1))
    # Where the forest is pulled far off, the interval still reaches back to the truth.
    is_pulled = model.predict(X[500:]) > mean[500:] + 2
    assert is_pulled.sum() >= 5
    assert np.mean(found[0][is_pulled, 0] <= mean[500:][is_pulled]) > 0.8


def test_a_wild_outcome_inside_the_range_of_y_is_found():
    rng = np.random.default_rng(3)
    X = rng.random((500, 2))
    y = 100 * X[:, 0] + rng.normal(0, 0.5, 500)
    y[(row := X[:, 0].argmin())] = 95
    with pytest.warns(PASRWarning, match=rf"at row {row} \(95\);"):
        PASRRegressor(ForestDesign(100, max_features=2), **BUDGET).fit(X, y)


@pytest.mark.slow
def test_a_wild_outcome_leaves_most_treatment_effects_alone():
    rng = np.random.default_rng(4)
    X, treated = rng.random((2000, 3)), rng.random(2000) < 0.5
    y = X[:, 0] + treated + rng.normal(size=2000)
    model = PASRCausal(**BUDGET)
    clean = np.median(np.diff(model.fit(X, y, treated).predict_interval(X[:300])))
    y[1000] = 9999
    with pytest.warns(PASRWarning, match="at row 1000;"):
        model.fit(X, y, treated)
    assert np.quantile(np.diff(model.predict_interval(X[:300])), 0.25) < 1.5 * clean
