import dataclasses

import numpy as np
import pytest

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._core.keys import derive_each
from gpu_pasr._core.run import Run
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.laws.gaussian import GaussianLaw

SMALL = {"n_replicates": 48, "trees_per_forest": 8, "n_jobs": 1, "random_state": 0}


@pytest.fixture(scope="session")
def fit():
    def fit(X, y, estimator=PASRRegressor, forest=None, **options):
        return estimator(forest or ForestDesign(40), **SMALL | options).fit(X, y)

    return fit


@pytest.fixture(scope="session")
def regressor(fit, paper, continuous):
    return fit(paper.X, 100 + 7 * continuous)


@pytest.fixture(scope="session")
def classifier(fit, paper, binary):
    return fit(paper.X, np.where(binary, "yes", "no"), PASRClassifier)


@pytest.fixture(scope="session")
def three_classes(fit, paper, continuous):
    return fit(paper.X, np.array(list("abc"))[np.digitize(continuous, [-0.3, 0.8])], PASRClassifier)


@pytest.fixture(scope="session")
def fit_with_true_law(fit, paper, continuous):
    def fit_with_true_law(**options):
        model = fit(paper.X, continuous, method="paper", **options)
        fitted, task = model._fitted, model._fitted.task
        law = GaussianLaw(task.to_working_units(paper.mean), np.sqrt(paper.variance) / task.scale)
        model._fitted = dataclasses.replace(fitted, plan=dataclasses.replace(fitted.plan, law=law))
        return model

    return fit_with_true_law


@pytest.fixture(scope="session")
def refits(paper):
    """The predictions of 1,000 whole forests, each on fresh outcomes: shape (1000, m)."""
    backend = NativeBackend(Problem(paper.X, ForestDesign()))
    Y, keys = paper.draw_continuous(1000, random_state=9), derive_each(9, range(1000))[:, None]
    return backend.predict_forests(Y, keys, 40, paper.X_query, Run()).mean[:, 0, :, 0]
