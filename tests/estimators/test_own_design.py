import warnings

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.model_selection import GridSearchCV

from gpu_pasr import (
    ForestDesign,
    PASRCausal,
    PASRClassifier,
    PASRQuantileRegressor,
    PASRRegressor,
    PASRSurvival,
    PASRWarning,
)
from gpu_pasr._inference.concordance import concordance
from tests.backends.sklearn_cases import TINY, make_data
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings("ignore::gpu_pasr.PASRWarning")
X, Y = make_data(n_rows=80)
FLAGS = np.arange(80) % 3 > 0
TIMES = np.rec.fromarrays([FLAGS, np.exp(Y)])
CAUSAL = {"honest": True, "bootstrap": False, "max_samples": 0.5, "max_features": "sqrt+20"}
#: Each estimator's documented design, and what it is fitted to.
CASES = {
    PASRRegressor: ({}, (Y,)),
    PASRClassifier: ({}, (Y > 1,)),
    PASRQuantileRegressor: ({"min_samples_leaf": 5}, (Y,)),
    PASRSurvival: ({"min_samples_leaf": 10}, (TIMES,)),
    PASRCausal: (CAUSAL | {"min_samples_leaf": 5}, (Y, FLAGS)),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_nested_setting_starts_from_the_estimators_own_design(kind):
    expected = ForestDesign(7, **CASES[kind][0]).get_params()
    assert kind().set_params(forest__n_estimators=7).forest.get_params() == expected
    reset = kind(ForestDesign(max_depth=2)).set_params(forest=None, forest__n_estimators=7)
    assert reset.forest.get_params() == expected
    assert kind().set_params(n_jobs=1).forest is None
    given = kind(ForestDesign(max_depth=2)).set_params(forest__n_estimators=7)
    assert given.forest.get_params() == ForestDesign(7, max_depth=2).get_params()


@pytest.mark.slow
def test_the_causal_design_is_the_same_when_it_is_spelled_out():
    wide = np.random.default_rng(0).normal(size=(80, 30))
    default = PASRCausal(**TINY).fit(wide, Y, FLAGS)
    assert default._fitted.backend.problem.forest.max_features == 25
    spelled = PASRCausal(**TINY).set_params(forest__n_estimators=500).fit(wide, Y, FLAGS)
    assert_array_equal(spelled.predict(wide), default.predict(wide))


@pytest.mark.parametrize("kind", first_is_quick([PASRRegressor, PASRSurvival]))
def test_a_search_over_the_default_estimator(kind):
    estimator, (y,) = kind(**TINY), CASES[kind][1]
    grid = {"forest__min_samples_leaf": [40, 3], "forest__n_estimators": [20]}
    search = GridSearchCV(estimator, grid, cv=2, error_score="raise").fit(X, y)
    assert search.best_estimator_.forest.min_samples_leaf == 3  # leaves of 40 allow no split
    assert estimator.forest is None


@pytest.mark.parametrize("kind", CASES)
def test_a_misplaced_setting_gets_advice_that_works(kind):
    for name, value in ForestDesign(200, min_samples_leaf=3).get_params().items():
        with pytest.raises(TypeError, match=f"{name} is a setting of .*ForestDesign") as told:
            kind(**{name: value})
        advised = eval(str(told.value).partition("Write ")[2].removesuffix("."))
        with pytest.raises(ValueError, match=f"ForestDesign.*write forest__{name}"):
            kind().set_params(**{name: value})
        assert repr(advised) == repr(kind().set_params(**{f"forest__{name}": value}))
    with pytest.raises(TypeError, match="unexpected keyword argument 'colour'"):
        kind(colour=1)


def test_a_subclass_may_take_a_setting_itself():
    class Mine(PASRRegressor):
        def __init__(self, n_estimators=5):
            super().__init__()
            self.n_estimators = n_estimators

    assert Mine(n_estimators=6).set_params(n_estimators=7).n_estimators == 7


@pytest.mark.parametrize("kind", first_is_quick([PASRSurvival, PASRQuantileRegressor, PASRCausal]))
def test_only_losing_the_own_leaf_size_gets_a_warning(kind):
    settings, outcome = CASES[kind]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This forest has")
        with pytest.raises(PASRWarning, match=f"give .*leaf={settings['min_samples_leaf']}"):
            kind(ForestDesign(20, honest=True), **TINY).fit(X, *outcome)
        kind(ForestDesign(20, honest=True, min_samples_leaf=2), **TINY).fit(X, *outcome)


def by_every_pair(risk, time, event):
    same_time = (time[:, None] == time) & ~event
    comparable = event[:, None] & ((time[:, None] < time) | same_time)
    return np.mean((np.sign(risk[:, None] - risk)[comparable] + 1) / 2)


@pytest.mark.parametrize("n_values", [2, 7, 1000])
def test_concordance_counts_every_comparable_pair(n_values):
    rng = np.random.default_rng(n_values)
    risk, time = rng.integers(n_values, size=(2, 150)).astype(float)
    event = rng.uniform(size=150) < 0.6
    assert concordance(risk, time, 1.0 * event) == pytest.approx(by_every_pair(risk, time, event))


@pytest.mark.parametrize("times", first_is_quick([[1, 2, 4], 2]))
def test_the_survival_score_is_the_concordance_of_its_curves(times):
    model = PASRSurvival(ForestDesign(20, min_samples_leaf=5), times=times, **TINY).fit(X, TIMES)
    expected = by_every_pair(-model.predict(X).reshape(80, -1).mean(axis=1), np.exp(Y), FLAGS)
    assert model.score(X, TIMES) == model.score(X, np.exp(Y), FLAGS) == pytest.approx(expected)
    assert expected > 0.6
    with pytest.raises(ValueError, match=r"Call score\(X, time, event\)"):
        model.score(X, np.exp(Y))
    with pytest.raises(ValueError, match="no two can be compared"):
        model.score(X[:2], [1, 2], [False, True])
