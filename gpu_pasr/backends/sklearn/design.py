"""A `ForestDesign` as the scikit-learn ensemble that grows the same law."""

from __future__ import annotations

from typing import Any

from sklearn import ensemble, tree

from gpu_pasr._core.checks import is_integer
from gpu_pasr._core.design import count_design
from gpu_pasr._core.sklearn_releases import bootstrap_draws_by_weight
from gpu_pasr.backends.base import Problem, UnsupportedForestError
from gpu_pasr.backends.sklearn.kinds import fit_on_blanks


def refusal(what: str) -> UnsupportedForestError:
    return UnsupportedForestError(f"scikit-learn cannot grow {what}. Use backend='native'.")


def from_design(problem: Problem) -> Any:
    """The unfitted ensemble for `problem.forest`, without its class weights."""
    design, task, n_rows = problem.forest, problem.task, len(problem.X)
    counts = count_design(design, problem.X.shape, task)
    if task.kind not in ("mean", "classes"):
        raise refusal(f"a {task.kind} forest")
    if design.rules == "ranger" or design.honest:
        raise refusal("a design with " + ("honest=True" if design.honest else "rules='ranger'"))
    is_mean = task.kind == "mean"
    settings = {
        "max_features": counts.max_features,
        "min_samples_split": counts.min_samples_split,
        "min_samples_leaf": counts.min_samples_leaf,
        "max_depth": counts.max_depth,
    }
    sampling = {"n_estimators": counts.n_estimators, "bootstrap": bool(design.bootstrap)}
    if not design.bootstrap and counts.n_samples < n_rows:
        if problem.is_weighted:
            raise refusal("weighted trees on subsamples (bootstrap=False with max_samples)")
        member = tree.DecisionTreeRegressor if is_mean else tree.DecisionTreeClassifier
        bagging = ensemble.BaggingRegressor if is_mean else ensemble.BaggingClassifier
        base = member(splitter=design.splitter, **settings)
        return bagging(base, max_samples=counts.n_samples, **sampling)
    if design.splitter == "random":
        kind = ensemble.ExtraTreesRegressor if is_mean else ensemble.ExtraTreesClassifier
    else:
        kind = ensemble.RandomForestRegressor if is_mean else ensemble.RandomForestClassifier
    size: float | None = None
    if design.bootstrap and design.max_samples is not None:
        # Otherwise a count is passed, since releases round a fraction differently.
        is_share = is_share_of_weight(design.max_samples, problem)
        size = float(design.max_samples) if is_share else counts.n_samples
    forest = kind(max_samples=size, **sampling, **settings)
    if counts.n_samples > n_rows:
        try:
            fit_on_blanks(forest, (n_rows, 1))
        except ValueError:
            raise refusal("trees on more draws than rows (max_samples) in this release") from None
    return forest


def is_share_of_weight(max_samples: Any, problem: Problem) -> bool:
    """Whether a bootstrap's `max_samples` is a fraction of the total weight."""
    is_fraction = max_samples is not None and not is_integer(max_samples)
    return is_fraction and problem.is_weighted and bootstrap_draws_by_weight()
