from math import inf

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gpu_pasr
from gpu_pasr import ForestDesign, PASRCausal, PASRQuantileRegressor, PASRRegressor
from gpu_pasr._core.limits import Limits

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
BUDGET = {"n_replicates": 16, "trees_per_forest": 4, "random_state": 0, "n_jobs": 1}


@pytest.mark.parametrize(
    ("y", "lowest", "highest"),
    [
        ([-1, 0, 2], -inf, inf),
        ([3, 250], 0, inf),
        ([-3, -250], -inf, 0),
        ([0.2, 0.9], 0, 1),
        ([20, 97], 0, 100),
        ([1] * 5 + [3] + [7] * 5, 1, 7),
        ([-2] * 4 + [300] * 5, -inf, 300),
    ],
)
def test_limits_are_read_from_the_outcome(y, lowest, highest):
    assert Limits.of(np.array(y, float)) == Limits(lowest, highest)


def test_sums_reach_what_their_weights_allow():
    positive, negative = np.array([2.0, 1, 0]), np.array([0.0, 3, 1])
    assert_array_equal(Limits(1, 5).of_sums(positive, negative), [[2, -14, -5], [10, 2, -1]])
    assert_array_equal(Limits(0).of_sums(positive, negative), [[0, -inf, -inf], [inf, inf, 0]])


@pytest.mark.parametrize(
    "model",
    [
        PASRRegressor(ForestDesign(40), **BUDGET),
        PASRRegressor(ForestDesign(40), method="paper", **BUDGET),
        PASRQuantileRegressor(ForestDesign(40), quantiles=0.5, **BUDGET),
    ],
    ids=["calibrated", "paper", "quantile"],
)
def test_no_bound_of_a_share_leaves_its_scale(model, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.random((200, 2))
    y = 0.001 + 0.998 / (1 + np.exp(6 - 12 * X[:, 0] + 2 * rng.normal(size=200)))
    model.fit(X[:150], y[:150]).save(tmp_path / "model")
    model = gpu_pasr.load(tmp_path / "model")
    for target in [{}, {"target": "mean"}] if isinstance(model, PASRRegressor) else [{}]:
        bounds = model.predict_interval(X[150:], 0.999, **target)
        assert (bounds.min(), bounds.max()) == (0, 1)
    rows = model.contrast(X[150:], 2 * np.eye(50), confidence_level=0.999)
    assert_allclose([rows.lower.min(), rows.upper.max()], [0, 2])


def test_an_effect_on_a_yes_or_no_is_at_most_one():
    rng = np.random.default_rng(0)
    X, treated = rng.random((200, 2)), rng.random(200) < 0.5
    model = PASRCausal(**BUDGET).fit(X, treated ^ (rng.random(200) < 0.03), treated)
    assert model.predict_interval(X[:20], 0.999).max() == 1
