"""Fitted forests whose trees cannot be compared with the data directly."""

import numpy as np
import pytest
from sklearn.base import clone, is_classifier
from sklearn.ensemble import BaggingClassifier, BaggingRegressor
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from xgboost import XGBRegressor

from gpu_pasr import PASRClassifier, PASRRegressor
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
FORESTS = [
    XGBRegressor(n_estimators=1, num_parallel_tree=40, learning_rate=1, subsample=0.6, n_jobs=1),
    BaggingRegressor(Ridge(), 20),
    BaggingRegressor(KNeighborsRegressor(), 20),
]


def wrap(fitted):
    kind = PASRClassifier if is_classifier(fitted) else PASRRegressor
    budget = {"n_replicates": 2, "trees_per_forest": 2, "random_state": 0, "n_jobs": 1}
    return kind(fitted, prefit=True, method="paper", **budget)


def draw(seed, noise=1.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(150, 3))
    return X, 2 * X[:, 0] + noise * rng.standard_t(3, 150)


@pytest.mark.parametrize("forest", FORESTS, ids=lambda forest: str(forest)[:30])
def test_other_outcomes_are_refused(forest):
    X, y = draw(0)
    model = wrap(clone(forest).set_params(random_state=0).fit(X, y))
    for other in (y / 10, y + 5, y[::-1]):
        with pytest.raises(ValueError, match="not the data that the forest was fitted on"):
            model.fit(X, other)


@pytest.mark.parametrize("n_trees", [1, 30])
@pytest.mark.parametrize("noise", first_is_quick([1, 0, 50]))
def test_its_own_data_raise_no_alarm(n_trees, noise):
    X, y = draw(1, noise)
    for forest, outcome in [
        (clone(FORESTS[0]).set_params(num_parallel_tree=n_trees + 1), 1000 + y),
        (BaggingRegressor(Ridge(), n_trees), y),
        (BaggingClassifier(LogisticRegression(), n_trees), y > 0),
    ]:
        fitted = forest.set_params(random_state=0).fit(X, outcome)
        np.testing.assert_array_equal(wrap(fitted).fit(X, outcome).predict(X), fitted.predict(X))
