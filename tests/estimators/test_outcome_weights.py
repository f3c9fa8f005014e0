"""Sample weights that follow the outcome."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bench.leaks import SAMPLES, draw_outcomes, draw_sample, population_mean, score
from gpu_pasr import (
    ForestDesign,
    PASRClassifier,
    PASRQuantileRegressor,
    PASRRegressor,
    PASRWarning,
    load,
)
from gpu_pasr._core.run import Run
from gpu_pasr._core.task import Task, classes_task
from gpu_pasr._methods.conformal import upper_tail
from gpu_pasr._methods.population_classes import _tilt
from gpu_pasr._nuisance.sampling import redraw_weights
from gpu_pasr._nuisance.training import Training
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.laws.gaussian import GaussianLaw
from gpu_pasr.laws.resampled import ResampledLaw
from tests.backends.sklearn_cases import CLIPPED_FLOORS, TINY
from tests.marks import first_is_quick

pytestmark = pytest.mark.filterwarnings("error", CLIPPED_FLOORS)
RNG = np.random.default_rng(0)
X, NEW = RNG.random((500, 4)), RNG.random((200, 4))
MEAN = np.sin(6 * X[:, 0] * X[:, 1]) + 2 * X[:, 2]
Y = MEAN + 0.5 * RNG.normal(size=500)
DESIGN = ForestDesign(60, min_samples_leaf=10)
BUDGET = TINY | {"n_replicates": 32, "trees_per_forest": 6}


def redrawn(weights, y=Y, task=None, design=DESIGN, backend="native"):
    problem = Problem(X, design, task or Task(), weights)
    return redraw_weights(choose_backend(problem, backend).backend, y, 0, Run())


@pytest.mark.parametrize("weights", [np.ones(500), RNG.exponential(size=500), np.exp(MEAN)])
def test_weights_that_do_not_follow_the_outcome_stay_on_their_rows(weights):
    assert redrawn(weights).problem.outcome_weights is None


def test_weights_follow_other_outcomes_as_they_follow_the_real_one():
    def rule(y):
        return np.where(y > 2, 1, 2 + 8 * X[:, 3])

    problem, other = redrawn(rule(Y)).problem, RNG.permutation(Y)
    assert_array_equal(problem.sample_weight_at(Y), rule(Y))
    assert np.corrcoef(problem.sample_weight_at(other), rule(other))[0, 1] > 0.95
    rows = np.arange(0, 500, 3)
    assert_array_equal(problem.take(rows).sample_weight_at(Y[rows]), rule(Y)[rows])


@pytest.mark.parametrize("backend", ["native", "sklearn", "xgboost"])
def test_each_replicate_is_grown_with_its_own_weights(backend):
    labels = 1.0 * (np.median(Y) < Y)
    chosen = redrawn(
        1 + 4 * labels,
        labels,
        design=ForestDesign(30, max_depth=1, bootstrap=False),
        backend=backend,
    )
    outcomes = np.array([RNG.permutation(labels) for _ in range(2)])
    found = chosen.predict_forests(outcomes, np.ones((2, 1), np.uint64), 5, NEW, Run()).mean
    assert_allclose(np.median(found, axis=2), 5 / 6, atol=0.02)


def test_weights_by_class_are_class_weights():
    labels = 1.0 * (Y > 2)
    chosen = redrawn(np.where(labels, 1.0, 10.0), labels, classes_task(2))
    twin = chosen.like(dataclasses.replace(chosen.problem.unweighted, class_weight=(10.0, 1.0)))
    asked = np.array([RNG.permutation(labels)]), np.ones((1, 1), np.uint64), 5, NEW, Run()
    assert_array_equal(chosen.predict_forests(*asked).mean, twin.predict_forests(*asked).mean)


def test_the_resampled_law_keeps_the_moments_and_takes_the_skew():
    normal = GaussianLaw(MEAN, 1 + X[:, 3])
    y = MEAN + normal.deviation * (RNG.exponential(size=500) - 1)
    scores = (ResampledLaw.matching(normal, y).draw(0, range(100), Run()) - MEAN) / normal.deviation
    assert abs(scores.mean()) < 4 / np.sqrt(scores.size)
    assert abs(scores.var() - 1) < 4 * np.sqrt(8 / scores.size)
    assert 1.2 < np.mean(scores**3) < 2.5  # 2 for the exponential, and less in a sample


@pytest.mark.parametrize("name", first_is_quick(list(SAMPLES)))
def test_standard_errors_match_the_real_spread(name, tmp_path):
    is_class, rng = SAMPLES[name][1], np.random.default_rng(1)
    kind, task = (PASRClassifier, classes_task(2)) if is_class else (PASRRegressor, Task())
    predictions = []
    for key in range(20):
        table, y, weights = draw_sample(rng, name, 800)
        backend = choose_backend(Problem(table, DESIGN, task, weights), "native").backend
        predictions.append(backend.fit(1.0 * y, key, 60, Run()).predict(NEW, Run()).mean)
    model = kind(DESIGN, population="sample", **BUDGET)
    errors = model.fit(table, y, weights).predict_uncertainty(NEW).standard_error
    assert 0.75 < np.sqrt(np.mean(errors**2) / np.var(predictions, axis=0, ddof=1).mean()) < 1.25
    model.save(tmp_path / "model")
    assert_array_equal(load(tmp_path / "model").predict_uncertainty(NEW).standard_error, errors)


@pytest.mark.slow
@pytest.mark.parametrize("name", [list(SAMPLES)[i] for i in (0, 1, 2)])
def test_intervals_for_the_weighted_population_cover_it(name, tmp_path):
    is_class, rng = SAMPLES[name][1], np.random.default_rng(2)
    sample, new = draw_sample(rng, name, 1000), rng.random((1500, 4))
    truth, kind = population_mean(new, is_class), PASRClassifier if is_class else PASRRegressor
    kind(DESIGN, population="weighted", **BUDGET).fit(*sample).save(tmp_path / "model")
    model = load(tmp_path / "model")
    bounds = model.predict_interval(new, **{} if is_class else {"target": "mean"})
    coverage, width = score(bounds[:, 1] if is_class else bounds, truth)
    assert coverage > 0.85  # one fit's errors are shared by many rows
    # The sample's risk is about 0.35 higher, so an interval that reached it would be far wider.
    assert width < (0.2 if is_class else 1.1)
    total = model.contrast(new, np.full(len(new), 1 / len(new)), 0.999)
    assert total.lower < truth.mean() < total.upper < total.lower + (0.1 if is_class else 0.45)
    if not is_class:
        coverage, width = score(model.predict_interval(new), draw_outcomes(rng, new, False))
        assert abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 * (1 / 500 + 1 / 1500))
        assert abs(width / (2 * 1.96) - 1) < 0.12
        assert abs(model.predict_uncertainty(new).noise_variance.mean() - 1) < 0.2
        assert abs(model.evaluate().to_frame().coverage.iloc[3] - 0.95) < 0.01


def test_a_heavy_row_is_held_out_as_fully_as_a_light_one():
    # The weights reach a tenth of the rows at random, so only their few trees could set them apart.
    is_heavy = np.arange(500) % 10 == 0
    problem = Problem(X, DESIGN, Task(), np.where(is_heavy, 8.0, 1), draws_by_weight=True)
    held_out = Training.grow(choose_backend(problem, "native").backend, Y, 0, Run()).held_out
    heavy, light = held_out.tree_variance[is_heavy], held_out.tree_variance[~is_heavy]
    error = light.std() * np.sqrt(1 / len(heavy) + 1 / len(light))
    assert abs(heavy.mean() - light.mean()) < 3 * error


@pytest.mark.slow
def test_the_tail_that_is_thinly_sampled_gets_its_share_of_misses():
    misses = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        model = PASRRegressor(ForestDesign(200, min_samples_leaf=10), population="weighted", **TINY)
        model.fit(*draw_sample(rng, "Chance rising with y", 1000))
        new = rng.random((3000, 4))
        misses.append(np.mean(draw_outcomes(rng, new, False) < model.predict_interval(new)[:, 0]))
    # About six heavy rows lie beyond the bound, so one fit's share varies as a Gamma(6) does.
    assert abs(np.mean(misses) - 0.025) < 3 * 0.025 / np.sqrt(6 * len(misses))


def test_a_tilt_of_three_classes_follows_simulated_counts():
    shares, tilts = np.array([[0.5, 0.3, 0.2]]), np.array([[10.0, 1.0, 3.0]])
    drawn = RNG.multinomial(5000, shares[0], size=4000) * tilts
    drawn /= drawn.sum(axis=1, keepdims=True)
    tilted, variance = _tilt(shares, shares * (1 - shares) / 5000, tilts, np.zeros(3))
    assert_allclose(tilted[0], drawn.mean(axis=0), rtol=0.005)
    assert_allclose(variance[0], drawn.var(axis=0), rtol=5 * np.sqrt(2 / 4000))


def test_weighted_scores_give_the_populations_tail():
    scores = np.sort(RNG.normal(1, size=4000))  # exp(-score) weights these back to a mean of 0
    assert_allclose(upper_tail(scores, np.array([0.025]), np.exp(-scores)), 1.96, atol=0.08)


@pytest.mark.slow
def test_class_weights_describe_a_population_too():
    labels, options = np.digitize(Y, [1, 2]), TINY | {"population": "weighted"}
    by_class = PASRClassifier(DESIGN, class_weight={0: 8, 1: 2, 2: 1}, **options).fit(X, labels)
    by_row = PASRClassifier(DESIGN, **options).fit(X, labels, np.array([8, 2, 1])[labels])
    assert_allclose(by_class.predict_interval(NEW), by_row.predict_interval(NEW))


@pytest.mark.parametrize(
    "kind", first_is_quick([PASRClassifier, PASRRegressor, PASRQuantileRegressor])
)
def test_intervals_for_the_sample_are_not_given_in_silence(kind):
    with pytest.warns(PASRWarning, match="depends on y.*population='weighted'"):
        kind(DESIGN, random_state=0, n_replicates=2).fit(X[:99], 1 * (Y[:99] > 2), 1 + (Y[:99] > 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"population": True}, "population must be one of"),
        ({"population": "weighted", "method": "paper"}, "needs method='calibrated'"),
        ({"population": "weighted"}, "in effect 1.0 rows"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        PASRRegressor(DESIGN, **options, **TINY).fit(X[:50], Y[:50], np.r_[1e6, np.ones(49)])
