import dataclasses

import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

from gpu_pasr import ForestDesign, PASRClassifier, PASRRegressor
from gpu_pasr.laws.gaussian import GaussianLaw

pytestmark = pytest.mark.filterwarnings("ignore:.*floor estimates were negative")


def fit(X, y, design, estimator=PASRRegressor, **options):
    options = {"n_replicates": 300, "trees_per_forest": 10, "n_jobs": 1} | options
    return estimator(design, random_state=0, **options).fit(X, y)


def fit_to_law(X, mean, deviation, design, **options):
    y = np.random.default_rng(0).normal(mean, deviation)
    model = fit(X, y, design, method="paper", **options)
    fitted, task = model._fitted, model._fitted.task
    law = GaussianLaw(task.to_working_units(mean), deviation / task.scale)
    model._fitted = dataclasses.replace(fitted, plan=dataclasses.replace(fitted.plan, law=law))
    return model


def test_subsample_means_have_their_closed_forms():
    n, size, rng = 40, 10, np.random.default_rng(1)
    mean, deviation = 3 * rng.normal(size=n), rng.uniform(1, 5, n)
    design = ForestDesign(5, bootstrap=False, max_samples=size)
    found = fit_to_law(np.zeros((n, 1)), mean, deviation, design, n_replicates=600).diagnose([[0]])
    noise = np.mean(deviation**2)
    # Errors: under 1% for reuse, 3% from 6,000 pairs of trees, and 5% from 600 forests.
    assert found.reuse == pytest.approx(noise / n, rel=0.03)
    between = mean.var(ddof=1) * (1 / size - 1 / n)
    assert found.between_resample == pytest.approx(between, rel=0.12)
    assert found.within_resample == pytest.approx(noise / size, rel=0.2)


@pytest.mark.slow
def test_single_tree_variance_matches_scikit_learns_trees():
    rng = np.random.default_rng(0)
    X, queries = rng.normal(size=(40, 3)), rng.normal(size=(40, 3))
    mean, deviation = 2 * X[:, 0], np.ones(40)

    def tree(rows):
        grown = DecisionTreeRegressor(max_features=2, random_state=rng.integers(2**31))
        return grown.fit(X[rows], rng.normal(mean, deviation)[rows]).predict(queries)

    resamples = rng.integers(40, size=(400, 40))
    first, second = np.transpose([(tree(rows), tree(rows)) for rows in resamples], (1, 0, 2))
    within = np.mean((first - second) ** 2, axis=1) / 2
    between = np.mean((first - first.mean(axis=0)) * (second - second.mean(axis=0)), axis=1)
    found = fit_to_law(X, mean, deviation, ForestDesign(5, max_features=2)).diagnose(queries)
    for ours, theirs in ((found.within_resample, within), (found.between_resample, between)):
        assert ours.mean() == pytest.approx(theirs.mean(), abs=5 * theirs.std() / np.sqrt(400))


@pytest.mark.parametrize(("splitter", "q"), [("random", 1), ("best", 3)])
def test_alignment_is_zero_only_when_splits_ignore_y(paper, continuous, splitter, q):
    design = ForestDesign(5, max_features=q, splitter=splitter, min_samples_leaf=3)
    found = fit(paper.X, continuous, design).diagnose(paper.X_query)
    # The error of a mean over rows is at most the mean of their errors.
    score = found.alignment.mean() / found.floor_standard_error.mean()
    assert abs(score) < 1.5 if splitter == "random" else score > 3


def test_trees_needed_brings_the_monte_carlo_term_to_the_share(paper, continuous):
    model = fit(paper.X, 50 * continuous, ForestDesign(2000))
    needed = model.diagnose(paper.X_query).trees_needed(0.02)
    rows = model.predict_uncertainty(paper.X_query)
    shares = rows.monte_carlo_variance * 2000 / needed / rows.covariance_floor
    # The deployed trees' variance is for this one y, and the replicates' for a typical one.
    assert np.median(shares) == pytest.approx(0.02, rel=0.3)


def test_trees_needed_at_the_edges(paper, continuous):
    found = fit(paper.X, np.ones(120), ForestDesign(5), n_replicates=4).diagnose(paper.X_query[:2])
    assert list(found.trees_needed()) == [1, 1]
    variances = {"covariance_floor": np.array([0, 1.0]), "single_tree_variance": np.array([1, 4.1])}
    assert list(dataclasses.replace(found, **variances).trees_needed(0.5)) == [np.inf, 7]
    for share in (0, -1, np.nan, "10%"):
        with pytest.raises(ValueError, match="share must be"):
            found.trees_needed(share)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_classes(paper, continuous, n_classes):
    y = np.digitize(continuous, [0, 1][: n_classes - 1])
    design = ForestDesign(5, min_samples_leaf=61, bootstrap=False)
    model = fit(paper.X, y, design, PASRClassifier, trees_per_forest=1, n_replicates=1000)
    found = model.diagnose(paper.X_query[:2])
    assert found.reuse.shape == ((2,) if n_classes == 2 else (2, 3))
    assert len(found.to_frame()) == found.reuse.size
    # A tree that cannot split is the class shares, whose variance is all reuse.
    assert (np.abs(found.alignment) < 4 * found.floor_standard_error).all()


def test_parts_add_up_whatever_the_resources(paper, continuous):
    rows = pd.DataFrame(np.tile(paper.X_query, (60, 1)), index=np.arange(1800) + 5)
    model = fit(paper.X, continuous, ForestDesign(20), n_replicates=6)
    table = model.diagnose(rows).to_frame()
    assert table.index.equals(rows.index)
    np.testing.assert_allclose(table.reuse + table.alignment, table.covariance_floor, atol=1e-12)
    parts = table.within_resample + table.between_resample
    np.testing.assert_allclose(parts, table.single_tree_variance)
    floor = model.predict_uncertainty(rows).covariance_floor
    np.testing.assert_array_equal(table.covariance_floor, floor)
    model.set_params(memory_limit="12MB", n_jobs=2)
    np.testing.assert_allclose(model.diagnose(rows).to_frame(), table, atol=1e-12)
