"""The floor against closed forms, scikit-learn and the paper."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import ensemble, tree

from gpu_pasr import ForestDesign, covariance_floor
from gpu_pasr._core.run import Run
from gpu_pasr._core.sklearn_releases import MISROUTES_MISSING_VALUES
from gpu_pasr._core.task import Task, classes_task
from gpu_pasr.backends.base import Problem
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.datasets import make_paper_data
from tests.kernels.engine import awkward_features, signal
from tests.marks import first_is_quick

RUN = Run()


def single_trees(X, design, outcomes, queries, n_each, task=None, first_key=0):
    """Predictions of shape (len(outcomes), n_each, m, width)."""
    backend = NativeBackend(Problem(X, design, task or Task()))
    keys = np.random.default_rng(first_key).integers(
        2**63, size=(len(outcomes), n_each), dtype="u8"
    )
    return backend.predict_forests(outcomes, keys, 1, queries, RUN).mean


@pytest.mark.parametrize("n_trees", [1, 8])
def test_blind_splits_give_the_closed_form(n_trees):
    # One random cut on one random feature ignores y, so f(x) = sum_i mean_weight_i(x) y_i.
    design = ForestDesign(max_features=1, splitter="random", min_samples_split=6)
    rng = np.random.default_rng(0)
    X, queries, deviation = rng.random((30, 2)), rng.random((8, 2)), rng.uniform(0.5, 2, 30)
    # The same trees on y and on y plus a unit vector differ by that row's weight.
    outcomes = rng.normal(size=30) + np.vstack([np.zeros(30), np.eye(30)])
    keys = np.full((31, 1), 5, dtype=np.uint64)
    found = NativeBackend(Problem(X, design)).predict_forests(outcomes, keys, 8000, queries, RUN)
    weights = found.mean[1:, 0, :, 0] - found.mean[0, 0, :, 0]
    assert_allclose(weights.sum(axis=0), 1)

    Y = rng.normal(3 * X[:, 0], deviation, (40_000 // n_trees, 30))
    floor = covariance_floor(X, Y, queries, design, trees_per_forest=n_trees, random_state=0)
    assert np.all(np.abs(floor.estimate - deviation**2 @ weights**2) < 4 * floor.standard_error)
    assert np.all(floor.standard_error < 0.06 * floor.estimate)


def test_theorem_one_holds_across_forest_sizes(paper):
    # Var(forest of B) = sigma_T^2 / B + (B - 1) / B * floor, with each term estimated on its own.
    design, queries, size = ForestDesign(max_features=4), paper.X_query, 600
    draws = [paper.draw_continuous(size, random_state=seed) for seed in range(3)]
    floor = covariance_floor(paper.X, draws[0], queries, design, trees_per_forest=8, random_state=0)
    lone = single_trees(paper.X, design, draws[1], queries, 1, first_key=1)[:, 0, :, 0]
    trees = single_trees(paper.X, design, draws[2], queries, 64, first_key=2)[..., 0]

    def variance(predictions):
        squares = np.mean((predictions - predictions.mean(axis=0)) ** 2, axis=1)
        return squares.mean(), squares.std() / np.sqrt(size)

    tree_variance, tree_error = variance(lone)
    for B in (1, 2, 4, 16, 64):
        observed, error = variance(trees[:, :B].mean(axis=1))
        expected = tree_variance / B + (B - 1) / B * floor.estimate.mean()
        # Queries' floors are correlated; a third of one query's error bounds their mean's.
        errors = error, tree_error / B, floor.standard_error.mean() / 3
        assert abs(observed - expected) < 4 * np.linalg.norm(errors)


SETTINGS = {
    "deep": {"max_features": 3},
    "one feature": {"max_features": 1},
    "leaf limit": {"max_features": 2, "min_samples_leaf": 5},
    "split limit and depth": {"max_features": 8, "min_samples_split": 12, "max_depth": 3},
    "random splits": {"max_features": 2, "splitter": "random"},
    "subsample": {"max_features": 3, "bootstrap": False, "max_samples": 40},
}


def sklearn_trees(X, y, queries, settings, n_trees, seed, n_classes=0):
    settings = dict(settings)
    sampling = {name: settings.pop(name) for name in ("bootstrap", "max_samples") & settings.keys()}
    rng, predictions = np.random.default_rng(seed), []
    kind = tree.DecisionTreeClassifier if n_classes else tree.DecisionTreeRegressor
    for _ in range(n_trees):
        rows = rng.choice(
            len(X), sampling.get("max_samples", len(X)), sampling.get("bootstrap", True)
        )
        one = kind(random_state=rng.integers(2**31), **settings)
        one.fit(X, y, np.bincount(rows, minlength=len(X)))
        predictions.append(
            one.predict_proba(queries) if n_classes else one.predict(queries)[:, None]
        )
    return np.array(predictions)


def assert_same_mean(ours, theirs):
    """Each argument holds independent draws along its first axis."""
    error = np.sqrt(ours.var(axis=0) / len(ours) + theirs.var(axis=0) / len(theirs))
    assert np.all(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4.5 * error + 1e-9)


@pytest.mark.skipif(MISROUTES_MISSING_VALUES, reason="this scikit-learn misroutes missing values")
@pytest.mark.parametrize("n_classes", [0, 3])
@pytest.mark.parametrize("name", first_is_quick(SETTINGS))
@pytest.mark.slow
def test_trees_have_the_law_of_scikit_learn(name, n_classes):
    rng = np.random.default_rng(3)
    X, queries = awkward_features(rng, 80), awkward_features(rng, 25)
    queries[::5, 0] = np.nan
    y, task = signal(rng, X), Task()
    if n_classes:
        y, task = np.digitize(y, [0, 1.2]).astype(float), classes_task(3)
    ours = single_trees(X, ForestDesign(**SETTINGS[name]), y[None], queries, 10_000, task)[0]
    theirs = sklearn_trees(X, y, queries, SETTINGS[name], 700, 0, n_classes)
    assert_same_mean(ours, theirs)
    assert_same_mean(*(np.mean((t - t.mean(axis=0)) ** 2, axis=(1, 2)) for t in (ours, theirs)))


@pytest.mark.parametrize("name", ["deep", "one feature", "leaf limit"])
@pytest.mark.slow
def test_floors_agree_with_scikit_learn(name):
    rng = np.random.default_rng(4)
    X = awkward_features(rng, 60)
    Y = rng.normal(X[:, 0], 1, (320, 60))
    ours = single_trees(X, ForestDesign(**SETTINGS[name]), Y, X, 8)
    theirs = np.array([sklearn_trees(X, y, X, SETTINGS[name], 8, r) for r, y in enumerate(Y)])
    halves = [trees.reshape(len(Y), 2, 4, len(X), 1).mean(axis=2) for trees in (ours, theirs)]
    centred = [pairs - pairs.mean(axis=0) for pairs in halves]
    products = [np.mean(pairs[:, 0] * pairs[:, 1], axis=(1, 2)) for pairs in centred]
    gaps = products[0] - products[1]
    error = gaps.std() / np.sqrt(len(Y))
    assert abs(gaps.mean()) < 4 * error
    assert error < 0.06 * products[1].mean()


def test_a_tree_with_no_randomness_is_scikit_learns():
    rng = np.random.default_rng(5)
    X, y = rng.random((3000, 5)).astype(np.float32).astype(float), rng.normal(size=3000)
    y += 3 * X[:, 0] * X[:, 1]
    design = ForestDesign(max_features=None, bootstrap=False, min_samples_leaf=20)
    theirs = ensemble.RandomForestRegressor(1, bootstrap=False, min_samples_leaf=20).fit(X, y)
    assert_allclose(single_trees(X, design, y[None], X, 1)[0, 0, :, 0], theirs.predict(X))


# Mean true floors at n = 400, p = 10, from the paper's two bias tables: continuous, binary.
PAPER_FLOORS = {
    (1, None): (0.071, 0.012), (1, 0.5): (0.046, 0.008), (1, 0.8): (0.082, 0.014),
    (4, None): (0.285, 0.047), (4, 0.5): (0.168, 0.029), (4, 0.8): (0.373, 0.064),
    (10, None): (0.321, 0.052), (10, 0.5): (0.204, 0.033), (10, 0.8): (0.450, 0.074),
}  # fmt: skip


@pytest.mark.parametrize(("q", "fraction"), first_is_quick(PAPER_FLOORS))
def test_the_papers_true_floors(q, fraction):
    design = ForestDesign(
        max_features=q, bootstrap=fraction is None, max_samples=fraction, min_samples_split=6,
        rules="ranger",
    )  # fmt: skip
    floors = []
    for seed in range(4):
        data = make_paper_data(queries="jittered", random_state=seed)
        for Y in (data.draw_continuous(60, random_state=9), data.draw_binary(60, random_state=9)):
            found = covariance_floor(
                data.X, Y, data.X_query, design, trees_per_forest=6, random_state=seed
            )
            floors.append(found.estimate.mean())
    assert_allclose(np.reshape(floors, (4, 2)).mean(axis=0), PAPER_FLOORS[q, fraction], rtol=0.12)


def test_the_floor_follows_the_scale_of_y_and_ignores_its_level(paper):
    def floor(Y, **options):
        return covariance_floor(
            paper.X, Y, paper.X_query, ForestDesign(), trees_per_forest=3, random_state=1, **options
        ).estimate

    Y = np.round(paper.draw_continuous(20, random_state=0) * 1024) / 1024  # exact when shifted
    assert_array_equal(floor(Y, n_jobs=1), floor(Y, n_jobs=3))
    assert_allclose(floor(Y + 1e9), floor(Y), atol=1e-12)
    assert_allclose(floor(Y * 1e-8) * 1e16, floor(Y), atol=1e-12)


@pytest.mark.parametrize(
    ("Y", "message"),
    [
        (np.zeros(120), r"shape \(R, 120\)"),
        (np.zeros((1, 120)), "at least two"),
        (np.zeros((120, 5)), r"shape \(R, 120\)"),
        (np.full((3, 120), np.nan), "NaN"),
        (np.full((3, 120), "a"), "real numbers"),
    ],
)
def test_bad_outcomes_are_refused(paper, Y, message):
    with pytest.raises(ValueError, match=message):
        covariance_floor(paper.X, Y, paper.X_query, ForestDesign(), trees_per_forest=1)
