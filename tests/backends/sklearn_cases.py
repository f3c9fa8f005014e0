"""Small problems for scikit-learn's forests, and a test that two backends grow one law."""

import numpy as np
from sklearn.base import is_classifier

from gpu_pasr._core.run import Run
from gpu_pasr._core.task import classes_task, mean_task
from gpu_pasr._intake.intake import take_in
from gpu_pasr.backends.choice import choose_backend

TINY = {"n_replicates": 4, "trees_per_forest": 2, "random_state": 0, "n_jobs": 1}
CLIPPED_FLOORS = "ignore:.*floor estimates were negative"


def make_data(classes=False, has_gaps=False, n_rows=60):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, 4))
    y = X[:, 0] + np.abs(X[:, 1]) + rng.normal(size=n_rows)
    if has_gaps:
        X[rng.uniform(size=X.shape) < 0.15] = np.nan
    return X, np.digitize(y, [0.5, 2]) if classes else y


def problem_for(forest, X, y, weights=None, class_weight=None):
    """The problem that an estimator would set, and `y` in working units."""
    intake = take_in(forest, X, y, weights, prefit=False, owner="the test")
    if class_weight is not None or (y.dtype.kind == "i" and is_classifier(forest)):
        labels = np.unique(y)
        return intake.problem(classes_task(len(labels)), weights, labels, class_weight), 1.0 * y
    task = mean_task(y)
    return intake.problem(task, weights), task.to_working_units(y)


def assert_same_law(problem, y, native_problem=None, n_trees=250):
    """Compare the trees' means at training rows and at fresh ones, and their variances."""
    queries = np.vstack([problem.X[:30], problem.X[:30] + problem.X[30:60] / 2])
    library, native = (
        choose_backend(each, name)[0].fit(y, 1, size, Run()).predict(queries, Run())
        for each, name, size in [
            (problem, "sklearn", n_trees),
            (native_problem or problem, "native", 20 * n_trees),
        ]
    )
    # The larger variance, since a rare value may be absent from either sample.
    variance = np.maximum(library.tree_variance, native.tree_variance)
    scores = (library.mean - native.mean) / np.sqrt(1.05 * variance / n_trees + 1e-12)
    assert np.abs(scores).max() < 4.5
    # A variance's relative error is about sqrt(2 / n_trees), and the mean over rows has less.
    ratio = library.tree_variance.mean() / native.tree_variance.mean()
    assert abs(ratio - 1) < 2 * np.sqrt(2 / n_trees)
