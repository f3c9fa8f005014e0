"""The terms that the boosted trees start from."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.linear_model import LinearRegression

from gpu_pasr._nuisance.term_search import _stepwise, fit_terms

SIGNALS = {
    "product": (10, lambda X: X[:, 0] * X[:, 1]),
    "product among many": (100, lambda X: X[:, 7] * X[:, 81]),
    "three-way exclusive or": (8, lambda X: np.sign(X[:, 0] * X[:, 3] * X[:, 5])),
    "wave": (10, lambda X: 1.4 * np.sin(2 * X[:, 2])),
}


def fit(X, y, logistic=False):
    return fit_terms(X, y[:, None], np.arange(len(X)) % 4, logistic)


@pytest.mark.parametrize("name", SIGNALS)
def test_a_signal_without_main_effects_is_found(name):
    n_features, signal = SIGNALS[name]
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, n_features))
    terms = fit(X[:1000], signal(X[:1000]) + rng.normal(size=1000))
    errors = terms.scores(X[1000:]).mean(axis=0)[:, 0] - signal(X[1000:])
    assert np.mean(errors**2) < 0.25 * np.var(signal(X))


def test_a_logit_is_recovered():
    rng, n = np.random.default_rng(1), 8000
    X = rng.uniform(-1, 1, (n, 5))
    logits = 3 * X[:, 0] * X[:, 1] + X[:, 2] - 1
    scores = fit(X, 1.0 * (rng.random(n) < expit(logits)), True).scores(X).mean(axis=0)[:, 0]
    # Three coefficients, each with an information of about 0.16 a row, allow a chi-square of 20.
    assert np.mean((scores - logits) ** 2) < 20 / (0.16 * n)


def test_a_step_is_put_where_it_is():
    rng = np.random.default_rng(6)
    X = rng.normal(size=(1000, 5))
    terms = fit(X, 2 * (X[:, 1] > 0.6) + rng.normal(size=1000))
    beside = terms.scores(np.array([[0, 0.55, 0, 0, 0], [0, 0.65, 0, 0, 0]])).mean(axis=0)
    # The upper side is a mean of 270 rows.
    assert_allclose(beside[:, 0], [0, 2], atol=4 / np.sqrt(270))


def test_threads_change_nothing():
    rng = np.random.default_rng(7)
    X = rng.normal(size=(3000, 20))
    y, folds = (X[:, :1] * X[:, 1:2] + rng.normal(size=(3000, 1))), np.arange(3000) % 4
    one, two = (fit_terms(X, y, folds, False, None, n_threads).scores(X) for n_threads in (1, 2))
    assert_array_equal(one, two)


def test_noise_gets_almost_no_terms():
    rng = np.random.default_rng(2)
    terms = fit(rng.normal(size=(1000, 20)), rng.normal(size=1000))
    assert np.count_nonzero(terms.coefficients[1:]) <= 4


def test_a_fold_never_sees_its_own_outcomes():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(400, 4))
    y = X[:, 0] * X[:, 1] + rng.normal(size=400)
    spoiled = np.where(np.arange(400) % 4 == 2, 5 * X[:, 3], y)
    assert_allclose(fit(X, spoiled).scores(X)[2], fit(X, y).scores(X)[2])


def test_stepwise_is_least_squares_on_the_terms_that_pay():
    rng = np.random.default_rng(4)
    values = np.column_stack([np.ones(300), rng.normal(size=(300, 5))])
    y = 2 + values[:, 2] - values[:, 5] + rng.normal(size=300)
    found = _stepwise(values.T @ values, values.T @ y, np.full(6, 12.0), 3, 6)
    plain = LinearRegression().fit(values[:, [2, 5]], y)
    assert_allclose(found, [plain.intercept_, 0, plain.coef_[0], 0, 0, plain.coef_[1]])


def test_awkward_columns_give_finite_scores_that_ignore_the_batch():
    rng = np.random.default_rng(5)
    x = rng.normal(size=200)
    gaps = np.where(rng.random(200) < 0.3, np.nan, x)
    X = np.column_stack([x * 5e307, gaps, np.ones(200), np.full(200, np.nan), x > 2, x, x])
    terms = fit(X, x**2 + rng.normal(size=200))
    queries = np.vstack([X, np.full(7, -1e308), np.full(7, np.nan)])
    scores = terms.scores(queries)
    assert np.isfinite(scores).all()
    assert np.corrcoef(scores[0, :200, 0], x**2)[0, 1] > 0.9
    assert_array_equal(terms.scores(queries[5:6]), scores[:, 5:6])
