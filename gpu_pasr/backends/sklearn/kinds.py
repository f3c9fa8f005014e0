"""Which estimators are bagged ensembles, and what their public attributes tell."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn import ensemble, tree
from sklearn.base import clone, is_classifier
from sklearn.utils import get_tags

from gpu_pasr._core.arrays import Indices
from gpu_pasr._core.sklearn_releases import bootstrap_draws_by_weight
from gpu_pasr.backends.base import UnsupportedForestError

_BAGGING = (ensemble.BaggingRegressor, ensemble.BaggingClassifier)
_FORESTS = (
    ensemble.RandomForestRegressor,
    ensemble.RandomForestClassifier,
    ensemble.ExtraTreesRegressor,
    ensemble.ExtraTreesClassifier,
)
_BOOSTING_WORDS = ("Boost", "LGBM")
#: Settings that say how a forest is run, and not what it grows.
RUN_SETTINGS = {"n_jobs": None, "oob_score": False, "verbose": 0, "warm_start": False}


def _descends_from(estimator: Any, *prefixes: str) -> bool:
    return any(f"{kind.__module__}.".startswith(prefixes) for kind in type(estimator).__mro__)


def has_own_backend(forest: Any) -> bool:
    """Whether the forest is cuML's or XGBoost's. Those backends accept or refuse it."""
    return _descends_from(forest, "cuml.", "xgboost.")


def reads_absent_as_missing(forest: Any) -> bool:
    """To XGBoost, a cell that a sparse matrix leaves out is missing, and not zero."""
    return _descends_from(forest, "xgboost.")


def is_bagging(forest: Any) -> bool:
    return isinstance(forest, _BAGGING)


def draws_by_weight(forest: Any) -> bool:
    """Whether the ensemble takes weights as the chances with which it draws rows."""
    bagging = is_bagging(forest)
    return (bagging or forest.bootstrap) and bootstrap_draws_by_weight(bagging)


def is_quantile_forest(forest: Any) -> bool:
    return _descends_from(forest, "quantile_forest.")


def pools_leaves(forest: Any) -> bool:
    """Whether the forest averages its leaves' rows, so that a tree counts by its leaf's size."""
    return is_quantile_forest(forest) and forest.max_samples_leaf != 1


def is_stock(estimator: Any) -> bool:
    """Whether the class is a library's own. A subclass might fit or predict in any way."""
    return type(estimator).__module__.startswith(("sklearn.", "quantile_forest."))


def is_tree(estimator: Any) -> bool:
    return isinstance(estimator, tree.DecisionTreeRegressor | tree.DecisionTreeClassifier)


def tree_settings(forest: Any) -> dict[str, Any]:
    """The parameters that govern one member: the forest's own, or a bagged estimator's."""
    if not is_bagging(forest):
        return forest.get_params(deep=False)
    return {} if forest.estimator is None else forest.estimator.get_params(deep=False)


def needs_positive_outcome(forest: Any) -> bool:
    if is_bagging(forest) and forest.estimator is not None and not is_tree(forest.estimator):
        loss = tree_settings(forest).get("loss")
        return get_tags(forest.estimator).target_tags.positive_only or loss in ("poisson", "gamma")
    return tree_settings(forest).get("criterion") == "poisson"


def check_is_bagged(forest: Any) -> None:
    """Refuse anything but an average of members that are fitted independently."""
    name = type(forest).__name__
    if isinstance(forest, type):
        raise TypeError(f"forest is a class; pass an instance, such as {forest.__name__}().")
    if isinstance(forest, _FORESTS + _BAGGING) or is_quantile_forest(forest):
        if absent := {"n_estimators", "random_state"} - forest.get_params(deep=False).keys():
            raise UnsupportedForestError(
                f"{name} cannot be grown again, because it has no {min(absent)} parameter. Add "
                "that to its constructor."
            )
        return
    if _is_lightgbm_forest(forest):
        raise UnsupportedForestError(
            f"{name} is a random forest in this mode, but no backend here can grow LightGBM's "
            "trees again, and another library's would give other error bars. Use a "
            "ForestDesign, or a random forest from scikit-learn or XGBoost."
        )
    if any(word in kind.__name__ for kind in type(forest).__mro__ for word in _BOOSTING_WORDS):
        raise UnsupportedForestError(
            f"{name} is boosting: each tree is fitted to the errors of those before it, so the "
            "trees are not independent draws and the variance has no floor to estimate. Use a "
            "random forest, extra trees or bagging."
        )
    if is_tree(forest):
        raise UnsupportedForestError(
            f"{name} is a single tree, not a forest. Bag it, or use a random forest."
        )
    raise UnsupportedForestError(
        "forest must be a ForestDesign, a random forest from scikit-learn, cuML or XGBoost, extra "
        f"trees or bagging, or a Pipeline or search object that ends in one; got {name}."
    )


def _is_lightgbm_forest(forest: Any) -> bool:
    if not _descends_from(forest, "lightgbm."):
        return False
    settings = (
        forest.get_params() if hasattr(forest, "get_params") else getattr(forest, "params", {})
    )
    modes = (settings.get(alias) for alias in ("boosting_type", "boosting", "boost"))
    return any(mode in ("rf", "random_forest") for mode in modes)


def regrowable(forest: Any, **settings: Any) -> Any:
    """An unfitted copy that runs quietly, with whichever of `settings` it has."""
    known = forest.get_params(deep=False)
    return clone(forest).set_params(
        **{name: value for name, value in (RUN_SETTINGS | settings).items() if name in known}
    )


def fit_on_blanks(forest: Any, shape: tuple[int, ...]) -> Any:
    """One member fitted on constant data, which shows how the library reads the settings."""
    y = np.zeros(shape[0], dtype=int if is_classifier(forest) else float)
    with warnings.catch_warnings(action="ignore"):
        probe = regrowable(forest, n_estimators=1, random_state=0)
        return probe.fit(np.zeros(shape, dtype=np.float32), y)


def draws(fitted: Any) -> Iterator[tuple[int, Indices]]:
    """Each member's position and the rows it drew, as far as the ensemble remembers them."""
    if is_bagging(fitted):
        samples = fitted.estimators_samples_  # after a warm start, only the last members'
        yield from enumerate(samples, len(fitted.estimators_) - len(samples))
        return
    # A tree at a time, since the whole list would take 4 bytes for each row and tree.
    single = copy.copy(fitted)
    for index, member in enumerate(fitted.estimators_):
        single.estimators_ = [member]
        yield index, single.estimators_samples_[0]


def member_columns(fitted: Any, index: int, X: Any) -> Any:
    """The columns of `X` that a member sees."""
    return X[:, fitted.estimators_features_[index]] if is_bagging(fitted) else X
