import numpy as np
import pytest
from sklearn.ensemble import ExtraTreesRegressor, RandomForestRegressor

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor

SMALL = {"n_replicates": 4, "trees_per_forest": 2, "n_jobs": 1, "random_state": 0}


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize(
    "forest",
    [
        ForestDesign(20),
        ForestDesign(20, bootstrap=False, max_samples=0.5, min_samples_leaf=5),
        ForestDesign(20, honest=True),
        RandomForestRegressor(10, min_samples_leaf=3, random_state=0),
        ExtraTreesRegressor(10, min_samples_leaf=3, random_state=0),
    ],
)
def test_weights_times_y_is_the_prediction(paper, continuous, forest, is_weighted):
    sample_weight = np.arange(120) % 3 + 1.0 if is_weighted else None
    prefit = not isinstance(forest, ForestDesign)
    if prefit:
        forest.fit(paper.X, continuous, sample_weight)
    model = PASRRegressor(forest, prefit=prefit, backend="native", **SMALL)
    weights = model.fit(paper.X, continuous, sample_weight).forest_weights(paper.X_query)
    assert (weights.format, weights.shape) == ("csr", (30, 120))
    np.testing.assert_allclose(weights.sum(axis=1), 1)
    np.testing.assert_allclose(weights @ continuous, model.predict(paper.X_query), atol=1e-6)


@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_weights_times_indicators_are_the_probabilities(paper, continuous, class_weight):
    y = np.digitize(continuous, [0, 1.5])
    model = PASRClassifier(ForestDesign(20), class_weight=class_weight, **SMALL).fit(paper.X, y)
    found = model.forest_weights(paper.X_query) @ np.eye(3)[y]
    np.testing.assert_allclose(found, model.predict_proba(paper.X_query), atol=1e-6)


def test_effective_neighbors_of_a_group_mean_is_the_groups_size():
    X = np.repeat([0.0, 1.0], [10, 30])[:, None]
    y = np.random.default_rng(0).normal(size=40)
    model = PASRRegressor(ForestDesign(3, bootstrap=False), **SMALL).fit(X, y)
    np.testing.assert_allclose(model.diagnose([[0], [1]]).effective_neighbors, [10, 30])


def test_weights_that_cannot_fit_are_refused(paper, continuous):
    model = PASRRegressor(ForestDesign(20, max_depth=1), memory_limit="30MB", **SMALL)
    with pytest.raises(MemoryError, match="Weighting 30,000 rows"):
        model.fit(paper.X, continuous).forest_weights(np.tile(paper.X_query, (1000, 1)))


@pytest.mark.parametrize("method", ["forest_weights", "diagnose"])
def test_other_backends_are_told_what_to_do(paper, continuous, method):
    model = PASRRegressor(ForestDesign(5), backend="sklearn", **SMALL).fit(paper.X, continuous)
    with pytest.raises(ValueError, match=f"{method} .*backend='native'"):
        getattr(model, method)(paper.X_query)
