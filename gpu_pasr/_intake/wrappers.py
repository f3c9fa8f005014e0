"""Pipelines, searches, target transformers and frozen estimators, taken off the forest inside."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.metadata_routing import get_routing_for_object

from gpu_pasr._core.design import ForestDesign
from gpu_pasr._core.stored import pickled
from gpu_pasr._core.task import read_numbers
from gpu_pasr._intake.steps import TrainingSteps, count_rows, fit_transform, reads_outcome
from gpu_pasr._intake.target import TargetScale, transform_column
from gpu_pasr._tables.encoder import require_columns
from gpu_pasr.backends.base import UnsupportedForestError
from gpu_pasr.backends.sklearn.kinds import check_is_bagged, has_own_backend

_WRAPPERS = (FrozenEstimator, Pipeline, TransformedTargetRegressor)


@pickled
@dataclass(frozen=True, eq=False)
class Preprocessing:
    """A user's fitted transformers, and the columns of the table that the first one takes."""

    steps: tuple[Any, ...]
    names: tuple[str, ...] | None
    n_features: int
    #: A copy of the training table, for effects in the user's own columns.
    table: Any = None

    def transform(self, X: Any, owner: str) -> Any:
        table = copy.deepcopy(_own_columns(X, self.names, owner))
        for step in self.steps:
            table = step.transform(table)
        return table


def _own_columns(X: Any, names: tuple[str, ...] | None, owner: str) -> Any:
    """The columns `names` of `X`. Steps get a copy, since they may write to it or keep it."""
    found = column_names(X)
    if names is not None and found is not None and found != names:
        require_columns(names, found, owner)
        X = nw.from_native(X).select(names).to_native()
    return X


@dataclass(frozen=True, eq=False)
class Unwrapped:
    """The forest itself, which is still the user's object, and the `table` and `y` that reach it.

    `supervised` is the part of `steps` from the first that reads y.
    """

    forest: Any
    is_prefit: bool
    table: Any
    y: Any
    preprocessing: Preprocessing | None
    steps: TrainingSteps | None
    supervised: TrainingSteps | None
    scale: TargetScale | None


def unwrap(
    model: Any, X: Any, y: Any, sample_weight: Any, prefit: bool, owner: str, groups: Any = None
) -> Unwrapped:
    """Find the forest in `model`. What precedes it is fitted, as a clone, unless it is prefit."""
    _check_wrapped_forest(model)
    steps: list[Any] = []
    of_target: list[Any] = []
    outcomes: list[Any] = []
    table, names, given_y = X, column_names(X), y
    first_reader, its_table = None, None
    while isinstance(model, _WRAPPERS) or _is_search(model):
        if isinstance(model, FrozenEstimator):
            model, prefit = model.estimator, True
        elif isinstance(model, TransformedTargetRegressor):
            y = read_numbers(y, count_rows(table))
            model, transformer = _split_target(model, y, prefit)
            of_target.append(transformer)
            y = transform_column(transformer, y)
        elif not isinstance(model, Pipeline):
            model = _best_of(model, table, y, sample_weight, groups, prefit)
        else:
            for step in _transformers(model.steps[:-1]):
                if not steps:
                    if prefit and hasattr(step, "feature_names_in_"):
                        names = tuple(step.feature_names_in_)
                    X = _own_columns(X, names, owner)
                    table = copy.deepcopy(X)
                if first_reader is None and y is not None and reads_outcome(step, table):
                    first_reader, its_table = len(steps), copy.deepcopy(table)
                outcomes.append(y)
                steps.append(copy.deepcopy(step) if prefit else clone(step))
                if prefit:
                    table = _transform_prefit(steps[-1], table)
                else:
                    table = fit_transform(steps[-1], table, y)
            model = model.steps[-1][1]
    preprocessing = every = supervised = scale = None
    if steps:
        n_features = len(names or ()) or _count_columns(X)
        preprocessing = Preprocessing(tuple(steps), names, n_features, copy.deepcopy(X))
        every = TrainingSteps(tuple(steps), X, tuple(outcomes))
    if first_reader is not None:
        tail = slice(first_reader, None)
        supervised = TrainingSteps(tuple(steps[tail]), its_table, tuple(outcomes[tail]))
    if of_target:
        scale = TargetScale.fit(tuple(of_target), read_numbers(given_y, len(y)), y)
    return Unwrapped(model, prefit, table, y, preprocessing, every, supervised, scale)


def _split_target(model: TransformedTargetRegressor, y: Any, prefit: bool) -> tuple[Any, Any]:
    """The regressor inside, and a fitted transformer of y."""
    if prefit:
        if not hasattr(model, "regressor_"):
            raise not_fitted(model)
        return model.regressor_, copy.deepcopy(model.transformer_)
    if model.transformer is None:
        transformer = FunctionTransformer(model.func, model.inverse_func, check_inverse=False)
    elif model.func is None and model.inverse_func is None:
        transformer = clone(model.transformer)
    else:
        raise ValueError("Give TransformedTargetRegressor a transformer or functions, not both.")
    return model.regressor, transformer.fit(y.reshape(-1, 1).copy())


def not_fitted(estimator: Any) -> NotFittedError:
    return NotFittedError(
        f"prefit=True, but the {type(estimator).__name__} is not fitted. Fit it first, or pass "
        "prefit=False. If cloning lost its fit, wrap it in sklearn.frozen.FrozenEstimator."
    )


def column_names(X: Any) -> tuple[str, ...] | None:
    frame = X if isinstance(X, pd.DataFrame) else nw.from_native(X, pass_through=True)
    if not isinstance(frame, pd.DataFrame | nw.DataFrame):
        return None
    return tuple(frame.columns) if all(isinstance(name, str) for name in frame.columns) else None


def _count_columns(X: Any) -> int:
    """One for a plain list of documents."""
    shape = X.shape if hasattr(X, "shape") else np.asarray(X[:1], dtype=object).shape
    return shape[1] if len(shape) > 1 else 1


def _check_wrapped_forest(model: Any) -> None:
    """Refuse the wrong kind of model before any time is spent on fitting its wrappers."""
    if isinstance(model, Pipeline):
        _check_wrapped_forest(model.steps[-1][1] if model.steps else None)
    elif isinstance(model, FrozenEstimator):
        _check_wrapped_forest(model.estimator)
    elif isinstance(model, TransformedTargetRegressor):
        _check_wrapped_forest(model.regressor)
    elif _is_search(model):
        _check_wrapped_forest(getattr(model, "best_estimator_", model.estimator))
    elif not isinstance(model, ForestDesign) and not has_own_backend(model):
        check_is_bagged(model)


def _is_search(model: Any) -> bool:
    """scikit-learn's base class for these is private, and other libraries have their own."""
    return all(hasattr(model, name) for name in ("estimator", "refit", "cv"))


def _best_of(search: Any, X: Any, y: Any, sample_weight: Any, groups: Any, prefit: bool) -> Any:
    if not hasattr(search, "best_params_"):
        if prefit:
            raise not_fitted(search)
        if y is None:
            raise ValueError(
                f"The {type(search).__name__} requires y to be passed, but the target y is None. "
                "Fit it first."
            )
        weights = {} if sample_weight is None else {_weight_name(search.estimator): sample_weight}
        labels = {"groups": groups} if groups is not None and _takes_groups(search.cv) else {}
        search = clone(search).fit(copy.deepcopy(X), y, **weights, **labels)
    if hasattr(search, "best_estimator_"):
        best = search.best_estimator_
    elif prefit:
        raise ValueError(
            f"The {type(search).__name__} has refit=False, so it holds no fitted forest. Pass "
            "prefit=False to grow one with its best settings."
        )
    else:
        best = clone(search.estimator).set_params(**clone(search.best_params_, safe=False))
    _check_wrapped_forest(best)
    return best


def _takes_groups(splitter: Any) -> bool:
    """scikit-learn objects to groups that a splitter has not asked for."""
    if get_config()["enable_metadata_routing"] or type(splitter).__module__.startswith("sklearn."):
        return bool(get_routing_for_object(splitter).consumes("split", ["groups"]))
    return hasattr(splitter, "split")


def _weight_name(model: Any) -> str:
    """The argument of `fit` that takes weights to the forest."""
    if isinstance(model, TransformedTargetRegressor):
        return _weight_name(model.regressor)
    if isinstance(model, Pipeline) and not get_config()["enable_metadata_routing"]:
        return f"{model.steps[-1][0]}__{_weight_name(model.steps[-1][1])}"
    return "sample_weight"


def _transformers(named_steps: list[tuple[str, Any]]) -> Iterator[Any]:
    for name, step in named_steps:
        if isinstance(step, Pipeline):
            yield from _transformers(step.steps)
        elif hasattr(step, "fit_resample"):
            raise UnsupportedForestError(
                f"The pipeline's step {name!r} resamples the rows, so the forest's training rows "
                "would change with each synthetic outcome. Use class_weight instead."
            )
        elif not isinstance(step, str | None):
            yield step


def _transform_prefit(step: Any, X: Any) -> Any:
    try:
        return step.transform(X)
    except NotFittedError:
        raise not_fitted(step) from None
