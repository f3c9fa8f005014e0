"""The covariance floor for outcome vectors that the caller supplies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from gpu_pasr._core.arrays import Floats, from_any_library
from gpu_pasr._core.checks import check_count
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.keys import root_key
from gpu_pasr._core.run import Run
from gpu_pasr._core.stored import pickled
from gpu_pasr._core.task import Task, classes_task, mean_task
from gpu_pasr._intake.intake import take_in
from gpu_pasr._replicates.job import Job
from gpu_pasr.backends.base import PairPlan
from gpu_pasr.backends.choice import choose_backend
from gpu_pasr.laws.base import SuppliedOutcomes


@pickled
@dataclass(frozen=True, eq=False)
class FloorEstimate:
    """The result of `covariance_floor`.

    Attributes
    ----------
    estimate : ndarray of shape (m,)
        Unbiased, and so not clipped at zero.
    standard_error : ndarray of shape (m,)
    """

    estimate: Floats
    standard_error: Floats


def covariance_floor(
    X: Any,
    Y: Any,
    X_query: Any,
    forest: Any,
    *,
    trees_per_forest: int,
    backend: str = "auto",
    n_jobs: int | None = -1,
    random_state: Any = None,
) -> FloorEstimate:
    """Grow two forests on each outcome vector, and estimate the covariance of their predictions.

    If the rows of `Y` are independent draws from a known law, this is that law's true floor.

    Parameters
    ----------
    X : array-like or data frame of shape (n, p)
    Y : array-like of shape (R, n)
        At least two outcome vectors. A regression forest on 0/1 values is a probability forest.
    X_query : array-like or data frame of shape (m, p)
    forest : ForestDesign, or a scikit-learn, cuML or XGBoost forest
        A design grows regression trees. A classifier needs `Y` to hold only 0 and 1.
    trees_per_forest : int
        Any number gives an unbiased estimate; more give a smaller standard error.
    backend : {"auto", "native", "cuda", "sklearn", "cuml", "xgboost"}, default="auto"
    n_jobs : int or None, default=-1
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None

    Returns
    -------
    FloorEstimate
        With `estimate` and `standard_error`, each of shape (m,).
    """
    owner = "covariance_floor"
    n_trees = check_count("trees_per_forest", trees_per_forest, 1)
    run, key = Run.from_options(n_jobs), root_key(random_state)
    intake = take_in(forest, X, None, None, prefit=False, owner=owner)
    queries = intake.features.transform(X_query, owner)
    outcomes = _read_outcomes(Y, len(intake.X))
    task = _task_for(intake.forest, outcomes)
    chosen = choose_backend(intake.problem(task, None, np.arange(2)), backend, run=run).backend
    plan = PairPlan(SuppliedOutcomes(task.to_working_units(outcomes)), len(outcomes), n_trees, key)

    run = run.reserve(chosen.traits.working_bytes(run.n_threads))
    estimate, standard_error = np.empty((2, len(queries)))
    for chunk, moments in Job(chosen, plan).moments(queries, run):
        estimate[chunk] = moments.floor[:, 0] * task.scale**2
        standard_error[chunk] = moments.floor_standard_error[:, 0] * task.scale**2
    return FloorEstimate(estimate, standard_error)


def _read_outcomes(Y: Any, n_rows: int) -> Floats:
    outcomes = from_any_library(Y)
    if outcomes.dtype.kind not in "biuf":
        raise ValueError(f"Y must hold real numbers; got values of type {outcomes.dtype}.")
    if outcomes.ndim != 2 or outcomes.shape[1] != n_rows or len(outcomes) < 2:
        raise ValueError(
            f"Y must have shape (R, {n_rows}): one row for each of at least two outcome vectors. "
            f"Got shape {outcomes.shape}."
        )
    if not np.isfinite(outcomes).all():
        raise ValueError("Y contains NaN or infinity; every outcome must be finite.")
    return outcomes.astype(np.float64, copy=False)


def _task_for(forest: Any, outcomes: Floats) -> Task:
    if isinstance(forest, ForestDesign) or not is_classifier(forest):
        return mean_task(outcomes)
    if not np.isin(outcomes, (0, 1)).all():
        raise ValueError(
            "With a classifier, Y must hold only 0 and 1. Recode it, or use a regressor."
        )
    return classes_task(2)
