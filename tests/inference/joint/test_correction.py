"""Sums with the smoothing bias taken out, against least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.ensemble import RandomForestRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder

from gpu_pasr import ForestDesign, PASRQuantileRegressor, PASRRegressor

BUDGET = {"n_replicates": 16, "trees_per_forest": 4, "n_jobs": 1}


def confounded(seed, n=500):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 4))
    X[:, 0] = 1.0 * (X[:, 0] + X[:, 1] > 0)
    return X, 5 + X[:, 1] + np.sin(2 * X[:, 2]) + rng.normal(size=n)


def switch_first(X, y, seed=0):
    """The average effect of switching the first feature on."""
    model = PASRRegressor(ForestDesign(50, max_depth=3), random_state=seed, **BUDGET).fit(X, y)
    rows = np.vstack([np.column_stack([np.full(100, x), X[:100, 1:]]) for x in (0, 1)])
    return model.contrast(rows, np.repeat([-0.01, 0.01], 100))


def test_the_corrected_sum_agrees_with_least_squares_where_the_forest_does_not():
    X, y = confounded(0, 1500)
    design = np.column_stack([X[:, :2], np.sin(2 * X[:, 2]), np.ones(len(X))])
    slope, error = np.linalg.lstsq(design, y)[0][0], np.linalg.inv(design.T @ design)[0, 0] ** 0.5
    result = switch_first(X, y)
    assert abs(result.corrected - slope) < error < abs(result.estimate - slope) / 2
    assert 0.85 < (result.upper - result.lower) / (2 * 1.96 * error) < 1.4


@pytest.mark.slow
def test_a_confounded_null_has_uniform_p_values():
    p_values = np.array([switch_first(*confounded(seed), seed).p_value for seed in range(40)])
    assert abs(p_values.mean() - 0.5) < 3 * np.sqrt(1 / 12 / 40)
    assert np.sum(p_values < 0.05) <= 2 + 3 * np.sqrt(40 * 0.05 * 0.95)


@pytest.mark.parametrize("estimator", [PASRRegressor, PASRQuantileRegressor])
def test_no_width_jumps_at_a_decile(estimator):
    X, y = confounded(1, 300)
    design = ForestDesign(8, min_samples_leaf=5)
    model = estimator(design, random_state=0, **BUDGET | {"trees_per_forest": 8}).fit(X, y)
    rows = np.tile(X[:1], (3, 1))
    rows[:, 3] = np.quantile(X[:, 3], 0.3, method="lower") + np.array([-1e-9, 1e-9, 1.5])
    result = model.contrast(rows, [[1, -1, 0], [1, 0, -1]])
    across, far = result.upper - result.lower
    assert np.all(across < 0.01 * far)


@pytest.mark.parametrize("has_pipeline", [False, True])
def test_every_training_category_is_shown(has_pipeline):
    X = pd.DataFrame({"site": np.array(["c", "a", "b"])[np.arange(90) % 3], "x": np.arange(90) % 7})
    y = 3.0 * (X.site == "c") + np.random.default_rng(0).normal(size=90)
    forest = ForestDesign(20)
    if has_pipeline:
        forest = make_pipeline(OrdinalEncoder(), RandomForestRegressor(20, random_state=0))
    model = PASRRegressor(forest, random_state=0, **BUDGET).fit(X, y)
    curve = model.partial_dependence(X[X.site == "b"], "site")
    assert list(curve.grid) == ["a", "b", "c"]
    assert_allclose(curve.corrected, y.groupby(X.site).mean(), atol=np.sqrt(1 / 30))
