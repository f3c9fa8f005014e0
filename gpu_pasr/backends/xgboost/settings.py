"""A procedure as parameters for `xgboost.train`, or the reason that XGBoost cannot grow it."""

from __future__ import annotations

import functools
import json
import warnings
from typing import Any

import numpy as np

from gpu_pasr._core.design import ForestDesign, count_design
from gpu_pasr.backends.base import Problem, UnsupportedForestError
from gpu_pasr.backends.library import check_outcome_kind

LOGISTIC, SQUARED_ERROR = "binary:logistic", "reg:squarederror"
_NOT_PROCEDURE = ("random_state", "seed", "n_jobs", "nthread", "eval_metric")
# One round of unshrunk, unpenalised steps from zero makes every leaf the mean of its rows.
_LEAF_AVERAGES = {
    "objective": SQUARED_ERROR,
    "tree_method": "hist",
    "max_bin": 256,
    "eta": 1.0,
    "reg_lambda": 0.0,
    "reg_alpha": 0.0,
    "gamma": 0.0,
    "base_score": 0.0,
    # Outputs that shared their trees' structure would not be independent forests.
    "multi_strategy": "one_output_per_tree",
}
BOOSTED = (
    "A boosted model is not supported: each round depends on the last, so its trees are not "
    "exchangeable. Use XGBRFRegressor or XGBRFClassifier, or n_estimators=1 with num_parallel_tree."
)
CATEGORICAL = "XGBoost's own categorical splits are not supported. Code the columns as numbers."


def import_xgboost() -> Any:
    try:
        import xgboost
    except ImportError as error:
        raise ImportError(
            "The xgboost backend needs XGBoost. Run pip install 'gpu-pasr[xgboost]'."
        ) from error
    # Earlier releases open a later model without complaint, and misread its intercept.
    if tuple(map(int, xgboost.__version__.split(".")[:2])) < (3, 1):
        raise ImportError(
            f"The xgboost backend needs XGBoost 3.1 or later, not {xgboost.__version__}. "
            "Run pip install --upgrade xgboost."
        )
    return xgboost


def xgboost_settings(problem: Problem) -> dict[str, Any]:
    """The parameters, apart from the seed and the threads."""
    if problem.task.kind not in ("mean", "classes"):
        raise _refusal(f"a {problem.task.kind} forest")
    if problem.task.n_classes > 2:
        raise _refusal("one forest for more than two classes")
    if problem.class_weight is not None:
        raise _refusal("forests with class_weight")
    is_design = isinstance(problem.forest, ForestDesign)
    return _from_design(problem) if is_design else _from_forest(problem)


def _refusal(what: str) -> UnsupportedForestError:
    return UnsupportedForestError(
        f"XGBoost cannot grow {what}. Use a ForestDesign with backend='native'."
    )


def _from_design(problem: Problem) -> dict[str, Any]:
    design, (n_rows, n_features) = problem.forest, problem.X.shape
    counts, weights = count_design(design, problem.X.shape, problem.task), problem.sample_weight
    obstacles = {
        "trees on bootstrap samples, only with bootstrap=False and max_samples": design.bootstrap,
        "honest trees": design.honest,
        "trees with random splits": design.splitter == "random",
        f"trees under rules={design.rules!r}, as it bins features": design.rules is not None,
        "trees with min_samples_split above twice min_samples_leaf": (
            counts.min_samples_split > 2 * counts.min_samples_leaf
        ),
        "trees too small to split, as a root below min_samples_leaf predicts 0": (
            counts.n_samples < 2 * counts.min_samples_leaf
        ),
        "weighted trees with min_samples_leaf above 1, as it counts weight and not rows": (
            weights is not None and counts.min_samples_leaf > 1
        ),
    }
    for what, applies in obstacles.items():
        if applies:
            raise _refusal(what)
    lightest = 1.0 if weights is None else float(weights[weights > 0].min() / weights.mean())
    return _LEAF_AVERAGES | {
        "num_parallel_tree": counts.n_estimators,
        "subsample": counts.n_samples / n_rows,
        # XGBoost truncates a float32 product, which turns k / p into k - 1 for some k and p.
        "colsample_bynode": min(1.0, (counts.max_features + 0.5) / n_features),
        "min_child_weight": (counts.min_samples_leaf - 0.5) * lightest,
        "max_depth": min(counts.max_depth or 0, n_rows),
    }


def _from_forest(problem: Problem) -> dict[str, Any]:
    forest = problem.forest
    if not isinstance(forest, import_xgboost().XGBModel):
        raise UnsupportedForestError(
            f"An XGBoost {type(forest).__name__} does not record how it was grown. Pass an "
            "XGBRFRegressor or an XGBRFClassifier."
        )
    if forest.get_num_boosting_rounds() != 1:
        raise UnsupportedForestError(BOOSTED)
    check_outcome_kind(forest, problem)
    settings = {
        name: value.item() if isinstance(value, np.generic) else value
        for name, value in forest.get_xgb_params().items()
        if value is not None and name not in _NOT_PROCEDURE
    }
    objective = LOGISTIC if problem.task.n_classes else SQUARED_ERROR
    if settings.setdefault("objective", objective) != objective:
        raise UnsupportedForestError(
            f"objective={settings['objective']!r} is not supported. Use {objective!r}."
        )
    if settings.get("booster", "gbtree") != "gbtree":
        raise UnsupportedForestError(f"booster={settings['booster']!r} is no forest. Use 'gbtree'.")
    if "c" in (forest.feature_types or ()):
        raise UnsupportedForestError(CATEGORICAL)
    return {"num_parallel_tree": 1} | settings


@functools.cache
def find_cuda_obstacle(device: str = "cuda") -> str | None:
    """Why XGBoost would not train on `device`. By itself it only warns, and uses the CPU."""
    xgboost = import_xgboost()
    if not xgboost.build_info()["USE_CUDA"]:
        return "This XGBoost was built without CUDA. Install xgboost in place of xgboost-cpu."
    try:
        with warnings.catch_warnings(action="ignore"):
            booster = xgboost.train({"device": device}, xgboost.DMatrix(np.eye(2), [0, 1]), 1)
    except xgboost.core.XGBoostError as error:
        return f"XGBoost failed on it ({str(error).splitlines()[0]})."
    used = json.loads(booster.save_config())["learner"]["generic_param"]["device"]
    if used == "cpu":
        return (
            "XGBoost finds no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES, and that the "
            "driver supports the CUDA version in xgboost.build_info()."
        )
    return None
