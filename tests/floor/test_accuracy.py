"""The learned floor against closed forms, and against replicates under the same law."""

import numpy as np
import pytest

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr._core.run import Run
from gpu_pasr._floor.learning import learn_floor
from gpu_pasr._replicates.job import Job
from gpu_pasr.backends.base import PairPlan, Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.laws.gaussian import GaussianLaw
from tests.marks import first_is_quick

RUN = Run(n_threads=2)


@pytest.mark.slow
def test_group_means_have_their_closed_form():
    sizes = np.array([30, 60, 120, 240])
    X = np.repeat(np.arange(4.0), sizes)[:, None]
    deviations = np.array([1.0, 3.0, 0.5, 2.0])
    law = GaussianLaw(9 * X[:, 0], np.repeat(deviations, sizes))
    backend = choose_backend(Problem(X, ForestDesign()), "native").backend
    floor = learn_floor(backend, law, law.expectation, law.variance, 1, 0, RUN).floor
    ((_, found),) = floor.floors(np.arange(4.0)[:, None], RUN)
    error = found.floor_standard_error[:, 0]
    assert np.all(np.abs(found.floor[:, 0] - deviations**2 / sizes) < 3 * error)
    assert np.all(error < 0.15 * found.floor[:, 0])
    # The replicates' mean, which `bias` uses, has the floor's variance over their number.
    reach = 4 * np.sqrt(2 * found.floor[:, 0] / floor.surveyor.survey.plan.n_replicates)
    assert np.all(np.abs(found.mean[:, 0] - 9 * np.arange(4)) < reach)


@pytest.fixture(scope="module", params=first_is_quick(["deep", "large leaves", "classes"]))
def fitted(request):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 4))
    y = X[:400, 0] + np.sin(2 * X[:400, 1]) + rng.normal(size=400) * np.exp(X[:400, 2] / 2)
    design = ForestDesign(100, 2, min_samples_leaf=8 if request.param == "large leaves" else 1)
    is_classes = request.param == "classes"
    model = (PASRClassifier if is_classes else PASRRegressor)(design, floor="learned", n_jobs=2)
    model.set_params(random_state=0).fit(X[:400], y > 0 if is_classes else y)
    return model, {"fresh": X[400:], "training": X[:100], "nearby": X[100:200] + 0.02}


def test_it_matches_replicates_as_closely_as_it_says(fitted):
    model, rows = fitted
    state, queries = model._fitted, np.vstack(list(rows.values()))
    plan = PairPlan(state.method.law, 1500, 4, 1)
    ((_, reference),) = Job(state.backend, plan).moments(queries, RUN)
    found = model.predict_uncertainty(queries)
    floor, error = (
        values.reshape(len(queries), -1)[:, -1] / state.task.scale**2
        for values in (found.covariance_floor, found.floor_standard_error)
    )
    truth, noise = reference.floor[:, 0], reference.floor_standard_error[:, 0]
    gaps = np.log(floor / np.maximum(truth, noise))
    real = gaps**2 - (noise / truth) ** 2
    for part in np.split(np.arange(len(queries)), [200, 300]):
        assert np.sqrt(real[part].mean()) < 0.2
        # All rows share their outcomes, so a mean gap keeps most of one row's error.
        assert abs(gaps[part].mean()) < np.median(error[part] / floor[part])
    # For classes the stated error runs low, as docs/evidence/floor.md reports.
    least = 1 / 2 if state.task.n_classes else 1 / 1.7
    assert least < np.sqrt(np.mean((error / floor)[:200] ** 2) / real[:200].mean()) < 1.7


def test_an_average_needs_no_new_tree_and_a_difference_gets_more(fitted, monkeypatch):
    model, rows = fitted
    state, queries = model._fitted, rows["fresh"]
    pairs = np.concatenate(
        list(Job(state.backend, PairPlan(state.method.law, 400, 4, 1)).pairs(queries, RUN))
    )
    first, second = pairs[..., 0].mean(axis=2).T
    expected = np.cov(first, second)[0, 1] + np.var(first - second) / 2 * 4 / 100
    grown, grow = [], state.backend.predict_forests

    def counted(outcomes, keys, n_trees, *rest):
        grown.append(keys.size * n_trees)
        return grow(outcomes, keys, n_trees, *rest)

    monkeypatch.setattr(state.backend, "predict_forests", counted)
    found = model.contrast(queries, np.full(200, 1 / 200))
    assert not grown
    # Each variance has about 400 degrees of freedom.
    ratio = (found.standard_error / state.task.scale) ** 2 / expected
    assert abs(np.log(ratio)) < 3 * np.sqrt(2 * 2 / 300)

    monkeypatch.setitem(vars(state), "rtol_of_sums", 0.04)
    model.contrast(queries[:2], [1, -1])
    assert 0 < sum(grown) <= 2 * model.n_replicates_ * model.trees_per_forest_


def test_a_covariance_has_the_learned_diagonal(fitted):
    model, rows = fitted
    errors = model.predict_uncertainty(rows["fresh"][:4]).standard_error.reshape(4, -1)[:, -1]
    np.testing.assert_allclose(np.diag(model.predict_covariance(rows["fresh"][:4])), errors**2)
