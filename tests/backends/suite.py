"""What every backend must do. A backend's test file subclasses `BackendSuite`."""

import functools
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor, covariance_floor
from gpu_pasr._core.moments import PairMoments
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task, classes_task
from gpu_pasr.backends.base import PairPlan, Problem, predict_pairs
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.laws.base import SuppliedOutcomes
from gpu_pasr.laws.categorical import CategoricalLaw
from gpu_pasr.laws.gaussian import GaussianLaw
from tests.backends import reference

RUN = Run()
SMALL_BUDGET = {"n_replicates": 4, "trees_per_forest": 3, "random_state": 0, "n_jobs": 1}


@pytest.mark.filterwarnings("ignore:.*floor estimates were negative")
class BackendSuite:
    name: str
    #: A row sampling that the backend can do.
    sampling: tuple = (("bootstrap", True),)
    #: How closely two runs with one key agree.
    tolerance = 1e-12

    def design(self, n_estimators=20, **settings):
        return ForestDesign(n_estimators, **dict(self.sampling) | settings)

    def backend(self, X, task=None, **settings):
        problem = Problem(X, self.design(**settings), task or Task())
        return choose_backend(problem, self.name)[0]

    def predict(self, backend, y, key, queries, n_trees=10):
        return backend.fit(y, key, n_trees, RUN).predict(queries, RUN)

    def pairs_at_fixed_outcomes(self, backend, y, n_pairs, n_trees, queries):
        plan = PairPlan(SuppliedOutcomes(np.tile(y, (n_pairs, 1))), n_pairs, n_trees, 0)
        return predict_pairs(backend, plan, range(n_pairs), queries, RUN).mean[..., 0]

    def test_a_step_is_learned_exactly(self):
        X = np.repeat([[0.0], [1.0]], 40, axis=0)
        backend, y, queries = self.backend(X), 3 * X[:, 0] - 1, X[[0, -1]]
        pairs = self.pairs_at_fixed_outcomes(backend, y, 1, 3, queries)
        assert_allclose(pairs, [[[-1, 2], [-1, 2]]], atol=1e-5)
        found = self.predict(backend, y, 1, queries)
        assert_allclose(found.mean, [[-1], [2]], atol=1e-5)
        assert_allclose(found.tree_variance, 0, atol=1e-9)

    def test_the_key_decides_the_forest(self, paper, continuous):
        backend = self.backend(paper.X)
        first, again, other = (
            self.predict(backend, continuous, key, paper.X_query).mean for key in (7, 7, 8)
        )
        assert_allclose(first, again, rtol=0, atol=self.tolerance)
        assert np.mean(first != other) > 0.9

    @pytest.mark.parametrize("outcome", ["numbers", "classes"])
    @pytest.mark.parametrize("role", ["deployed", "replicate"])
    def test_forests_are_like_scikit_learns(self, role, outcome):
        task = classes_task(2) if outcome == "classes" else Task()
        backend = self.backend(reference.X, task, **reference.SETTINGS[outcome])
        y, queries = reference.OUTCOMES[outcome], reference.QUERIES
        if role == "deployed":
            found = np.array([self.predict(backend, y, key, queries, 8).mean for key in range(8)])
        else:
            found = self.pairs_at_fixed_outcomes(backend, y, 4, 8, queries)
        reference.assert_like_reference(found.reshape(8, -1), 8, outcome, self.design())

    def test_tree_variance_predicts_the_spread_of_forests(self, paper, continuous):
        backend = self.backend(paper.X)
        forests = [self.predict(backend, continuous, key, paper.X, 3) for key in range(40)]
        means = np.array([forest.mean for forest in forests])
        observed = np.mean((means - means.mean(axis=0)) ** 2, axis=(1, 2)) * 40 / 39
        gaps = observed - np.array([forest.tree_variance.mean() / 3 for forest in forests])
        error = gaps.std(ddof=1) / np.sqrt(40)
        assert abs(gaps.mean()) < 4 * error < 0.25 * observed.mean(), "the tree variance is off"

    @pytest.mark.parametrize("n_classes", [2, 3])
    def test_probabilities_survive_a_missing_class(self, paper, n_classes):
        task = classes_task(n_classes)
        last = np.full(len(paper.X), n_classes - 1.0)
        found = self.predict(self.backend(paper.X, task), last, 1, paper.X_query)
        assert_allclose(found.mean, task.targets(last[: len(paper.X_query)]), atol=1e-6)

    def test_floor_of_a_group_mean_matches_the_closed_form(self):
        # Every tree predicts a group's sample mean, so the floor is sigma^2 / (group size).
        X = np.repeat([[0.0], [1.0]], [20, 60], axis=0)
        Y = np.random.default_rng(0).normal(5 * X[:, 0], 2, (300, 80))
        found = covariance_floor(
            X, Y, X[[0, -1]], self.design(), trees_per_forest=2, backend=self.name, n_jobs=1,
            random_state=0,
        )  # fmt: skip
        assert np.all(np.abs(found.estimate - [4 / 20, 4 / 60]) < 4 * found.standard_error)
        assert np.all(found.standard_error < 0.2 * found.estimate)

    def test_the_two_forests_of_a_pair_are_independent(self, paper, continuous):
        # With no outcome noise, any covariance is shared randomness. It shows most at the training
        # rows. Rows move together, so the standard error is taken over replicates.
        pairs = self.pairs_at_fixed_outcomes(self.backend(paper.X), continuous, 48, 2, paper.X)
        scaled = (pairs - pairs.mean(axis=0)) / pairs.std(axis=0)
        correlations = np.mean(scaled[:, 0] * scaled[:, 1], axis=1)
        error = correlations.std(ddof=1) / np.sqrt(len(correlations))
        assert abs(correlations.mean()) < 4 * error < 0.12, "the forests of a pair are correlated"

    @pytest.mark.parametrize("n_classes", [0, 2, 3])
    def test_replicates_do_not_depend_on_their_grouping(self, paper, n_classes):
        task = classes_task(n_classes) if n_classes else Task()
        law = GaussianLaw(paper.mean, np.sqrt(paper.variance))
        if n_classes:
            law = CategoricalLaw(np.full((len(paper.X), task.width), 1 / 3))
        backend, plan = self.backend(paper.X, task), PairPlan(law, 20, 2, 3)
        queries = paper.X_query

        def moments(*spans):
            blocks = [b for span in spans for b in backend.reduce_pairs(plan, span, queries, RUN)]
            return functools.reduce(PairMoments.merge, blocks)

        whole, parts = moments(range(20)), moments(range(16), range(16, 20))
        assert whole.count == 20
        assert whole.floor.shape == (len(paper.X_query), task.width)
        assert_allclose(whole.floor, parts.floor, rtol=0, atol=self.tolerance)
        # The other tests judge the pairs, so a backend's own reduction must be of those very pairs.
        pairs = predict_pairs(backend, plan, range(20), queries, RUN)
        blocks = plan.reduce(range(20), pairs, backend.traits.independent_trees)
        assert_allclose(whole.mean, pairs.mean.mean(axis=(0, 1)), rtol=0, atol=1e-6)
        expected = functools.reduce(PairMoments.merge, blocks).floor
        assert_allclose(
            whole.floor, expected, rtol=0, atol=1e-6, err_msg="other pairs were reduced"
        )

    @pytest.mark.parametrize("method", ["paper", "calibrated"])
    def test_regressor_end_to_end(self, method):
        design, queries = self.design(**reference.SETTINGS["numbers"]), reference.QUERIES
        model = PASRRegressor(design, method=method, backend=self.name, **SMALL_BUDGET)
        model.fit(reference.X, reference.OUTCOMES["numbers"] + 1e6)
        found = model.predict_uncertainty(queries)
        assert model.backend_ == self.name
        assert np.all((found.lower <= found.prediction) & (found.prediction <= found.upper))
        assert np.all(found.lower < found.upper)
        reference.assert_like_reference(found.prediction[None] - 1e6, 20, "numbers", design)
        alone = pickle.loads(pickle.dumps(model)).predict_uncertainty(queries[4:5])
        assert_allclose(alone.covariance_floor, found.covariance_floor[4], atol=self.tolerance)
        assert_allclose(alone.upper, found.upper[4], rtol=0, atol=1e-6)

    @pytest.mark.parametrize("method", ["paper", "calibrated"])
    @pytest.mark.parametrize("cuts", [[0], [-0.5, 1]])
    def test_classifier_end_to_end(self, paper, continuous, method, cuts):
        model = PASRClassifier(self.design(), method=method, backend=self.name, **SMALL_BUDGET)
        found = model.fit(paper.X, np.digitize(continuous, cuts)).predict_uncertainty(paper.X_query)
        assert found.lower.shape == (len(paper.X_query), len(cuts) + 1)
        assert_allclose(found.prediction.sum(axis=1), 1, atol=1e-5)
        steps = np.diff([0 * found.lower, found.lower, found.prediction, found.upper], axis=0)
        assert np.all(steps >= 0)
        assert np.all(found.upper <= 1)
