"""Where a scikit-learn forest runs: on the native engine if that grows the same law."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np

from gpu_pasr._core.arrays import as_float32
from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.sklearn_releases import MISROUTES_MISSING_VALUES, bootstrap_draws_by_weight
from gpu_pasr._core.warnings import warn
from gpu_pasr.backends.base import Backend, Problem, UnsupportedForestError
from gpu_pasr.backends.native.backend import NativeBackend
from gpu_pasr.backends.sklearn import kinds
from gpu_pasr.backends.sklearn.backend import SklearnBackend
from gpu_pasr.backends.sklearn.design import is_share_of_weight
from gpu_pasr.backends.sklearn.precision import describe_blurred_column, describe_blurred_outcome
from gpu_pasr.backends.weights import BALANCED_SUBSAMPLE

# Parameters that the translation follows at any value, or that leave the law alone.
_FOLLOWED = {
    *kinds.RUN_SETTINGS,
    *("random_state", "n_estimators", "estimator", "bootstrap", "max_samples", "max_features"),
    *("max_depth", "min_samples_split", "min_samples_leaf", "splitter"),
    *("default_quantiles", "max_samples_leaf"),
}
# Parameters that it follows at these values only. One that is in neither list is followed only at a
# default of None, which is how a later release leaves a new feature off.
_FOLLOWED_AT: dict[str, tuple[Any, ...]] = {
    # Friedman's score is the fall in squared error times the node's weight: the same cut wins.
    "criterion": ("squared_error", "friedman_mse", "gini"),
    "bootstrap_features": (False,),
    "ccp_alpha": (0,),
    "class_weight": (None,),
    "max_leaf_nodes": (None,),
    "min_impurity_decrease": (0,),
    "min_weight_fraction_leaf": (0,),
    "monotonic_cst": (None,),
}


def backend_for_sklearn_forest(problem: Problem, name: str) -> tuple[Backend, str]:
    """The backend for `name` "auto", "native" or "sklearn", and the reason for the choice."""
    forest = problem.forest
    kinds.check_is_bagged(forest)
    if name == "sklearn":
        return SklearnBackend(problem), "asked for"
    obstacles = [*_setting_obstacles(forest), *_weight_obstacles(problem)]
    if not obstacles:
        probe = kinds.fit_on_blanks(forest, problem.X.shape)
        design = _equivalent_design(problem, probe)
        obstacles = [*_sampling_obstacles(probe), *_data_obstacles(problem, design)]
    if not obstacles:
        draws_rows = None if problem.groups is None else True
        problem = dataclasses.replace(problem, forest=design, draws_rows=draws_rows)
        backend = NativeBackend(problem, single_precision=True)
        return backend, f"it grows the same law as this {type(forest).__name__}, faster"
    reason = f"native engine cannot follow {', or '.join(obstacles)}"
    if name == "native":
        raise UnsupportedForestError(f"The {reason}. Use backend='sklearn'.")
    warn(
        f"The {reason}, so scikit-learn will grow every replicate forest, which takes many times "
        "longer. Raise rtol for fewer forests, or pass backend='sklearn' to silence this."
    )
    return SklearnBackend(problem), f"the {reason}"


def _setting_obstacles(forest: Any) -> Iterator[str]:
    if not kinds.is_stock(forest):
        yield f"the subclass {type(forest).__name__}"
        return
    settings = _settings_in_use(forest)
    if kinds.is_bagging(forest) and (member := forest.estimator) is not None:
        if not (kinds.is_tree(member) and kinds.is_stock(member)):
            yield f"estimator={type(member).__name__}()"
            return
        settings += _settings_in_use(member)
    for name, value in settings:
        is_scalar = value is None or np.isscalar(value)
        if name not in _FOLLOWED and not (is_scalar and value in _FOLLOWED_AT.get(name, ())):
            yield f"{name}={value!r}"
    if kinds.pools_leaves(forest):
        yield f"max_samples_leaf={forest.max_samples_leaf!r}"


def _settings_in_use(estimator: Any) -> list[tuple[str, Any]]:
    defaults = type(estimator)().get_params(deep=False)
    off = {name for name, default in defaults.items() if default is None}
    settings = estimator.get_params(deep=False).items()
    return [(name, value) for name, value in settings if value is not None or name not in off]


def _weight_obstacles(problem: Problem) -> Iterator[str]:
    forest, is_bagging = problem.forest, kinds.is_bagging(problem.forest)
    if problem.class_weight == BALANCED_SUBSAMPLE:
        yield "class_weight='balanced_subsample'"
    elif problem.class_weight is not None and is_bagging:
        yield "a bagged estimator's class_weight"
    if not problem.is_weighted or not (forest.bootstrap or is_bagging):
        return
    are_draws = bootstrap_draws_by_weight(is_bagging)
    by_class = problem.class_weight if isinstance(problem.class_weight, tuple) else ()
    has_zeros = 0 in by_class or (problem.sample_weight is not None and 0 in problem.sample_weight)
    if are_draws != (forest.bootstrap and bootstrap_draws_by_weight()):
        if problem.sample_weight is not None:
            yield "sample_weight as this release's bagging applies it"
    elif has_zeros and not are_draws:
        yield "weights of zero, whose rows this release of scikit-learn still draws"


def _equivalent_design(problem: Problem, probe: Any) -> ForestDesign:
    """Sizes are read from `probe`, so that they are rounded as the installed release rounds."""
    forest, member = problem.forest, probe.estimators_[0]
    size: float | None = len(probe.estimators_samples_[0])
    if forest.bootstrap and is_share_of_weight(forest.max_samples, problem):
        size = forest.max_samples
    elif size == len(problem.X):
        size = None
    return ForestDesign(
        n_estimators=forest.n_estimators,
        max_features=min(int(member.max_features_), problem.X.shape[1]),
        bootstrap=bool(forest.bootstrap),
        max_samples=size,
        min_samples_split=member.min_samples_split,
        min_samples_leaf=member.min_samples_leaf,
        max_depth=member.max_depth,
        splitter=member.splitter,
        rules="sklearn",
    )


def _sampling_obstacles(probe: Any) -> Iterator[str]:
    if not kinds.is_bagging(probe):
        return
    if len(probe.estimators_features_[0]) < probe.n_features_in_:
        yield f"bagging's max_features={probe.max_features!r}"
    if probe.estimators_[0].tree_.n_node_samples[0] != len(np.unique(probe.estimators_samples_[0])):
        yield "bagging that repeats rows instead of weighting them, as under metadata routing"


def _data_obstacles(problem: Problem, design: ForestDesign) -> Iterator[str]:
    X = problem.X
    if kinds.is_quantile_forest(problem.forest):
        if np.isnan(X).any():
            raise ValueError("X has missing values, which quantile-forest refuses. Impute them.")
        # One row drawn from a leaf is the leaf's mean only if the leaf is pure.
        limits = (design.min_samples_leaf, design.min_samples_split, design.max_depth)
        if limits != (1, 2, None) or len(np.unique(as_float32(X), axis=0)) < len(X):
            yield "max_samples_leaf=1 where a leaf can hold several rows"
    if MISROUTES_MISSING_VALUES and np.isnan(X).any():
        yield "missing values as scikit-learn before 1.8 treats them"
    for blurred in (describe_blurred_column(X), describe_blurred_outcome(problem.task)):
        if blurred is not None:
            yield blurred
