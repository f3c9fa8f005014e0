"""Small data whose effects are known, and the cheapest fit that has them."""

import numpy as np
import pandas as pd
from scipy.special import expit

from gpu_pasr import ForestDesign, PASRRegressor

BUDGET = {"n_replicates": 2, "trees_per_forest": 1, "n_jobs": 1, "random_state": 0}


def fit(X, y, kind=PASRRegressor, forest=None, **arguments):
    return kind(forest or ForestDesign(20, max_depth=3), **BUDGET).fit(X, y, **arguments)


def confounded(n, seed=0):
    """`dose` has a slope of 0.5, `treated` an effect of 1 + `old`, and level c one of -1."""
    rng = np.random.default_rng(seed)
    cause = rng.normal(size=n)
    X = pd.DataFrame(
        {
            "cause": cause,
            "dose": cause + rng.normal(size=n),
            "twin": cause + 0.4 * rng.normal(size=n),
            "treated": rng.random(n) < expit(0.7 * cause),
            "kind": pd.cut(cause + 3 * rng.normal(size=n), [-99, -1, 1, 99], labels=list("abc")),
            "old": rng.integers(0, 2, n),
        }
    )
    mean = 2 * cause + 0.5 * X["dose"] + X["treated"] * (1 + X["old"]) - (X["kind"] == "c")
    return X, (mean + 0.5 * rng.normal(size=n)).to_numpy()


def assert_near(found, truth, widest):
    """Within 3.5 standard errors, none of which exceeds `widest`."""
    assert found.estimate.shape == np.shape(truth)
    assert np.all(np.abs(found.estimate - truth) < 3.5 * found.standard_error), found
    assert np.all(found.standard_error < widest), found
