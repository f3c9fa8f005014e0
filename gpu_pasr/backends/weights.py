"""Sample and class weights, as the installed scikit-learn's forests define them."""

from __future__ import annotations

import functools

import numpy as np
from sklearn.ensemble import RandomForestRegressor

from gpu_pasr._arrays import Floats
from gpu_pasr.backends.base import Problem


@functools.cache
def bootstrap_draws_by_weight() -> bool:
    """Whether weights are bootstrap probabilities, as from 1.9, or weights in the criterion."""
    weights = np.r_[1.0, np.zeros(63)]
    forest = RandomForestRegressor(1, random_state=0).fit(weights[:, None], weights, weights)
    return not forest.estimators_samples_[0].any()


def row_weights(problem: Problem, y: Floats) -> Floats | None:
    """The weight of each row, (n,), when the outcome is `y`."""
    weights = problem.sample_weight
    if problem.class_weight is None:
        return weights
    codes = y.astype(np.intp)
    if problem.class_weight == "balanced":
        totals = np.bincount(codes, weights if bootstrap_draws_by_weight() else None)
        by_class = totals.sum() / (np.count_nonzero(totals) * np.where(totals > 0, totals, np.inf))
    else:
        by_class = np.array(problem.class_weight)
    return by_class[codes] if weights is None else by_class[codes] * weights
