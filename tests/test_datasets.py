import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpu_pasr.datasets import make_paper_data


def test_the_true_values_at_one_row_by_hand():
    data = make_paper_data(random_state=0)
    x1, x2, x3, x4, x5, x6, _, x8, _, _ = data.X[7]
    mean = 0.9 * np.sin(1.1 * x1) + 0.35 * x2 + 0.55 * (x3**2 - 399 / 400) + 0.18 * x4
    mean += 0.3 * (x5 > 0.4) + 0.22 * x6 + [0, 0.18, 0.28][int(x8)] + 0.18 * x1 * x2
    assert_allclose(data.mean[7], mean)
    assert_allclose(data.variance[7] ** 0.5, 0.65 + abs(x1) / 4 + 0.15 * (abs(x2) + (x5 > 0.4)))


@pytest.mark.parametrize("n_features", [10, 30, 200])
def test_draws_follow_the_true_values(n_features):
    data = make_paper_data(200, n_features, random_state=0)
    assert data.X.shape == (200, n_features)
    assert_allclose(data.probability.mean(), 0.4)
    scores = (data.draw_continuous(50, random_state=1) - data.mean) / np.sqrt(data.variance)
    assert abs(scores.mean()) < 4 / 100
    assert abs(scores.var() - 1) < 4 * np.sqrt(2) / 100
    assert abs(data.draw_binary(50, random_state=1).mean() - 0.4) < 4 * 0.5 / 100


def test_jittered_queries_sit_beside_training_rows():
    data = make_paper_data(50, queries="jittered", random_state=0)
    gaps = data.X_query[:, None] - data.X
    nearest = gaps[np.arange(400), np.square(gaps).sum(axis=2).argmin(axis=1)]
    assert not nearest[:, [5, 6, 7, 9]].any()
    assert_allclose(nearest[:, :5].std(), 0.02, rtol=4 / np.sqrt(2 * 2000))


@pytest.mark.parametrize("bad", [{"n_features": 12}, {"n_samples": 1}, {"queries": "near"}])
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        make_paper_data(**bad)
