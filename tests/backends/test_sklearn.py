import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from quantile_forest import RandomForestQuantileRegressor
from sklearn.ensemble import BaggingClassifier, BaggingRegressor, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from sklearn.tree import DecisionTreeRegressor

from gpu_pasr import ForestDesign
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Problem, UnsupportedForestError
from gpu_pasr.backends.sklearn import backend as module
from gpu_pasr.backends.sklearn.backend import SklearnBackend
from tests.backends.sklearn_cases import assert_same_law, make_data, problem_for
from tests.backends.suite import BackendSuite
from tests.marks import first_is_quick

RUN = Run()


class TestSklearn(BackendSuite):
    name = "sklearn"

    @pytest.mark.slow
    def test_floor_of_a_group_mean_matches_the_closed_form(self):
        super().test_floor_of_a_group_mean_matches_the_closed_form()

    @pytest.mark.parametrize("n_classes", first_is_quick([0, 2, 3]))
    def test_replicates_do_not_depend_on_their_grouping(self, paper, n_classes):
        super().test_replicates_do_not_depend_on_their_grouping(paper, n_classes)


@pytest.mark.parametrize(
    "design",
    [
        ForestDesign(max_samples=0.495, min_samples_leaf=3),
        ForestDesign(bootstrap=False, max_samples=0.8, splitter="random"),
    ],
    ids=str,
)
def test_a_design_has_one_law_on_both_backends(design):
    assert_same_law(*problem_for(design, *make_data()))


@pytest.mark.parametrize(
    ("design", "scale", "weights", "named"),
    [
        (ForestDesign(rules="ranger"), 1, None, "ranger"),
        (ForestDesign(honest=True), 1, None, "honest"),
        (ForestDesign(bootstrap=False, max_samples=0.5), 1, np.arange(60.0), "weighted"),
        (ForestDesign(), 1e-9, None, "column 0"),
    ],
)
def test_a_design_that_cannot_be_translated_is_refused(design, scale, weights, named):
    with pytest.raises(UnsupportedForestError, match=named):
        SklearnBackend(Problem(scale * make_data()[0], design, sample_weight=weights))


def test_out_of_bag_predictions_and_tree_variance_are_the_librarys():
    X, y = make_data()
    fitted = RandomForestRegressor(30, oob_score=True, random_state=0).fit(X, y)
    forest = SklearnBackend.adopt(fitted, Problem(X, fitted))
    assert_allclose(forest.out_of_bag(RUN).mean[:, 0], fitted.oob_prediction_)
    by_hand = np.var([tree.predict(X) for tree in fitted.estimators_], axis=0, ddof=1)
    assert_allclose(forest.predict(X, RUN).tree_variance[:, 0], by_hand)


@pytest.mark.parametrize(
    "forest",
    [
        RandomForestRegressor(criterion="poisson", min_samples_leaf=4, bootstrap=False),
        BaggingRegressor(DecisionTreeRegressor(criterion="poisson"), bootstrap=False),
    ],
    ids=["forest", "bagging"],
)
def test_poisson_trees_keep_the_mean_of_an_outcome_with_negative_values(forest):
    X, y = make_data()
    assert y.min() < -1
    found = SklearnBackend(Problem(X, forest)).fit(y, 0, 3, RUN).predict(X, RUN)
    assert_allclose(found.mean.mean(), y.mean())


@pytest.mark.parametrize(
    "forest", [RandomForestRegressor(criterion="poisson"), BaggingRegressor(PoissonRegressor())]
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_poisson_losses_survive_an_outcome_with_no_positive_value(forest):
    X, _ = make_data()
    found = SklearnBackend(Problem(X, forest)).fit(-np.ones(60), 0, 2, RUN).predict(X, RUN)
    assert np.all((found.mean > -1.001) & (found.mean < 0.001))


def test_members_that_refuse_a_single_class_are_not_given_one():
    X, y = make_data(classes=True)
    problem, _ = problem_for(BaggingClassifier(LogisticRegression()), X, y)
    found = SklearnBackend(problem).fit(np.ones(60), 0, 2, RUN).predict(X[:1], RUN)
    assert_array_equal(found.mean, [[0, 1, 0]])


@pytest.mark.slow
def test_a_pooled_forests_tree_variance_predicts_the_spread_of_forests():
    X, y = make_data()
    forest = RandomForestQuantileRegressor(12, max_depth=2, max_samples_leaf=None)
    keys = np.arange(30, dtype=np.uint64)[None]
    found = SklearnBackend(Problem(X, forest)).predict_forests(y[None], keys, 12, X, RUN)
    observed = np.mean((found.mean[0] - found.mean[0].mean(axis=0)) ** 2, axis=(1, 2)) * 30 / 29
    gaps = observed - found.tree_variance[0].mean(axis=(1, 2)) / 12
    assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(30) < observed.mean() / 2


@pytest.mark.slow
def test_worker_processes_give_the_same_forests(monkeypatch):
    problem, y = problem_for(RandomForestRegressor(), *make_data())
    arguments = (y[None], np.arange(4, dtype=np.uint64)[None], 2, problem.X)
    alone = SklearnBackend(problem).predict_forests(*arguments, RUN)
    monkeypatch.setattr(module, "_SECONDS_WORTH_PROCESSES", 0)
    shared = SklearnBackend(problem).predict_forests(*arguments, Run(n_threads=2))
    assert_array_equal(shared.mean, alone.mean)
